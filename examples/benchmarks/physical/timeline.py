"""A native circuit as the rotations and decays that its qubits go through, in time order.

Gates are scheduled as late as the barriers allow, and all measurements start together at the end.
A qubit's decay starts with its first gate. Static ZZ commutes with everything but pulses, so a
pair's phase is collected until one of its qubits gets a pulse. For that purpose alone, two pulses
with no wait or barrier between them count as one *run*, which acts at its middle. Relaxation
is taken to commute with static ZZ, which neglects a product of two small errors.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import float64, from_dtype, int64, njit
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.transpiler import Target

from physical.noise import PULSES, Noise

#: The kinds of step. A rotation turns by angle·(1 + x) + y, where the angle is the one intended.
#: A decay shrinks a Bloch vector by exp(-x) across the Z axis and by exp(-y) along it, towards
#: the centre for `DEPOLARIZE` and towards 0 for `RELAX`.
TURN_Z, TURN_X, TURN_ZZ, DEPOLARIZE, RELAX = range(5)
#: `gate` is the number of the `Noise.gates` whose Pauli error follows a `TURN_ZZ`, or -1.
STEP = np.dtype(
    [(name, "i4") for name in ("kind", "a", "b", "angle", "gate")] + [("x", "f8"), ("y", "f8")]
)
_RZ, _PULSE, _CZ, _RZZ = range(4)
#: The first numbers in every table of angles.
_CONSTANTS = (0.0, np.pi / 2, -np.pi / 2, np.pi)
_ZERO, _QUARTER, _MINUS_QUARTER, _HALF = range(4)
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Angles:
    """The distinct angles of a circuit, numbered, and their values for rows of parameter values."""

    def __init__(self, circuit: QuantumCircuit) -> None:
        self._columns = {parameter.name: i for i, parameter in enumerate(circuit.parameters)}
        self._first_other = len(_CONSTANTS) + len(self._columns)
        self._others: dict[Any, int] = {}

    def number(self, angle: Any) -> int:
        """Return the number of a float, a parameter or an expression."""
        if isinstance(angle, Parameter):
            return len(_CONSTANTS) + self._columns[angle.name]
        return self._first_other + self._others.setdefault(angle, len(self._others))

    def table(self, values: np.ndarray) -> np.ndarray:
        """Return shape (angles, rows), from `values` of shape (rows, parameters)."""
        table = np.empty((self._first_other + len(self._others), len(values)))
        table[: len(_CONSTANTS)] = np.array(_CONSTANTS)[:, None]
        table[len(_CONSTANTS) : self._first_other] = values.T
        for row, angle in enumerate(self._others, self._first_other):
            free = isinstance(angle, ParameterExpression) and angle.parameters
            table[row] = self._evaluate(angle, values) if free else float(angle)
        return table

    def _evaluate(self, expression: ParameterExpression, values: np.ndarray) -> np.ndarray:
        parameters = list(expression.parameters)
        given = values[:, [self._columns[parameter.name] for parameter in parameters]]
        distinct, where = np.unique(given, axis=0, return_inverse=True)
        bound = [expression.bind_all(dict(zip(parameters, r, strict=True))) for r in distinct]
        return np.real(bound)[where.ravel()]


@dataclass(frozen=True)
class Timeline:
    """A circuit on a device.

    Attributes:
        steps: Of type `STEP`. They number the qubits by their place in `active`.
        angles: What the `angle` of a step refers to.
        active: The qubits that have a gate or are measured, in ascending order.
        measured: The qubit of each classical bit.
        seconds: The time from the first gate to the start of the readout.
    """

    steps: np.ndarray
    angles: Angles
    active: list[int]
    measured: list[int]
    seconds: float


def _durations(target: Target) -> dict[tuple, float]:
    return {
        (name, *qubits): properties.duration
        for name in (*PULSES, "id", "cz", "rzz")
        for qubits, properties in (target[name].items() if name in target else ())
    }


def _schedule(
    circuit: QuantumCircuit, target: Target, noise: Noise, angles: Angles
) -> tuple[np.ndarray, list[int]]:
    """Schedule a circuit backwards from its end, which is at time 0.

    Returns:
        The gates in time order, and the qubit of each classical bit. A gate is a row of its kind,
        two qubits, angle, error, duration, middle, and the middle of its run. Its error is the
        depolarizing of a pulse, or the number of a two-qubit gate.
    """
    index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    durations, numbers = _durations(target), {key: i for i, key in enumerate(noise.gates)}
    clock = [0.0] * circuit.num_qubits
    # Each qubit's gates since its last pulse, while a second pulse can still join that run.
    open_runs: dict[int, list[list]] = {}
    gates: list[list] = []
    measured, used = {}, set()
    for item in reversed(circuit.data):
        name, qubits = item.name, [index[qubit] for qubit in item.qubits]
        a, b = qubits[0], qubits[-1]
        if name == "rz":
            gates.append([_RZ, a, a, angles.number(item.params[0]), 0, 0, clock[a], clock[a]])
            if a in open_runs:
                open_runs[a].append(gates[-1])
            continue
        if name == "barrier":
            time = min(clock[qubit] for qubit in qubits)
        elif name == "delay":
            unit = item.operation.unit
            time = clock[a] - item.params[0] * (target.dt if unit == "dt" else _UNITS[unit])
        elif name == "measure":
            if a in used:
                raise ValueError("The device measures only at the end of a circuit.")
            measured[circuit.find_bit(item.clbits[0]).index] = a
            time = clock[a]
        elif (name, *qubits) not in durations:
            raise ValueError(f"The device has no '{name}' on the qubits {qubits}.")
        else:
            seconds = durations[name, *qubits]
            time = min(clock[a], clock[b]) - seconds
            timing = seconds, time + seconds / 2, time + seconds / 2
            used.update(qubits)
            if name in PULSES:
                fixed = _QUARTER if name == "sx" else _HALF
                angle = angles.number(item.params[0]) if name == "rx" else fixed
                gates.append([_PULSE, a, a, angle, noise.qubits[a].depolarizing[name], *timing])
                clock[a] = time
                if a in open_runs:
                    for gate in [*open_runs.pop(a), gates[-1]]:
                        gate[-1] = time + seconds
                else:
                    open_runs[a] = [gates[-1]]
                continue
            if name != "id":
                pair = sorted(qubits)
                kind = _CZ if name == "cz" else _RZZ
                angle = _MINUS_QUARTER if name == "cz" else angles.number(item.params[0])
                gates.append([kind, *pair, angle, numbers[name, *pair], *timing])
        for qubit in qubits:
            clock[qubit] = time
            open_runs.pop(qubit, None)
    if sorted(measured) != list(range(circuit.num_clbits)):
        raise ValueError("Every classical bit must be measured into.")
    forwards = np.array(gates[::-1], float).reshape(-1, 8)
    in_order = forwards[np.argsort(forwards[:, -1], kind="stable")]
    return in_order, [measured[bit] for bit in sorted(measured)]


# Without a signature, Numba would compile this once for each set of constant arguments.
@njit((from_dtype(STEP)[::1], *[int64] * 6, float64, float64), cache=True)
def _add(
    steps: Any, count: int, kind: int, a: int, b: int, angle: int, gate: int, x: float, y: float
) -> int:
    new = steps[count]
    new.kind, new.a, new.b, new.angle, new.gate, new.x, new.y = kind, a, b, angle, gate, x, y
    return count + 1


@njit(cache=True)
def _wait(steps: Any, count: int, a: int, seconds: float, qubits: np.ndarray) -> int:
    """Add a qubit's precession and decay."""
    count = _add(steps, count, TURN_Z, a, a, _ZERO, -1, 0.0, seconds * qubits[a, 2])
    return _add(
        steps, count, RELAX, a, a, _ZERO, -1, seconds / qubits[a, 1], seconds / qubits[a, 0]
    )


