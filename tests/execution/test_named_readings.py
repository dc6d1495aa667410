"""``measure_2`` and ``reset_2`` run on the fake backends that list them, with their own errors."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeKingston

from qiskit_iczne import ICZNEEstimator

pytestmark = pytest.mark.filterwarnings("ignore:ZNE is off")
UNMITIGATED = {"resilience_level": 1, "default_shots": 8000, "seed": 1}


def z_on(qubit, backend):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], backend.num_qubits)


def test_measure_2_misreads_as_often_as_the_device_reports():
    backend = FakeKingston()
    backend.target["measure_2"][0,].error = 0.2
    circuit = QuantumCircuit(backend.num_qubits, 1)
    circuit.append(backend.target.operation_from_name("measure_2"), [0], [0])
    with circuit.if_test((0, 1)):
        circuit.x(1)
    pub = (circuit, [z_on(0, backend), z_on(1, backend)])
    data = ICZNEEstimator(backend, UNMITIGATED).run([pub]).result()[0].data
    # The measured qubit stays in |0⟩, and the other is flipped whenever the reading is wrong.
    assert np.all(np.abs(data.evs - [1, 1 - 2 * 0.2]) < 4 * data.stds + 0.01)
    assert data.stds.max() < 0.05  # Else the line above would say little.


def test_reset_2_resets():
    backend = FakeBoston()
    circuit = QuantumCircuit(backend.num_qubits)
    circuit.x(0)
    circuit.append(backend.target.operation_from_name("reset_2"), [0])
    circuit.x(0)
    data = ICZNEEstimator(backend, UNMITIGATED).run([(circuit, z_on(0, backend))]).result()[0].data
    assert data.evs == pytest.approx(-1, abs=0.02)


def test_aer_runs_a_condition_on_a_bit_that_is_never_written_and_an_angle_in_a_branch():
    bits = ClassicalRegister(4)
    circuit = QuantumCircuit(QuantumRegister(2), bits)
    circuit.x(0)
    circuit.measure(0, bits[0])
    with circuit.if_test(expr.equal(bits, 1)):
        circuit.rx(Parameter("a"), 1)
    estimator = ICZNEEstimator(AerSimulator(), UNMITIGATED)
    data = estimator.run([(circuit, "ZI", [[0.0], [np.pi]])]).result()[0].data
    assert data.evs == pytest.approx([1, -1])
