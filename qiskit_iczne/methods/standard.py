"""The paper's baseline: a1·exp(-a2·λ) + a3, with a1 and a3 inside the observable's spectrum."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..analysis.constants import SEEN
from ..analysis.method import Fit, Method, NoiseCurve
from ..analysis.noisy_values import NoisyValues
from .auto import checked_by_default

#: Data within so many standard errors of flat fix no exponential, and get a straight line.
FLAT = 4.0
_RESAMPLES = 128
_RATES = np.geomspace(1e-4, 3, 40)


def _best_amplitudes(
    curves: np.ndarray, y: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a1, a3 and the squared residual, for curves and data with factors on the last axis."""
    c_mean, y_mean = curves.mean(axis=-1), y.mean(axis=-1)
    c_square = (curves**2).mean(axis=-1)
    product = (curves * y).mean(axis=-1)
    free = (product - c_mean * y_mean) / np.maximum(curves.var(axis=-1), 1e-300)
    # The optimum has a3 free, or on one of its bounds. Clipping covers the bounds of a1.
    on_bounds = [(product - a3 * c_mean) / c_square for a3 in (low, high)]
    a1 = np.clip([free, *on_bounds], low, high)
    a3 = np.clip(y_mean - a1 * c_mean, low, high)
    cost = ((a1[..., None] * curves + a3[..., None] - y) ** 2).sum(axis=-1)
    best = cost.argmin(axis=0)[None]
    a1, a3, cost = (np.take_along_axis(array, best, 0)[0] for array in (a1, a3, cost))
    return a1, a3, cost


def bounded_exponential(
    factors: np.ndarray, y: np.ndarray, low: float, high: float, at: float = 0.0
) -> np.ndarray:
    """Fit each row of `y`, shape (fits, factors), and return the curves at the factor `at`.

    For a given a2 the problem is linear, so a2 is searched on ever finer grids. That cannot fail
    to converge, and needs no first guess.
    """
    rates = np.tile(_RATES / factors[0], (len(y), 1))
    step = _RATES[1] / _RATES[0]
    rows = np.arange(len(y))
    for _ in range(6):
        curves = np.exp(-rates[..., None] * factors)
        a1, a3, cost = _best_amplitudes(curves, y[:, None], low, high)
        best = rows, cost.argmin(axis=1)
        values = a1[best] * np.exp(-rates[best] * at) + a3[best]
        rates = rates[best][:, None] * step ** np.linspace(-1, 1, 9)
        step **= 0.25
    return values


def fit_exponential(noisy: NoisyValues, at: float = 0.0) -> Fit:
    """Return the fit at the noise factor `at`, with its variance from resampled data."""
    factors = noisy.factors
    line = np.array([1, at]) @ np.linalg.pinv(np.vander(factors, 2, increasing=True))
    values = line @ noisy.evs
    variances = noisy.layout.variance(np.tensordot(line, noisy.errors, 1))
    change = np.sqrt(noisy.layout.variance(noisy.errors - noisy.errors[0]))
    decays = (np.abs(noisy.evs - noisy.evs[0]) > FLAT * change + 1e-12).any(axis=0)
    normal = np.random.default_rng(0).standard_normal((_RESAMPLES // 2, len(factors)))
    normal = np.vstack([np.zeros(len(factors)), normal, -normal])
    for i in np.flatnonzero(decays):
        scales, vectors = np.linalg.eigh(noisy.layout.covariance(noisy.errors[:, i]))
        data = noisy.evs[:, i] + normal * np.sqrt(np.maximum(scales, 0)) @ vectors.T
        low, high = noisy.ranges[i]
        fits = bounded_exponential(factors, data, low, high, at)
        values[i], variances[i] = fits[0], fits[1:].var()
    mixed = noisy.observables.coefficients @ noisy.observables.mixed_values
    unseen = (np.abs(noisy.evs[1:] - mixed) < SEEN * noisy.stds[1:]).all(axis=0)
    return Fit(values, variances, {"zero_or_lost": unseen}, partial(fit_exponential, noisy))


def _fit(noisy: NoisyValues) -> Fit:
    return checked_by_default(fit_exponential(noisy), noisy)


def _curve(noisy: NoisyValues) -> NoiseCurve:
    return NoiseCurve(noisy.factors, partial(fit_exponential, noisy))


STANDARD = Method(
    name="standard",
    fit=_fit,
    curve=_curve,
    title="Standard ZNE",
    axis_label="noise factor λ",
    least_factors=3,
)