@njit(cache=True)
def _couple(steps: Any, count: int, a: int, time: float, zz: np.ndarray, since: np.ndarray) -> int:
    """Add the phases that static ZZ has given to the state 11 of a qubit and each neighbour."""
    for b in range(len(zz)):
        if zz[a, b] != 0 and time - since[a, b] > 1e-12:
            angle = np.pi * zz[a, b] * (time - since[a, b])
            since[a, b] = since[b, a] = time
            count = _add(steps, count, TURN_ZZ, a, b, _ZERO, -1, 0.0, angle)
            count = _add(steps, count, TURN_Z, a, a, _ZERO, -1, 0.0, -angle)
            count = _add(steps, count, TURN_Z, b, b, _ZERO, -1, 0.0, -angle)
    return count


@njit(cache=True)
def _write_steps(
    steps: Any, gates: np.ndarray, qubits: np.ndarray, coherent: np.ndarray, zz: np.ndarray
) -> int:
    """Fill `steps` from the `gates` of `_schedule`, and return how many there are.

    A row of `qubits` is T1, T2, detuning and excess. A row of `coherent` is a two-qubit gate's
    excess and phases. `zz` has shape (qubits, qubits).
    """
    count = np.int64(0)
    clock = np.full(len(qubits), np.inf)
    since = np.full(zz.shape, gates[0, 7] - gates[0, 5] if len(gates) else 0.0)
    for i in range(len(gates)):
        kind, a, b, angle = int(gates[i, 0]), int(gates[i, 1]), int(gates[i, 2]), int(gates[i, 3])
        error, seconds, middle, run_middle = gates[i, 4], gates[i, 5], gates[i, 6], gates[i, 7]
        if kind == _RZ:
            count = _add(steps, count, TURN_Z, a, a, angle, -1, 0.0, 0.0)
            continue
        if kind == _PULSE:
            count = _couple(steps, count, a, run_middle, zz, since)
        for qubit in (a, b):
            waited = seconds / 2 if clock[qubit] == np.inf else middle - clock[qubit]
            if waited > 0:
                count = _wait(steps, count, qubit, waited, qubits)
            clock[qubit] = middle
        if kind == _PULSE:
            count = _add(steps, count, TURN_X, a, a, angle, -1, qubits[a, 3], 0.0)
            count = _add(steps, count, DEPOLARIZE, a, a, _ZERO, -1, error, error)
            continue
        # A cz is rzz(-π/2) with rz(π/2) on both qubits.
        gate, local = int(error), _QUARTER if kind == _CZ else _ZERO
        count = _add(steps, count, TURN_Z, a, a, local, -1, 0.0, coherent[gate, 1])
        count = _add(steps, count, TURN_Z, b, b, local, -1, 0.0, coherent[gate, 2])
        count = _add(steps, count, TURN_ZZ, a, b, angle, gate, coherent[gate, 0], 0.0)
        # A gate's calibration takes in the static ZZ of its own pair.
        since[a, b] = since[b, a] = since[a, b] + seconds
    for qubit in range(len(qubits)):  # The last static ZZ would not change any outcome.
        if clock[qubit] < 0:
            count = _wait(steps, count, qubit, -clock[qubit], qubits)
    return count


