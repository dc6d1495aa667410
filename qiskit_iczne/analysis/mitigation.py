"""One parameter set's mitigated values: a method's fit, and the flags that all methods share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .method import Fit, Method, mean_of_factors
from .noise.mid_circuit import with_events
from .noisy_values import NoisyValues


def unreadable(noisy: NoisyValues, method: Method) -> np.ndarray:
    """Tell which observables rest on a qubit whose readout cannot be corrected."""
    # P0 needs every qubit. A term needs those in its light cone, to measure its noise.
    blind = (noisy.cones | method.rests_on_p0) @ noisy.faulty
    return abs(noisy.observables.coefficients) @ blind > 0


def _out_of_range(fit: Fit, noisy: NoisyValues, method: Method) -> np.ndarray:
    low, high = noisy.ranges.T
    stds = np.sqrt(fit.variances)
    outside = np.maximum(low - fit.values, fit.values - high)
    width = high - low
    flagged = outside > np.clip(3.5 * stds, 0.01 * width, 0.25 * width)
    if method.models_decay:  # Its bar grows to explain such a value, which must not excuse it.
        flagged |= outside > np.maximum(2 * stds, 0.1 * width)
    return flagged


def _m3_moved_the_noise(noisy: NoisyValues, method: Method) -> bool:
    """Tell whether M3's bias shows in the circuits that a method measures the noise with."""
    if len(noisy.factors) == 1 or not method.amplifies:
        return False
    if method.models_decay and noisy.skeleton:
        used = noisy.skeleton.bits.select(slice(noisy.width))
        layout = noisy.skeleton.layout
    elif noisy.inverted is not None:
        used = noisy.p0 if method.rests_on_p0 else noisy.inverted_bits
        layout = noisy.layout
    else:
        return False
    return bool((np.abs(used.m3_shift) > np.sqrt(layout.variance(used.errors)) + 1e-5).any())


def _m3_biased(noisy: NoisyValues, method: Method) -> np.ndarray:
    shifts = np.abs(noisy.observables.coefficients @ noisy.terms.m3_shift.T).T
    visible = shifts > noisy.stds + 1e-5 * np.ptp(noisy.ranges, axis=1)
    return visible.any(axis=0) | _m3_moved_the_noise(noisy, method)


def _clip_flagged(fit: Fit, ranges: np.ndarray) -> Fit:
    """Put flagged values, and their bars, inside their ranges. Clipping others would bias them."""
    flagged = np.any([*fit.flags.values()], axis=0)
    low, high = ranges.T
    values = np.where(flagged, np.clip(fit.values, low, high), fit.values)
    most = np.where(flagged, ((high - low) / 2) ** 2, np.inf)
    return replace(fit, values=values, variances=np.minimum(fit.variances, most))


def mitigate(noisy: NoisyValues, method: Method, burst: bool = False) -> Fit:
    """Return one parameter set's mitigated values, with all their flags.

    `burst` says that the samples include one.
    """
    nothing_to_fold = method.amplifies and len(noisy.factors) == 1
    fit = mean_of_factors(noisy) if nothing_to_fold else method.fit(noisy)
    if noisy.event_losses is not None and method.amplifies:
        fit = with_events(fit, noisy)
    stds = np.sqrt(fit.variances)
    flags = fit.flags | {
        "out_of_range": _out_of_range(fit, noisy, method),
        "faulty_readout": unreadable(noisy, method),
        "m3_bias": _m3_biased(noisy, method),
        "burst": burst & (stds > 0),
    }
    if noisy.settings.shot_cap is not None and method.amplifies:
        flags["precision_not_reached"] = stds > noisy.precisions
    has_terms = np.diff(noisy.observables.coefficients.indptr) > 0
    fit = replace(fit, flags={code: flagged & has_terms for code, flagged in flags.items()})
    return _clip_flagged(fit, noisy.ranges) if method.models_decay else fit
