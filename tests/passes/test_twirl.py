import numpy as np
import pytest
from helpers import chain, one_way_line
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.converters import circuit_to_dag
from qiskit.quantum_info import PTM, Operator
from qiskit_aer import AerSimulator

from qiskit_iczne import FoldGates, TwirlGates

ANGLE = 0.4
TWIRLS = 400
#: An entry that twirling removes averages terms of ±sin(ANGLE). This is five standard errors.
TOLERANCE = 5 * np.sin(ANGLE) / np.sqrt(TWIRLS)


def mean_error(circuit, twirl, error_qubits, count=TWIRLS):
    """The transfer matrix of the error, averaged over twirls, with a ZZ rotation at each gate."""
    total = 0
    for _ in range(count):
        noisy = circuit.copy_empty_like()
        for item in twirl(circuit).data:
            noisy.append(item)
            if item.name in ("cx", "ecr", "cz"):
                noisy.rzz(ANGLE, *error_qubits)
        total += PTM(Operator(noisy) @ Operator(circuit).adjoint()).data.real
    return total / count


def coherent_part(matrix):
    return np.abs(matrix - np.diag(np.diag(matrix))).max()


@pytest.mark.parametrize("gate", ["cx", "ecr", "cz"])
def test_a_coherent_error_becomes_a_pauli_channel(gate):
    circuit = QuantumCircuit(2)
    getattr(circuit, gate)(0, 1)
    assert coherent_part(mean_error(circuit, lambda c: c, (0, 1), 1)) > 3 * TOLERANCE
    twirled = mean_error(circuit, TwirlGates(target=one_way_line(gate), seed=1), (0, 1))
    assert coherent_part(twirled) < TOLERANCE
    assert sorted(np.diag(twirled)) == pytest.approx([np.cos(ANGLE)] * 8 + [1] * 8)


@pytest.mark.slow
def test_neighbour_twirls_remove_crosstalk_that_plain_twirls_leave():
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1)
    circuit.sx(2)

    def crosstalk(neighbors):
        twirl = TwirlGates(neighbors=neighbors, target=one_way_line("cx"), seed=1)
        total = 0
        for _ in range(TWIRLS):
            noisy = circuit.copy_empty_like()
            for item in twirl(circuit).data:
                noisy.append(item)
                if item.name == "cx":
                    noisy.rz(ANGLE, 2)  # The drive shifts the neighbour's frequency.
            total += PTM(Operator(noisy) @ Operator(circuit).adjoint()).data.real
        return coherent_part(total / TWIRLS)

    assert crosstalk(False) == pytest.approx(np.sin(ANGLE))
    assert crosstalk(True) < TOLERANCE


def test_a_neighbours_paulis_enclose_the_gate_in_time():
    circuit = QuantumCircuit(4)
    circuit.cx(0, 1)
    circuit.rz(0.1, 2)
    twirl = TwirlGates(target=one_way_line("cx"), seed=3)
    flipped = 0
    for _ in range(40):
        dag = circuit_to_dag(twirl(circuit))
        (gate,) = dag.named_nodes("cx")
        assert not list(dag.nodes_on_wire(dag.qubits[3], only_ops=True))
        pulses = [n for n in dag.nodes_on_wire(dag.qubits[2], only_ops=True) if n.name == "x"]
        if pulses:
            flipped += 1
            first, second = pulses
            assert first in dag.ancestors(gate)
            assert second in dag.descendants(gate)
    assert 8 <= flipped <= 32  # Half of them, within four standard errors.


def test_coupling_comes_from_the_circuit_without_a_target():
    twirled = TwirlGates(seed=0)(chain(2, 3))
    assert {len(item.qubits) for item in twirled.data if item.name == "barrier"} == {3}


@pytest.mark.parametrize("between", ["nothing", "general", "unbound", "folds"])
def test_paulis_add_no_more_pulses_than_needed(between):
    circuit = QuantumCircuit(2)
    for i in range(20):
        circuit.cx(0, 1)
        for q in range(2):
            if between == "general":
                circuit.sx(q)
                circuit.rz(0.3, q)
                circuit.sx(q)
            elif between == "unbound":
                circuit.rz(Parameter(f"a{i}_{q}"), q)
    if between == "folds":
        circuit = FoldGates(3)(circuit)
    twirled = TwirlGates(seed=0)(circuit)
    for qubit in twirled.qubits:
        names = "".join(
            {"cx": "|", "sx": "p", "x": "p"}.get(i.name, "")
            for i in twirled.data
            if qubit in i.qubits
        )
        assert max(map(len, names.split("|"))) == (2 if between == "general" else 1)


def test_each_folded_copy_is_twirled_on_its_own():
    folded = FoldGates(3)(chain(1))
    twirl = TwirlGates(seed=0)
    distinct = {str([(i.name, i.params) for i in twirl(folded).data]) for _ in range(100)}
    assert len(distinct) > 16


def test_measurements_and_resets_keep_their_place():
    circuit = QuantumCircuit(3, 2)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.measure(1, 0)
    circuit.reset(1)
    circuit.cx(1, 2)
    circuit.measure(2, 1)
    twirled = [TwirlGates(seed=seed)(circuit) for seed in range(20)]
    assert AerSimulator().run(twirled, shots=8).result().get_counts() == [{"01": 8}] * 20
