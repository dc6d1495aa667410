"""How much folding really amplified the noise, read from every bit of the inverted circuits.

Qubit q returns from the inverted circuit with ⟨Z⟩ = z_q. If the noise is s times that of the lowest
factor, z_q becomes z_q^s. So s solves Σ z_q(lowest)^s = Σ z_q(factor), summed over a light cone.
Unlike P0, these sums do not vanish with width, and a qubit lost in noise just drops out of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .measured import Measured

#: The prior on how far the nominal factors are off, as a mixture of widths with their odds. Folding
#: is most likely exact, and otherwise may miss by a little or by a lot.
WIDTHS, ODDS = np.array([0.0, 0.2, 0.6]), np.array([1.0, 0.1, 0.4])
#: The error bar takes a more doubtful view: a confident wrong value costs more than a wide bar.
DOUBTFUL_ODDS = np.array([1.0, 0.3, 1.5])
#: The factors miss together, except for this share of each one's departure.
IRREGULARITY = 0.15
#: Outside Clifford circuits z_q is a sum of decays, as an observable is, so both fall more slowly
#: than exact folding suggests. This share of -ln z is allowed for that.
CONCAVITY = 0.01
#: An observable does not weigh the gates as the inverted circuit does, so it follows a departure
#: from the nominal factor only to within this share.
MISMATCH = 0.06
#: The noise counts as not amplified below this share of the growth that was asked for.
MIN_GROWTH = 0.15
#: Standard errors by which a quantity must differ from zero to count as seen.
SEEN = 3.0
_MAX_POWER = 3000.0


@dataclass(frozen=True)
class NoiseAxis:
    """The noise at each factor, for each term.

    Attributes:
        levels: Shape (factors, terms): the noise, in units in which the lowest factor is exact.
        measured: Shape (factors, terms): the same from the inverted circuits alone, or NaN.
        stds: Shape (factors, terms): the standard error of `measured`.
        slopes: Shape (factors, factors, terms, qubits): d levels[f] / d z[g].
        doubts: Shape (causes, factors, terms): errors of `levels` beyond what the slopes carry.
            The last cause is `MISMATCH`.
        own_stds: Shape (factors, terms): the error that a level does not share with the others.
        lost: Shape (terms,): the inverted circuits kept too little signal.
        flat: Shape (terms,): folding did not amplify the noise.
    """

    levels: np.ndarray
    measured: np.ndarray
    stds: np.ndarray
    slopes: np.ndarray
    doubts: np.ndarray
    own_stds: np.ndarray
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
        power = np.clip(power - np.log(total / sums) / slope, 0.05, _MAX_POWER)
    return power


def _shrink(
    excess: np.ndarray, noise: np.ndarray, shape: np.ndarray, concavity: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weigh a measured excess, shape (cones, k), with covariance `noise` against the prior.

    Returns:
        The posterior mean, its slope in the excess, and the covariance of its error.
    """
    together = np.outer(shape, shape) + np.diag((IRREGULARITY * shape) ** 2)
    priors = WIDTHS[:, None, None, None] ** 2 * together + concavity[..., None] * concavity[:, None]
    inverse = np.linalg.inv(priors + noise)
    surprise = np.einsum("ci,wcij,cj->wc", excess, inverse, excess) - np.linalg.slogdet(inverse)[1]
    chances, doubtful = (
        softmax(np.log(odds)[:, None] - surprise / 2, axis=0) for odds in (ODDS, DOUBTFUL_ODDS)
    )
    gains = priors @ inverse
    means = np.einsum("wcij,cj->wci", gains, excess)
    mean = np.einsum("wc,wci->ci", chances, means)
    spreads = priors - gains @ priors + (means - mean)[..., None] * (means - mean)[:, :, None]
    gain = np.einsum("wc,wcij->cij", chances, gains)
    return mean, gain, np.einsum("wc,wcij->cij", doubtful, spreads)


