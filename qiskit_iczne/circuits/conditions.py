"""The conditions of ``if``: which measured bits they read, and how to make them read others."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, TypeAlias

from qiskit import ClassicalRegister
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types

#: What Qiskit takes as a condition: an expression, or a bit or register with its value.
Condition: TypeAlias = expr.Expr | tuple[Clbit | ClassicalRegister, int]
#: For some bits and registers, the further ones that hold the copies of their measurements.
Copies = Mapping[Clbit | ClassicalRegister, list[Any]]
_PARITIES = (expr.Binary.Op.BIT_XOR, expr.Binary.Op.EQUAL, expr.Binary.Op.NOT_EQUAL)


def as_expression(condition: Any) -> expr.Expr:
    """Return the condition of an ``if``, or the target of a ``switch``, as an expression."""
    if isinstance(condition, tuple):
        return expr.lift_legacy_condition(condition)
    return expr.lift(condition)


def operands(node: expr.Expr) -> list[expr.Expr]:
    """Return the expressions that an expression is directly made of."""
    if isinstance(node, expr.Binary):
        return [node.left, node.right]
    if isinstance(node, expr.Index):
        return [node.target, node.index]
    return [node.operand] if isinstance(node, expr.Unary | expr.Cast) else []


def single_bit(node: expr.Expr) -> Clbit | None:
    """Return the bit that an expression is, by itself or at a fixed index of its register."""
    if isinstance(node, expr.Index):
        if isinstance(node.target, expr.Var) and isinstance(node.index, expr.Value):
            return node.target.var[node.index.value]
        return None
    return node.var if isinstance(node, expr.Var) and isinstance(node.var, Clbit) else None


def bits_read(condition: Condition) -> list[Clbit]:
    """Return the measured bits that a condition depends on, each once and in a fixed order."""
    bits: dict[Clbit, None] = {}
    waiting = [as_expression(condition)]
    while waiting:  # The parity of many bits is too deep for recursion.
        node = waiting.pop()
        if (bit := single_bit(node)) is not None:
            bits[bit] = None
        elif isinstance(node, expr.Var):
            bits.update(dict.fromkeys(node.var))
        else:
            waiting += operands(node)
    return list(bits)


def parity_bits(condition: Condition) -> set[Clbit] | None:
    """Return the bits whose parity decides a condition, or None if it is no parity."""
    if len(read := bits_read(condition)) < 2:
        return set(read)
    bits: set[Clbit] = set()
    waiting = [as_expression(condition)]
    while waiting:
        node = waiting.pop()
        if (bit := single_bit(node)) is not None:
            bits ^= {bit}
        elif node.type not in (types.Bool(), types.Uint(1)) or isinstance(node, expr.Index):
            return None
        elif isinstance(node, expr.Var):
            bits ^= set(node.var)
        elif isinstance(node, expr.Binary) and node.op not in _PARITIES:
            return None
        else:
            waiting += operands(node)
    return bits


def on_parities(condition: Condition, copies: Copies) -> Condition:
    """Return a condition that reads, in place of each bit, the parity of the bit and its copies."""
    if isinstance(condition, expr.Expr):
        return _replaced(condition, copies)
    tested, value = condition
    if tested not in copies:
        return condition
    parity = _replaced(expr.lift(tested), copies)
    if isinstance(tested, Clbit):
        return parity if value else expr.logic_not(parity)
    return expr.equal(parity, value)


def _replaced(node: expr.Expr, copies: Copies) -> expr.Expr:
    if isinstance(node, expr.Var):
        return reduce(expr.bit_xor, copies.get(node.var, ()), node)
    if isinstance(node, expr.Index):
        if (bit := single_bit(node)) is not None:
            return _replaced(expr.lift(bit), copies)
        return expr.Index(_replaced(node.target, copies), _replaced(node.index, copies), node.type)
    if isinstance(node, expr.Cast):
        return expr.Cast(_replaced(node.operand, copies), node.type, node.implicit)
    if isinstance(node, expr.Unary):
        return expr.Unary(node.op, _replaced(node.operand, copies), node.type)
    if isinstance(node, expr.Binary):
        left, right = _replaced(node.left, copies), _replaced(node.right, copies)
        return expr.Binary(node.op, left, right, node.type)
    return node
