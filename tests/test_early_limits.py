"""A request past the option ``limits`` is refused before the work that the limit guards against."""

import tracemalloc

import numpy as np
import pytest
from helpers import Spy, bell, chain
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_iczne import ICZNEEstimator, ICZNEOptions
from qiskit_iczne.circuits import flat
from qiskit_iczne.circuits.parameters import Bindings
from qiskit_iczne.methods import METHODS
from qiskit_iczne.planning import sharing, user_circuit
from qiskit_iczne.planning.building import TemplateCache
from qiskit_iczne.planning.pub import check_pub

EVERY_METHOD = pytest.mark.parametrize("method", ["auto", "fidelity", "standard", "none"])


@pytest.fixture
def forbid(monkeypatch):
    """Make a test fail if it reaches a function."""

    def patch(owner, name):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"{name} was reached."))

    return patch


def refused(pubs, limit, **options):
    with pytest.raises(ValueError, match=rf"PUB \d+: .*limits\.{limit}"):
        ICZNEEstimator(Spy(), options).prepare(pubs)


def turned(gates=1):
    circuit = chain(gates)
    circuit.ry(2 * Parameter("a"), 0)
    return circuit.compose(chain(gates))


def checked(pub):
    options = ICZNEOptions()
    return check_pub(pub, None, None, METHODS["auto"].form(options), options, copies=1)


@EVERY_METHOD
def test_a_million_sets_are_refused_before_angles_or_a_broadcast_are_computed(method, forbid):
    forbid(Bindings, "__getitem__")
    pub = turned(), [["ZZ"], ["XX"]] * 50, np.zeros((10**6, 1))
    tracemalloc.start()
    try:
        refused([pub], "shots", method=method)
        assert tracemalloc.get_traced_memory()[1] < 1e8  # An array of the PUB's shape takes 8e8.
    finally:
        tracemalloc.stop()


def test_sets_that_need_no_shots_do_not_count():
    options = {"limits": {"shots": 100_000}}
    pub = turned(), ["ZZ"] + ["II"] * 99, np.zeros((100, 1))
    assert ICZNEEstimator(Spy(), options).prepare([pub]).total_shots < 100_000


@pytest.mark.parametrize(
    ("sets", "observables"),
    [
        ((), ()),
        ((3,), (3,)),
        ((3,), (2, 1)),
        ((2, 1, 3), (4, 3)),
        ((3, 2, 1), (3, 1, 2)),
        ((0,), ()),
    ],
)
def test_each_set_needs_the_observables_that_broadcasting_pairs_it_with(sets, observables):
    weights = 1 + np.arange(np.prod(observables, dtype=int)).reshape(observables)
    given = np.vectorize(lambda weight: {"ZZ": float(weight)}, otypes=[object])(weights).tolist()
    numbers = np.arange(np.prod(sets, dtype=int)).reshape(sets)
    expected = {}
    for number, weight in np.broadcast(numbers, weights):
        expected.setdefault(number, []).append(weight)
    pub = checked((turned(), given, np.zeros((*sets, 1))))
    found = {n: own.coefficients.data.tolist() for own, members in pub.needs for n in members}
    assert found == expected


def test_gates_outside_the_light_cone_do_not_count():
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.compose(chain(3000), [2, 3], inplace=True)
    experiment = ICZNEEstimator(Spy(), {"limits": {"gates": 100}}).prepare([(circuit, "IIXX")])
    assert max(pub.circuit.count_ops().get("cx", 0) for pub in experiment.sampler_pubs) < 20


@pytest.mark.parametrize("method", ["auto", "fidelity", "standard"])
@pytest.mark.parametrize("factors", ["auto", (1, 2, 3), (1, 3, 5)])
def test_a_request_that_is_just_within_the_limits_is_taken(method, factors):
    pubs = [(turned(10), ["XZ", "YY"], np.linspace(0.1, 1, 3).reshape(3, 1, 1))] * 2
    top = (1, 3) if (method, factors) == ("auto", "auto") else (1, 3, 5)
    copies = sum(top if factors == "auto" else factors) * (1 if method == "standard" else 3)
    options = {"method": method, "noise_factors": factors, "seed": 1, "default_shots": 200}
    limits = {"gates": 20 * copies}
    limits["shots"] = ICZNEEstimator(Spy(), options | {"limits": limits}).prepare(pubs).total_shots
    assert ICZNEEstimator(Spy(), options | {"limits": limits}).prepare(pubs).sampler_pubs
    for name, limit in limits.items():
        refused(pubs, name, **options, limits=limits | {name: limit - 1})


@EVERY_METHOD
@pytest.mark.parametrize(("shots", "limit"), [(10**8, "angles"), (10**7, "twirls")])
def test_too_many_twirls_are_refused_before_their_rows_are_listed(method, shots, limit, forbid):
    forbid(sharing, "_list_rows")
    refused([(bell(), "ZZ")], limit, method=method, shots_per_twirl=1, default_shots=shots)


@EVERY_METHOD
def test_a_sweep_of_few_shots_is_refused_before_its_rows_are_listed(method, forbid):
    forbid(sharing, "_list_rows")
    pub = turned(2), "XZ", np.zeros((1000, 1))
    refused([pub], "angles", method=method, twirl=True, default_shots=4, limits={"angles": 300_000})


@pytest.mark.parametrize(
    ("method", "copies"), [("auto", 12), ("fidelity", 27), ("standard", 9), ("none", 1)]
)
def test_a_long_circuit_is_refused_from_its_end_alone(method, copies, forbid, monkeypatch):
    def read(circuit, wires, plain=user_circuit.read):
        assert len(circuit.data) < 2 * 2000 / copies
        return plain(circuit, wires)

    forbid(flat, "read_layers")
    monkeypatch.setattr(user_circuit, "read", read)
    refused([(chain(10_000), "YY")], "gates", method=method, limits={"gates": 2000})


def test_gates_at_the_front_are_counted_before_layers_are_sorted(forbid):
    forbid(flat, "read_layers")
    circuit = chain(200)
    for _ in range(2000):
        circuit.sx(0)
    refused([(circuit, ["YY", "XX"])], "gates", limits={"gates": 2000})


@EVERY_METHOD
@pytest.mark.parametrize(
    ("limit", "options"),
    [
        ("shots", {"default_shots": 10**8}),
        ("angles", {"num_twirls": 10**5}),
        ("job_executions", {"shots_per_twirl": 2 * 10**7}),
        ("job_seconds", {"shots_per_twirl": 10**6, "limits": {"job_seconds": 100}}),
        ("job_instructions", {"limits": {"job_instructions": 100}}),
        ("job_bytes", {"limits": {"job_bytes": 100}}),
    ],
)
def test_budgets_are_refused_before_the_method_plans(method, limit, options, forbid):
    forbid(type(METHODS[method]), "propose")
    forbid(TemplateCache, "build")
    pubs = [(chain(200), "YY")] * (1 if limit.startswith("job") else 50)
    refused(pubs, limit, method=method, twirl=True, **options)
