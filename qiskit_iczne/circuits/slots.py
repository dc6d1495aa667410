"""Where the slots and sites of a twirl go. twirling.py says what those are."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import attrgetter

import numpy as np

from .flat import FlatCircuit
from .gate_set import VIRTUAL, GateSet
from .layers import Layer, Step, Wait, earliest_layers, step_ops, step_seconds, stepped_qubits
from .operations import (
    BOUNDARY,
    Kind,
    Op,
    branch_ops,
    is_pauli,
    is_reset,
    is_segment_mark,
    qubits_in_use,
)
from .padding import Padding
from .twirling import (
    IDLE,
    NO_SITE,
    PHASES,
    RESET,
    UNTWIRLED,
    Part,
    Sites,
    Slot,
    TwirledBranch,
    TwirledCircuit,
    TwirlSet,
    twirl_set,
)

_KEEP_OR_FLIP_Z = VIRTUAL | {"x"}
_name = attrgetter("name")


def only_flips(gates: Iterable[Op]) -> bool:
    """Tell whether some one-qubit gates have no pulse but x."""
    return _KEEP_OR_FLIP_Z.issuperset(map(_name, gates))


class _SlotPlanner:
    """Takes ops and sites in time order, and opens and closes the slots between them.

    Args:
        carries: Whether a slot without pulses carries the X part of the Pauli on.
        uniform: Whether every slot is full.
    """

    def __init__(self, *, carries: bool = False, uniform: bool = False) -> None:
        self._carries, self._uniform = carries, uniform
        self.steps: list[Part] = []
        self.pending: dict[int, int] = {}  # The site whose second Pauli has no slot yet.
        self.growing: dict[int, Slot] = {}  # The slot that the next one-qubit gate joins.
        self.latest: dict[int, Slot] = {}  # The slot that the next site's first Pauli joins.
        self.waited: set[int] = set()  # Qubits with a delay since their latest slot.
        self.resting: set[int] = set()  # Qubits that are marked as being in |0⟩.
        self.enclosing: dict[int, int] = {}  # The site that spans a qubit's whole circuit.
        self.resets: list[int] = []  # The sites of resets.
        self._sets: dict[TwirlSet, int] = {}
        self._sites_of: dict[tuple[TwirlSet, int], tuple[list[int], list[bool]]] = {}
        self._draw, self._row = [0], [0]  # For each site, as in `Sites`.
        self._random_x = [False]  # For each site, whether its X part is random and independent.
        self._depths = [0]  # For each draw, the length of the chain of carries that leads to it.
        self._carried: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)

    def _new_slot(self, qubit: int) -> Slot:
        enter = self.pending.pop(qubit, NO_SITE)
        slot = self.latest[qubit] = Slot(qubit, [], enter, self._uniform)
        self.steps.append(slot)
        self.waited.discard(qubit)
        return slot

    def add(self, op: Op, part: Part | None = None) -> None:
        """Add an op that is not twirled. For an ``if``, `part` is added in its place."""
        if op.kind is Kind.ONE:
            qubit = op.qubits[0]
            if (slot := self.growing.get(qubit)) is None:
                slot = self.growing[qubit] = self._new_slot(qubit)
            slot.gates.append(op)
            return
        if op.name == "delay":
            self.waited.update(op.qubits)
        for qubit in op.qubits:
            self.growing.pop(qubit, None)
            if op.kind is not Kind.FENCE:
                if qubit in self.pending:
                    self._new_slot(qubit)
                self.latest.pop(qubit, None)
        self.steps.append(part or op)

    def _new_draw(self, count: int, twirls: TwirlSet) -> int:
        """Add the `count` sites of one gate, which share a draw, and return the first of them."""
        if (sites := self._sites_of.get((twirls, count))) is None:
            row = 1 + 2 * self._sets.setdefault(twirls, len(self._sets))
            sites = [*range(row, row + count)], [twirls is IDLE or twirls.complete] * count
            self._sites_of[twirls, count] = sites
        first = len(self._row)
        self._draw += [len(self._depths)] * count
        self._row += sites[0]
        self._random_x += sites[1]
        self._depths.append(0)
        return first

    def twirl(
        self, qubits: tuple[int, ...], twirls: TwirlSet, fresh: Collection[int] = ()
    ) -> list[Slot]:
        """Put Paulis around the next step of one or two qubits, and return the slots before it.

        The qubits among `fresh` get a new Pauli even if that takes pulses.
        """
        slots, carried, depth = [], [], 0
        first = self._new_draw(len(qubits), twirls)
        may_carry = self._carries and self._random_x[first]
        for site, qubit in enumerate(qubits, first):
            slot = self.latest.get(qubit) or self._new_slot(qubit)
            slot.leave = self.pending[qubit] = site
            del self.latest[qubit]
            self.growing.pop(qubit, None)
            slots.append(slot)
            if may_carry and qubit not in fresh and self._can_carry(slot):
                slot.carried = True
                carried.append(slot)
                depth = max(depth, 1 + self._depths[self._draw[slot.enter]])
        for slot in carried:
            self._depths[-1] = depth
            self._carried[depth, 2 * (slot.leave - first)].append((slot.leave, slot.enter))
        return slots

    def _can_carry(self, slot: Slot) -> bool:
        return self._random_x[slot.enter] and not slot.first and only_flips(slot.gates)

    def rest(self, qubit: int, *, again: bool = False) -> None:
        """Close a qubit's twirl, and give it only Z until its next step. It may rest already."""
        if again or qubit not in self.resting:
            untwirled = qubit in self.resting or not (qubit in self.pending or qubit in self.latest)
            (slot,) = self.twirl((qubit,), PHASES)
            slot.carried = self._carries and untwirled and not slot.gates
            self.resting.add(qubit)

    def open(self, qubit: int) -> None:
        """Begin a qubit with a `first` slot, and twirl all that follows as one identity."""
        self.enclosing[qubit] = self.pending[qubit] = self._new_draw(1, IDLE)
        self.growing[qubit] = self._new_slot(qubit)
        self.growing[qubit].first = True

    @contextmanager
    def block(self, around: Mapping[int, int]) -> Iterator[list[Part]]:
        """Collect the steps of one block of an ``if``, and leave those outside it as they are.

        `around` has the site that encloses the ``if`` on some qubits. On those the block first
        undoes the site's Pauli, and in the end applies it again.
        """
        outside = self.steps, self.pending, self.growing, self.latest, self.waited
        self.steps, self.pending, self.growing, self.latest = [], dict(around), {}, {}
        self.waited = set()
        yield self.steps
        for qubit in sorted({*self.pending, *around}):
            slot = self.latest.get(qubit) or self._new_slot(qubit)
            slot.leave = around.get(qubit, NO_SITE)
        self.steps, self.pending, self.growing, self.latest, self.waited = outside

    def finish(self, final: Collection[int]) -> tuple[list[Part], Sites]:
        """Return the steps and the sites. Each qubit of `final` ends in a slot."""
        for qubit in sorted({*self.pending, *final}):
            if qubit in final and qubit in self.waited:
                self._new_slot(qubit)  # A change of basis belongs right before the measurement.
            slot = self.latest.get(qubit) or self._new_slot(qubit)
            slot.final = qubit in final
            slot.leave = self.enclosing.get(qubit, NO_SITE)
        nothing, sets = np.zeros((1, 16), np.uint8), self._sets
        carries = ((bit, np.array(pairs)) for (_, bit), pairs in sorted(self._carried.items()))
        return self.steps, Sites(
            len(self._depths),
            np.array(self._draw, np.int32),
            np.array(self._row, np.int32),
            np.concatenate([nothing, *(twirls.before for twirls in sets)]),
            np.concatenate([nothing, *(twirls.after for twirls in sets)]),
            # A gate's sign is counted on its first qubit.
            np.concatenate([nothing, *([twirls.negative, nothing[0]] for twirls in sets)]),
            all(twirls.complete or twirls in (IDLE, PHASES) for twirls in sets),
            [(pairs[:, 0], bit, pairs[:, 1]) for bit, pairs in carries],
            # The n-th error of a chain raises the square of their sum by 2n - 1.
            1 + 2 * sum(self._depths) / len(self._depths),
            self.resets,
        )


