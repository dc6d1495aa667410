"""A ``box`` only groups instructions, so the rules work on what is in it."""

from __future__ import annotations

from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit


def open_boxes(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the circuit with each box replaced by its body."""
    if not circuit.has_control_flow_op():
        return circuit
    opened = circuit.copy_empty_like()
    for item in circuit.data:
        if not item.is_control_flow():
            opened._append(item)
            continue
        blocks = [open_boxes(block) for block in item.operation.blocks]
        if item.name == "box":
            opened.compose(*blocks, item.qubits, item.clbits, inplace=True, inline_captures=True)
        else:
            opened.append(item.operation.replace_blocks(blocks), item.qubits, item.clbits)
    return opened


def open_boxes_of_dag(dag: DAGCircuit) -> DAGCircuit:
    """Return the same of a DAG."""
    return circuit_to_dag(open_boxes(dag_to_circuit(dag))) if "box" in dag.count_ops() else dag
