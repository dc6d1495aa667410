"""Errors that stay in a value, and whose size is known only from a prediction."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .fit import Fit, with_flags, with_systematic_error
from .values import Doubt, NoisyValues

#: The entry of `Plan.arrays` that holds `Sensitivity.broken`, if a gate is broken.
BROKEN = "broken_shares"
#: A broken gate erases the paths that meet it. If those have the share w of a term's weight, they
#: add about w to its value, and at times as much as this multiple of their amplitude √w.
_AMPLITUDE = 0.2
#: A doubt flags a value if it is more than this share of the sum of the observable's coefficients.
_MUCH = 0.06


def _broken_gates(noisy: NoisyValues) -> list[Doubt]:
    if BROKEN not in noisy.plan.arrays:
        return []
    shares = noisy.plan.arrays[BROKEN][noisy.term_numbers]
    return [Doubt(np.hypot(shares, _AMPLITUDE * np.sqrt(shares)), "broken_gate")]


def doubt_variances(noisy: NoisyValues) -> Iterator[tuple[Doubt, np.ndarray]]:
    """Yield each doubt, with the variance that it adds to each observable."""
    sizes = abs(noisy.observables.coefficients)
    for doubt in (*_broken_gates(noisy), *noisy.doubts):
        # Half of the variance is taken as common to all terms, and half as each term's own.
        yield doubt, ((sizes @ doubt.stds) ** 2 + sizes.power(2) @ doubt.stds**2) / 2


def with_doubts(fit: Fit, noisy: NoisyValues) -> Fit:
    """Return a fit whose bars hold the doubts, and that is flagged where one of them is large."""
    by_reason: dict[str, np.ndarray] = {}
    for doubt, variances in doubt_variances(noisy):
        wider = with_systematic_error(fit, variances)
        fit = replace(wider, floor=fit.floor) if doubt.shrinks else wider
        if doubt.reason:
            by_reason[doubt.reason] = by_reason.get(doubt.reason, 0) + variances
    much = _MUCH * abs(noisy.observables.coefficients).sum(axis=1)
    return with_flags(fit, **{code: total > much**2 for code, total in by_reason.items()})
