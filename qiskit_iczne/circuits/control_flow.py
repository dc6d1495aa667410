"""Control flow in the one form that the passes take, which is ``if``.

Qiskit has no pass that rewrites a ``switch``. Its ``UnrollForLoops`` bounds only the innermost
loop, and fails on a body that declares a stretch, so loops are unrolled here too.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any
from uuid import uuid4

from qiskit import QuantumCircuit
from qiskit.circuit import CASE_DEFAULT, CircuitInstruction, Clbit, IfElseOp, Parameter
from qiskit.circuit.classical import expr, types

from ..exceptions import CircuitError
from .conditions import as_expression, bits_read

#: The most instructions that a circuit's loops may come to when they are unrolled.
MOST_UNROLLED = 1_000_000
#: What to do in place of each instruction that cannot be written with ``if``.
_REFUSED = {
    "while_loop": "Write a 'for_loop' over the most rounds that you allow, with an 'if' in it.",
    "break_loop": "Put the loop's body into an 'if' that fails once the loop should end.",
    "continue_loop": "Put the rest of the loop's body into an 'if'.",
    "store": "Let each 'if' test an expression of measured bits instead.",
}
#: The labels of one case of a ``switch``, and its body.
_Case = tuple[tuple[Any, ...], QuantumCircuit]


def with_only_ifs(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the circuit with its boxes opened, loops unrolled and switches written with ``if``.

    Raises:
        CircuitError: For other classical control, or loops past `MOST_UNROLLED`.
    """
    if not circuit.has_control_flow_op() and _REFUSED.keys().isdisjoint(circuit.count_ops()):
        return circuit
    for item in every_instruction(circuit):
        _check(item)
    if _count_unrolled(circuit, in_loop=False) > MOST_UNROLLED:
        raise CircuitError(
            f"Unrolling each 'for_loop' would give the circuit over {MOST_UNROLLED:,} "
            "instructions. Use fewer iterations."
        )
    return _rewrite(circuit, circuit.copy_empty_like())


def every_instruction(circuit: QuantumCircuit) -> Iterator[CircuitInstruction]:
    """Yield a circuit's instructions, each followed by those in its blocks."""
    for item in circuit.data:
        yield item
        for block in item.operation.blocks if item.is_control_flow() else ():
            yield from every_instruction(block)


def bits_written(item: CircuitInstruction) -> set[Clbit]:
    """Return the bits that an instruction, or any instruction in its blocks, measures into."""
    if not item.is_control_flow():
        return set(item.clbits)
    return set().union(*(_written_by(block, item.clbits) for block in item.operation.blocks))


def _written_by(block: QuantumCircuit, clbits: Sequence[Clbit]) -> set[Clbit]:
    return {clbits[block.find_bit(bit).index] for item in block.data for bit in bits_written(item)}


def _check(item: CircuitInstruction) -> None:
    if item.name in _REFUSED:
        raise CircuitError(
            f"The circuit has the instruction '{item.name}', which cannot be written with 'if' on "
            f"measured bits, so its noise cannot be amplified. {_REFUSED[item.name]}"
        )
    if item.name in ("if_else", "switch_case"):
        tested = item.operation.condition if item.name == "if_else" else item.operation.target
        for variable in expr.iter_vars(as_expression(tested)):
            if variable.standalone:
                raise CircuitError(
                    f"The circuit has the classical variable '{variable.name}'. "
                    "Let each 'if' test measured bits instead."
                )


def _count_unrolled(circuit: QuantumCircuit, *, in_loop: bool) -> int:
    """Return how many instructions a circuit's loops stand for, without unrolling them."""
    count = len(circuit.data) if in_loop else 0
    for item in circuit.data:
        if item.name == "for_loop":
            values, _, body = item.operation.params
            count += len(values) * max(_count_unrolled(body, in_loop=True), 1)
        elif item.is_control_flow():
            count += sum(_count_unrolled(block, in_loop=in_loop) for block in item.operation.blocks)
    return count


def _rewrite(circuit: QuantumCircuit, written: QuantumCircuit) -> QuantumCircuit:
    """Append a circuit's instructions to `written`, which has the same bits, and return that."""
    for item in circuit.data:
        if not item.is_control_flow():
            written._append(item)
        elif item.name == "for_loop":
            _unroll(item, written)
        elif item.name == "switch_case":
            specified = item.operation.cases_specifier()
            _write_cases(item, [(labels, _block(body)) for labels, body in specified], written)
        elif item.name == "box":
            _inline(_block(item.operation.body), item, written)
        else:
            blocks = [_block(block) for block in item.operation.blocks]
            written.append(item.operation.replace_blocks(blocks), item.qubits, item.clbits)
    return written


