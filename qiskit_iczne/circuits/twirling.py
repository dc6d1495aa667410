"""Where the Paulis of a twirl go, and which Paulis each gate allows.

A *site* is one qubit of one step, with a Pauli before the step and a Pauli after it. A *slot* is a
run of one-qubit gates between two steps. It absorbs the Pauli after the previous site and the
Pauli before the next one, so that a twirl adds no gates of its own.

    ──[ slot ]──P──[ step ]──P'──[ slot ]──Q──[ step ]──Q'──[ slot ]──
                └─── site ───┘             └─── site ───┘
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ..arrays import group_by
from .flat import FlatCircuit
from .gate_set import GateSet
from .layers import Layer, Step, Wait, earliest_layers, step_ops, step_seconds
from .one_qubit import PAULI_PAIRS
from .operations import Kind, Op, generic_matrix, qubits_in_use
from .padding import Padding

#: The site whose Paulis are always the identity.
NO_SITE = 0


@dataclass(frozen=True, eq=False)
class TwirlSet:
    """Sixteen equally likely twirls of a gate G, each with after · G · before = ±G.

    A gate that allows fewer than sixteen has each of them several times.

    Attributes:
        before: Shape (2, 16): the Pauli before the gate, on each of its qubits.
        after: Shape (2, 16): the Pauli after it.
        negative: Shape (16,): where the sign is minus.
    """

    before: np.ndarray
    after: np.ndarray
    negative: np.ndarray

    @property
    def complete(self) -> bool:
        """Whether it has every pair of Paulis, as a Clifford gate's does."""
        return len(set(zip(*self.before.tolist(), strict=True))) == 16


@lru_cache(maxsize=256)
def _twirl_set(twirls: tuple[tuple[int, int, bool], ...]) -> TwirlSet:
    before, after, negative = np.resize(np.array(twirls, dtype=np.uint8), (16, 3)).T
    return TwirlSet(
        np.array([before & 3, before >> 2]), np.array([after & 3, after >> 2]), negative
    )


#: An idle qubit allows any Pauli, applied twice. Only the first of the two qubits is used.
IDLE = _twirl_set(tuple((pauli, pauli, False) for pauli in range(4)))
#: For a gate that lets no Pauli pass.
UNTWIRLED = _twirl_set(((0, 0, False),))


def twirl_set(op: Op) -> TwirlSet:
    """Return the twirls of a two-qubit gate: all 16 for a Clifford, else a subgroup."""
    gate = generic_matrix(op)
    if gate is None:
        return UNTWIRLED
    images = gate @ PAULI_PAIRS @ gate.conj().T
    # Entry (p, q) is the share of Pauli q in the image of Pauli p.
    shares = (images.reshape(16, 16) @ PAULI_PAIRS.reshape(16, 16).conj().T).real / 4
    single = np.count_nonzero(np.abs(shares) > 1e-9, axis=1) == 1
    after = np.abs(shares).argmax(axis=1).tolist()
    return _twirl_set(
        tuple((p, after[p], bool(shares[p, after[p]] < 0)) for p in range(16) if single[p])
    )


@dataclass(eq=False, slots=True)
class Slot:
    """A run of one-qubit gates that absorbs the Paulis of the sites on either side.

    Attributes:
        enter: The site that comes before the slot.
        leave: The site that comes after it.
        first: The slot begins by preparing an eigenstate of the measurement basis.
        final: The slot ends by turning the measurement basis to Z.
        gates: The circuit's own gates in it.
    """

    qubit: int
    enter: int = NO_SITE
    leave: int = NO_SITE
    first: bool = False
    final: bool = False
    gates: list[Op] = field(default_factory=list)


