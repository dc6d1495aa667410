"""100 qubits and 792 CZ at 0.3% error and 1% readout error, on Clifford circuits sampled with Stim.

python examples/benchmarks/wide.py [--quick]
"""

from __future__ import annotations

import warnings
from functools import partial

import harness
import numpy as np
from clifford import CliffordBackend, CliffordDevice, CliffordSampler, kicked_ising
from devices import translate
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, SparsePauliOp
from qiskit_ibm_runtime.executor_estimator import Estimator

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

SHOTS = 60_000


def _problems(width: int, steps: int) -> dict[str, tuple[QuantumCircuit, list[SparsePauliOp]]]:
    """Return circuits, each with observables of one basis whose exact values are all 1."""
    half = kicked_ising(width, steps // 2)
    half.barrier()
    echo = translate(half.compose(half.inverse()), CliffordDevice(width, 0, 0).target)
    pairs = [("ZZ", (q, q + width // 2), 1) for q in range(steps // 2, width // 2 - steps // 2)]
    forward = kicked_ising(width, steps)
    stabilizers = Clifford(forward).to_labels(mode="S")[steps : width - steps : 2 * steps + 2]
    return {
        "echo, distant ZZ": (echo, [SparsePauliOp.from_sparse_list([p], width) for p in pairs]),
        f"forward, weight {2 * steps + 1}": (forward, list(map(SparsePauliOp, stabilizers))),
    }


def _run(width: int, steps: int, task: tuple[str, str, int]) -> tuple[np.ndarray, ...]:
    name, method, seed = task
    device, pubs = CliffordDevice(width, 0.003, 0.01), [_problems(width, steps)[name]]
    if method == "ours":
        options = {"total_shots": SHOTS, "seed": seed}
        estimator = ICZNEEstimator(CliffordSampler(device, seed), options, target=device.target)
        with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
            data = estimator.run(pubs).result()[0].data
        return data.evs - 1, data.stds, data.reliable
    level, shots = {"Runtime": (2, SHOTS // 3), "unmitigated": (0, SHOTS)}[method]
    estimator = Estimator(
        CliffordBackend(device), {"resilience_level": level, "default_shots": shots}
    )
    with warnings.catch_warnings(action="ignore"):
        data = estimator.run(pubs).result()[0].data
    return data.evs - 1, data.stds


def main() -> None:
    """Run both circuits by each method."""
    args = harness.parser(__doc__).parse_args()
    width, steps, count = (12, 2, 1) if args.quick else (100, 8, 8)
    rows = []
    for name, (circuit, observables) in _problems(width, steps).items():
        for method, runs in (("unmitigated", 1), ("Runtime", count), ("ours", count)):
            tasks = [(name, method, seed) for seed in range(runs)]
            results = harness.spread(partial(_run, width, steps), tasks, args.processes, method)
            errors, stds, *reliable = map(np.array, zip(*results, strict=True))
            rows.append(
                [
                    f"{name} ({circuit.count_ops()['cz']} CZ, {len(observables)} observables)",
                    method,
                    f"{harness.rms(errors):.4f}",
                    f"{np.mean(np.abs(errors) <= 1.96 * stds):.0%}",
                    f"{1 - reliable[0].mean():.0%}" if reliable else "",
                ]
            )
    header = ["circuit", "method", "RMSE", "coverage", "flagged"]
    harness.publish("wide", harness.table(header, rows), args.quick)


if __name__ == "__main__":
    main()