def place_slots(
    circuit: FlatCircuit,
    *,
    neighbors: bool,
    final: Collection[int] = (),
    lean: bool = False,
    uniform: bool = False,
    branches: bool = True,
) -> tuple[list[Part], Sites]:
    """Return a circuit with a slot on either side of each step, and its sites.

    If the circuit's layers are marked, all qubits keep in step between the barriers of each layer,
    so folding multiplies their waits however the device schedules. Otherwise the two-qubit gates
    are gathered into layers, whose barriers span only the qubits that take part.

    Args:
        circuit: A circuit without final measurements. Qubits that had padding get delays.
        neighbors: Also twirl the qubits in use that are coupled to a gate and idle during it.
        final: The qubits that are to end in a slot, which turns their measurement basis.
        lean: Carry the X part of the Paulis through slots without pulses.
        uniform: Make every slot full, or with `lean` those at the boundaries of segments.
        branches: Twirl the gates within each ``if`` too.
    """
    gates, padding, in_step = circuit.gates, circuit.padding, bool(circuit.marked_qubits)
    used = {*qubits_in_use(circuit.ops), *circuit.marked_qubits, *final}
    layers = circuit.layers if in_step else earliest_layers(circuit.ops)
    planner = _SlotPlanner(carries=lean and _has_bare_slots(gates), uniform=uniform and not lean)
    known = gates.twirl_sets
    planner.steps += [op for op in circuit.ops if not op.qubits] if in_step else []
    if circuit.from_eigenstates:
        reset = {op.qubits[0] for op in set(circuit.ops) if is_reset(op)}
        for qubit in sorted(set(final) - reset):
            planner.open(qubit)
    marks = {op: op.item.label for op in set(circuit.ops) if is_segment_mark(op)}
    boundaries = {op for op, label in marks.items() if label == BOUNDARY}
    in_segments = set(stepped_qubits(layers) if boundaries else ())
    for qubit in () if circuit.from_eigenstates else sorted(in_segments):
        planner.rest(qubit)
    fences = _fences(layers, used, boundaries, gates) if in_step else None
    for number, layer in enumerate(layers):
        at_boundary = bool(number and layer.steps) and not boundaries.isdisjoint(layer.runs)
        # An inverted segment may end a qubit's gates early. They stay out of the boundary's slot.
        for qubit in sorted(in_segments & planner.latest.keys()) if at_boundary else ():
            planner.twirl((qubit,), IDLE)
        for op in (*layer.runs, *(() if layer.marked else layer.events)):
            if op.kind is Kind.BRANCH and branches:
                planner.add(op, _twirl_branch(op, {}, planner, gates))
            elif op not in marks:
                planner.add(op)
            elif op not in boundaries:
                planner.rest(op.qubits[0])
        if not layer.marked:
            continue
        if fences is not None and layer.is_wave:
            parts = _twirl_wave(layer, planner, gates)
            opening, closing = fences[number]
            planner.steps += [opening, *parts, *_idling(layer, padding, gates), closing]
        elif layer.steps:
            busy = {qubit for step in layer.steps if isinstance(step, Op) for qubit in step.qubits}
            idle = set(gates.idle_neighbors(busy, used) if neighbors else ())
            if in_step and busy:
                # Decoupling hardly fits one layer, but a twirl in each keeps errors from adding up.
                idle |= set(padding.decoupled) - busy
            awake = in_segments - planner.resting if at_boundary else set()
            for slot in _twirl_layer(layer, idle, awake, planner, known):
                slot.full |= uniform and slot.qubit in awake
            for qubit in sorted(planner.resting) if at_boundary else ():
                planner.rest(qubit, again=True)
            # The barriers make a neighbour's Paulis enclose the gate in time, and not cancel.
            own = (
                (gates.barrier(tuple(sorted({*busy, *idle, *padding.qubits}))),) * 2
                if fences is None
                else fences[number]
            )
            planner.steps += [own[0], *step_ops(layer), *_idling(layer, padding, gates), own[1]]
    return planner.finish(final)


