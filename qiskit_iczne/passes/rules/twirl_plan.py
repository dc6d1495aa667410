"""Where the Paulis of a twirl go. The pass fills the plan once; a template fills it many times.

Two-qubit gates are gathered into layers, each between two barriers. A *site* is one qubit in one
layer, with a Pauli before it and a Pauli after it. A *slot* is a run of one-qubit gates that takes
in the Pauli after the previous site and the Pauli before the next.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...data import group_by
from .gate_set import GateSet
from .operations import Kind, Op, qubits_in_use, wires_of
from .twirl_sets import IDLE, TwirlSet, twirl_set

#: The site whose Paulis are always the identity.
NO_SITE = 0


@dataclass(eq=False, slots=True)
class Slot:
    """One-qubit gates, entered after the site `enter` and left before the site `leave`.

    A slot that is `first` begins by preparing a basis state, and one that is `final` ends by
    turning that basis back.
    """

    qubit: int
    enter: int = NO_SITE
    leave: int = NO_SITE
    first: bool = False
    final: bool = False
    gates: list[Op] = field(default_factory=list)


@dataclass(frozen=True)
class Sites:
    """The random part of a plan. Each gate and each idle neighbour draws one of 16 twirls.

    Attributes:
        draws: How many numbers one twirl of the circuit takes.
        draw: Shape (sites,): which of them a site reads.
        row: Shape (sites,): its row in the three tables, each of shape (rows, 16).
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
        """Return the twirls that have a further X on both qubits after each gate, if `complete`."""
        result = drawn.copy()
        first = np.flatnonzero(self.draw[1:] == self.draw[:-1])  # A gate's two sites share a draw.
        for (row,), where in group_by(self.row[first]):
            after = self.after[row] + 4 * self.after[row + 1]
            draws = self.draw[first[where]]
            result[:, draws] = np.argsort(after)[after ^ 0b0101][drawn[:, draws]]
        return result

    def look_up(self, table: np.ndarray, drawn: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Return one of the tables' entries for these sites, shape (twirls, sites)."""
        return table.ravel()[16 * self.row[sites] + drawn[:, self.draw[sites]]]


def _layers(ops: Sequence[Op]) -> tuple[list[list[Op]], list[list[Op]]]:
    """Return the earliest layers of two-qubit gates, and the other ops before and after each."""
    gaps: list[list[Op]] = [[]]
    layers: list[list[Op]] = []
    level: dict[int, int] = {}
    for op in ops:
        if op.kind is Kind.ONE:
            gaps[level.get(op.qubits[0], 0)].append(op)
            continue
        wires = wires_of(op)
        at = max([level.get(wire, 0) for wire in wires], default=0)
        if op.kind is Kind.TWO:
            if at == len(layers):
                layers.append([])
                gaps.append([])
            layers[at].append(op)
            at += 1
        else:
            gaps[at].append(op)
        for wire in wires:
            level[wire] = at
    return layers, gaps


class Planner:
    """Turns ops and twirled sites, given in time order, into steps with slots."""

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
        """Begin with a `first` slot, and twirl all that follows, which must be the identity."""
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


def plan_twirls(
    ops: Sequence[Op],
    gates: GateSet,
    *,
    neighbors: bool,
    final: Collection[int] = (),
    padded: Collection[int] = (),
) -> tuple[list[Op | Slot], Sites]:
    """Return the twirled circuit's steps and sites.

    Each qubit of `final` ends in a slot, and each of `padded` has a delay where it is idle.
    """
    planner = Planner()
    used = qubits_in_use(ops) | set(final)
    known: dict[Hashable, TwirlSet] = {}
    layers, gaps = _layers(ops)
    for op in gaps[0]:
        planner.add(op)
    for layer, gap in zip(layers, gaps[1:], strict=True):
        busy = {qubit for op in layer for qubit in op.qubits}
        idle = gates.idle_neighbors(busy, used) if neighbors else []
        for op in layer:
            if op.signature not in known:
                known[op.signature] = twirl_set(op)
            planner.twirl(op.qubits, known[op.signature])
        for qubit in idle:
            planner.twirl((qubit,), IDLE)
        # These make a neighbour's Paulis enclose the gate in time, and keep them from cancelling.
        fence = gates.barrier(tuple(sorted({*busy, *idle, *padded})))
        delays = gates.delays(sorted(set(padded) - busy), max(map(gates.durations.of, layer)))
        planner.steps += [fence, *layer, *delays, fence]
        for op in gap:
            planner.add(op)
    return planner.finish(final)


def plan_no_twirls(ops: Sequence[Op], final: Collection[int]) -> tuple[list[Op | Slot], Sites]:
    """Return the ops unchanged, and then an empty slot on each qubit of `final`."""
    planner = Planner()
    planner.steps += ops
    return planner.finish(final)
