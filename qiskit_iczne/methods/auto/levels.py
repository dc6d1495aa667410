"""The noise level s that each noise factor λ really has, read from the bits of the skeleton.

A bit that returns from the skeleton with ⟨Z⟩ = z at factor 1 returns with z^s where the noise is s
times as strong. So s solves Σ z(1)^s = Σ z(λ), summed over bits. Those sums do not vanish as the
circuit gets wider, and a bit that is lost in noise just drops out of them.

The unknown is the *miss*, ln(s / λ). A run without a skeleton is read from its inverted circuits,
whose bits are sums of decays and so are less exact.

A dynamic circuit has two more sources of noise. The level of its waits is read in the same way,
from the mid-circuit calibration. The level of its wrong outcomes is λ itself.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ...analysis.fit import interpolation_weights
from ...analysis.values import ErrorLayout, NoisyValues, Readings, ValuesByFactor
from ...calibration.mid_circuit import MID_CIRCUIT
from ...calibration.mid_circuit_noise import FACTORS
from ...calibration.skeleton import SKELETON, SKELETON_BASES
from ...data import INVERTED
from ...planning.kinds import KINDS
from . import constants
from .event_rates import event_rates
from .model import log_student, normalized, outer

#: The misses at factor 3 that are tried. Each stands for half a step on either side.
_MISSES, _STEP = np.linspace(-1.4, 1.4, 57, retstep=True)
#: The levels that have been read from each skeleton, which all parameter sets of a sweep share.
_KNOWN: WeakKeyDictionary[Readings, dict[Hashable, NoiseLevels]] = WeakKeyDictionary()


@dataclass(frozen=True)
class NoiseLevels:
    """The noise level of each factor, for each term. The circuit as given has the level 1.

    Attributes:
        mean: Shape (terms, factors).
        covariance: Shape (terms, factors, factors).
        floor: The part of `covariance` that more shots would not shrink.
        miss: Shape (terms,): the root mean square of the miss at the top factor.
        flat: Shape (terms,): where folding did not amplify the noise.
        runaway: Shape (terms,): where it amplified the noise more than the fit can follow.
    """

    mean: np.ndarray
    covariance: np.ndarray
    floor: np.ndarray
    miss: np.ndarray
    flat: np.ndarray
    runaway: np.ndarray


@dataclass(frozen=True)
class _Miss:
    """Normal distributions of the miss at each factor but the lowest, on the last axes."""

    mean: np.ndarray
    covariance: np.ndarray


def miss_shape(ratios: np.ndarray) -> np.ndarray:
    """Return the miss at these multiples of the lowest factor, if the miss at 3 is 1."""
    return (np.log(ratios) / np.log(3)) ** constants.MISS_GROWTH


def amplified(z: np.ndarray, variance: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return z^power, less the bias that the `variance` of a measured z adds to it."""
    z = np.clip(z, 1e-3, 1.2)
    bias = np.minimum(power * (power - 1) / 2 * variance / z**2, 1)
    return np.exp(np.minimum(power * np.log(z) - bias, 1))


