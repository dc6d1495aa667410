import pytest
from helpers import bell
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator

from qiskit_iczne import AppendInverse


def test_final_measurements_are_dropped():
    measured = bell()
    measured.measure_all()
    assert list(AppendInverse()(measured).data) == list(AppendInverse()(bell()).data)


def test_only_qubits_in_use_are_measured():
    circuit = QuantumCircuit(4)
    circuit.add_register(ClassicalRegister(1, "inverted"))
    circuit.h(1)
    circuit.cx(1, 3)
    circuit.delay(16, 0)
    circuit.barrier()
    inverted = AppendInverse(measure=True)(circuit)
    measured = [inverted.find_bit(i.qubits[0]).index for i in inverted.data if i.name == "measure"]
    assert measured == [1, 3]
    data = StatevectorSampler().run([inverted], shots=50).result()[0].data
    assert data.inverted_.get_counts() == {"00": 50}


def test_sx_is_undone_by_sx_even_where_sxdg_is_accepted():
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    counts = AppendInverse(target=AerSimulator().target)(circuit).count_ops()
    assert counts == {"sx": 2, "rz": 2, "barrier": 1}


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (lambda c: c.reset(0), "reset"),
        (lambda c: c.measure(0, 0), "mid-circuit 'measure'"),
        (lambda c: c.initialize([0, 1], 0), "initialize"),
    ],
)
def test_irreversible_instructions_are_refused_by_name(add, name):
    circuit = QuantumCircuit(2, 1)
    add(circuit)
    circuit.cx(0, 1)
    with pytest.raises(ValueError, match=name):
        AppendInverse()(circuit)
