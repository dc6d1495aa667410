"""The default method's templates, which fold whole layers. docs/method.md says what each is for."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from math import pi

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping

from ..data import CircuitKind
from ..passes.fold import count_folds
from ..passes.rules.gate_set import GateSet
from ..passes.rules.operations import Kind, Op, distinct_ops, make
from ..passes.rules.twirl_plan import Planner, Sites, Slot
from ..passes.rules.twirl_sets import IDLE, UNTWIRLED, TwirlSet, twirl_set
from .layers import (
    Layer,
    LayerInverter,
    Step,
    Wait,
    count_variants,
    fold_layers,
    read_layers,
    share_folds,
    step_seconds,
)
from .slot_circuit import KnownCircuits
from .template_set import TemplateOptions, TemplateSet

#: Two-qubit rotations. At the angle π/2 they are Clifford gates, with much the same noise.
_ROTATIONS = ("rzz", "rxx", "ryy", "rzx")
_STANDARD_GATES = get_standard_gate_name_mapping()


class LayerTemplateSet(TemplateSet):
    """The circuits that the default method runs for one circuit.

    Attributes:
        layers: The circuit. The last layer has no steps.
    """

    def __init__(
        self, ops: Sequence[Op], gates: GateSet, options: TemplateOptions, known: KnownCircuits
    ) -> None:
        super().__init__(ops, gates, options, known)
        self.layers = read_layers(self.ops, gates)
        self.step_count = sum(len(layer.steps) for layer in self.layers)
        self._inverter = LayerInverter(gates)
        self._twirl_sets: dict[Hashable, TwirlSet] = {}

    @cached_property
    def first_layers(self) -> dict[int, int]:
        """For each qubit that has a step, the layer of its first."""
        layers = reversed(list(enumerate(self.layers)))
        return {q: i for i, layer in layers for step in layer.steps for q in step.qubits}

    @cached_property
    def skeleton(self) -> list[Layer]:
        """The layers' steps alone, with Clifford angles where that can be."""
        layers = [static for layer in self.layers for static in self._unconditional(layer)]
        bare = {step: self._bare(step) for step in {s for layer in layers for s in layer.steps}}
        return [Layer([], [bare[step] for step in layer.steps]) for layer in layers if layer.steps]

    @cached_property
    def layout(self) -> Hashable:
        """What is equal for circuits that have the same skeleton, whatever their other gates."""

        def content(step: Step) -> Hashable:
            ops = step.ops if isinstance(step, Wait) else [step]
            return step.qubits, *(op.signature for op in ops)

        return tuple(frozenset(map(content, layer.steps)) for layer in self.skeleton), self.options

    def _unconditional(self, layer: Layer) -> list[Layer]:
        """Return a layer, or in place of an ``if`` the layers of its gates."""
        if layer.branch is None:
            return [layer]
        wires = self.gates.wires
        inside = distinct_ops([layer.branch], wires)
        ops = [
            make(op.item, op.qubits, wires) for op in inside if op.kind in (Kind.TWO, Kind.OPAQUE)
        ]
        return read_layers(ops, self.gates)

    def _bare(self, step: Step) -> Step:
        if isinstance(step, Wait) or step.name not in _ROTATIONS:
            return step
        quarter = self.gates.op(_STANDARD_GATES[step.name].base_class(pi / 2), step.qubits)
        return quarter if self.gates.supports(quarter) else step

    def variants(self, factor: float) -> int:
        """Return how many expectation circuits share a factor's rows."""
        return count_variants(self.step_count, count_folds(self.step_count, factor))

    def _plan(
        self, kind: CircuitKind, factor: float, variant: int, window: tuple[int, int] | None
    ) -> tuple[list[Op | Slot], Sites]:
        if kind is CircuitKind.ECHO:
            return self._echo()
        layers = self.layers if window is None else self.skeleton[slice(*window)]
        steps = sum(len(layer.steps) for layer in layers)
        folds = share_folds(layers, count_folds(steps, factor), variant)
        folded = fold_layers(layers, folds, self._inverter)
        if kind is CircuitKind.EXPECTATION:
            return self._expectation(folded, folds)
        if kind is CircuitKind.INVERTED:
            folded = folded[:-1]  # The inverse would undo the closing gates at once.
        mirrored = [*folded, *self._inverter.circuit(folded)]
        return self._twirl(mirrored, opened=kind is CircuitKind.SKELETON)

    def _expectation(
        self, folded: list[Layer], folds: list[np.ndarray]
    ) -> tuple[list[Op | Slot], Sites]:
        """Return the folded circuit, with spare slots that make its pulses' noise scale exactly.

        A fold adds one slot on either side of a step, which between steps comes to two for each
        slot there was. A qubit's first and last slot gain only one, so a spare one is added. The
        last gets one more, since the calibration takes the noise of one slot away.
        """
        first: dict[int, int] = {}
        last: dict[int, int] = {}
        for layer, counts in zip(self.layers, folds, strict=True):
            for step, count in zip(layer.steps, counts.tolist(), strict=True):
                for qubit in step.qubits:
                    first.setdefault(qubit, count)
                    last[qubit] = count + 1
        steps, sites = self._twirl(folded, opened=False)
        return [*self._identity_pulses(first), *steps, *self._identity_pulses(last)], sites

    def _echo(self) -> tuple[list[Op | Slot], Sites]:
        """Return U† and U, with exactly twice the slots of the expectation circuit."""
        between = Layer([], [Wait((qubit,)) for qubit in sorted(self.first_layers)])
        layers = [*self._inverter.circuit(self.layers), between, *self.layers]
        steps, sites = self._twirl(layers, opened=True)
        return [*steps, *self._identity_pulses(dict.fromkeys(self.first_layers, 1))], sites

    def _identity_pulses(self, slots: dict[int, int]) -> Iterable[Op]:
        """Yield the pulses of so many slots on each qubit, which multiply to the identity."""
        gates = self.gates
        identity = gates.form.gates(gates.form.flat, (0, 0, 0))
        for done in range(max(slots.values(), default=0)):
            qubits = tuple(sorted(qubit for qubit, count in slots.items() if count > done))
            pulses = [gates.op(gate, (qubit,)) for qubit in qubits for gate in identity]
            yield from (gates.barrier(qubits), *pulses, gates.barrier(qubits))

    def _twirl(self, layers: Sequence[Layer], *, opened: bool) -> tuple[list[Op | Slot], Sites]:
        """Give each step a slot before it. An `opened` circuit starts from a basis state."""
        gates = self.gates
        options = self.options
        planner = Planner()
        # All qubits keep in step, so folding multiplies their waits however the device schedules.
        fence = gates.barrier(options.qubits)
        used = set(options.qubits)
        for qubit in options.qubits if opened else ():
            planner.open(qubit)
        for layer in layers:
            for op in (*layer.runs, *layer.events):
                planner.add(op)
            if not layer.steps:
                continue
            for step in layer.steps:
                self._twirl_step(step, planner)
            busy = {qubit for step in layer.steps if isinstance(step, Op) for qubit in step.qubits}
            idle = set(gates.idle_neighbors(busy, used) if options.neighbors else ())
            # Decoupling hardly fits one layer, but a twirl in each keeps errors from adding up.
            for qubit in sorted(idle.union(options.padding.decoupled if busy else ()) - busy):
                planner.twirl((qubit,), IDLE)
            ops = (op for s in layer.steps for op in (s.ops if isinstance(s, Wait) else (s,)))
            planner.steps += [fence, *ops, *self._idling(layer), fence]
        return planner.finish(options.qubits)

    def _idling(self, layer: Layer) -> list[Op]:
        """Return delays for the qubits that a scheduler had padded, and that sit a layer out."""
        if not self.options.padding.qubits:
            return []
        idle = set(self.options.padding.qubits).difference(*(step.qubits for step in layer.steps))
        longest = max(step_seconds(step, self.gates.durations) for step in layer.steps)
        return self.gates.delays(sorted(idle), longest)

    def _twirl_step(self, step: Step, planner: Planner) -> None:
        if isinstance(step, Wait):
            planner.twirl(step.qubits, IDLE)
        elif step.kind is Kind.TWO:
            if step.signature not in self._twirl_sets:
                self._twirl_sets[step.signature] = twirl_set(step)
            planner.twirl(step.qubits, self._twirl_sets[step.signature])
        else:
            for qubit in step.qubits:
                planner.twirl((qubit,), UNTWIRLED)
