"""The benchmark's circuits. None is a brick wall on a line.

A family of six qubits takes its number of repetitions, and a whole-device family takes the graph
of the usable gates. All observables of a circuit are Paulis that one measurement serves.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, pairwise

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector
from qiskit.synthesis import adder_ripple_c04, synth_qft_full

WIDTH = 6
#: The bonds of a 2 by 3 lattice.
LATTICE = [(0, 1), (3, 4), (1, 2), (4, 5), (0, 3), (1, 4), (2, 5)]
#: An observable is used only if its exact value is at least this large.
SIZEABLE = 0.3


def ising(steps: int) -> QuantumCircuit:
    """Trotter steps of the transverse-field Ising model on a 2 by 3 lattice."""
    circuit = QuantumCircuit(WIDTH)
    for _ in range(steps):
        circuit.rx(0.4, range(WIDTH))
        for bond in LATTICE:
            circuit.rzz(0.45, *bond)
    return circuit


def qaoa(layers: int) -> QuantumCircuit:
    """QAOA with a linear ramp for a weighted MaxCut on a prism, which no device has built in."""
    edges = [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (0, 3), (1, 4), (2, 5)]
    weights = np.random.default_rng(1).uniform(0.4, 1.2, len(edges))
    circuit = QuantumCircuit(WIDTH)
    circuit.h(range(WIDTH))
    for share in (np.arange(layers) + 0.5) / layers:
        for edge, weight in zip(edges, weights, strict=True):
            circuit.rzz(1.1 * share * weight, *edge)
        circuit.rx(-1.1 * (1 - share), range(WIDTH))
    return circuit


def _pauli_rotation(circuit: QuantumCircuit, letters: str, qubits: list[int], angle: float) -> None:
    """Add the rotation about a Pauli string, as a CX ladder."""
    ladder = QuantumCircuit(len(qubits))
    for qubit, letter in enumerate(letters):
        if letter == "X":
            ladder.h(qubit)
        elif letter == "Y":
            ladder.sx(qubit)
    for pair in pairwise(range(len(qubits))):
        ladder.cx(*pair)
    circuit.compose(ladder, qubits, inplace=True)
    circuit.rz(angle, qubits[-1])
    circuit.compose(ladder.inverse(), qubits, inplace=True)


def ladders(rotations: int) -> QuantumCircuit:
    """Rotations about Pauli strings of weight 3 to 6, as in a coupled-cluster ansatz."""
    rng = np.random.default_rng(2)
    circuit = QuantumCircuit(WIDTH)
    circuit.x([0, 1, 2])
    for _ in range(rotations):
        qubits = sorted(rng.choice(WIDTH, rng.integers(3, WIDTH + 1), replace=False).tolist())
        letters = "".join(rng.choice(list("XYZ"), len(qubits)))
        _pauli_rotation(circuit, letters, qubits, rng.uniform(0.5, 1.5) / np.sqrt(rotations))
    return circuit


def adder(additions: int) -> QuantumCircuit:
    """A two-bit ripple-carry adder of Toffoli gates, applied repeatedly to a superposition."""
    circuit = QuantumCircuit(WIDTH)
    for qubit, angle in enumerate([0.4, 2.6, 0.6, 2.8, 0.5, 0.3]):
        circuit.ry(angle, qubit)
    for _ in range(additions):
        circuit.compose(adder_ripple_c04(2, "full"), inplace=True)
    return circuit


def qft(additions: int) -> QuantumCircuit:
    """Additions of a constant in the Fourier basis. The constants are not whole numbers."""
    transform = synth_qft_full(WIDTH, do_swaps=False)
    circuit = QuantumCircuit(WIDTH)
    circuit.h(range(WIDTH))  # The Fourier transform of 0.
    for addition in range(additions):
        if addition:
            circuit.ry(0.15, range(WIDTH))  # Without it, the two transforms would cancel.
            circuit.compose(transform, inplace=True)
        for qubit in range(WIDTH):
            circuit.p(np.pi * (11.1 if addition else 21.2) / 2**qubit, qubit)
        circuit.compose(transform.inverse(), inplace=True)
    return circuit


def heisenberg(steps: int) -> QuantumCircuit:
    """Trotter steps of a Heisenberg ring, from spins along X of which one is flipped."""
    circuit = QuantumCircuit(WIDTH)
    circuit.x(2)
    circuit.h(range(WIDTH))
    for _ in range(steps):
        for bond in [(0, 1), (2, 3), (4, 5), (1, 2), (3, 4), (5, 0)]:
            for exchange in (circuit.rxx, circuit.ryy, circuit.rzz):
                exchange(0.35, *bond)
    return circuit


SMALL: dict[str, Callable[[int], QuantumCircuit]] = {
    family.__name__: family for family in (ising, qaoa, ladders, adder, qft, heisenberg)
}


def small_observables(family: str, circuit: QuantumCircuit) -> tuple[list[SparsePauliOp], list]:
    """Draw up to nine observables with sizeable values, and return them with those values.

    At most four have weight 1 and at most two a weight above 2. The others have weight 2.
    """
    letter = "X" if family == "heisenberg" else "Z"
    state, rng = Statevector(circuit), np.random.default_rng(3)
    chosen: list[tuple[SparsePauliOp, float]] = []
    for weights, most in (([1], 4), (range(3, WIDTH + 1), 2), ([2], 9)):
        supports = [s for weight in weights for s in combinations(range(WIDTH), weight)]
        terms = [
            SparsePauliOp.from_sparse_list([(letter * len(supports[i]), supports[i], 1)], WIDTH)
            for i in rng.permutation(len(supports))
        ]
        valued = [(term, state.expectation_value(term).real) for term in terms]
        chosen += [each for each in valued if abs(each[1]) >= SIZEABLE][:most]
    return [term for term, _ in chosen[:9]], [value for _, value in chosen[:9]]


#: A Clifford circuit on a device's own qubits, with observables whose exact value is 1.
Whole = tuple[QuantumCircuit, list[SparsePauliOp]]
_WHOLE_OBSERVABLES = 16


def _empty_circuit(graph: rx.PyGraph) -> QuantumCircuit:
    return QuantumCircuit(graph.attrs["num_qubits"])


def _stabilizers(circuit: QuantumCircuit, graph: rx.PyGraph) -> list[SparsePauliOp]:
    """Draw stabilizers that began as one qubit's Z, and that one measurement serves."""
    labels = Clifford(circuit).to_labels(mode="S")
    basis: dict[int, str] = {}
    chosen = []
    for qubit in np.random.default_rng(4).permutation(graph.node_indices()):
        letters = {i: letter for i, letter in enumerate(labels[qubit][1:]) if letter != "I"}
        if all(basis.get(i, letter) == letter for i, letter in letters.items()):
            basis |= letters
            chosen.append(SparsePauliOp(labels[qubit]))
    return chosen[:_WHOLE_OBSERVABLES]