def _block(block: QuantumCircuit) -> QuantumCircuit:
    """Return a block with only ``if``. It keeps its stretches, and no condition has a variable."""
    empty = block.copy_empty_like(vars_mode="drop")
    _copy_stretches(block, empty)
    return _rewrite(block, empty)


def _copy_stretches(source: QuantumCircuit, block: QuantumCircuit) -> None:
    for stretch in source.iter_captured_stretches():
        block.add_capture(stretch)
    for stretch in source.iter_declared_stretches():
        block.add_stretch(stretch)


def _inline(body: QuantumCircuit, item: CircuitInstruction, written: QuantumCircuit) -> None:
    # A stretch that the body declares is a new one each time that the body runs.
    renamed = {
        stretch.name: f"{stretch.name}_{uuid4().hex}" for stretch in body.iter_declared_stretches()
    }
    written.compose(
        body, item.qubits, item.clbits, inplace=True, inline_captures=True, var_remap=renamed
    )


def _unroll(item: CircuitInstruction, written: QuantumCircuit) -> None:
    values, parameter, body = item.operation.params
    if not values:  # Nothing has bounded the loops within this one.
        return
    body = _block(body)
    binds = isinstance(parameter, Parameter) and parameter in body.parameters
    for value in values:
        _inline(body.assign_parameters({parameter: value}) if binds else body, item, written)


def _write_cases(
    item: CircuitInstruction,
    cases: Sequence[_Case],
    written: QuantumCircuit,
    earlier: tuple[int, ...] = (),
) -> None:
    """Write the cases of a ``switch`` as one ``if`` after another.

    A case that measures into a bit of the target could make a later case match too. The later
    cases then go into its ``else``. `earlier` are the labels of the cases that are written already.
    """
    target = item.operation.target
    read = set(bits_read(as_expression(target)))
    for number, (labels, body) in enumerate(cases):
        default, later = CASE_DEFAULT in labels, cases[number + 1 :]
        if default and not earlier:
            _inline(body, item, written)
        elif body.data:
            blocks = [_empty_block(item, read, written)]
            _inline(body, item, blocks[0])
            condition = _matches(target, earlier if default else labels, negated=default)
            only_default = not earlier and len(later) == 1 and CASE_DEFAULT in later[0][0]
            needs_else = only_default or not read.isdisjoint(_written_by(body, item.clbits))
            if needs_else and any(each.data for _, each in later):
                blocks.append(_empty_block(item, read, written))
                _write_cases(item, later, blocks[1], earlier)
            _append_if(condition, blocks, written)
            if len(blocks) == 2:
                return
        earlier += labels


def _empty_block(
    item: CircuitInstruction, read: set[Clbit], outer: QuantumCircuit
) -> QuantumCircuit:
    """Return a block with the qubits of a ``switch``, and all that its cases can refer to."""
    needed = read.union(item.clbits)
    clbits = [bit for bit in outer.clbits if bit in needed]
    registers = filter(needed.issuperset, outer.cregs)
    return QuantumCircuit(list(item.qubits), clbits, *registers, captures=outer.iter_stretches())


def _append_if(condition: Any, blocks: Sequence[QuantumCircuit], written: QuantumCircuit) -> None:
    """Append an ``if`` on only those qubits that its blocks act on, so that the others go on."""
    used = {qubit for block in blocks for item in block.data for qubit in item.qubits}
    qubits = [qubit for qubit in blocks[0].qubits if qubit in used]
    narrowed = []
    for block in blocks:
        narrow = QuantumCircuit(qubits, block.clbits, *block.cregs, global_phase=block.global_phase)
        _copy_stretches(block, narrow)
        for item in block.data:
            narrow._append(item)
        narrowed.append(narrow)
    written.append(IfElseOp(condition, *narrowed), qubits, blocks[0].clbits)


def _matches(target: Any, labels: Sequence[int], *, negated: bool) -> Any:
    """Return the condition that a target equals one of the labels, or if `negated` none of them."""
    if len(labels) == 1 and not negated and not isinstance(target, expr.Expr):
        return target, labels[0]
    value = as_expression(target)
    if value.type.kind is types.Bool:
        tests = [value if bool(label) != negated else expr.logic_not(value) for label in labels]
    else:
        compare = expr.not_equal if negated else expr.equal
        tests = [compare(value, int(label)) for label in labels]
    return joined(expr.logic_and if negated else expr.logic_or, tests)


def joined(join: Callable[[Any, Any], expr.Expr], tests: Sequence[expr.Expr]) -> expr.Expr:
    """Join expressions in a balanced tree, since Qiskit and Aer walk it by recursion."""
    half = len(tests) // 2
    return join(joined(join, tests[:half]), joined(join, tests[half:])) if half else tests[0]
