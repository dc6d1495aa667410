"""The templates, against circuits bound and multiplied out the slow way."""

import numpy as np
import pytest
from cases.layer_devices import uniform
from cases.wide_circuits import kicked_ising
from helpers import (
    GATE_SETS,
    Spy,
    assert_native,
    bind,
    by_template,
    chain,
    one_way_line,
    random_native,
    unitary,
)
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.converters import circuit_to_dag
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.methods.auto.unfolded import FlippedStart
from qiskit_iczne.planning.building import TemplateCache


def gates(pub):
    return pub.circuit.num_nonlocal_gates()


def rows(pub, count=None):
    circuit = pub.circuit.remove_final_measurements(False)
    return pub.parameter_values[:count].bind_all(circuit)


@pytest.mark.parametrize("gate_set", GATE_SETS)
@pytest.mark.parametrize(
    "options", [{}, {"twirl_neighbors": True}, {"method": "fidelity"}, {"twirl": False}], ids=str
)
def test_every_row_is_native_and_has_the_right_unitary(gate_set, options, segments):
    circuit, target = random_native(gate_set, 1, free=True), one_way_line(gate_set)
    estimator = ICZNEEstimator(
        Spy(), {"num_twirls": 2, "readout": "none", **options}, target=target
    )
    values = [0.83 + 0.1 * (p.name == "b") for p in circuit.parameters]
    turned = bind(circuit)
    turned.h(1)
    turned.sdg(2)
    turned.h(2)
    expected = Operator(turned)
    pubs = by_template(estimator.prepare([(circuit, "ZYXZ", values)]))
    own = set() if "method" in options else {"skeleton", "echo"}
    assert {kind for kind, _ in pubs} == {"expectation", "inverted", *own}
    for (kind, _), pub in pubs.items():
        assert pub.size > 0
        for row in rows(pub, 3):
            assert_native(row, target)
            if kind in ("skeleton", "echo"):  # They start from, and undo, a random basis state.
                assert abs(unitary(row).data[0, 0]) == pytest.approx(1)
            else:
                assert unitary(row).equiv(np.eye(16) if kind == "inverted" else expected)


def paulis_before_gates(circuit):
    """The unitary of everything before each CX, which shows the twirl that it sits in."""
    prefix, frames = QuantumCircuit(circuit.num_qubits), []
    for item in circuit.data:
        if item.name == "cx":
            frames.append(unitary(prefix))
        prefix.append(item.operation, [circuit.find_bit(q).index for q in item.qubits])
    return frames


def test_the_papers_circuits_share_the_twirl_of_u_but_not_with_its_inverse():
    options = {"method": "fidelity", "readout": "none", "noise_factors": (1, 5)}
    pubs = ICZNEEstimator(Spy(), options).prepare([(chain(2), "ZZ")]).sampler_pubs
    plain, inverted = (
        [paulis_before_gates(row) for pub in pubs if gates(pub) == count for row in rows(pub)]
        for count in (2, 4)
    )
    assert len(plain) == len(inverted) == 16
    for first, second in zip(plain, inverted, strict=True):
        assert all(a.equiv(b) for a, b in zip(first, second, strict=False))
    assert sum(frames[0].equiv(frames[3]) for frames in inverted) < 8


def test_without_twirls_the_copies_are_the_circuit_itself():
    circuit = random_native("cx", 2)
    options = {"method": "standard", "twirl": False, "readout": "none"}
    pub = ICZNEEstimator(Spy(), options).prepare([(circuit, "ZZZZ")]).sampler_pubs[0]
    assert not pub.parameter_values.as_array().any()
    assert list(pub.circuit.data)[: len(circuit.data)] == list(circuit.data)


