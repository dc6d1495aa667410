"""How the default method shares a parameter set's shots among its circuits.

It forecasts the variance that its own fit would leave in one typical term, and makes that least.
The first round knows the typical term from the errors that the device reports, and later rounds
know it from the samples.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...analysis.fit import interpolation_weights
from ...calibration.skeleton import SKELETON, SKELETON_BASES
from ...data import EXPECTATION, INVERTED, CircuitKey, Plan
from ...planning.kinds import KINDS, list_circuits
from . import constants
from .echo import ECHO, CircuitProfile, echo_widths
from .levels import miss_shape
from .model import Curve, outer


@dataclass(frozen=True)
class TypicalTerm:
    """What is believed of a typical term.

    Attributes:
        value: Its noiseless value.
        rates: Decay rates that are equally likely.
        single: Whether it is a single exponential.
        terms: How many terms like it share the common offset of their rates.
        shot_variance: The variance that one shot of the parameter set gives it, if its value is 0.
        skeleton_information: What one shot of the skeleton adds to 1 / variance of the miss.
        profile: The circuit's profile if an echo runs, and otherwise None.
        sets: The number of parameter sets that are pooled, or 1.
        sharing: The number of parameter sets that pay for the skeleton together.
    """

    value: float
    rates: tuple[float, ...]
    single: bool
    terms: int
    shot_variance: float
    skeleton_information: float
    profile: CircuitProfile | None
    sets: int = 1
    sharing: int = 1


class ShotSplit(NamedTuple):
    """The shots of one parameter set. Further axes in front stand for several such splits.

    Attributes:
        by_factor: Shape (factors,): the shots of the expectation circuits, by rising factor.
        echo: The shots of the echo.
        skeleton: The shots of the skeleton, or of the inverted circuits if there is none.
    """

    by_factor: np.ndarray
    echo: np.ndarray
    skeleton: np.ndarray

    @classmethod
    def of(cls, flat: np.ndarray) -> ShotSplit:
        """Return the split whose fields lie side by side on an array's last axis."""
        return cls(flat[..., :-2], flat[..., -2], flat[..., -1])

    @property
    def flat(self) -> np.ndarray:
        """The fields of one split, side by side."""
        return np.r_[self.by_factor, self.echo, self.skeleton]


@dataclass(frozen=True)
class Allocation:
    """Rising noise factors, a parameter set's shots, and the variance that they should give."""

    factors: tuple[float, ...]
    shots: ShotSplit
    variance: float


def _shot_variance(value: np.ndarray, term: TypicalTerm) -> np.ndarray:
    """Return the variance of one shot of a Pauli, which scatters less near ±1."""
    return term.shot_variance * (1 + constants.READOUT_VARIANCE - np.minimum(value**2, 1))


