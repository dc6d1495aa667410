"""A circuit as layers, which can be folded, inverted and twirled whole.

A layer has *steps*: gates on separate qubits that run at the same time. Repeating a whole layer
repeats all the noise of that time: the noise of its gates, of their pulses, and of the qubits that
wait for them. Delays are steps too, and so are pulses that the user keeps apart with barriers. A
dynamic circuit also has *waves*, whose steps are measurements, resets and branches.

`write_layers` puts labelled barriers around each layer. That is how one pass tells the next where
the layers are, and `read_layers` finds them again.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from .gate_set import VIRTUAL, Durations, GateSet
from .inverses import invert_all, invert_with_same_errors
from .operations import (
    EMPTY_WAIT,
    LAYER_END,
    LAYER_START,
    Kind,
    Op,
    can_repeat,
    is_event,
    is_layer_mark,
    is_pauli,
    is_segment_mark,
    wires_of,
)


@dataclass(eq=False, slots=True)
class Wait:
    """One qubit's delays, with any Pauli pulses between them, kept as the user gave them.

    A wait is empty where a barrier only separates two runs of pulses. Any Pauli passes through a
    wait, so it can be twirled like an idle qubit.
    """

    qubits: tuple[int]
    ops: list[Op] = field(default_factory=list)


#: What is folded: a gate that no slot can absorb, a wait, a measurement, a reset or an ``if``.
Step = Op | Wait


def step_seconds(step: Step, durations: Durations) -> float:
    """Return how long a step takes."""
    return sum(map(durations.of, step.ops)) if isinstance(step, Wait) else durations.of(step)


@dataclass(frozen=True, eq=False, slots=True)
class Layer:
    """Runs of one-qubit gates, followed by steps or by nothing.

    Attributes:
        runs: The one-qubit gates, in time order on each qubit, and any marks of segments.
        steps: Only gates, or only waits, or events that may be followed by waits.
        marked: Whether barriers enclose the steps. They leave out a wave that is neither repeated
            nor decoupled, so that no qubit waits for it longer than it must.
    """

    runs: Sequence[Op]
    steps: Sequence[Step] = ()
    marked: bool = True

    @property
    def is_wave(self) -> bool:
        """Whether the layer has measurements, resets or branches."""
        return bool(self.steps) and isinstance(self.steps[0], Op) and is_event(self.steps[0])

    @property
    def events(self) -> list[Op]:
        """The layer's measurements, resets and branches."""
        return [step for step in self.steps if isinstance(step, Op)] if self.is_wave else []


def count_steps(layers: Iterable[Layer]) -> int:
    """Return how many steps the layers have."""
    return sum(len(layer.steps) for layer in layers)


def stepped_qubits(layers: Iterable[Layer]) -> list[int]:
    """Return the qubits that have a step in any of the layers, rising."""
    return sorted({qubit for layer in layers for step in layer.steps for qubit in step.qubits})


def step_ops(layer: Layer) -> list[Op]:
    """Return the ops that a layer's steps consist of."""
    return [op for step in layer.steps for op in (step.ops if isinstance(step, Wait) else (step,))]


def read_layers(ops: Sequence[Op], gates: GateSet, *, by_duration: bool = False) -> list[Layer]:
    """Return a circuit's layers. The last has no steps, and holds the closing one-qubit gates.

    Layers that are marked stay as they are. Otherwise everything comes as late as it can, which
    is how IBM's service schedules a circuit, so that qubits wait in |0⟩. With `by_duration`, the
    qubits of a slow gate are left idle in the layers before it, so that it can run beside those.
    """
    distinct = set(ops)
    if any(map(is_layer_mark, distinct)):
        return _marked_layers(ops, gates)
    if not any(map(is_event, distinct)):
        return _gate_layers(ops, gates, gates.spans if by_duration else {})
    return joined_runs(
        layer
        for place, stage in reversed(list(enumerate(_stages(ops))))
        for layer in (_waves(stage) if place % 2 else _gate_layers(stage, gates))
    )


def write_layers(layers: Sequence[Layer], gates: GateSet) -> list[Op]:
    """Return the layers as ops, with labelled barriers on all their qubits around the steps."""
    parts = {part for layer in layers for part in (*layer.runs, *layer.steps)}
    qubits = tuple(sorted({qubit for part in parts for qubit in part.qubits}))
    ops: list[Op] = []
    for layer in layers:
        ops += layer.runs
        if not layer.marked:
            ops += layer.events
        elif layer.steps:
            ops.append(gates.barrier(qubits, LAYER_START))
            for step in layer.steps:
                if isinstance(step, Op):
                    ops.append(step)
                else:
                    ops += step.ops or [gates.barrier(step.qubits, EMPTY_WAIT)]
            ops.append(gates.barrier(qubits, LAYER_END))
    return ops