class _ScalingBits:
    """Bits that would return to 0 without noise, by rising factor.

    Args:
        factors: The noise factors.
        bits: Their ⟨Z⟩, one basis after another.
        layout: The layout of their deviations.
        bases: The number of bases.
        bend: How far a bit may be from a single decay.
    """

    def __init__(
        self, factors: ArrayLike, bits: ValuesByFactor, layout: ErrorLayout, bases: int, bend: float
    ) -> None:
        self.factors, self.bases = np.asarray(factors), bases
        self._z, self._errors, self._layout, self._bend = bits.values, bits.errors, layout, bend
        self.ratios = self.factors[1:] / self.factors[0]

    def posterior(self, cones: np.ndarray, usual: _Miss, chance: float) -> _Miss:
        """Return the miss of each group of bits, given a prior `chance` that it is not `usual`.

        Each row of `cones` marks a group of bits, one basis after another. The prior is a mixture
        of narrow normal distributions, within each of which z^s is nearly linear in the miss.
        """
        shape = miss_shape(self.ratios)
        grid = _MISSES[:, None] * shape
        irregular = (constants.IRREGULARITY * grid[..., None]) ** 2 * np.eye(len(shape))
        centres = np.vstack([usual.mean, grid])
        spreads = np.vstack([usual.covariance[None], outer(_STEP * shape / 2) + irregular])
        odds = np.r_[1 - chance, chance * normalized(log_student(_MISSES / constants.MISS_WIDTH))]

        residual, slopes, noise = self._compare(cones, self.ratios * np.exp(centres))
        inverse = np.linalg.inv(noise + outer(slopes) * spreads)  # (cones, centres, ratios, ratios)
        gain = (spreads * slopes[..., None, :]) @ inverse
        means = centres + (gain @ residual[..., None])[..., 0]
        covariances = spreads - gain @ (slopes[..., None] * spreads)
        misfit = (inverse * outer(residual)).sum(axis=(-1, -2))
        weights = normalized(
            np.log(odds + 1e-300) + (np.linalg.slogdet(inverse @ noise)[1] - misfit) / 2
        )
        mean = (weights[..., None] * means).sum(axis=1)
        covariances = covariances + outer(means - mean[:, None])
        return _Miss(mean, (weights[..., None, None] * covariances).sum(axis=1))

    def _compare(self, cones: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the residual Σ z(λ) - Σ z(1)^s, its slope in the miss, and its covariance.

        The sums run over each cone, and s runs over `powers`. The axes are (cones, powers, ratios).
        """
        cones = cones.astype(float)
        lowest = np.clip(self._z[0], 1e-3, 1.2)
        expected = amplified(lowest, self._layout.variance(self._errors[0]), powers[..., None])

        def total(per_bit: np.ndarray) -> np.ndarray:
            return np.moveaxis(per_bit @ cones.T, -1, 0)

        size = np.maximum(cones.sum(axis=1), 1)[:, None, None]
        residual = total(self._z[1:])[:, None] - total(expected)
        slopes = powers * total(expected * np.log(lowest))
        # The residual takes the error of its own factor's sum, and a multiple of the lowest one's.
        own = np.broadcast_to(np.eye(len(self.ratios)), (*residual.shape, len(self.ratios)))
        weights = np.concatenate([(-powers * total(expected / lowest) / size)[..., None], own], -1)
        sums = self._layout.circuit_covariance(np.swapaxes(cones @ self._errors, 0, 1))
        noise = weights @ sums[:, None] @ weights.mT + 1e-12 * own
        bend = self._bend * -np.log(np.maximum(total(lowest)[:, None, None] / size, 1e-3))
        return residual, slopes, noise + outer(slopes * bend * miss_shape(self.ratios))


def _gate_bits(noisy: NoisyValues) -> _ScalingBits:
    """Return the bits of the skeleton, or else of the inverted circuits."""
    if (skeleton := noisy.estimates.get(SKELETON)) is None:
        bend = constants.INVERTED_BEND
        return _ScalingBits(noisy.factors, noisy.inverted_bits, noisy.layout, 1, bend)
    factors = [*KINDS[SKELETON].factors(noisy.factors.tolist()).values()]
    return _ScalingBits(factors, skeleton.by_kind[SKELETON], skeleton.layout, SKELETON_BASES, 0.0)


def worst_qubit_decays(noisy: NoisyValues) -> np.ndarray:
    """Return for each term the -ln ⟨Z⟩ of its light cone's worst bit in the skeleton at factor 1.

    A bit that is lost counts as having kept one standard error. Without a skeleton, all are 0.
    """
    if (skeleton := noisy.estimates.get(SKELETON)) is None:
        return np.zeros(len(noisy.cones))
    bits = skeleton.by_kind[SKELETON]
    z = bits.values[0].reshape(SKELETON_BASES, -1).mean(axis=0)
    variances = skeleton.layout.variance(bits.errors[0]).reshape(SKELETON_BASES, -1)
    kept = np.maximum(z, np.sqrt(variances.sum(axis=0)) / SKELETON_BASES)
    return (noisy.cones * ~noisy.faulty * -np.log(kept)).max(axis=1)


def _device_miss(scaling: _ScalingBits, usable: np.ndarray, chance: float) -> _Miss:
    """Return the miss on all qubits. If the bases differ in it, a term may follow any of them."""
    count = len(scaling.ratios)
    exact = _Miss(np.zeros(count), np.zeros((count, count)))
    whole = scaling.posterior(np.tile(usable, (1, scaling.bases)), exact, chance)
    whole = _Miss(whole.mean[0], whole.covariance[0])
    if scaling.bases == 1:
        return whole
    bases = scaling.posterior(
        np.kron(np.eye(scaling.bases), usable), whole, constants.AXIS_MISS_CHANCE
    )
    mean = bases.mean.mean(axis=0)
    spread = outer(bases.mean - mean).mean(axis=0)
    return _Miss(mean, bases.covariance.mean(axis=0) + spread)


def noise_levels(noisy: NoisyValues, miss_chance: float = constants.MISS_CHANCE) -> NoiseLevels:
    """Return the noise factors, moved as far as the data demand."""
    if MID_CIRCUIT not in noisy.estimates:
        return _gate_levels(noisy, miss_chance)
    exact = _levels_of_miss(noisy, 0.0, 0.0)
    gates = _gate_levels(noisy, miss_chance) if SKELETON in noisy.estimates else exact
    return _mixed([gates, _waiting_levels(noisy, miss_chance), exact], event_rates(noisy).shares)


def _mixed(parts: Sequence[NoiseLevels], shares: np.ndarray) -> NoiseLevels:
    """Return the levels of noise that has several parts. `shares` has the shape (parts, terms)."""

    def total(name: str, power: int = 1) -> np.ndarray:
        return np.einsum("pt,pt...->t...", shares**power, [getattr(part, name) for part in parts])

    mean = total("mean")
    apart = np.array([part.mean for part in parts]) - mean
    by_shares = outer(constants.SHARE_WIDTH * shares[..., None] * apart).sum(axis=0)
    covariance, floor = (total(name, 2) + by_shares for name in ("covariance", "floor"))
    flat, runaway = (total(name) > 0.5 for name in ("flat", "runaway"))
    return NoiseLevels(mean, covariance, floor, total("miss"), flat, runaway)


def _waiting_levels(noisy: NoisyValues, miss_chance: float) -> NoiseLevels:
    """Return the levels of the waits, from what the calibration's waiting qubits returned with."""
    noise = noisy.estimates[MID_CIRCUIT]
    count = noise.waiting_bits.values.shape[1] // SKELETON_BASES
    if not count:
        return _levels_of_miss(noisy, 0.0, constants.UNSEEN_WAITING**2)
    scaling = _ScalingBits(FACTORS, noise.waiting_bits, noise.layout, SKELETON_BASES, 0)
    miss, shape = (
        _device_miss(scaling, np.ones(count, bool), miss_chance),
        miss_shape(scaling.ratios),
    )
    return _levels_of_miss(noisy, (miss.mean / shape).item(), (miss.covariance / shape**2).item())


def _levels_of_miss(noisy: NoisyValues, miss: float, variance: float) -> NoiseLevels:
    """Return equal levels for all terms, from the miss at factor 3 and its variance."""
    factors, shape = noisy.factors, miss_shape(noisy.factors)
    wanted, least = (
        factors * np.exp(miss * shape),
        1 + constants.LEAST_AMPLIFICATION * (factors - 1),
    )
    mean, mismatch = np.maximum(wanted, least), (constants.MISMATCH * miss) ** 2
    spread, size = outer(mean * shape), shape[-1] * np.sqrt(miss**2 + variance + mismatch)
    flags = wanted[-1] < least[-1], miss > _MISSES[-3]
    parts = mean, (variance + mismatch) * spread, mismatch * spread, size, *flags
    return NoiseLevels(*(np.array([part] * len(noisy.cones)) for part in parts))


def _gate_levels(noisy: NoisyValues, miss_chance: float) -> NoiseLevels:
    """Return `_read_gate_levels`, which is worked out once for all sets that share a skeleton."""
    if (skeleton := noisy.estimates.get(SKELETON)) is None:
        if not noisy.plan.runs(INVERTED):  # Nothing measured the miss, so it keeps its prior.
            return _levels_of_miss(noisy, 0.0, constants.MISS_CHANCE * constants.MISS_WIDTH**2)
        return _read_gate_levels(noisy, miss_chance)
    known = _KNOWN.setdefault(skeleton, {})
    key = (noisy.cones.tobytes(), miss_chance)
    if key not in known:
        known[key] = _read_gate_levels(noisy, miss_chance)
    return known[key]


def _read_gate_levels(noisy: NoisyValues, miss_chance: float) -> NoiseLevels:
    """Return the levels of the gates' noise.

    All qubits together give the device's miss. A term has that miss too, unless the bits of its
    own light cone say otherwise.
    """
    scaling = _gate_bits(noisy)
    usable = ~noisy.faulty
    device = _device_miss(scaling, usable, miss_chance)
    packed = np.packbits(noisy.cones & usable, axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, cone_of = np.unique(keys, return_index=True, return_inverse=True)
    cones = noisy.cones[first] & usable
    miss, covariance = (np.array([part] * len(cones)) for part in (device.mean, device.covariance))
    if (local := cones.sum(axis=1) <= constants.LOCAL_SHARE * usable.sum()).any():
        own = scaling.posterior(
            np.tile(cones[local], scaling.bases), device, constants.LOCAL_MISS_CHANCE
        )
        miss[local], covariance[local] = own.mean, own.covariance
    share = constants.SEGMENT_MISMATCH if noisy.plan.form.segment else constants.MISMATCH
    mismatch = outer(share * miss)
    covariance += mismatch

    ratios = scaling.ratios * np.exp(miss)
    least = 1 + constants.LEAST_AMPLIFICATION * (scaling.ratios - 1)
    flat = ratios[:, -1] < least[-1]
    size = np.sqrt(miss[:, -1] ** 2 + covariance[:, -1, -1])
    runaway = (miss / miss_shape(scaling.ratios)).min(axis=1) > _MISSES[-3]
    levels = scaling.factors[0] * np.maximum(ratios, least)
    # A factor between two odd ones folds some layers as the one, and the rest as the other.
    shares = interpolation_weights(noisy.factors, scaling.factors)
    mean = scaling.factors[0] * shares[0] + levels @ shares[1:]
    fold_errors = np.array(noisy.plan.fold_errors)[np.argsort(noisy.plan.noise_factors)]
    covariance, floor = (
        shares[1:].T @ (outer(levels) * of_miss) @ shares[1:] + np.diag(fold_errors**2)
        for of_miss in (covariance, mismatch)
    )
    return NoiseLevels(*(part[cone_of] for part in (mean, covariance, floor, size, flat, runaway)))
