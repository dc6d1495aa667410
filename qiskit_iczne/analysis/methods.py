"""Choose a method's fit, and apply the checks that all methods share."""

from __future__ import annotations

import numpy as np

from .decay import DecayModel
from .fidelity import fit_line
from .fit import Fit
from .measured import Measured
from .spectrum import spectra
from .standard import fit_exponential

#: Two fits of the same samples disagree at this many times the larger of their standard errors.
DISAGREEMENT = 2.0


def _fit(measured: Measured, method: str, ranges: np.ndarray) -> Fit:
    if len(measured.factors) == 1:  # No gate to fold, so nothing to extrapolate.
        return Fit(measured.evs[0], measured.stds[0] ** 2, {})
    if method == "auto":
        return DecayModel(measured).extrapolate()
    fit = fit_line(measured) if method == "fidelity" else fit_exponential(measured, ranges)
    if measured.inverted is not None:
        default = DecayModel(measured).extrapolate()
        spread = np.sqrt(np.maximum(fit.variances, default.variances))
        apart = np.abs(fit.values - default.values) > DISAGREEMENT * spread + 1e-6 * np.ptp(
            ranges, 1
        )
        fit.doubts.pop("zero_or_lost", None)  # The inverted circuits can tell.
        fit.doubts.update(default.doubts, methods_disagree=apart & ~default.doubts["signal_lost"])
    return fit


def mitigate(measured: Measured, method: str) -> Fit:
    """Return one parameter set's mitigated values, with every reason to doubt them."""
    ranges = spectra(measured.observables)
    fit = _fit(measured, method, ranges)
    stds, width = np.sqrt(fit.variances), np.ptp(ranges, axis=1)
    outside = np.maximum(ranges[:, 0] - fit.values, fit.values - ranges[:, 1])
    fit.doubts["out_of_range"] = outside > np.clip(3.5 * stds, 0.01 * width, 0.25 * width)

    coefficients = measured.observables.coefficients
    # P0 needs every qubit. A term needs those in its light cone, to measure its noise.
    blind = (measured.cones | (method == "fidelity")) @ measured.faulty
    fit.doubts["faulty_readout"] = abs(coefficients) @ blind > 0
    shifts = measured.stds + 1e-5 * width < np.abs(coefficients @ measured.terms.m3_shift.T).T
    fit.doubts["m3_bias"] = shifts.any(axis=0)
    if measured.inverted is not None and len(measured.factors) > 1:
        inverted = measured.inverted
        used = slice(-1, None) if method == "fidelity" else slice(None, -1)
        spread = np.sqrt(measured.layout.variance(inverted.errors[:, used]))
        fit.doubts["m3_bias"] |= (np.abs(inverted.m3_shift[:, used]) > spread + 1e-5).any()
    constant = np.diff(coefficients.indptr) == 0
    for doubt in fit.doubts.values():
        doubt[constant] = False
    return fit
