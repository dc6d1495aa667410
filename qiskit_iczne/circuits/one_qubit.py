"""One-qubit gates as matrices and as Euler angles, in arrays that hold many gates at once.

Euler angles are ``(θ, φ, λ)`` on the last axis, and stand for Rz(φ) Ry(θ) Rz(λ).
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from math import pi
from typing import Any

import numpy as np
from qiskit.circuit import Gate, Operation
from qiskit.circuit.library import RGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

#: I, X, Z and Y. A Pauli's number has 1 for its X part and 2 for its Z part, so the product of two
#: Paulis is the exclusive or of their numbers.
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
PAULI_Z = 2
#: The number in `PAULIS` of each axis of a term, which numbers I, Z, X and Y as 0 to 3.
PAULI_OF_AXIS = np.array([0, 2, 1, 3])
#: Two-qubit Paulis, at index 4·(second qubit's) + (first qubit's).
PAULI_PAIRS = np.array([np.kron(second, first) for second in PAULIS for first in PAULIS])
STANDARD_GATES = get_standard_gate_name_mapping()
_AS_EULER = {
    **dict.fromkeys(("rz", "p", "u1"), lambda a: (0, 0, a)),
    **dict.fromkeys(("u", "u3"), lambda a, b, c: (a, b, c)),
    "rx": lambda a: (a, -pi / 2, pi / 2),
    "ry": lambda a: (a, 0, 0),
    "u2": lambda a, b: (pi / 2, a, b),
    "r": lambda a, b: (a, b - pi / 2, pi / 2 - b),
}
#: Two parameter values without any symmetry, at which a vendor's gate is compared with rotations.
_PROBES = (0.1372, 0.7549)


def gate_matrices(name: str, *params: np.ndarray | float) -> np.ndarray:
    """Return a standard rotation for arrays of parameters, up to a phase, shape (..., 2, 2)."""
    theta, phi, lam = np.broadcast_arrays(*_AS_EULER[name](*params))  # type: ignore[operator]
    cos, sin = np.cos(theta / 2), np.sin(theta / 2)
    entries = [cos, -np.exp(1j * lam) * sin, np.exp(1j * phi) * sin, np.exp(1j * (phi + lam)) * cos]
    return np.stack(entries, axis=-1).reshape(*theta.shape, 2, 2)


def euler_angles(matrices: np.ndarray) -> np.ndarray:
    """Return the angles of unitaries of shape (..., 2, 2). Where θ is 0 or π, λ is 0."""
    a, b, c, d = (matrices[..., i, j] for i in (0, 1) for j in (0, 1))
    root = np.sqrt((a * d - b * c).astype(complex))
    theta = 2 * np.arctan2(np.abs(c), np.abs(d))
    plus, minus = np.angle(d / root), np.angle(c / root)
    plus, minus = np.where(np.abs(d) < 1e-12, minus, plus), np.where(np.abs(c) < 1e-12, plus, minus)
    angles = np.stack([theta, plus + minus, plus - minus], axis=-1)
    # Stabilizer simulators accept exact quarter turns only.
    turns = np.round(angles / (pi / 2)) * (pi / 2)
    return np.where(np.abs(angles - turns) < 1e-11, turns, angles)


def _twirl_of_angles(later: int, earlier: int) -> tuple[list[int], list[float]]:
    """Return the signs and offsets that turn the angles of V into those of P·V·Q."""
    # V·Z turns λ by π, and V·X has the angles (π - θ, φ + π, -λ). P mirrors that on the left.
    (z_later, x_later), (z_earlier, x_earlier) = divmod(later, 2), divmod(earlier, 2)
    signs = [(-1) ** (x_later + x_earlier), (-1) ** x_later, (-1) ** x_earlier]
    turns = [x_later ^ x_earlier, signs[1] * (x_earlier + z_later), signs[2] * z_earlier + x_later]
    return signs, [pi * turn for turn in turns]


_SIGNS, _OFFSETS = np.stack([_twirl_of_angles(*divmod(both, 4)) for both in range(16)], axis=1)


def twirled_angles(angles: np.ndarray, paulis: np.ndarray) -> np.ndarray:
    """Return the angles of P·V·Q from those of V, for the Paulis P and Q. `paulis` is 4·P + Q."""
    result = angles * _SIGNS.take(paulis, axis=0) + _OFFSETS.take(paulis, axis=0)
    theta, phi, lam = (result[..., i] for i in range(3))
    # Where θ is 0 or π, λ joins φ.
    phi += lam * (theta == 0) - lam * (theta == pi)
    lam[(theta == 0) | (theta == pi)] = 0
    return result


@dataclass(frozen=True)
class Pulse:
    """A vendor's own gate, such as an ion trap's GPI, that is exp(iγ) R(θ, scale · p).

    Its one parameter p picks the axis of the rotation in the xy plane.

    Attributes:
        gate_class: The vendor's class.
        turn: θ, which is π/2 or π.
        scale: 1 for a parameter in radians, and 2π for one in turns.
        phase: γ.
    """

    gate_class: type
    turn: float
    scale: float
    phase: float

    def inverse(self, parameter: Any) -> tuple[Gate, float]:
        """Return the pulse about the opposite axis, and the phase that it lacks as an inverse."""
        return self.gate_class(parameter + pi / self.scale), -2 * self.phase


@cache
def _probe(gate_class: type) -> Pulse | None:
    try:
        matrices = np.array([Operator(gate_class(p)).data for p in _PROBES])
    except Exception:  # It is someone else's class, which may refuse in any way.
        return None
    for turn, scale in product((pi / 2, pi), (1.0, 2 * pi)):
        rotations = np.array([RGate(turn, scale * p).to_matrix() for p in _PROBES])
        phase = float(np.angle(np.vdot(rotations, matrices)))
        if np.allclose(matrices, np.exp(1j * phase) * rotations, atol=1e-9):
            return Pulse(gate_class, turn, scale, phase)
    return None


def pulse_of(gate: Operation) -> Pulse | None:
    """Return the `Pulse` that a gate is, judged by its matrix, or None if it is none."""
    if isinstance(gate, Gate) and gate.num_qubits == 1 and len(gate.params) == 1:
        return _probe(gate.base_class)
    return None
