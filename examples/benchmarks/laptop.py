"""Time whole runs on local simulators, in CPU seconds, each in a fresh process with one thread.

python examples/benchmarks/laptop.py [--quick]
"""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
from cases import laptop_cases
from harness import commands
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.executor_estimator import Estimator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.planning import drawing

#: Each case, and how often we and Runtime run it. The least time counts.
CASES = {
    "FakeManilaV2, 5 qubits, 30 CX": (partial(laptop_cases.fake_device, "FakeManilaV2"), 3, 3),
    "FakeSherbrooke, the same circuit": (partial(laptop_cases.fake_device, "FakeSherbrooke"), 3, 0),
    "Pauli noise, 7 qubits, 42 CZ": (laptop_cases.pauli_noise, 3, 1),
    "GHZ state of 100 qubits, Pauli noise, stabilizer": (
        partial(laptop_cases.ghz, 100, "stabilizer"),
        1,
        0,
    ),
    "the same, matrix product state": (
        partial(laptop_cases.ghz, 100, "matrix_product_state"),
        1,
        0,
    ),
    "sweep of 20 points, 3 qubits of FakeManilaV2": (partial(laptop_cases.sweep, 20), 1, 1),
    "30 terms, 8 qubits of FakeKolkataV2": (partial(laptop_cases.many_terms, 30), 1, 0),
}


def _seconds(work: tuple[str, bool]) -> tuple[float, int]:
    """Return the CPU time of a case at default shots, for us or Runtime, and our shots."""
    backend, pub = CASES[work[0]][0]()
    ours = work[1]
    warnings.simplefilter("ignore")
    start = time.process_time()
    estimator = ICZNEEstimator(backend) if ours else Estimator(backend, {"resilience_level": 2})
    result = estimator.run([pub]).result()[0]
    return time.process_time() - start, result.metadata.get("total_shots", 0)


def _times(quick: bool, processes: int) -> str:
    counts = {name: (1, 1) if quick else tuple(runs) for name, (_, *runs) in CASES.items()}
    counts = dict(list(counts.items())[: 1 if quick else None])
    work = [(name, i == 0) for name, runs in counts.items() for i in (0, 1) for _ in range(runs[i])]
    timed = commands.spread(_seconds, work, processes, "times", fresh=True)
    found = list(zip(work, timed, strict=True))
    rows = []
    for name in counts:
        ours, shots = min(figures for key, figures in found if key == (name, True))
        theirs = min((figures[0] for key, figures in found if key == (name, False)), default=None)
        peer = [f"{theirs:.1f}", f"{theirs / ours:.1f}"] if theirs else ["", ""]
        rows.append([name, f"{shots:,}", f"{ours:.1f}", *peer])
    return commands.table(["CPU seconds", "shots", "ours", "Runtime", "Runtime / ours"], rows)


def _errors(work: tuple[float, int]) -> np.ndarray:
    """Return the errors and bars of one run, with repeats that may add so much variance."""
    drawing.REPEATS_ADD, seed = work
    circuit = laptop_cases.ladder(3, 20)
    labels = ["IIZ", "IZI", "ZII", "IZZ", "ZZI", "ZZZ"]
    observables = list(map(SparsePauliOp, labels))
    backend, pub = laptop_cases.laid_out(FakeManilaV2(), circuit, observables)
    data: Any = ICZNEEstimator(backend, {"seed": seed}).run([pub]).result()[0].data
    exact = [Statevector(circuit).expectation_value(observable).real for observable in observables]
    return np.array([data.evs - exact, data.stds])


def _accuracy(runs: int, processes: int) -> str:
    choices = {"repeated, as by default": drawing.REPEATS_ADD, "all distinct": 1e-12}
    work = [(share, seed) for share in choices.values() for seed in range(runs)]
    found = np.array(list(commands.spread(_errors, work, processes, "twirls")))
    rows = []
    for name, part in zip(choices, np.split(found, len(choices)), strict=True):
        errors, stds = part.swapaxes(0, 1)
        coverage = np.mean(np.abs(errors) < 1.96 * stds)
        rmse = commands.rms(errors)
        spread = np.mean(errors**2, axis=1).std() / np.sqrt(runs) / (2 * rmse)
        rows.append(
            [name, f"{rmse:.4f} ± {spread:.4f}", f"{commands.rms(stds):.4f}", f"{coverage:.0%}"]
        )
    return commands.table(["twirls", "RMSE", "bar", "coverage"], rows)


def main() -> None:
    """Run every case and write the tables."""
    args = commands.parser(__doc__).parse_args()
    commands.publish("laptop", _times(args.quick, args.processes), args.quick)
    commands.publish("repeats", _accuracy(1 if args.quick else 400, args.processes), args.quick)


if __name__ == "__main__":
    main()
