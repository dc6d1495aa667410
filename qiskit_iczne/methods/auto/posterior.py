"""The default method's fit: the posterior of model.py, summed over a grid of rates and models.

At each point of the grid the model is a Gaussian process, whose posterior is a linear solve. Arrays
on the grid have the axes (terms, bends, sizes, rates), with length 1 where they do not vary. An
axis of factors comes before those, because NumPy is slow on a short last axis.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...analysis.fit import VAGUE, Fit, mean_of_factors, place_on_axis, term_ranges
from ...analysis.values import NoisyValues, ValuesByFactor
from ...calibration.mid_circuit import MID_CIRCUIT
from ...calibration.skeleton import SKELETON
from ...planning.kinds import KINDS
from . import constants
from .allocation import variance_at_zero
from .echo import ECHO, RatePrior, pooled_echo, profile_of, rate_prior, read_echo
from .flags import erased, matter, unreadable_terms
from .hierarchy import Evidence, Hierarchy
from .levels import noise_levels
from .model import (
    Curve,
    GaussianProcess,
    Prediction,
    dot,
    fast_share,
    fast_size,
    outer,
    widening_grid,
)

#: The grid of each term's ln k reaches `_REACH` from the centre of its prior, in `_POINTS` points.
_REACH = 4.0
_POINTS = 45
_MAX_RATE = 20.0
#: The variance that stands for no shot noise, and keeps a covariance invertible.
_LEAST_NOISE = 1e-10
#: A noise level: one for all terms, or an array with that of each.
Level = float | np.ndarray


def noise_probes(noisy: NoisyValues) -> list[ValuesByFactor]:
    """Return the values of the circuits that measure the noise. Without noise, all are 1."""
    skeleton = noisy.estimates[SKELETON].by_kind if SKELETON in noisy.estimates else {}
    kinds = (noisy.readings.by_kind | skeleton).items()
    events = [noisy.estimates[MID_CIRCUIT].all_bits] if MID_CIRCUIT in noisy.estimates else []
    return [*(values for kind, values in kinds if KINDS[kind].returns_to_zero), *events]


def fit_default(noisy: NoisyValues) -> Fit:
    """Return one parameter set's mitigated values, with the flags of the decay model."""
    probes = noise_probes(noisy)
    if not probes or not all(np.allclose(probe.values, 1, rtol=0, atol=1e-6) for probe in probes):
        return DecayFit(noisy).extrapolate()
    # No bit ever flipped. The bar still allows for a decay too slow to have shown.
    fit = mean_of_factors(noisy)
    observables = noisy.observables
    signal = noisy.terms.values[0] - observables.mixed_values
    unseen = observables.coefficients @ (
        signal * rate_prior(noisy, 0.0).rate * noisy.factors.mean()
    )
    return replace(fit, variances=fit.variances + unseen**2)


class Pooled(NamedTuple):
    """What all the parameter sets of a sweep say of each term.

    Attributes:
        echo: The `pooled_echo` of each term, or None if no echo ran.
        evidence: The sum of the sets' `Evidence.log`, once that is known.
        own: The part of this set in that sum, which its fit then need not work out again.
    """

    echo: tuple[np.ndarray, np.ndarray] | None
    evidence: np.ndarray | None = None
    own: Evidence | None = None


def pools_sets(sets: int, terms: int) -> bool:
    """Tell whether a term learns more from its other sets than from its set's other terms."""
    return sets > np.clip(terms, constants.FEWEST_SETS - 1, constants.INDEPENDENT_TERMS)


