"""The paper's method, its baseline, and no extrapolation at all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..analysis.fit import (
    SEEN,
    Fit,
    NoiseCurve,
    at_lowest_factor,
    error_strength,
    place_on_axis,
    with_common_flags,
    with_flags,
)
from ..analysis.values import ErrorLayout, NoisyValues, ValuesByFactor
from ..circuits.operations import require_unitary
from ..data import EXPECTATION, INVERTED, Budget, Plan
from ..options import ICZNEOptions
from ..planning.costs import JobRules
from ..planning.pub import Pub, for_each_pub
from .auto.flags import unreadable
from .auto.posterior import fit_default, noise_probes, pool_sets
from .base import METHODS, PAPER_FACTORS, Method, NoiseScaling

#: Values within this number of standard errors of each other fix no exponential, and get a line.
FLAT = 4.0
_RESAMPLES = 128
_RATES = np.geomspace(1e-4, 3, 40)
#: Two fits of the same samples disagree at this multiple of the larger of their standard errors.
DISAGREEMENT = 2.0


class _PaperMethod(Method):
    """What these methods share. The default fit checks theirs, so they pool as it does."""

    def reuse_seconds(self, options: ICZNEOptions) -> float:
        return 0

    def pool(self, sets: list[NoisyValues]) -> list[NoisyValues]:
        return pool_sets(sets)

    def unreadable(self, noisy: NoisyValues) -> np.ndarray:
        return unreadable(noisy)

    def noise_scaling(self, noisy: NoisyValues, observable: int, grid: np.ndarray) -> NoiseScaling:
        for name in (FidelityMethod.name, StandardMethod.name):
            METHODS[name].check_can_fit(noisy.plan)
        _require_p0(noisy)
        p0, spread = noisy.p0.values, np.sqrt(noisy.layout.variance(noisy.p0.errors))
        high, middle, low = (error_strength(p0 + d * spread, noisy.width) for d in (-1, 0, 1))
        unit = middle[0] or np.nan
        # The standard fit implies that the noise grows as the value that it has lost.
        noiseless, *amplified = (fit_exponential(noisy, at).values[observable] for at in (0, *grid))
        losses = np.array(amplified) - noiseless
        assumed = losses / (losses[0] or np.nan)
        return (middle / unit, (high - low) / (2 * unit), assumed, "ε / ε at the lowest factor")


class FidelityMethod(_PaperMethod):
    """The paper's IC-ZNE: a least-squares line through each twirl's error strength and value."""

    name = "fidelity"
    lowest_factors = PAPER_FACTORS
    circuits = (EXPECTATION, INVERTED)
    title = "IC-ZNE, the paper's line"
    axis_label = "error strength ε"

    def budgets(self, pubs: Sequence[Pub], options: ICZNEOptions, rules: JobRules) -> list[Budget]:
        """Refuse circuits without an inverse, and give every circuit N shots."""
        for_each_pub(lambda pub: require_unitary(pub.circuit.ops), pubs)
        return super().budgets(pubs, options, rules)

    def check_can_fit(self, plan: Plan) -> None:
        """Refuse the samples of a dynamic circuit too."""
        if plan.dynamic:
            raise ValueError(
                f"method={self.name!r} needs the circuit's inverse, and a dynamic circuit has "
                "none. Use method='auto'."
            )
        super().check_can_fit(plan)

    def fit(self, noisy: NoisyValues) -> Fit:
        """Return the line's value at ε = 0."""
        if noisy.plan.runs(INVERTED):
            return _checked_by_default(fit_line(noisy), noisy)
        # The samples are the default method's, which found P0 out of reach.
        return with_flags(at_lowest_factor(noisy), p0_lost=np.ones(len(noisy.scales), bool))

    def unreadable(self, noisy: NoisyValues) -> np.ndarray:
        """P0 needs every qubit, so one faulty qubit spoils every observable."""
        return np.full(len(noisy.scales), noisy.faulty.any())

    def noise_witness(self, noisy: NoisyValues) -> tuple[ValuesByFactor, ErrorLayout] | None:
        """Return P0."""
        return (noisy.p0, noisy.layout) if noisy.plan.runs(INVERTED) else None

    def curve(self, noisy: NoisyValues) -> NoiseCurve:
        """Return the line against ε."""
        _require_p0(noisy)
        own = [_points(noisy, factor)[0] for factor in range(len(noisy.factors))]
        return NoiseCurve(
            _strengths(noisy), partial(fit_line, noisy), own if noisy.plan.paired else None
        )


class StandardMethod(_PaperMethod):
    """The paper's baseline: a1·exp(-a2·λ) + a3, with a1 and a3 inside the observable's range."""

    name = "standard"
    least_factors = 3
    lowest_factors = PAPER_FACTORS
    title = "Standard ZNE"
    axis_label = "noise factor λ"

    def fit(self, noisy: NoisyValues) -> Fit:
        """Return the exponential's value at λ = 0."""
        return _checked_by_default(fit_exponential(noisy), noisy)

    def p0(self, noisy: NoisyValues) -> np.ndarray | None:
        """Report no P0, even from samples that have inverted circuits."""
        return None

    def curve(self, noisy: NoisyValues) -> NoiseCurve:
        """Return the exponential against λ."""
        return NoiseCurve(noisy.factors, partial(fit_exponential, noisy))


