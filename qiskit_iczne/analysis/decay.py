"""The default method's fit: the posterior of decay_model.py, on a grid of rates and models.

At each point of the grid the model is a Gaussian process, and its posterior a linear solve. Arrays
have the axes (terms, models, rates, factors), or some of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from . import constants
from .decay_model import Curve, outer
from .fit import Fit, place_on_axis
from .hierarchy import Evidence, Hierarchy
from .measured import Measured
from .noise_levels import noise_levels
from .priors import widening_grid
from .rates import rate_prior

#: The grid of each term's ln k reaches this far from its prior's centre, in so many points.
_REACH, _POINTS = 4.0, 45
_MAX_RATE = 20.0
#: A noise level: one for all terms, or an array with that of each.
Level = float | np.ndarray


def _information(shape: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return 1 / variance of the multiple of `shape` that values with these variances give."""
    return (shape**2 / variances).sum(axis=-1) + constants.VALUE_WIDTH**-2


def _log_in_range(values: np.ndarray, variances: np.ndarray, single: np.ndarray) -> np.ndarray:
    """Return the log chance that noiseless values on the grid lie inside their range."""
    margin = np.where(single, constants.CLIFFORD_RANGE_MARGIN, constants.RANGE_MARGIN)
    return log_ndtr((1 + margin[:, None, None] - np.abs(values)) / np.sqrt(variances))


@dataclass(frozen=True)
class TermValues:
    """The terms at one noise level, measured from their values in the fully mixed state.

    Attributes:
        values: Shape (terms,): the posterior means.
        variances: Shape (terms,).
        weights: Shape (terms, factors): the slope of `values` in each measured value.
    """

    values: np.ndarray
    variances: np.ndarray
    weights: np.ndarray