def pool_sets(sets: list[NoisyValues]) -> list[NoisyValues]:
    """Return parameter sets of the same terms, each with what all of them say together."""
    first, profile = sets[0], profile_of(sets[0].plan)
    if profile is None or not noise_probes(first) or not pools_sets(len(sets), len(first.cones)):
        return sets
    echo = None
    if first.plan.runs(ECHO):
        echo = pooled_echo(*np.stack([read_echo(each, profile.rate) for each in sets], axis=1))
    own = [DecayFit(replace(each, pooled=Pooled(echo))).evidence for each in sets]
    total = np.asarray(sum(evidence.log for evidence in own))
    if not np.isfinite(total).all():
        raise FloatingPointError("A set's likelihood is not finite.")
    return [
        replace(each, pooled=Pooled(echo, total, evidence))
        for each, evidence in zip(sets, own, strict=True)
    ]


def term_covariances(noisy: NoisyValues) -> np.ndarray:
    """Return the covariance of each term's measured values, shape (terms, factors, factors).

    A few twirls show a variance poorly, and weights that followed it would add noise to the fit.
    So each factor's variance, in units of plain shot noise, is drawn towards that of all factors.
    """
    errors, shots = np.swapaxes(noisy.terms.errors, 0, 1), noisy.terms.shots.T
    calibration = noisy.layout.calibration_variance(errors)
    values = noisy.terms.values.T
    as_pauli = np.where(noisy.observables.is_pauli[:, None], values, 2 * values - 1)
    certainty = np.minimum(as_pauli**2, 1) * (shots / (shots + 2)) ** 2
    plain = (1 + constants.SHOT_NOISE_FLOOR - certainty) / shots
    excess = (noisy.layout.variance(errors) - calibration) / plain
    twirls = shots / noisy.plan.shots_per_twirl
    usual = np.average(excess, axis=1, weights=twirls, keepdims=True)
    excess += (usual - excess) * constants.STEADY_TWIRLS / (twirls + constants.STEADY_TWIRLS)
    covariances = noisy.layout.circuit_covariance(errors)
    diagonal = np.arange(shots.shape[1])
    covariances[:, diagonal, diagonal] = plain * excess + calibration
    return covariances


def _over_grid(by_term: np.ndarray) -> np.ndarray:
    """Give an array whose last axis is that of the terms the grid's three further axes."""
    return by_term[..., None, None, None]


