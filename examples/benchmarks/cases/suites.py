"""The cases of the accuracy benchmark: a circuit and its observables, on a device."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import count, product
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from simulator.device import Device

from cases import (
    deep_circuits,
    gate_devices,
    layer_devices,
    small_circuits,
    unseen_circuits,
    wide_circuits,
)
from cases.gate_devices import translate

SUITES = ("deep", "wide", "small", "unseen")
#: The percentages of the signal that the deep suite's three depths keep without mitigation.
DEPTHS = (85, 65, 40)
_DEEP = deep_circuits.TUNING | deep_circuits.HELD_OUT


@dataclass(frozen=True)
class Case:
    """A case by name. `size` is one of `DEPTHS` in the deep suite, and else the width."""

    suite: str
    circuit: str
    device: str
    size: int = 0

    @classmethod
    def named(cls, suite: str, name: str) -> Case:
        circuit, device, *size = name.split("/")
        return cls(suite, circuit, device, *map(int, size))

    @property
    def name(self) -> str:
        return "/".join([self.circuit, self.device, *[str(self.size)] * bool(self.size)])

    @property
    def held_out(self) -> bool:
        return self.circuit in (*small_circuits.HELD_OUT, *deep_circuits.HELD_OUT)


@dataclass(frozen=True)
class Task:
    """What every method is given. A task has several observables or several parameter sets.

    Attributes:
        circuit: Native to the device.
        values: Shape (sets, parameters).
        exact: The noiseless value of each observable or set.
        bounds: The least and the greatest eigenvalue of each observable.
        bases: The groups of terms that one measurement serves.
    """

    circuit: QuantumCircuit
    observables: list[SparsePauliOp]
    values: np.ndarray
    device: Device
    exact: np.ndarray
    bounds: tuple[float, float] = (-1.0, 1.0)
    bases: int = 1


def cases(suite: str, quick: bool, hardware: Path | None) -> list[Case]:
    """Return a suite's cases. The real devices need the folder `hardware`."""
    if suite == "deep":
        names = layer_devices.SYNTHETIC + layer_devices.LEARNED * (hardware is not None)
        chosen = product(["quench"], names, [65]) if quick else product(_DEEP, names, DEPTHS)
    elif suite == "wide":
        chosen = product(wide_circuits.FAMILIES, ["uniform"], [20 if quick else 100])
    elif suite == "unseen":
        families = [*unseen_circuits.FAMILIES][: 1 if quick else None]
        chosen = product(families, gate_devices.SCALING[: 1 if quick else 4])
    elif quick:
        chosen = product(["grover"], ["depolarizing", "unamplified"])
    else:
        chosen = product(
            small_circuits.TUNING + small_circuits.HELD_OUT,
            gate_devices.SCALING + gate_devices.NON_SCALING,
        )
    return [Case(suite, *parts) for parts in chosen]


def small_task(problem: small_circuits.Problem, device: Device) -> Task:
    """Return a problem of one observable, on few enough qubits to solve exactly, on any device."""
    spectrum = np.linalg.eigvalsh(problem.observable.to_matrix())
    circuit = translate(problem.circuit, device.target)
    bounds = (spectrum[0], spectrum[-1])
    observables = [problem.observable]
    bases = len(problem.bases)
    return Task(circuit, observables, problem.values, device, problem.exact, bounds, bases)


@cache
def _deep_task(name: str, device_name: str, steps: int, hardware: Path | None) -> Task:
    circuit, observables = _DEEP[name](steps)
    device = _deep_device(device_name, circuit.num_qubits, hardware)
    state = Statevector(circuit)
    exact = np.array([state.expectation_value(observable).real for observable in observables])
    return Task(translate(circuit, device.target), observables, np.zeros((1, 0)), device, exact)


_deep_device = cache(layer_devices.device)


def noisy_values(task: Task, scale: float = 1.0) -> np.ndarray:
    """Return a deep task's exact values under the gate noise, without readout error."""
    digits = str.maketrans("IXYZ", "0123")
    labels = [str(observable.paulis[0]).translate(digits) for observable in task.observables]
    return task.device.exact_values(task.circuit, scale)[[int(label, 4) for label in labels]]


def _at_depth(case: Case, hardware: Path | None) -> Task:
    """Return the task whose unmitigated values come closest to their share of the signal."""
    misses = {}
    for steps in count(1):
        task = _deep_task(case.circuit, case.device, steps, hardware)
        misses[steps] = (
            noisy_values(task) @ task.exact / (task.exact @ task.exact) - case.size / 100
        )
        if misses[steps] < 0:
            break
    return _deep_task(
        case.circuit, case.device, min(misses, key=lambda n: abs(misses[n])), hardware
    )


def load(case: Case, hardware: Path | None = None) -> Task:
    """Build a case."""
    if case.suite == "deep":
        return _at_depth(case, hardware)
    if case.suite in ("small", "unseen"):
        unseen = unseen_circuits.FAMILIES.get(case.circuit)
        problem = unseen() if unseen else small_circuits.problem(case.circuit)
        return small_task(problem, gate_devices.device(case.device, problem.circuit.num_qubits))
    device = layer_devices.uniform(case.size, 0.003, 0.01)
    circuit, observables, exact = wide_circuits.FAMILIES[case.circuit](case.size)
    return Task(translate(circuit, device.target), observables, np.zeros((1, 0)), device, exact)
