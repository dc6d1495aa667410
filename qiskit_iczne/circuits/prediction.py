"""How fast noise will wear a Pauli down, predicted from the errors that the device reports.

A *rate* r means that a Pauli which an error touches keeps exp(-r) of its value.

A *path* is a Pauli that is carried back through the circuit. Where a gate turns it into a sum of
Paulis, one of them is drawn by its squared amplitude. Every error that touches the path adds to
its decay. Paths are arrays of shape (qubits, paths), with the Paulis numbered as in `PAULIS`.

The prediction of rates only guides choices, such as the noise factors.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..observables import axes_of
from .events import waiting_qubits, with_waits
from .feed_forward import EventPaths
from .gate_set import FEED_FORWARD, GateSet, OpenTarget
from .layers import Layer, Step, Wait
from .one_qubit import PAULI_OF_AXIS, PAULI_PAIRS, PAULIS
from .operations import (
    Kind,
    Op,
    branch_ops,
    distinct_ops,
    generic_matrix,
    is_event,
    is_inline_noise,
)
from .parameters import Bindings, Products

#: The error of a two-qubit gate, the error of a pulse, and T1 and T2 in seconds, where the target
#: reports none.
TYPICAL_ERROR = 0.006
TYPICAL_PULSE_ERROR = 0.0003
TYPICAL_COHERENCE = 1e-4
#: The seconds that a wave counts for if the target reports none.
_NOMINAL_WAVE = 1e-6
_FOLDED = (Kind.TWO, Kind.OPAQUE, Kind.BRANCH)


class ReportedNoise:
    """A target's errors on its first `width` qubits, as rates.

    Attributes:
        reported: False once a gate was met whose error had to be guessed.
        pulses: Shape (qubits,): the error of one pulse.
        slots: Shape (qubits,): the rate of a slot's two pulses.
        waiting: Shape (qubits,): the rate of one second of waiting, averaged over X, Y and Z.
        idling: Shape (qubits, 4): that rate for each Pauli, numbered as in `PAULIS`.
        readout: Shape (qubits,): the chance of a wrong reading, or 0 if it is not reported.
    """

    def __init__(self, gates: GateSet, width: int) -> None:
        self._target = target = gates.target
        self._durations, self.wires, self.reported = gates.durations, gates.wires, True
        self._known: dict[Step, tuple[float, float]] = {}
        self.pulses = np.array([self._error("sx", (q,), TYPICAL_PULSE_ERROR) for q in range(width)])
        self.slots = 4 * self.pulses
        known = (target and target.qubit_properties) or [None] * width
        t1, t2 = (
            np.array([getattr(qubit, name, None) or TYPICAL_COHERENCE for qubit in known[:width]])
            for name in ("t1", "t2")
        )
        self.waiting = (1 / t1 + 2 / t2) / 3
        self.idling = np.column_stack([0 * t1, 1 / t2, 1 / t1, 1 / t2])
        self.readout = np.array([self._error("measure", (q,), 0.0) for q in range(width)])

    def _error(self, gate: str, qubits: tuple[int, ...], default: float) -> float:
        known = self._target is not None and gate in self._target
        value = getattr(self._target[gate].get(qubits), "error", None) if known else None  # type: ignore[index]
        return default if value is None else value

    def of(self, step: Step) -> tuple[float, float]:
        """Return a step's rate, and the seconds for which it keeps other qubits waiting."""
        if step not in self._known:
            self._known[step] = self._wait(step) if isinstance(step, Wait) else self._gate(step)
        return self._known[step]

    def _gate(self, op: Op) -> tuple[float, float]:
        if op.kind is Kind.BRANCH:  # Each branch is taken to run half of the time.
            inside = (inner for block in branch_ops(op, self.wires) for inner in block)
            return (sum(self._gate(g)[0] for g in inside if g.kind in _FOLDED) / 2, 0.0)
        if is_inline_noise(op):  # Folding does not amplify it.
            return (0.0, 0.0)
        error = self.reported_error(op)
        self.reported &= error is not None
        rate = 4 / 3 * (TYPICAL_ERROR if error is None else error)
        return (rate, self._durations.reported(op.name, op.qubits) or 0.0)

    def _wait(self, wait: Wait) -> tuple[float, float]:
        seconds = sum(self._durations.of(op) for op in wait.ops if op.name == "delay")
        pulses = sum(op.kind is Kind.ONE and op.name != "rz" for op in wait.ops)
        (qubit,) = wait.qubits
        return (seconds * self.waiting[qubit] + pulses * self.slots[qubit] / 2, seconds)

    def reported_error(self, op: Op) -> float | None:
        """Return the error that the target gives a gate, a measurement or a reset, if it does."""
        error = self._error(op.name, op.qubits, np.nan)
        return None if np.isnan(error) else error

    def seconds_of_wave(self, wave: Layer) -> float:
        """Return how long a wave takes if its branches run in turn, or 0 if that is unknown."""
        branches = [op for op in wave.events if op.kind is Kind.BRANCH]
        timed = (self._durations.reported("measure", op.qubits[:1]) for op in branches)
        readings = (self._durations.reported(op.name, op.qubits) or 0.0 for op in wave.events)
        return max(readings) + FEED_FORWARD * sum(map(bool, timed))

    def length_of_wave(self, wave: Layer) -> float:
        """Return `seconds_of_wave`, or a nominal time, so that an untimed wave counts too."""
        return self.seconds_of_wave(wave) or _NOMINAL_WAVE

    def of_waiting(self, wave: Layer, paulis: np.ndarray) -> np.ndarray:
        """Return what each path loses on the qubits that wait during a wave, shape (paths,)."""
        qubits = waiting_qubits(wave)
        rates = self.seconds_of_wave(wave) * self.idling + np.outer(self.slots, [0, 1, 1, 1])
        return np.take_along_axis(rates[qubits], paulis[qubits], 1).sum(axis=0)

    def of_branches(self, wave: Layer, paulis: np.ndarray) -> np.ndarray:
        """Return what each path loses to the gates within a wave's branches, shape (paths,)."""
        losses = np.zeros(paulis.shape[1])
        for op in (op for op in wave.events if op.kind is Kind.BRANCH):
            losses += self.of(op)[0] * paulis[list(op.qubits)].any(axis=0)
        return losses

    def of_reading(self, op: Op) -> float:
        """Return the chance that a measurement or reset is wrong. Else that of plain readout."""
        error = self.reported_error(op)
        return float(self.readout[op.qubits[0]]) if error is None else error


