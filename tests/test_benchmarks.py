"""The benchmark's simulators and circuits against independent answers."""

import circuits
import devices
import numpy as np
import pytest
from clifford import CliffordDevice, kicked_ising
from helpers import chain
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import PTM, Kraus
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError, depolarizing_error


def on_aer(circuit, noise):
    circuit = circuit.copy()
    circuit.save_probabilities()
    simulator = AerSimulator(method="density_matrix", noise_model=noise)
    return simulator.run(circuit).result().data()["probabilities"]


@pytest.mark.parametrize("name", ["biased", "thermal", "coherent", "FakeTorino"])
def test_the_simulator_matches_aer(name):
    device = devices.device(name, 4)
    circuit = devices.translate(circuits.problem("hhl").circuit, device.target)
    circuit.rz(Parameter("a"), 1)
    circuit.sx(1)
    noise = NoiseModel()
    for (gate, qubits), matrix in device.errors.items():
        noise.add_quantum_error(QuantumError(Kraus(PTM(matrix))), gate, qubits)
    expected = on_aer(circuit.assign_parameters([0.7]), noise).reshape([2] * 4)
    for qubit, matrix in enumerate(device.readout):
        expected = np.moveaxis(np.tensordot(matrix, expected, (1, 3 - qubit)), 0, 3 - qubit)
    circuit.measure_all()
    assert device.probabilities(circuit, np.array([[0.7]]))[0] == pytest.approx(
        expected.ravel(), abs=1e-7
    )


def test_a_repeated_gate_has_the_stated_errors():
    device, circuit = devices.device("growing", 2), chain(3)
    circuit.measure_all()
    loss = 1 - device.errors["cx", (0, 1)][15, 15]
    clean = np.linalg.solve(
        np.kron(*device.readout[::-1]), device.probabilities(circuit, np.zeros((1, 0)))[0]
    )
    assert clean @ [1, -1, -1, 1] == pytest.approx((1 - 0.9 * loss) * (1 - 2.2 * loss) ** 2)


def test_stim_matches_aer():
    circuit, noise = kicked_ising(3, 2), NoiseModel()
    circuit.compose(kicked_ising(3, 2, -np.pi / 2), inplace=True)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.05 * 16 / 15, 2), "cz")
    noise.add_all_qubit_quantum_error(depolarizing_error(0.005 * 4 / 3, 1), "sx")
    expected, measured = on_aer(circuit, noise), QuantumCircuit(3, 3).compose(circuit)
    measured.measure(range(3), range(3))
    bits = CliffordDevice(3, 0.05, 0).sample(
        measured, np.zeros((1, 0)), 10**5, np.random.default_rng(0)
    )
    assert np.bincount(bits[0] @ [1, 2, 4]) / 1e5 == pytest.approx(
        expected, abs=4.5 * 0.5 / 10**2.5
    )


def test_the_papers_circuits():
    for name, gates, ideal in [("grover", 10, 1), ("hhl", 19, 5 / 8)]:
        problem = circuits.problem(name)
        assert (problem.circuit.count_ops()["cx"], problem.exact) == (gates, pytest.approx(ideal))
    assert np.linalg.eigvalsh(circuits.H2.to_matrix())[0] == pytest.approx(-1.8573, abs=1e-4)
