"""The noiseless value of an observable after a small circuit, which may be dynamic.

The density matrix is kept as a sum of pure states: one for each way that the measurements can go.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import XGate
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector

#: The bits that were read, and the state that goes with them. Its squared norm is their chance.
History = tuple[dict[int, int], Statevector]
_PROJECTORS = Operator([[1, 0], [0, 0]]), Operator([[0, 0], [0, 1]])
_MEASUREMENTS, _RESETS = ("measure", "measure_2"), ("reset", "reset_2")
_BINARY = {
    "BIT_AND": operator.and_,
    "BIT_OR": operator.or_,
    "BIT_XOR": operator.xor,
    "LOGIC_AND": operator.and_,
    "LOGIC_OR": operator.or_,
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "SHIFT_LEFT": operator.lshift,
    "SHIFT_RIGHT": operator.rshift,
}


def evaluate(condition: Any, read: Callable[[Clbit], int]) -> int:
    """Return the value of an `if`'s condition, or of any part of it. `read` gives a bit's value."""
    node = expr.lift_legacy_condition(condition) if isinstance(condition, tuple) else condition
    if isinstance(node, expr.Value):
        value = node.value
    elif isinstance(node, expr.Var) and not node.standalone:
        bits = [node.var] if isinstance(node.var, Clbit) else node.var
        value = sum(read(bit) << i for i, bit in enumerate(bits))
    elif isinstance(node, expr.Cast):
        value = evaluate(node.operand, read)
        value = bool(value) if node.type == types.Bool() else value
    elif isinstance(node, expr.Index):
        value = evaluate(node.target, read) >> evaluate(node.index, read)
    elif isinstance(node, expr.Unary) and node.op.name in ("BIT_NOT", "LOGIC_NOT"):
        value = ~evaluate(node.operand, read)
    elif isinstance(node, expr.Binary) and node.op.name in _BINARY:
        value = _BINARY[node.op.name](evaluate(node.left, read), evaluate(node.right, read))
    else:
        raise ValueError(f"Cannot evaluate {node} in a condition.")
    # Keep only the bits of the node's type. That completes an index, a NOT and a left shift.
    return int(value) % 2 ** getattr(node.type, "width", 1)


def _outcomes(state: Statevector, qubit: int) -> Iterator[tuple[int, Statevector]]:
    for outcome, projector in enumerate(_PROJECTORS):
        if (projected := state.evolve(projector, [qubit])).inner(projected).real > 1e-14:
            yield outcome, projected


def _run(
    circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int], histories: list[History]
) -> list[History]:
    place = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits], strict=True))
    for item in circuit.data:
        on, into = ([place[bit] for bit in bits] for bits in (item.qubits, item.clbits))
        before, histories = histories, []
        for bits, state in before:
            if item.name in _MEASUREMENTS:
                histories += [(bits | {into[0]: o}, left) for o, left in _outcomes(state, *on)]
            elif item.name in _RESETS:
                found = _outcomes(state, *on)
                histories += [(bits, left.evolve(XGate(), on) if o else left) for o, left in found]
            elif item.name == "if_else":
                read = {bit: bits.get(place[bit], 0) for bit in circuit.clbits}
                holds = evaluate(item.operation.condition, read.__getitem__)
                block = item.operation.params[0 if holds else 1]
                same = [(bits, state)]
                histories += same if block is None else _run(block, on, into, same)
            elif item.name in ("barrier", "delay"):
                histories.append((bits, state))
            else:
                histories.append((bits, state.evolve(item.operation, on)))
    return histories


def count_branchings(circuit: QuantumCircuit) -> int:
    """Return the most measurements and resets that one history can meet."""
    return sum(
        max(map(count_branchings, item.operation.blocks))
        if item.is_control_flow()
        else item.name in (*_MEASUREMENTS, *_RESETS)
        for item in circuit.data
    )


def exact_values(
    circuit: QuantumCircuit, observables: Sequence[SparsePauliOp | str]
) -> list[float]:
    """Return the value of each observable."""
    start: list[History] = [({}, Statevector.from_label("0" * circuit.num_qubits))]
    histories = _run(circuit, range(circuit.num_qubits), range(circuit.num_clbits), start)
    operators = map(SparsePauliOp, observables)
    return [sum(state.expectation_value(each).real for _, state in histories) for each in operators]


def exact_value(circuit: QuantumCircuit, observable: SparsePauliOp | str) -> float:
    """Return the observable's value."""
    return exact_values(circuit, [observable])[0]
