"""The default method's noise factors, and each circuit's share of the shots.

Both make the fit's variance least, as forecast by its own model for one typical term. A first round
knows that term from the device's reported errors, and later rounds from the samples.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis import constants
from ..analysis.decay_model import Curve, outer
from ..analysis.noise_levels import miss_shape
from ..analysis.rates import echo_widths
from ..data import Profile

#: The sets of factors to choose from, the plainest first. The one in the middle checks the model.
CANDIDATES = ((1.0, 3.0, 5.0), (1.0, 2.0, 3.0), (1.0, 3.0, 7.0), (1.0, 1.5, 2.0))
#: The least share of each factor, of the echo and of the skeleton.
LEAST_SHARE = 0.03
#: The share of each factor's inverted circuit, which gives P0.
INVERTED_SHARE = 0.01
#: What one shot of a skeleton of the right depth adds, for each qubit, to 1 / variance of the miss.
SKELETON_CLARITY = 0.04
#: The size of a term whose value is not yet known, unless it is a Pauli in a Clifford circuit.
TYPICAL_VALUE = 0.6
#: The miss that planning allows for where the echo turns.
TYPICAL_MISS = 0.1


@dataclass(frozen=True)
class Outlook:
    """What is believed of a typical term.

    Attributes:
        value: Its noiseless value.
        rates: Decay rates that are equally likely.
        single: Whether it is a single exponential.
        terms: How many like it share the common offset of their rates.
        shot_variance: The variance that one shot of the parameter set gives it, where it is 0.
        clarity: What one shot of the skeleton adds to 1 / variance of the miss.
        profile: The circuit's, if an echo runs.
        sets: The parameter sets that inform each other, or 1 if they do not.
        sharing: The parameter sets that pay for the skeleton. The `clarity` is theirs together.
    """

    value: float
    rates: tuple[float, ...]
    single: bool
    terms: int
    shot_variance: float
    clarity: float
    profile: Profile | None
    sets: int = 1
    sharing: int = 1


@dataclass(frozen=True)
class Allocation:
    """The shots of one parameter set.

    Attributes:
        factors: Rising.
        shots: Shape (factors + 2,): those of each factor, of the echo, and of the skeleton.
        variance: The forecast for the mitigated value.
    """

    factors: tuple[float, ...]
    shots: np.ndarray
    variance: float


def _shot_variance(value: np.ndarray, outlook: Outlook) -> np.ndarray:
    """A Pauli scatters less near ±1. The 0.05 is what readout correction adds."""
    return outlook.shot_variance * (1.05 - np.minimum(value**2, 1))


def _rate_variances(outlook: Outlook, echo_shots: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the variance of ln k that is common to all terms, and each term's own."""
    rates = np.array(outlook.rates)
    if outlook.profile is None:
        return constants.COMMON_RATE_WIDTH**2, np.full(
            echo_shots.shape, constants.PREDICTION_WIDTH**2
        )
    common, own = echo_widths(outlook.profile, np.array(outlook.single), TYPICAL_MISS)
    z = np.exp(-2 * rates)
    known = constants.EXPECTED_RATE_WIDTH if outlook.sets > 1 else constants.PREDICTION_WIDTH
    precision = echo_shots * (2 * rates * z) ** 2 / _shot_variance(z, outlook)
    return float(common**2), own**2 + 1 / (precision + known**-2)


def forecast(outlook: Outlook, factors: Sequence[float], shots: np.ndarray) -> np.ndarray:
    """Return the mitigated value's variance, as a geometric mean over the outlook's rates.

    `shots` has `Allocation.shots` on its last axis. The model is taken as linear in ln k, the
    bend and the miss, which makes it one Gaussian process.
    """
    shots, levels = shots[..., None, :], np.array([0.0, *factors])  # A new axis for the rates.
    rates, bends = np.array(outlook.rates)[:, None], np.array(constants.BENDS)
    size = constants.EXPECTED_SIZE if outlook.sets > 1 else 1.0
    curve = Curve(
        np.array([outlook.value]),
        rates,
        bends.mean(keepdims=True),
        np.array([outlook.single]),
        size,
    )
    by_rate = curve.fall(levels) * levels
    by_miss = by_rate * miss_shape(np.maximum(levels, 1))
    common, own = _rate_variances(outlook, shots[..., -2])
    prior_miss = constants.MISS_CHANCE * constants.MISS_WIDTH**2
    miss = 1 / (outlook.clarity * shots[..., -1] + 1 / prior_miss)
    by_miss = np.sqrt(miss)[..., None] * by_miss
    covariance = curve.covariance(levels) + own[..., None, None] * outer(by_rate)
    shared = [np.sqrt(common) * by_rate, bends.std() * curve.bending(levels)]
    if outlook.sets > 1:  # No number of sets can tell a miss from a common offset.
        shared.append(by_miss)
    else:
        covariance = covariance + outer(by_miss)
    noise = _shot_variance(outlook.value * curve.shape(levels[1:]), outlook) / shots[..., :-2]
    inverse = np.linalg.inv(covariance[..., 1:, 1:] + noise[..., None] * np.eye(len(factors)))
    gain = (inverse @ covariance[..., 1:, :1])[..., 0]
    variance = covariance[..., 0, 0] - (gain * covariance[..., 0, 1:]).sum(axis=-1)
    # What the crowd has in common is learned from all of it. What is left of that passes on.
    slopes = np.stack(np.broadcast_arrays(*shared), -1)[..., 1:, :]
    crowd = max(outlook.terms, outlook.sets)
    left = np.linalg.inv(np.eye(len(shared)) + crowd * slopes.mT @ inverse @ slopes)
    variance += (left * outer((gain[..., None] * slopes).sum(axis=-2))).sum(axis=(-1, -2))
    return np.exp(np.log(np.maximum(variance, 1e-18)).mean(axis=-1))


def _fill(weights: np.ndarray, least: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Share `totals` in proportion to `weights` on the last axis, but give each its `least`."""
    raised = np.zeros(weights.shape, bool)
    for _ in range(3):
        left = np.maximum(totals - (least * raised).sum(axis=-1, keepdims=True), 0)
        shots = left * weights / ((weights * ~raised).sum(axis=-1, keepdims=True) + 1e-300)
        raised |= shots < least
    return np.where(raised, least, shots)


def allocate(
    outlook: Outlook,
    factors: Sequence[float],
    totals: Iterable[float],
    spent: np.ndarray | float = 0,
) -> list[Allocation]:
    """Return the best allocation of each total, of which `spent` is fixed already.

    This is Neyman's rule, repeated since the fit's weights follow the shots: a circuit that adds
    a / n to the variance gets shots n in proportion to √a.
    """
    count, column = len(factors) + 2, np.array(list(totals), float)[:, None]
    sharers = np.r_[np.ones(count - 1), outlook.sharing]
    least = np.maximum(min(LEAST_SHARE, 0.5 / count) * column / sharers, spent)
    shots = _fill(np.ones((len(column), count)), least, column)
    nudges = 1 + 0.1 * np.eye(count + 1, count, -1)
    for _ in range(10):
        variances = forecast(outlook, factors, shots[:, None] * nudges)
        gains = np.maximum(1 - variances[:, 1:] / variances[:, :1], 1e-9)
        shots = _fill(np.sqrt(shots * gains), least, column)
    pairs = zip(shots, forecast(outlook, factors, shots), strict=True)
    return [Allocation(tuple(factors), each, float(variance)) for each, variance in pairs]
