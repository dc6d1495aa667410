"""Exact samples of a small program, from one state vector for each shot.

Errors are rare, so each run is multiplied out once for a row, and a shot goes through a run's
steps only if an error is due there. An error of probability p has the *hazard* -ln(1 - p). A shot
draws an exponential number, takes each hazard off it, and has the error at which it turns negative.

Relaxation is not twirled. A wait that would relax a 1 with probability γ proposes a jump with that
probability, and the jump is accepted with the qubit's population of 1. In every other case the
amplitude of 1 shrinks by √(1 - γ). States are normalised only when they are measured.
"""

from __future__ import annotations

import numpy as np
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
    SX,
    WAIT,
    Program,
    X,
)

_WIDEST = 12
#: A 2×2 matrix, row by row.
Matrix = tuple[complex, complex, complex, complex]
_PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, -1j, 1j, 0], [1, 0, 0, -1]])
_ONE = (1 + 0j, 0j, 0j, 1 + 0j)


@njit(cache=True, inline="always")
def _row(matrices: np.ndarray, i: int) -> Matrix:
    return matrices[i, 0], matrices[i, 1], matrices[i, 2], matrices[i, 3]


@njit(cache=True, inline="always")
def _times(m: Matrix, n: Matrix) -> Matrix:
    return (
        m[0] * n[0] + m[1] * n[2],
        m[0] * n[1] + m[1] * n[3],
        m[2] * n[0] + m[3] * n[2],
        m[2] * n[1] + m[3] * n[3],
    )


@njit(cache=True, inline="always")
def _gate(kind: int) -> Matrix:
    if kind == SX:
        return 0.5 + 0.5j, 0.5 - 0.5j, 0.5 - 0.5j, 0.5 + 0.5j
    return (0j, 1 + 0j, 1 + 0j, 0j) if kind == X else _ONE


@njit(cache=True, inline="always")
def _with_zero(pair: int, qubit: int) -> int:
    """Return the index of the amplitude number `pair` among those in which a qubit is 0."""
    return np.uint64(pair + (pair >> qubit << qubit))


