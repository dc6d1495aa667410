"""Runs of each method on a task, at the same shots in all."""

from __future__ import annotations

import warnings
from collections import Counter
from typing import Any

import numpy as np
from physical.runs import Record, _fit_budget
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import Pauli, PauliList

from feedforward.sampler import DynamicSampler
from feedforward.suite import Task
from qiskit_iczne import ICZNEEstimator, ICZNEWarning

#: The share of the shots that calibrate the readout, where only that is corrected.
_CALIBRATION_SHARE = 1 / 4


def _signs(sampler: DynamicSampler, circuit: QuantumCircuit, basis: Pauli, shots: int) -> Any:
    """Measure the qubits of a basis together, and return ±1 in the shape (shots, all qubits)."""
    circuit, qubits = circuit.copy(), np.flatnonzero(basis.x | basis.z).tolist()
    for qubit in np.flatnonzero(basis.x).tolist():
        circuit.rz(0 if basis.z[qubit] else np.pi / 2, qubit)
        circuit.sx(qubit)
    circuit.add_register(register := ClassicalRegister(circuit.num_qubits, "meas"))
    circuit.barrier()
    circuit.measure(qubits, register[qubits])
    bits = sampler.run([circuit], shots=shots).result()[0].data.meas
    return 1.0 - 2 * bits.to_bool_array(order="little")


def _plain_values(task: Task, sampler: DynamicSampler, corrected: bool) -> list[float]:
    """Measure the observables after the circuit as it is, with equal shots for each basis."""
    paulis = PauliList([observable.paulis[0] for observable in task.observables])
    shots, offset, scale = task.shots, 0.0, 1.0
    if corrected:
        each = round(_CALIBRATION_SHARE * shots / 2)
        used = (paulis.x | paulis.z).any(axis=0)
        zeros, ones = QuantumCircuit(len(used)), QuantumCircuit(len(used))
        ones.x(np.flatnonzero(used).tolist())
        basis = Pauli((used, np.zeros_like(used)))
        high, low = (_signs(sampler, c, basis, each).mean(axis=0) for c in (zeros, ones))
        shots, offset, scale = shots - 2 * each, (high + low) / 2, np.where(used, high - low, 2) / 2
    values, groups = {}, paulis.group_qubit_wise_commuting()
    for group in groups:
        basis = Pauli((group.z.any(axis=0), group.x.any(axis=0)))
        signs = (_signs(sampler, task.circuit, basis, shots // len(groups)) - offset) / scale
        values |= {pauli: signs[:, pauli.x | pauli.z].prod(axis=1).mean() for pauli in group}
    return [values[pauli] for pauli in paulis]


def unmitigated(task: Task, runs: int, seed: int, corrected: bool = False) -> Record:
    """Run the plain circuit, without twirls. If `corrected`, invert its final readout errors."""
    sampler = task.sampler(seed)
    return {"evs": np.array([_plain_values(task, sampler, corrected) for _ in range(runs)])}


def ours(task: Task, runs: int, seed: int, options: dict[str, Any]) -> Record:
    """Run `ICZNEEstimator` with these options, and never with more than the task's shots in all.

    The record's `flags` counts, for each observable, the runs that gave each code as a reason.
    """
    own = {"total_shots": task.shots // 2, "reuse_seconds": 0, "seed": seed}
    sampler = task.sampler(seed)
    estimator = ICZNEEstimator(sampler, options | own, target=sampler.target)
    pub = task.circuit, task.observables
    results, spent = [], []
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        _fit_budget(estimator, pub, task.shots)
        while len(results) < runs:
            estimator.options.seed = seed + len(results)
            (result,) = estimator.run([pub]).result()
            total = result.metadata["total_shots"] + result.metadata["calibration_shots"]
            if total > task.shots:  # Another seed can plan a few rows more.
                estimator.options.total_shots -= total - task.shots
                continue
            results.append(result)
            spent.append(total)
    found = {n: np.array([r.data[n] for r in results]) for n in ("evs", "stds", "reliable")}
    reasons = [reason for result in results for reason in result.metadata["reasons"]]
    flags = [Counter(r["code"] for r in reasons if i in r["entries"]) for i in range(len(pub[1]))]
    return found | {"shots": spent, "flags": flags}
