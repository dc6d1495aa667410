"""The cache that lets a loop reuse one circuit's templates."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

from ..passes.rules.gate_set import GateSet
from ..passes.rules.operations import Op
from .layer_templates import LayerTemplateSet
from .slot_circuit import KnownCircuits
from .template_set import TemplateOptions, TemplateSet


class TemplateCache:
    """The latest circuits' templates. They are found by content, so a changed circuit misses."""

    MAX_CIRCUITS, MAX_INSTRUCTIONS = 32, 2_000_000

    def __init__(self) -> None:
        self._sets: OrderedDict[Hashable, TemplateSet] = OrderedDict()
        self._circuits = KnownCircuits()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(self, ops: Sequence[Op], gates: GateSet, options: TemplateOptions) -> TemplateSet:
        """Return the templates of a circuit, from the cache if it is there."""
        content = {op: (op.signature, op.qubits, op.item.clbits) for op in set(ops)}
        neighbours = tuple(frozenset(gates.coupled.get(qubit, ())) for qubit in options.qubits)
        device = len(gates.wires), frozenset(gates.names), neighbours, gates.registers
        key = tuple(map(content.__getitem__, ops)), device, options
        with self._lock:
            if key not in self._sets:
                kind = LayerTemplateSet if options.layered else TemplateSet
                self._sets[key] = kind(ops, gates, options, self._circuits)
            self._sets.move_to_end(key)
            return self._sets[key]

    @contextmanager
    def trimming(self) -> Iterator[None]:
        """Let templates be built, and then forget the oldest circuits until the rest fit."""
        try:
            yield
        finally:
            with self._lock:
                size = sum(templates.size for templates in self._sets.values())
                while len(self._sets) > self.MAX_CIRCUITS or size > self.MAX_INSTRUCTIONS:
                    size -= self._sets.popitem(last=False)[1].size
                    if not self._sets:  # Another thread may have built more meanwhile.
                        break