def unreported_events(ops: Sequence[Op], gates: GateSet) -> set[str]:
    """Return the names of the measurements and resets whose noise the target does not report."""
    events = [op for op in distinct_ops(ops, gates.wires) if is_event(op)]
    if isinstance(gates.target, OpenTarget):  # It has no time, and readout errors are calibrated.
        return {op.name for op in events} & gates.target.noisy - {"measure"}
    timed = (op for op in events if op.kind is not Kind.BRANCH)
    return {op.name for op in timed if gates.durations.reported(op.name, op.qubits) is None}


#: A path never takes a turn whose chance is below this, which may be a rounding error.
_UNLIKELY = 1e-6


@dataclass(frozen=True)
class Paths:
    """Paulis that were carried back through a circuit.

    Attributes:
        decays: Shape (layers, paths): what each layer adds to the exponent, last layer first.
        clifford: Whether no gate could turn a Pauli into a sum.
        one_path: Whether at most one path of each Pauli has a value. It is known only for a
            dynamic circuit.
        late_start: How many layers the paths spend on qubits that have not yet had a step, divided
            by the number of steps that they meet.
        events: What the paths took from measurements and resets.
        start: Shape (qubits, paths): the Paulis at the start of the circuit.
    """

    decays: np.ndarray
    clifford: bool
    one_path: bool
    late_start: float
    events: EventPaths
    start: np.ndarray


def _chances(unitaries: np.ndarray, paulis: np.ndarray) -> np.ndarray:
    """Return, at [..., p, q], the squared amplitude of Pauli q in U† p U."""
    images = unitaries.conj().mT[..., None, :, :] @ paulis @ unitaries[..., None, :, :]
    flat = images.reshape(*images.shape[:-2], paulis[0].size)
    return (flat @ paulis.reshape(len(paulis), -1).conj().T).real ** 2 / len(paulis)


def _gate_chances(op: Op) -> np.ndarray:
    matrix = generic_matrix(op) if op.kind is Kind.TWO else None
    if matrix is not None:
        return _chances(matrix, PAULI_PAIRS)
    spreads = np.pad(np.full((15, 15), 1 / 15), (1, 0))  # Any other gate is taken to scramble.
    spreads[0, 0] = 1
    return spreads


