"""The default method's own reasons to distrust a value."""

from dataclasses import replace

import numpy as np

from ...analysis.fit import Fit, distance_from_range, with_flags
from ...analysis.values import NoisyValues
from . import constants


def bounded(fit: Fit, noisy: NoisyValues) -> Fit:
    """Flag values outside their range more strictly, and clip flagged values to the range."""
    # This fit's bar grows to explain a value outside the range, which must not excuse it.
    outside, width = distance_from_range(fit, noisy)
    bars = constants.OUTSIDE_BARS * np.sqrt(fit.variances)
    too_far = outside > np.maximum(bars, constants.OUTSIDE_SHARE * width)
    fit = with_flags(fit, out_of_range=fit.flags["out_of_range"] | too_far)
    # Clipping the reliable values too would bias their average.
    flagged = np.any([*fit.flags.values()], axis=0)
    values = np.where(flagged, np.clip(fit.values, *noisy.ranges.T), fit.values)
    most = np.where(flagged, (width / 2) ** 2, np.inf)
    return replace(fit, values=values, variances=np.minimum(fit.variances, most))


def unreadable(noisy: NoisyValues) -> np.ndarray:
    """Tell which observables have a qubit in their light cone whose readout is faulty."""
    return np.asarray(abs(noisy.observables.coefficients) @ (noisy.cones @ noisy.faulty) > 0)
