"""The instructions that only Aer runs: those that save data, and noise written into a circuit.

A save instruction changes no value, so it is dropped. *Inline noise*, such as an appended
``QuantumError`` or ``Kraus``, is part of what the user asks to simulate, so it is not mitigated.
The passes take it for an opaque gate that is its own inverse, which keeps Paulis from crossing it
and lets the pulses around it scale. Its copies are then taken out again.
"""

from collections.abc import Sequence
from dataclasses import replace

from qiskit.circuit import Gate, Instruction, Qubit
from qiskit.transpiler import Target

from ..exceptions import CircuitError
from .gate_set import OpenTarget
from .operations import (
    INLINE_NOISE,
    Kind,
    Op,
    branch_ops,
    distinct_ops,
    is_inline_noise,
    make,
    with_blocks,
)
from .twirling import TwirledCircuit


def _is_save(op: Op) -> bool:
    if not op.name.startswith("save_") or isinstance(op.item.operation, Gate):
        return False
    return getattr(op.item.operation, "definition", None) is None


def is_aer_instruction(op: Op) -> bool:
    """Tell whether an op is a save instruction or inline noise."""
    return _is_save(op) or is_inline_noise(op)


def aer_names(target: Target | None) -> set[str]:
    """Return the names of inline noise, and of the save instructions that a target lists."""
    listed = () if target is None else target.operation_names
    return {*INLINE_NOISE, *(name for name in listed if name.startswith("save_"))}


def read_aer_instructions(ops: list[Op], wires: Sequence[Qubit], target: Target | None) -> list[Op]:
    """Return the ops without save instructions, and with inline noise as opaque gates.

    Raises:
        CircuitError: If there are any and the target is not Aer's, or for noise within an ``if``.
    """
    names = sorted({op.name for op in distinct_ops(ops, wires) if is_aer_instruction(op)})
    if not names:
        return ops
    if not isinstance(target, OpenTarget) and (target is None or "quantum_channel" not in target):
        raise CircuitError(
            f"The circuit has {' and '.join(map(repr, names))}, which only Aer runs. Take that "
            "out, or give an AerSimulator as the mode, without another target. "
            "AerSimulator.from_backend(backend) simulates a device."
        )
    return [
        _as_opaque(op, wires) if is_inline_noise(op) else _without_inner_saves(op, wires)
        for op in ops
        if not _is_save(op)
    ]


def _as_opaque(noise: Op, wires: Sequence[Qubit]) -> Op:
    operation = noise.item.operation
    if type(operation) is Instruction and operation.definition is not None:
        # QPY keeps only the definition of a QuantumError, which is one Kraus instruction.
        noise = make(operation.definition.data[0], noise.qubits, wires)
    return replace(noise, kind=Kind.OPAQUE)


def _without_inner_saves(op: Op, wires: Sequence[Qubit]) -> Op:
    """Return an ``if`` without the save instructions in its blocks, and any other op as it is."""
    if op.kind is not Kind.BRANCH:
        return op
    inside = distinct_ops([op], wires)
    if noise := sorted(INLINE_NOISE.intersection(inner.name for inner in inside)):
        raise CircuitError(
            f"An 'if' holds the noise '{noise[0]}', which would be repeated with it. Move the "
            "noise out of the 'if', or attach it to a labelled gate in the simulator's noise model."
        )
    if not any(map(_is_save, inside)):
        return op
    blocks = (
        [_without_inner_saves(inner, wires).item for inner in block if not _is_save(inner)]
        for block in branch_ops(op, wires)
    )
    return make(with_blocks(op, blocks), op.qubits, wires, op.clbits)


def without_copies_of_noise(twirled: TwirledCircuit, *, keep_first: bool) -> TwirledCircuit:
    """Return a circuit in which each op of inline noise runs once, or if not `keep_first` never.

    A circuit that measures the device by returning to its start must not have the noise at all.
    """
    seen: set[Op] = set()
    steps = []
    for part in twirled.steps:
        if isinstance(part, Op) and is_inline_noise(part):
            if part in seen or not keep_first:
                continue
            seen.add(part)
        steps.append(part)
    return replace(twirled, steps=steps)
