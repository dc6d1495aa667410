"""The default method, which fits one model of decay to all its circuits. See docs/method.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..analysis.decay.posterior import DecayFit
from ..analysis.method import Fit, Method, NoiseCurve, mean_of_factors
from ..analysis.noise.rates import rate_prior
from ..analysis.noisy_values import NoisyValues

#: Two fits of the same samples disagree at this many times the larger of their standard errors.
DISAGREEMENT = 2.0


def fit_default(noisy: NoisyValues) -> Fit:
    """Return the default method's fit."""
    if not all(np.allclose(probe.values, 1, rtol=0, atol=1e-6) for probe in noisy.probes):
        return DecayFit(noisy).extrapolate()
    # No bit ever flipped. The bar still allows for a decay too slow to have shown.
    fit = mean_of_factors(noisy)
    observables = noisy.observables
    signal = noisy.terms.values[0] - observables.mixed_values
    unseen = observables.coefficients @ (
        signal * rate_prior(noisy, 0.0).rate * noisy.factors.mean()
    )
    return replace(fit, variances=fit.variances + unseen**2)


def checked_by_default(fit: Fit, noisy: NoisyValues) -> Fit:
    """Return another method's fit, with what the default fit of the same samples says of it."""
    if not noisy.probes:
        return fit
    default = fit_default(noisy)
    spread = np.sqrt(np.maximum(fit.variances, default.variances))
    rounding = 1e-6 * np.ptp(noisy.ranges, axis=1)
    apart = np.abs(fit.values - default.values) > DISAGREEMENT * spread + rounding
    flags = fit.flags | default.flags
    flags.pop("zero_or_lost", None)  # The inverted circuits can tell.
    flags.pop("too_few_shots", None)  # That is about the default fit's own bar.
    lost = flags.get("signal_lost", np.zeros(len(apart), bool))
    return replace(fit, flags=flags | {"methods_disagree": apart & ~lost})


def _curve(noisy: NoisyValues) -> NoiseCurve:
    fit = DecayFit(noisy)
    return NoiseCurve(fit.levels.mean, fit.at)


AUTO = Method(
    name="auto",
    fit=fit_default,
    curve=_curve,
    title="IC-ZNE",
    axis_label="measured noise (circuit as given = 1)",
    runs_inverted=True,
    models_decay=True,
)
