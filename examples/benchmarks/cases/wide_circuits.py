"""The wide suite's circuits. Each comes with observables of one basis, and their exact values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector

from cases.deep_circuits import local_terms
from cases.small_circuits import bricks

Wide = tuple[QuantumCircuit, list[SparsePauliOp], np.ndarray]


def kicked_ising(width: int, steps: int, angle: Any = np.pi / 2) -> QuantumCircuit:
    """Return Trotter steps on a line in native gates: rx(angle), and then cz on every bond."""
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        for qubit in range(width):
            circuit.rz(np.pi / 2, qubit)
            circuit.sx(qubit)
            circuit.rz(angle + np.pi, qubit)
            circuit.sx(qubit)
            circuit.rz(np.pi / 2, qubit)
        for bond in bricks(width):
            circuit.cz(*bond)
    return circuit


def _correlations(pairs: list[tuple[int, int]], width: int) -> list[SparsePauliOp]:
    return [SparsePauliOp.from_sparse_list([("ZZ", pair, 1)], width) for pair in pairs]


def ghz(width: int) -> Wide:
    """A GHZ state grown from qubit 0, as in IBM's first tutorial; each ZZ with the last."""
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    pairs = [(qubit, width - 1) for qubit in range(width - 1)]
    return circuit, _correlations(pairs, width), np.ones(len(pairs))


def mirror(width: int) -> Wide:
    """Four Clifford steps and their inverse; ZZ of qubits half the line apart."""
    half = kicked_ising(width, 4)
    half.barrier()
    pairs = [(qubit, qubit + width // 2) for qubit in range(4, width // 2 - 4)]
    return half.compose(half.inverse()), _correlations(pairs, width), np.ones(len(pairs))


def stabilizers(width: int) -> Wide:
    """Eight Clifford steps; stabilizers of weight 17."""
    circuit = kicked_ising(width, 8)
    labels = Clifford(circuit).to_labels(mode="S")[8 : width - 8 : 18]
    return circuit, list(map(SparsePauliOp, labels)), np.ones(len(labels))


def chains(width: int) -> Wide:
    """Twelve Ising steps on chains of five qubits, each with its own field; each site's Z."""
    circuit = QuantumCircuit(width)
    exact = []
    for start, field in zip(range(0, width, 5), np.linspace(0.1, 0.7, width // 5), strict=True):
        chain = QuantumCircuit(5)
        for _ in range(12):
            chain.rx(field, range(5))
            for bond in bricks(5):
                chain.rzz(0.7, *bond)
        circuit.compose(chain, range(start, start + 5), inplace=True)
        exact += [Statevector(chain).expectation_value(z).real for z in local_terms("Z", 5)]
    return circuit, local_terms("Z", width), np.array(exact)


FAMILIES: dict[str, Callable[[int], Wide]] = {
    f.__name__: f for f in (ghz, mirror, stabilizers, chains)
}
