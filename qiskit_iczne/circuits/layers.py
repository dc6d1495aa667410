"""A circuit as layers that can be folded and inverted whole.

Repeating a whole layer repeats all the noise of its time: that of its gates, of their pulses, and
of the qubits that wait for them. Delays, and pulses that barriers keep apart, form layers too.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from qiskit.circuit.library import SGate, SXdgGate, SXGate

from ..passes.fold import fold_branches, foldable
from ..passes.rules.gate_set import GateSet
from ..passes.rules.inverses import Inverter
from ..passes.rules.operations import Kind, Op, is_event, wires_of
from ..passes.rules.timing import VIRTUAL, Durations

#: A fractional factor is spread over at most so many circuits.
MAX_VARIANTS = 4
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@dataclass(eq=False, slots=True)
class Wait:
    """One qubit's delays, and the Pauli pulses between its barriers, kept as the user gave them.

    It is empty where a barrier only separates two runs of pulses. Any Pauli passes through it.
    """

    qubits: tuple[int]
    ops: list[Op] = field(default_factory=list)


#: What is folded: a gate that no slot can absorb, a wait, or an ``if`` that holds such gates.
Step = Op | Wait


def step_seconds(step: Step, durations: Durations) -> float:
    """Return how long a step takes."""
    return sum(map(durations.of, step.ops)) if isinstance(step, Wait) else durations.of(step)


@dataclass(frozen=True, eq=False, slots=True)
class Layer:
    """One-qubit gates, and then either steps or events, or neither.

    Attributes:
        steps: On separate qubits: only gates, only waits, or one ``if``.
        events: Measurements, resets, and branches with nothing to fold, in time order.
    """

    runs: Sequence[Op]
    steps: Sequence[Step] = ()
    events: Sequence[Op] = ()

    @property
    def branch(self) -> Op | None:
        """The ``if`` that is its step, if one is."""
        step = self.steps[0] if self.steps else None
        return step if isinstance(step, Op) and step.kind is Kind.BRANCH else None


def _is_pauli(op: Op) -> bool:
    if op.name in ("rx", "ry", "rz") and not op.item.is_parameterized():
        return abs(math.remainder(op.item.params[0], math.pi)) < 1e-12
    return op.name in ("id", "x", "y", "z")


class _Reader:
    """Sorts ops into steps, each with the one-qubit gates that lead up to it, and barriers."""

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
        """End a qubit's run. Pauli pulses join its latest wait, which keeps a decoupling whole."""
        run = self.runs.pop(qubit, [])
        self._fenced.discard(qubit)
        if qubit not in self._waits or not all(map(_is_pauli, run)):
            self._waits[qubit] = Wait((qubit,))
            self.found.append((self._waits[qubit], run))
        elif run:
            self._waits[qubit].ops += [*run, self._gates.barrier((qubit,))]
        return self._waits[qubit]


def _stages(ops: Sequence[Op]) -> list[list[Op]]:
    """Split ops into stages, the last one first: of gates at even places, and of events at odd.

    Every qubit waits for a stage of events, so there are as few of those as can be.
    """
    reached: dict[int, int] = defaultdict(int)
    stages: dict[int, list[Op]] = defaultdict(list)
    for op in reversed(ops):
        place = max(reached[wire] for wire in wires_of(op))
        place += op.name != "barrier" and place % 2 != is_event(op)
        reached.update(dict.fromkeys(wires_of(op), place))
        stages[place].append(op)
    return [stages[place][::-1] for place in range(max(stages) + 1)]


def _event_layers(events: Sequence[Op], gates: GateSet) -> Iterator[Layer]:
    folded = {events[position] for position in foldable(events, gates.wires)}
    for are_steps, stretch in groupby(events, key=folded.__contains__):
        ops = list(stretch)
        yield from [Layer([], [op]) for op in ops] if are_steps else [Layer([], (), ops)]


def read_layers(ops: Sequence[Op], gates: GateSet) -> list[Layer]:
    """Return the layers, and last one without steps that holds the closing one-qubit gates.

    Everything comes as late as it can, as IBM's service schedules it, so that qubits wait in |0⟩.
    """
    if not any(map(is_event, set(ops))):
        return _gate_layers(ops, gates)
    return [
        layer
        for place, stage in reversed(list(enumerate(_stages(ops))))
        for layer in (_event_layers if place % 2 else _gate_layers)(stage, gates)
    ]