@pytest.mark.parametrize("neighbors", ["auto", True])
def test_pulses_grow_in_step_with_the_factor(neighbors, segments):
    options = {"noise_factors": (1, 3, 5), "twirl_neighbors": neighbors}
    estimator = ICZNEEstimator(Spy(), options, target=one_way_line("cx"))
    pubs = by_template(estimator.prepare([(random_native("cx", 3), "ZZZZ")]))
    pulses = {key: pub.circuit.count_ops()["sx"] for key, pub in pubs.items()}
    # The calibration takes the noise of its own pulses out of every value.
    felt = {key: count - pulses["calibration", 1] for key, count in pulses.items()}
    assert [felt["expectation", f] / felt["expectation", 1] for f in (3, 5)] == [3, 5]
    assert felt["echo", 1] == 2 * felt["expectation", 1]


def test_neighbours_are_twirled_only_if_asked():
    def slots(neighbors):
        estimator = ICZNEEstimator(Spy(), {"twirl_neighbors": neighbors})
        pubs = by_template(estimator.prepare([(chain(2, 3), "ZZZ")]))
        dag = circuit_to_dag(pubs["expectation", 1].circuit)
        return [sum(n.name == "sx" for n in dag.nodes_on_wire(q, True)) // 2 for q in dag.qubits]

    assert (slots(True), slots(False)) == ([4, 4, 4], [3, 4, 3])


def circuits_of(experiment):
    return {id(pub.circuit) for pub in experiment.sampler_pubs}


def test_templates_are_shared_and_a_changed_circuit_is_noticed():
    circuit = chain(2)
    circuit.rz(Parameter("a"), 0)
    estimator = ICZNEEstimator(Spy())
    first = estimator.prepare([(circuit, ["ZZ", "XX", "YY"], np.ones((5, 1, 1)))])
    assert len(circuits_of(first)) == 15
    assert circuits_of(estimator.prepare([(circuit.copy(), "XX", [0.3])])) == circuits_of(first)
    for change in (
        lambda: circuit.rz(0.1, 1),
        lambda: circuit.data.__setitem__(-1, circuit.data[0]),
    ):
        change()
        pub = by_template(estimator.prepare([(circuit, "ZZ", [0.3])]))["expectation", 1]
        assert Operator(rows(pub)[0]).equiv(circuit.assign_parameters([0.3]))


@pytest.mark.parametrize(("bound", "value"), [("MAX_CIRCUITS", 1), ("MAX_INSTRUCTIONS", 600)])
def test_the_cache_is_bounded(monkeypatch, bound, value):
    monkeypatch.setattr(TemplateCache, bound, value)
    estimator = ICZNEEstimator(Spy())
    first, _, again = (
        by_template(estimator.prepare([(chain(n), "ZZ")]))["expectation", 1] for n in (1, 2, 1)
    )
    assert first.circuit is not again.circuit


def test_the_cache_does_not_outlive_the_devices_durations():
    target, pubs = uniform(3, 0.01, 0.01).target, [(kicked_ising(3, 4, 0.3), "ZZZ")]
    estimator = ICZNEEstimator(Spy(), {"seed": 0}, target=target)
    before = estimator.prepare(pubs).estimated_seconds
    for qubits in list(target["measure"]):
        target.update_instruction_properties(
            "measure", qubits, InstructionProperties(duration=1e-4)
        )
    fresh = ICZNEEstimator(Spy(), {"seed": 0}, target=target).prepare(pubs).estimated_seconds
    assert estimator.prepare(pubs).estimated_seconds == fresh > before + 1


def test_flipped_starts_get_the_rows_that_a_template_of_their_own_gives(monkeypatch):
    def values():
        estimator = ICZNEEstimator(Spy(), {"seed": 0}, target=uniform(3, 0.01, 0.01).target)
        experiment = estimator.prepare([(kicked_ising(3, 4, 0.3), "ZZZ")])
        assert experiment._run_data.plans[0].runs(FlippedStart.number)
        return [pub.parameter_values.as_array().tolist() for pub in experiment.sampler_pubs]

    shared = values()
    monkeypatch.setattr(FlippedStart, "same_circuit_as", None)
    assert values() == shared
