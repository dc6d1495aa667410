"""A native circuit as layers, and its parameter rows as Pauli twirls of each other.

Under Pauli noise, twirls of one circuit have the same outcomes but for a mask of flipped bits.
Carrying a Pauli *frame* through the circuit finds that mask, so one simulation serves all rows.

Paulis are numbered I, X, Y, Z, so that a product is an exclusive or. A pair is 4·upper + lower.
A one-qubit unitary [[a, -b*], [b, a*]] is kept as its first column (a, b), on the first axis.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression

from .pauli_vectors import ideal_gate, swapped

_PULSES = {"sx": (0.5**0.5, -1j * 0.5**0.5), "x": (0, -1j)}
_PAULI_COLUMNS = np.array([[1, 0, 0, -1j], [0, -1j, 1, 0]], np.complex64)


@cache
def gate_matrix(name: str, downwards: bool) -> np.ndarray:
    """Return the transfer matrix of a gate whose first qubit is the upper one if `downwards`."""
    return swapped(ideal_gate(name)) if downwards else ideal_gate(name)


@dataclass
class Layer:
    """One-qubit runs, and then two-qubit gates. The last layer of a circuit has no gates.

    Attributes:
        runs: For each qubit that has one, the number of its run.
        gates: For the lower qubit of each gate, the arguments of `gate_matrix`.
    """

    runs: dict[int, int] = field(default_factory=dict)
    gates: dict[int, tuple[str, bool]] = field(default_factory=dict)


class Schedule:
    """A circuit on a line: two-qubit gates as early as barriers allow, and the rest as late.

    Attributes:
        layers: In time order.
        pulses: Shape (runs,): the sx and x gates of each run.
        measured: The qubit of each classical bit.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.layers: list[Layer] = [Layer()]
        self._steps: list[list[tuple[str, float | int | None]]] = []
        index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
        column = {parameter: i for i, parameter in enumerate(circuit.parameters)}
        level = [0] * circuit.num_qubits
        measured = {}
        waiting: list[list] = [[] for _ in level]
        for item in circuit.data:
            name = item.name
            qubits = [index[qubit] for qubit in item.qubits]
            if name == "rz":
                (angle,) = item.params
                free = isinstance(angle, ParameterExpression)
                waiting[qubits[0]].append(("free", column[angle]) if free else ("rz", angle))
            elif name in _PULSES:
                waiting[qubits[0]].append((name, None))
            elif name == "measure":
                measured[circuit.find_bit(item.clbits[0]).index] = qubits[0]
            elif name == "barrier" or len(qubits) == 2:
                at = max(level[qubit] for qubit in qubits)
                for qubit in qubits:
                    self._place(waiting[qubit], qubit, at)
                    level[qubit] = at + (name != "barrier")
                if name != "barrier":
                    self.layers[at].gates[min(qubits)] = name, qubits[0] > qubits[1]
                    self.layers += [Layer()] * (at + 1 == len(self.layers))
            else:
                raise ValueError(f"The device has no '{name}'.")
        for qubit, steps in enumerate(waiting):
            self._place(steps, qubit, len(self.layers) - 1)
        self.measured = [measured[bit] for bit in sorted(measured)]
        self.pulses = np.array([sum(n in _PULSES for n, _ in steps) for steps in self._steps])
        self._alike: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for run, steps in enumerate(self._steps):
            self._alike[tuple(name for name, _ in steps)].append(run)

    def _place(self, steps: list, qubit: int, at: int) -> None:
        if steps:
            run = self.layers[at].runs.setdefault(qubit, len(self._steps))
            self._steps += [[]] * (run == len(self._steps))
            self._steps[run] += steps
            steps.clear()

    def unitaries(self, values: np.ndarray) -> np.ndarray:
        """Return each run's unitary, shape (2, runs, rows), from values of shape (rows, ...)."""
        result = np.empty((2, len(self._steps), len(values)), np.complex64)
        columns = values.T.astype(np.float32)
        for names, runs in self._alike.items():
            a, b = np.complex64(1), np.complex64(0)
            for position, name in enumerate(names):
                if name in _PULSES:
                    a, b = _product(np.array(_PULSES[name], np.complex64), (a, b))
                    continue
                given = np.array([self._steps[run][position][1] for run in runs])
                half = (columns[given] if name == "free" else given[:, None].astype("f")) / 2
                turn = np.cos(half) + np.complex64(1j) * np.sin(half)
                a = a * turn.conj()
                b = b * turn
            result[0, runs], result[1, runs] = a, b
        return result

    def flips(
        self, unitaries: np.ndarray, rows: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Compare some rows with a `reference` of shape (2, runs).

        Returns:
            The rows that are twirls of it, and the bits that each flips, shape (rows, clbits).
        """
        frames = np.zeros((1 + max(self.measured), len(rows)), np.intp)
        inverse = reference[0, :, None].conj(), -reference[1, :, None]
        for layer in self.layers:
            qubits = list(layer.runs)
            runs = np.array([*layer.runs.values()], int)
            # Row · frame = new frame · reference, which holds for a Pauli only in a twirl.
            framed = _product(unitaries[:, runs[:, None], rows], _PAULI_COLUMNS[:, frames[qubits]])
            a, b = _product(framed, (inverse[0][runs], inverse[1][runs]))
            one, x, y, z = (abs(part) > 3e-4 for part in (a.real, b.imag, b.real, a.imag))
            frames[qubits] = (x + 2 * y + 3 * z) & 3
            twirls = (one.view("u1") + x + y + z == 1).all(axis=0)
            rows = rows[twirls]
            frames = frames[:, twirls]
            if not len(rows):
                break
            for low, gate in layer.gates.items():
                pairs = _images(*gate)[4 * frames[low + 1] + frames[low]]
                frames[low + 1], frames[low] = pairs >> 2, pairs & 3
        return rows, np.isin(frames[self.measured].T, (1, 2))


def _product(later: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (a, b), (c, d) = later, earlier
    return a * c - b.conj() * d, b * c + a.conj() * d


@cache
def _images(name: str, downwards: bool) -> np.ndarray:
    return np.abs(gate_matrix(name, downwards)).argmax(axis=0)


def transfer_matrices(unitaries: np.ndarray) -> np.ndarray:
    """Turn unitaries of shape (2, runs) into transfer matrices of shape (runs, 4, 4)."""
    a, b = unitaries.astype(complex) / np.linalg.norm(unitaries.astype(complex), axis=0)
    matrices = np.array([[a, -b.conj()], [b, a.conj()]]).transpose(2, 0, 1)
    paulis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    images = matrices[:, None] @ paulis @ matrices.conj().transpose(0, 2, 1)[:, None]
    return np.einsum("pij,rqji->rpq", paulis, images).real / 2