def noise_axis(measured: Measured) -> NoiseAxis:
    """Return the nominal factors, moved as far as the inverted circuits demand."""
    assert measured.inverted is not None
    packed = np.packbits(measured.cones & ~measured.faulty, axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, cone_of = np.unique(keys, return_index=True, return_inverse=True)
    cones = (measured.cones[first] & ~measured.faulty).astype(float)
    size = np.maximum(cones.sum(axis=1), 1)
    z, errors = measured.inverted.values[:, :-1], measured.inverted.errors[:, :-1]
    layout, lowest = measured.layout, measured.factors[0]
    nominal = measured.factors[1:] / lowest

    sums = z @ cones.T  # (factors, cones)
    margin = SEEN * np.sqrt(layout.variance(cones @ errors))
    visible, noisy = sums > margin, size - sums > margin
    base = np.clip(z[0], 1e-6, 1.0)
    # What clipping at 1 took from a quiet qubit is taken from it at every factor.
    sums = np.maximum(sums[1:] - np.outer(nominal, cones @ np.maximum(z[0] - 1, 0)), 1e-9)
    power = _solve(base, cones, sums).T  # From here on, (cones, higher factors, ...).
    usable = (visible[1:] & visible[0] & (noisy[1:] | noisy[0])).T & (power < _MAX_POWER)

    # The excess has the lowest factor's noise on top of the fraction, so its error is near normal.
    excess = (nominal / power - 1) * usable
    parts = cones[:, None] * base ** power[..., None]
    scale = -nominal / power**2 / np.minimum(parts @ np.log(base), -1e-12) * usable
    slopes = np.zeros((*power.shape, *z.shape))
    slopes[:, :, 0] = -(scale * power)[..., None] * parts / base
    for i in range(len(nominal)):
        slopes[:, i, i + 1] = scale[:, i, None] * cones
    noise = layout.covariance(np.tensordot(slopes, errors, 2))
    noise += np.eye(len(nominal)) * np.where(usable, 1e-12, 1e4)[:, None]
    concavity = CONCAVITY * np.outer(-np.log(np.maximum(cones @ base / size, 1e-3)), nominal - 1)
    shape = (1 - 1 / nominal) / (1 - 1 / max(nominal[-1], 3))
    departure, gain, covariance = _shrink(excess, noise, shape, concavity)

    ratio = nominal / np.maximum(1 + departure, 0.02)
    floor = 1 + MIN_GROWTH * (nominal - 1)
    flat = (ratio[:, -1] < floor[-1]) & noisy[0]
    ratio = np.maximum(ratio, floor)
    to_level = (lowest * ratio**2 / nominal)[..., None]
    scales, directions = np.linalg.eigh(covariance - gain @ noise @ gain.transpose(0, 2, 1))
    directions *= np.sqrt(np.maximum(scales, 0))[:, None] * np.sign(directions[:, -1:] + 1e-300)
    doubts = np.concatenate([directions, MISMATCH * departure[..., None]], axis=-1)
    own = 1 / np.diagonal(np.linalg.inv(covariance + 1e-12 * np.eye(len(nominal))), 0, 1, 2)

    def by_term(array: np.ndarray, at_lowest: float = 0.0) -> np.ndarray:
        """Turn (cones, higher factors, ...) into (factors, terms, ...)."""
        array = np.insert(array, 0, at_lowest, axis=1)[cone_of]
        return np.swapaxes(array, 0, 1)

    spread = np.sqrt(np.diagonal(noise, 0, 1, 2))
    return NoiseAxis(
        levels=by_term(lowest * ratio, lowest),
        measured=by_term(np.where(usable, lowest * power, np.nan), lowest),
        stds=by_term(np.where(usable, lowest * power**2 / nominal * spread, np.nan)),
        slopes=np.swapaxes(by_term(np.einsum("cij,cjgq->cigq", -to_level * gain, slopes)), 1, 2),
        doubts=np.moveaxis(by_term(to_level * doubts), -1, 0),
        own_stds=by_term(to_level[..., 0] * np.sqrt(np.maximum(own, 0))),
        lost=(cones.any(axis=1) & ~(visible[0] & visible[1:].any(axis=0)))[cone_of],
        flat=flat[cone_of],
    )
