"""A small device with any channel after each gate. Every row is simulated exactly."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression
from qiskit.circuit.library import RZZGate

from .device import Device
from .pauli_vectors import (
    all_zeros,
    apply_to_rows,
    draw_bits,
    ideal_gate,
    on_pair,
    probabilities,
    swapped,
    transfer_matrix,
)

CROSSTALK = "crosstalk"


class _Step(NamedTuple):
    """A two-qubit gate, or the crosstalk that one causes.

    Attributes:
        repeats: The gates that came before it on its pair, with no other two-qubit gate between.
        runs: The numbers of the one-qubit runs before it, on its lower and its upper qubit.
    """

    name: str
    qubits: tuple[int, ...]
    repeats: int
    runs: tuple[int, int]


class _Program:
    """A circuit as runs of one-qubit gates, and the steps between them.

    Attributes:
        alike: For a qubit and some names of gates, the number and the angles of each such run.
        last_runs: Each qubit's run after its last step.
        measured: The qubit of each classical bit.
    """

    def __init__(self, circuit: QuantumCircuit, width: int, *, crosstalk: bool) -> None:
        self.steps: list[_Step] = []
        self.alike: dict[tuple[int, tuple[str, ...]], list[tuple[int, list]]] = defaultdict(list)
        self.run_count = 0
        self._waiting: dict[int, list[tuple[str, float | None]]] = defaultdict(list)
        column = {parameter: i for i, parameter in enumerate(circuit.parameters)}
        index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
        latest: list[tuple[set[int], int]] = [(set(), 0)] * width  # A pair, and its repeats.
        measured = {}
        for item in (item for item in circuit.data if item.name not in ("barrier", "delay")):
            name = item.name
            qubits = tuple(index[qubit] for qubit in item.qubits)
            if name == "measure":
                measured[circuit.find_bit(item.clbits[0]).index] = qubits[0]
            elif len(qubits) == 1:
                (angle,) = item.params or [None]
                free = isinstance(angle, ParameterExpression)
                self._waiting[qubits[0]].append(("free", column[angle]) if free else (name, angle))
            else:
                again = all(latest[qubit][0] == set(qubits) for qubit in qubits)
                repeats = latest[qubits[0]][1] + 1 if again else 0
                latest[qubits[0]] = latest[qubits[1]] = set(qubits), repeats
                self._add_step(name, qubits, repeats)
                for low in (min(qubits) - 1, max(qubits)) if crosstalk else ():
                    if 0 <= low < width - 1:
                        self._add_step(CROSSTALK, (low, low + 1), repeats)
        self.last_runs = [self._end_run(qubit) for qubit in range(width)]
        self.measured = [measured[bit] for bit in sorted(measured)]

    def _add_step(self, name: str, qubits: tuple[int, ...], repeats: int) -> None:
        runs = self._end_run(min(qubits)), self._end_run(max(qubits))
        self.steps.append(_Step(name, qubits, repeats, runs))

    def _end_run(self, qubit: int) -> int:
        gates = self._waiting.pop(qubit, [])
        names = tuple(name for name, _ in gates)
        angles = [angle for _, angle in gates]
        self.alike[qubit, names].append((self.run_count, angles))
        self.run_count += 1
        return self.run_count - 1


@cache
def _zz(angle: float) -> np.ndarray:
    return transfer_matrix(RZZGate(angle))


def _at(entries: tuple[float, ...], repeats: int) -> float:
    return entries[min(repeats, len(entries) - 1)]


@dataclass
class GateNoiseDevice(Device):
    """A device whose noise follows its gates. A `scale` multiplies that of two-qubit gates.

    Attributes:
        errors: The transfer matrix that follows each noisy ``(gate name, qubits)``.
        repeat_scale: Entry k scales the error of a two-qubit gate that follows k others on the
            same pair with no other two-qubit gate between. The last entry serves beyond.
        crosstalk: Entry k is the ZZ angle that such a gate puts on each coupled qubit.
    """

    errors: dict[tuple[str, tuple[int, ...]], np.ndarray]
    repeat_scale: tuple[float, ...] = (1.0,)
    crosstalk: tuple[float, ...] = ()

    def probabilities(self, circuit: QuantumCircuit, values: np.ndarray) -> np.ndarray:
        """Return the chances of reading each outcome on all qubits, shape (rows, 2**qubits)."""
        chances = self._true_chances(self._read(circuit), values, None)
        for qubit, (up, down) in enumerate(self.readout):
            misreading = np.array([[1 - up, down], [up, 1 - down]])
            chances = misreading @ chances.reshape(len(values), -1, 2, 2**qubit)
        chances = chances.reshape(len(values), -1)
        return chances / chances.sum(axis=1, keepdims=True)

    def _read(self, circuit: QuantumCircuit) -> _Program:
        return _Program(circuit, len(self.readout), crosstalk=bool(self.crosstalk))

    def _outcomes(
        self,
        program: _Program,
        values: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        scale: np.ndarray | None,
    ) -> np.ndarray:
        rows = [draw_bits(row, shots, rng) for row in self._true_chances(program, values, scale)]
        return np.array(rows)[..., program.measured]

    def _true_chances(
        self, program: _Program, values: np.ndarray, scale: np.ndarray | None
    ) -> np.ndarray:
        runs = self._runs(program, values)
        width = len(self.readout)
        states = np.tile(all_zeros(width), (len(values), 1))
        pending: dict[int, np.ndarray] = {}  # A pair's steps are multiplied until another's come.
        for step in program.steps:
            low = min(step.qubits)
            for other in pending.keys() & {low - 1, low + 1}:
                states = apply_to_rows(states, other, pending.pop(other))
            matrix = self._step_matrix(step, scale) @ on_pair(*runs[list(step.runs)])
            pending[low] = matrix @ pending[low] if low in pending else matrix
        for low, matrix in [*pending.items(), *enumerate(runs[program.last_runs])]:
            states = apply_to_rows(states, low, matrix)
        return probabilities(states, width)

    def _runs(self, program: _Program, values: np.ndarray) -> np.ndarray:
        """Return the transfer matrix of each noisy run, shape (runs, rows, 4, 4)."""
        result = np.empty((program.run_count, len(values), 4, 4))
        for (qubit, names), members in program.alike.items():
            product = np.tile(np.eye(4)[..., None, None], (len(members), len(values)))
            for position, name in enumerate(names):
                if name in ("free", "rz"):
                    given = np.array([angles[position] for _, angles in members])
                    angle = values.T[given] if name == "free" else given[:, None]
                    x, y = product[1:3]
                    cos = np.cos(angle)
                    sin = np.sin(angle)
                    product[1:3] = cos * x - sin * y, sin * x + cos * y
                else:
                    gate = self.errors.get((name, (qubit,)), np.eye(4)) @ ideal_gate(name)
                    product = np.tensordot(gate, product, 1)
            result[[number for number, _ in members]] = product.transpose(2, 3, 0, 1)
        return result

    def _step_matrix(self, step: _Step, scale: np.ndarray | None) -> np.ndarray:
        if step.name == CROSSTALK:
            return _zz(_at(self.crosstalk, step.repeats))
        strength = _at(self.repeat_scale, step.repeats) * (
            1 if scale is None else scale[:, None, None]
        )
        error = np.eye(16) + strength * (self.errors[step.name, step.qubits] - np.eye(16))
        matrix = error @ ideal_gate(step.name)
        return swapped(matrix) if step.qubits[0] > step.qubits[1] else matrix
