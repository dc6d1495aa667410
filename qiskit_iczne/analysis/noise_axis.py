"""How much folding really amplified the noise, read from every bit of the inverted circuits.

Qubit q returns from the inverted circuit with ⟨Z⟩ = z_q. If the noise is s times that of the lowest
factor, z_q becomes z_q^s. So s solves Σ z_q(lowest)^s = Σ z_q(factor), summed over a light cone.
Unlike P0, these sums do not vanish with width, and a qubit lost in noise just drops out of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from .measured import Measured

#: The prior on the relative error of a nominal factor. With even odds, folding scales the noise
#: to within EXACT_WIDTH, or misses by about INEXACT_WIDTH.
EXACT_WIDTH, INEXACT_WIDTH, INEXACT_ODDS = 0.02, 0.5, 0.3
#: Outside Clifford circuits z_q is a sum of decays, so it understates s even where folding is
#: exact. The allowance for that is this share of -ln z.
CONCAVITY = 0.06
#: An observable does not weigh the gates as the inverted circuit does, so it follows a departure
#: from the nominal factor only to within this share.
MISMATCH = 0.1
#: The noise counts as not amplified below this share of the growth that was asked for.
MIN_GROWTH = 0.15
#: Standard errors by which a quantity must differ from zero to count as seen.
SEEN = 3.0


@dataclass(frozen=True)
class NoiseAxis:
    """The noise at each factor, for each term.

    Attributes:
        levels: Shape (factors, terms): the noise, in units in which the lowest factor is exact.
        measured: Shape (factors, terms): the same from the inverted circuits alone, or NaN.
        slopes: Shape (factors, terms, qubits): d levels[f] / d z[f].
        base_slopes: Shape (factors, terms, qubits): d levels[f] / d z[lowest].
        stds: Shape (factors, terms): the standard error of `measured`.
        doubt: Shape (factors, terms): the error of `levels` beyond what the slopes carry.
        lost: Shape (terms,): the inverted circuits kept too little signal.
        flat: Shape (terms,): folding did not amplify the noise.
    """

    levels: np.ndarray
    measured: np.ndarray
    slopes: np.ndarray
    base_slopes: np.ndarray
    stds: np.ndarray
    doubt: np.ndarray
    lost: np.ndarray
    flat: np.ndarray


def _solve(base: np.ndarray, cones: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Solve Σ base^s = sums for s, shape (factors, cones), by Newton's method on the logarithm."""
    logs = np.log(base)
    power = np.ones(sums.shape)
    for _ in range(6):
        parts = cones * np.exp(power[..., None] * logs)
        total = parts.sum(axis=-1) + 1e-300
        slope = np.minimum(parts @ logs / total, -1e-9)
        power = np.clip(power - np.log(total / sums) / slope, 0.05, 3000)
    return power


def noise_axis(measured: Measured) -> NoiseAxis:
    """Return the nominal factors, moved as far as the inverted circuits demand."""
    assert measured.inverted is not None
    packed = np.packbits(measured.cones & ~measured.faulty, axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, cone_of = np.unique(keys, return_index=True, return_inverse=True)
    cones = (measured.cones[first] & ~measured.faulty).astype(float)
    size = np.maximum(cones.sum(axis=1), 1)
    z, errors = measured.inverted.values[:, :-1], measured.inverted.errors[:, :-1]
    variance = measured.layout.variance
    lowest, nominal = measured.factors[0], measured.factors[:, None] / measured.factors[0]

    sums, sum_errors = z @ cones.T, cones @ errors
    visible = sums > SEEN * np.sqrt(variance(sum_errors))
    amplified = size - sums > SEEN * np.sqrt(variance(sum_errors))
    base = np.clip(z[0], 1e-6, 1.0)
    # What clipping at 1 took from a quiet qubit is taken from it at every factor.
    sums = np.maximum(sums - nominal * (cones @ np.maximum(z[0] - 1, 0)), 1e-9)
    power = _solve(base, cones, sums)
    parts = cones * base ** power[..., None]
    steepness = np.minimum(parts @ np.log(base), -1e-12)[..., None]
    # The excess, nominal / power - 1, has the noisier lowest factor on top, so is near normal.
    excess = nominal / power - 1
    scale = -(nominal / power**2)[..., None] / steepness
    slopes, base_slopes = scale * cones, -scale * power[..., None] * parts / base
    excess_variance = variance(slopes @ errors + base_slopes @ errors[0])
    usable = visible & visible[0] & (amplified | amplified[0]) & (power < 2999)
    usable[0] = False

    # Is folding exact? Judge by one weighted mean, since all factors share the lowest one's error.
    allowance = CONCAVITY * np.maximum(-np.log(sums / size), 0)
    weights = usable / (excess_variance + allowance**2 + 1e-12) * (nominal - 1) ** 2
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    mean, shift = (weights * excess).sum(axis=0), (weights * allowance).sum(axis=0)
    noise = (weights * np.sqrt(excess_variance)).sum(axis=0) ** 2
    exact, inexact = noise + EXACT_WIDTH**2 + shift**2, noise + INEXACT_WIDTH**2 + shift**2
    evidence = (mean - shift) ** 2 * (1 / exact - 1 / inexact) - np.log(inexact / exact)
    chance = expit(np.log(INEXACT_ODDS) + evidence / 2)

    # A factor whose own inverted circuit says nothing takes the departure of the others.
    trust = INEXACT_WIDTH**2 / (INEXACT_WIDTH**2 + np.where(usable, excess_variance, noise))
    departure = np.where(usable, excess, mean) * trust * (nominal > 1)
    ratio = nominal / (1 + chance * departure)
    floor = 1 + MIN_GROWTH * (nominal - 1)
    flat = (ratio[-1] < floor[-1]) & amplified[0]
    ratio = np.maximum(ratio, floor)
    doubt = np.sqrt(
        chance * (1 - chance) * (departure**2 + np.where(usable, excess_variance, noise) * trust)
        + (MISMATCH * chance * departure) ** 2
        + np.where(usable.any(axis=0), EXACT_WIDTH, chance * INEXACT_WIDTH) ** 2
    )
    to_level = -lowest * ratio**2 / nominal
    gain = (to_level * chance * trust * usable)[..., None]
    raw = np.where(usable | (nominal == 1), lowest * power, np.nan)
    raw_stds = lowest * power**2 / nominal * np.sqrt(excess_variance) * (nominal > 1)
    return NoiseAxis(
        levels=(lowest * ratio)[:, cone_of],
        measured=raw[:, cone_of],
        slopes=(gain * slopes)[:, cone_of],
        base_slopes=(gain * base_slopes)[:, cone_of],
        stds=raw_stds[:, cone_of],
        doubt=(-to_level * doubt * (nominal > 1))[:, cone_of],
        lost=(cones.any(axis=1) & ~(visible[0] & visible[1:].any(axis=0)))[cone_of],
        flat=flat[cone_of],
    )
