"""The default method: each term decays along the measured noise axis.

A term, less its fully mixed value, is fitted as (α + β s + γ s² + ζ s³) exp(-k s). The rate k comes
from the term's own decay where that is clear, and from the inverted circuits where it is not. α and
β are free, which copes with values near zero and with sign changes. γ and ζ are held near zero, and
what they leave open is the model's share of the error bar. Given k, the fit is linear in the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from .fit import Fit
from .measured import Measured
from .noise_axis import SEEN, NoiseAxis, noise_axis

#: The prior on √(k / k0), where k0 is the rate that the inverted circuits predict.
RATE_ROOTS, RATE_WIDTH = np.linspace(0, 3, 61), 0.18
#: The prior width of γ is CURVATURE · α k², and that of ζ is CURVATURE · α k³ / 3.
CURVATURE = 0.025
#: A value near zero may be the difference of parts of this size, each with its own rate.
HIDDEN_PARTS = 0.15
#: In strong noise the model itself fails by more than three factors can show. So however many shots
#: there are, the error bar is at least this share of k times the correction.
LEAST_ERROR = 0.15
#: Standard errors by which a point must miss the curve to contradict the model.
CONTRADICTION = 5.0
_MAX_EXPONENT = 25.0


@dataclass(frozen=True)
class DecayFit(Fit):
    """A `Fit`, with what an adaptive run needs to plan its next round.

    Attributes:
        weights: For each factor, shape (observables, terms): the value's slope in each term.
        z_weights: Shape (factors, observables, qubits): its slope in each z_q.
        model_variances: Shape (observables,): the part of the variance that is not statistical.
        axis_variances: Shape (observables,): what more inverted shots would take from that.
        rates: Shape (observables,): the typical k.
        curvatures: Shape (observables,): the prior width of γ, once k is known.
        least: Shape (observables,): the variance that no number of shots goes below.
    """

    weights: list[csr_array]
    z_weights: np.ndarray
    model_variances: np.ndarray
    axis_variances: np.ndarray
    rates: np.ndarray
    curvatures: np.ndarray
    least: np.ndarray | float = 0.0


def _predicted_rates(measured: Measured, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's likely rate, and the most that is plausible."""
    assert measured.inverted is not None
    values, width = measured.inverted.values, len(measured.faulty)
    stds = np.sqrt(measured.layout.variance(measured.inverted.errors))
    decays = -np.log(np.clip(values[:, :-1], np.minimum(stds[:, :-1], 0.5), 1)) * ~measured.faulty
    support = measured.observables.terms > 0
    # The inverted circuit meets the noise twice. A factor whose z is lost only understates it.
    total = np.max(decays @ support.T / (2 * levels), axis=0)
    # Hardly any term decays faster than the whole state, whose rate P0 gives where it is seen.
    survival = (values[0, -1] - stds[0, -1] - 0.5**width) / (1 - 0.5**width)
    whole = -np.log(np.clip(survival, 1e-300, 1)) / (2 * levels[0])
    return np.minimum(total / np.sqrt(support.sum(axis=1)), whole), total


