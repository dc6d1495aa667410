"""One-qubit gates as Euler angles: ``(θ, φ, λ)`` on the last axis, for Rz(φ) Ry(θ) Rz(λ)."""

from __future__ import annotations

from math import pi

import numpy as np

#: Paulis are numbered by their X bit (1) and Z bit (2), so a product is an exclusive or.
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])

_AS_EULER = {
    **dict.fromkeys(("rz", "p", "u1"), lambda a: (0, 0, a)),
    **dict.fromkeys(("u", "u3"), lambda a, b, c: (a, b, c)),
    "rx": lambda a: (a, -pi / 2, pi / 2),
    "ry": lambda a: (a, 0, 0),
    "u2": lambda a, b: (pi / 2, a, b),
    "r": lambda a, b: (a, b - pi / 2, pi / 2 - b),
}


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


def twirled_angles(angles: np.ndarray, paulis: np.ndarray) -> np.ndarray:
    """Return the angles of P·V·Q from those of V, where `paulis` holds 4·P + Q."""
    theta, phi, lam = (angles[..., i] for i in range(3))
    later, earlier = paulis >> 2, paulis & 3
    # V·Z turns λ by π, and V·X has the angles (π - θ, φ + π, -λ). P mirrors that on the left.
    lam = lam + pi * (earlier >> 1)
    flip = earlier & 1 == 1
    theta = np.where(flip, pi - theta, theta)
    phi = phi + pi * flip
    lam = np.where(flip, -lam, lam)
    phi = phi + pi * (later >> 1)
    flip = later & 1 == 1
    theta = np.where(flip, pi - theta, theta)
    phi = np.where(flip, -phi, phi)
    lam = lam + pi * flip
    flat = (theta == 0) | (theta == pi)
    phi = phi + flat * np.where(theta == 0, lam, -lam)
    return np.stack([theta, phi, lam * ~flat], axis=-1)
