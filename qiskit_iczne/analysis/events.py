"""The error that a dynamic circuit's measurements and resets leave in a mitigated value."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from . import constants
from .fit import Fit
from .measured import Measured


def event_bias(measured: Measured, mitigated: np.ndarray) -> np.ndarray:
    """Return about how far the events shift each observable, shape (observables,).

    A term loses the share 1 - exp(-u) of its signal. The terms' shifts may all have one sign.
    """
    assert measured.event_losses is not None
    observables, gains = measured.observables, np.expm1(np.minimum(measured.event_losses, 3))
    sizes, signals = (
        abs(observables.coefficients),
        measured.terms.values[0] - observables.mixed_values,
    )
    by_terms = sizes @ (gains * np.hypot(signals, constants.EVENT_SIGNAL))
    # The terms are known only with their gate noise, which the whole observable is free of.
    whole = np.abs(mitigated - observables.coefficients @ observables.mixed_values)
    return np.maximum(by_terms, whole * (sizes @ gains) / (sizes.sum(axis=1) + 1e-300))


def with_events(fit: Fit, measured: Measured) -> Fit:
    """Return a fit whose bars allow for the events, and that is flagged where they dominate."""
    bias = event_bias(measured, fit.values)
    negligible = constants.NEGLIGIBLE_EVENTS * abs(measured.observables.coefficients).sum(axis=1)
    dominates = (bias**2 > fit.variances) & (bias > negligible)
    doubts = fit.doubts | {"mid_circuit_error": dominates}

    def widened(point: Fit) -> Fit:
        return replace(point, variances=point.variances + bias**2)

    curve = fit.curve
    wide_curve = curve and (lambda factor: widened(curve(factor)))
    return replace(widened(fit), doubts=doubts, curve=wide_curve)
