"""Bad input gets an error that names the PUB, the cause and the remedy, and spends nothing."""

import tracemalloc

import numpy as np
import pytest
from helpers import Spy, bell, chain, one_way_line
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_iczne import ICZNEEstimator

A = Parameter("a")


def circuit_with(add):
    circuit = QuantumCircuit(2, 1)
    add(circuit)
    circuit.cz(0, 1)
    return circuit


def conditional(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(0)


GOOD, FREE = circuit_with(lambda c: c.x(0)), circuit_with(lambda c: c.rz(A, 0))


@pytest.mark.parametrize(
    ("pub", "message"),
    [
        ((bell(), "ZZ"), "'h' on qubits.*generate_preset_pass_manager"),
        ((circuit_with(lambda c: c.cz(1, 0)), "ZZ"), r"'cz' on qubits \(1, 0\)"),
        ((circuit_with(lambda c: c.rzz(2.0, 0, 1)), "ZZ"), r"'rzz'.*angles \[2.0\]"),
        ((circuit_with(lambda c: c.rzz(A, 0, 1)), "ZZ", [[0.1], [-0.1]]), "'rzz' the angle"),
        ((circuit_with(lambda c: (c.x(0), c.reset(0))), "ZZ"), "target has no 'reset'"),
        ((circuit_with(conditional), "ZZ"), "target has no 'if_else'"),
        ((circuit_with(lambda c: c.rz(np.nan, 0)), "ZZ"), "NaN"),
        ((circuit_with(lambda c: c.rz(1 / A, 0)), "ZZ", [0.0]), "not a finite real"),
        ((QuantumCircuit(5), "ZZZZZ"), "5 qubits and the target has 4"),
        ((FREE, "ZZ", [[0.1], [np.nan]]), "a is NaN in parameter set 1"),
        ((FREE, "ZZ", [np.inf]), "infinite"),
        ((FREE, "ZZ", np.array([1j])), "complex"),
        ((FREE, "ZZ"), "number of values"),
        ((FREE, "ZZ", {"b": 1.0}), "'b'"),
        ((FREE, ["ZZ", "XX"], [[0.1]] * 3), "broadcast"),
        ((GOOD, "ZZZ"), "apply_layout"),
        ((GOOD, "ZQ"), "letters from the alphabet"),
        ((GOOD, SparsePauliOp("ZZ", 1j)), "Hermitian"),
        ((GOOD, {"ZZ": np.inf}), "NaN or infinite coefficient"),
        ((GOOD, "ZZ", None, 0.0), "precision must be positive"),
        ((GOOD, "ZZ", None, np.nan), "precision must be positive"),
        (("ZZ", GOOD), "QuantumCircuit"),
        (GOOD, "wrap it"),
    ],
)
def test_bad_pubs(pub, message):
    spy = Spy()
    with pytest.raises((ValueError, TypeError), match=f"PUB 1: .*{message}"):
        ICZNEEstimator(spy, target=one_way_line("rzz")).run([(GOOD, "ZZ"), pub])
    assert spy.jobs == []


@pytest.mark.parametrize(
    ("options", "precision", "message"),
    [
        ({}, 0, "precision must be positive"),
        ({}, 1e-9, r"limits\.shots"),
        ({}, 1e-300, r"limits\.shots"),
        ({"default_shots": 10**400}, None, r"limits\.shots"),
        ({"total_shots": 10**15}, None, r"limits\.shots"),
        ({"noise_factors": (1, 1e9)}, None, r"limits\.noise_factor"),
        ({"noise_factors": (1, 999)}, None, r"limits\.gates"),
        ({"num_twirls": 10**9}, None, r"limits\.twirls"),
        ({"num_twirls": 40_000}, None, r"limits\.angles"),
        ({"total_shots": 3}, None, "total_shots=3"),
        ({"method": "standard", "noise_factors": (1, 3)}, None, "as many distinct"),
        ({"method": "fidelity", "adaptive": True}, None, "method='auto'"),
    ],
)
def test_bad_requests_are_refused_before_memory_is_allocated(options, precision, message):
    estimator, circuit = ICZNEEstimator(Spy(), options), chain(400)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            estimator.run([(circuit, "ZZ")], precision=precision)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_limit_can_be_lifted():
    options = {"noise_factors": (1, 1001), "num_twirls": 1, "limits": {"noise_factor": 2000}}
    experiment = ICZNEEstimator(Spy(), options).prepare([(chain(1), "ZZ")])
    assert max(pub.circuit.count_ops().get("cx", 0) for pub in experiment.sampler_pubs) == 2002
