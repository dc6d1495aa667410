"""A device of a few qubits, on which each row of parameter values is simulated exactly.

A state is the vector of all Pauli expectation values, and an entry's index has one base-4 digit for
each qubit. Eight rows are evolved at once, one in each SIMD lane. A qubit's one-qubit steps are
merged into one 4 by 4 map, which is applied to the state only when a two-qubit step needs it.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from qiskit import QuantumCircuit
from scipy.linalg import hadamard
from simulator.device import Device

from physical.lanes import LANES, load, repeated, store
from physical.noise import ANTICOMMUTE, Noise
from physical.timeline import RELAX, TURN_X, TURN_Z, TURN_ZZ, Timeline, timeline

MOST_QUBITS = 8


@njit(cache=True, inline="always")
def _rotate(array: np.ndarray, i: int, j: int, cos: Any, sin: Any) -> None:
    u, v = load(array, i), load(array, j)
    store(array, i, cos * u - sin * v)
    store(array, j, sin * u + cos * v)


@njit(cache=True, inline="always")
def _with_zero_digit(number: int, stride: int) -> int:
    """Insert a base-4 digit of 0 into a number, at the place whose value is `stride`."""
    low = number & (stride - 1)
    return 4 * (number - low) + low


@njit(cache=True)
def _apply_map(state: np.ndarray, maps: np.ndarray, qubit: int) -> None:
    """Apply a qubit's map, whose entry (i, j) is `maps[16·qubit + 4i + j]`, and reset the map."""
    stride, m = 1 << 2 * qubit, 16 * qubit
    xi, xx, xy, xz = load(maps, m + 4), load(maps, m + 5), load(maps, m + 6), load(maps, m + 7)
    yi, yx, yy, yz = load(maps, m + 8), load(maps, m + 9), load(maps, m + 10), load(maps, m + 11)
    zi, zx, zy, zz = load(maps, m + 12), load(maps, m + 13), load(maps, m + 14), load(maps, m + 15)
    for rest in range(len(state) // 4):
        at = _with_zero_digit(rest, stride)
        i, x = load(state, at), load(state, at + stride)
        y, z = load(state, at + 2 * stride), load(state, at + 3 * stride)
        store(state, at + stride, xi * i + xx * x + xy * y + xz * z)
        store(state, at + 2 * stride, yi * i + yx * x + yy * y + yz * z)
        store(state, at + 3 * stride, zi * i + zx * x + zy * y + zz * z)
    for entry in range(16):
        store(maps, m + entry, repeated(entry % 5 == 0))


@njit(cache=True)
def _apply_pair(
    state: np.ndarray, first: int, second: int, cos: Any, sin: Any, fidelities: np.ndarray
) -> None:
    """Apply a ZZ rotation, and then the Pauli error with these fidelities, if there are any."""
    a, b = 1 << 2 * first, 1 << 2 * second
    for rest in range(len(state) // 16):
        at = _with_zero_digit(_with_zero_digit(rest, min(a, b)), max(a, b))
        _rotate(state, at + a, at + 2 * a + 3 * b, cos, sin)  # XI turns into YZ.
        _rotate(state, at + a + 3 * b, at + 2 * a, cos, sin)  # XZ turns into YI.
        _rotate(state, at + b, at + 2 * b + 3 * a, cos, sin)
        _rotate(state, at + b + 3 * a, at + 2 * b, cos, sin)
        if len(fidelities):
            for pair in range(1, 16):
                entry = at + (pair >> 2) * a + (pair & 3) * b
                store(state, entry, repeated(fidelities[pair]) * load(state, entry))


@njit(cache=True)
def _evolve(
    state: np.ndarray,
    maps: np.ndarray,
    steps: np.ndarray,
    slots: np.ndarray,
    pairs: np.ndarray,
    fidelities: np.ndarray,
) -> None:
    """Evolve `state` of shape (4^qubits, lanes) in place. `maps` starts as identities.

    Step n finds two numbers in the rows 2·slots[n] and 2·slots[n] + 1 of `pairs`: a rotation's
    cosine and sine, or the factors of a decay across and along the Z axis.
    """
    has_pulse = np.zeros(len(maps) // 16, np.bool_)
    for n in range(len(steps)):
        step = steps[n]
        first, second = load(pairs, 2 * slots[n]), load(pairs, 2 * slots[n] + 1)
        if step.kind == TURN_ZZ:
            for qubit in (step.a, step.b):
                if has_pulse[qubit] or step.gate >= 0:
                    _apply_map(state, maps, np.int64(qubit))
                    has_pulse[qubit] = False
            error = fidelities[max(step.gate, 0), : 16 * (step.gate >= 0)]
            _apply_pair(state, step.a, step.b, first, second, error)
            continue
        has_pulse[step.a] |= step.kind == TURN_X
        for i in range(16 * step.a, 16 * step.a + 4):
            x, y, z = i + 4, i + 8, i + 12
            if step.kind == TURN_Z:
                _rotate(maps, x, y, first, second)
            elif step.kind == TURN_X:
                _rotate(maps, y, z, first, second)
            else:
                centre = load(maps, i) * repeated(step.kind == RELAX)
                store(maps, x, first * load(maps, x))
                store(maps, y, first * load(maps, y))
                store(maps, z, centre + second * (load(maps, z) - centre))
    for qubit in range(len(has_pulse)):
        _apply_map(state, maps, qubit)


def _aligned(array: np.ndarray) -> np.ndarray:
    """Return a float32 copy of an array in which no vector straddles two cache lines."""
    memory = np.empty(array.size + 16, np.float32)
    result = memory[-memory.ctypes.data % 64 // 4 :][: array.size].reshape(array.shape)
    result[:] = array
    return result


def _z_strings(places: list[int]) -> np.ndarray:
    """Return the state's index of each product of Z on these qubits. Bit i stands for qubit i."""
    bits = np.arange(2 ** len(places))[:, None] >> np.arange(len(places)) & 1
    return bits @ (3 * 4 ** np.array(places))


@dataclass
class PhysicalDevice(Device):
    """A device with physical `noise`, and the target that it reports."""

    noise: Noise

    def _read(self, circuit: QuantumCircuit) -> Timeline:
        return timeline(circuit, self.target, self.noise)

    def _gate_rates(self) -> np.ndarray:
        """Return the Pauli-Lindblad rates of the two-qubit gates, shape (gates, 16)."""
        return np.array([gate.rates for gate in self.noise.gates.values()])

    def _outcomes(
        self,
        program: Timeline,
        values: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        scale: np.ndarray | None,
    ) -> np.ndarray:
        if scale is not None:
            raise ValueError("The noise of a physical device cannot be scaled.")
        return self._shots(program, values, shots, rng)

    @abstractmethod
    def _shots(
        self, program: Timeline, values: np.ndarray, shots: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return what `sample` does, without readout error."""


class ExactDevice(PhysicalDevice):
    """Runs any native circuit that uses at most `MOST_QUBITS` qubits."""

    def probabilities(self, program: Timeline, values: np.ndarray) -> np.ndarray:
        """Return each outcome's probability without readout error, shape (rows, 2^clbits)."""
        width, steps = len(program.active), program.steps
        if width > MOST_QUBITS:
            raise ValueError(f"The circuit uses {width} qubits, and the limit is {MOST_QUBITS}.")
        start = np.ones(1)
        for qubit in program.active:
            start = np.kron([1, 0, 0, 1 - 2 * self.noise.qubits[qubit].preparation], start)
        fidelities = np.exp(-2 * self._gate_rates() @ ANTICOMMUTE).astype(np.float32)
        identities = np.tile(np.eye(4).reshape(16, 1), (width, LANES))
        # Rows that fill up the last batch are simulated too, and dropped.
        table = program.angles.table(
            values[np.arange(-(-len(values) // LANES) * LANES) % len(values)]
        )
        varies = np.ptp(table, axis=1)[steps["angle"]] > 0
        order = np.argsort(~varies, kind="stable")
        pairs = _aligned(np.repeat(_pairs(steps[order], table[:, :1]), LANES, axis=2))
        varying, slots = steps[varies], np.argsort(order)
        wanted = _z_strings([program.active.index(qubit) for qubit in program.measured])
        found = []
        for batch in np.split(table, table.shape[1] // LANES, axis=1):
            pairs[: len(varying)] = _pairs(varying, batch)
            state = _aligned(np.broadcast_to(start[:, None], (len(start), LANES)))
            _evolve(state, _aligned(identities), steps, slots, pairs.reshape(-1, LANES), fidelities)
            found.append(state[wanted].T)
        return np.concatenate(found)[: len(values)] @ hadamard(len(wanted)) / len(wanted)

    def _shots(
        self, program: Timeline, values: np.ndarray, shots: int, rng: np.random.Generator
    ) -> np.ndarray:
        weights = np.maximum(self.probabilities(program, values), 0)
        outcomes = np.array([rng.choice(len(row), shots, p=row / row.sum()) for row in weights])
        return (outcomes[..., None] >> np.arange(len(program.measured)) & 1).astype(bool)


def _pairs(steps: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the two numbers that `_evolve` needs of each step, shape (steps, 2, rows)."""
    angles = table[steps["angle"]]
    pulses = steps["kind"] == TURN_X
    angles[pulses] = shortest_turn(angles[pulses])
    angles = (angles * (1 + steps["x"][:, None]) + steps["y"][:, None]).astype(np.float32)
    pairs = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    decays = steps["kind"] > TURN_ZZ
    pairs[decays] = np.exp(-np.c_[steps["x"][decays], steps["y"][decays]])[..., None]
    return pairs


def shortest_turn(angles: np.ndarray) -> np.ndarray:
    """Return the angles from -π to π by which pulses carry out these rotations."""
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))
