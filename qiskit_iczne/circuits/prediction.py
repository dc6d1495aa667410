"""How fast noise will wear a Pauli down, predicted from the errors that the device reports.

A *rate* r means that a Pauli which an error touches keeps exp(-r) of its value.

A *path* is a Pauli that is carried back through the circuit. Where a gate turns it into a sum of
Paulis, one of them is drawn by its squared amplitude. Every error that touches the path adds to
its decay. Paths are arrays of shape (qubits, paths), with the Paulis numbered as in `PAULIS`.

The prediction of rates only guides choices, such as the noise factors. The exception is the effect
of mid-circuit measurements and resets, which folding does not repeat, and which goes into the bar.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import evenly
from ..data import MidCircuitErrors
from ..observables import axes_of
from .gate_set import FEED_FORWARD, GateSet, OpenTarget
from .layers import Layer, Step, Wait
from .one_qubit import PAULI_PAIRS, PAULIS
from .operations import Kind, Op, distinct_ops, generic_matrix, is_event, read_branches, wires_of
from .parameters import Bindings, Products

#: The error of a two-qubit gate, the error of a pulse, and T1 and T2 in seconds, where the target
#: reports none.
TYPICAL_ERROR = 0.006
TYPICAL_PULSE_ERROR = 0.0003
TYPICAL_COHERENCE = 1e-4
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
            inside = (inner for branch in read_branches(op, self.wires) for inner in branch.ops)
            return (sum(self._gate(g)[0] for g in inside if g.kind in _FOLDED) / 2, 0.0)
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

    def seconds_of_events(self, events: Sequence[Op]) -> float:
        """Return how long events take together. Without reported durations, that is no time."""
        clock: dict[int, float] = defaultdict(float)
        for op in events:
            own = self._durations.reported(op.name, op.qubits) or 0.0
            if op.kind is Kind.BRANCH:
                own = FEED_FORWARD * bool(self._durations.reported("measure", op.qubits[:1]))
            end = max(clock[wire] for wire in wires_of(op)) + own
            # Branches that read the same bit do not wait for each other.
            clock |= dict.fromkeys(op.qubits if op.kind is Kind.BRANCH else wires_of(op), end)
        return max(clock.values(), default=0.0)


def unreported_events(ops: Sequence[Op], gates: GateSet) -> set[str]:
    """Return the names of the measurements and resets whose noise the target does not report."""
    events = [op for op in distinct_ops(ops, gates.wires) if is_event(op)]
    if isinstance(gates.target, OpenTarget):  # It has no time, and readout errors are calibrated.
        return {op.name for op in events} & gates.target.noisy - {"measure"}
    timed = (op for op in events if op.kind is not Kind.BRANCH)
    return {op.name for op in timed if gates.durations.reported(op.name, op.qubits) is None}


#: From the axes of a term (Z 1, X 2, Y 3) to the numbers of `PAULIS`.
_PAULI_OF_AXIS = np.array([0, 2, 1, 3])
_Z = 2
#: The number of paths from each term over which the effect of events is averaged.
_EVENT_PATHS = 32
#: The number of parameter sets in which that effect is predicted. The worst of them counts.
_EVENT_SETS = 5
#: A path never takes a turn whose chance is below this, which may be a rounding error.
_UNLIKELY = 1e-6


@dataclass(frozen=True)
class Paths:
    """Paulis that were carried back through a circuit.

    Attributes:
        decays: Shape (layers, paths): what each layer adds to the exponent, last layer first.
        clifford: Whether no gate could turn a Pauli into a sum.
        late_start: How many layers the paths spend on qubits that have not yet had a step, divided
            by the number of steps that they meet.
        events: The effect of measurements, resets and branches on the paths.
        start: Shape (qubits, paths): the Paulis at the start of the circuit.
    """

    decays: np.ndarray
    clifford: bool
    late_start: float
    events: EventLosses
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
        self.certain = bool(np.abs(chances - chances.round()).max(initial=0) <= 1e-9)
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
        gates = {s.signature: s for layer in layers for s in layer.steps if isinstance(s, Op)}
        self.gates: dict[Hashable, int] = {signature: i for i, signature in enumerate(gates)}
        chances = np.array([_gate_chances(op) for op in gates.values()]).reshape(-1, 16, 16)
        self.of_gates = _Chances(chances)
        self.clifford = self.of_runs.certain and self.of_gates.certain


def _unchanged_paulis(branch: Sequence[Op], qubit: int) -> np.ndarray:
    """Tell which of the four Paulis on a qubit pass a branch unchanged, and with their sign."""
    product = np.eye(2)
    for op in branch:
        if qubit in op.qubits and op.kind is not Kind.FENCE:
            if op.kind is not Kind.ONE or op.item.is_parameterized() or op.item.matrix is None:
                return np.arange(4) == 0
            product = op.item.matrix @ product
    return np.isclose(product @ PAULIS, PAULIS @ product).all(axis=(1, 2))


class EventLosses:
    """Carries paths back through measurements, resets and branches, and adds up their effect.

    Attributes:
        readings: Shape (qubits, paths): how many readings of each qubit a path depends on.
        others: Shape (paths,): the exponent of all other losses.
    """

    def __init__(self, noise: ReportedNoise, shape: tuple[int, ...]) -> None:
        self.readings, self.others = np.zeros(shape), np.zeros(shape[1])
        self._noise = noise
        self._needs: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(shape[1], bool))

    def carry_back(
        self, events: Sequence[Op], paulis: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Turn `paulis`, shape (qubits, paths), from those after the events into those before."""
        seconds = np.full(len(paulis), self._noise.seconds_of_events(events))
        seconds[[op.qubits[0] for op in events if "reset" in op.name]] = 0  # It waits in |0⟩.
        self.others += seconds @ np.take_along_axis(self._noise.idling, paulis, 1)
        for op in reversed(events):
            if op.kind is Kind.BRANCH:
                self._branch(op, paulis, rng)
            elif op.kind is Kind.IRREVERSIBLE:
                self._read(op, paulis)

    def _read(self, op: Op, paulis: np.ndarray) -> None:
        """Carry the paths back through a measurement, a reset, or an instruction that is both."""
        (qubit,) = op.qubits
        needed = self._needs.pop(op.clbits[0], False) if op.clbits else False
        felt = (paulis[qubit] > 0) | needed
        error = self._noise.reported_error(op)
        if error is None or op.name == "measure":  # A reset, too, rests on a reading.
            self.readings[qubit] += felt
        else:
            self.others += 2 * error * felt
        self.others += self._noise.slots[qubit] * felt  # Folding misses the slot before it.
        if "reset" in op.name:
            paulis[qubit] = 0
        paulis[qubit] ^= np.uint8(_Z) * needed

    def _branch(self, op: Op, paulis: np.ndarray, rng: np.random.Generator) -> None:
        """Carry the paths back through an ``if``, and note which of them depend on its bits."""
        changed = np.zeros(paulis.shape[1], bool)
        for branch in read_branches(op, self._noise.wires):
            for qubit in op.qubits:
                changed |= ~_unchanged_paulis(branch.ops, qubit)[paulis[qubit]]
        inside = distinct_ops([op], self._noise.wires)
        for inner in inside:
            if inner.kind is Kind.IRREVERSIBLE and inner.clbits:  # It may write a bit that is used.
                changed |= np.any([self._needs[bit] for bit in op.clbits], axis=0)
        for inner in inside:
            qubits = list(inner.qubits)
            if inner.kind is Kind.IRREVERSIBLE:
                self.readings[qubits] += changed
            elif inner.kind is Kind.ONE:
                self.others += self._noise.slots[qubits] / 4 * (paulis[qubits[0]] > 0)
            elif inner.kind in (Kind.TWO, Kind.OPAQUE):  # It spreads the path to its other qubits.
                reached = paulis[qubits].any(axis=0) & (paulis[qubits] == 0)
                paulis[qubits] += reached * rng.integers(4, size=reached.shape).astype(np.uint8)
        for bit in op.clbits:
            self._needs[bit] |= changed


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
    transitions = _Transitions(layers, bindings, parameter_set)
    rng = np.random.default_rng(0)
    paulis, decays = paulis.astype(np.uint8), np.zeros((len(layers), paulis.shape[1]))
    steps_left = np.zeros(len(paulis), int)
    np.add.at(steps_left, [q for layer in layers for step in layer.steps for q in step.qubits], 1)
    waited = 0
    met = 0
    events = EventLosses(noise, paulis.shape)
    for decay, layer, runs in zip(decays, layers[::-1], transitions.runs[::-1], strict=True):
        if watch is not None:
            watch(layer, paulis)
        if layer.branch is not None:
            decay += noise.of(layer.branch)[0] * paulis[list(layer.branch.qubits)].any(axis=0)
            events.carry_back([layer.branch], paulis, rng)
        elif layer.events:
            events.carry_back(layer.events, paulis, rng)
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
    return Paths(decays, transitions.clifford, waited / max(met, 1), events, paulis)


