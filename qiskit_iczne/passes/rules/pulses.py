"""Vendors' own one-qubit pulses, such as an ion trap's GPI and GPI2, recognised by their matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product
from math import pi
from typing import Any

import numpy as np
from qiskit.circuit import Gate, Operation
from qiskit.circuit.library import RGate
from qiskit.quantum_info import Operator

#: Two parameters without any symmetry.
_PROBES = (0.1372, 0.7549)


@dataclass(frozen=True)
class Pulse:
    """A gate class whose one parameter p picks an axis in the xy plane: exp(iγ) R(θ, scale · p).

    Attributes:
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
    """Return the pulse that a gate is, if it is one."""
    if isinstance(gate, Gate) and gate.num_qubits == 1 and len(gate.params) == 1:
        return _probe(gate.base_class)
    return None
