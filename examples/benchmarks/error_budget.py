"""Compare the error budget of our factor-1 circuit with that of the user's own, at full size.

    python examples/benchmarks/error_budget.py [--options JSON]

A circuit's error budget is the sum of its gates' reported errors, and of t/4T1 + t/2T2 for each
wait of a qubit that has started. The circuit is scheduled as late as its barriers allow. Light
cones are off, so both circuits have the same gates. A full run rewrites its table.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import rustworkx as rx
from harness import commands
from physical import suite
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import synth_qft_full
from qiskit.transpiler import Target

from qiskit_iczne import ICZNEEstimator

DEVICES = ("kingston", "kingston-fractional", "boston", "miami", "berlin")


def lattice(graph: rx.PyGraph) -> QuantumCircuit:
    """Five kicked Ising steps on all usable qubits and couplers."""
    colours = rx.graph_bipartite_edge_color(graph)
    circuit = QuantumCircuit(graph.attrs["num_qubits"])
    for _ in range(5):
        circuit.rx(0.6, list(graph.node_indices()))
        for edge in sorted(colours, key=colours.__getitem__):
            circuit.rzz(0.8, *graph.get_edge_endpoints_by_index(edge))
    return circuit


def qaoa(graph: rx.PyGraph) -> QuantumCircuit:
    """Two layers on a random graph of 40 nodes and 60 edges, which the transpiler routes."""
    circuit = QuantumCircuit(40)
    circuit.h(range(40))
    for gamma, beta in ((0.4, 0.9), (0.7, 0.5)):
        for edge in rx.undirected_gnm_random_graph(40, 60, seed=1).edge_list():
            circuit.rzz(gamma, *edge)
        circuit.rx(beta, range(40))
    return circuit


def ladders(graph: rx.PyGraph) -> QuantumCircuit:
    """Forty Pauli rotations of weight 4 to 10 on a line of 40 qubits, each as a ladder of CX."""
    rng, circuit = np.random.default_rng(1), QuantumCircuit(40)
    for _ in range(40):
        weight = rng.integers(4, 11)
        qubits = (rng.integers(41 - weight) + np.arange(weight)).tolist()
        ladder = QuantumCircuit(40)
        ladder.h([qubits[0], qubits[-1]])
        ladder.cx(qubits[:-1], qubits[1:])
        circuit.compose(ladder, inplace=True)
        circuit.rz(rng.uniform(0.2, 1), qubits[-1])
        circuit.compose(ladder.inverse(), inplace=True)
    return circuit


def qft(graph: rx.PyGraph) -> QuantumCircuit:
    """The Fourier transform of a product state of 20 qubits, which the transpiler routes."""
    circuit = QuantumCircuit(20)
    circuit.ry(0.7, range(20))
    return circuit.compose(synth_qft_full(20, do_swaps=False))


FAMILIES: dict[str, Callable[[rx.PyGraph], QuantumCircuit]] = {
    family.__name__: family for family in (lattice, qaoa, ladders, qft)
}


def error_budget(circuit: QuantumCircuit, target: Target) -> tuple[float, int]:
    """Return a native circuit's error budget, and its number of pulses."""
    index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    clock, busy, start = np.zeros((3, circuit.num_qubits))  # Times count back from the end.
    errors, pulses = 0.0, 0
    for item in reversed(circuit.data):
        qubits = [index[qubit] for qubit in item.qubits]
        if item.name == "barrier":
            clock[qubits] = clock[qubits].max()
        elif item.name not in ("rz", "measure"):
            reported = target[item.name][tuple(qubits)]
            start[qubits] = clock[qubits] = clock[qubits].max() + reported.duration
            busy[qubits] += reported.duration
            errors += reported.error
            pulses += len(qubits) == 1
    rates = [1 / (4 * each.t1) + 1 / (2 * each.t2) for each in target.qubit_properties]
    return errors + float((start - busy) @ rates), pulses


def _usable_target(whole: Target, graph: rx.PyGraph) -> Target:
    """Return a target without the qubits and couplers that are broken or very bad."""
    target = Target(
        num_qubits=whole.num_qubits, dt=whole.dt, qubit_properties=whole.qubit_properties
    )
    for name in whole.operation_names:
        kept = {q: it for q, it in whole[name].items() if len(q) == 1 or graph.has_edge(*q)}
        target.add_instruction(whole.operation_from_name(name), kept)
    return target


def _ratios(options: dict, case: tuple[str, str]) -> tuple[float, float]:
    """Return our error budget and our pulses, each over the user's."""
    family, device = case
    whole = suite.device(device, whole=True).target
    graph = suite.usable_graph(whole)
    target, circuit = _usable_target(whole, graph), FAMILIES[family](graph)
    on_device = circuit.num_qubits == target.num_qubits
    native = suite.transpiled(
        circuit, target, list(range(target.num_qubits)) if on_device else None
    )
    qubit = native.find_bit(next(i for i in native.data if len(i.qubits) == 2).qubits[0]).index
    observable = SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], native.num_qubits)
    own = {"light_cones": False, "noise_factors": (1, 3), "default_shots": 64}
    experiment = ICZNEEstimator(StatevectorSampler(), own | options, target=target).prepare(
        [(native, observable)]
    )
    gates = suite.two_qubit_gates(native)
    ours = next(
        p.circuit for p in experiment.sampler_pubs if suite.two_qubit_gates(p.circuit) == gates
    )
    budget, pulses = np.divide(error_budget(ours, target), error_budget(native, target))
    return budget, pulses


def main() -> None:
    """Build each circuit for each device, and report."""
    parser = commands.parser(__doc__)
    parser.add_argument("--options", type=json.loads, default={}, help="our options, in JSON")
    args = parser.parse_args()
    families, devices = (["ladders"], DEVICES[:1]) if args.quick else ([*FAMILIES], DEVICES)
    cases = list(product(families, devices))
    found = commands.spread(partial(_ratios, args.options), cases, args.processes, "error budget")
    ratios = np.reshape(list(found), (len(families), len(devices), 2))
    ratios = np.concatenate([ratios, np.exp(np.log(ratios).mean(axis=0, keepdims=True))])
    ratios = np.concatenate([ratios, np.exp(np.log(ratios).mean(axis=1, keepdims=True))], axis=1)
    rows = [
        [name, *(f"{budget:.2f} ({pulses:.1f})" for budget, pulses in row)]
        for name, row in zip([*families, "geometric mean"], ratios, strict=True)
    ]
    table = commands.table(["budget (pulses), ours / the user's", *devices, "all"], rows)
    commands.publish("error budget", table, args.quick or bool(args.options))


if __name__ == "__main__":
    main()
