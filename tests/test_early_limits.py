"""A request past the option ``limits`` is refused before the work that the limit guards against."""

import tracemalloc

import numpy as np
import pytest
from helpers import Spy, chain
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_iczne import ICZNEEstimator, ICZNEOptions
from qiskit_iczne.circuits.parameters import Bindings
from qiskit_iczne.methods import METHODS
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
    return check_pub(pub, None, None, METHODS["auto"].form(options), options)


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
