"""Runs of each method on a task, at the same shots in all, and the files that keep every value."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from cases.suites import Task
from qiskit import ClassicalRegister
from qiskit_ibm_runtime.executor_estimator import Estimator
from simulator.primitives import DeviceBackend, DeviceSampler

from physical.suite import two_qubit_gates
from qiskit_iczne import ICZNEEstimator, ICZNEWarning

#: What one method found on one case. `evs`, and `stds` and `reliable` where the method has them,
#: have shape (runs, observables). `shots` has each run's shots, with all calibrations.
Record = dict[str, Any]
#: Runtime's default of 32 twirls for each factor leaves much of a coherent error, so it gets as
#: many twirls as we take.
_SHOTS_PER_TWIRL = 125
#: The share of Runtime's shots that calibrate its readout. That is its default at three factors.
_CALIBRATION_SHARE = 1 / 4


def _plain_values(task: Task, shots: int, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Measure the observables after the circuit as it is, and return shape (runs, observables)."""
    paulis = [observable.paulis[0] for observable in task.observables]
    x, z = (np.array([getattr(pauli, part) for pauli in paulis]) for part in "xz")
    qubits = np.flatnonzero((x | z).any(axis=0)).tolist()
    circuit = task.circuit.copy()
    for qubit in np.flatnonzero(x.any(axis=0)).tolist():
        circuit.rz(0 if z[:, qubit].any() else np.pi / 2, qubit)
        circuit.sx(qubit)
    circuit.add_register(ClassicalRegister(len(qubits)))
    circuit.measure(qubits, circuit.clbits)
    bits = task.device.sample(circuit, np.zeros((runs, 0)), shots, rng)
    odd = [np.logical_xor.reduce(bits[..., mask], axis=-1) for mask in (x | z)[:, qubits]]
    signs = [observable.coeffs[0].real for observable in task.observables]
    return (1 - 2 * np.mean(odd, axis=-1).T) * signs


def unmitigated(task: Task, shots: int, runs: int, seed: int) -> Record:
    """Spend every shot on the plain circuit, and describe the case.

    The record's `signal` is the share of each exact value that is left before the readout. It
    leaves out coherent errors, which move an untwirled value either way without any loss.
    """
    rng = np.random.default_rng(seed)
    device = task.device
    only_decay = replace(device, readout=0 * device.readout, noise=device.noise.incoherent())
    before_readout = _plain_values(replace(task, device=only_decay), shots, runs, rng)
    busy = {q for item in task.circuit.data if len(item.qubits) == 2 for q in item.qubits}
    return {
        "evs": _plain_values(task, shots, runs, rng),
        "shots": [shots] * runs,
        "signal": before_readout.mean(axis=0) / task.exact,
        "weights": [np.sum(each.paulis.x | each.paulis.z) for each in task.observables],
        "gates": two_qubit_gates(task.circuit),
        "qubits": len(busy),
    }


def runtime(task: Task, shots: int, runs: int, factors: Sequence[float]) -> Record:
    """Run Runtime's ZNE at resilience level 2, unseeded: a seed correlates its factors.

    The runs are equal parameter sets, so that Runtime builds its circuits once. They share one
    readout calibration, which is counted in each.
    """
    calibrating = round(_CALIBRATION_SHARE * shots / _SHOTS_PER_TWIRL)
    twirls = -(-(shots // _SHOTS_PER_TWIRL - calibrating) // len(factors))
    options = {
        "resilience_level": 2,
        "default_shots": twirls * _SHOTS_PER_TWIRL,
        "twirling": {"num_randomizations": twirls, "shots_per_randomization": _SHOTS_PER_TWIRL},
        "resilience": {
            "zne": {"noise_factors": factors},
            "measure_noise_learning": {"num_randomizations": calibrating},
        },
    }
    backend = DeviceBackend(task.device)
    pub = task.circuit, task.observables, np.zeros((runs, 1, 0))
    with warnings.catch_warnings(action="ignore"):
        data = Estimator(backend, options).run([pub]).result()[0].data
    *spent, calibration = backend.shots_run
    return {
        # A failed fit counts as its value at factor 1.
        "evs": np.where(np.isfinite(data.evs), data.evs, data.evs_noise_factors[..., 0]),
        "shots": [sum(spent) // runs + calibration] * runs,
    }


def _fit_budget(estimator: ICZNEEstimator, pub: tuple, shots: int) -> None:
    """Set `total_shots` so that a run with its calibrations takes as near `shots` as it can."""
    fits, too_many = 0, np.inf
    budget = estimator.options.total_shots
    for _ in range(8):
        estimator.options.total_shots = budget
        spare = shots - estimator.prepare([pub]).total_shots
        if 0 <= spare <= shots / 200:
            return
        fits, too_many = (budget, too_many) if spare > 0 else (fits, budget)
        budget += spare
        if not fits < budget < too_many:
            budget = (fits + too_many) // 2
    estimator.options.total_shots = fits


def ours(task: Task, shots: int, runs: int, seed: int, options: dict[str, Any]) -> Record:
    """Run `ICZNEEstimator` with these options, and never with more than `shots` in all."""
    own = {"total_shots": 3 * shots // 4, "reuse_seconds": 0}  # Runs are to be independent.
    sampler = DeviceSampler(task.device, seed)
    estimator = ICZNEEstimator(sampler, options | own, target=task.device.target)
    pub = task.circuit, task.observables
    results, spent = [], []
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        estimator.options.seed = seed
        _fit_budget(estimator, pub, shots)
        while len(results) < runs:
            estimator.options.seed = seed + len(results)
            (result,) = estimator.run([pub]).result()
            total = result.metadata["total_shots"] + result.metadata["calibration_shots"]
            if total > shots:  # Another seed can plan a few rows more.
                estimator.options.total_shots -= total - shots
                continue
            results.append(result)
            spent.append(total)
    found = {name: [r.data[name] for r in results] for name in ("evs", "stds", "reliable")}
    return found | {"shots": spent}


def rounded(record: Record) -> Record:
    """Return a record in plain lists and numbers, with five decimals."""
    arrays = {name: np.asarray(value) for name, value in record.items()}
    return {n: (a.round(5) if a.dtype.kind == "f" else a).tolist() for n, a in arrays.items()}


def read(path: Path) -> dict[str, list[Record]]:
    """Return a file's records by case. Runtime has one for each set of factors."""
    records: dict[str, list[Record]] = {}
    for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else ():
        record = json.loads(line)
        records.setdefault(record["case"], []).append(record)
    return records


def write(path: Path, records: Iterable[list[Record]]) -> None:
    """Write the records of some cases, one record to a line."""
    lines = [json.dumps(each, separators=(",", ":")) + "\n" for case in records for each in case]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(sorted(lines)), encoding="utf-8")
