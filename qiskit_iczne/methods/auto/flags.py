"""The default method's own reasons to distrust a value."""

from dataclasses import replace

import numpy as np

from ...analysis.fit import SEEN, Fit, distance_from_range, with_flags
from ...analysis.values import NoisyValues
from . import constants
from .echo import ECHO, echo_values
from .levels import worst_qubit_decays


def matter(terms: np.ndarray, stds: np.ndarray, noisy: NoisyValues) -> np.ndarray:
    """Tell to which observables the terms in the mask `terms` matter.

    They do if the sizes of their coefficients add up to more than the observable's `stds`, or to
    more than a tenth of those of all its terms.
    """
    sizes = abs(noisy.observables.coefficients)
    return np.asarray(sizes @ terms > np.minimum(stds, 0.1 * sizes.sum(axis=1)))


def erased(noisy: NoisyValues, rates: np.ndarray) -> np.ndarray:
    """Tell of which terms the samples cannot say how much is lost, whatever their bars say.

    If neither a term nor its echo is seen, its fitted rate is only a lower bound. Without an echo,
    nothing tells how much of a term a lost bit in its light cone took with it.
    """
    if not noisy.plan.runs(ECHO):
        return worst_qubit_decays(noisy) > constants.LOST_BIT
    returned, std = echo_values(noisy)
    signal = np.abs(noisy.terms.values[0] - noisy.observables.mixed_values)
    unseen = signal < SEEN * np.sqrt(noisy.layout.variance(noisy.terms.errors[0]))
    return unseen & (returned < SEEN * std) & (np.exp(-rates) < constants.SIGNAL_KEPT)


def bounded(fit: Fit, noisy: NoisyValues) -> Fit:
    """Flag values outside their range more strictly, and clip flagged values to the range."""
    # A value outside the range widens its own bar in this fit, so fewer bars are allowed here.
    outside, scale = distance_from_range(fit, noisy)
    bars = constants.OUTSIDE_BARS * np.sqrt(fit.variances)
    too_far = outside > np.maximum(bars, constants.OUTSIDE_SHARE * scale)
    width = np.ptp(noisy.ranges, axis=1)
    fit = with_flags(fit, out_of_range=fit.flags["out_of_range"] | (too_far & (width > 0)))
    # Clipping the reliable values too would bias their average. But where terms cancel to a range
    # that is narrower than the bar, the range says more than the fit does.
    clipped = np.any([*fit.flags.values()], axis=0) | (width**2 < fit.variances)
    values = np.where(clipped, np.clip(fit.values, *noisy.ranges.T), fit.values)
    most = np.where(clipped, (width / 2) ** 2, np.inf)
    return replace(fit, values=values, variances=np.minimum(fit.variances, most))


def unreadable(noisy: NoisyValues) -> np.ndarray:
    """Tell which observables faulty readout can shift by more than their error before ZNE."""
    return matter(unreadable_terms(noisy), noisy.stds[0], noisy)


def unreadable_terms(noisy: NoisyValues) -> np.ndarray:
    """Tell which terms measure a qubit whose readout is faulty.

    A dynamic circuit may measure any qubit of a term's light cone on the way.
    """
    measured = noisy.cones if noisy.plan.dynamic else noisy.observables.terms > 0
    return np.asarray(measured @ noisy.faulty)