def _marked_layers(ops: Sequence[Op], gates: GateSet) -> list[Layer]:
    """Undo `write_layers`. Gates that were added to the circuit since get layers of their own."""
    marks = {op for op in set(ops) if is_layer_mark(op)}
    layers = [Layer([])]
    opened = False
    for are_marks, group in groupby(ops, key=marks.__contains__):
        stretch = list(group)
        if are_marks:
            opened = stretch[-1].item.label == LAYER_START
            continue
        steps = _steps_between_marks(stretch) if opened else None
        found = [Layer([], steps), Layer([])] if steps else _layers_between_marks(stretch, gates)
        # The runs that closed the previous stretch open this one.
        layers[-1:] = [replace(found[0], runs=[*layers[-1].runs, *found[0].runs]), *found[1:]]
    return layers


def _steps_between_marks(ops: Sequence[Op]) -> Sequence[Step] | None:
    """Return the steps of a marked layer, or None if the ops no longer make up one layer."""
    kinds = {op.kind for op in ops}
    qubits = [qubit for op in ops for qubit in op.qubits]
    if kinds <= {Kind.TWO, Kind.OPAQUE}:
        return ops if len(set(qubits)) == len(qubits) else None
    events, ops = list(filter(is_event, ops)), [op for op in ops if not is_event(op)]
    waits = {qubit: Wait((qubit,)) for op in ops for qubit in op.qubits}
    if len(list(_waves(events))) > 1 or any(q in waits for op in events for q in op.qubits):
        return None
    for op in ops:
        if len(op.qubits) != 1 or not (op.kind is Kind.FENCE or is_pauli(op)):
            return None
        if op.item.label != EMPTY_WAIT:
            waits[op.qubits[0]].ops.append(op)
    return [*events, *waits.values()]


def _layers_between_marks(ops: Sequence[Op], gates: GateSet) -> list[Layer]:
    """Return the layers of the ops outside the marks, which are mostly only runs."""
    if all(map(_belongs_to_runs, ops)):
        return [Layer(ops)]
    return [replace(layer, marked=not layer.is_wave) for layer in read_layers(ops, gates)]


def _belongs_to_runs(op: Op) -> bool:
    return op.kind is Kind.ONE or is_segment_mark(op)


def joined_runs(layers: Iterable[Layer]) -> list[Layer]:
    """Return the layers as `read_layers` would: runs alone go to the front of the next layer."""
    joined: list[Layer] = []
    waiting: list[Op] = []
    for layer in layers:
        if layer.steps:
            joined.append(replace(layer, runs=[*waiting, *layer.runs]) if waiting else layer)
            waiting = []
        else:
            waiting += layer.runs
    return [*joined, Layer(waiting)]


class _Reader:
    """Sorts ops into steps and barriers, and gives each step the one-qubit gates before it.

    Attributes:
        found: The steps and barriers in time order, each with its runs.
        runs: Each qubit's one-qubit gates since its latest step.
    """

    def __init__(self, gates: GateSet) -> None:
        self.found: list[tuple[Step, list[Op]]] = []
        self.runs: dict[int, list[Op]] = defaultdict(list)
        self._gates = gates
        self._waits: dict[int, Wait] = {}  # The wait that is a qubit's latest step.
        self._fenced: set[int] = set()  # Qubits with a barrier after the pulses of their run.

    def add(self, op: Op) -> None:
        if op.kind is Kind.ONE:
            if op.qubits[0] in self._fenced and op.name not in VIRTUAL:
                self._wait(op.qubits[0])
            self.runs[op.qubits[0]].append(op)
        elif op.name == "barrier":
            pulsed = (q for q in op.qubits if any(g.name not in VIRTUAL for g in self.runs[q]))
            self._fenced.update(pulsed)
            self.found.append((op, []))
        elif op.name == "delay":
            self._wait(op.qubits[0]).ops.append(op)
        else:
            self.found.append((op, [g for q in op.qubits for g in self.runs.pop(q, ())]))
            self._fenced.difference_update(op.qubits)
            for qubit in op.qubits:
                self._waits.pop(qubit, None)

    def _wait(self, qubit: int) -> Wait:
        """End a qubit's run with a wait. Paulis join the latest wait, to keep decoupling whole."""
        run = self.runs.pop(qubit, [])
        self._fenced.discard(qubit)
        if qubit not in self._waits or not all(map(is_pauli, run)):
            self._waits[qubit] = Wait((qubit,))
            self.found.append((self._waits[qubit], run))
        elif run:
            self._waits[qubit].ops += [*run, self._gates.barrier((qubit,))]
        return self._waits[qubit]


