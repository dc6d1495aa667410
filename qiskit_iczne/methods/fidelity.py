"""The paper's IC-ZNE: a least-squares line through every twirl's (ε, ⟨A⟩)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..analysis.constants import SEEN
from ..analysis.method import Fit, Method, NoiseCurve, at_lowest_factor, place_on_axis
from ..analysis.noise.strength import error_strength
from ..analysis.noisy_values import NoisyValues
from .auto import checked_by_default


def points(noisy: NoisyValues, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ε, shape (points,), and the observables, shape (observables, points).

    Samples whose circuits do not share their twirls give one point, the factor's mean.
    """
    if noisy.settings.paired:
        p0 = noisy.p0_by_twirl(factor)
        values = noisy.evs_by_twirl(factor)
    else:
        p0 = noisy.p0.values[[factor]]
        values = noisy.evs[factor, :, None]
    return error_strength(p0, noisy.width), values


def fit_line(noisy: NoisyValues, at: float = 0.0) -> Fit:
    """Return the line's value at the error strength `at`."""
    width = noisy.width
    factors = range(len(noisy.factors))
    xs, ys = zip(*(points(noisy, factor) for factor in factors), strict=True)
    x = np.concatenate(xs)
    y = np.hstack(ys)
    spread = np.sum((x - x.mean()) ** 2)
    # Without noise every ε is the same, and the line is the mean.
    lever = (x - x.mean()) / spread if spread > 1e-10 * len(x) else np.zeros(len(x))
    weights = 1 / len(x) + (at - x.mean()) * lever
    slope = y @ lever

    # The errors of each factor's mean point, and then the leverage of twirls within a factor.
    p0, p0_errors = noisy.p0.values, noisy.p0.errors
    p0_stds = np.sqrt(noisy.layout.variance(p0_errors))
    steps = error_strength(p0 + p0_stds, width) - error_strength(p0 - p0_stds, width)
    x_errors = (steps / (2 * p0_stds))[:, None] * p0_errors
    parts = np.split(weights, np.cumsum([len(part) for part in xs])[:-1])
    shares = np.array([part.sum() for part in parts])
    errors = np.tensordot(shares, noisy.errors, 1) - np.outer(slope, shares @ x_errors)
    within = np.array([len(part) ** 2 * part.var() for part in parts]) @ noisy.stds**2

    visible = p0 - 0.5**width > SEEN * p0_stds
    lost = not (visible[0] and visible[1:].any())
    variances = noisy.layout.variance(errors) + within

    def curve(factor: float) -> Fit:
        return fit_line(noisy, float(place_on_axis(factor, noisy.factors, _strengths(noisy))))

    return Fit(y @ weights, variances, {"p0_lost": np.full(len(y), lost)}, curve)


def _strengths(noisy: NoisyValues) -> np.ndarray:
    """Return the mean ε of each factor's points."""
    return np.array([points(noisy, factor)[0].mean() for factor in range(len(noisy.factors))])


def _fit(noisy: NoisyValues) -> Fit:
    if noisy.inverted is None:  # A run of the default method, on which P0 was out of reach.
        fit = at_lowest_factor(noisy)
        return replace(fit, flags={"p0_lost": np.ones(len(fit.values), bool)})
    return checked_by_default(fit_line(noisy), noisy)


def _curve(noisy: NoisyValues) -> NoiseCurve:
    return NoiseCurve(_strengths(noisy), partial(fit_line, noisy))


FIDELITY = Method(
    name="fidelity",
    fit=_fit,
    curve=_curve,
    title="IC-ZNE, the paper's line",
    axis_label="error strength ε",
    runs_inverted=True,
    rests_on_p0=True,
)
