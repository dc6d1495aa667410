"""Merge each run of noisy one-qubit gates into one gate and one Pauli error, exactly.

A wide circuit is simulated shot by shot, at a cost for every instruction, and most of a twirled
circuit's instructions are in such runs.
"""

from collections import defaultdict
from functools import cache, lru_cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate
from qiskit.circuit.library import IGate, UGate
from qiskit.quantum_info import PTM, Kraus
from qiskit_aer.noise import pauli_error

from ...circuits.euler_bases import fewest_gates
from ...circuits.one_qubit import euler_angles
from .noise import Error, GateErrors

_STABILIZER_GATES = ("x", "y", "z", "h", "s", "sdg", "sx")
#: Entry (p, q) is -1 if the Paulis p and q anticommute, in the order I, X, Y, Z.
_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])


@lru_cache(maxsize=4096)
def _transfer(matrix: bytes) -> np.ndarray:
    unitary = np.frombuffer(matrix, complex).reshape(2, 2)
    return np.asarray(PTM(Kraus(unitary)).data.real)


@lru_cache(maxsize=4096)
def _gates(matrix: bytes) -> list[Gate]:
    """Return stabilizer gates for a one-qubit unitary if it is Clifford, or else one U gate."""
    unitary = np.frombuffer(matrix, complex).reshape(2, 2)
    transfer = _transfer(matrix)
    if np.allclose(transfer, transfer.round(), rtol=0, atol=1e-12):
        return fewest_gates(unitary, _STABILIZER_GATES) or [IGate()]  # The error needs a gate.
    return [UGate(*euler_angles(unitary))]


class _Merger:
    """Writes runs as labelled gates. Aer looks an error up by a gate's label before its name."""

    def __init__(self, errors: GateErrors) -> None:
        self._after = cache(errors.after)
        self._labels: dict[bytes, str] = {}
        self.errors: list[Error] = []

    def _label(self, chances: np.ndarray) -> str:
        key = chances.round(14).tobytes()
        if key not in self._labels:
            self._labels[key] = label = f"merged run {len(self._labels)}"
            error = pauli_error(list(zip("IXYZ", chances / chances.sum(), strict=True)))
            if not error.ideal():
                self.errors.append(error.to_dict() | {"operations": [label]})
        return self._labels[key]

    def merge(self, run: list[CircuitInstruction], qubit: int) -> list[Any]:
        """Return a run as merged, labelled gates, or unchanged if its error is no Pauli error."""
        unitary = np.eye(2, dtype=complex)
        noisy = np.eye(4)
        for item in run:
            unitary = item.matrix @ unitary
            noisy = self._after(item.name, qubit) @ _transfer(item.matrix.tobytes()) @ noisy
        error = noisy @ _transfer(unitary.tobytes()).T
        if not np.allclose(error, np.diag(error.diagonal()), rtol=0, atol=1e-13):
            return [item.operation for item in run]
        gates = [gate.to_mutable() for gate in _gates(unitary.tobytes())]
        for gate in gates:
            gate.label = "merged run"
        gates[-1].label = self._label(np.maximum(_SIGNS @ error.diagonal() / 4, 0))
        return gates


def merge_runs(circuit: QuantumCircuit, errors: GateErrors) -> tuple[QuantumCircuit, list[Error]]:
    """Return a bound, static circuit with its runs merged, and the errors that Aer must add."""
    merger = _Merger(errors)
    merged = circuit.copy_empty_like()
    runs: dict[Any, list[CircuitInstruction]] = defaultdict(list)
    for item in circuit.data:
        if len(item.qubits) == 1 and item.is_standard_gate() and item.label is None:
            runs[item.qubits[0]].append(item)
        elif item.name != "barrier":
            for qubit in filter(runs.__contains__, item.qubits):
                for gate in merger.merge(runs.pop(qubit), circuit.find_bit(qubit).index):
                    merged._append(CircuitInstruction(gate, [qubit]))
            merged._append(item)
    return merged, merger.errors
