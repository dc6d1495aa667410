"""Circuits and devices that several test modules share."""

from functools import cache
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.circuit.random import random_circuit
from qiskit.transpiler import Target

GATE_SETS = {
    "cx": ("rz", "sx", "x", "cx"),
    "ecr": ("rz", "sx", "x", "ecr"),
    "cz": ("rz", "sx", "x", "cz"),
    "rzz": ("rz", "sx", "x", "rx", "cz", "rzz"),
    "u": ("u", "cx"),
    "ion": ("rz", "rx", "rxx"),
    "ry": ("rz", "ry", "cz"),
    "r": ("r", "cz"),
    "p": ("p", "sx", "cx"),
}


@cache
def one_way_line(gate_set, width=4):
    """A line whose edges point one way, with IBM's range on rzz."""
    target = Target(num_qubits=width)
    for name in GATE_SETS[gate_set]:
        gate = get_standard_gate_name_mapping()[name]
        places = pairwise(range(width)) if gate.num_qubits == 2 else ((q,) for q in range(width))
        bounds = {"angle_bounds": [(0, np.pi / 2)]} if name == "rzz" else {}
        target.add_instruction(gate, dict.fromkeys(places), **bounds)
    target.add_instruction(Measure(), {(q,): None for q in range(width)})
    return target


def random_native(gate_set, seed, width=4, free=False):
    """A random circuit for `one_way_line`, with unbound angles if `free`."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(width, global_phase=rng.random())
    gates = [get_standard_gate_name_mapping()[name] for name in GATE_SETS[gate_set]]
    symbols = [Parameter("a"), Parameter("b") / 2 + 0.1] if free else []
    for gate in [*gates, *(gates[i] for i in rng.integers(len(gates), size=30))]:
        low = int(rng.integers(width - gate.num_qubits + 1))
        choices = [rng.uniform(0.1, 1.5), np.pi / 2, *symbols]
        angles = [choices[rng.integers(len(choices))] for _ in gate.params]
        circuit.append(gate.base_class(*angles), range(low, low + gate.num_qubits))
    return circuit


def random_logical(width, seed):
    return transpile(random_circuit(width, 3, 2, seed=seed), basis_gates=GATE_SETS["cx"])


def bind(circuit, value=0.83):
    return circuit.assign_parameters({p: value + 0.1 * (p.name == "b") for p in circuit.parameters})


def assert_native(circuit, target):
    for item in circuit.data:
        if item.name != "barrier":
            qubits = tuple(circuit.find_bit(q).index for q in item.qubits)
            assert target.instruction_supported(item.name, qubits, parameters=item.params), item


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


def chain(gates, width=2):
    """So many CX gates along a line, on all zeros."""
    circuit = QuantumCircuit(width)
    for i in range(gates):
        circuit.cx(i % (width - 1), i % (width - 1) + 1)
    return circuit
