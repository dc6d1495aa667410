"""The benchmark's cases: which circuit runs on which device, and how it is transpiled."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, count, product

import numpy as np
import rustworkx as rx
from cases.suites import Task
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager, Target, generate_preset_pass_manager
from qiskit.transpiler.passes import Optimize1qGatesDecomposition
from qiskit_ibm_runtime.transpiler.passes import FoldRzzAngle

from physical import circuits
from physical.clifford import CliffordDevice
from physical.exact import ExactDevice, PhysicalDevice
from physical.noise import decay_error, reported_target, true_noise

DEVICES = ("kingston", "kingston-fractional", "boston", "miami", "berlin")
#: These run the Clifford circuits too, at the depth "whole".
WHOLE_DEVICES = ("kingston", "berlin")
#: A family is repeated until its circuit comes closest to this number of cz.
GATES = {"shallow": 60, "deep": 360}
DEPTHS = (*GATES, "whole")
#: A whole-device circuit leaves out what reports a larger error, as it does all that is broken.
USABLE_ERRORS = {"cz": 0.03, "sx": 0.01, "measure": 0.15}
#: Six qubits of a heavy-hex lattice, around a qubit that has three neighbours.
_HEAVY_HEX_PATCH = [(0, 1), (1, 2), (2, 3), (3, 4), (2, 5)]


@dataclass(frozen=True)
class Case:
    """A family of circuits at one of `DEPTHS` on one of `DEVICES`."""

    circuit: str
    device: str
    depth: str

    @property
    def name(self) -> str:
        return f"{self.circuit}/{self.device}/{self.depth}"

    @property
    def held_out(self) -> bool:
        return self.circuit in circuits.HELD_OUT

    @property
    def in_cz(self) -> Case:
        """The same circuit on the same qubits, without fractional gates.

        Runtime's ZNE does not fold rzz, so this is the case that it runs.
        """
        return replace(self, device=self.device.removesuffix("-fractional"))


CASES = [
    Case(circuit, device, depth)
    for depth, device, circuit in [
        *product(GATES, DEVICES, circuits.SMALL),
        *product(["whole"], WHOLE_DEVICES, circuits.WHOLE),
    ]
]


def usable_graph(target: Target) -> rx.PyGraph:
    """Return the largest connected graph of usable qubits and gates, indexed by qubit."""

    def usable(name: str, *qubits: int) -> bool:
        return target[name][qubits].error < USABLE_ERRORS[name]

    graph = rx.PyGraph(attrs={"num_qubits": target.num_qubits})
    graph.add_nodes_from(range(target.num_qubits))
    good = {q for q in range(target.num_qubits) if usable("sx", q) and usable("measure", q)}
    graph.add_edges_from_no_data(
        [(a, b) for a, b in sorted(target["cz"]) if a < b and {a, b} <= good and usable("cz", a, b)]
    )
    largest = max(rx.connected_components(graph), key=len)
    graph.remove_nodes_from([q for q in range(target.num_qubits) if q not in largest])
    return graph


@cache
def best_patch(backend: str) -> tuple[int, ...]:
    """Return the six qubits that a careful user would choose: those of least reported error."""
    heron = backend in ("FakeKingston", "FakeBoston")
    target = reported_target(backend, fractional=heron)
    shape = rx.PyGraph()
    shape.extend_from_edge_list(_HEAVY_HEX_PATCH if heron else circuits.LATTICE)
    patches = {tuple(sorted(m)) for m in rx.vf2_mapping(usable_graph(target), shape, subgraph=True)}
    # Roughly how often a shallow circuit uses each qubit and pair, and for how long.
    uses = {"measure": 1, "sx": 20} | ({"cz": 5, "rzz": 5} if heron else {"cz": 10})
    seconds = 3e-6
    errors: Counter[tuple[int, ...]] = Counter()
    for name, times in uses.items():
        errors.update({qubits: times * each.error for qubits, each in target[name].items()})
    for qubit, each in enumerate(target.qubit_properties):
        errors[qubit,] += decay_error(each.t1, each.t2, seconds)

    def error(patch: tuple[int, ...]) -> float:
        return sum(errors[part] for size in (1, 2) for part in combinations(patch, size))

    return min(sorted(patches), key=error)


@cache
def device(name: str, whole: bool = False) -> PhysicalDevice:
    """Return the best patch of one of `DEVICES`, or the whole of it."""
    chip, *fractional = name.split("-")
    backend = f"Fake{chip.title()}"
    qubits = None if whole else best_patch(backend)
    noise = true_noise(backend, qubits)
    readout = np.array([qubit.readout for qubit in noise.qubits])
    target = reported_target(backend, qubits, bool(fractional))
    return (CliffordDevice if whole else ExactDevice)(target, readout, noise)


def transpiled(
    circuit: QuantumCircuit, target: Target, layout: list[int] | None = None
) -> QuantumCircuit:
    """Return a circuit as the preset pass manager writes it for a device."""
    manager = generate_preset_pass_manager(
        2, target=target, initial_layout=layout, seed_transpiler=1
    )
    if "rzz" in target:  # IBM's rzz takes angles from 0 to π/2 only.
        folding = [FoldRzzAngle(), Optimize1qGatesDecomposition(target=target)]
        manager.post_optimization = PassManager(folding)
    return manager.run(circuit)


def two_qubit_gates(circuit: QuantumCircuit) -> int:
    """Count the cz and rzz of a native circuit."""
    return sum(circuit.count_ops().get(name, 0) for name in ("cz", "rzz"))


@cache
def _repetitions(case: Case) -> int:
    misses = {}
    for repetitions in count(1):
        native = transpiled(circuits.SMALL[case.circuit](repetitions), device(case.device).target)
        misses[repetitions] = two_qubit_gates(native) - GATES[case.depth]
        if misses[repetitions] >= 0:
            break
    return min(misses, key=lambda each: abs(misses[each]))


def load(case: Case) -> Task:
    """Build a case."""
    # A device remembers the circuits that it has read, so each task gets a copy.
    chosen = replace(device(case.device, case.depth == "whole"))
    if case.depth == "whole":
        circuit, observables = circuits.WHOLE[case.circuit](usable_graph(chosen.target))
        exact = [1.0] * len(observables)
        layout = list(range(circuit.num_qubits))
        manager = generate_preset_pass_manager(1, target=chosen.target, initial_layout=layout)
        native = manager.run(circuit)
    else:
        circuit = circuits.SMALL[case.circuit](_repetitions(case.in_cz))
        observables, exact = circuits.small_observables(case.circuit, circuit)
        native = transpiled(circuit, chosen.target)
    observables = [observable.apply_layout(native.layout) for observable in observables]
    return Task(native, observables, np.zeros((1, 0)), chosen, np.array(exact))
