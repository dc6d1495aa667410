"""Samples of a wide Clifford program, under the Pauli twirl of the noise of its runs and gates.

Each run must multiply to a Clifford, and inside a block to a Pauli. Without its Paulis, a row is
then a circuit that no outcome changes. Stim finds one possible record of that *reference* circuit,
which all twirls share. Each shot carries a Pauli *frame*, which is how it differs from the
reference: by the row's Paulis, its errors, the blocks that it takes, and a random Z on each qubit
that has just been prepared or measured. That Z does nothing where it is put, but makes random the
later outcomes that should be.

A measurement or a reset knows the qubit's true bit, so its errors are not twirled.
"""

from __future__ import annotations

import numpy as np
import stim
from numba import njit

from feedforward.conditions import holds
from feedforward.program import (
    BRANCH,
    COLLAPSE,
    CZ,
    DECOHERENCE,
    DETUNING,
    PREPARATION,
    PULSE_ERROR,
    RELAXATION,
    RUN,
    RZ,
    SKIP,
    SX,
    WAIT,
    Program,
)

#: A Pauli is the number x + 2·z, so X, Y and Z are these.
_PAULIS = np.array([1, 3, 2], np.uint8)
#: The Cliffords that take X and Z to Paulis with a plus sign, by image of X + 4·image of Z.
_CLIFFORDS = {9: "I", 6: "H", 11: "S", 13: "SQRT_X_DAG", 7: "C_XYZ", 14: "C_ZYX"}
_IDENTITY = 9


@njit(cache=True, inline="always")
def _turn(matrix: np.ndarray, i: int, j: int, cos: float, sin: float) -> None:
    for k in range(3):
        u, v = matrix[i, k], matrix[j, k]
        matrix[i, k], matrix[j, k] = cos * u - sin * v, sin * u + cos * v


@njit(cache=True)
def _multiply(
    ideal: np.ndarray, noisy: np.ndarray, steps: np.ndarray, qubit: np.ndarray, angles: np.ndarray
) -> None:
    """Fill two 3×3 matrices with what a run does to a Bloch vector, without noise and with it."""
    for i in range(3):
        for j in range(3):
            ideal[i, j] = noisy[i, j] = i == j
    for step in steps:
        if step.kind == RZ:
            cos, sin = np.cos(angles[step.angle]), np.sin(angles[step.angle])
            _turn(ideal, 0, 1, cos, sin)
            _turn(noisy, 0, 1, cos, sin)
            continue
        pulse = 1.0 if step.kind == WAIT else 1 - 4 / 3 * qubit[PULSE_ERROR]
        across = pulse * np.exp(step.seconds * complex(-qubit[DECOHERENCE], qubit[DETUNING]))
        along = pulse * np.exp(-step.seconds * qubit[RELAXATION])
        _turn(noisy, 0, 1, across.real, across.imag)
        for k in range(3):
            noisy[2, k] *= along
        if step.kind != WAIT:
            cos, sin = (0.0, 1.0) if step.kind == SX else (-1.0, 0.0)
            _turn(ideal, 1, 2, cos, sin)
            _turn(noisy, 1, 2, cos, sin)


@njit(cache=True)
def _read_runs(
    operations: np.ndarray, steps: np.ndarray, qubits: np.ndarray, angles: np.ndarray
) -> tuple:
    """Return each run of one row as errors, then a Pauli, and then one of `_CLIFFORDS`.

    The errors are the hazard that there is one, and the cumulative shares of X and Y.
    """
    cliffords, paulis = np.zeros(len(operations), np.uint8), np.zeros(len(operations), np.uint8)
    errors = np.zeros((len(operations), 3))
    ideal, noisy, kept = np.empty((3, 3)), np.empty((3, 3)), np.empty(3)
    for n, operation in enumerate(operations):
        if operation.kind != RUN:
            continue
        run = steps[operation.start : operation.stop]
        _multiply(ideal, noisy, run, qubits[operation.a], angles)
        for axis in range(3):
            image = 0
            while image < 3 and abs(ideal[image, axis]) < 1 - 1e-6:
                image += 1
            if image == 3:
                raise ValueError("A wide device runs only Clifford circuits.")
            kept[axis] = noisy[image, axis] / ideal[image, axis]
            if axis != 1:
                cliffords[n] += _PAULIS[image] << axis
                paulis[n] ^= _PAULIS[2 - axis] * (ideal[image, axis] < 0)
        chance = (3 - kept.sum()) / 4
        if chance > 1e-12:
            x, y = chance - (1 - kept[0]) / 2, chance - (1 - kept[1]) / 2
            errors[n] = -np.log1p(-min(chance, 1 - 1e-12)), x / chance, (x + y) / chance
    return cliffords, paulis, errors


