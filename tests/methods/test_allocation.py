"""The default method's choice of factors and shots."""

import numpy as np
import pytest
from cases.deep_circuits import quench
from cases.gate_devices import translate
from cases.layer_devices import uniform
from helpers import Spy, by_template

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.methods.auto.allocation import ShotSplit, TypicalTerm, allocate, forecast
from qiskit_iczne.methods.auto.constants import LEAST_SHARE
from qiskit_iczne.methods.auto.echo import CircuitProfile


def term(rate, single=False):
    profile = CircuitProfile(rate, single, 1000, 0.0, 0.01)
    return TypicalTerm(1.0 if single else 0.6, (rate,), single, 8, 1.0, 0.3, profile)


def test_the_forecast_for_one_value_and_its_echo_has_a_closed_form():
    y, z, shots = np.exp(-0.4), np.exp(-0.8), np.array([30_000, 1e-3, 20_000, 1e-3])
    # The estimate is y / √z, and a shot of a Pauli has the variance 1.05 - y².
    expected = (1.05 - y**2) / y**2 / shots[0] + (1.05 - z**2) / (2 * z) ** 2 / shots[2]
    assert forecast(term(0.4, True), (1, 3), ShotSplit.of(shots)) == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.parametrize("rate", [0.05, 0.3, 1.0])
def test_no_other_allocation_is_better(rate):
    (best,) = allocate(term(rate), (1, 2, 3), [60_000])
    shares = LEAST_SHARE + (1 - 5 * LEAST_SHARE) * np.random.default_rng(0).dirichlet([1] * 5, 3000)
    assert best.shots.flat.sum() == pytest.approx(60_000)
    assert (
        best.variance < 1.02 * forecast(term(rate), (1, 2, 3), ShotSplit.of(60_000 * shares)).min()
    )


def test_shots_that_were_spent_stay_spent():
    spent = ShotSplit(by_factor=np.array([0, 30_000, 0]), echo=0, skeleton=0)
    (best,) = allocate(term(0.3), (1, 3, 5), [60_000], spent)
    assert best.shots.by_factor[1] == 30_000
    assert best.shots.flat.sum() == pytest.approx(60_000)


def test_factors_shrink_as_the_reported_errors_grow():
    def top(error):
        target, (circuit, observables) = uniform(6, error, 0.01).target, quench(8, 6)
        estimator = ICZNEEstimator(Spy(), {"total_shots": 60_000}, target=target)
        pubs = by_template(estimator.prepare([(translate(circuit, target), observables)]))
        return max(factor for kind, factor in pubs if kind == "expectation")

    assert top(0.001) >= 5
    assert top(0.015) <= 3