def _rates(
    signal: np.ndarray, stds: np.ndarray, levels: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of each term's k, from a plain exponential."""
    grid = np.minimum(predicted * RATE_ROOTS[:, None] ** 2, _MAX_EXPONENT / levels[-1])
    # Parts that cancel drift apart as noise grows, which a plain exponential must not chase.
    drift = (
        HIDDEN_PARTS * RATE_WIDTH * predicted * (levels - levels[0]) * np.exp(-predicted * levels)
    )
    weights = 1 / (stds**2 + drift**2)
    curves = np.exp(-grid[:, None] * levels)
    fitted = (weights * signal * curves).sum(axis=1) ** 2 / (weights * curves**2).sum(axis=1)
    odds = fitted / 2 - ((RATE_ROOTS[:, None] - 1) / RATE_WIDTH) ** 2 / 2
    odds = np.exp(odds - odds.max(axis=0))
    odds /= odds.sum(axis=0)
    mean = (odds * grid).sum(axis=0)
    return mean, (odds * (grid - mean) ** 2).sum(axis=0)


class DecayModel:
    """The fitted curves of one parameter set. An *entry* is one term of one observable."""

    def __init__(self, measured: Measured) -> None:
        self._measured = measured
        self.axis: NoiseAxis = noise_axis(measured)
        self._coefficients = matrix = measured.observables.coefficients
        self._term = term = matrix.indices
        self._owner = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._signal = measured.terms.values - measured.observables.mixed_values
        self._term_stds = np.sqrt(measured.layout.variance(measured.terms.errors))
        levels = self.axis.levels
        predicted, self._most = _predicted_rates(measured, levels)
        self._rate, rate_variance = _rates(self._signal, self._term_stds, levels, predicted)

        rate = self._rate
        start = np.clip(self._signal[0] * np.exp(rate * levels[0]), -1, 1)
        # Curvature has the sign of its term, so it adds up over terms. Hidden parts have no sign.
        squares = matrix.power(2)
        hidden = HIDDEN_PARTS * np.sqrt(squares @ rate**4)
        self._curvature = CURVATURE * np.hypot(matrix @ (start * rate**2), hidden)
        # A wrong k bends the curve too, until more shots pin it down.
        bend = np.sqrt(self._curvature**2 + squares @ (start * rate_variance / 2) ** 2)
        self._size = abs(matrix).sum(axis=1) + 1e-300
        bulk = np.hypot(start, HIDDEN_PARTS)
        self._mean_rate = abs(matrix) @ (bulk * rate) / (abs(matrix) @ bulk + 1e-300)
        # Columns are α, β, γ and ζ, the last three in units of their prior widths.
        widths = [self._size, 30 * self._size, bend, bend * self._mean_rate / 3]
        self._widths = np.stack(widths, axis=1)[self._owner]

        # Weigh by shots, not by each point's own variance, which is correlated with its value.
        mean_shots = (abs(matrix) @ measured.terms.shots.T).T / self._size
        unit = np.average(measured.stds**2 * mean_shots, axis=0, weights=mean_shots + 1e-300)
        variances = np.maximum(unit, 1e-4 * self._size**2) / (mean_shots + 1e-300)
        slopes = start * rate * np.exp(-rate * levels)
        own_stds = np.hypot(self.axis.own_stds, measured.fold_errors[:, None])
        variances += (matrix @ (slopes * own_stds).T).T ** 2
        precision = 1 / variances[:, self._owner]
        self._design = self._basis(levels[:, term]).transpose(1, 0, 2)  # (entries, factors, 4)
        weighted = self._design.transpose(0, 2, 1) * precision.T[:, None]
        normal = weighted @ self._design + np.diag([1e-6, 1, 1, 1])
        self._solution = np.linalg.solve(normal, weighted)  # (entries, 4, factors)
        self._parameters = np.einsum("ejf,fe->ej", self._solution, self._signal[:, term])

    def _basis(self, levels: np.ndarray) -> np.ndarray:
        """Return the model's four functions at levels of shape (..., entries)."""
        decay = np.exp(-self._rate[self._term] * levels)
        return decay[..., None] * levels[..., None] ** np.arange(4) * self._widths

    def _total(self, per_entry: np.ndarray) -> np.ndarray:
        """Sum entries into observables, with their coefficients."""
        weighted = per_entry * self._coefficients.data
        return np.bincount(self._owner, weighted, minlength=len(self._size))

    def _matrix(self, per_entry: np.ndarray) -> csr_array:
        matrix = self._coefficients
        return csr_array((per_entry * matrix.data, matrix.indices, matrix.indptr), matrix.shape)

    def _propagate(self, weights: np.ndarray, target: np.ndarray) -> DecayFit:
        """Return Σ weights · signal, whose true value is the model's parameters times `target`."""
        measured, axis, term = self._measured, self.axis, self._term
        assert measured.inverted is not None
        matrices = [self._matrix(row) for row in weights]
        errors = sum(m @ e for m, e in zip(matrices, measured.terms.errors, strict=True))

        # Putting a point at too high a level acts like raising it by minus the curve's slope.
        levels = axis.levels[:, term]
        growth = np.einsum("efj,ej->fe", self._design * np.arange(4), self._parameters) / levels
        curve = np.einsum("efj,ej->fe", self._design, self._parameters)
        steepest = 3 * self._most[term]  # Beyond this, a slope is shot noise.
        slopes = np.clip(self._rate[term] * curve - growth, -steepest, steepest)
        pulls = [self._matrix(row) for row in weights * slopes]
        z_weights = np.sum(
            [[pull @ slope for slope in row] for pull, row in zip(pulls, axis.slopes, strict=True)],
            axis=0,
        )
        errors = errors + (z_weights @ measured.inverted.errors[:, :-1]).sum(axis=0)

        shifts = sum(pull @ axis.doubts[:, f].T for f, pull in enumerate(pulls))
        model = np.sum(np.square(shifts), axis=1)
        for pull, fold_error in zip(pulls, measured.fold_errors, strict=True):
            model += (pull.sum(axis=1) * fold_error) ** 2
        missed = np.einsum("fe,efj->ej", weights, self._design) - target
        for column in missed.T[1:]:
            model += (self._total(column * np.sign(self._coefficients.data)) / self._size) ** 2
        return DecayFit(
            values=self._total((weights * self._signal[:, term]).sum(axis=0)),
            variances=measured.layout.variance(errors) + model,
            doubts={},
            weights=matrices,
            z_weights=z_weights,
            model_variances=model,
            axis_variances=np.sum(np.square(shifts)[:, :-1], axis=1),
            rates=self._mean_rate,
            curvatures=self._curvature,
        )

    def at(self, level: float) -> DecayFit:
        """Return the observables at a noise level; 0 is the mitigated value."""
        target = self._basis(np.full(len(self._term), level))
        fit = self._propagate(np.einsum("ej,ejf->fe", target, self._solution), target)
        measured = self._measured
        values = fit.values + self._coefficients @ measured.observables.mixed_values
        correction = np.abs(values - measured.evs[0]) * (level < measured.factors[0])
        least = (LEAST_ERROR * self._mean_rate * measured.factors[0] * correction) ** 2
        return replace(fit, values=values, variances=np.maximum(fit.variances, least), least=least)

    def extrapolate(self) -> DecayFit:
        """Return the mitigated values, with the reasons to doubt them."""
        fit = self.at(0.0)
        stds = np.sqrt(fit.variances)

        def matters(terms: np.ndarray) -> np.ndarray:
            """Tell where these terms are more than a small part of the error bar."""
            return abs(self._coefficients) @ terms > np.minimum(stds, 0.1 * self._size)

        # A term that is not seen may be zero, or may have decayed faster than predicted.
        decayed = np.exp(np.minimum(self._most * self.axis.levels[0], _MAX_EXPONENT))
        unseen = np.abs(self._signal[0]) < SEEN * self._term_stds[0]
        hidden = unseen & (decayed > 4) & (decayed * self._term_stds[0] > 0.2)
        swamped = (stds > 0.2 * self._size) & (stds > 6 * self._measured.stds[0])
        fit.doubts["signal_lost"] = matters(self.axis.lost | hidden) | swamped
        fit.doubts["not_amplified"] = matters(self.axis.flat)
        fit.doubts["contradiction"] = self._misfit() > CONTRADICTION
        return fit

    def _misfit(self) -> np.ndarray:
        """Return how many standard errors the worst middle point lies from the curve."""
        worst, rounding = np.zeros(len(self._size)), (1e-4 * self._size) ** 2 + 1e-300
        for factor in range(1, len(self._signal) - 1):
            weights = -np.einsum("ej,ejf->fe", self._design[:, factor], self._solution)
            weights[factor] += 1
            residual = self._propagate(weights, np.zeros((1, 4)))
            worst = np.maximum(worst, abs(residual.values) / np.sqrt(residual.variances + rounding))
        return worst
