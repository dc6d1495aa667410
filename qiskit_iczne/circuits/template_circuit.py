"""The Qiskit circuit of a template, which has native gates with free angles in its slots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cache, reduce
from itertools import accumulate
from operator import xor
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, ParameterExpression, ParameterVector

from .euler_bases import FIXED_GATES, EulerBasis, Sequence1q, is_free
from .gate_set import TYPICAL_PULSE, TYPICAL_READOUT, VIRTUAL, GateSet, OpenTarget
from .operations import Op, with_blocks
from .twirling import Part, Slot, TwirledBranch, TwirledCircuit, all_parts

#: The name of the register that a template ends by measuring into. If a dynamic circuit has a
#: register of this name, the template's gets more underscores after its name than any other.
REGISTER = "meas"
#: How the names of a template's *parity registers* begin. Only the mid-circuit calibration has any.
#: They follow the result's register and are as wide, and their parity stands in for the result.
PARITY_REGISTER = "iczne_parity"
#: What an instruction counts towards IBM's limit on the control instructions of each of its qubits.
#: Any other instruction counts 5. Each word of a name is looked up, so that ``measure_2`` counts as
#: a ``measure``, and ``measure_reset`` as both.
_CONTROL = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "rx": 2, "measure": 10, "reset": 17}
_HAS_PARAMETERS = ParameterExpression | QuantumCircuit  # An angle, or a branch.
_Prototype = tuple[CircuitInstruction, list[float | None]]
#: Sequences of native gates, each with the slots that it fills. The template's parameters come in
#: this order.
SlotGroups = Sequence[tuple[Sequence1q, Sequence[Slot]]]


def result_register(names: Iterable[str]) -> str | None:
    """Return which of these register names is that of a template's result, if one is."""
    return max((name for name in names if name.rstrip("_") == REGISTER), default=None)


def result_width(circuit: QuantumCircuit) -> int:
    """Return how many bits a template's result has."""
    return len(circuit.cregs[0])


def result_outcomes(circuit: QuantumCircuit, outcomes: list[int]) -> list[int]:
    """Turn outcomes of all of a template's bits into numbers whose lowest bits are its result."""
    width, count = result_width(circuit), len(circuit.cregs)
    if not circuit.cregs[-1].name.startswith(PARITY_REGISTER):
        return outcomes
    return [reduce(xor, (each >> k * width for k in range(1, count))) for each in outcomes]


def is_dynamic(circuit: QuantumCircuit) -> bool:
    """Tell whether a template's circuit measures or resets before its end."""
    return len(circuit.cregs) > 1 or any(name.startswith("reset") for name in circuit.count_ops())


def structure(twirled: TwirledCircuit, members: SlotGroups) -> Hashable:
    """Return a key that is equal for two twirled circuits if they have the same Qiskit circuit."""
    steps, gates = list(all_parts(twirled.steps)), twirled.gates
    codes: dict[Part, int] = {}
    for group, (_, slots) in enumerate(members):
        codes |= {slot: ~(slot.qubit * len(members) + group) for slot in slots}
    contents: dict[Hashable, int] = {}
    for step in dict.fromkeys(steps):
        if isinstance(step, TwirledBranch):
            shape = step.op.signature, step.op.qubits, step.op.item.clbits, *map(len, step.blocks)
            codes[step] = contents.setdefault(shape, len(contents))
        elif step not in codes:
            ops = step.gates if isinstance(step, Slot) else [step]
            content = tuple((op.signature, op.qubits, op.item.clbits) for op in ops)
            codes[step] = contents.setdefault(content, len(contents))
    order = np.array([codes[step] for step in steps], np.int32).tobytes()
    return (
        order,
        tuple(contents),
        twirled.basis,
        tuple(sequence for sequence, _ in members),
        len(gates.wires),
        gates.registers,
        twirled.measured,
    )


