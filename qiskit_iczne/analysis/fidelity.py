"""The paper's IC-ZNE: a least-squares line through every twirl's (ε, ⟨A⟩)."""

from __future__ import annotations

import numpy as np

from .constants import SEEN
from .fit import Fit, place_on_axis
from .measured import Measured
from .strength import error_strength


def points(measured: Measured, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ε, shape (points,), and the observables, shape (observables, points).

    Samples whose circuits do not share their twirls give one point, the factor's mean.
    """
    assert measured.inverted is not None
    width = len(measured.faulty)
    if measured.paired:
        return error_strength(measured.p0_by_twirl(factor), width), measured.evs_by_twirl(factor)
    return error_strength(measured.inverted.values[factor, -1:], width), measured.evs[
        factor, :, None
    ]


def fit_line(measured: Measured, at: float = 0.0) -> Fit:
    """Return the line's value at the error strength `at`."""
    assert measured.inverted is not None
    width, factors = len(measured.faulty), range(len(measured.factors))
    xs, ys = zip(*(points(measured, factor) for factor in factors), strict=True)
    x, y = np.concatenate(xs), np.hstack(ys)
    spread = np.sum((x - x.mean()) ** 2)
    # Without noise every ε is the same, and the line is the mean.
    lever = (x - x.mean()) / spread if spread > 1e-10 * len(x) else np.zeros(len(x))
    weights = 1 / len(x) + (at - x.mean()) * lever
    slope = y @ lever

    # The errors of each factor's mean point, and then the leverage of twirls within a factor.
    p0, p0_errors = measured.inverted.values[:, -1], measured.inverted.errors[:, -1]
    p0_stds = np.sqrt(measured.layout.variance(p0_errors))
    steps = error_strength(p0 + p0_stds, width) - error_strength(p0 - p0_stds, width)
    x_errors = (steps / (2 * p0_stds))[:, None] * p0_errors
    parts = np.split(weights, np.cumsum([len(part) for part in xs])[:-1])
    shares = np.array([part.sum() for part in parts])
    errors = np.tensordot(shares, measured.errors, 1) - np.outer(slope, shares @ x_errors)
    within = np.array([len(part) ** 2 * part.var() for part in parts]) @ measured.stds**2

    visible = p0 - 0.5**width > SEEN * p0_stds
    lost = not (visible[0] and visible[1:].any())
    variances = measured.layout.variance(errors) + within
    places = np.array([part.mean() for part in xs])

    def curve(factor: float) -> Fit:
        return fit_line(measured, float(place_on_axis(factor, measured.factors, places)))

    return Fit(y @ weights, variances, {"p0_lost": np.full(len(y), lost)}, curve)
