"""The branches of an ``if``, as ops that the gate rules can work on."""

from __future__ import annotations

from collections.abc import Callable

from .gate_set import GateSet, Rewrite
from .operations import Op, make, read_branches


def rewrite_branches(op: Op, gates: GateSet, rule: Callable[[list[Op], GateSet], Rewrite]) -> Op:
    """Return an ``if`` with a rule applied to each of its branches."""
    blocks = []
    for branch in read_branches(op, gates.wires):
        ops, phase = rule(branch.ops, GateSet(branch.ops, branch.wires, gates.target))
        block = branch.block.copy_empty_like()
        for inner in ops:
            block._append(inner.item)
        block.global_phase += phase
        blocks.append(block)
    item = op.item.replace(operation=op.item.operation.replace_blocks(blocks))
    return make(item, op.qubits, gates.wires, op.clbits)
