"""Heavy-tailed priors on grids, and the posterior of a Gaussian process."""

from __future__ import annotations

from typing import NamedTuple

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


def outer(vector: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
    """Return these rows of the outer product of vectors on the last axis with themselves."""
    return vector[..., rows, None] * vector[..., None, :]


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum products over the last axis. On one so short, this is much faster than `sum`."""
    return np.einsum("...i,...i->...", left, right)


class Prediction(NamedTuple):
    """A Gaussian process at one point.

    Attributes:
        mean: kᵀ C⁻¹ y.
        variance: k0 - kᵀ C⁻¹ k.
        gain: C⁻¹ k, which is the slope of the mean in the data.
    """

    mean: np.ndarray
    variance: np.ndarray
    gain: np.ndarray


class GaussianProcess:
    """Processes of mean zero that gave the `data` y, shape (..., n), of covariance C, (..., n, n).

    Attributes:
        residuals: C⁻¹ y.
        misfit: yᵀ C⁻¹ y, the χ².
    """

    def __init__(self, covariance: np.ndarray, data: np.ndarray) -> None:
        self._inverse = np.linalg.inv(covariance)
        self.residuals = _dot(self._inverse, data[..., None, :])
        self.misfit = _dot(self.residuals, data)

    def log_likelihood(self) -> np.ndarray:
        """Return the log density of the data, up to a constant."""
        return (np.linalg.slogdet(self._inverse)[1] - self.misfit) / 2

    def predict(self, prior_variance: np.ndarray, with_data: np.ndarray) -> Prediction:
        """Return a point that has the prior variance k0, and the covariances k with the data."""
        gain = _dot(self._inverse, with_data[..., None, :])
        variance = np.maximum(prior_variance - _dot(gain, with_data), 1e-18)
        return Prediction(_dot(with_data, self.residuals), variance, gain)
