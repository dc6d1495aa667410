"""A whole device that runs Clifford circuits, under the Pauli twirl of its physical noise.

Up to a Pauli, a one-qubit Clifford is one of six. Rows that differ only by Paulis, as twirls do,
therefore share one noiseless circuit, which Stim samples. Each row then carries a Pauli *frame* for
each shot through its own timeline. The frame collects the row's Paulis and the errors of the shot,
and says which of Stim's bits to flip.

Only the product of a qubit's gates between two two-qubit gates has to be a Clifford. Coherent
phases add up until the qubit's next pulse, and are twirled there. Relaxation is not twirled while a
qubit is in |0⟩ or |1⟩, because waiting in |0⟩ does no harm.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import stim
from numba import njit

from physical.exact import PhysicalDevice, shortest_turn
from physical.timeline import RELAX, TURN_X, TURN_Z, TURN_ZZ, Timeline

_ONE_QUBIT = ("I", "H", "S", "SQRT_X", "C_XYZ", "C_ZYX")
_NOT_CLIFFORD = "A whole device runs only Clifford circuits."


def _clifford_table() -> np.ndarray:
    """Return each Clifford as one of `_ONE_QUBIT` and a Pauli after it, shape (6, 6, 2).

    The axes are the images of X and of Z, each numbered +X, -X, +Y, -Y, +Z, -Z.
    """
    table = np.zeros((6, 6, 2), np.int64)
    for number, name in enumerate(_ONE_QUBIT):
        for pauli, letter in enumerate("IXYZ"):
            both = stim.Tableau.from_named_gate(name).then(stim.Tableau.from_named_gate(letter))
            x, z = (2 * (p[0] - 1) + (p.sign == -1) for p in (both.x_output(0), both.z_output(0)))
            table[x, z] = number, pauli
    return table


@njit(cache=True, inline="always")
def _turn(axes: np.ndarray, qubit: int, i: int, j: int, cos: float, sin: float) -> None:
    for k in range(3):
        u, v = axes[qubit, i, k], axes[qubit, j, k]
        axes[qubit, i, k], axes[qubit, j, k] = cos * u - sin * v, sin * u + cos * v


@njit(cache=True, inline="always")
def _twirled_rate(angle: float) -> float:
    """Return the Pauli-Lindblad rate -ln(cos θ)/2 of a twirled rotation, to fourth order."""
    return angle**2 / 4 + angle**4 / 24


@njit(cache=True)
def _flip(frames: np.ndarray, axes: np.ndarray, qubit: int, pauli: int, shot: int) -> None:
    """Give a shot an error, moved back to before the gates that are still collected in `axes`."""
    if pauli:
        left, axis = np.random.random(), 0  # noqa: NPY002 (Numba's own generator.)
        while axis < 2 and left >= axes[qubit, pauli - 1, axis] ** 2:
            left -= axes[qubit, pauli - 1, axis] ** 2
            axis += 1
        frames[qubit, shot] ^= axis + 1


@njit(cache=True)
def _strike(frames: np.ndarray, axes: np.ndarray, a: int, b: int, pair: int, wait: float) -> float:
    """Put a pair of Paulis on random shots for as long as errors are due, and return the wait.

    Errors are a Poisson process, and `wait` is the rate that has yet to pass until the next.
    """
    while wait < 0:
        shot = np.random.randint(frames.shape[1])  # noqa: NPY002
        _flip(frames, axes, a, pair >> 2, shot)
        _flip(frames, axes, b, pair & 3, shot)
        wait += np.random.exponential() / frames.shape[1]  # noqa: NPY002
    return wait


@njit(cache=True)
def _relax(frames: np.ndarray, axes: np.ndarray, qubit: int, state: int, wait: float) -> float:
    """Return random shots to |0⟩ for as long as errors are due. See `_strike` and `_own_states`."""
    axis = abs(state)
    while wait < 0:
        shot = np.random.randint(frames.shape[1])  # noqa: NPY002
        flipped = frames[qubit, shot] != 0 and frames[qubit, shot] != axis
        if (state * axes[qubit, 2, axis - 1] < 0) != flipped:
            _flip(frames, axes, qubit, 1, shot)
        wait += np.random.exponential() / frames.shape[1]  # noqa: NPY002
    return wait


@njit(cache=True)
def _close(frames: np.ndarray, axes: np.ndarray, qubit: int, table: np.ndarray) -> int:
    """Carry a qubit's frames through its collected gates, and return their `_ONE_QUBIT`."""
    x = z = -1
    for axis in range(3):
        if abs(axes[qubit, axis, 0]) > 0.9999:
            x = 2 * axis + (axes[qubit, axis, 0] < 0)
        if abs(axes[qubit, axis, 2]) > 0.9999:
            z = 2 * axis + (axes[qubit, axis, 2] < 0)
    if x < 0 or z < 0:
        raise ValueError(_NOT_CLIFFORD)
    # Y is 2, so X is 1 and Z is 3: bit 0 of a frame stands for X, and bit 1 for Y.
    of_x = np.uint8(x // 2 + 1)
    of_y, pauli = np.uint8(of_x ^ (z // 2 + 1)), np.uint8(table[x, z, 1])
    row = frames[qubit]
    for shot in range(len(row)):
        row[shot] = (of_x if row[shot] & 1 else 0) ^ (of_y if row[shot] & 2 else 0) ^ pauli
    for i in range(3):
        for j in range(3):
            axes[qubit, i, j] = i == j
    return table[x, z, 0]


@njit(cache=True)
def _follow_row(
    frames: np.ndarray,
    cliffords: np.ndarray,
    axes: np.ndarray,
    steps: np.ndarray,
    angles: np.ndarray,
    gate_rates: np.ndarray,
    table: np.ndarray,
    own_states: np.ndarray,
    seed: int,
) -> None:
    """Carry one row's `frames`, of shape (qubits, shots), through the steps.

    Args:
        frames: They start as the preparation errors.
        cliffords: Gets the row's noiseless circuit: for each two-qubit gate, the `_ONE_QUBIT`
            before it on each qubit and whether it entangles, and then each qubit's last one.
        axes: Each qubit's rotation since its last two-qubit gate. It starts as the identity.
        steps: Those of a timeline.
        angles: Shape (angles, 3): the angle, its cosine and its sine.
        gate_rates: Shape (gates, 16).
        table: That of `_clifford_table`.
        own_states: Those of `_own_states`, for the row's noiseless circuit.
        seed: Fixes the errors.
    """
    np.random.seed(seed)  # noqa: NPY002
    wait = np.random.exponential() / frames.shape[1]  # noqa: NPY002
    phases = np.zeros(len(frames))
    states = np.full(len(frames), 3)
    written = 0
    for n in range(len(steps)):
        step = steps[n]
        a, b = np.int64(step.a), np.int64(step.b)
        angle, cos, sin = angles[step.angle, 0], angles[step.angle, 1], angles[step.angle, 2]
        on_x = on_y = on_z = 0.0
        if step.kind == TURN_Z:
            phases[a] += step.y
            if step.angle:
                _turn(axes, a, 0, 1, cos, sin)
            continue
        if step.kind == TURN_ZZ:
            if step.gate >= 0:
                if abs(cos * sin) > 1e-4:
                    raise ValueError(_NOT_CLIFFORD)
                cliffords[written] = _close(frames, axes, a, table)
                cliffords[written + 1] = _close(frames, axes, b, table)
                cliffords[written + 2] = entangles = abs(sin) > 0.5
                states[a], states[b] = own_states[written // 3, 0], own_states[written // 3, 1]
                written += 3
                always = np.uint8(cos + sin < 0)  # The angles π and 3π/2 include a ZZ.
                first, second = frames[a], frames[b]
                for shot in range(len(first)):
                    both = first[shot] ^ second[shot]
                    anticommutes = (both ^ both >> 1) & np.uint8(entangles)
                    first[shot] ^= 3 * (anticommutes ^ always)
                    second[shot] ^= 3 * (anticommutes ^ always)
                for pair in range(1, 16):
                    wait -= gate_rates[step.gate, pair]
                    if wait < 0:
                        wait = _strike(frames, axes, a, b, pair, wait)
            wait -= _twirled_rate(angle * step.x + step.y)
            if wait < 0:
                wait = _strike(frames, axes, a, b, np.int64(15), wait)
            continue
        if step.kind == TURN_X:
            on_x, on_z, phases[a] = _twirled_rate(angle * step.x), _twirled_rate(phases[a]), 0.0
        elif step.kind == RELAX and states[a] and abs(axes[a, 2, abs(states[a]) - 1]) > 0.9999:
            wait -= step.y
            if wait < 0:
                wait = _relax(frames, axes, a, states[a], wait)
        else:
            on_x = on_y = step.y / 4
            on_z = step.x / 2 - step.y / 4
        for pauli, rate in ((1, on_x), (2, on_y), (3, on_z)):
            wait -= rate
            if wait < 0:
                wait = _strike(frames, axes, a, a, pauli, wait)
        if step.kind == TURN_X:
            _turn(axes, a, 1, 2, cos, sin)
    for qubit in range(len(frames)):
        cliffords[written + qubit] = _close(frames, axes, qubit, table)


def _noiseless_circuit(cliffords: bytes, pairs: list[Any], places: list[int]) -> stim.Circuit:
    """Return the circuit that `_follow_row` wrote down, with a measurement of `places`."""
    lines = []
    for i, (a, b) in enumerate(pairs):
        first, second, entangles = cliffords[3 * i : 3 * i + 3]
        lines += [f"{_ONE_QUBIT[first]} {a}", f"{_ONE_QUBIT[second]} {b}"]
        lines += [f"SQRT_ZZ {a} {b}"] * entangles
    lines += [f"{_ONE_QUBIT[last]} {q}" for q, last in enumerate(cliffords[3 * len(pairs) :])]
    return stim.Circuit("\n".join([*lines, "M " + " ".join(map(str, places))]))


def _own_states(cliffords: bytes, pairs: list[Any]) -> np.ndarray:
    """Return the noiseless state of both qubits after each two-qubit gate, shape (gates, 2).

    It is 0 for an entangled qubit, and ±1, ±2 or ±3 for an eigenstate of X, Y or Z.
    """
    simulator, states = stim.TableauSimulator(), np.zeros((len(pairs), 2), np.int64)
    for i, (a, b) in enumerate(pairs):
        simulator.do(_noiseless_circuit(cliffords[3 * i : 3 * i + 3], [(a, b)], []))
        states[i] = [p[0] * p.sign.real for p in map(simulator.peek_bloch, (a, b))]
    return states


class CliffordDevice(PhysicalDevice):
    """Runs native Clifford circuits of any width."""

    def _shots(
        self, program: Timeline, values: np.ndarray, shots: int, rng: np.random.Generator
    ) -> np.ndarray:
        steps, width = program.steps, len(program.active)
        pairs = steps[steps["gate"] >= 0][["a", "b"]].tolist()
        places = np.searchsorted(program.active, program.measured).tolist()
        preparation = np.array([[self.noise.qubits[q].preparation] for q in program.active])
        table, rates = _clifford_table(), self._gate_rates()
        bits = np.empty((len(values), shots, len(places)), bool)
        alike: dict[bytes, list[int]] = {}
        known: dict[bytes, np.ndarray] = {}
        states = np.zeros((len(pairs), 2), np.int64)
        for row, angles in enumerate(program.angles.table(values).T):
            turns = shortest_turn(angles).astype(np.float32)
            turns = np.column_stack([turns, np.cos(turns), np.sin(turns)])
            cliffords, assumed = np.empty(3 * len(pairs) + width, np.uint8), None
            # A row is taken to have the previous row's noiseless circuit, and runs again if not.
            while assumed is not states:
                frames = (rng.random((width, shots)) < preparation).astype(np.uint8)
                axes, assumed, seed = np.tile(np.eye(3), (width, 1, 1)), states, rng.integers(2**32)
                _follow_row(frames, cliffords, axes, steps, turns, rates, table, states, seed)
                if (key := cliffords[: 3 * len(pairs)].tobytes()) not in known:
                    known[key] = _own_states(key, pairs)
                states = known[key]
            bits[row] = ((frames[places] == 1) | (frames[places] == 2)).T
            alike.setdefault(cliffords.tobytes(), []).append(row)
        for cliffords, rows in alike.items():
            circuit = _noiseless_circuit(cliffords, pairs, places)
            sampler = circuit.compile_sampler(seed=int(rng.integers(2**63)))
            bits[rows] ^= sampler.sample(len(rows) * shots).reshape(len(rows), shots, -1)
        return bits
