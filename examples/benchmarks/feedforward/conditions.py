"""The condition of an `if` as instructions for a stack, which compiled code can evaluate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types

_NUMBER, _BIT, _APPEND_BIT, _XOR, _AND, _OR, _EQUAL, _LESS, _SHIFT = range(9)
_WIDEST = 63
_BINARY = {
    "BIT_XOR": _XOR,
    "BIT_AND": _AND,
    "LOGIC_AND": _AND,
    "BIT_OR": _OR,
    "LOGIC_OR": _OR,
    "EQUAL": _EQUAL,
    "LESS": _LESS,
    "SHIFT_RIGHT": _SHIFT,
}
#: Comparisons that are another one with its operands swapped, or its result negated, or both.
_DERIVED = {
    "NOT_EQUAL": (_EQUAL, False, True),
    "GREATER": (_LESS, True, False),
    "GREATER_EQUAL": (_LESS, False, True),
    "LESS_EQUAL": (_LESS, True, True),
}
_NOT = [(_NUMBER, 0), (_EQUAL, 0)]


def _all_ones(kind: types.Type) -> int:
    width = getattr(kind, "width", 1)
    if width > _WIDEST:
        raise ValueError(f"The device takes operands of up to {_WIDEST} bits, not {width}.")
    return 2**width - 1


def stack_code(condition: Any, clbits: dict[Clbit, int]) -> list[tuple[int, int]]:
    """Translate an expression, or a pair of a bit or register and its value."""
    node = expr.lift_legacy_condition(condition) if isinstance(condition, tuple) else condition
    ones = _all_ones(node.type)
    if isinstance(node, expr.Value):
        return [(_NUMBER, int(node.value))]
    if isinstance(node, expr.Var) and not node.standalone:
        highest, *others = [node.var] if isinstance(node.var, Clbit) else node.var[::-1]
        return [(_BIT, clbits[highest]), *((_APPEND_BIT, clbits[bit]) for bit in others)]
    if isinstance(node, expr.Cast):
        change = 2 * _NOT if node.type == types.Bool() else [(_NUMBER, ones), (_AND, 0)]
        return stack_code(node.operand, clbits) + change
    if isinstance(node, expr.Unary) and node.op.name in ("BIT_NOT", "LOGIC_NOT"):
        return [*stack_code(node.operand, clbits), (_NUMBER, ones), (_XOR, 0)]
    if isinstance(node, expr.Index):
        both = stack_code(node.target, clbits) + stack_code(node.index, clbits)
        return [*both, (_SHIFT, 0), (_NUMBER, 1), (_AND, 0)]
    if isinstance(node, expr.Binary) and node.op.name in _BINARY | _DERIVED:
        name = node.op.name
        kind, swapped, negated = _DERIVED.get(name) or (_BINARY[name], False, False)
        left, right = (stack_code(side, clbits) for side in (node.left, node.right))
        return [*(right + left if swapped else left + right), (kind, 0), *_NOT * negated]
    raise ValueError(f"The device cannot evaluate {node} in a condition.")


@njit(cache=True, inline="always")
def holds(code: np.ndarray, start: int, stop: int, bits: np.ndarray, stack: np.ndarray) -> bool:
    """Evaluate the rows `start` to `stop` of `code` on one shot's `bits`."""
    top = -1
    for i in range(start, stop):
        kind, argument = code[i, 0], code[i, 1]
        if kind <= _BIT:
            top += 1
            stack[top] = argument if kind == _NUMBER else np.int64(bits[argument])
        elif kind == _APPEND_BIT:
            stack[top] = 2 * stack[top] + bits[argument]
        else:
            top -= 1
            left, right = stack[top], stack[top + 1]
            if kind == _XOR:
                stack[top] = left ^ right
            elif kind == _AND:
                stack[top] = left & right
            elif kind == _OR:
                stack[top] = left | right
            elif kind == _EQUAL:
                stack[top] = left == right
            elif kind == _LESS:
                stack[top] = left < right
            else:
                stack[top] = left >> min(right, _WIDEST)
    return stack[0] != 0
