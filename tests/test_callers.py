"""Other libraries' classes, unchanged, on our estimator."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_algorithms import VQE, gradients
from qiskit_algorithms.optimizers import NFT
from qiskit_machine_learning.neural_networks import EstimatorQNN

from qiskit_iczne import ICZNEEstimator

#: Four standard errors of a value at the default precision. The noise alone would shift it by 0.1.
TOLERANCE = 4 * 1.2 / 64
Z1 = SparsePauliOp("ZI")


@pytest.fixture
def estimator():
    noise = NoiseModel(basis_gates=AerSimulator().operation_names)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.12, 2), "cx")
    return ICZNEEstimator(AerSimulator(noise_model=noise), {"seed": 0, "num_twirls": 4})


def ansatz(*names):
    """⟨ZI⟩ is the cosine of the sum of the angles."""
    circuit = QuantumCircuit(2)
    for name in names:
        circuit.ry(Parameter(name), 0)
    circuit.cx(0, 1)
    return circuit


def test_vqe(estimator):
    vqe = VQE(estimator, ansatz("a"), NFT(maxiter=1), initial_point=np.array([1.0]))
    result = vqe.compute_minimum_eigenvalue(Z1, aux_operators=[SparsePauliOp("ZZ")])
    assert result.eigenvalue == pytest.approx(-1, abs=TOLERANCE)
    assert result.aux_operators_evaluated[0][0] == pytest.approx(1, abs=TOLERANCE)


@pytest.mark.parametrize(
    ("make", "scale"),
    [
        (gradients.ParamShiftEstimatorGradient, 1),
        (gradients.LinCombEstimatorGradient, 1),
        (lambda estimator: gradients.FiniteDiffEstimatorGradient(estimator, 1.0), np.sin(1)),
    ],
)
def test_gradients(estimator, make, scale):
    result = make(estimator).run([ansatz("a")], [Z1], [[1.5]]).result()
    assert result.gradients[0] == pytest.approx([-scale * np.sin(1.5)], abs=TOLERANCE)


def test_estimator_qnn(estimator):
    circuit = ansatz("w", "x")
    weight, feature = circuit.parameters
    network = EstimatorQNN(
        circuit=circuit,
        estimator=estimator,
        observables=Z1,
        input_params=[feature],
        weight_params=[weight],
    )
    inputs = np.array([[0.0], [1.4]])
    assert network.forward(inputs, [0.1]) == pytest.approx(np.cos(inputs + 0.1), abs=TOLERANCE)
    assert network.backward(inputs, [0.1])[1][:, 0] == pytest.approx(
        -np.sin(inputs + 0.1), abs=TOLERANCE
    )
