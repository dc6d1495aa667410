"""Control flow in the one form that the passes take, which is ``if``."""

from qiskit import QuantumCircuit


def with_only_ifs(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the circuit with each box replaced by its body."""
    if not circuit.has_control_flow_op():
        return circuit
    opened = circuit.copy_empty_like()
    for item in circuit.data:
        if not item.is_control_flow():
            opened._append(item)
            continue
        blocks = [with_only_ifs(block) for block in item.operation.blocks]
        if item.name == "box":
            opened.compose(*blocks, item.qubits, item.clbits, inplace=True, inline_captures=True)
        else:
            opened.append(item.operation.replace_blocks(blocks), item.qubits, item.clbits)
    return opened