def _has_bare_slots(gates: GateSet) -> bool:
    """Tell whether a slot can be written with no pulse, and with x as its only pulse."""
    return gates.lean_basis.z is not None and "x" in gates.names


def _twirl_wave(wave: Layer, planner: _SlotPlanner, gates: GateSet) -> list[Part]:
    """Twirl a wave's steps, and return their ops. The qubits of an ``if`` wait for it too."""
    for step in wave.steps:
        for qubit in step.qubits:
            if isinstance(step, Wait) or step.kind is Kind.BRANCH:
                planner.twirl((qubit,), IDLE, step.qubits)
            elif is_reset(step):
                planner.twirl((qubit,), RESET)
                planner.resets.append(planner.pending[qubit])
            else:
                planner.twirl((qubit,), PHASES)
    return [
        _twirl_branch(op, {q: planner.pending[q] for q in op.qubits}, planner, gates)
        if op.kind is Kind.BRANCH
        else op
        for op in step_ops(wave)
    ]


def _twirl_branch(
    op: Op, sites: Mapping[int, int], planner: _SlotPlanner, gates: GateSet
) -> TwirledBranch:
    """Twirl the gates within an ``if``. `sites` has the site that encloses each qubit, if any."""
    blocks = []
    for ops in map(gates.for_slots, branch_ops(op, gates.wires)):
        # The Pauli of a site passes through other Paulis, so those need no slot.
        blocked = {q for g in ops if g.kind is not Kind.FENCE and not is_pauli(g) for q in g.qubits}
        with planner.block({q: site for q, site in sites.items() if q in blocked}) as parts:
            for layer in earliest_layers(ops):
                for inner in layer.runs:
                    nested = inner.kind is Kind.BRANCH
                    planner.add(inner, _twirl_branch(inner, {}, planner, gates) if nested else None)
                if layer.steps:
                    _twirl_layer(layer, set(), set(), planner, gates.twirl_sets)
                    fence = gates.barrier(tuple(stepped_qubits([layer])))
                    parts += [fence, *step_ops(layer), fence]
        for slot in (part for part in parts if isinstance(part, Slot) and part.enter == part.leave):
            slot.carried = _has_bare_slots(gates) and only_flips(slot.gates)
        blocks.append(parts)
    return TwirledBranch(op, blocks)