def weighted_amplitude(
    shape: np.ndarray, values: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the α for which α·`shape` fits independent values best, and 1 / its variance.

    The values lie along the first axis.
    """
    weights = shape / variances
    information = dot(weights, shape) + constants.VALUE_WIDTH**-2
    return dot(weights, values) / information, information


def _log_in_range(noiseless: Prediction, single: np.ndarray) -> np.ndarray:
    """Return the log chance that noiseless values on the grid lie inside their range."""
    margin = np.where(single, constants.CLIFFORD_RANGE_MARGIN, constants.RANGE_MARGIN)
    room = 1 + _over_grid(margin) - np.abs(noiseless.mean)
    return log_ndtr(room / np.sqrt(noiseless.variance))


def _grid_of_curves(prior: RatePrior, hierarchy: Hierarchy, offsets: np.ndarray) -> Curve:
    """Return the curve at each point of the grid, with a value of 1."""
    rates = np.minimum(prior.rate[:, None] * np.exp(offsets), _MAX_RATE)
    fast = fast_size(fast_share(rates, prior.rate[:, None])) * ~prior.single[:, None]
    has_fast = np.arange(len(hierarchy.sizes) + 1) == len(hierarchy.sizes)
    return Curve(
        value=np.ones(1),
        rate=rates[:, None, None],
        bend=np.array(hierarchy.bends)[:, None, None],
        single=_over_grid(prior.single),
        size=np.array([*hierarchy.sizes, 1.0])[:, None],
        fast=fast[:, None, None] * has_fast[:, None],
    )


class _Point(NamedTuple):
    """The curves of the grid at one noise level of each term.

    Attributes:
        deviations: How far y moves with α, with ν, and with the rate within its cell of the grid.
        slope: See `Curve.fall`.
    """

    level: np.ndarray
    deviations: list[np.ndarray]
    slope: np.ndarray


class Posterior(NamedTuple):
    """The terms at one noise level, averaged over the grid.

    Attributes:
        gain: Shape (terms, factors): the slope of the mean in the measured values.
    """

    mean: np.ndarray
    variance: np.ndarray
    gain: np.ndarray


class DecayFit:
    """The fit of one parameter set.

    Attributes:
        levels: The noise level of each factor.
        prior: The prior on the rates.
    """

    def __init__(self, noisy: NoisyValues) -> None:
        self._noisy = noisy
        self.levels = levels = noise_levels(noisy)
        self._known: Evidence | None = noisy.pooled.own if noisy.pooled else None
        self.prior = prior = self._known.prior if self._known else rate_prior(noisy, levels.miss)
        self._hierarchy = Hierarchy.of(prior, of_sets=noisy.pooled is not None)
        width = np.hypot(prior.common_width, prior.own_width)
        self._offsets = widening_grid(width, _REACH, _POINTS)
        # Each rate of the grid stands for its neighbourhood, in which the curve is linear in ln k.
        self._cell = np.gradient(self._offsets, axis=1)[:, None, None] / 2

        signal = _over_grid(noisy.terms.values - noisy.observables.mixed_values)
        at = _over_grid(levels.mean.T)
        self._covariances = term_covariances(noisy)
        curve = _grid_of_curves(prior, self._hierarchy, self._offsets)
        shapes = curve.shape(at)
        estimate, self._information = weighted_amplitude(
            shapes, signal, _over_grid(np.diagonal(self._covariances, 0, 1, 2).T)
        )
        self._curve = replace(curve, value=np.clip(estimate, -1, 1))
        self._measured = list(map(self._point, at, shapes))
        #: The prior covariance of y at the measured levels, up to the diagonal.
        self._among_measured = [
            [self._covariance(a, b) for b in self._measured[: i + 1]]
            for i, a in enumerate(self._measured)
        ]
        self._process = GaussianProcess(
            [[self._covariance_of_data(i, j) for j in range(i + 1)] for i in range(len(at))], signal
        )
        self._at_zero = self._on_grid(0.0)

    @cached_property
    def evidence(self) -> Evidence:
        """What the set says of all that its pool has in common."""
        if self._known:
            return self._known
        # Jeffreys' prior on α. Without it, any value near zero would speak for a fast decay.
        log_prior = np.log(self._information) / 2 + _log_in_range(self._at_zero, self.prior.single)
        log_likelihood = self._process.log_likelihood() + log_prior
        return Evidence(self._hierarchy, log_likelihood, self._offsets, self.prior)

    def _point(self, level: np.ndarray, shape: np.ndarray) -> _Point:
        deviations, slope = self._curve.deviations(level, shape)
        return _Point(level, [*deviations, self._cell * level * slope], slope)

    def _covariance(self, a: _Point, b: _Point) -> np.ndarray:
        """Return the prior covariance of y at two points."""
        return dot(a.deviations, b.deviations) + self._curve.other_decays(a.level + b.level)

    def _covariance_of_data(self, i: int, j: int) -> np.ndarray:
        """Return the prior covariance of the values that were measured at the factors i ≥ j."""
        # An error in a noise level moves the value along the curve.
        slopes = self._measured[i].slope * self._measured[j].slope
        by_levels = slopes * _over_grid(self.levels.covariance[:, i, j])
        return self._among_measured[i][j] + (_over_grid(self._covariances[:, i, j]) + by_levels)

    def _on_grid(self, level: Level) -> Prediction:
        level, known = _over_grid(np.asarray(level)), self._among_measured
        for i, point in enumerate(self._measured):
            if np.array_equal(level, point.level):
                column = [*known[i], *(row[i] for row in known[i + 1 :])]
                return self._process.predict(column[i], column)
        point = self._point(level, self._curve.shape(level))
        with_data = [self._covariance(point, other) for other in self._measured]
        return self._process.predict(self._covariance(point, point), with_data)

    @cached_property
    def _chances(self) -> np.ndarray:
        """Each term's posterior over the grid."""
        pooled = self._noisy.pooled.evidence if self._noisy.pooled else None
        if pooled is None:
            pooled = self.evidence.of_terms(~unreadable_terms(self._noisy))
        return self.evidence.chances(pooled)

    @cached_property
    def rates(self) -> np.ndarray:
        """Each term's posterior mean of k."""
        return self._average(self._curve.rate)

    @property
    def rate_deviations(self) -> np.ndarray:
        """The posterior deviation of each term's ln k."""
        by_rate = self._chances.sum(axis=(1, 2))
        apart = self._offsets - (by_rate * self._offsets).sum(axis=1, keepdims=True)
        return np.sqrt((by_rate * apart**2).sum(axis=1))

    @cached_property
    def noiseless(self) -> Posterior:
        """The terms at level 0, measured from their values in the fully mixed state."""
        return self._posterior(0.0, self._at_zero)

    def _unseen_share(self) -> np.ndarray | float:
        """Return the relative error of k that no number of parameter sets can reduce.

        One part is that a gate and its inverse may differ in their noise. The other is the error of
        the noise level: pooled sets share one skeleton, so its error does not average out.
        """
        if self._noisy.pooled is None:
            return constants.ASYMMETRY
        top = self.levels.mean[:, -1]
        variance = self.levels.covariance[:, -1, -1]
        return np.sqrt(constants.ASYMMETRY**2 + variance / (top - self.levels.mean[:, 0]) ** 2)

    def _average(self, on_grid: np.ndarray) -> np.ndarray:
        return np.einsum("tbsr,tbsr->t", self._chances, on_grid)

    @cached_property
    def _mean_slopes(self) -> np.ndarray:
        """Each term's posterior mean of `Curve.fall`, shape (terms, factors)."""
        return np.transpose([self._average(point.slope) for point in self._measured])

    @cached_property
    def _level_roots(self) -> np.ndarray:
        """The Cholesky factor of the covariance of each term's noise levels."""
        return np.linalg.cholesky(self.levels.covariance + 1e-14 * np.eye(len(self._measured)))

    def _posterior(self, level: Level, on_grid: Prediction) -> Posterior:
        mean = self._average(on_grid.mean)
        apart = on_grid.mean - _over_grid(mean)
        # A change in the data moves each point's value, and also the chances of the points.
        pairs = zip(on_grid.gain, self._process.residuals, strict=True)
        weights = np.transpose([self._average(gain - apart * residual) for gain, residual in pairs])
        unseen = self._unseen_share() * self.rates * mean * np.maximum(1 - level, 0)
        return Posterior(mean, self._average(on_grid.variance + apart**2) + unseen**2, weights)

    def at(self, level: Level) -> Fit:
        """Return the observables at a noise level; 0 is the mitigated value."""
        terms = self._posterior(level, self._on_grid(level)) if np.any(level) else self.noiseless
        observables = self._noisy.observables
        values = observables.coefficients @ (terms.mean + observables.mixed_values)
        return Fit(values, self._variances(terms), {})

    def errors(self, terms: Posterior) -> np.ndarray:
        """Return the errors that sampling leaves in the observables; see `ErrorLayout`."""
        by_term = np.einsum("tf,ftc->tc", terms.gain, self._noisy.terms.errors)
        return self._noisy.of_observables(by_term)

    def _variances(self, terms: Posterior) -> np.ndarray:
        """Add the terms' variances up into those of the observables.

        The errors of sampling and of the noise levels have known covariances between terms. The
        rest of a term's variance is the model's, of which terms of the same sign share a part.
        """
        noisy, coefficients = self._noisy, self._noisy.observables.coefficients
        shifts = np.einsum("tf,tfc->tc", terms.gain * self._mean_slopes, self._level_roots)
        sampling = (outer(terms.gain) * self._covariances).sum(axis=(1, 2))
        model = np.maximum(terms.variance - sampling - (shifts**2).sum(axis=1), 0)
        return (
            noisy.layout.variance(self.errors(terms))
            + ((coefficients @ shifts) ** 2).sum(axis=1)
            + self._summed(model, terms.mean)
        )

    def _summed(self, variances: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the observables' variances, from the model's `variances` of their terms."""
        coefficients = self._noisy.observables.coefficients
        sign = means / np.hypot(means, constants.OTHERS)
        shared = sign * np.sqrt(constants.SHARED_ERROR * variances)
        return (coefficients @ shared) ** 2 + coefficients.power(2) @ (variances - shared**2)

    def floor(self) -> np.ndarray:
        """Return the variances that the observables would keep if the values had no shot noise.

        As in planning, the model is taken as linear in ln k and the bend. Arrays have the axes
        (terms, sizes, levels). Each size of g, and the model with f, has its posterior mean of k.
        """
        by_size = self._chances.sum(axis=1) + 1e-300
        chances = by_size.sum(axis=-1, keepdims=True)

        def mean(on_grid: np.ndarray | float) -> np.ndarray:
            return (by_size * np.asarray(on_grid)[:, 0]).sum(-1, keepdims=True) / chances

        value, bends, prior = self.noiseless.mean, np.array(constants.BENDS), self.prior
        curve = Curve(
            value=np.clip(value, -1, 1)[:, None, None],
            rate=mean(self._curve.rate),
            bend=bends.mean(keepdims=True),
            single=prior.single[:, None, None],
            size=self._curve.size,
            fast=mean(self._curve.fast),
        )
        levels = np.insert(self.levels.mean, 0, 0.0, axis=1)[:, None]
        by_rate = curve.fall(levels) * levels
        covariance = curve.covariance(levels) + outer(prior.own_width[:, None, None] * by_rate)
        covariance[..., 1:, 1:] += outer(curve.fall(levels[..., 1:])) * self.levels.floor[:, None]
        shared = [prior.common_width[:, None, None] * by_rate, bends.std() * curve.bending(levels)]
        members = constants.INDEPENDENT_TERMS
        variances = variance_at_zero(
            covariance,
            noise=np.full(levels.shape[-1] - 1, _LEAST_NOISE),
            shared=np.stack(shared, axis=-1)[..., 1:, :],
            members=members if self._noisy.pooled else min(len(value), members),
        )
        by_term = (chances[..., 0] * np.maximum(variances, 0)).sum(axis=1)
        return self._summed(by_term + (constants.ASYMMETRY * self.rates * value) ** 2, value)

    def _decayed(self) -> np.ndarray:
        """Tell which terms keep little of their signal, or owe their bar to a fast part.

        The data hardly see a fast part, so most of its prior variance is still in the bar.
        """
        kept = np.exp(-self.rates * self.levels.mean[:, 0])
        fast = self._average(np.square(self._curve.fast))
        return (kept < constants.SIGNAL_KEPT) | (fast > self.noiseless.variance / 2)

    def extrapolate(self) -> Fit:
        """Return the mitigated values, with their flags."""
        fit, noisy = self.at(0.0), self._noisy
        stds, ranges = np.sqrt(fit.variances), term_ranges(noisy)
        lost = self._decayed() & (np.sqrt(self.noiseless.variance) > VAGUE * ranges)
        lost = matter(lost | erased(noisy, self.rates), stds, noisy)
        vague = stds > VAGUE * (abs(noisy.observables.coefficients) @ ranges)
        misfit = self._average(self._process.misfit) > constants.CONTRADICTION
        flags = {
            "signal_lost": lost,
            "too_few_shots": vague & ~lost,
            "not_amplified": matter(self.levels.flat, stds, noisy),
            "contradiction": matter(misfit | self.levels.runaway, stds, noisy),
        }
        return replace(fit, flags=flags, curve=self._at_factor, floor=self.floor())

    def _at_factor(self, factor: float) -> Fit:
        return self.at(place_on_axis(factor, self._noisy.factors, self.levels.mean))
