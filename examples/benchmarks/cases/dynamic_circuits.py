"""Circuits with mid-circuit measurements, resets and feed-forward."""

from __future__ import annotations

from qiskit import QuantumCircuit


def teleportation(padding: int = 0) -> QuantumCircuit:
    """Send ry(0.8)|0⟩ from qubit 0 to qubit 2. `padding` pairs of CX add gate noise."""
    circuit = QuantumCircuit(3, 2)
    circuit.ry(0.8, 0)
    circuit.h(1)
    for _ in range(1 + 2 * padding):
        circuit.cx(1, 2)
        circuit.barrier(1, 2)
    circuit.cx(0, 1)
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((1, 1)):
        circuit.x(2)
    with circuit.if_test((0, 1)):
        circuit.z(2)
    return circuit


def qubit_reuse(rounds: int = 3) -> QuantumCircuit:
    """A collision model: qubit 1 meets qubit 0 again and again, and is reset in between."""
    circuit = QuantumCircuit(2)
    circuit.ry(2.8, 0)
    for done in range(rounds):
        if done:
            circuit.reset(1)
        for angle in (0.1, 0.08, 0.06):
            circuit.rxx(angle, 0, 1)
            circuit.ryy(angle / 2, 0, 1)
            circuit.barrier()
    return circuit