def _gate_layers(ops: Iterable[Op], gates: GateSet) -> list[Layer]:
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
            after = depth + 1, 0
        for qubit in step.qubits:
            reached[qubit] = after
    layers = [
        Layer([op for _, runs in found for op in runs], [step for step, _ in found[::-1]])
        for _, found in sorted(placed.items(), reverse=True)
    ]
    return [*layers, Layer([op for run in reader.runs.values() for op in run])]


class LayerInverter:
    """Inverts layers for one gate set, each distinct set of steps once."""

    def __init__(self, gates: GateSet) -> None:
        self.gates = gates
        self._inverter = Inverter(gates)
        self._known: dict[tuple[Step, ...], list[Layer]] = {}

    def steps(self, steps: Sequence[Step]) -> list[Layer]:
        """Return the inverse of a layer's steps. It may take more than one layer."""
        key = tuple(steps)
        if key not in self._known:
            waits = [Wait(step.qubits, step.ops[::-1]) for step in steps if isinstance(step, Wait)]
            ops = [op for step in steps[::-1] if isinstance(step, Op) for op in self._gate(step)]
            self._known[key] = [Layer([], waits)] if waits else read_layers(ops, self.gates)
        return self._known[key]

    def _gate(self, op: Op) -> list[Op]:
        """Return a gate's inverse, whose noise should hurt a Pauli as much as the gate's own does.

        ECR turns X into Y on its first qubit and Y into Z on its second, so a second one would meet
        other errors than the first. Between quarter turns it meets the same, as a CX or CZ does.
        """
        if op.name != "ecr" or not op.item.is_standard_gate():
            return self._inverter.gate(op)[0]
        first, second = op.qubits
        s, sx, sxdg = (
            self.gates.one_qubit(gate.to_matrix(), qubit)[0]
            for gate, qubit in ((SGate(), first), (SXGate(), second), (SXdgGate(), second))
        )
        return [*s, *sx, op, *s, *sxdg]

    def circuit(self, layers: Sequence[Layer]) -> list[Layer]:
        """Return the mirror image of the layers, in which each qubit waits in the same states."""
        inverse = []
        for layer in reversed(layers):
            inverse += [*self.steps(layer.steps), Layer(self._inverter.circuit(layer.runs)[0])]
        return inverse


def count_variants(steps: int, folds: int) -> int:
    """Return how many circuits it takes to give each step about the same share of the folds."""
    fewer = min(folds % steps, -folds % steps) if steps else 0
    return min(round(steps / fewer), MAX_VARIANTS) if fewer else 1


def share_folds(layers: Sequence[Layer], folds: int, variant: int) -> list[np.ndarray]:
    """Return how often each step of each layer is folded, so that there are `folds` in all.

    What is left over from an even share goes to whole layers, spread evenly in time, and to part of
    at most two. Each variant picks other layers.
    """
    sizes = np.array([len(layer.steps) for layer in layers])
    steps = int(sizes.sum())
    each, left = divmod(folds, max(steps, 1))
    order = np.argsort(np.arange(len(layers)) * _GOLDEN_RATIO % 1)
    starts = (np.cumsum(sizes[order]) - sizes[order])[np.argsort(order)]
    starts -= variant * steps // count_variants(steps, folds)
    return [
        each + ((start + np.arange(size)) % max(steps, 1) < left)
        for start, size in zip(starts, sizes, strict=True)
    ]


def fold_layers(
    layers: Sequence[Layer], folds: Sequence[np.ndarray], inverter: LayerInverter
) -> list[Layer]:
    """Turn each step G into G (G† G)^n, with n from `folds`, a layer at a time.

    An ``if`` is folded within its branches, and so becomes an event.
    """
    folded = []
    for layer, counts in zip(layers, folds, strict=True):
        if layer.branch is not None:
            folded.append(
                Layer([], (), [fold_branches(layer.branch, int(*counts), inverter.gates)])
            )
            continue
        folded.append(layer)
        for done in range(counts.max(initial=0)):
            steps = [step for step, n in zip(layer.steps, counts.tolist(), strict=True) if n > done]
            folded += [*inverter.steps(steps), Layer([], steps)]
    return folded
