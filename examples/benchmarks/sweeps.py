"""Measure what sweeps, loops and large Hamiltonians gain by sharing.

    python examples/benchmarks/sweeps.py [--hardware FOLDER] [--parts sweep ...] [--peers]

Runtime's figures are kept in results/, and it runs only where they are missing or with --peers.
Without the folder, the learned devices keep their stored figures.
"""

from __future__ import annotations

import warnings
import zlib
from functools import partial
from itertools import product
from pathlib import Path

import harness
import methods
import numpy as np
import pauli_devices
import scores
import sweep_circuits
from devices import translate
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector
from scores import Score
from simulator import DeviceSampler
from suites import Task

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

SWEEPS = sweep_circuits.TUNING | sweep_circuits.HELD_OUT
#: Runtime's shots for a point, and ours. The last are 40% of its most.
SHOTS = {"runtime": (12_288, 60_000), "auto": (12_288, 60_000, 24_000)}
FACTORS = [(1, 3, 5), (1, 3)]
#: A case's name, and the method to run.
Work = tuple[str, str]


def _task(
    circuit: QuantumCircuit, observable: SparsePauliOp, values: np.ndarray, device: object
) -> Task:
    states = (Statevector(circuit.assign_parameters(row)) for row in values)
    exact = np.array([state.expectation_value(observable).real for state in states])
    spectrum = np.linalg.eigvalsh(observable.to_matrix())
    bases = len(observable.group_commuting(qubit_wise=True))
    native = translate(circuit, device.target)
    return Task(native, [observable], values, device, exact, (spectrum[0], spectrum[-1]), bases)


def _score(case: str, method: str, task: Task, shots: int, runs: int) -> list[Score]:
    if method == "auto":
        found = methods.iczne(task, shots, runs, zlib.crc32(case.encode()))
        return [Score.of(case, method, "", task, found)]
    return [
        Score.of(case, method, " ".join(map(str, f)), task, methods.runtime(task, shots, runs, f))
        for f in FACTORS
    ]


def _score_sweep(hardware: Path | None, points: int, work: Work) -> list[Score]:
    name, device_name, shots = work[0].split("/")
    circuit, observable, ends = SWEEPS[name]()
    device = pauli_devices.device(device_name, circuit.num_qubits, hardware)
    task = _task(circuit, observable, np.linspace(*ends, points)[:, None], device)
    return _score(*work, task, int(shots), 1)


def _score_molecule(hardware: Path | None, runs: int, work: Work) -> list[Score]:
    import molecules

    _, device_name, shots = work[0].split("/")
    device = pauli_devices.device(device_name, 8, hardware)
    circuit, energy = molecules.trial_state(8, 4, 3), molecules.hamiltonian(molecules.H4)
    return _score(*work, _task(circuit, energy, np.zeros((1, 0)), device), int(shots), runs)


def _best_of_runtime(found: list[Score]) -> float:
    """Return Runtime's error over some cases, with the set of factors that suits them best."""
    variants = {score.variant for score in found if score.method == "runtime"}
    return min(
        harness.geometric_mean(
            s.rmse_clipped for s in found if (s.method, s.variant) == ("runtime", v)
        )
        for v in variants
    )


def _comparison(label: str, ours: list[Score], theirs: list[Score]) -> list[str]:
    ours = [score for score in ours if score.method == "auto"]
    error, peer = harness.geometric_mean(s.rmse for s in ours), _best_of_runtime(theirs)
    reliable = np.mean([score.reliable for score in ours])
    coverage = np.mean([score.covered for score in ours]) / reliable
    bar = harness.geometric_mean(score.bar for score in ours)
    return [
        label,
        f"{peer:.4f}",
        f"{error:.4f}",
        f"{peer / error:.2f}",
        f"{bar:.4f}",
        f"{reliable:.0%}",
        f"{coverage:.0%}",
    ]


_HEADER = ["", "Runtime's ZNE", "ours", "Runtime's ZNE / ours", "our bar", "reliable", "coverage"]


def _sweep_table(found: list[Score]) -> str:
    def having(*parts: object) -> list[Score]:
        wanted = [
            {str(p) for p in part} if isinstance(part, dict) else {str(part)} for part in parts
        ]
        return [s for s in found if all(each & {*s.case.split("/")} for each in wanted)]

    rows = []
    for shots in filter(having, SHOTS["runtime"]):
        groups = {
            f"**{shots:,} shots a point**": shots,
            "held-out circuits": sweep_circuits.HELD_OUT,
        }
        for label, part in (groups | {name: name for name in pauli_devices.LEARNED}).items():
            if chosen := having(shots, part):
                rows.append(_comparison(label, chosen, chosen))
    if having(SHOTS["auto"][-1]):
        label = f"**ours at {SHOTS['auto'][-1]:,}, Runtime at {SHOTS['runtime'][-1]:,}**"
        rows.append(_comparison(label, having(SHOTS["auto"][-1]), having(SHOTS["runtime"][-1])))
    return harness.table(_HEADER, rows)


