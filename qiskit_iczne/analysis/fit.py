"""What a fit returns, the steps that several fits share, and the reasons to flag a value."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import PubResult

from ..exceptions import ICZNEWarning
from .values import ErrorLayout, NoisyValues, ValuesByFactor


def error_strength(p0: ArrayLike, num_qubits: int) -> Any:
    """Return the error strength ε of a circuit from the P0 of its inverted circuit.

    With q qubits, ε = (1 - √(P0 - (1 - P0)/2^q)) / (1 + 2^-q) if P0 > 2^-q, and otherwise
    ε = (1 - P0) / (1 + P0).

    Args:
        p0: The probability of all zeros after U U†, or an array of them. Readout correction can
            push an estimate out of [0, 1], so it is clipped to that range.
        num_qubits: The number of qubits in use, not the device's.

    Returns:
        ε, in the shape of `p0`.

    Raises:
        ValueError: If `num_qubits` is not a positive integer.

    Examples:
        >>> error_strength([1.0, 0.25, 0.0], 2).round(3).tolist()
        [0.0, 0.6, 1.0]
    """
    if not isinstance(num_qubits, int | Integral) or num_qubits < 1:
        raise ValueError(f"num_qubits must be a positive integer, not {num_qubits!r}.")
    p = np.clip(np.asarray(p0, dtype=float), 0, 1)
    mixed = 0.5 ** int(num_qubits)
    root = np.sqrt(np.maximum(p - (1 - p) * mixed, 0))
    return np.where(p > mixed, (1 - root) / (1 + mixed), (1 - p) / (1 + p))[()]


#: The number of standard errors by which a quantity must differ from zero to count as seen.
SEEN = 3.0


@dataclass(frozen=True)
class Fit:
    """One parameter set's observables, without their constants, at one point of a fitted curve.

    Attributes:
        values: Shape (observables,).
        variances: Shape (observables,).
        flags: For codes of `REASONS`, the observables that each applies to.
        curve: Gives the fit at another noise factor. None if it is the same at all factors.
        floor: Shape (observables,): the part of `variances` that more shots would not shrink.
    """

    values: np.ndarray
    variances: np.ndarray
    flags: dict[str, np.ndarray]
    curve: Callable[[float], Fit] | None = None
    floor: np.ndarray | float = 0.0


def with_systematic_error(fit: Fit, variances: np.ndarray) -> Fit:
    """Return a fit whose bars, all along its curve, also hold variances that no shots shrink."""
    curve = fit.curve
    return replace(
        fit,
        variances=fit.variances + variances,
        floor=fit.floor + variances,
        curve=curve and (lambda factor: with_systematic_error(curve(factor), variances)),
    )


def with_flags(fit: Fit, **flags: np.ndarray) -> Fit:
    """Return a fit with these flags added or replaced."""
    return replace(fit, flags=fit.flags | flags)


class NoiseCurve(NamedTuple):
    """A fit along a method's own axis of noise.

    Attributes:
        places: Shape (factors,) or (terms, factors): where each noise factor lies on that axis.
        at: Gives the fit at a place.
        of_twirls: For each factor, where each of its twirls lies, if they do not lie together.
    """

    places: np.ndarray
    at: Callable[[float], Fit]
    of_twirls: list[np.ndarray] | None = None


def at_lowest_factor(noisy: NoisyValues) -> Fit:
    """Return the values as they were measured."""
    return Fit(noisy.evs[0], noisy.stds[0] ** 2, {})


def mean_of_factors(noisy: NoisyValues) -> Fit:
    """Return the mean over the factors by their shots, for data with nothing to extrapolate."""
    terms, coefficients = noisy.terms, noisy.observables.coefficients
    shares = terms.shots / terms.shots.sum(axis=0)
    errors = noisy.of_observables(np.einsum("ft,ftc->tc", shares, terms.errors))
    return Fit(
        coefficients @ (shares * terms.values).sum(axis=0), noisy.layout.variance(errors), {}
    )


def interpolation_weights(
    points: np.ndarray | Sequence[float] | float, knots: np.ndarray | Sequence[float]
) -> np.ndarray:
    """Return each knot's weight in a linear interpolation, shape (knots, *points)."""
    return np.array([np.interp(points, knots, row) for row in np.eye(len(knots))])


