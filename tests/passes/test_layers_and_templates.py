"""Whole layers and parametric twirls, and that they give the circuits which the estimator runs."""

import numpy as np
import pytest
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
from make_fixtures import BACKEND, feedback, fingerprint, ghz
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Operator
from qiskit.transpiler import PassManager

from qiskit_iczne import AppendInverse, FoldGates, ICZNEEstimator, TwirlGates


def with_waits():
    circuit = QuantumCircuit(5)
    circuit.sx(0)
    for _ in range(2):
        circuit.delay(400, 0)
        circuit.x(0)
    circuit.delay(160, 0)
    circuit.cx(0, 1)
    for _ in range(2):
        circuit.barrier([0, 1, 2])
        circuit.sx(1)
    circuit.cx(1, 2)
    return circuit


def passes_of(method, kind, factor, qubits, target, segment=None):
    """The passes as docs/passes.md gives them."""
    if method == "auto":
        fold = FoldGates(factor, layers=True, segment=segment, target=target)
    else:
        fold = FoldGates(factor, barriers=False, target=target, seed=0)
    inverse = [AppendInverse(trim=True, target=target)] * (kind == "inverted")
    lean = {"lean": True, "neighbors": False} if segment else {}
    uniform = method == "auto"
    twirl = TwirlGates(parametric=True, measure=qubits, uniform=uniform, target=target, **lean)
    return [fold, *inverse, twirl]


CASES = {name: (random_native(name, 4, free=True), one_way_line(name), 4) for name in GATE_SETS}
CASES |= {
    "scheduled": (ghz("alap")[0], BACKEND.target, 3),
    "waits": (with_waits(), BACKEND.target, 3),
    "an idle qubit is measured": (ghz()[0], BACKEND.target, 4),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("method", "neighbors"), [("auto", "auto"), ("auto", True), ("fidelity", "auto")]
)
def test_a_pass_manager_builds_the_estimators_circuits(case, method, neighbors, segments):
    circuit, target, width = CASES[case]
    values = np.linspace(0.3, 0.9, circuit.num_parameters)
    observable = ("Z" * width).rjust(circuit.num_qubits, "I")
    options = {"method": method, "noise_factors": (1, 3, 5), "extra_calibrations": False}
    options |= {"twirl_neighbors": neighbors, "light_cones": False}
    experiment = ICZNEEstimator(Spy(), options, target=target).prepare(
        [(circuit, observable, values)]
    )
    ran, segment = by_template(experiment), experiment._run_data.plans[0].form.segment or None
    assert bool(segment) == (method == neighbors == "auto" and case != "ecr")
    for kind in ("expectation", "inverted"):
        for factor in (1, 3, 5):
            passes = passes_of(method, kind, factor, range(width), target, segment)
            built = PassManager(passes).run(circuit)
            assert fingerprint(built) == fingerprint(ran[kind, factor].circuit)


def test_a_pass_manager_builds_the_estimators_variants_and_dynamic_circuits():
    for circuit, factor, width in ((chain(8, 3), 1.5, 3), (feedback()[0], 3, 3)):
        observable = "ZZZ".rjust(circuit.num_qubits, "I")
        estimator = ICZNEEstimator(Spy(), {"noise_factors": (1, factor)}, target=BACKEND.target)
        ran = {
            fingerprint(pub.circuit)
            for pub in estimator.prepare([(circuit, observable)]).sampler_pubs
        }
        built = set()
        for variant in range(4):
            twirl = TwirlGates(parametric=True, measure=range(width), uniform=True)
            fold = FoldGates(factor, layers=True, variant=variant, events=circuit.num_clbits > 0)
            manager = PassManager([fold, twirl])
            built.add(fingerprint(manager.run(circuit)))
        assert len(built) == manager.property_set["variants"]
        assert built <= ran


@pytest.mark.parametrize("case", [*GATE_SETS, "waits"])
def test_layers_keep_the_unitary_and_its_phase(case):
    circuit, target, _ = CASES[case]
    fold = FoldGates(3.4, layers=True, target=target)
    inverse, twirl = AppendInverse(target=target), TwirlGates(target=target, seed=0)
    whole, identity = Operator(bind(circuit)), Operator(np.eye(2**circuit.num_qubits))
    for passes, expected in [
        ([fold], whole),
        ([fold, twirl], whole),
        ([fold, FoldGates(3, layers=True, target=target)], whole),
        ([fold, inverse], identity),
        ([fold, inverse, twirl], identity),
    ]:
        result = bind(PassManager(passes).run(circuit))
        assert unitary(result) == expected
        assert_native(result, target)


def test_gates_that_are_added_to_marked_layers_are_twirled_too():
    circuit = FoldGates(3, layers=True)(chain(1, 3))
    circuit.h(1)
    circuit.cx(1, 2)
    circuit.data.insert(2, circuit.data[1])  # Now two gates of one layer share their qubits.
    twirls = [TwirlGates(seed=seed)(circuit) for seed in range(8)]
    assert all(Operator(each) == Operator(circuit) for each in twirls)
    assert {each.count_ops()["barrier"] for each in twirls} == {2 * 5}


def test_final_measurements_stay_after_the_last_layer():
    circuit = chain(1)
    circuit.x(1)
    circuit.measure_all()
    manager = PassManager([FoldGates(3, layers=True), TwirlGates(parametric=True, seed=0)])
    template = manager.run(circuit)
    pub = template, manager.property_set["draw_twirls"](8), 5
    assert StatevectorSampler().run([pub]).result()[0].data.meas.get_counts() == {"10": 40}


def test_a_templates_rows_are_distinct_twirls_in_the_basis_asked_for():
    circuit, target = random_native("rzz", 1, free=True), one_way_line("rzz")
    manager = PassManager(passes_of("auto", "expectation", 3, range(4), target))
    template = manager.run(circuit).remove_final_measurements(inplace=False)
    values = [0.83 + 0.1 * (p.name == "b") for p in circuit.parameters]
    rows = manager.property_set["draw_twirls"](5, values, basis="ZYXI")
    turned = bind(circuit)
    turned.h(1)
    turned.sdg(2)
    turned.h(2)
    assert len({row.tobytes() for row in rows.as_array()}) == 5
    for bound in rows.bind_all(template):
        assert_native(bound, target)
        assert unitary(bound).equiv(Operator(turned))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FoldGates(3, layers=True, gates=["cx"]), "cannot be combined"),
        (lambda: FoldGates(3, layers=True, order="front"), "cannot be combined"),
        (lambda: FoldGates(3, variant=1), "needs layers=True"),
        (lambda: FoldGates(3, layers=True, variant=-1), "from 0 up"),
        (lambda: TwirlGates(measure=[0]), "parametric=True"),
        (lambda: TwirlGates(parametric=True, measure=[2])(chain(1)), r"qubits \[2\]"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter_values": [1.0]}, "0 parameters"),
        ({"basis": "Z"}, "all 2 qubits"),
        ({"basis": "XZ"}, "only on the qubits"),
    ],
)
def test_bad_draws(arguments, message):
    manager = PassManager(TwirlGates(parametric=True, measure=[0]))
    manager.run(chain(1))
    with pytest.raises(ValueError, match=message):
        manager.property_set["draw_twirls"](2, **arguments)
