"""Rerun the paper's simulation study, and draw its box plots.

    python examples/benchmarks/paper_study.py [--quick]

Grover and HHL run on Aer with depolarizing noise, no readout error and no twirling.
"""

from __future__ import annotations

import warnings
from functools import partial
from itertools import product

import numpy as np
from cases import small_circuits
from harness import commands
from matplotlib.figure import Figure
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

#: As projectors, so that the standard fit gets the paper's bounds of 0 and 1.
GROVER = {"110": 1.0, "011": 1.0}
NAMES = {"grover": "Grover", "hhl": "HHL"}
ERRORS = (0.005, 0.01, 0.02, 0.05)
#: Each method's shots for one factor and circuit. The raw values are the standard run's factor 1.
RUNS = {
    "standard": ("standard", 10_000),
    "IC-ZNE": ("fidelity", 10_000),
    "half shots": ("fidelity", 5000),
}


def _study(count: int, case: tuple[str, float]) -> dict[str, np.ndarray]:
    name, error = case
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cx")
    noise.add_all_qubit_quantum_error(depolarizing_error(error / 10, 1), ["sx", "x"])
    problem = small_circuits.problem(name)
    observable = GROVER
    if name == "hhl":  # Routing moved the flag qubit.
        label = next(str(p) for p in problem.observable.paulis if "Z" in str(p))
        observable = {label.replace("Z", "1"): 1}
    values = {}
    for seed, (title, (method, shots)) in enumerate(RUNS.items()):
        options = {"method": method, "default_shots": shots, "twirl": False, "readout": "none"}
        estimator = ICZNEEstimator(AerSimulator(noise_model=noise), options | {"seed": seed})
        with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
            job = estimator.run([(problem.circuit, observable, np.zeros((count, 0)))])
            data = job.result()[0].data
        values.setdefault("raw", data.evs_noise_factors[:, 0])
        values[title] = data.evs
    return values


def main() -> None:
    """Run the study."""
    args = commands.parser(__doc__).parse_args()
    errors, count = (ERRORS[1:2], 3) if args.quick else (ERRORS, 50)
    cases = list(product(NAMES, errors))
    found = commands.spread(partial(_study, count), cases, args.processes, "paper")
    studies = dict(zip(cases, found, strict=True))
    figure = Figure(figsize=(3 * len(errors), 6), layout="constrained")
    rows = []
    axes = figure.subplots(2, len(errors), squeeze=False).ravel()
    for ax, ((name, error), values) in zip(axes, studies.items(), strict=True):
        problem = small_circuits.problem(name)
        rmse = {title: commands.rms(runs - problem.exact) for title, runs in values.items()}
        ratios = [f"{rmse['standard'] / rmse[title]:.1f}" for title in ("IC-ZNE", "half shots")]
        medians = {title: np.median(abs(runs - problem.exact)) for title, runs in values.items()}
        ratios.append(f"{medians['standard'] / medians['IC-ZNE']:.1f}")
        label = f"{NAMES[name]}, {problem.circuit.count_ops()['cx']} CX"
        rows.append([label, f"{error:.1%}", *(f"{e:.4f}" for e in rmse.values()), *ratios])
        ax.boxplot(
            list(values.values()), tick_labels=[title.replace(" ", "\n") for title in values]
        )
        ax.axhline(problem.exact[0], color="C2", ls="--", lw=1)
        ax.set_title(f"{NAMES[name]}, CX error {error:.1%}", fontsize="medium")
        ax.tick_params(labelsize="small")
    figure.supylabel("⟨A⟩, simulated (dashed: ideal)")
    figure.savefig(commands.output(args.quick) / "paper.png", dpi=100)
    header = ["circuit", "CX error", "raw", *RUNS, "standard / IC-ZNE", "standard / half shots"]
    header.append("standard / IC-ZNE, by medians")
    commands.publish("paper", commands.table(header, rows), args.quick)


if __name__ == "__main__":
    main()