@njit(cache=True)
def _follow(
    bits: np.ndarray,
    reference: np.ndarray,
    cliffords: np.ndarray,
    paulis: np.ndarray,
    errors: np.ndarray,
    operations: np.ndarray,
    code: np.ndarray,
    qubits: np.ndarray,
    couplers: np.ndarray,
    outcomes: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Fill one row's `bits`, of shape (shots, clbits). trajectories.py explains hazards."""
    frame, stack = np.zeros(len(qubits), np.int64), np.zeros(len(code) + 1, np.int64)
    # A twirled phase error is IZ, ZI or ZZ, each with a third of its probability.
    phase_errors = 3 / 4 * np.sin(couplers[:, 1] / 2) ** 2
    cz_hazards, phase_hazards = -np.log1p(-couplers[:, 0]), -np.log1p(-phase_errors)
    left = rng.standard_exponential()
    for record in bits:
        for qubit in range(len(qubits)):
            frame[qubit] = (rng.random() < qubits[qubit, PREPARATION]) + 2 * (rng.random() < 0.5)
        n = collapses = 0
        while n < len(operations):
            operation = operations[n]
            a, b, start = operation.a, operation.b, operation.start
            if operation.kind == RUN:
                pauli = frame[a] ^ paulis[n]
                left -= errors[n, 0]
                if left < 0:
                    left, which = rng.standard_exponential(), rng.random()
                    pauli ^= _PAULIS[int(which >= errors[n, 1]) + int(which >= errors[n, 2])]
                frame[a] = (pauli & 1) * (cliffords[n] & 3) ^ (pauli >> 1) * (cliffords[n] >> 2)
            elif operation.kind == CZ:
                frame[a] ^= 2 * (frame[b] & 1)
                frame[b] ^= 2 * (frame[a] & 1)
                left -= cz_hazards[start]
                if left < 0:
                    left, pair = rng.standard_exponential(), 1 + int(15 * rng.random())
                    frame[a] ^= pair >> 2
                    frame[b] ^= pair & 3
                left -= phase_hazards[start]
                if left < 0:
                    left, pair = rng.standard_exponential(), 1 + int(3 * rng.random())
                    frame[a] ^= pair & 2
                    frame[b] ^= 2 * (pair & 1)
            elif operation.kind == COLLAPSE:
                expected = np.int64(reference[collapses])
                collapses += 1
                found, chance, outcome = expected ^ frame[a] & 1, rng.random(), 0
                while outcome < 3 and chance >= outcomes[start, found, outcome]:
                    outcome += 1
                frame[a] = (expected ^ outcome & 1) + 2 * (rng.random() < 0.5)
                if b >= 0:
                    record[b] = outcome >> 1
            elif operation.kind == SKIP or not holds(code, start, operation.stop, record, stack):
                n += b
            n += 1


def _reference(operations: np.ndarray, cliffords: np.ndarray) -> np.ndarray:
    """Return one possible outcome of each measurement and reset. A reset only measures here."""
    lines, blocks_end = [], -1
    for n, (kind, a, b, _, _) in enumerate(operations.tolist()):
        if kind in (BRANCH, SKIP):
            blocks_end = n + b
        elif n <= blocks_end:
            if cliffords[n] != _IDENTITY:
                raise ValueError("On a wide device, the blocks of an if must be Paulis.")
        elif kind == RUN:
            lines.append(f"{_CLIFFORDS[cliffords[n]]} {a}")
        else:
            lines.append(f"CZ {a} {b}" if kind == CZ else f"M {a}")
    return stim.Circuit("\n".join(lines)).reference_sample()


def sample_frames(
    program: Program, values: np.ndarray, shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Return bits of shape (rows, shots, clbits), for `values` of shape (rows, parameters)."""
    bits = np.zeros((len(values), shots, program.num_clbits), bool)
    operations, noise = program.operations, (program.qubits, program.couplers, program.outcomes)
    references: dict[bytes, np.ndarray] = {}
    for row, angles in zip(bits, program.angles.table(values).T, strict=True):
        runs = _read_runs(operations, program.steps, program.qubits, angles.copy())
        if (key := runs[0].tobytes()) not in references:
            references[key] = _reference(operations, runs[0])
        _follow(row, references[key], *runs, operations, program.code, *noise, rng)
    return bits
