"""Light cones drop what the observables do not depend on, and never change a value."""

import numpy as np
import pytest
from helpers import GATE_SETS, Spy, assert_close, bind, by_template, estimate, random_native
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.circuits.light_cones import OUTSIDE, light_cone
from qiskit_iczne.planning.user_circuit import read_circuit


def brick_wall(width, steps):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(0.4, range(width))
        for low in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            circuit.cz(low, low + 1)
    return circuit


def z_of(qubit, width):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], width)


def sent(circuit, observables, **options):
    """The circuit that runs at factor 1."""
    experiment = ICZNEEstimator(Spy(), options).prepare([(circuit, observables)])
    return by_template(experiment)["expectation", 1].circuit


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_the_gates_that_are_left_give_the_same_value(gate_set):
    rng, dropped = np.random.default_rng(0), 0
    for seed in range(20):
        circuit = random_native(gate_set, seed, width=5, free=True)
        ops = read_circuit(circuit, None, keep_padding=True, init_qubits=True).ops
        letters = rng.choice(4, 5, p=[0.6, 0.1, 0.2, 0.1])
        kept = light_cone(ops, {q: axis for q, axis in enumerate(letters) if axis != OUTSIDE})
        narrow = QuantumCircuit(5)
        for op in kept:
            narrow.append(op.item.operation, op.qubits)
        pauli = SparsePauliOp("".join("IXZY"[axis] for axis in letters[::-1]))
        # The value must agree from any start, since qubits can start wrong.
        start = Statevector(rng.normal(size=32) + 1j * rng.normal(size=32))
        whole, part = (start.evolve(bind(c)).expectation_value(pauli) for c in (circuit, narrow))
        assert part == pytest.approx(whole, abs=1e-9)
        dropped += len(ops) - len(kept)
    assert dropped > 100


def test_a_local_observable_runs_its_cone_alone():
    """The last CZ gates commute with Z. Each earlier step reaches one more qubit on either side."""
    circuit = brick_wall(20, 3)
    narrow = sent(circuit, z_of(10, 20))
    assert (narrow.count_ops()["cz"], narrow.count_ops()["measure"]) == (2 + 4, 5)
    for options in ({"light_cones": False}, {"method": "fidelity"}, {"method": "standard"}):
        whole = sent(circuit, z_of(10, 20), **options)
        assert (whole.count_ops()["cz"], whole.count_ops()["measure"]) == (57, 20)


def test_the_result_describes_the_circuit_that_ran():
    circuit = brick_wall(10, 2)
    observables = [z_of(0, 10), SparseObservable.from_sparse_list([("+", [8], 1)], 10)]
    result = estimate(AerSimulator(), circuit, observables)
    plus = SparsePauliOp.from_sparse_list([("X", [8], 0.5), ("", [], 0.5)], 10)
    exact = [Statevector(circuit).expectation_value(o).real for o in (observables[0], plus)]
    assert_close(result.data, exact)
    assert result.metadata["qubits"] == [0, 1, 6, 7, 8, 9]


def test_a_measurement_that_steers_a_gate_stays():
    circuit = QuantumCircuit(4, 2)
    circuit.x([0, 2])
    circuit.cx(2, 3)
    circuit.measure([0, 3], [0, 1])
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.x(3)
    result = estimate(AerSimulator(), circuit, "IIZI")
    assert result.metadata["qubits"] == [0, 1]
    assert result.data.evs == pytest.approx(-1, abs=1e-3)


def test_the_whole_circuit_runs_if_the_cone_cannot_reach_the_users_factors():
    circuit = brick_wall(8, 1)
    result = estimate(AerSimulator(), circuit, z_of(0, 8), noise_factors=(1, 3, 5))
    assert result.metadata["noise_factors"] == [1, 3, 5]
    assert len(result.metadata["qubits"]) == 8
