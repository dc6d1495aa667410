"""The Qiskit circuit of a template: a twirl plan, with native gates of free angles in its slots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, ParameterExpression, ParameterVector

from ..passes.rules.fixed_gates import FIXED_GATES
from ..passes.rules.forms import Form, Sequence1q, is_free
from ..passes.rules.gate_set import GateSet
from ..passes.rules.operations import Op
from ..passes.rules.twirl_plan import Slot
from .size import measure_size

#: The register that every circuit ends by measuring into. It has the lowest classical bits, and
#: more underscores after its name than any register of a dynamic circuit's own.
REGISTER = "meas"
_HAS_PARAMETERS = ParameterExpression | QuantumCircuit  # An angle, or a branch.
_Prototype = tuple[CircuitInstruction, list[float | None]]
#: Gate sequences, each with the slots that it fills. Their angles come in this order.
SlotGroups = Sequence[tuple[Sequence1q, Sequence[Slot]]]


def result_register(names: Iterable[str]) -> str | None:
    """Return which of a circuit's registers holds its result, if any is named so."""
    return max((name for name in names if name.rstrip("_") == REGISTER), default=None)


def result_width(circuit: QuantumCircuit) -> int:
    """Return how many bits a template's result has."""
    return len(circuit.cregs[0])


def is_dynamic(circuit: QuantumCircuit) -> bool:
    """Tell whether a template's circuit measures or resets before its end."""
    return len(circuit.cregs) > 1 or "reset" in circuit.count_ops()


def structure(
    steps: Sequence[Op | Slot], members: SlotGroups, gates: GateSet, qubits: Sequence[int]
) -> Hashable:
    """Return what is equal for two plans exactly if they have the same `SlotCircuit`."""
    codes: dict[Op | Slot, int] = {}
    for group, (_, slots) in enumerate(members):
        codes |= {slot: ~(slot.qubit * len(members) + group) for slot in slots}
    contents: dict[Hashable, int] = {}
    for step in dict.fromkeys(steps):
        if step not in codes:
            ops = step.gates if isinstance(step, Slot) else [step]
            content = tuple((op.signature, op.qubits, op.item.clbits) for op in ops)
            codes[step] = contents.setdefault(content, len(contents))
    order = np.array([codes[step] for step in steps], np.int32).tobytes()
    return order, tuple(contents), gates.form, len(gates.wires), gates.registers, tuple(qubits)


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
        self, steps: Sequence[Op | Slot], members: SlotGroups, gates: GateSet, qubits: Sequence[int]
    ) -> None:
        taken = [register.name for register in gates.registers]
        last = result_register(taken)
        register = ClassicalRegister(len(qubits), f"{last}_" if last else REGISTER)
        wires = list(gates.wires) if "q" in taken else QuantumRegister(len(gates.wires), "q")
        self.circuit = QuantumCircuit(wires, register, *gates.registers, name="iczne")
        if gates.form.fixed_gates:
            self.circuit.metadata[FIXED_GATES] = list(gates.form.fixed_gates)
        counts = [len(slots) * _count_angles(sequence) for sequence, slots in members]
        idle, idle_angles = gates.form.general[-1]
        self.spare = 0 if any(counts) else len(idle_angles)
        # A vector is six times smaller to send than separate parameters, and faster to make.
        vector = list(ParameterVector("_z", sum(counts) + self.spare))
        writers: dict[Slot, _Writer] = {}
        for (sequence, slots), start in zip(members, np.cumsum([0, *counts]), strict=False):
            writers |= dict.fromkeys(slots, _Writer(sequence, gates, iter(vector[start:])))
        plain = self._write(steps, writers)
        if self.spare and gates.form.classes:  # A vendor's pulse does something at any angle.
            self.circuit.global_phase = sum(vector)
        elif self.spare:
            self.circuit.append(gates.form.gate(idle, vector), qubits[:1])
        self.circuit.barrier(list(qubits))
        self.circuit.measure(list(qubits), register)

        angles = (p for op in plain for p in op.item.params if isinstance(p, _HAS_PARAMETERS))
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
    return sum(is_free(angle) for _, angles in sequence for angle in angles)


@cache
def _prototypes(form: Form, sequence: Sequence1q) -> list[_Prototype]:
    """Return a sequence's instructions, each with its constant angles and None for a free one."""
    model = QuantumCircuit(1)
    for gate in form.gates(sequence, (0, 0, 0)):
        model.append(gate, [0])
    # A copy forgets the Python objects of standard gates, whose angles `replace` would leave stale.
    return [
        (item, [None if is_free(angle) else angle[3] for angle in angles])
        for item, (_, angles) in zip(model.copy().data, sequence, strict=True)
    ]


class _Writer:
    """Appends a gate sequence to a circuit, with new parameters each time."""

    def __init__(self, sequence: Sequence1q, gates: GateSet, parameters: Iterator[Any]) -> None:
        self._form, self._wires = gates.form, gates.wires
        self._prototypes = _prototypes(gates.form, sequence)
        self._parameters = parameters
        self._items: dict[int, list[_Prototype]] = {}

    def write(self, qubit: int, append: Any) -> None:
        if qubit not in self._items:
            wire = [self._wires[qubit]]
            self._items[qubit] = [(item.replace(qubits=wire), a) for item, a in self._prototypes]
        parameters = self._parameters
        standard = not self._form.classes
        for item, angles in self._items[qubit]:
            if None not in angles:
                append(item)
            elif standard and len(angles) == 1:  # The hottest line of `prepare`.
                append(item.replace(params=(next(parameters),)))
            else:
                values = [next(parameters) if angle is None else angle for angle in angles]
                append(CircuitInstruction(self._form.gate(item.name, values), item.qubits))
