"""The stage that builds circuits: a template for each kind, factor and variant that has rows."""

import threading
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import groupby
from weakref import WeakValueDictionary

from qiskit.transpiler import Target

from ..circuits.aer_instructions import without_copies_of_noise
from ..circuits.flat import without_garbage_collection
from ..circuits.gate_set import target_state
from ..circuits.template import Template
from ..circuits.template_circuit import TemplateCircuit
from ..circuits.twirling import TwirledCircuit
from ..data import Plan, Rows, Share, TemplateKey
from .kinds import KINDS, CircuitKind, final_qubits
from .pub import Pub

Templates = dict[TemplateKey, Template]


class TemplateCache:
    """The templates of the latest circuits, so that a loop builds them once.

    They are found by the circuit's content, so a circuit that was changed is built again. All are
    forgotten when the target changes, because a template follows its gates and its timing.
    """

    MAX_CIRCUITS, MAX_INSTRUCTIONS = 32, 2_000_000

    def __init__(self) -> None:
        self._by_circuit: OrderedDict[Hashable, dict[Hashable, Template]] = OrderedDict()
        self._known: WeakValueDictionary[Hashable, TemplateCircuit] = WeakValueDictionary()
        self._target_state: object = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def build(
        self, keys: Iterable[TemplateKey], pubs: Sequence[Pub], plans: Sequence[Plan]
    ) -> Templates:
        """Return these templates, and run the passes for those that are not in the cache."""
        templates = {}
        if pubs:
            self._forget_if_changed(pubs[0].circuit.gates.target)
        for index, own in groupby(sorted(set(keys)), key=lambda key: key.pub):
            pub, plan = pubs[index], plans[index]
            cached = self._templates_of(pub, plan)
            for key in own:
                kind = KINDS[key.kind]
                noise_factor = kind.factors(plan.noise_factors)[key.factor]
                name = (
                    key.kind if kind.same_circuit_as is None else kind.same_circuit_as,
                    noise_factor,
                    key.variant,
                    plan.calibrations.get(key.kind, Share()).setup,
                )
                if name not in cached:
                    with without_garbage_collection():
                        twirled = _build(kind, pub, plan, noise_factor, key.variant)
                        cached[name] = Template(twirled, self._known)
                templates[key] = cached[name]
        self._trim()
        return templates

    def _forget_if_changed(self, target: Target | None) -> None:
        state = target_state(target)
        with self._lock:
            if state != self._target_state:
                self._target_state = state
                self._by_circuit, self._known = OrderedDict(), WeakValueDictionary()

    def _templates_of(self, pub: Pub, plan: Plan) -> dict[Hashable, Template]:
        circuit, gates = pub.circuit, pub.circuit.gates
        content = {op: (op.signature, op.qubits, op.item.clbits) for op in set(circuit.ops)}
        neighbors = tuple(frozenset(gates.coupled.get(qubit, ())) for qubit in plan.qubits)
        slow = frozenset(gates.spans.items())
        device = len(gates.wires), frozenset(gates.names), neighbors, slow, gates.registers
        settings = plan.form, plan.qubits, final_qubits(plan), circuit.padding
        key = tuple(map(content.__getitem__, circuit.ops)), device, settings
        with self._lock:
            self._by_circuit[key] = cached = self._by_circuit.pop(key, {})
        return cached

    def _trim(self) -> None:
        """Forget the oldest circuits until the rest are within the bounds."""
        with self._lock:
            sizes = [
                sum(len(template.built.circuit.data) for template in list(cached.values()))
                for cached in self._by_circuit.values()
            ]
            total = sum(sizes)
            for size in sizes:
                if len(self._by_circuit) > self.MAX_CIRCUITS or total > self.MAX_INSTRUCTIONS:
                    self._by_circuit.popitem(last=False)
                    total -= size


def _build(
    kind: CircuitKind, pub: Pub, plan: Plan, noise_factor: float, variant: int
) -> TwirledCircuit:
    twirled = kind.build(pub, plan, noise_factor, variant)
    if not pub.circuit.has_inline_noise:
        return twirled
    return without_copies_of_noise(twirled, keep_first=not kind.returns_to_zero)


def template_keys(
    rows: Mapping[int, Sequence[Rows]], pubs: Sequence[Pub], plans: Sequence[Plan]
) -> list[TemplateKey]:
    """Return the templates that the rows of each PUB need."""
    keys = []
    for index, own in rows.items():
        for number, factor in {entry.circuit[:2] for entry in own}:
            kind, plan = KINDS[number], plans[index]
            setup = plan.calibrations.get(number, Share()).setup
            variants = kind.variants(pubs[index], kind.factors(plan.noise_factors)[factor], setup)
            keys += [TemplateKey(index, number, factor, variant) for variant in range(variants)]
    return keys


def count_angles(rows: Iterable[Rows], pub: Pub, plan: Plan) -> float:
    """Estimate the parameter values that some rows send, without building their circuits."""
    counts: Counter[tuple[int, int]] = Counter()
    for _, circuit, count in rows:
        counts[circuit.kind, circuit.factor] += count
    total = 0.0
    for (number, factor), count in counts.items():
        kind = KINDS[number]
        steps = kind.count_steps(pub, plan, kind.factors(plan.noise_factors)[factor])
        slots = 2 * steps * plan.form.has_slots + len(plan.qubits)
        total += 3 * count * slots
    return total
