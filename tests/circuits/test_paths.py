"""Pauli paths, against the squared amplitudes that Qiskit's operators give."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp

from qiskit_iczne.circuits.parameters import Bindings
from qiskit_iczne.circuits.prediction import ReportedNoise, trace_paths
from qiskit_iczne.planning.user_circuit import read_circuit

LETTERS, PATHS = "IXZY", 20_000


@pytest.mark.parametrize("gate", ["cz", "rzz", "crx", "r"])
@pytest.mark.parametrize("label", ["IX", "YZ", "XY"])
def test_a_path_turns_into_each_pauli_by_its_squared_amplitude(gate, label):
    circuit = QuantumCircuit(2)
    getattr(circuit, gate)(*{"cz": (0, 1), "r": (0.7, 0.4, 0)}.get(gate, (0.7, 0, 1)))
    flat = read_circuit(circuit, None, keep_padding=False, init_qubits=True)
    paulis = np.repeat([[LETTERS.index(letter)] for letter in label[::-1]], PATHS, axis=1)
    noise, bindings = ReportedNoise(flat.gates, 2), Bindings([], np.zeros((1, 0)))
    paths = trace_paths(flat.layers, paulis, noise, bindings, 0)

    unitary, expected = Operator(circuit), np.zeros(16)
    image = SparsePauliOp.from_operator(unitary.adjoint() @ Operator(Pauli(label)) @ unitary)
    for (high, low), amplitude in image.to_list():
        expected[4 * LETTERS.index(high) + LETTERS.index(low)] = abs(amplitude) ** 2
    shares = np.bincount(4 * paths.start[1] + paths.start[0], minlength=16) / PATHS
    assert shares == pytest.approx(expected, abs=4 * 0.5 / PATHS**0.5)
    assert not shares[expected == 0].any()
    assert paths.clifford == (gate == "cz")