class _Chances:
    """The chances with which some gates turn each Pauli into each other, shape (gates, n, n).

    A draw counts the cumulative chances that lie below a random number. Most of those are 0 or 1,
    and in a Clifford gate all are, so only the others are compared.
    """

    def __init__(self, chances: np.ndarray) -> None:
        #: For each gate, whether it is a Clifford gate.
        self.certain = np.abs(chances - chances.round()).max(axis=(1, 2), initial=0) <= 1e-9
        self._size = size = chances.shape[-1]
        edges = np.cumsum(chances.reshape(-1, size)[:, :-1], axis=1)
        self._least = (edges < _UNLIKELY).sum(axis=1, dtype=np.uint8)
        undecided = (edges >= _UNLIKELY) & (edges < 1 - _UNLIKELY)
        self._edges = np.sort(np.where(undecided, edges, 1)).T[: undecided.sum(1).max(initial=0)]

    def draw(self, gates: np.ndarray, paulis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return what the `gates` turn `paulis` into, which have the shape (gates, paths)."""
        rows = self._size * gates[:, None] + paulis
        random = rng.uniform(_UNLIKELY, 1 - _UNLIKELY, rows.shape)
        drawn = self._least.take(rows)
        for edges in self._edges:
            drawn += edges.take(rows) < random
        return drawn


class _Transitions:
    """The chances with which each run and gate of a circuit turns one Pauli into another."""

    def __init__(self, layers: Sequence[Layer], bindings: Bindings, parameter_set: int) -> None:
        numbers: dict[tuple[Op, ...], int] = {}
        #: For each layer, the number of each qubit's run.
        self.runs: list[dict[int, int]] = []
        for layer in layers:
            runs = defaultdict(list)
            for op in layer.runs:
                runs[op.qubits[0]].append(op)
            self.runs.append(
                {q: numbers.setdefault(tuple(r), len(numbers)) for q, r in runs.items()}
            )
        matrices = Products(list(numbers)).matrices(bindings, np.array([parameter_set]))[0]
        self.of_runs = _Chances(_chances(matrices, PAULIS))
        steps = (step for layer in layers if not layer.is_wave for step in layer.steps)
        gates = {step.signature: step for step in steps if isinstance(step, Op)}
        self.gates: dict[Hashable, int] = {signature: i for i, signature in enumerate(gates)}
        chances = np.array([_gate_chances(op) for op in gates.values()]).reshape(-1, 16, 16)
        self.of_gates = _Chances(chances)
        self.clifford = bool(self.of_runs.certain.all() and self.of_gates.certain.all())
        self._runs = list(numbers)

    def splits_only_fresh_qubits(self, layers: Sequence[Layer]) -> bool:
        """Tell whether all gates are Clifford gates, but for the first run of a fresh qubit.

        A qubit is fresh at the start, and after a measurement or a reset. Only its Z has a value.
        """
        fixed = [not any(op.item.is_parameterized() for op in run) for run in self._runs]
        clifford, used = self.of_runs.certain & np.array(fixed, bool), set[int]()
        for layer, runs in zip(layers, self.runs, strict=True):
            if not all(clifford[number] for qubit, number in runs.items() if qubit in used):
                return False
            ops = [step for step in layer.steps if isinstance(step, Op)]
            used = used.union(runs, *(op.qubits for op in ops))
            used -= {op.qubits[0] for op in ops if op.kind is Kind.IRREVERSIBLE}
        return bool(self.of_gates.certain.all())


def trace_paths(
    layers: Sequence[Layer],
    paulis: np.ndarray,
    noise: ReportedNoise,
    bindings: Bindings,
    parameter_set: int,
    watch: Callable[[Layer, np.ndarray], None] | None = None,
) -> Paths:
    """Carry paths back through the layers, at the parameter values of one set.

    `watch` is called with each layer, and with the paths as they are just after that layer.
    """
    dynamic = any(layer.is_wave for layer in layers)
    layers = with_waits(layers) if dynamic else layers
    transitions = _Transitions(layers, bindings, parameter_set)
    rng = np.random.default_rng(0)
    paulis, decays = paulis.astype(np.uint8), np.zeros((len(layers), paulis.shape[1]))
    steps_left = np.zeros(len(paulis), int)
    np.add.at(steps_left, [q for layer in layers for step in layer.steps for q in step.qubits], 1)
    waited = 0
    met = 0
    events = EventPaths(noise.wires, paulis.shape[1])
    for decay, layer, runs in zip(decays, layers[::-1], transitions.runs[::-1], strict=True):
        if watch is not None:
            watch(layer, paulis)
        if layer.is_wave:
            decay += noise.of_waiting(layer, paulis) + noise.of_branches(layer, paulis)
            for reading in events.carry_back(layer.events, paulis, rng):
                decay += 2 * noise.of_reading(reading.op) * reading.needed
        elif layer.steps:
            rates, seconds = np.array([noise.of(step) for step in layer.steps]).T
            low, high = np.array([(step.qubits[0], step.qubits[-1]) for step in layer.steps]).T
            by_qubit = noise.waiting * seconds.max()
            by_qubit[low], by_qubit[high] = noise.slots[low], noise.slots[high]
            pairs = 4 * paulis[high] + paulis[low]
            decay += rates @ (pairs > 0).astype(float) + by_qubit @ (paulis > 0).astype(float)
            waited += int(np.count_nonzero(paulis[steps_left == 0]))
            met += int(np.count_nonzero(pairs))
            steps_left[[q for step in layer.steps for q in step.qubits]] -= 1
            if gates := [transitions.gates[s.signature] for s in layer.steps if isinstance(s, Op)]:
                pairs = transitions.of_gates.draw(np.array(gates), pairs, rng)
                paulis[high], paulis[low] = pairs >> 2, pairs & 3
        if runs:
            qubits = list(runs)
            numbers = np.array(list(runs.values()))
            paulis[qubits] = transitions.of_runs.draw(numbers, paulis[qubits], rng)
    one_path = dynamic and events.exact and transitions.splits_only_fresh_qubits(layers)
    return Paths(decays, transitions.clifford, one_path, waited / max(met, 1), events, paulis)


def start_paths(
    terms: np.ndarray, qubits: Sequence[int], noise: ReportedNoise, copies: int
) -> np.ndarray:
    """Return `copies` paths from each term, shape (wires, terms · copies)."""
    paulis = np.zeros((len(noise.slots), len(terms) * copies), int)
    paulis[list(qubits)] = np.repeat(PAULI_OF_AXIS[axes_of(terms)], copies, axis=0).T
    return paulis