class DecayGrid:
    """One parameter set's likelihood at each point of the grid.

    Attributes:
        levels: The noise at each factor.
        prior: The prior on the rates.
        evidence: What it says of all that a crowd has in common.
    """

    def __init__(self, measured: Measured) -> None:
        self._measured = measured
        self.levels = levels = noise_levels(measured)
        self.prior = prior = rate_prior(measured, levels.miss)
        signal = (measured.terms.values - measured.observables.mixed_values).T[:, None, None]
        self._shot_noise = measured.term_covariances
        offsets = widening_grid(np.hypot(prior.common_width, prior.own_width), _REACH, _POINTS)
        rates = np.minimum(prior.rate[:, None] * np.exp(offsets), _MAX_RATE)[:, None, :, None]
        # Each rate of the grid stands for its neighbourhood, in which the curve is linear in ln k.
        self._cell = np.gradient(offsets, axis=1)[:, None, :, None] / 2
        hierarchy = Hierarchy.of(prior, of_sets=measured.crowd is not None)
        bends, sizes = (part[:, None, None] for part in hierarchy.models)
        curve = Curve(np.ones(1), rates, bends, prior.single[:, None, None, None], sizes)
        at, shot_noise = levels.mean[:, None, None], self._shot_noise[:, None, None]
        shape, scatter = curve.shape(at), np.diagonal(shot_noise, 0, -2, -1)
        information = _information(shape, scatter)
        estimate = (shape * signal / scatter).sum(axis=-1) / information
        self._curve = replace(curve, value=np.clip(estimate, -1, 1)[..., None])
        self._slopes = self._curve.fall(at)

        noise = shot_noise + outer(self._slopes) * levels.covariance[:, None, None]
        self._inverse = np.linalg.inv(self._covariance(at) + noise)
        self._residuals = (self._inverse * signal[..., None, :]).sum(axis=-1)
        self._misfit = (self._residuals * signal).sum(axis=-1)
        values, variances, _ = self._at_zero = self._on_grid(0.0)
        log_likelihood = (np.linalg.slogdet(self._inverse)[1] - self._misfit) / 2
        # Jeffreys' prior on α. Without it, any value near zero would speak for a fast decay.
        log_likelihood += np.log(information) / 2 + _log_in_range(values, variances, prior.single)
        self._offsets = offsets
        self.evidence = Evidence(hierarchy, log_likelihood, offsets, prior)

    def _covariance(self, levels: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        curve = self._curve
        return curve.covariance(levels, rows) + outer(
            self._cell * levels * curve.fall(levels), rows
        )

    def _on_grid(self, level: Level) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean and the variance at a level, and the mean's slope in the data."""
        levels = np.insert(self.levels.mean, 0, level, axis=1)[:, None, None]
        row = self._covariance(levels, slice(1))[..., 0, :]
        gain = (self._inverse * row[..., None, 1:]).sum(axis=-1)
        variances = np.maximum(row[..., 0] - (gain * row[..., 1:]).sum(axis=-1), 1e-18)
        return (row[..., 1:] * self._residuals).sum(axis=-1), variances, gain


class DecayFit(DecayGrid):
    """The fitted curves of one parameter set.

    Attributes:
        rates: Shape (terms,): each term's posterior mean of k.
        rate_deviations: Shape (terms,): the posterior deviation of its ln k.
        noiseless: The terms at level 0.
    """

    def __init__(self, measured: Measured) -> None:
        super().__init__(measured)
        crowd = measured.crowd.evidence if measured.crowd else self.evidence.of_all_terms()
        self._chances = self.evidence.chances(crowd)
        by_rate, offsets = self._chances.sum(axis=1), self._offsets
        self.rates = (by_rate * self._curve.rate[:, 0, :, 0]).sum(axis=1)
        apart = offsets - (by_rate * offsets).sum(axis=1, keepdims=True)
        self.rate_deviations = np.sqrt((by_rate * apart**2).sum(axis=1))
        self.noiseless = self._posterior(0.0, *self._at_zero)

    def _unseen_share(self) -> np.ndarray | float:
        """Return the share of k that no number of sets can show.

        A crowd has one skeleton, whose error would otherwise seem to average out.
        """
        if self._measured.crowd is None:
            return constants.ASYMMETRY
        top, variance = self.levels.mean[:, -1], self.levels.covariance[:, -1, -1]
        return np.sqrt(constants.ASYMMETRY**2 + variance / (top - self.levels.mean[:, 0]) ** 2)

    def _average(self, on_grid: np.ndarray) -> np.ndarray:
        return np.einsum("tbr,tbr...->t...", self._chances, on_grid)

    def _posterior(
        self, level: Level, values: np.ndarray, variances: np.ndarray, gain: np.ndarray
    ) -> TermValues:
        mean = self._average(values)
        apart = values - mean[:, None, None]
        # A change in the data moves each point's value, and also the chances of the points.
        weights = self._average(gain - apart[..., None] * self._residuals)
        unseen = self._unseen_share() * self.rates * mean * np.maximum(1 - level, 0)
        return TermValues(mean, self._average(variances + apart**2) + unseen**2, weights)

    def at(self, level: Level) -> Fit:
        """Return the observables at a noise level; 0 is the mitigated value."""
        terms = (
            self.noiseless if not np.any(level) else self._posterior(level, *self._on_grid(level))
        )
        observables = self._measured.observables
        values = observables.coefficients @ (terms.values + observables.mixed_values)
        return Fit(values, self._variances(terms), {})

    def errors(self, terms: TermValues) -> np.ndarray:
        """Return the errors that sampling leaves in the observables; see `ErrorLayout`."""
        by_term = np.einsum("tf,ftc->tc", terms.weights, self._measured.terms.errors)
        return self._measured.observables.coefficients @ by_term

    def _variances(self, terms: TermValues) -> np.ndarray:
        """Add the terms' variances up into those of the observables.

        Errors of sampling and of the levels have known covariances. The rest is the model's.
        """
        measured, coefficients = self._measured, self._measured.observables.coefficients
        jitter = 1e-14 * np.eye(len(measured.factors))
        roots = np.linalg.cholesky(self.levels.covariance + jitter)
        shifts = np.einsum("tf,tfc->tc", terms.weights * self._average(self._slopes), roots)
        sampling = (outer(terms.weights) * self._shot_noise).sum(axis=(1, 2))
        model = np.maximum(terms.variances - sampling - (shifts**2).sum(axis=1), 0)
        sign = terms.values / np.hypot(terms.values, constants.OTHERS)
        shared = sign * np.sqrt(constants.SHARED_ERROR * model)
        return (
            measured.layout.variance(self.errors(terms))
            + ((coefficients @ np.column_stack([shifts, shared])) ** 2).sum(axis=1)
            + coefficients.power(2) @ (model - shared**2)
        )

    def extrapolate(self) -> Fit:
        """Return the mitigated values, with the reasons to doubt them."""
        fit, observables = self.at(0.0), self._measured.observables
        sizes = abs(observables.coefficients)
        stds = np.sqrt(self.noiseless.variances)
        noticeable = np.minimum(np.sqrt(fit.variances), 0.1 * sizes.sum(axis=1))

        def matter(terms: np.ndarray) -> np.ndarray:
            """Tell where these terms are more than a small part of an observable."""
            return sizes @ terms > noticeable

        ranges = np.where(observables.mixed_values > 0, 1, 2)
        decayed = np.exp(-self.rates * self.levels.mean[:, 0]) < constants.SIGNAL_KEPT
        lost = matter(decayed & (stds > constants.LOST * ranges))
        vague = np.sqrt(fit.variances) > constants.LOST * (sizes @ ranges)
        misfit = self._average(self._misfit) > constants.CONTRADICTION
        doubts = {
            "signal_lost": lost,
            "too_few_shots": vague & ~lost,
            "not_amplified": matter(self.levels.flat),
            "contradiction": matter(misfit | self.levels.runaway),
        }
        return replace(fit, doubts=doubts, curve=self._at_factor)

    def _at_factor(self, factor: float) -> Fit:
        return self.at(place_on_axis(factor, self._measured.factors, self.levels.mean))
