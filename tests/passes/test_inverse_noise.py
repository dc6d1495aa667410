"""An inserted inverse has the noise of its gate, whether a label, a name or a device decides."""

import numpy as np
import pytest
from helpers import assert_close, estimate
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.library import (
    CPhaseGate,
    CSdgGate,
    CSGate,
    CSXGate,
    CU3Gate,
    CZGate,
    DCXGate,
    HGate,
    RZGate,
    SXGate,
    TGate,
    UnitaryGate,
)
from qiskit.quantum_info import Operator, SparsePauliOp, random_unitary
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.linalg import expm

from qiskit_iczne import AppendInverse, FoldGates, ICZNEWarning

XXZ = expm(-1j * SparsePauliOp(["XX", "YY", "ZZ"], [0.3, 0.3, 0.2]).to_matrix())


def only(gate):
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit


def with_noise_on(key, width, error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(error, width), key)
    return AerSimulator(noise_model=model)


def target_with(*gates):
    target = Target(num_qubits=2)
    for gate in (RZGate(Parameter("a")), SXGate(), Measure()):
        target.add_instruction(gate, {(0,): None, (1,): None})
    for gate in gates:
        target.add_instruction(gate, {(0, 1): None})
    return target


def test_noise_that_is_keyed_by_a_label_is_removed():
    circuit = QuantumCircuit(2)
    circuit.x([0, 1])
    for _ in range(10):
        circuit.unitary(XXZ, [0, 1], label="step")
    data = estimate(with_noise_on("step", 2, 0.04), circuit, "IZ", default_shots=80_000).data
    assert data.reliable
    assert_close(data, -1, sigmas=3, max_std=0.04)  # An inverse without noise gives -0.82.


@pytest.mark.parametrize(
    "gate",
    [
        CPhaseGate(0.7, label="mine"),
        CU3Gate(0.7, 0.2, 0.4, label="mine"),
        CSXGate(label="mine"),
        CSXGate(),
        UnitaryGate(random_unitary(8, seed=0), label="mine"),
        UnitaryGate(random_unitary(2, seed=0), label="mine"),
        HGate(label="mine"),
        TGate(label="mine"),
        TGate(),
    ],
    ids=lambda gate: f"{gate.name}-{gate.label}",
)
@pytest.mark.filterwarnings("ignore:Some values should not be trusted")
def test_the_inverted_circuit_has_the_noise_twice(gate):
    """Two depolarizing errors leave (1 - p)² of the state, whatever the gates around them."""
    width, shots = gate.num_qubits, 4000
    circuit = QuantumCircuit(max(width, 2))
    circuit.append(gate, range(width))
    circuit.cz(0, 1)
    simulator = with_noise_on(gate.label or gate.name, width, 0.2)
    options = {"method": "fidelity", "twirl": False, "readout": "none", "default_shots": shots}
    p0 = estimate(simulator, circuit, "Z" * circuit.num_qubits, **options).data.p0[0]
    assert p0 == pytest.approx(0.64 + 0.36 / 2**width, abs=4 * 0.5 / np.sqrt(shots))


def test_a_labelled_one_qubit_gate_leaves_no_bias():
    circuit = QuantumCircuit(2)
    for _ in range(4):
        circuit.append(HGate(label="mine"), [0])
        circuit.cx(1, 0)
    assert_close(estimate(with_noise_on("mine", 1, 0.05), circuit, "IZ").data, 1, max_std=0.01)


def test_the_passes_keep_a_label_without_a_target():
    circuit = only(UnitaryGate(XXZ, label="step"))
    for changed, count in (FoldGates(3)(circuit), 3), (AppendInverse()(circuit), 2):
        assert [item.label for item in changed.data].count("step") == count


@pytest.mark.parametrize("gates", [[CSGate()], [CSGate(), CSdgGate()], [CSXGate()], [DCXGate()]])
def test_a_device_inverts_its_gate_with_that_very_gate(gates):
    circuit = only(gates[0])
    folded = FoldGates(3, target=target_with(*gates))(circuit)
    pairs = [item.name for item in folded.data if len(item.qubits) == 2 and item.name != "barrier"]
    assert pairs == [gates[0].name] * 3
    assert Operator(folded) == Operator(circuit)


def test_an_inverse_of_other_gates_is_warned_of():
    step = Gate("step", 2, [])
    step.definition = only(UnitaryGate(XXZ))
    with pytest.warns(ICZNEWarning, match="inverse of 'step' takes the gates"):
        folded = FoldGates(3, target=target_with(step, CZGate()))(only(step))
    assert Operator(folded).equiv(XXZ)
