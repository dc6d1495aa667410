"""One circuit's folded, inverted and calibration templates, and the cache that keeps them."""

from __future__ import annotations

import hashlib
import threading
from collections import Counter, OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import Target

from ..exceptions import CircuitError
from ..passes.append_inverse import append_inverse
from ..passes.fold import count_folds, fold, foldable
from ..passes.gate_set import GateSet
from ..passes.operations import Kind, Op, read, require_unitary, split_readout
from ..passes.twirl_plan import plan_no_twirls, plan_twirls
from .template import Template

#: What a two-qubit gate is assumed to be like where the target does not say.
TYPICAL_ERROR, TYPICAL_SECONDS = 0.005, 3e-7
#: The relative spread of an observable's sensitivity among successive gates of a pair.
_GATE_VARIATION = 0.2


def read_unitary(circuit: QuantumCircuit, target: Target | None) -> tuple[list[Op], GateSet]:
    """Return a circuit's ops without its final measurements, checked against the target."""
    wires = list(QuantumRegister(circuit.num_qubits, "q"))
    ops, _ = split_readout(read(circuit, wires))
    require_unitary(ops)
    ops = [op for op in ops if op.qubits]
    while ops and ops[-1].name == "barrier":
        ops.pop()
    for op in set(ops):
        numbers = [p for p in op.item.params if isinstance(p, float)]
        if not np.isfinite(numbers).all():
            raise CircuitError(
                f"The gate '{op.name}' on qubits {op.qubits} has a NaN or infinite angle. "
                "Give finite angles."
            )
    gates = GateSet(ops, wires, target)
    gates.require_native()
    return ops, gates


@dataclass(frozen=True)
class Style:
    """The choices that shape a circuit's templates.

    Attributes:
        qubits: The qubits to measure.
        final: Those of them that end in a slot.
        uniform: See `Template`.
        seed: Fixes the gates of a fractional fold.
    """

    qubits: tuple[int, ...]
    final: tuple[int, ...]
    twirl: bool
    neighbors: bool
    uniform: bool
    seed: int


class Family:
    """The circuits that IC-ZNE runs for one circuit. Each template is built on first use."""

    def __init__(self, ops: Sequence[Op], gates: GateSet, style: Style) -> None:
        self._gates, self._style = gates, style
        # Fences on other qubits would make a simulator carry them along.
        used, narrowed = set(style.qubits), {}
        for op in set(ops):
            if op.kind is Kind.FENCE and not used.issuperset(op.qubits):
                inside = tuple(q for q in op.qubits if q in used)
                narrowed[op] = gates.barrier(inside) if inside else None
        self._ops = [kept for op in ops if (kept := narrowed.get(op, op))]
        self._positions = foldable(self._ops)
        #: How many gates can be folded.
        self.gate_count = len(self._positions)
        self._templates: dict[tuple[float, bool] | None, Template] = {}

    @property
    def size(self) -> int:
        """The instructions that it holds in memory."""
        return len(self._ops) + sum(len(t.circuit.data) for t in list(self._templates.values()))

    @cached_property
    def digest(self) -> bytes:
        """A hash of the circuit that is the same in every process."""
        numbers: dict[Op, int] = {}
        order = np.array([numbers.setdefault(op, len(numbers)) for op in self._ops], np.int32)
        names = [(op.name, op.qubits, *map(str, op.item.params)) for op in numbers]
        return hashlib.blake2b(repr(names).encode() + order.tobytes()).digest()

    @cached_property
    def light_cones(self) -> np.ndarray:
        """Shape (qubits, qubits): row q marks the qubits that gates link to q's last state."""
        qubits = self._style.qubits
        reach = {qubit: 1 << bit for bit, qubit in enumerate(qubits)}
        for position in self._positions:
            joined = 0
            for qubit in self._ops[position].qubits:
                joined |= reach[qubit]
            reach.update(dict.fromkeys(self._ops[position].qubits, joined))
        bits = [[reach[qubit] >> bit & 1 for bit in range(len(qubits))] for qubit in qubits]
        return np.array(bits, bool).reshape(len(qubits), len(qubits))

    def mean_property(self, target: Target | None, name: str, typical: float) -> float:
        """Return the mean error or duration that a target reports for the foldable gates."""
        total = 0.0
        for op, count in Counter(self._ops[position] for position in self._positions).items():
            known = None if target is None else target[op.name].get(op.qubits)
            value = getattr(known, name, None)
            total += count * (typical if value is None else value)
        return total / max(self.gate_count, 1)

    def fold_error(self, factor: float) -> float:
        """Return a factor's standard error from folding some gates and not others."""
        if not self.gate_count:
            return 0.0
        share = count_folds(self.gate_count, factor) % self.gate_count / self.gate_count
        near = self.gate_count * min(1, 4 / len(self._style.qubits))  # A local term feels these.
        return float(2 * _GATE_VARIATION * np.sqrt(share * (1 - share) / near))

    def calibration(self) -> Template:
        """Return the template that prepares basis states with the pulses of a final slot."""
        if None not in self._templates:
            qubits = self._style.qubits
            plan = plan_no_twirls([], qubits)
            self._templates[None] = Template(*plan, self._gates, qubits, uniform=True)
        return self._templates[None]

    def template(self, factor: float, inverted: bool) -> Template:
        """Return the expectation or the inverted circuit at a noise factor."""
        if (factor, inverted) not in self._templates:
            self._templates[factor, inverted] = self._build(factor, inverted)
        return self._templates[factor, inverted]

    def _build(self, factor: float, inverted: bool) -> Template:
        gates, style = self._gates, self._style
        rng = np.random.default_rng(style.seed)  # The same folds for both circuits.
        ops, _ = fold(
            self._ops,
            self._positions,
            factor,
            gates,
            order="random",
            rng=rng,
            fenced=not style.twirl,
        )
        if inverted:
            ops, _ = append_inverse(_without_last_gates(ops) if style.twirl else ops, gates)
        if style.twirl:
            plan = plan_twirls(ops, gates, neighbors=style.neighbors, final=style.final)
        else:
            plan = plan_no_twirls(ops, style.final)
        return Template(*plan, gates, style.qubits, uniform=style.uniform)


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


class FamilyCache:
    """The most recent families, found by their circuits' content, so a changed circuit misses."""

    MAX_FAMILIES, MAX_INSTRUCTIONS = 32, 2_000_000

    def __init__(self) -> None:
        self._families: OrderedDict[Hashable, Family] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(self, ops: Sequence[Op], gates: GateSet, style: Style) -> Family:
        """Return the family of a circuit, from the cache if it is there."""
        content = {op: (op.signature, op.qubits) for op in set(ops)}
        neighbours = tuple(frozenset(gates.coupled.get(qubit, ())) for qubit in style.qubits)
        device = len(gates.wires), frozenset(gates.names), neighbours
        key = tuple(map(content.__getitem__, ops)), device, style
        with self._lock:
            if key not in self._families:
                self._families[key] = Family(ops, gates, style)
            self._families.move_to_end(key)
            return self._families[key]

    def trim(self) -> None:
        """Forget the oldest families until the rest fit the bounds."""
        with self._lock:
            size = sum(family.size for family in self._families.values())
            while len(self._families) > self.MAX_FAMILIES or size > self.MAX_INSTRUCTIONS:
                size -= self._families.popitem(last=False)[1].size
                if not self._families:
                    break
