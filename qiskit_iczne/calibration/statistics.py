"""The statistics that several calibrations share: pooling like estimates, and testing for drift."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtr

from ..arrays import group_by
from ..data import Samples

#: The scatter between twirls is never taken as less than shot noise. That knowledge is worth this
#: number of degrees of freedom.
_STEADY_SCATTER = 20
#: The sizes that `pool` tries for a mean and for a spread, as multiples of the typical error. They
#: are equally likely, so an error may be absent, typical, or far larger.
_SIZES = np.array([0.001, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0])


class Pooled(NamedTuple):
    """Estimates of one kind of error, on each qubit or gate.

    Attributes:
        values: Shape (n,).
        deviations: Shape (n, n): a matrix D for which D Dᵀ is the covariance of the values.
    """

    values: np.ndarray
    deviations: np.ndarray


def pool(measured: np.ndarray, stds: np.ndarray, typical: float, usual: bool = False) -> Pooled:
    """Draw noisy estimates towards their mean, and the mean towards 0, as far as the data allow.

    The true values are taken to scatter by τ about a mean, and the mean by m about 0. The result
    is the posterior, averaged over a grid of τ and m. With many shots each estimate stays as
    measured, and with few all get the mean. A member that was not measured has a huge `stds`.

    A `usual` error is one that every device has. Its m is taken to be `typical` at least.
    """
    sizes = typical * _SIZES, typical * _SIZES[usual <= _SIZES]
    spread, size = (part.reshape(-1, 1) for part in np.meshgrid(*sizes))
    weights = 1 / (stds**2 + spread**2)  # (grid, n)
    precision = weights.sum(axis=1, keepdims=True) + size**-2
    mean = (weights * measured).sum(axis=1, keepdims=True) / precision
    misfit = (weights * measured**2).sum(axis=1, keepdims=True) - precision * mean**2
    log_volume = np.log(weights).sum(axis=1, keepdims=True) - np.log(precision * size**2)
    chances = softmax((log_volume - misfit) / 2, axis=0)

    pull = stds**2 * weights
    by_grid = measured + pull * (mean - measured)
    values = (chances * by_grid).sum(axis=0)
    common = np.vstack([pull * np.sqrt(chances / precision), (by_grid - values) * np.sqrt(chances)])
    covariance = common.T @ common + np.diag((chances * spread**2 * pull).sum(axis=0))
    jitter = 1e-12 * typical**2 * np.eye(len(values))
    return Pooled(values, np.linalg.cholesky(covariance + jitter))


def count_ones(rows: Samples) -> np.ndarray:
    """Return how many qubits read 1 in each shot, shape (rows, shots)."""
    return np.bitwise_count(rows.bits).sum(axis=-1, dtype=int)


def change_chance(counts: np.ndarray, rows: Samples, recent: np.ndarray) -> float:
    """Return the p-value of a change in `counts`, at all factors together or at any one.

    `counts` has a number for each shot of `rows`. The `recent` rows of each circuit are compared
    with its other rows.
    """
    means, shots = counts.mean(axis=1), counts.shape[1]
    cells = []
    for (factor, _), circuit in group_by(rows.factors, rows.bases):
        early, late = circuit[~recent[circuit]], circuit[recent[circuit]]
        if len(early) and len(late):
            shot_noise = (counts[circuit].var() + 1 / shots) / shots
            deviation = np.sqrt(shot_noise * (1 / len(early) + 1 / len(late)))
            change = (means[late].mean() - means[early].mean()) / deviation
            squares = len(early) * means[early].var() / shot_noise
            cells.append((factor, change, squares, len(early) - 1))
    if not cells:
        return 1.0
    factors, changes, squares, freedom = np.array(cells).T
    # Twirls of a coherent error scatter by more than shot noise.
    scatter = max(squares.sum() / max(freedom.sum(), 1), 1)
    parts = [changes, *(changes[factors == factor] for factor in set(factors))]
    score = max(abs(part.sum()) / np.sqrt(len(part) * scatter) for part in parts)
    return float(2 * len(parts) * stdtr(freedom.sum() + _STEADY_SCATTER, -score))
