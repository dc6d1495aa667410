"""The error that a dynamic circuit's measurements and resets leave in a mitigated value."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import constants
from ..method import Fit
from ..noisy_values import NoisyValues


def event_bias(noisy: NoisyValues, mitigated: np.ndarray) -> np.ndarray:
    """Return about how far the events shift each observable, shape (observables,).

    A term loses the share 1 - exp(-u) of its signal. The terms' shifts may all have one sign.
    """
    assert noisy.event_losses is not None
    observables = noisy.observables
    gains = np.expm1(np.minimum(noisy.event_losses, 3))
    sizes = abs(observables.coefficients)
    signals = noisy.terms.values[0] - observables.mixed_values
    by_terms = sizes @ (gains * np.hypot(signals, constants.EVENT_SIGNAL))
    # The terms are known only with their gate noise, which the whole observable is free of.
    whole = np.abs(mitigated - observables.coefficients @ observables.mixed_values)
    return np.maximum(by_terms, whole * (sizes @ gains) / (sizes.sum(axis=1) + 1e-300))


def with_events(fit: Fit, noisy: NoisyValues) -> Fit:
    """Return a fit whose bars allow for the events, and that is flagged where they dominate."""
    bias = event_bias(noisy, fit.values)
    negligible = constants.NEGLIGIBLE_EVENTS * abs(noisy.observables.coefficients).sum(axis=1)
    dominates = (bias**2 > fit.variances) & (bias > negligible)
    flags = fit.flags | {"mid_circuit_error": dominates}

    def widened(point: Fit) -> Fit:
        return replace(point, variances=point.variances + bias**2)

    curve = fit.curve
    wide_curve = curve and (lambda factor: widened(curve(factor)))
    return replace(widened(fit), flags=flags, curve=wide_curve)
