"""The deep suite's circuits: dynamics and ansätze on a line, for any number of steps.

Each returns a circuit and an observable for each site or bond, all in one basis.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from cases.small_circuits import bricks

Family = Callable[[int], tuple[QuantumCircuit, list[SparsePauliOp]]]


def local_terms(label: str, width: int) -> list[SparsePauliOp]:
    """Return a Pauli string at each place on a line."""
    places = [range(q, q + len(label)) for q in range(width + 1 - len(label))]
    return [SparsePauliOp.from_sparse_list([(label, place, 1)], width) for place in places]


def exchange(circuit: QuantumCircuit, angle: float, a: int, b: int) -> None:
    """Add exp(-i·angle·(XX + YY)/2), in two CX."""
    circuit.rx(np.pi / 2, [a, b])
    circuit.cx(a, b)
    circuit.rx(angle, a)
    circuit.rz(angle, b)
    circuit.cx(a, b)
    circuit.rx(-np.pi / 2, [a, b])


def quench(steps: int, width: int = 8) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """An Ising ferromagnet after a transverse field is switched on; each site's Z."""
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(0.3, range(width))
        for bond in bricks(width):
            circuit.rzz(0.6, *bond)
    return circuit, local_terms("Z", width)


def kicked(steps: int, width: int = 8) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """The kicked Ising model with one CZ a bond, as in IBM's utility experiment; each site's Z."""
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(0.45, range(width))
        for bond in bricks(width):
            circuit.cz(*bond)
            circuit.sdg(bond)
    return circuit, local_terms("Z", width)


def domain_wall(steps: int, width: int = 8) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """A domain wall in an XXZ chain; each site's Z."""
    circuit = QuantumCircuit(width)
    circuit.x(range(width // 2))
    for a, b in bricks(width) * steps:
        # exp(-i(0.2·XX + 0.2·YY + 0.25·ZZ)), in three CX.
        circuit.rz(-np.pi / 2, b)
        circuit.cx(b, a)
        circuit.rz(np.pi / 2 + 0.5, a)
        circuit.ry(-0.4 - np.pi / 2, b)
        circuit.cx(a, b)
        circuit.ry(np.pi / 2 + 0.4, b)
        circuit.cx(b, a)
        circuit.rz(np.pi / 2, a)
    return circuit, local_terms("Z", width)


def hopping(steps: int, width: int = 8) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """A Néel state in an XY chain with a quasiperiodic field; each site's Z."""
    circuit = QuantumCircuit(width)
    circuit.x(range(0, width, 2))
    for _ in range(steps):
        for bond in bricks(width):
            exchange(circuit, 0.25, *bond)
        for qubit in range(width):
            circuit.rz(0.9 * np.cos(3.88 * qubit + 1), qubit)
    return circuit, local_terms("Z", width)


def ansatz(steps: int, width: int = 8) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """A hardware-efficient ansatz with small random angles; each bond's ZZ."""
    circuit = QuantumCircuit(width)
    rng = np.random.default_rng(0)
    for _ in range(steps):
        for qubit in range(width):
            circuit.ry(rng.normal(0, 0.2), qubit)
            circuit.rz(rng.normal(0, 0.2), qubit)
        for bond in bricks(width):
            circuit.cx(*bond)
    return circuit, local_terms("ZZ", width)


def annealing(steps: int, width: int = 8) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """QAOA with a linear ramp on a chain of random couplings; each bond's ZZ."""
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    couplings = np.random.default_rng(1).uniform(0.6, 1.2, width) * (-1) ** (np.arange(width) // 3)
    for time in (np.arange(steps) + 0.5) / steps:
        for a, b in bricks(width):
            circuit.rzz(1.2 * time * couplings[a], a, b)
        circuit.rx(-1.2 * (1 - time), range(width))
    return circuit, local_terms("ZZ", width)


def time_crystal(steps: int, width: int = 9) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """A disordered chain under imperfect flips; each site's Z."""
    circuit = QuantumCircuit(width)
    rng = np.random.default_rng(2)
    couplings = rng.uniform(0.8, 2.3, width)
    fields = rng.uniform(-np.pi, np.pi, width)
    circuit.x([1, 2, 5, 8])
    for _ in range(steps):
        circuit.rx(0.88 * np.pi, range(width))
        for a, b in bricks(width):
            circuit.rzz(couplings[a], a, b)
        for qubit in range(width):
            circuit.rz(fields[qubit], qubit)
    return circuit, local_terms("Z", width)


def dimers(steps: int, width: int = 8) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """Singlets under a number-conserving ansatz with random angles; each bond's XX."""
    circuit = QuantumCircuit(width)
    rng = np.random.default_rng(3)
    circuit.x(range(width))
    for qubit in range(0, width, 2):
        circuit.h(qubit)
        circuit.cx(qubit, qubit + 1)
    for _ in range(steps):
        for bond in bricks(width)[::-1]:
            exchange(circuit, rng.normal(0, 0.25), *bond)
        for qubit in range(width):
            circuit.rz(rng.normal(0, 0.2), qubit)
    return circuit, local_terms("XX", width)


#: The default method's constants were chosen on these.
TUNING: dict[str, Family] = {
    f.__name__: f for f in (quench, kicked, domain_wall, hopping, ansatz, annealing)
}
#: These played no part in that.
HELD_OUT: dict[str, Family] = {f.__name__: f for f in (time_crystal, dimers)}
