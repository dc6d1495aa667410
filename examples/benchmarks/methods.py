"""The methods under comparison, except Mitiq. Each takes one run on one device."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from circuits import Problem
from devices import translate
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from simulator import Device, DeviceBackend, DeviceSampler

#: ``evs``, and where a method has them ``stds`` and ``reliable``: a list over parameter sets each.
Run = dict[str, Any]


def measured(circuit: QuantumCircuit, group: SparsePauliOp) -> tuple[QuantumCircuit, np.ndarray]:
    """Return the circuit rotated into a group's basis and measured, and each outcome's value."""
    x, z = group.paulis.x, group.paulis.z
    circuit = circuit.copy()
    for qubit in np.flatnonzero(x.any(axis=0)).tolist():
        if z[:, qubit].any():
            circuit.sdg(qubit)
        circuit.h(qubit)
    circuit.measure_all()
    bits = np.arange(2**circuit.num_qubits)[:, None] >> np.arange(circuit.num_qubits) & 1
    return circuit, (-1.0) ** (bits @ (x | z).T) @ group.coeffs.real


def unmitigated(problem: Problem, device: Device, shots: int, seed: Any) -> Run:
    """Spend every shot on the plain circuit."""
    rng = np.random.default_rng(seed)
    evs = np.zeros(len(problem.values))
    each = shots // len(problem.bases)
    for i, row in enumerate(problem.values):
        for group in problem.bases:
            circuit, outcomes = measured(problem.circuit.assign_parameters(row), group)
            exact = device.probabilities(translate(circuit, device.target), np.zeros((1, 0)))
            evs[i] += rng.multinomial(each, exact[0]) @ outcomes / each
    return {"evs": evs.tolist()}


def runtime(problem: Problem, device: Device, shots: int, seed: Any = None) -> Run:
    """Run Runtime's Estimator at resilience level 2, unseeded: a seed correlates its factors."""
    from qiskit_ibm_runtime.executor_estimator import Estimator  # Absent beside Mitiq.

    options = {"resilience_level": 2, "default_shots": shots // (3 * len(problem.bases))}
    pub = (translate(problem.circuit, device.target), problem.observable, problem.values)
    backend = DeviceBackend(device)
    with warnings.catch_warnings(action="ignore"):
        data = Estimator(backend, options).run([pub]).result()[0].data
    spent = sum(backend.shots_run[:-1]) // len(problem.values)  # The last is its calibration.
    run = {"evs": data.evs.tolist(), "stds": data.stds.tolist()}
    return run | {"shots": spent, "calibration_shots": backend.shots_run[-1]}


def iczne(
    problem: Problem,
    device: Device,
    shots: int | None,
    seed: Any,
    burst: Any = None,
    **options: Any,
) -> Run:
    """Run `ICZNEEstimator` with these options."""
    from qiskit_iczne import ICZNEEstimator, ICZNEWarning  # Absent beside Mitiq.

    ours, theirs = np.random.SeedSequence(seed).generate_state(2).tolist()
    options |= {"total_shots": shots, "seed": ours}
    estimator = ICZNEEstimator(DeviceSampler(device, theirs, burst), options, target=device.target)
    pub = (translate(problem.circuit, device.target), problem.observable, problem.values)
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        result = estimator.run([pub]).result()[0]
    run = {name: result.data[name].tolist() for name in ("evs", "stds", "reliable")}
    return run | {
        "shots": result.metadata["total_shots"] // len(problem.values),
        "calibration_shots": result.metadata["calibration_shots"],
        "reasons": [reason["code"] for reason in result.metadata["reasons"]],
        "bursts": len(result.metadata["bursts"]),
        "factors": result.metadata["noise_factors"],
    }
