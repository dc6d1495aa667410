"""Whole runs on local simulators. Each returns a backend and a PUB."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, random_pauli_list
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime import fake_provider

Case = tuple[Any, tuple[Any, ...]]


def pauli_simulator(error: float = 0.01, **options: Any) -> AerSimulator:
    """Return Aer with depolarizing noise on CZ, a tenth of it on pulses, and 1% on readout."""
    model = NoiseModel(["rz", "sx", "x", "cz"])
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cz")
    model.add_all_qubit_quantum_error(depolarizing_error(error / 10, 1), ["sx", "x"])
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.01, 0.99]]))
    return AerSimulator(noise_model=model, **options)


def laid_out(backend: Any, circuit: QuantumCircuit, observables: list, *values: Any) -> Case:
    """Return the case of a circuit, transpiled for a backend."""
    if isinstance(backend, AerSimulator):
        isa = transpile(circuit, basis_gates=["rz", "sx", "x", "cz"], optimization_level=1)
    else:
        isa = transpile(circuit, backend, optimization_level=1, seed_transpiler=0)
    return backend, (isa, [o.apply_layout(isa.layout) for o in observables], *values)


def ladder(width: int, gates: int, angle: Any = 0.1) -> QuantumCircuit:
    """Return so many CX along a line, with small rotations between them."""
    circuit = QuantumCircuit(width)
    for i, bond in enumerate(([*pairwise(range(width))] * gates)[:gates]):
        circuit.ry(angle + 0.01 * i, bond)
        circuit.cx(*bond)
    return circuit


def fake_device(name: str) -> Case:
    """5 qubits and 30 CX."""
    return laid_out(getattr(fake_provider, name)(), ladder(5, 30), [SparsePauliOp("IIZZI")])


def pauli_noise() -> Case:
    """7 qubits and 42 CZ."""
    return laid_out(pauli_simulator(), ladder(7, 42), [SparsePauliOp("IIIZZII")])


def ghz(width: int, method: str) -> Case:
    """IBM's first tutorial: ZZ of the first qubit of a GHZ state with each other one."""
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    pairs = [SparsePauliOp.from_sparse_list([("ZZ", [0, q], 1)], width) for q in range(1, width)]
    return laid_out(pauli_simulator(0.004, method=method), circuit, pairs)


def sweep(points: int) -> Case:
    """3 qubits and 8 CX on FakeManilaV2."""
    circuit = ladder(3, 8, Parameter("angle"))
    values = np.linspace(0, 1, points)[:, None]
    return laid_out(fake_provider.FakeManilaV2(), circuit, [SparsePauliOp("IZZ")], values)


def many_terms(count: int) -> Case:
    """A sum of random Paulis with normal coefficients, after 14 CX on 8 qubits of FakeKolkataV2."""
    paulis = random_pauli_list(8, count, seed=0, phase=False)
    observable = SparsePauliOp(paulis, np.random.default_rng(0).normal(size=count))
    return laid_out(fake_provider.FakeKolkataV2(), ladder(8, 14), [observable])
