"""One circuit's templates, folded gate by gate as in the paper."""

from __future__ import annotations

import gc
import hashlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_

import numpy as np

from ..data import CircuitKind, CircuitProfile
from ..passes.append_inverse import append_inverse
from ..passes.fold import count_folds, fold, foldable
from ..passes.rules.gate_set import GateSet
from ..passes.rules.operations import Kind, Op, is_event, wires_of
from ..passes.rules.padding import Padding
from ..passes.rules.twirl_plan import Sites, Slot, plan_no_twirls, plan_twirls
from .slot_circuit import KnownCircuits
from .template import Template

#: The relative spread of an observable's sensitivity among successive gates of a pair.
_GATE_VARIATION = 0.2


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A plan has many small objects and no cycles, so collecting would only double its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@dataclass(frozen=True)
class TemplateOptions:
    """The choices that shape a circuit's templates.

    Attributes:
        qubits: The qubits to measure.
        final: Those of them that end in a slot.
        uniform: See `Template`.
        layered: Fold whole layers, as `LayerTemplateSet` does.
        seed: Fixes the gates of a fractional fold, unless it is `layered`.
        padding: What a scheduler had added. Each layer gets its own in its place.
    """

    qubits: tuple[int, ...]
    final: tuple[int, ...]
    twirl: bool
    neighbors: bool
    uniform: bool
    layered: bool
    seed: int
    padding: Padding


class TemplateSet:
    """The circuits that IC-ZNE runs for one circuit. Each template is built on first use."""

    def __init__(
        self, ops: Sequence[Op], gates: GateSet, options: TemplateOptions, known: KnownCircuits
    ) -> None:
        self._known = known
        self.gates, self.options = gates, options
        # Fences on other qubits would make a simulator carry them along.
        used = set(options.qubits)
        narrowed = {}
        for op in set(ops):
            if op.kind is Kind.FENCE and not used.issuperset(op.qubits):
                inside = tuple(q for q in op.qubits if q in used)
                narrowed[op] = gates.barrier(inside) if inside else None
        self.ops = [kept for op in ops if (kept := narrowed.get(op, op))]
        self._positions = foldable(self.ops, gates.wires)
        #: How many steps can be folded.
        self.step_count = len(self._positions)
        #: Whether it has a mid-circuit measurement, a reset or an ``if``.
        self.dynamic = any(map(is_event, set(ops)))
        self._templates: dict[Hashable, Template] = {}

    @property
    def size(self) -> int:
        """The instructions that it holds in memory."""
        return len(self.ops) + sum(len(t.circuit.data) for t in list(self._templates.values()))

    @cached_property
    def digest(self) -> bytes:
        """A hash of the circuit that is the same in every process."""
        numbers: dict[Op, int] = {}
        order = np.array([numbers.setdefault(op, len(numbers)) for op in self.ops], np.int32)
        names = [
            (op.name, op.qubits, *map(str, () if op.kind is Kind.BRANCH else op.item.params))
            for op in numbers
        ]
        return hashlib.blake2b(repr(names).encode() + order.tobytes()).digest()

    @cached_property
    def light_cones(self) -> np.ndarray:
        """Shape (qubits, qubits): row q marks those that gates and bits link to q's last state."""
        qubits = self.options.qubits
        reach = {qubit: 1 << bit for bit, qubit in enumerate(qubits)}
        links = {op for op in set(self.ops) if is_event(op)}
        links.update(self.ops[position] for position in self._positions)
        for op in filter(links.__contains__, self.ops):
            wires = wires_of(op)
            reach |= dict.fromkeys(wires, reduce(or_, (reach.get(wire, 0) for wire in wires)))
        bits = [[reach[qubit] >> bit & 1 for bit in range(len(qubits))] for qubit in qubits]
        return np.array(bits, bool).reshape(len(qubits), len(qubits))

    def variants(self, factor: float) -> int:
        """Return how many expectation circuits share a factor's rows."""
        return 1

    def fold_error(self, factor: float, profile: CircuitProfile | None) -> float:
        """Return a factor's standard error from folding some steps more often than others."""
        if not self.step_count:
            return 0.0
        variants = self.variants(factor)
        folds = count_folds(self.step_count, factor)
        share = variants * folds % self.step_count / self.step_count
        near = self.step_count * min(1, 4 / len(self.options.qubits))  # A local term feels these.
        error = 2 * _GATE_VARIATION * np.sqrt(share * (1 - share) / near) / variants
        # Variants that differ much in noise decay more slowly, together, than their mean noise.
        mixing = profile.rate * profile.largest_layer**2 / 2 if profile and variants > 1 else 0
        return float(np.hypot(error, mixing))

    def template(
        self, kind: CircuitKind, factor: float, variant: int, profile: CircuitProfile | None
    ) -> Template:
        """Return a kind of circuit at a noise factor."""
        window = profile.skeleton if profile and kind is CircuitKind.SKELETON else None
        key = kind, factor, variant, window
        if key not in self._templates:
            options = self.options
            with _without_garbage_collection():
                if kind is CircuitKind.CALIBRATION:  # Basis states, with a final slot's pulses.
                    plan = plan_no_twirls([], options.qubits)
                else:
                    plan = self._plan(*key)
                template = Template(
                    *plan, self.gates, options.qubits, uniform=options.uniform, known=self._known
                )
                del plan  # Or the collector's next pass would walk through it all the same.
            self._templates[key] = template
        return self._templates[key]

    def _plan(
        self, kind: CircuitKind, factor: float, variant: int, window: tuple[int, int] | None
    ) -> tuple[list[Op | Slot], Sites]:
        gates, options = self.gates, self.options
        rng = np.random.default_rng(options.seed)  # The same folds for both circuits.
        ops, _ = fold(
            self.ops,
            self._positions,
            factor,
            gates,
            order="random",
            rng=rng,
            fenced=not options.twirl,
        )
        if kind is CircuitKind.INVERTED:
            ops, _ = append_inverse(_without_last_gates(ops) if options.twirl else ops, gates)
        if options.twirl:
            return plan_twirls(
                ops,
                gates,
                neighbors=options.neighbors,
                final=options.final,
                padded=options.padding.qubits,
            )
        return plan_no_twirls(ops, options.final)


def _without_last_gates(ops: Sequence[Op]) -> list[Op]:
    """Drop each qubit's last one-qubit gates, which U† would undo at once.

    In the expectation circuit they merge into the final slot, whose noise calibration removes.
    """
    closed: set[int] = set()
    kept = []
    for op in reversed(ops):
        if op.kind is Kind.ONE and op.qubits[0] not in closed:
            continue
        if op.kind in (Kind.TWO, Kind.OPAQUE):
            closed.update(op.qubits)
        kept.append(op)
    return kept[::-1]
