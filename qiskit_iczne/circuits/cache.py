"""The cache that lets a loop reuse one circuit's templates."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence

from ..passes.gate_set import GateSet
from ..passes.operations import Op
from .family import Family, Style
from .layered_family import LayeredFamily
from .slot_circuit import KnownCircuits


class FamilyCache:
    """The most recent families, found by their circuits' content, so a changed circuit misses."""

    MAX_FAMILIES, MAX_INSTRUCTIONS = 32, 2_000_000

    def __init__(self) -> None:
        self._families: OrderedDict[Hashable, Family] = OrderedDict()
        self._circuits = KnownCircuits()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(self, ops: Sequence[Op], gates: GateSet, style: Style) -> Family:
        """Return the family of a circuit, from the cache if it is there."""
        content = {op: (op.signature, op.qubits, op.item.clbits) for op in set(ops)}
        neighbours = tuple(frozenset(gates.coupled.get(qubit, ())) for qubit in style.qubits)
        device = len(gates.wires), frozenset(gates.names), neighbours, gates.registers
        key = tuple(map(content.__getitem__, ops)), device, style
        with self._lock:
            if key not in self._families:
                self._families[key] = (LayeredFamily if style.layered else Family)(
                    ops, gates, style, self._circuits
                )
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