def _rate_variances(term: TypicalTerm, echo_shots: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the variance of ln k that is common to all terms, and each term's own."""
    rates = np.array(term.rates)
    if term.profile is None:
        own = np.full(echo_shots.shape, constants.PREDICTION_WIDTH**2)
        return constants.COMMON_RATE_WIDTH**2, own
    common, own = echo_widths(term.profile, np.array(term.single), constants.TYPICAL_MISS)
    z = np.exp(-2 * rates)
    known = constants.EXPECTED_RATE_WIDTH if term.sets > 1 else constants.PREDICTION_WIDTH
    precision = echo_shots * (2 * rates * z) ** 2 / _shot_variance(z, term)
    return float(common**2), own**2 + 1 / (precision + known**-2)


def _miss_variance(term: TypicalTerm, skeleton_shots: np.ndarray) -> np.ndarray:
    """Return the variance of the miss at factor 3, from its prior and the skeleton."""
    prior = constants.MISS_CHANCE * constants.MISS_WIDTH**2
    return 1 / (term.skeleton_information * skeleton_shots + 1 / prior)


def variance_at_zero(
    covariance: np.ndarray, noise: np.ndarray, shared: np.ndarray, members: int
) -> np.ndarray:
    """Return the variance that a linear fit leaves at noise level 0.

    Args:
        covariance: Shape (..., 1 + n, 1 + n): a curve's prior, at level 0 and at n measured levels.
        noise: Shape (..., n): the variances of the measured values.
        shared: Shape (..., n, m): the slopes of the measured values in m standard normal unknowns.
        members: How many such curves have those unknowns in common, and so help to learn them.
    """
    inverse = np.linalg.inv(covariance[..., 1:, 1:] + noise[..., None] * np.eye(noise.shape[-1]))
    gain = (inverse @ covariance[..., 1:, :1])[..., 0]
    own = covariance[..., 0, 0] - (gain * covariance[..., 0, 1:]).sum(axis=-1)
    left = np.linalg.inv(np.eye(shared.shape[-1]) + members * shared.mT @ inverse @ shared)
    return own + (left * outer((gain[..., None] * shared).sum(axis=-2))).sum(axis=(-1, -2))


def forecast(term: TypicalTerm, factors: Sequence[float], shots: ShotSplit) -> np.ndarray:
    """Return the mitigated value's variance, as a geometric mean over the term's rates.

    The model is taken as linear in ln k, the bend and the miss, which makes it one Gaussian
    process. Arrays have the axes (splits, rates, levels).
    """
    levels = np.array([0.0, *factors])
    bends = np.array(constants.BENDS)
    curve = Curve(
        value=np.array([term.value]),
        rate=np.array(term.rates)[:, None],
        bend=bends.mean(keepdims=True),
        single=np.array([term.single]),
        size=constants.EXPECTED_SIZE if term.sets > 1 else 1.0,
    )
    by_rate = curve.fall(levels) * levels
    miss = np.sqrt(_miss_variance(term, shots.skeleton[..., None]))
    by_miss = miss[..., None] * (by_rate * miss_shape(np.maximum(levels, 1)))
    common, own = _rate_variances(term, shots.echo[..., None])
    covariance = curve.covariance(levels) + own[..., None, None] * outer(by_rate)
    shared = [np.sqrt(common) * by_rate, bends.std() * curve.bending(levels)]
    if term.sets > 1:  # No number of sets can tell a miss from a common offset.
        shared.append(by_miss)
    else:
        covariance = covariance + outer(by_miss)
    values = term.value * curve.shape(levels[1:])
    variance = variance_at_zero(
        covariance,
        noise=_shot_variance(values, term) / shots.by_factor[..., None, :],
        shared=np.stack(np.broadcast_arrays(*shared), -1)[..., 1:, :],
        members=max(term.terms, term.sets),
    )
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
    term: TypicalTerm,
    factors: Sequence[float],
    totals: Iterable[float],
    spent: ShotSplit | None = None,
) -> list[Allocation]:
    """Return the best allocation of each of `totals`, of which `spent` is fixed already.

    Neyman's rule says that a circuit which adds a / n to the variance should get shots n in
    proportion to √a. It is applied repeatedly, because the fit's weights follow the shots.
    """
    count = len(factors) + 2
    column = np.array(list(totals), float)[:, None]
    sharers = ShotSplit(np.ones(len(factors)), np.array(1), np.array(term.sharing)).flat
    least = np.maximum(
        min(constants.LEAST_SHARE, 0.5 / count) * column / sharers, spent.flat if spent else 0
    )
    shots = _fill(np.ones((len(column), count)), least, column)
    nudges = 1 + 0.1 * np.eye(count + 1, count, -1)
    for _ in range(10):
        variances = forecast(term, factors, ShotSplit.of(shots[:, None] * nudges))
        gains = np.maximum(1 - variances[:, 1:] / variances[:, :1], 1e-9)
        shots = _fill(np.sqrt(shots * gains), least, column)
    pairs = zip(map(ShotSplit.of, shots), forecast(term, factors, ShotSplit.of(shots)), strict=True)
    return [Allocation(tuple(factors), each, float(variance)) for each, variance in pairs]


def scaling_kind(plan: Plan) -> int:
    """Return the kind of circuit that measures how the noise scales."""
    return SKELETON if plan.runs(SKELETON) else INVERTED


def shots_of_circuits(
    allocation: Allocation, plan: Plan, bases: Mapping[int, float]
) -> dict[CircuitKey, float]:
    """Return each circuit's part of an allocation. The inverted circuits' shots come on top."""
    by_factor, echo, scaling = allocation.shots
    kinds = [number for number in (EXPECTATION, INVERTED, SKELETON, ECHO) if plan.runs(number)]
    factors = {number: KINDS[number].factors(plan.noise_factors) for number in {*kinds, INVERTED}}
    scaling_factors = list(factors[scaling_kind(plan)].values())
    shots: dict[int, Any] = {
        EXPECTATION: by_factor,
        INVERTED: [constants.INVERTED_SHARE * allocation.shots.flat.sum()] * len(by_factor),
        ECHO: [echo],
        scaling_kind(plan): scaling * _scaling_shares(allocation, scaling_factors),
    }
    own_bases = {
        INVERTED: {0: 1.0},
        SKELETON: dict.fromkeys(range(SKELETON_BASES), 1 / SKELETON_BASES),
    }
    return {
        CircuitKey(kind, factor, basis): of_factor * share
        for kind in kinds
        for factor, of_factor in zip(factors[kind], shots[kind], strict=True)
        for basis, share in own_bases.get(kind, bases).items()
    }


def _scaling_shares(allocation: Allocation, scaling_factors: Sequence[float]) -> np.ndarray:
    """Return each factor's share of the skeleton's shots.

    All factors are compared with the lowest, so that gets half. The others share the rest as the
    expectation circuits that they serve do.
    """
    use = interpolation_weights(allocation.factors, scaling_factors)
    shares = use[1:] @ allocation.shots.by_factor
    return np.r_[1, shares / max(shares.sum(), 1e-300)] / 2


def claims_without_folding(
    plan: Plan, bases: Mapping[int, float], sharing: int
) -> dict[CircuitKey, float]:
    """Return the claims of a circuit with nothing to fold, whose inverse only reports P0."""
    circuits = list_circuits(plan.circuits, plan.noise_factors, list(bases))
    return {c: bases[c.basis] if c.kind == EXPECTATION else constants.P0_ALONE for c in circuits}