class NoExtrapolation(_PaperMethod):
    """The circuit as it is, with its readout corrected."""

    name = "none"
    least_factors = 1

    def noise_factors(self, pub: Pub, options: ICZNEOptions) -> tuple[tuple[float, ...], list[str]]:
        """Return the factor 1 alone."""
        return (1.0,), []

    def check_can_fit(self, plan: Plan) -> None:
        """Refuse a run in which the circuit never ran as it is."""
        if min(plan.noise_factors) > 1:
            raise ValueError(
                f"method={self.name!r} needs the noise factor 1, and this run had only "
                f"{plan.noise_factors}. Their values are in evs_noise_factors."
            )
        super().check_can_fit(plan)

    def correct(self, noisy: NoisyValues) -> NoisyValues:
        """Correct as the method that ran does, so that a refit gives its values before ZNE."""
        ran = METHODS[noisy.plan.method]
        return noisy if ran is self else ran.correct(noisy)

    def fit(self, noisy: NoisyValues) -> Fit:
        """Return the values at the lowest factor."""
        return at_lowest_factor(noisy)

    def mitigate(self, noisy: NoisyValues) -> Fit:
        """Return the values as they were measured, which promise to be free of no gate error."""
        return with_common_flags(self.fit(noisy), noisy, self.unreadable(noisy), None)

    def own_fields(self, plan: Plan) -> dict[str, tuple[int, ...]]:
        """Return the field that Runtime has in place of a curve when ZNE is off."""
        return {"ensemble_standard_error": ()}

    def resilience_metadata(self, plan: Plan) -> dict[str, Any]:
        """Return no settings of ZNE."""
        return {}


def _require_p0(noisy: NoisyValues) -> None:
    if not noisy.plan.runs(INVERTED):
        raise ValueError("P0 was out of reach, so no inverted circuit ran. Use method='auto'.")


def _checked_by_default(fit: Fit, noisy: NoisyValues) -> Fit:
    """Return a fit with the flags of the default fit, and flagged where the two disagree."""
    if not noise_probes(noisy):
        return fit
    default = fit_default(noisy)
    spread = np.sqrt(np.maximum(fit.variances, default.variances))
    rounding = 1e-6 * np.ptp(noisy.ranges, axis=1)
    apart = np.abs(fit.values - default.values) > DISAGREEMENT * spread + rounding
    flags = fit.flags | default.flags
    flags.pop("zero_or_lost", None)  # The inverted circuits can tell.
    flags.pop("too_few_shots", None)  # That is about the default fit's own bar.
    lost = flags.get("signal_lost", np.zeros(len(apart), bool))
    return replace(fit, flags=flags | {"methods_disagree": apart & ~lost})


def _points(noisy: NoisyValues, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a factor's points: ε, shape (points,), and the values, shape (observables, points).

    If the two circuits did not share their twirls, there is one point, which is the factor's mean.
    """
    if noisy.plan.paired:
        p0 = noisy.p0_by_twirl(factor)
        values = noisy.evs_by_twirl(factor)
    else:
        p0 = noisy.p0.values[[factor]]
        values = noisy.evs[factor, :, None]
    return error_strength(p0, noisy.width), values


def _strengths(noisy: NoisyValues) -> np.ndarray:
    """Return the mean ε of each factor's points."""
    return np.array([_points(noisy, factor)[0].mean() for factor in range(len(noisy.factors))])


def fit_line(noisy: NoisyValues, at: float = 0.0) -> Fit:
    """Return the least-squares line through all points, at the error strength `at`."""
    width = noisy.width
    factors = range(len(noisy.factors))
    xs, ys = zip(*(_points(noisy, factor) for factor in factors), strict=True)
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


def _best_amplitudes(
    curves: np.ndarray, y: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the best a1 and a3 for each curve exp(-a2·λ), and their squared residual."""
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
    mixed = noisy.observables.coefficients @ noisy.observables.mixed_values
    for i in np.flatnonzero(decays):
        scales, vectors = np.linalg.eigh(noisy.layout.covariance(noisy.errors[:, i]))
        data = noisy.evs[:, i] + normal * np.sqrt(np.maximum(scales, 0)) @ vectors.T
        # The paper's bounds let a projector only fall. One that noise raises is measured from its
        # mixed value instead, as the same sum of Paulis would be.
        origin = mixed[i] if (noisy.evs[-1, i] - noisy.evs[0, i]) * mixed[i] > 0 else 0.0
        low, high = noisy.ranges[i] - origin
        fits = bounded_exponential(factors, data - origin, low, high, at) + origin
        values[i], variances[i] = fits[0], fits[1:].var()
    unseen = (np.abs(noisy.evs[1:] - mixed) < SEEN * noisy.stds[1:]).all(axis=0)
    return Fit(values, variances, {"zero_or_lost": unseen}, partial(fit_exponential, noisy))
