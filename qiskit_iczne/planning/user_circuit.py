"""The user's circuit, read into the flat circuit that the estimator hands to the passes."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, SessionEquivalenceLibrary
from qiskit.transpiler import PassManager, Target, TranspilerError
from qiskit.transpiler.passes import BasisTranslator, HighLevelSynthesis

from ..circuits.aer_instructions import aer_names, is_aer_instruction, read_aer_instructions
from ..circuits.control_flow import with_only_ifs
from ..circuits.flat import FlatCircuit
from ..circuits.gate_set import Durations, GateSet, OpenTarget
from ..circuits.operations import (
    Kind,
    Op,
    distinct_ops,
    is_event,
    is_reset,
    is_segment_mark,
    qubits_in_use,
    read,
    split_readout,
)
from ..circuits.padding import Padding, remove_padding
from ..circuits.stretches import remove_stretches
from ..exceptions import CircuitError


def read_circuit(
    circuit: QuantumCircuit, target: Target | None, *, keep_padding: bool, init_qubits: bool
) -> FlatCircuit:
    """Return a circuit without its stretches, opening resets and final measurements.

    The only control flow that is left in it is ``if``.

    Args:
        circuit: The user's circuit.
        target: The device.
        keep_padding: Leave the delays that a scheduler added in the circuit.
        init_qubits: Whether the device resets its qubits before each shot.

    Raises:
        CircuitError: For an instruction that is not native, or that cannot be folded.
    """
    wires = list(QuantumRegister(circuit.num_qubits, "q"))
    circuit, pulsed = remove_stretches(with_only_ifs(circuit))
    ops = read(circuit, wires)
    if names := _names_to_expand(distinct := distinct_ops(ops, wires), target):
        circuit = _expand(circuit, names, {op.name for op in distinct} | aer_names(target))
        ops = read(circuit, wires)
    ops = read_aer_instructions(ops, wires, target)
    if any(map(is_event, set(ops))):
        count, ops = len(ops), _without_opening_resets(ops)
        if len(ops) < count and not init_qubits:
            raise CircuitError(
                "The circuit opens with a 'reset', and execution.init_qubits is off. The "
                "calibration and the inverted circuits need qubits in |0⟩ too, so turn it on."
            )
    padding = Padding()
    if not keep_padding:
        ops, padding = remove_padding(ops, Durations(target), decouples=True)
    ops = [op for op in split_readout(ops)[0] if op.qubits]
    while ops and ops[-1].name == "barrier":
        ops.pop()
    if pulsed := pulsed & qubits_in_use(ops):
        padding = replace(padding, decoupled=tuple(sorted(pulsed.union(padding.decoupled))))
    _check_instructions(distinct_ops(ops, wires))
    gates = GateSet(ops, wires, target, _registers_in_use(circuit, ops))
    gates.require_native()
    # The estimator cuts segments of its own, so those of an earlier pass are plain barriers.
    if plain := {op: gates.barrier(op.qubits) for op in set(ops) if is_segment_mark(op)}:
        ops = [plain.get(op, op) for op in ops]
    return FlatCircuit(gates.for_slots(ops), gates, padding=padding)


def read_ending(circuit: QuantumCircuit, target: Target | None, gates: float) -> FlatCircuit | None:
    """Return the end of a circuit that has about `gates` two-qubit gates, if it has more in all.

    The result is also None if the end cannot be read. Reading the whole circuit then says why.
    """
    if len(circuit.data) <= gates or (total := circuit.num_nonlocal_gates()) <= gates:
        return None
    ending = circuit.copy_empty_like()
    for item in circuit.data[-math.ceil(len(circuit.data) * gates / total) :]:
        ending._append(item)  # Qiskit's documented path for instructions known to be valid.
    try:
        return read_circuit(ending, target, keep_padding=True, init_qubits=True)
    except CircuitError:
        return None


def on_qubits(circuit: FlatCircuit, qubits: Collection[int]) -> FlatCircuit:
    """Take barriers, delays and decoupling off other qubits, which a simulator would carry."""
    used = set(qubits)
    narrowed = {}
    for op in set(circuit.ops):
        if op.kind is Kind.FENCE and not used.issuperset(op.qubits):
            inside = tuple(qubit for qubit in op.qubits if qubit in used)
            narrowed[op] = circuit.gates.barrier(inside) if inside else None
    ops = [kept for op in circuit.ops if (kept := narrowed.get(op, op))]
    padding = replace(
        circuit.padding,
        qubits=tuple(qubit for qubit in circuit.padding.qubits if qubit in used),
        decoupled=tuple(qubit for qubit in circuit.padding.decoupled if qubit in used),
    )
    return replace(circuit, ops=ops, padding=padding)


def _is_composite(op: Op) -> bool:
    """Tell whether an op stands for a whole circuit, and cannot be folded as one gate."""
    if op.kind is not Kind.IRREVERSIBLE or is_event(op):
        return op.kind is not Kind.FENCE and not isinstance(op.item.operation, Instruction)
    return getattr(op.item.operation, "definition", True) is not None


def _names_to_expand(ops: Collection[Op], target: Target | None) -> set[str]:
    """Return the instructions that a simulator needs written in simpler ones. A device has none."""
    if target is not None and not isinstance(target, OpenTarget):
        return set()
    ops = [op for op in ops if not is_aer_instruction(op)]
    names = {op.name for op in ops if not op.item.is_standard_gate() and _is_composite(op)}
    if target is not None:
        gates = (op for op in ops if op.kind in (Kind.ONE, Kind.TWO, Kind.OPAQUE) and op.qubits)
        names |= {op.name for op in gates if op.name not in target and op.name not in target.others}
    return names


def _expand(circuit: QuantumCircuit, names: set[str], kept: set[str]) -> QuantumCircuit:
    """Return the circuit with the instructions `names` written in those that are `kept`."""
    basis = sorted((kept | {"rz", "sx", "x", "cx", "measure", "reset"}) - names)
    synthesis = HighLevelSynthesis(
        basis_gates=basis,
        equivalence_library=SessionEquivalenceLibrary,
        qubits_initially_zero=False,
    )
    try:
        return PassManager([synthesis, BasisTranslator(SessionEquivalenceLibrary, basis)]).run(
            circuit
        )
    except TranspilerError as error:
        raise CircuitError(
            f"The instructions {sorted(names)} are not native, and cannot all be written in gates "
            "that are. Give them a definition, or replace them."
        ) from error


def _registers_in_use(circuit: QuantumCircuit, ops: Sequence[Op]) -> list[ClassicalRegister]:
    """Return the registers that ops use, and one more for any bits that have none."""
    used = [circuit.clbits[bit] for bit in sorted({bit for op in set(ops) for bit in op.clbits})]
    registers = [register for register in circuit.cregs if not set(used).isdisjoint(register)]
    if loose := [bit for bit in used if not circuit.find_bit(bit).registers]:
        name = "loose" + "_" * max((len(register.name) for register in registers), default=0)
        registers.append(ClassicalRegister(name=name, bits=loose))
    return registers


def _without_opening_resets(ops: Sequence[Op]) -> list[Op]:
    """Drop the resets before a qubit's first gate, since it starts in |0⟩ anyway."""
    started: set[int] = set()
    kept = []
    for op in ops:
        if is_reset(op) and re.fullmatch(r"reset(_\d+)?", op.name):  # Others may not end in |0⟩.
            if started.isdisjoint(op.qubits):
                continue
        elif op.kind is not Kind.FENCE:
            started.update(op.qubits)
        kept.append(op)
    return kept


def _check_instructions(ops: Collection[Op]) -> None:
    for op in ops:
        if op.kind is Kind.IRREVERSIBLE and not is_event(op):
            raise CircuitError(
                f"The instruction '{op.name}' is no gate, measurement, reset or 'if', so it can be "
                "neither folded nor inverted. Take it out, or transpile the circuit."
            )
        if op.name == "delay" and not isinstance(op.item.operation.duration, int | float):
            raise CircuitError(
                "The length of a 'delay' is left open, as a parameter or an expression, so its "
                "noise cannot be amplified. Give it a number. To fill idle time, use a stretch."
            )
        if not np.isfinite([p for p in op.item.params if isinstance(p, float)]).all():
            raise CircuitError(
                f"The gate '{op.name}' on qubits {op.qubits} has a NaN or infinite angle. "
                "Give finite angles."
            )