@dataclass(frozen=True)
class Sites:
    """The random part of a twirled circuit. Each gate and each idle qubit draws one of 16 twirls.

    Attributes:
        draws: How many random numbers one twirl of the circuit takes.
        draw: Shape (sites,): which of those numbers each site reads.
        row: Shape (sites,): each site's row in the three tables.
        before: Shape (rows, 16): the Pauli before a site, for each number that it can draw.
        after: Shape (rows, 16): the Pauli after it.
        negative: Shape (rows, 16): whether the twirl changes the sign of the circuit.
        complete: Whether every gate allows all Paulis, as a Clifford gate does.
    """

    draws: int
    draw: np.ndarray
    row: np.ndarray
    before: np.ndarray
    after: np.ndarray
    negative: np.ndarray
    complete: bool

    def sample(self, twirls: int, rng: np.random.Generator) -> np.ndarray:
        """Return random twirls, shape (twirls, draws)."""
        return rng.integers(16, size=(twirls, self.draws), dtype=np.uint8)

    def opposite(self, drawn: np.ndarray) -> np.ndarray:
        """Return twirls with a further X on both qubits after each gate. It needs `complete`."""
        result = drawn.copy()
        first = np.flatnonzero(self.draw[1:] == self.draw[:-1])  # A gate's two sites share a draw.
        for (row,), where in group_by(self.row[first]):
            after = self.after[row] + 4 * self.after[row + 1]
            draws = self.draw[first[where]]
            result[:, draws] = np.argsort(after)[after ^ 0b0101][drawn[:, draws]]
        return result

    def look_up(self, table: np.ndarray, drawn: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Return the entries of one of the three tables, shape (twirls, sites)."""
        return table.ravel()[16 * self.row[sites] + drawn[:, self.draw[sites]]]


@dataclass(frozen=True)
class TwirledCircuit:
    """A circuit with slots, whose Paulis have not been drawn yet.

    Attributes:
        steps: The ops and the slots, in time order.
        sites: The Paulis that the slots can get.
        gates: The native gates.
        measured: The qubits that are measured at the end.
        uniform: Whether a template gives every slot two pulses, even where one would do.
    """

    steps: list[Op | Slot]
    sites: Sites
    gates: GateSet
    measured: tuple[int, ...] = ()
    uniform: bool = False


class _SlotPlanner:
    """Takes ops and sites in time order, and opens and closes the slots between them."""

    def __init__(self) -> None:
        self.steps: list[Op | Slot] = []
        self.pending: dict[int, int] = {}  # The site whose second Pauli has no slot yet.
        self.growing: dict[int, Slot] = {}  # The slot that the next one-qubit gate joins.
        self.latest: dict[int, Slot] = {}  # The slot that the next site's first Pauli joins.
        self.waited: set[int] = set()  # Qubits with a delay since their latest slot.
        self.draws = 1
        self.draw = [0]
        self.row = [0]
        self.sets: dict[TwirlSet, int] = {}
        self.enclosing: dict[int, int] = {}  # The site that spans a qubit's whole circuit.

    def _new_slot(self, qubit: int) -> Slot:
        slot = self.latest[qubit] = Slot(qubit, self.pending.pop(qubit, NO_SITE))
        self.steps.append(slot)
        self.waited.discard(qubit)
        return slot

    def add(self, op: Op) -> None:
        """Add an op that is not twirled."""
        if op.kind is Kind.ONE:
            qubit = op.qubits[0]
            if qubit not in self.growing:
                self.growing[qubit] = self._new_slot(qubit)
            self.growing[qubit].gates.append(op)
            return
        if op.name == "delay":
            self.waited.update(op.qubits)
        for qubit in op.qubits:
            self.growing.pop(qubit, None)
            if op.kind is not Kind.FENCE:
                if qubit in self.pending:
                    self._new_slot(qubit)
                self.latest.pop(qubit, None)
        self.steps.append(op)

    def _new_sites(self, count: int, twirls: TwirlSet) -> range:
        """Return the sites of one gate, which share a draw."""
        row = 1 + 2 * self.sets.setdefault(twirls, len(self.sets))
        self.draw += [self.draws] * count
        self.row += range(row, row + count)
        self.draws += 1
        return range(len(self.row) - count, len(self.row))

    def twirl(self, qubits: tuple[int, ...], twirls: TwirlSet) -> None:
        """Put Paulis around the steps that come next on one or two qubits."""
        for qubit, site in zip(qubits, self._new_sites(len(qubits), twirls), strict=True):
            slot = self.latest.get(qubit) or self._new_slot(qubit)
            slot.leave = self.pending[qubit] = site
            del self.latest[qubit]
            self.growing.pop(qubit, None)

    def open(self, qubit: int) -> None:
        """Begin a qubit with a `first` slot, and twirl all that follows as one identity."""
        (self.enclosing[qubit],) = (self.pending[qubit],) = self._new_sites(1, IDLE)
        self.growing[qubit] = self._new_slot(qubit)
        self.growing[qubit].first = True

    def finish(self, final: Collection[int]) -> tuple[list[Op | Slot], Sites]:
        """Return the steps and the sites. Each qubit of `final` ends in a slot."""
        for qubit in sorted({*self.pending, *final}):
            if qubit in final and qubit in self.waited:
                self._new_slot(qubit)  # A change of basis belongs right before the measurement.
            slot = self.latest.get(qubit) or self._new_slot(qubit)
            slot.final = qubit in final
            slot.leave = self.enclosing.get(qubit, NO_SITE)
        nothing = np.zeros(16, np.uint8)
        return self.steps, Sites(
            self.draws,
            np.array(self.draw, np.int32),
            np.array(self.row, np.int32),
            np.vstack([nothing, *(twirls.before for twirls in self.sets)]),
            np.vstack([nothing, *(twirls.after for twirls in self.sets)]),
            # A gate's sign is counted on its first qubit.
            np.vstack([nothing, *([twirls.negative, nothing] for twirls in self.sets)]),
            all(twirls.complete or twirls is IDLE for twirls in self.sets),
        )


def place_slots(
    circuit: FlatCircuit, *, neighbors: bool, final: Collection[int] = ()
) -> tuple[list[Op | Slot], Sites]:
    """Return a circuit with a slot on either side of each step, and its sites.

    If the circuit's layers are marked, all qubits keep in step between the barriers of each layer,
    so folding multiplies their waits however the device schedules. Otherwise the two-qubit gates
    are gathered into layers, whose barriers span only the qubits that take part.

    Args:
        circuit: A circuit without final measurements. Qubits that had padding get delays.
        neighbors: Also twirl the qubits in use that are coupled to a gate and idle during it.
        final: The qubits that are to end in a slot, which turns their measurement basis.
    """
    gates, padding, in_step = circuit.gates, circuit.padding, bool(circuit.marked_qubits)
    used = {*qubits_in_use(circuit.ops), *circuit.marked_qubits, *final}
    planner = _SlotPlanner()
    known: dict[Hashable, TwirlSet] = {}
    planner.steps += [op for op in circuit.ops if not op.qubits] if in_step else []
    for qubit in final if circuit.from_eigenstates else ():
        planner.open(qubit)
    for layer in circuit.layers if in_step else earliest_layers(circuit.ops):
        for op in (*layer.runs, *layer.events):
            planner.add(op)
        if layer.branch is not None:
            planner.add(layer.branch)
        elif layer.steps:
            for step in layer.steps:
                _twirl_step(step, planner, known)
            busy = {qubit for step in layer.steps if isinstance(step, Op) for qubit in step.qubits}
            idle = set(gates.idle_neighbors(busy, used) if neighbors else ())
            if in_step and busy:
                # Decoupling hardly fits one layer, but a twirl in each keeps errors from adding up.
                idle |= set(padding.decoupled) - busy
            for qubit in sorted(idle):
                planner.twirl((qubit,), IDLE)
            # The barriers make a neighbour's Paulis enclose the gate in time, and not cancel.
            fence = gates.barrier(
                tuple(sorted(used if in_step else {*busy, *idle, *padding.qubits}))
            )
            planner.steps += [fence, *step_ops(layer), *_idling(layer, padding, gates), fence]
    return planner.finish(final)


def _twirl_step(step: Step, planner: _SlotPlanner, known: dict[Hashable, TwirlSet]) -> None:
    if isinstance(step, Wait):
        planner.twirl(step.qubits, IDLE)
    elif step.kind is Kind.TWO:
        if step.signature not in known:
            known[step.signature] = twirl_set(step)
        planner.twirl(step.qubits, known[step.signature])
    else:
        for qubit in step.qubits:
            planner.twirl((qubit,), UNTWIRLED)


def _idling(layer: Layer, padding: Padding, gates: GateSet) -> list[Op]:
    """Return delays for the qubits that a scheduler had padded, and that sit a layer out."""
    if not padding.qubits:
        return []
    idle = set(padding.qubits).difference(*(step.qubits for step in layer.steps))
    return gates.delays(sorted(idle), max(step_seconds(s, gates.durations) for s in layer.steps))


def without_twirls(
    circuit: FlatCircuit, measured: tuple[int, ...], final: Collection[int]
) -> TwirledCircuit:
    """Return a circuit as it is, followed only by a slot on each qubit of `final`."""
    planner = _SlotPlanner()
    planner.steps += circuit.ops
    return TwirledCircuit(*planner.finish(final), circuit.gates, measured)
