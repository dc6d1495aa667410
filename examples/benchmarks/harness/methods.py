"""The methods under comparison, except Mitiq. Each takes some runs of one task at equal shots."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from cases.gate_devices import measured, translate
from cases.suites import Task
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit_ibm_runtime.executor_estimator import Estimator
from simulator.primitives import DeviceBackend, DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

#: Arrays with the runs on their first axis. ``evs`` has shape (runs, values), and so have ``stds``,
#: ``reliable`` and ``lowest``, the value at factor 1, where a method has them.
Runs = dict[str, np.ndarray]


def unmitigated(task: Task, shots: int, runs: int, seed: int) -> Runs:
    """Spend every shot on the plain circuit."""
    rng = np.random.default_rng(seed)
    each = shots // task.bases
    evs = np.zeros((runs, len(task.values), len(task.observables)))
    paulis = SparsePauliOp.sum(task.observables).paulis
    for i, row in enumerate(task.values):
        for group in paulis.group_qubit_wise_commuting():
            circuit = translate(
                measured(task.circuit.assign_parameters(row), group), task.device.target
            )
            bits = task.device.sample(circuit, np.zeros((runs, 0)), each, rng)
            means = {
                pauli.to_label(): 1
                - 2 * (bits[..., pauli.x | pauli.z].sum(axis=-1) % 2).mean(axis=1)
                for pauli in group
            }
            for j, observable in enumerate(task.observables):
                evs[:, i, j] += sum(c.real * means.get(p, 0) for p, c in observable.to_list())
    return {"evs": evs.reshape(runs, -1)}


def _runtime_estimator(
    backend: DeviceBackend, task: Task, shots: int, factors: Sequence[float]
) -> Estimator:
    each = shots // (len(factors) * task.bases)
    options = {"resilience_level": 2, "default_shots": each}
    return Estimator(backend, options | {"resilience": {"zne": {"noise_factors": factors}}})


def _runtime_runs(estimator: Estimator, task: Task, runs: int) -> Runs:
    """Take the runs as equal parameter sets, so that Runtime builds its circuits once.

    They then share one calibration. On a wide register its error counts, so they run apart.
    """
    if runs > 1 and task.circuit.num_qubits > 10:
        apart = [_runtime_runs(estimator, task, 1) for _ in range(runs)]
        return {name: np.concatenate([run[name] for run in apart]) for name in apart[0]}
    values = np.broadcast_to(task.values, (runs, *task.values.shape))
    estimator.backend().shots_run.clear()
    with warnings.catch_warnings(action="ignore"):
        data = estimator.run([(task.circuit, task.observables, values)]).result()[0].data
    found = {"evs": data.evs, "stds": data.stds, "lowest": data.evs_noise_factors[..., 0]}
    *spent, calibration = estimator.backend().shots_run
    return {name: array.reshape(runs, -1) for name, array in found.items()} | {
        "shots": np.full(runs, sum(spent) // (runs * len(task.values))),
        "calibration_shots": np.full(runs, calibration),
    }


def runtime(task: Task, shots: int, runs: int, factors: Sequence[float] = (1, 3, 5)) -> Runs:
    """Run Runtime's ZNE at resilience level 2, unseeded: a seed correlates its factors."""
    estimator = _runtime_estimator(DeviceBackend(task.device), task, shots, factors)
    return _runtime_runs(estimator, task, runs)


def pea_estimator(
    backend: DeviceBackend, task: Task, shots: int, factors: Sequence[float]
) -> tuple[Estimator, list[Any]]:
    """Return Runtime's PEA, and the layers that it needs a noise model for."""
    estimator = _runtime_estimator(backend, task, shots, factors)
    estimator.options.resilience.zne.amplifier = "pea"
    estimator.options.simulator.layer_noise_model = []  # The backend has its own noise.
    return estimator, estimator.find_unique_layers([(task.circuit, task.observables, task.values)])


def pea(task: Task, shots: int, runs: int, factors: Sequence[float], drift: float = 1.0) -> Runs:
    """Run Runtime's PEA with a free model, learned when the noise was 1/`drift` of today's.

    Runtime is given empty models, and the device adds the noise that the true ones would inject.
    That averages it exactly, as if each shot drew its own, which is PEA's best case. Drawn errors
    would need a simulation for each twirl; tests/test_benchmarks.py shows that both agree.
    """
    backend = DeviceBackend(task.device, [1 + (factor - 1) / drift for factor in factors])
    estimator, layers = pea_estimator(backend, task, shots, factors)
    estimator.options.resilience.layer_noise_model = [
        (layer, PauliLindbladMap.from_sparse_list([("Z", [0], 0.0)], len(layer.qubits)))
        for layer in layers
    ]
    return _runtime_runs(estimator, task, runs)


def iczne(
    task: Task, shots: int | None, runs: int, seed: int, burst: Any = None, **options: Any
) -> Runs:
    """Run `ICZNEEstimator` with these options."""
    sampler = DeviceSampler(task.device, seed, burst)
    own = {"total_shots": shots, "reuse_seconds": 0}  # Runs are to be independent.
    estimator = ICZNEEstimator(sampler, options | own, target=task.device.target)
    results = []
    for estimator.options.seed in range(seed, seed + runs):
        with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
            results += estimator.run([(task.circuit, task.observables, task.values)]).result()
    data, metadata = ([getattr(r, part) for r in results] for part in ("data", "metadata"))
    return {name: np.array([d[name] for d in data]) for name in ("evs", "stds", "reliable")} | {
        "lowest": np.array([d.evs_noise_factors[:, 0] for d in data]),
        "shots": np.array([m["total_shots"] // len(task.values) for m in metadata]),
        "calibration_shots": np.array([m["calibration_shots"] for m in metadata]),
        "bursts": np.array([len(m["bursts"]) for m in metadata]),
        "top": np.array([max(m["noise_factors"]) for m in metadata]),
    }