class TemplateCircuit:
    """A template's circuit, and what one row of it costs. Templates of equal `structure` share it.

    Args:
        twirled: The circuit with slots.
        members: The gates that fill each slot.
        like: A circuit whose wires and registers to use. By default the circuit has the result's
            register first, and after it only the registers that a dynamic circuit needs.

    Attributes:
        circuit: The circuit.
        names: Its parameters: the slots' angles, then the `spare` ones, then the `passed` ones.
        spare: How many parameters belong to a gate that does nothing. A sampler tells rows apart
            only by their values, so a circuit without slots still needs a parameter.
        passed: The user's parameters that stay in the circuit, such as the angle of an rzz.
        control_instructions: Those of the busiest qubit.
        windows: The most stretches in which any one qubit can be idle.
        seconds: The time from the first gate to the end of the readout.
        fixed_angles: How many angles in the circuit are numbers, and not parameters.
    """

    def __init__(
        self, twirled: TwirledCircuit, members: SlotGroups, like: QuantumCircuit | None = None
    ) -> None:
        gates, qubits = twirled.gates, list(twirled.measured)
        basis = twirled.basis
        self.circuit, register = _empty_circuit(gates, len(qubits), like)
        if basis.fixed_gates:
            self.circuit.metadata = self.circuit.metadata | {FIXED_GATES: list(basis.fixed_gates)}
        counts = [len(slots) * _count_angles(sequence) for sequence, slots in members]
        idle, idle_angles = basis.general[-1]
        self.spare = 0 if any(counts) else len(idle_angles)
        # A vector is six times smaller to send than separate parameters, and faster to make.
        vector = ParameterVector("_z", sum(counts) + self.spare)
        writers: dict[Slot, _Writer] = {}
        for (sequence, slots), start in zip(members, accumulate([0, *counts]), strict=False):
            parameters = map(vector.__getitem__, range(start, len(vector)))
            writers |= dict.fromkeys(slots, _Writer(sequence, twirled, parameters))
        written: list[Op] = []
        # That is Qiskit's documented path for instructions which are known to be valid.
        _write(twirled.steps, writers, self.circuit._append, written)
        plain = Counter(written)
        # A vendor's pulse does something at any angle, and a simulator may give any gate noise.
        if self.spare and (basis.classes or isinstance(gates.target, OpenTarget)):
            self.circuit.global_phase = sum(vector)
        elif self.spare:
            self.circuit.append(basis.gate(idle, list(vector)), qubits[:1] or [0])
        if qubits:
            self.circuit.barrier(qubits)
            self.circuit.measure(qubits, register)

        angles = (p for op in plain for p in op.item.params if isinstance(p, _HAS_PARAMETERS))
        self.passed = list(dict.fromkeys(p for angle in angles for p in angle.parameters))
        self.names = (
            *(f"{vector.name}[{i}]" for i in range(len(vector))),
            *(parameter.name for parameter in self.passed),
        )
        branches = Counter(p.op for p in all_parts(twirled.steps) if isinstance(p, TwirledBranch))
        self.control_instructions, self.windows = _busiest_qubit(plain + branches, members, twirled)
        self.seconds = _seconds(twirled, members)
        self.fixed_angles = sum(count * len(op.item.params) for op, count in plain.items())


def _write(
    parts: Iterable[Part], writers: dict[Slot, _Writer], append: Any, plain: list[Op]
) -> None:
    """Append the parts' instructions, and add the ops that went in as they are to `plain`."""
    for part in parts:
        if isinstance(part, Op):
            plain.append(part)
            append(part.item)
        elif isinstance(part, TwirledBranch):
            blocks: list[list[CircuitInstruction]] = [[] for _ in part.blocks]
            for block, items in zip(part.blocks, blocks, strict=True):
                _write(block, writers, items.append, plain)
            append(with_blocks(part.op, blocks))
        elif part in writers:
            writers[part].write(part.qubit, append)
        else:
            plain += part.gates
            for op in part.gates:
                append(op.item)


def _empty_circuit(
    gates: GateSet, width: int, like: QuantumCircuit | None
) -> tuple[QuantumCircuit, ClassicalRegister]:
    """Return a circuit without instructions, and its register for `width` measured bits."""
    taken = [register.name for register in gates.registers]
    last = result_register(taken)
    register = ClassicalRegister(width, f"{last}_" if last else REGISTER)
    if like is None:
        wires = list(gates.wires) if "q" in taken else QuantumRegister(len(gates.wires), "q")
        return QuantumCircuit(wires, register, *gates.registers, name="iczne"), register
    circuit = like.copy_empty_like()
    circuit.global_phase = 0
    if width:
        circuit.add_register(register)
    return circuit, register


def _count_angles(sequence: Sequence1q) -> int:
    return sum(is_free(angle) for _, angles in sequence for angle in angles)


@cache
def _prototypes(basis: EulerBasis, sequence: Sequence1q) -> list[_Prototype]:
    """Return a sequence's instructions, each with its constant angles and None for a free one."""
    model = QuantumCircuit(1)
    for gate in basis.gates(sequence, (0, 0, 0)):
        model.append(gate, [0])
    # A copy forgets the Python objects of standard gates, whose angles `replace` would leave stale.
    return [
        (item, [None if is_free(angle) else angle[3] for angle in angles])
        for item, (_, angles) in zip(model.copy().data, sequence, strict=True)
    ]