def place_on_axis(factor: float, factors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return where a noise factor lies on a measured axis of noise.

    The measured `factors` lie at `places`, which has them on its last axis. Between them the axis
    is linear, and past the last one it grows in proportion to the factor.
    """
    weights = interpolation_weights(factor, np.r_[0, factors])[1:]
    return places @ weights * max(factor / factors[-1], 1)


#: Each code, with what it means and what to try.
REASONS = {
    "signal_lost": (
        "The signal is lost in noise. Use a shallower circuit, better qubits, or many more shots."
    ),
    "too_few_shots": (
        "The signal is there, but the error bar spans much of the observable's range. "
        "Use more shots: a smaller precision, or a larger total_shots."
    ),
    "p0_lost": (
        "P0 is lost in noise, near 2^-n, so the error strength cannot be measured. Use "
        "method='auto', which does not rest on P0, or a shallower circuit."
    ),
    "zero_or_lost": (
        "The amplified values are lost in noise, and standard ZNE cannot tell a true zero from "
        "a signal that has decayed. Use method='auto', which measures the noise."
    ),
    "not_amplified": (
        "Folding did not amplify the noise. Check that nothing optimises the circuits on their "
        "way to the device, and that readout correction and twirling are on."
    ),
    "contradiction": (
        "The values at the noise factors contradict the decay model. Try smaller noise_factors "
        "and more twirls, and compare with a second run."
    ),
    "out_of_range": (
        "The value lies well outside the observable's range. Try smaller noise_factors, "
        "or a shallower circuit."
    ),
    "methods_disagree": (
        "This fit disagrees with the default fit of the same samples, so its model does not suit "
        "the circuit. Use method='auto'; job.reanalyze(method='auto') costs no shots."
    ),
    "mid_circuit_error": (
        "Mid-circuit measurements and resets, and waiting for them, have spoiled much of the "
        "signal, and this run could not remove their error. More shots will not help. The default "
        "method removes it, if readout correction is on and no 'if' holds a measurement or a reset."
    ),
    "faulty_readout": (
        "The readout of qubits {qubits} is near random, and cannot be corrected. "
        "Lay the circuit out on other qubits."
    ),
    "broken_gate": (
        "The value depends on a gate that the device reports as broken, and no extrapolation "
        "brings back what such a gate erases. Lay the circuit out on other qubits."
    ),
    "angle_error": (
        "The device turns two-qubit rotations by a wrong angle, which could not be taken off. Use "
        "run() in place of prepare(), keep the angles inside the gate's range, or use more shots."
    ),
    "m3_bias": (
        "M3 is biased on a register this wide. Use readout='tensored'; "
        "job.reanalyze(readout='tensored') costs no shots."
    ),
    "burst": (
        "The device had a burst of noise during the run. Leave it out with drop_bursts=True "
        "(job.reanalyze(drop_bursts=True) costs no shots), or run again if too little is left."
    ),
    "precision_not_reached": (
        "The run stopped short of the precision. Reaching it would take about {shots:,} shots a "
        "parameter set, or more. Raise total_shots or max_qpu_seconds, or ask for less precision."
    ),
    "dry_run": "The service accepted the jobs in a dry run, which gives no values.",
    "analysis_failed": "The analysis failed ({error}). The samples are kept: see job.save.",
}
#: Mid-circuit errors can shift a term that is near zero too, so it counts as having this signal.
_EVENT_SIGNAL = 0.3
#: A value says little if its standard error is more than this share of its terms' ranges.
VAGUE = 0.125


def warn_if_unreliable(results: Iterable[PubResult], stacklevel: int) -> None:
    """Issue one `ICZNEWarning` for all values that should not be trusted."""
    pubs_by_message: dict[str, list[int]] = {}
    for index, result in enumerate(results):
        for reason in result.metadata["reasons"]:
            pubs_by_message.setdefault(reason["message"], []).append(index)
    lines = [
        f"PUB {', '.join(map(str, pubs[:8]))}{', ...' * (len(pubs) > 8)}: {message}"
        for message, pubs in pubs_by_message.items()
    ]
    if lines:
        text = "\n".join(["Some values should not be trusted; see data.reliable.", *lines])
        warnings.warn(text, ICZNEWarning, stacklevel=stacklevel + 1)


def term_ranges(noisy: NoisyValues) -> np.ndarray:
    """Return the width of each term's range: 2 for a Pauli, and 1 for a projector."""
    return np.where(noisy.observables.mixed_values > 0, 1.0, 2.0)


def distance_from_range(fit: Fit, noisy: NoisyValues) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each value lies outside its observable's range, and the scale to judge it by.

    The scale is the width of that range. Projectors can cancel to a range that is narrower than
    that of any one of them, and their errors need not. The scale is then the widest term's range.
    """
    low, high = noisy.ranges.T
    widest = abs(noisy.observables.coefficients).multiply(term_ranges(noisy)).max(axis=1).toarray()
    return np.maximum(low - fit.values, fit.values - high), np.maximum(high - low, widest.ravel())


def with_common_flags(
    fit: Fit,
    noisy: NoisyValues,
    unreadable: np.ndarray,
    witness: tuple[ValuesByFactor, ErrorLayout] | None,
) -> Fit:
    """Return a fit with the flags that do not depend on how it was made.

    `unreadable` and `witness` are as `Method.unreadable` and `Method.noise_witness` return them.
    """
    stds = np.sqrt(fit.variances)
    outside, width = distance_from_range(fit, noisy)
    # M3 is biased if it is more than a standard error from the tensored inverse, which is exact.
    shifts = np.abs(noisy.observables.coefficients @ noisy.terms.m3_shift.T).T
    m3_bias = (shifts > noisy.stds + 1e-5 * width).any(axis=0)
    if witness is not None:
        values, layout = witness
        m3_bias |= (np.abs(values.m3_shift) > np.sqrt(layout.variance(values.errors)) + 1e-5).any()
    flags = fit.flags | {
        "out_of_range": outside > np.clip(3.5 * stds, 0.01 * width, 0.25 * width),
        "faulty_readout": unreadable,
        "m3_bias": m3_bias,
        "burst": noisy.burst & (stds > 0),
    }
    varies = np.ptp(noisy.ranges, axis=1) > 1e-12 * width  # A constant is never in doubt.
    return replace(fit, flags={code: flagged & varies for code, flagged in flags.items()})


def event_bias(noisy: NoisyValues, mitigated: np.ndarray) -> np.ndarray:
    """Return about how far mid-circuit measurements and resets shift each observable.

    A term loses the share 1 - exp(-u) of its signal, where u is its `event_losses`. The shifts of
    an observable's terms may all have the same sign, so their sizes are added.
    """
    assert noisy.event_losses is not None
    observables = noisy.observables
    gains = np.expm1(np.minimum(noisy.event_losses, 3))
    sizes = abs(observables.coefficients)
    signals = noisy.terms.values[0] - observables.mixed_values
    by_terms = sizes @ (gains * np.hypot(signals, _EVENT_SIGNAL))
    # The terms are known only with their gate noise, which the whole observable is free of.
    whole = np.abs(mitigated - observables.coefficients @ observables.mixed_values)
    return np.maximum(by_terms, whole * (sizes @ gains) / (sizes.sum(axis=1) + 1e-300))


def with_events(fit: Fit, noisy: NoisyValues) -> Fit:
    """Return a fit whose bars hold the `event_bias`, and that is flagged where that is large."""
    bias = event_bias(noisy, fit.values)
    large = bias > VAGUE * (abs(noisy.observables.coefficients) @ term_ranges(noisy))
    return with_flags(with_systematic_error(fit, bias**2), mid_circuit_error=large)
