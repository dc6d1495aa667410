"""Whole-layer folding: what it repeats, and the decay that is predicted for it."""

from dataclasses import replace

import numpy as np
import pytest
from cases import gate_devices, layer_devices
from cases.layer_devices import uniform
from cases.wide_circuits import kicked_ising
from helpers import Spy, by_template, chain
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Operator

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.circuits.layers import Layer
from qiskit_iczne.methods.auto.echo import profile_of
from qiskit_iczne.passes.fold import count_variants, share_folds


def prepare(circuit, observable, target=None, **options):
    return ICZNEEstimator(Spy(), options, target=target).prepare([(circuit, observable)])


def expectation_circuits(circuit, factors=(1, 3, 5)):
    pubs = by_template(prepare(circuit, "Z" * circuit.num_qubits, noise_factors=factors))
    return [pub for (kind, _), pub in sorted(pubs.items()) if kind == "expectation"]


@given(st.lists(st.integers(1, 6), min_size=1, max_size=12), st.integers(0, 80))
def test_folds_add_up_and_go_to_whole_layers(sizes, folds):
    layers = [Layer([], [None] * size) for size in sizes]
    variants = count_variants(sum(sizes), folds)
    assert variants >= 1
    for variant in range(variants):
        shares = share_folds(layers, folds, variant)
        assert sum(map(sum, shares)) == folds
        assert np.ptp(np.concatenate(shares)) <= 1
        assert sum(np.ptp(share) > 0 for share in shares) <= 2


@pytest.mark.parametrize("folds", [6, 12, 18, 36])
def test_the_variants_fold_every_gate_alike(folds):
    layers, variants = [Layer([], [None] * 3)] * 8, count_variants(24, folds)
    total = sum(np.concatenate(share_folds(layers, folds, v)) for v in range(variants))
    assert total.tolist() == [folds * variants / 24] * 24


def test_a_waiting_qubit_waits_through_every_copy():
    circuit = chain(1, 4)
    circuit.cx([2, 0, 0], [3, 1, 1])
    for factor, pub in zip((1, 3, 5), expectation_circuits(circuit), strict=True):
        on_last = [
            n.name for n in circuit_to_dag(pub.circuit).nodes_on_wire(pub.circuit.qubits[3], True)
        ]
        assert pub.circuit.depth(lambda item: item.name == "cx") == 3 * factor
        assert on_last.count("barrier") >= 2 * 3 * factor


def test_delays_and_their_decoupling_are_repeated():
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    for _ in range(2):
        circuit.delay(400, 0)
        circuit.x(0)
    circuit.delay(200, 0)
    circuit.cx(0, 1)
    for factor, pub in zip((1, 3, 5), expectation_circuits(circuit), strict=True):
        assert sum(i.params[0] for i in pub.circuit.data if i.name == "delay") == 1000 * factor
        assert pub.circuit.count_ops()["x"] == 2 * factor
        row = pub.parameter_values[0].bind(pub.circuit, ()).remove_final_measurements(False)
        assert Operator(row).equiv(Operator(circuit))


def test_the_predicted_rate_of_a_clifford_circuit_is_its_exact_one():
    circuit, device = kicked_ising(6, 12), uniform(6, 0.01, 0.0)
    bare = uniform(6, 0.0, 0.0).exact_values(circuit)
    # The value of some stabilizer, with and without noise, gives the rate of that stabilizer.
    index = np.flatnonzero(np.abs(bare) > 0.5)[1]
    label = np.base_repr(index, 4).zfill(6).translate(str.maketrans("0123", "IXYZ"))
    profile = profile_of(prepare(circuit, label, device.target)._run_data.plans[0])
    assert profile.clifford
    exact = -np.log(device.exact_values(circuit)[index] / bare[index])
    assert profile.rate == pytest.approx(exact, rel=0.15)


def test_the_own_inverse_runs_wherever_p0_can_be_seen():
    def kinds(error):
        pubs = by_template(prepare(kicked_ising(20, 20), "Z" * 20, uniform(20, error, 0).target))
        return [factor for kind, factor in pubs if kind == "inverted"]

    assert len(kinds(0.002)) == 3
    assert kinds(0.05) == []


def test_a_folded_ecr_meets_the_errors_of_the_gate_itself():
    """Two CX in ECR gates, with errors that tell Y from Z: factor 3 is exactly three times them."""
    device = replace(layer_devices.uniform(2, 0.0, 0.0), target=gate_devices.line_target(2, "ecr"))
    device.gate[0] = np.random.default_rng(0).uniform(0, 0.01, 16) * (np.arange(16) > 0)
    circuit = QuantumCircuit(2)
    circuit.rzz(0.4, 0, 1)
    circuit = gate_devices.translate(circuit, device.target)
    options = {"noise_factors": (1, 3), "twirl": False}
    estimator = ICZNEEstimator(StatevectorSampler(), options, target=device.target)
    pub = by_template(estimator.prepare([(circuit, "ZZ")]))["expectation", 3]
    folded = pub.circuit.assign_parameters(pub.parameter_values.as_array(pub.circuit.parameters)[0])
    np.testing.assert_allclose(
        device.exact_values(folded), device.exact_values(circuit, 3), atol=1e-5
    )
