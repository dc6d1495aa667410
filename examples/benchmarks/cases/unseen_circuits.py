"""Six more small circuits, which were written after the default method's constants were chosen."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp

from cases.small_circuits import Problem, bricks, mean_of, routed


def tilted_chain() -> Problem:
    """Three steps of an Ising chain in a tilted field; the correlation of its middle bond."""
    circuit = QuantumCircuit(5)
    for _ in range(3):
        circuit.rx(0.35, range(5))
        circuit.rz(0.5, range(5))
        for bond in bricks(5):
            circuit.rzz(0.9, *bond)
    return routed(circuit, SparsePauliOp("IZZII"))


def xxz_chain() -> Problem:
    """Two steps of an XXZ chain from the Néel state; the staggered magnetisation."""
    circuit = QuantumCircuit(4)
    circuit.x([1, 3])
    for bond in bricks(4) * 2:
        circuit.rxx(0.2, *bond)
        circuit.ryy(0.2, *bond)
        circuit.rzz(0.6, *bond)
    terms = [("Z", [qubit], (-1) ** qubit / 4) for qubit in range(4)]
    return routed(circuit, SparsePauliOp.from_sparse_list(terms, 4))


def w_parity() -> Problem:
    """A W state of four qubits; its parity."""
    circuit = QuantumCircuit(4)
    circuit.x(0)
    for a, b in pairwise(range(4)):
        circuit.cry(2 * np.arccos(np.sqrt(1 / (4 - a))), a, b)
        circuit.cx(b, a)
    return routed(circuit, SparsePauliOp("ZZZZ"))


def real_ansatz() -> Problem:
    """Four layers of real amplitudes with random angles; an energy in two bases."""
    circuit = real_amplitudes(4, reps=4, entanglement="linear")
    values = np.random.default_rng(3).normal(0, 0.35, (1, circuit.num_parameters))
    energy = mean_of("Z", [(qubit,) for qubit in range(4)], 4) + 0.5 * mean_of("XX", bricks(4), 4)
    return routed(circuit, energy, values)


def maxcut() -> Problem:
    """One QAOA layer on a house-shaped graph of five nodes; the mean edge correlation."""
    edges: list[tuple[int, ...]] = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 2), (1, 4)]
    circuit = QuantumCircuit(5)
    circuit.h(range(5))
    for edge in edges:
        circuit.rzz(0.65, *edge)
    circuit.rx(-0.75, range(5))
    return routed(circuit, mean_of("ZZ", edges, 5))


def toffolis() -> Problem:
    """Two Toffoli gates whose controls are mostly set; the last target."""
    circuit = QuantumCircuit(4)
    circuit.ry(2.6, [0, 1])
    circuit.ccx(0, 1, 2)
    circuit.ccx(1, 2, 3)
    return routed(circuit, SparsePauliOp("ZIII"))


FAMILIES = {
    family.__name__: family
    for family in (tilted_chain, xxz_chain, w_parity, real_ansatz, maxcut, toffolis)
}