def _default_cost(atoms: str, electrons: int) -> tuple[int, list[str]]:
    """Return the default shots for a molecule, and its row of costs."""
    import molecules

    energy = molecules.hamiltonian(atoms)
    target = pauli_devices.uneven(energy.num_qubits).target
    circuit = translate(molecules.trial_state(energy.num_qubits, electrons, 3), target)
    experiment = ICZNEEstimator(DeviceSampler(None), target=target).prepare([(circuit, energy)])
    shots = experiment.total_shots - experiment.calibration_shots
    theirs = 3 * 4096 * len(energy.group_commuting(qubit_wise=True))
    sizes = energy.num_qubits, len(energy), theirs, shots, round(experiment.estimated_seconds)
    return shots, [f"{size:,}" for size in sizes]


def _loop_row(steps: int, work: tuple[str, float]) -> list[str]:
    """Step through an ansatz's parameters as an optimiser would, with one estimator."""
    scenario, seconds = work
    device, rng = pauli_devices.uneven(4), np.random.default_rng(0)
    ansatz, energy = real_amplitudes(4, "linear", 4), SparsePauliOp(["IIZZ", "IZZI", "ZZII"])
    values = rng.normal(0, 0.3, ansatz.num_parameters) + rng.normal(
        0, 0.03, (steps, ansatz.num_parameters)
    ).cumsum(axis=0)
    task = _task(ansatz, energy, values, device)
    estimator = ICZNEEstimator(
        DeviceSampler(device, 0), {"reuse_seconds": seconds, "seed": 0}, target=device.target
    )
    shots, errors, stds, again = np.zeros(2), [], [], []
    for step, (row, exact) in enumerate(zip(values, task.exact, strict=True)):
        if step == steps // 2 and scenario != "steady":
            device.readout *= 2
        with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
            job = estimator.run([(task.circuit, energy, row)])
            result = job.result()[0]
        data, metadata = result.data, result.metadata
        shots += metadata["calibration_shots"] + np.array(
            [metadata["skeleton_shots"], metadata["total_shots"]]
        )
        errors.append(data.evs - exact)
        stds.append(data.stds)
        again += [str(step + 1)] * (len(job.sampler_job_ids) > 1)
    coverage = np.mean(np.abs(errors) < 1.96 * np.array(stds))
    figures = (
        f"{shots[1]:,.0f}",
        f"{shots[0] / shots[1]:.1%}",
        f"{harness.rms(errors):.4f}",
        f"{coverage:.0%}",
    )
    return [scenario, "on" if seconds else "off", *figures, ", ".join(again) or "-"]


def main() -> None:
    """Run what is asked for or missing, and report."""
    parser, parts = harness.parser(__doc__), ("sweep", "loop", "molecule")
    parser.add_argument("--hardware", type=Path, help="a folder with the learned noise of devices")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--peers", action="store_true", help="run Runtime again")
    args = parser.parse_args()
    quick, folder = (
        args.quick,
        harness.scratch() if args.quick else Path(__file__).with_name("results"),
    )
    names = ["uneven"] if quick else pauli_devices.LEARNED * (args.hardware is not None)

    def run(part: str, score: partial, work: list[Work]) -> list[Score]:
        path = folder / f"{part}.csv"
        stored = set() if quick or args.peers else {(s.case, s.method) for s in scores.read(path)}
        due = [each for each in work if each[1] == "auto" or each not in stored]
        for found in harness.spread(score, due, args.processes, part):
            scores.update(path, found)
        return scores.read(path)

    if "sweep" in args.parts:
        work = [
            (f"{name}/{device}/{shots}", method)
            for name, device, method in product(["kick"] if quick else SWEEPS, names, SHOTS)
            for shots in SHOTS[method][: 1 if quick else None]
        ]
        found = run("sweep", partial(_score_sweep, args.hardware, 4 if quick else 40), work)
        harness.publish("sweep", _sweep_table(found), quick)
    if "loop" in args.parts:
        cases = list(product(("steady", "readout errors double half way"), (0, 1800)))
        rows = harness.spread(partial(_loop_row, 3 if quick else 50), cases, args.processes, "loop")
        header = [
            "device",
            "reuse",
            "shots",
            "calibration and skeleton",
            "RMSE",
            "coverage",
            "measured again at step",
        ]
        harness.publish("loop", harness.table(header, rows), quick)
    if "molecule" in args.parts:
        import molecules

        (shots, small), (_, large) = _default_cost(molecules.H4, 4), _default_cost(molecules.LIH, 4)
        header = ["", "qubits", "terms", "Runtime's shots", "our shots", "our QPU seconds"]
        harness.publish(
            "molecule cost", harness.table(header, [["H4", *small], ["LiH", *large]]), quick
        )
        work = [(f"H4/{device}/{shots}", method) for device in names for method in SHOTS]
        found = run("molecule", partial(_score_molecule, args.hardware, 4), [] if quick else work)
        cases = sorted({score.case for score in found if score.case.endswith(f"/{shots}")})
        own = [[score for score in found if score.case == case] for case in cases]
        rows = [_comparison(each[0].case.split("/")[1], each, each) for each in own]
        harness.publish("molecule", harness.table(_HEADER, rows), quick)


if __name__ == "__main__":
    main()