@njit(cache=True, fastmath=True)
def _apply(state: np.ndarray, qubit: int, m: Matrix) -> None:
    for pair in range(len(state) // 2):
        i = _with_zero(pair, qubit)
        j = i + np.uint64(1 << qubit)
        state[i], state[j] = m[0] * state[i] + m[1] * state[j], m[2] * state[i] + m[3] * state[j]


@njit(cache=True, fastmath=True)
def _weights(state: np.ndarray, qubit: int) -> tuple[float, float]:
    """Return the squared norms of the parts in which a qubit is 0 and 1."""
    zero = one = 0.0
    for pair in range(len(state) // 2):
        i = _with_zero(pair, qubit)
        u, v = state[i], state[i + np.uint64(1 << qubit)]
        zero += u.real**2 + u.imag**2
        one += v.real**2 + v.imag**2
    return zero, one


@njit(cache=True, fastmath=True)
def _project(state: np.ndarray, qubit: int, found: int, after: int, scale: float) -> None:
    """Keep the part in which a qubit is `found`, times `scale`, and set the qubit to `after`."""
    for pair in range(len(state) // 2):
        i = _with_zero(pair, qubit)
        kept = state[i + np.uint64(found << qubit)]
        state[i + np.uint64(after << qubit)] = complex(scale * kept.real, scale * kept.imag)
        state[i + np.uint64((1 - after) << qubit)] = 0


@njit(cache=True)
def _fixed_parts(operations: np.ndarray, steps: np.ndarray, qubits: np.ndarray) -> tuple:
    """Return each step's matrix without an error or an rz, and the hazards of steps and runs.

    A step's three hazards are those of a proposed jump, a Z, and the Pauli error of its pulse.
    """
    matrices, hazards = np.zeros((len(steps), 4), np.complex128), np.zeros((len(steps), 3))
    totals = np.zeros(len(operations))
    for n, operation in enumerate(operations):
        if operation.kind != RUN:
            continue
        qubit = qubits[operation.a]
        for i in range(operation.start, operation.stop):
            kind, seconds = steps[i].kind, steps[i].seconds
            shrunk = np.exp(seconds * complex(-qubit[RELAXATION] / 2, qubit[DETUNING]))
            matrices[i] = _times(_gate(kind), (1 + 0j, 0j, 0j, shrunk))
            coherence = np.exp(-seconds * (qubit[DECOHERENCE] - qubit[RELAXATION] / 2))
            hazards[i, 0] = seconds * qubit[RELAXATION]
            hazards[i, 1] = -np.log((1 + coherence) / 2)
            if kind != WAIT and kind != RZ:
                hazards[i, 2] = -np.log1p(-qubit[PULSE_ERROR])
            totals[n] += hazards[i].sum()
    return matrices, hazards, totals


@njit(cache=True)
def _run_with_errors(
    state: np.ndarray,
    qubit: int,
    steps: np.ndarray,
    matrices: np.ndarray,
    hazards: np.ndarray,
    left: float,
    rng: np.random.Generator,
) -> float:
    """Go through a run step by step, and return the hazard that is `left` until the next error."""
    product = _ONE
    for i in range(len(steps)):
        matrix = _row(matrices, i)
        left -= hazards[i, 0]
        if left < 0:
            left = rng.standard_exponential()
            _apply(state, qubit, product)
            product = _ONE
            zero, one = _weights(state, qubit)
            if rng.random() * (zero + one) < one:
                matrix = _times(_gate(steps[i].kind), (0j, 1 + 0j, 0j, 0j))
        left -= hazards[i, 1]
        if left < 0:
            left = rng.standard_exponential()
            product = _times(_row(_PAULIS, 3), product)
        product = _times(matrix, product)
        left -= hazards[i, 2]
        if left < 0:
            left = rng.standard_exponential()
            product = _times(_row(_PAULIS, 1 + int(3 * rng.random())), product)
    _apply(state, qubit, product)
    return left


@njit(cache=True)
def _sample(
    bits: np.ndarray,
    angles: np.ndarray,
    operations: np.ndarray,
    steps: np.ndarray,
    code: np.ndarray,
    qubits: np.ndarray,
    couplers: np.ndarray,
    outcomes: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Fill `bits`, of shape (rows, shots, clbits), for `angles` of shape (angles, rows)."""
    matrices, hazards, totals = _fixed_parts(operations, steps, qubits)
    cz_hazards, cz_phases = -np.log1p(-couplers[:, 0]), -np.exp(1j * couplers[:, 1])
    runs = np.zeros((len(operations), 4), np.complex128)
    state, stack = np.zeros(1 << len(qubits), np.complex128), np.zeros(len(code) + 1, np.int64)
    left = rng.standard_exponential()
    for row in range(len(bits)):
        for n, operation in enumerate(operations):
            if operation.kind == RUN:
                product = _ONE
                for i in range(operation.start, operation.stop):
                    if steps[i].kind == RZ:
                        matrices[i, 3] = np.exp(1j * angles[steps[i].angle, row])
                    product = _times(_row(matrices, i), product)
                runs[n] = product
        for record in bits[row]:
            first = 0
            for qubit in range(len(qubits)):
                first += (rng.random() < qubits[qubit, PREPARATION]) << qubit
            state[:] = 0
            state[first] = 1
            n = 0
            while n < len(operations):
                operation = operations[n]
                a, b, start, stop = operation.a, operation.b, operation.start, operation.stop
                if operation.kind == RUN:
                    if left >= totals[n]:
                        left -= totals[n]
                        _apply(state, a, _row(runs, n))
                    else:
                        run = steps[start:stop], matrices[start:stop], hazards[start:stop]
                        left = _run_with_errors(state, a, *run, left, rng)
                elif operation.kind == CZ:
                    i = both = 1 << a | 1 << b
                    while i < len(state):
                        state[i] *= cz_phases[start]
                        i = (i + 1) | both
                    left -= cz_hazards[start]
                    if left < 0:
                        left, pair = rng.standard_exponential(), 1 + int(15 * rng.random())
                        _apply(state, a, _row(_PAULIS, pair >> 2))
                        _apply(state, b, _row(_PAULIS, pair & 3))
                elif operation.kind == COLLAPSE:
                    zero, one = _weights(state, a)
                    found = int(rng.random() * (zero + one) < one)
                    chance, outcome = rng.random(), 0
                    while outcome < 3 and chance >= outcomes[start, found, outcome]:
                        outcome += 1
                    _project(state, a, found, outcome & 1, 1 / np.sqrt(one if found else zero))
                    if b >= 0:
                        record[b] = outcome >> 1
                elif operation.kind != BRANCH or not holds(code, start, stop, record, stack):
                    n += b
                n += 1


def sample_trajectories(
    program: Program, values: np.ndarray, shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Return bits of shape (rows, shots, clbits), for `values` of shape (rows, parameters)."""
    if len(program.qubits) > _WIDEST:
        raise ValueError(f"State vectors take {_WIDEST} qubits, not {len(program.qubits)}.")
    bits = np.zeros((len(values), shots, program.num_clbits), bool)
    circuit = program.operations, program.steps, program.code
    noise = program.qubits, program.couplers, program.outcomes
    _sample(bits, program.angles.table(values), *circuit, *noise, rng)
    return bits