def _kicked_ising(graph: rx.PyGraph, steps: int, kick: float) -> Whole:
    colours = rx.graph_bipartite_edge_color(graph)
    bonds = [
        graph.get_edge_endpoints_by_index(e) for e in sorted(colours, key=lambda e: (colours[e], e))
    ]
    circuit = _empty_circuit(graph)
    for _ in range(steps):
        circuit.rx(kick, list(graph.node_indices()))
        for bond in bonds:  # rzz(-π/2), in one cz.
            circuit.sdg(bond)
            circuit.cz(*bond)
    return circuit, _stabilizers(circuit, graph)


def kicked_local(graph: rx.PyGraph) -> Whole:
    """Six kicked Ising steps with kicks of π, and the Z of single qubits."""
    return _kicked_ising(graph, 6, np.pi)


def kicked_heavy(graph: rx.PyGraph) -> Whole:
    """Kicked Ising steps with kicks of π/2, and stabilizers that have spread over many qubits."""
    square = max(map(graph.degree, graph.node_indices())) > 3
    return _kicked_ising(graph, 3 if square else 4, np.pi / 2)


def ghz(graph: rx.PyGraph) -> Whole:
    """A GHZ state grown from the middle, and ZZ of the middle with qubits from near to far."""
    closeness = rx.closeness_centrality(graph)
    reached = [max(graph.node_indices(), key=closeness.__getitem__)]
    circuit = _empty_circuit(graph)
    circuit.h(reached[0])
    while len(reached) < len(graph):
        for qubit in reached.copy():
            if new := set(graph.neighbors(qubit)) - set(reached):
                reached.append(min(new))
                circuit.cx(qubit, reached[-1])
    places = np.linspace(1, len(reached) - 1, _WHOLE_OBSERVABLES).astype(int)
    terms = [("ZZ", [reached[0], reached[place]], 1) for place in places]
    return circuit, [SparsePauliOp.from_sparse_list([term], circuit.num_qubits) for term in terms]


def strings(graph: rx.PyGraph) -> Whole:
    """Two rotations by π/2 about Pauli strings, as CX ladders, on paths of up to eight qubits."""
    rng = np.random.default_rng(5)
    circuit = _empty_circuit(graph)
    free = set(graph.node_indices())
    while free:
        path, choices = [], free
        while choices and len(path) < 8:
            path.append(min(choices))
            free = free - {path[-1]}
            choices = free & set(graph.neighbors(path[-1]))
        for _ in range(2):
            _pauli_rotation(circuit, "".join(rng.choice(list("XYZ"), len(path))), path, np.pi / 2)
    return circuit, _stabilizers(circuit, graph)


WHOLE: dict[str, Callable[[rx.PyGraph], Whole]] = {
    family.__name__: family for family in (kicked_local, kicked_heavy, ghz, strings)
}
#: No constant of the method may be chosen by looking at these.
HELD_OUT = ("qft", "heisenberg", "strings")
