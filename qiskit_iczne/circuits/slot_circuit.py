"""The Qiskit circuit of a template: a twirl plan, with native gates of free angles in its slots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, ParameterExpression, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping

from ..passes.gate_set import GateSet
from ..passes.one_qubit import Sequence1q
from ..passes.operations import Op
from ..passes.twirl_plan import Slot
from .size import measure_size

#: The register that every circuit measures into.
REGISTER = "meas"
_STANDARD_GATES = get_standard_gate_name_mapping()
#: Gate sequences, each with the slots that it fills. Their angles come in this order.
Members = Sequence[tuple[Sequence1q, Sequence[Slot]]]


def structure(
    steps: Sequence[Op | Slot], members: Members, gates: GateSet, qubits: Sequence[int]
) -> Hashable:
    """Return what is equal for two plans exactly if they have the same `SlotCircuit`."""
    codes: dict[Op | Slot, int] = {}
    for group, (_, slots) in enumerate(members):
        codes |= {slot: ~(slot.qubit * len(members) + group) for slot in slots}
    contents: dict[Hashable, int] = {}
    for step in dict.fromkeys(steps):
        if step not in codes:
            ops = step.gates if isinstance(step, Slot) else [step]
            content = tuple((op.signature, op.qubits) for op in ops)
            codes[step] = contents.setdefault(content, len(contents))
    order = np.array([codes[step] for step in steps], np.int32).tobytes()
    return order, tuple(contents), gates.form.basis, len(gates.wires), tuple(qubits)


class SlotCircuit:
    """A measured circuit, built from a plan's steps.

    Attributes:
        circuit: The circuit.
        names: Its parameters: the slots' angles, then the `spare` ones, then the `passed` ones.
        spare: The angles of a gate that does nothing. A sampler tells rows apart only if they have
            values, so there is always a parameter.
        passed: The user's parameters that stay in the circuit.
        size: What one row of it costs.
    """

    def __init__(
        self, steps: Sequence[Op | Slot], members: Members, gates: GateSet, qubits: Sequence[int]
    ) -> None:
        register = ClassicalRegister(len(qubits), REGISTER)
        self.circuit = QuantumCircuit(
            QuantumRegister(len(gates.wires), "q"), register, name="iczne"
        )
        counts = [len(slots) * _count_angles(sequence) for sequence, slots in members]
        idle = _STANDARD_GATES[gates.form.general[-1][0]]
        self.spare = 0 if any(counts) else len(idle.params)
        # A vector is six times smaller to send than separate parameters, and faster to make.
        vector = list(ParameterVector("_z", sum(counts) + self.spare))
        writers: dict[Slot, _Writer] = {}
        for (sequence, slots), start in zip(members, np.cumsum([0, *counts]), strict=False):
            writers |= dict.fromkeys(slots, _Writer(sequence, gates, iter(vector[start:])))
        plain = self._write(steps, writers)
        if self.spare:
            self.circuit.append(idle.base_class(*vector), qubits[:1])
        self.circuit.barrier(list(qubits))
        self.circuit.measure(list(qubits), register)

        angles = (p for op in plain for p in op.item.params if isinstance(p, ParameterExpression))
        self.passed = list(dict.fromkeys(p for angle in angles for p in angle.parameters))
        self.names = tuple(parameter.name for parameter in (*vector, *self.passed))
        self.size = measure_size(steps, plain, members, gates, qubits)

    def _write(self, steps: Sequence[Op | Slot], writers: dict[Slot, _Writer]) -> Counter[Op]:
        """Append the steps, and return the ops that went in as they are."""
        plain: list[Op] = []
        append = self.circuit._append  # Qiskit's documented path for valid instructions.
        for step in steps:
            if isinstance(step, Op):
                plain.append(step)
                append(step.item)
            elif step in writers:
                writers[step].write(step.qubit, append)
            else:
                plain += step.gates
                for op in step.gates:
                    append(op.item)
        return Counter(plain)


#: The circuits that are in use, by their `structure`.
KnownCircuits = WeakValueDictionary[Hashable, SlotCircuit]


def _count_angles(sequence: Sequence1q) -> int:
    return sum(any(angle[:3]) for _, angles in sequence for angle in angles)


@cache
def _prototypes(sequence: Sequence1q) -> list[tuple[CircuitInstruction, list[float | None]]]:
    """Return a sequence's instructions, each with its constant angles and None for a free one."""
    model = QuantumCircuit(1)
    for name, _ in sequence:
        model.append(_STANDARD_GATES[name], [0])
    # A copy forgets the Python gate objects, whose parameters `replace` would leave stale.
    return [
        (item, [None if any(angle[:3]) else angle[3] for angle in angles])
        for item, (_, angles) in zip(model.copy().data, sequence, strict=True)
    ]


class _Writer:
    """Appends a gate sequence to a circuit, with new parameters each time."""

    def __init__(self, sequence: Sequence1q, gates: GateSet, parameters: Iterator[Any]) -> None:
        self._prototypes, self._wires = _prototypes(sequence), gates.wires
        self._parameters = parameters
        self._items: dict[int, list[tuple[CircuitInstruction, list[float | None]]]] = {}

    def write(self, qubit: int, append: Any) -> None:
        if qubit not in self._items:
            wire = [self._wires[qubit]]
            self._items[qubit] = [(item.replace(qubits=wire), a) for item, a in self._prototypes]
        parameters = self._parameters
        for item, angles in self._items[qubit]:
            if not angles:
                append(item)
            elif len(angles) == 1:  # The common case, and the hottest line of `prepare`.
                append(item.replace(params=(next(parameters),)))
            else:
                append(item.replace(params=[next(parameters) if a is None else a for a in angles]))
