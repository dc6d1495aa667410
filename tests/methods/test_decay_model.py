"""Each formula of the default method, against a slow and obvious version."""

import numpy as np
import pytest
from scipy import stats

from qiskit_iczne.methods.auto import constants
from qiskit_iczne.methods.auto.allocation import variance_at_zero
from qiskit_iczne.methods.auto.echo import echo_rate
from qiskit_iczne.methods.auto.levels import amplified, miss_shape
from qiskit_iczne.methods.auto.model import (
    Curve,
    GaussianProcess,
    log_student,
    mean_decay,
    student_falloff,
    student_width,
)
from qiskit_iczne.methods.auto.posterior import weighted_amplitude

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


def test_the_other_decays_have_the_covariance_of_drawn_rates():
    rng, draws = np.random.default_rng(0), 40_000
    rates = rng.gamma(1 / constants.OTHERS_SPREAD, 0.3 * constants.OTHERS_SPREAD, (draws, 1))
    others = constants.OTHERS * np.exp(-rates * LEVELS)  # Each has its own sign, so they add up.
    bend = constants.BEND_WIDTH * curve().bending(LEVELS)
    first = constants.VALUE_WIDTH**2 * np.outer(*[curve().shape(LEVELS)] * 2)
    expected = first + np.outer(bend, bend) + others.T @ others / draws
    margin = 4.5 * constants.OTHERS**2 / 2 / draws**0.5
    assert curve().covariance(LEVELS) == pytest.approx(expected, abs=margin)


def test_the_gaussian_process_is_a_ratio_of_normal_densities():
    joint = curve().covariance(LEVELS) + np.diag([0, 0.01, 0.02, 0.03])
    data = np.array([0.5, 0.3, 0.1])
    process = GaussianProcess(joint[1:, 1:], data)
    of_data = stats.multivariate_normal(cov=joint[1:, 1:]).logpdf(data)
    assert process.log_likelihood() - 1.5 * np.log(2 * np.pi) == pytest.approx(of_data)
    mean, variance, gain = process.predict(joint[0, 0], joint[0, 1:])
    for value in (0.2, 0.6, 0.9):
        expected = stats.multivariate_normal(cov=joint).logpdf([value, *data]) - of_data
        assert stats.norm(mean, variance**0.5).logpdf(value) == pytest.approx(expected)
    assert gain @ data == pytest.approx(mean)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_many_processes_at_once_agree_with_linear_solves(size):
    rng = np.random.default_rng(size)
    roots, data = rng.normal(size=(7, size + 1, size + 3)), rng.normal(size=(7, size))
    joint = roots @ roots.mT
    process = GaussianProcess(joint[:, 1:, 1:].T, data.T)
    found = process.predict(joint[:, 0, 0], joint[:, 0, 1:].T)
    for i, (matrix, y) in enumerate(zip(joint, data, strict=True)):
        residuals, gain = np.linalg.solve(matrix[1:, 1:], np.c_[y, matrix[0, 1:]]).T
        assert np.array(process.residuals)[:, i] == pytest.approx(residuals)
        assert np.array(found.gain)[:, i] == pytest.approx(gain)
        assert found.variance[i] == pytest.approx(matrix[0, 0] - gain @ matrix[0, 1:])
        density = stats.multivariate_normal(cov=matrix[1:, 1:]).logpdf(y)
        assert process.log_likelihood()[i] - size / 2 * np.log(2 * np.pi) == pytest.approx(density)


def test_the_falloff_is_that_of_students_density():
    deviations, student = np.array([0.3, -2, 40]), stats.t(constants.TAILS)
    assert student_falloff(deviations**2) == pytest.approx(student.pdf(0) / student.pdf(deviations))


def test_the_amplitude_is_a_weighted_least_squares_fit():
    shape, values, stds = curve().shape(LEVELS), np.array([0.7, 0.5, 0.3, 0.2]), 0.1 + LEVELS / 9
    design = np.r_[shape / stds, 1 / constants.VALUE_WIDTH]  # The prior is one more point.
    (expected,), *_ = np.linalg.lstsq(design[:, None], np.r_[values / stds, 0])
    assert weighted_amplitude(shape, values, stds**2) == pytest.approx((expected, design @ design))


def test_the_planned_variance_is_that_of_one_process_over_all_members():
    own, noise, members = curve().covariance(LEVELS), np.array([1e-4, 2e-4, 3e-4]), 5
    slopes = np.column_stack([0.1 * LEVELS * curve().fall(LEVELS), 0.05 * curve().bending(LEVELS)])
    joint = np.kron(np.eye(members), own + np.diag([0, *noise]))
    joint += np.kron(np.ones((members, members)), slopes @ slopes.T)
    seen = np.flatnonzero(np.arange(len(joint)) % len(LEVELS))
    explained = joint[0, seen] @ np.linalg.solve(joint[np.ix_(seen, seen)], joint[0, seen])
    assert variance_at_zero(own, noise, slopes[1:], members) == pytest.approx(
        joint[0, 0] - explained
    )


def test_a_miss_is_nothing_at_factor_1_and_whole_at_factor_3():
    assert miss_shape(np.array([1.0, 3.0, 9.0])) == pytest.approx([0, 1, 2**0.8])
