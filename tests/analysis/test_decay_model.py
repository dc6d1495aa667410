"""Each formula of the default method, against a slow and obvious version."""

import numpy as np
import pytest
from scipy import stats

from qiskit_iczne.analysis import constants
from qiskit_iczne.analysis.decay.model import Curve, mean_decay
from qiskit_iczne.analysis.noise.levels import amplified
from qiskit_iczne.analysis.noise.rates import echo_rate
from qiskit_iczne.analysis.probability import log_student, student_width

LEVELS = np.array([0.0, 1.0, 3.0, 5.0])


def curve(rate=0.3, bend=0.1, single=False):
    return Curve(*(np.array([field]) for field in (0.7, rate, bend, single)))


@pytest.mark.parametrize("spread", [0.01, 0.3])
def test_the_mean_decay_is_a_mean_over_gamma_rates(spread):
    rates = stats.gamma(1 / spread, scale=1.3 * spread)
    assert mean_decay(np.array(1.3), spread) == pytest.approx(rates.expect(lambda k: np.exp(-k)))


def test_a_single_decay_is_an_exponential_with_one_free_number():
    assert curve(single=True).shape(LEVELS) == pytest.approx(np.exp(-0.3 * LEVELS))
    assert np.linalg.matrix_rank(curve(single=True).covariance(LEVELS)) == 1
    assert np.linalg.eigvalsh(curve().covariance(LEVELS)).min() > 0


def test_slopes_are_those_of_the_curve():
    step = 1e-6
    by_level = 0.7 * (curve().shape(LEVELS) - curve().shape(LEVELS + step)) / step
    by_bend = 0.7 * (curve(bend=0.1 + step).shape(LEVELS) - curve().shape(LEVELS)) / step
    assert curve().fall(LEVELS) == pytest.approx(by_level, rel=1e-4)
    assert curve().bending(LEVELS) == pytest.approx(by_bend, rel=0.06)


def test_a_power_of_a_noisy_value_is_unbiased():
    z = 0.7 + 0.04 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    assert np.mean(z**5) > 1.03 * 0.7**5
    assert amplified(z, 0.04**2, 5).mean() == pytest.approx(0.7**5, rel=0.003)


def test_a_clear_echo_gives_its_rate_and_a_blind_one_the_prediction():
    z, stds = np.array([np.exp(-0.8), 0.5]), np.array([0.002, 100])
    log_rate, deviation = echo_rate(z, stds, predicted=0.05)
    assert np.exp(log_rate) == pytest.approx([0.4, 0.05], rel=0.02)
    assert deviation[0] == pytest.approx(0.002 / z[0] / 0.8, rel=0.05)
    assert deviation[1] > constants.PREDICTION_WIDTH


def test_students_t():
    reference = stats.t(constants.TAILS)
    assert log_student(LEVELS) == pytest.approx(reference.logpdf(LEVELS) - reference.logpdf(0))
    assert student_width(0.3) * reference.std() == pytest.approx(0.3)