def timeline(circuit: QuantumCircuit, target: Target, noise: Noise) -> Timeline:
    """Schedule a circuit with the durations of `target`, and add `noise`."""
    angles = Angles(circuit)
    gates, measured = _schedule(circuit, target, noise, angles)
    active = sorted({*gates[gates[:, 0] != _RZ, 1:3].astype(int).ravel().tolist(), *measured})
    gates = gates[np.isin(gates[:, 1], active)]
    gates[:, 1:3] = np.searchsorted(active, gates[:, 1:3])
    zz = np.zeros((len(noise.qubits),) * 2)
    for (a, b), hertz in noise.static_zz.items():
        zz[a, b] = zz[b, a] = hertz
    zz = np.ascontiguousarray(zz[np.ix_(active, active)])
    qubits = np.array([(q.t1, q.t2, q.detuning, q.excess) for q in noise.qubits])[active]
    coherent = np.array([(gate.excess, *gate.phases) for gate in noise.gates.values()])
    most_for_a_gate = 7 + 3 * np.count_nonzero(zz, axis=1).max()
    steps = np.empty(most_for_a_gate * len(gates) + 2 * len(active), STEP)
    count = _write_steps(steps, gates, qubits, coherent.reshape(-1, 3), zz)
    seconds = np.max(gates[:, 5] / 2 - gates[:, 6], initial=0.0)
    return Timeline(steps[:count].copy(), angles, active, measured, seconds)
