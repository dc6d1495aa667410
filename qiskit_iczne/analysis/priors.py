"""Heavy-tailed priors on grids."""

from __future__ import annotations

import numpy as np

from .constants import TAILS


def log_student(deviation: np.ndarray) -> np.ndarray:
    """Return the log density of Student's t, up to a constant, so many widths from its centre."""
    return -(TAILS + 1) / 2 * np.log1p(deviation**2 / TAILS)


def student_width(deviation: np.ndarray) -> np.ndarray:
    """Return the width at which Student's t has this standard deviation."""
    return deviation * np.sqrt(1 - 2 / TAILS)


def widening_grid(width: np.ndarray | float, reach: float, points: int) -> np.ndarray:
    """Return grids over ±`reach` on a last axis, fine within `width` of 0 and coarser beyond."""
    width = np.asarray(width)[..., None]
    return width * np.sinh(np.linspace(-1, 1, points) * np.arcsinh(reach / width))


def normalized(log_weights: np.ndarray, axis: int | tuple[int, ...] = -1) -> np.ndarray:
    """Return weights that sum to 1 along an axis."""
    weights = np.exp(log_weights - log_weights.max(axis=axis, keepdims=True))
    return weights / weights.sum(axis=axis, keepdims=True)