def _fences(
    layers: Sequence[Layer], qubits: set[int], boundaries: set[Op], gates: GateSet
) -> list[tuple[Op, Op]]:
    """Return the barriers before and after each layer's steps, which hold all qubits in step.

    A slow gate is let off the barriers of the layers beside it, as far as its qubits are idle
    there. It then runs alongside those layers, and does not make their gates wait.
    """
    whole = gates.barrier(tuple(sorted(qubits)))
    spans = gates.spans if boundaries else {}
    if not spans:
        return [(whole, whole)] * len(layers)
    taken = [{qubit for step in layer.steps for qubit in step.qubits} for layer in layers]
    opens_segment = [not boundaries.isdisjoint(layer.runs) for layer in layers]
    free: list[set[int]] = [set() for _ in range(2 * len(layers))]
    for number, layer in enumerate(layers):
        for step in (step for step in layer.steps if step.qubits in spans):
            first = last = number
            for _ in range(spans[step.qubits] - 1):
                if not opens_segment[first] and taken[first - 1].isdisjoint(step.qubits):
                    first -= 1
                    taken[first].update(step.qubits)
                elif (
                    last + 2 < len(layers)
                    and not opens_segment[last + 1]
                    and taken[last + 1].isdisjoint(step.qubits)
                ):
                    last += 1
                    taken[last].update(step.qubits)
            for fence in range(2 * first + 1, 2 * last + 1):
                free[fence].update(step.qubits)
    barriers = [
        gates.barrier(tuple(sorted(qubits - off))) if off and qubits - off else whole
        for off in free
    ]
    return list(zip(barriers[::2], barriers[1::2], strict=True))


def _twirl_layer(
    layer: Layer,
    idle: set[int],
    awake: set[int],
    planner: _SlotPlanner,
    known: dict[Hashable, TwirlSet],
) -> list[Slot]:
    """Twirl a layer's steps and `idle` qubits, and return their slots.

    The qubits that are `awake` at a boundary get new Paulis, whether they have a step or not.
    """
    slots = [slot for step in layer.steps for slot in _twirl_step(step, planner, known, awake)]
    stepped = {qubit for step in layer.steps for qubit in step.qubits}
    idle = idle | (awake - stepped)
    for qubit in sorted(idle):
        slots += planner.twirl((qubit,), IDLE, idle)
    planner.resting -= stepped | idle
    return slots


def _twirl_step(
    step: Step, planner: _SlotPlanner, known: dict[Hashable, TwirlSet], fresh: Collection[int]
) -> Sequence[Slot]:
    if isinstance(step, Wait):
        return planner.twirl(step.qubits, IDLE, fresh)
    if step.kind is Kind.TWO:
        twirls = known.get(step.signature) or known.setdefault(step.signature, twirl_set(step))
        return planner.twirl(step.qubits, twirls, fresh)
    return [slot for qubit in step.qubits for slot in planner.twirl((qubit,), UNTWIRLED)]


def _idling(layer: Layer, padding: Padding, gates: GateSet) -> list[Op]:
    """Return delays for the qubits that a scheduler had padded, and that sit a layer out."""
    if not padding.qubits:
        return []
    idle = set(padding.qubits).difference(*(op.qubits for op in step_ops(layer)))
    return gates.delays(sorted(idle), max(step_seconds(s, gates.durations) for s in layer.steps))


def without_twirls(
    circuit: FlatCircuit, measured: tuple[int, ...], final: Collection[int]
) -> TwirledCircuit:
    """Return a circuit as it is, followed only by a slot on each qubit of `final`."""
    planner = _SlotPlanner()
    planner.steps += circuit.ops
    return TwirledCircuit(*planner.finish(final), circuit.gates, measured)
