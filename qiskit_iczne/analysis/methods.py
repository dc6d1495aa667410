"""Choose a method's fit, and apply the checks that all methods share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .decay import DecayFit
from .events import with_events
from .fidelity import fit_line
from .fit import Fit
from .measured import Measured
from .rates import rate_prior
from .spectrum import spectra
from .standard import fit_exponential

#: Two fits of the same samples disagree at this many times the larger of their standard errors.
DISAGREEMENT = 2.0


def mean_of_factors(measured: Measured) -> Fit:
    """Return the mean over the factors by their shots, for data with nothing to extrapolate."""
    terms, coefficients = measured.terms, measured.observables.coefficients
    shares = terms.shots / terms.shots.sum(axis=0)
    errors = coefficients @ np.einsum("ft,ftc->tc", shares, terms.errors)
    return Fit(
        coefficients @ (shares * terms.values).sum(axis=0), measured.layout.variance(errors), {}
    )


def fit_default(measured: Measured) -> Fit:
    """Return the default method's fit."""
    if not all(np.allclose(probe.values, 1, rtol=0, atol=1e-6) for probe in measured.probes):
        return DecayFit(measured).extrapolate()
    # No bit ever flipped. The bar still allows for a decay too slow to have shown.
    fit, observables = mean_of_factors(measured), measured.observables
    signal = measured.terms.values[0] - observables.mixed_values
    unseen = observables.coefficients @ (
        signal * rate_prior(measured, 0.0).rate * measured.factors.mean()
    )
    return replace(fit, variances=fit.variances + unseen**2)


def _fit(measured: Measured, method: str, ranges: np.ndarray) -> Fit:
    if method == "none":
        return Fit(measured.evs[0], measured.stds[0] ** 2, {})
    if len(measured.factors) == 1:  # Nothing to fold.
        return mean_of_factors(measured)
    if method == "auto":
        return fit_default(measured)
    if method == "fidelity" and measured.inverted is None:
        lost = np.ones(len(ranges), bool)
        return Fit(measured.evs[0], measured.stds[0] ** 2, {"p0_lost": lost})
    fit = fit_line(measured) if method == "fidelity" else fit_exponential(measured, ranges)
    if measured.probes:
        default = fit_default(measured)
        spread = np.sqrt(np.maximum(fit.variances, default.variances))
        rounding = 1e-6 * np.ptp(ranges, axis=1)
        apart = np.abs(fit.values - default.values) > DISAGREEMENT * spread + rounding
        fit.doubts.pop("zero_or_lost", None)  # The inverted circuits can tell.
        default.doubts.pop("too_few_shots", None)  # That is about the default fit's own bar.
        lost = default.doubts.get("signal_lost", np.zeros(len(ranges), bool))
        fit.doubts.update(default.doubts, methods_disagree=apart & ~lost)
    return fit


def unreadable(measured: Measured, method: str) -> np.ndarray:
    """Tell which observables rest on a qubit whose readout cannot be corrected."""
    # P0 needs every qubit. A term needs those in its light cone, to measure its noise.
    blind = (measured.cones | (method == "fidelity")) @ measured.faulty
    return abs(measured.observables.coefficients) @ blind > 0


def bound(fit: Fit, ranges: np.ndarray) -> Fit:
    """Put flagged values, and their bars, inside their ranges. Bounding others would bias them."""
    flagged, (low, high) = np.any([*fit.doubts.values()], axis=0), ranges.T
    values = np.where(flagged, np.clip(fit.values, low, high), fit.values)
    most = np.where(flagged, ((high - low) / 2) ** 2, np.inf)
    return replace(fit, values=values, variances=np.minimum(fit.variances, most))


def mitigate(measured: Measured, method: str, burst: bool = False) -> Fit:
    """Return one parameter set's mitigated values, with every reason to doubt them.

    `burst` says that the samples include one.
    """
    ranges = spectra(measured.observables)
    fit = _fit(measured, method, ranges)
    if measured.event_losses is not None and method != "none":
        fit = with_events(fit, measured)
    stds, width = np.sqrt(fit.variances), np.ptp(ranges, axis=1)
    outside = np.maximum(ranges[:, 0] - fit.values, fit.values - ranges[:, 1])
    fit.doubts["out_of_range"] = outside > np.clip(3.5 * stds, 0.01 * width, 0.25 * width)
    if method == "auto":  # Its bar grows to explain such a value, which must not excuse it.
        fit.doubts["out_of_range"] |= outside > np.maximum(2 * stds, 0.1 * width)

    coefficients = measured.observables.coefficients
    fit.doubts["faulty_readout"] = unreadable(measured, method)
    shifts = measured.stds + 1e-5 * width < np.abs(coefficients @ measured.terms.m3_shift.T).T
    fit.doubts["m3_bias"] = shifts.any(axis=0)
    ruler, layout = measured.inverted, measured.layout
    if method == "auto" and measured.skeleton:
        ruler, layout = measured.skeleton.bits, measured.skeleton.layout
    if ruler is not None and len(measured.factors) > 1 and method != "none":
        used = slice(-1, None) if method == "fidelity" else slice(None, len(measured.faulty))
        spread = np.sqrt(layout.variance(ruler.errors[:, used]))
        fit.doubts["m3_bias"] |= (np.abs(ruler.m3_shift[:, used]) > spread + 1e-5).any()
    fit.doubts["burst"] = burst & (stds > 0)
    if measured.settings.shot_cap is not None and method != "none":
        fit.doubts["precision_not_reached"] = stds > measured.precisions
    constant = np.diff(coefficients.indptr) == 0
    for doubt in fit.doubts.values():
        doubt[constant] = False
    return bound(fit, ranges) if method == "auto" else fit
