"""Circuits with one parameter, and one observable that passes through zero as it is swept."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from cases.deep_circuits import exchange
from cases.small_circuits import bricks

#: A circuit, its observable, and the ends of the sweep.
Sweep = tuple[QuantumCircuit, SparsePauliOp, tuple[float, float]]
WIDTH = 6
ANGLE = Parameter("angle")


def _pauli(label: str, *qubits: int) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list([(label, qubits, 1)], WIDTH)


def field() -> Sweep:
    """Six Ising steps, by their transverse field."""
    circuit = QuantumCircuit(WIDTH)
    for _ in range(6):
        circuit.rx(ANGLE, range(WIDTH))
        for bond in bricks(WIDTH):
            circuit.rzz(0.2, *bond)
    return circuit, _pauli("Z", 2), (0, 0.7)


def kick() -> Sweep:
    """Seven steps of the kicked Ising model, by their kick."""
    circuit = QuantumCircuit(WIDTH)
    for _ in range(7):
        circuit.rx(ANGLE, range(WIDTH))
        for bond in bricks(WIDTH):
            circuit.cz(*bond)
            circuit.sdg(bond)
    return circuit, _pauli("Z", 3), (0, np.pi)


def landscape() -> Sweep:
    """One angle in the middle of a hardware-efficient ansatz."""
    circuit = QuantumCircuit(WIDTH)
    rng = np.random.default_rng(0)
    for layer in range(8):
        for qubit in range(WIDTH):
            circuit.ry(ANGLE if (layer, qubit) == (4, 2) else rng.normal(0, 0.25), qubit)
        for bond in bricks(WIDTH):
            circuit.cz(*bond)
    return circuit, _pauli("ZZ", 2, 3), (0, 2 * np.pi)


def melting() -> Sweep:
    """A Néel state in an XY chain, by the length of its five steps."""
    circuit = QuantumCircuit(WIDTH)
    circuit.x(range(0, WIDTH, 2))
    for a, b in bricks(WIDTH) * 5:
        exchange(circuit, ANGLE, a, b)
    return circuit, _pauli("Z", 2), (0, 0.4)


def qaoa() -> Sweep:
    """Four rounds of QAOA on a chain, by the angle of the mixer."""
    circuit = QuantumCircuit(WIDTH)
    circuit.h(range(WIDTH))
    for gamma in (0.3, 0.5, 0.7, 0.8):
        for bond in bricks(WIDTH):
            circuit.rzz(gamma, *bond)
        circuit.rx(ANGLE * (1.2 - gamma), range(WIDTH))
    return circuit, _pauli("ZZ", 2, 3), (-1.5, 1.5)


#: The constants by which parameter sets inform each other were chosen on these.
TUNING: dict[str, Callable[[], Sweep]] = {f.__name__: f for f in (field, kick, landscape)}
#: These played no part in that.
HELD_OUT: dict[str, Callable[[], Sweep]] = {f.__name__: f for f in (melting, qaoa)}
