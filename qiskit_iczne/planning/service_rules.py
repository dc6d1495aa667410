"""What IBM's service forbids in a dynamic circuit, and how many broadcasts such a circuit takes.

The rules are those of IBM's guide "Execute dynamic circuits". A *broadcast* sends the measured bits
of a condition to the control electronics, whose memory holds only a limited number in a job.
"""

from collections.abc import Iterator

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit
from qiskit.circuit.classical import expr

from ..circuits.conditions import as_expression, bits_read, operands, single_bit
from ..circuits.control_flow import bits_written
from ..exceptions import CircuitError

#: The most bits of one operand of a condition.
WIDEST_OPERAND = 32
#: What each bit after the first adds to a broadcast. The guide gives a job 2,400 broadcasts of one
#: bit or 300 of 60 bits, so that one of 60 bits counts as 8. We take the line through those two.
_PER_BIT = 7 / 59
_ARITHMETIC = {"ADD", "SUB", "MUL", "DIV", "NEGATE"}
_SWITCH = "A 'switch' is written with 'if', so this holds for its cases too."


def count_broadcasts(circuit: QuantumCircuit) -> float:
    """Return a circuit's broadcasts, in units of a broadcast of one bit.

    A condition needs none if an earlier one read the same bits, and none was measured since.
    """
    if not circuit.has_control_flow_op():
        return 0.0
    total = 0.0
    sent: set[frozenset[Clbit]] = set()
    for item in circuit.data:
        if item.is_control_flow():
            bits = frozenset(bits_read(item.operation.condition))
            if bits and bits not in sent:
                total += 1 + _PER_BIT * (len(bits) - 1)
                sent.add(bits)
        if item.clbits and (written := bits_written(item)):
            sent = set(filter(written.isdisjoint, sent))
    return total


def check_for_service(circuit: QuantumCircuit) -> None:
    """Raise `CircuitError` if the service would refuse one of a circuit's ``if`` instructions."""
    for item in circuit.data if circuit.has_control_flow_op() else ():
        for refusal in _refusals(item) if item.is_control_flow() else ():
            raise CircuitError(f"IBM's service does not run {refusal}")


def _refusals(branch: CircuitInstruction) -> Iterator[str]:
    for item in (item for block in branch.operation.blocks for item in block.data):
        if item.is_control_flow():
            yield (
                "a nested 'if'. Put the two one after the other, and join their conditions with "
                f"expr.logic_and. {_SWITCH}"
            )
        elif item.name.startswith(("measure", "reset")):
            yield f"a '{item.name}' inside an 'if'. Move it out of the branch. {_SWITCH}"
    waiting = [as_expression(branch.operation.condition)]
    while waiting:
        node = waiting.pop()
        if isinstance(node, expr.Binary | expr.Unary) and node.op.name in _ARITHMETIC:
            yield (
                f"arithmetic, and a condition has 'expr.{node.op.name.lower()}'. Write it with "
                "comparisons and with bitwise and logical operators."
            )
        parts = operands(node) if single_bit(node) is None else []
        width = getattr(node.type, "width", 1)
        # An operator is as wide as its operands, which are the ones to name.
        if width > WIDEST_OPERAND and (not parts or isinstance(node, expr.Cast)):
            what = f"the register '{node.var.name}'" if isinstance(node, expr.Var) else "a value"
            yield (
                f"an operand of over {WIDEST_OPERAND} bits, and a condition has {what} of "
                f"{width} bits. Test single bits, or use smaller registers."
            )
        waiting += reversed(parts)