def _gate_layers(
    ops: Iterable[Op], gates: GateSet, spans: Mapping[tuple[int, ...], int] = {}
) -> list[Layer]:
    """Return the layers of a circuit without events, with each step as late as it can be."""
    reader = _Reader(gates)
    for op in ops:
        reader.add(op)
    # A place counts back from the end: layers of gates, and then layers of waits before those.
    reached: dict[int, tuple[int, float]] = defaultdict(lambda: (0, 0))
    placed: dict[tuple[int, float], list[tuple[Step, list[Op]]]] = defaultdict(list)
    for step, runs in reversed(reader.found):
        depth, waits = after = max(reached[qubit] for qubit in step.qubits)
        if isinstance(step, Wait):
            placed[depth, waits].append((step, runs))
            after = depth, waits + 1
        elif step.kind is not Kind.FENCE:
            placed[depth, math.inf].append((step, runs))
            after = depth + spans.get(step.qubits, 1), 0
        for qubit in step.qubits:
            reached[qubit] = after
    layers = [
        Layer([op for _, runs in found for op in runs], [step for step, _ in found[::-1]])
        for _, found in sorted(placed.items(), reverse=True)
    ]
    return [*layers, Layer([op for run in reader.runs.values() for op in run])]


def _stages(ops: Sequence[Op]) -> list[list[Op]]:
    """Split a dynamic circuit into stages that are alternately of gates and of events.

    The last stage comes first, and is one of gates. Every qubit waits during a stage of events,
    so there are as few of those as possible.
    """
    reached: dict[int, int] = defaultdict(int)
    stages: dict[int, list[Op]] = defaultdict(list)
    for op in reversed(ops):
        place = max(reached[wire] for wire in wires_of(op))
        place += op.name != "barrier" and place % 2 != is_event(op)
        reached.update(dict.fromkeys(wires_of(op), place))
        stages[place].append(op)
    return [stages[place][::-1] for place in range(max(stages) + 1)]


def _waves(stage: Sequence[Op]) -> Iterator[Layer]:
    """Return the events of a stage in waves, each event as early as it can be.

    Branches that read the same bit can share a wave. Events that cannot be repeated do not share
    one with events that can.
    """
    free: dict[int, int] = defaultdict(int)  # The first wave that may use a qubit or read a bit.
    unread: dict[int, int] = defaultdict(int)  # The first wave that may write a bit.
    waves: dict[tuple[int, bool], list[Op]] = defaultdict(list)
    for op in stage:
        repeats = is_event(op) and can_repeat(op)
        writes = () if op.kind is Kind.BRANCH and repeats else op.clbits
        place = max([*(free[wire] for wire in wires_of(op)), *(unread[bit] for bit in writes)])
        if is_event(op):
            waves[place, repeats].append(op)
            place += 1
        free.update(dict.fromkeys([*op.qubits, *(~bit for bit in writes)], place))
        unread.update({bit: max(unread[bit], place) for bit in op.clbits})
    return (Layer([], events) for _, events in sorted(waves.items()))


def earliest_layers(ops: Sequence[Op]) -> list[Layer]:
    """Return layers of two-qubit gates alone, each gate as early as it can be.

    This is how the paper twirls. Every other op stays in place, among the runs of a layer.
    """
    before: list[list[Op]] = [[]]
    steps: list[list[Op]] = [[]]
    level: dict[int, int] = {}
    for op in ops:
        if op.kind is Kind.ONE:
            before[level.get(op.qubits[0], 0)].append(op)
            continue
        wires = wires_of(op)
        at = max([level.get(wire, 0) for wire in wires], default=0)
        (steps if op.kind is Kind.TWO else before)[at].append(op)
        at += op.kind is Kind.TWO
        if at == len(steps):
            before.append([])
            steps.append([])
        for wire in wires:
            level[wire] = at
    return [Layer(*parts) for parts in zip(before, steps, strict=True)]


def invert_steps(steps: Sequence[Step], gates: GateSet) -> tuple[list[Layer], float]:
    """Return the inverse of a layer's steps, and its global phase. It may take several layers."""
    if waits := [Wait(step.qubits, step.ops[::-1]) for step in steps if isinstance(step, Wait)]:
        # A wait's pulses are Paulis, each of which is its own inverse up to a phase.
        pulses = [op.item.matrix for wait in waits for op in wait.ops if op.kind is Kind.ONE]
        return [Layer([], waits)], -sum(float(np.angle((m @ m)[0, 0])) for m in pulses)
    key = tuple(step for step in steps if isinstance(step, Op))
    if key not in gates.inverses:
        ops, phase = invert_all(key, gates, invert_with_same_errors)
        gates.inverses[key] = _gate_layers(ops, gates), phase
    return gates.inverses[key]


def invert_layers(layers: Sequence[Layer], gates: GateSet) -> tuple[list[Layer], float]:
    """Return the mirror image of the layers, and its global phase.

    Each qubit waits in the mirror image for as long, and in the same states, as in the layers.
    """
    mirrored: list[Layer] = []
    phase = 0.0
    for layer in reversed(layers):
        steps, of_steps = invert_steps(layer.steps, gates)
        runs, of_runs = invert_all(layer.runs, gates)
        mirrored += [*steps, Layer(runs)]
        phase += of_steps + of_runs
    return mirrored, phase
