"""States as the values of all Paulis: I, X, Y and Z on each qubit, the lowest varying fastest.

A gate or a channel is then a real matrix, its transfer matrix.
"""

from __future__ import annotations

from functools import cache, reduce
from typing import Any

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM

_IDENTITY = np.eye(4)
_TO_BITS = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])
_SWAP = np.arange(16).reshape(4, 4).T.ravel()


def transfer_matrix(channel: Any) -> np.ndarray:
    """Return the real Pauli transfer matrix of a gate or channel."""
    return np.ascontiguousarray(PTM(channel).data.real)


@cache
def ideal_gate(name: str) -> np.ndarray:
    """Return the transfer matrix of a standard Clifford gate."""
    return transfer_matrix(get_standard_gate_name_mapping()[name]).round()


def swapped(matrix: np.ndarray) -> np.ndarray:
    """Return a two-qubit matrix with its qubits exchanged."""
    return matrix[..., _SWAP, :][..., _SWAP]


def on_pair(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the matrices of pairs, shape (..., 16, 16), from those of their qubits."""
    both = upper[..., :, None, :, None] * lower[..., None, :, None, :]
    return both.reshape(*both.shape[:-4], 16, 16)


def all_zeros(width: int, dtype: type = float) -> np.ndarray:
    """Return the state |0…0⟩."""
    return reduce(np.kron, [np.array([1, 0, 0, 1], dtype)] * width)


def apply_to_rows(states: np.ndarray, low: int, matrix: np.ndarray) -> np.ndarray:
    """Apply a matrix from the qubit `low` up to rows of states. Each row may have its own."""
    rows = len(states)
    size = matrix.shape[-1]
    if low == 0:
        return (states.reshape(rows, -1, size) @ matrix.mT).reshape(rows, -1)
    return (matrix[..., None, :, :] @ states.reshape(rows, -1, size, 4**low)).reshape(rows, -1)


def apply_layer(state: np.ndarray, blocks: dict[int, np.ndarray], qubits: range) -> np.ndarray:
    """Apply matrices on one or two qubits, each given by its lowest, to one large state.

    Each product acts on the slowest axis and makes it the fastest, so a sweep from the top qubit
    down needs only large products, and ends in the order in which it began.
    """
    top = qubits[-1]
    while top in qubits:
        matrix = blocks.get(top - 1)
        if matrix is None or len(matrix) == 4:
            matrix = blocks.get(top, _IDENTITY)
        state = state.reshape(len(matrix), -1).T @ matrix.T.astype(np.float32)
        top -= 1 if len(matrix) == 4 else 2
    return state.ravel()


def probabilities(states: np.ndarray, width: int) -> np.ndarray:
    """Return the chance of each outcome, shape (rows, 2**width), from rows of states."""
    for _ in range(width):
        states = _TO_BITS @ states.reshape(len(states), -1, 4).mT
    return np.maximum(states.reshape(len(states), -1), 0)


def draw_bits(chances: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Return bits of shape (shots, width) from one row of `probabilities`."""
    edges = np.cumsum(chances)
    outcomes = np.searchsorted(edges[:-1], rng.random(shots) * edges[-1])
    return outcomes[:, None] >> np.arange(len(edges).bit_length() - 1) & 1 == 1
