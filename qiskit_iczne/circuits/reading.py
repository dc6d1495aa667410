"""From a user's circuit to ops that can be folded, checked against the target."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, SessionEquivalenceLibrary
from qiskit.transpiler import PassManager, Target, TranspilerError
from qiskit.transpiler.passes import BasisTranslator, HighLevelSynthesis

from ..exceptions import CircuitError
from ..passes.rules.boxes import open_boxes
from ..passes.rules.gate_set import GateSet, OpenTarget
from ..passes.rules.operations import Kind, Op, distinct_ops, is_event, read, split_readout
from ..passes.rules.padding import Padding, remove_padding
from ..passes.rules.timing import Durations


@dataclass(frozen=True)
class ParsedCircuit:
    """A circuit without its opening resets and final measurements.

    Attributes:
        padding: What a scheduler had added, and was taken out.
        opening_resets: Whether any qubit began with a reset.
    """

    ops: list[Op]
    gates: GateSet
    padding: Padding
    opening_resets: bool


def _is_composite(op: Op) -> bool:
    """Tell whether an op stands for a circuit, and the rules cannot take it whole."""
    if op.kind is not Kind.IRREVERSIBLE or is_event(op):
        return op.kind is not Kind.FENCE and not isinstance(op.item.operation, Instruction)
    return getattr(op.item.operation, "definition", True) is not None


def _names_to_expand(ops: Collection[Op], target: Target | None) -> set[str]:
    """Return the instructions to write in simpler ones. A device gets only what the user wrote."""
    if target is not None and not isinstance(target, OpenTarget):
        return set()
    names = {op.name for op in ops if not op.item.is_standard_gate() and _is_composite(op)}
    if target is not None:
        gates = (op for op in ops if op.kind in (Kind.ONE, Kind.TWO, Kind.OPAQUE) and op.qubits)
        names |= {op.name for op in gates if op.name not in target and op.name not in target.others}
    return names


def _expand(circuit: QuantumCircuit, names: set[str], kept: set[str]) -> QuantumCircuit:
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
    """A qubit starts in |0⟩, so a reset does nothing before its first gate."""
    started: set[int] = set()
    kept = []
    for op in ops:
        if op.name.startswith("reset") and op.kind is Kind.IRREVERSIBLE:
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
                "The length of a 'delay' is left open, as a stretch or a parameter, so its noise "
                "cannot be amplified. Give it a duration. To fill idle time, take it out and set "
                "the option dynamical_decoupling."
            )
        if not np.isfinite([p for p in op.item.params if isinstance(p, float)]).all():
            raise CircuitError(
                f"The gate '{op.name}' on qubits {op.qubits} has a NaN or infinite angle. "
                "Give finite angles."
            )


def read_circuit(
    circuit: QuantumCircuit, target: Target | None, *, keep_padding: bool
) -> ParsedCircuit:
    """Read a circuit.

    Raises:
        CircuitError: For an instruction that is not native, or that IC-ZNE cannot take.
    """
    wires = list(QuantumRegister(circuit.num_qubits, "q"))
    circuit = open_boxes(circuit)
    ops = read(circuit, wires)
    if names := _names_to_expand(distinct := distinct_ops(ops, wires), target):
        circuit = _expand(circuit, names, {op.name for op in distinct})
        ops = read(circuit, wires)
    padding = Padding()
    count = len(ops)
    if any(map(is_event, set(ops))):
        ops = _without_opening_resets(ops)
    opening_resets = len(ops) < count
    if not keep_padding:
        ops, padding = remove_padding(ops, Durations(target))
    ops = [op for op in split_readout(ops)[0] if op.qubits]
    while ops and ops[-1].name == "barrier":
        ops.pop()
    _check_instructions(distinct_ops(ops, wires))
    gates = GateSet(ops, wires, target, _registers_in_use(circuit, ops))
    gates.require_native()
    return ParsedCircuit(gates.for_slots(ops), gates, padding, opening_resets)