class _Writer:
    """Appends a gate sequence to a circuit, with new parameters each time."""

    def __init__(
        self, sequence: Sequence1q, twirled: TwirledCircuit, parameters: Iterator[Any]
    ) -> None:
        self._basis, self._wires = twirled.basis, twirled.gates.wires
        self._prototypes = _prototypes(twirled.basis, sequence)
        self._parameters = parameters
        self._items: dict[int, list[_Prototype]] = {}

    def write(self, qubit: int, append: Any) -> None:
        if qubit not in self._items:
            wire = [self._wires[qubit]]
            self._items[qubit] = [(item.replace(qubits=wire), a) for item, a in self._prototypes]
        parameters = self._parameters
        standard = not self._basis.classes
        for item, angles in self._items[qubit]:
            if None not in angles:
                append(item)
            elif standard and len(angles) == 1:  # The hottest line of `prepare`.
                append(item.replace(params=(next(parameters),)))
            else:
                values = [next(parameters) if angle is None else angle for angle in angles]
                append(CircuitInstruction(self._basis.gate(item.name, values), item.qubits))


def _control_instructions(item: CircuitInstruction) -> int:
    """Return a bound on what an instruction counts on any one of its qubits."""
    blocks = item.operation.blocks if item.is_control_flow() else ()
    inside = sum(_control_instructions(inner) for block in blocks for inner in block.data)
    known = [_CONTROL[word] for word in item.name.split("_") if word in _CONTROL]
    return sum(known or [5]) + inside


def _ends_window(op: Op) -> bool:
    """Tell whether a qubit may have to wait for others before an instruction."""
    return len(op.qubits) > 1 or op.name == "barrier"


def _windows_of_delays(twirled: TwirledCircuit) -> list[int]:
    """Return how many delays of each qubit are idle windows that `_ends_window` does not count."""
    windows, waiting = [0] * len(twirled.gates.wires), set[int]()
    for part in all_parts(twirled.steps):
        step = part.op if isinstance(part, TwirledBranch) else part
        for qubit in waiting.intersection(step.qubits if isinstance(step, Op) else [step.qubit]):
            windows[qubit] += not (isinstance(step, Op) and _ends_window(step))
            waiting.remove(qubit)
        if isinstance(step, Op) and step.name == "delay":
            waiting.update(step.qubits)
    return windows


def _busiest_qubit(
    plain: Counter[Op], members: SlotGroups, twirled: TwirledCircuit
) -> tuple[int, int]:
    """Return the most control instructions, and the most idle windows, that any qubit has."""
    control = [0] * len(twirled.gates.wires)
    has_delays = any(op.name == "delay" for op in plain)
    windows = _windows_of_delays(twirled) if has_delays else [0] * len(control)
    for op, count in plain.items():
        each = _control_instructions(op.item)
        for qubit in op.qubits:
            control[qubit] += count * each
            windows[qubit] += count * _ends_window(op)
    for sequence, slots in members:
        each = sum(_CONTROL.get(name, 5) for name, _ in sequence)
        for slot in slots:
            control[slot.qubit] += each
    return max(control) + _CONTROL["measure"], max(windows) + 2


def _seconds(twirled: TwirledCircuit, members: SlotGroups) -> float:
    """Return how long the circuit takes, with its readout."""
    durations = twirled.gates.durations
    pulses: dict[Slot, int] = {}
    for sequence, slots in members:
        pulses |= dict.fromkeys(slots, sum(name not in VIRTUAL for name, _ in sequence))
    clock = [0.0] * len(twirled.gates.wires)
    pulse = [durations.reported("sx", (qubit,)) or TYPICAL_PULSE for qubit in range(len(clock))]
    for part in all_parts(twirled.steps):  # Both blocks of an if are counted, to be safe.
        step = part.op if isinstance(part, TwirledBranch) else part
        if isinstance(step, Op):
            end = max(map(clock.__getitem__, step.qubits)) if step.qubits else 0.0
            end += durations.of(step)
            for qubit in step.qubits:
                clock[qubit] = end
        elif step in pulses:
            clock[step.qubit] += pulses[step] * pulse[step.qubit]
        else:
            clock[step.qubit] += sum(map(durations.of, step.gates))
    readouts = [durations.reported("measure", (q,)) or TYPICAL_READOUT for q in twirled.measured]
    return max(clock) + max(readouts, default=0.0)