def start_paths(
    terms: np.ndarray, qubits: Sequence[int], noise: ReportedNoise, copies: int
) -> np.ndarray:
    """Return `copies` paths from each term, shape (wires, terms · copies)."""
    paulis = np.zeros((len(noise.slots), len(terms) * copies), int)
    paulis[list(qubits)] = np.repeat(_PAULI_OF_AXIS[axes_of(terms)], copies, axis=0).T
    return paulis


def predict_mid_circuit_errors(
    layers: Sequence[Layer],
    terms: np.ndarray,
    qubits: Sequence[int],
    noise: ReportedNoise,
    bindings: Bindings,
) -> MidCircuitErrors:
    """Return the effect of a dynamic circuit's events on each term."""
    paulis = start_paths(terms, qubits, noise, _EVENT_PATHS)
    sets = evenly(len(bindings.values), _EVENT_SETS).tolist()
    found = [trace_paths(layers, paulis, noise, bindings, number).events for number in sets]

    def worst(by_set: list[np.ndarray]) -> np.ndarray:
        by_path = np.array(by_set).reshape(len(sets), -1, len(terms), _EVENT_PATHS)
        return by_path.mean(axis=-1).max(axis=0).T

    return MidCircuitErrors(
        readings=worst([events.readings[list(qubits)] for events in found]),
        others=worst([events.others for events in found])[:, 0],
        reported=noise.readout[list(qubits)],
    )
