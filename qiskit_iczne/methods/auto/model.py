"""The default method's model of a term, and the pieces of probability that its fit is made of.

A term is measured from its value in the fully mixed state. At the noise level s it is

    y(s) = α h(s) + g(s) + f(s),    h(s) = (1 + ν k s)^(-1/ν).

h is a mean of exponentials whose rates have the mean k and the relative variance ν, the *bend*.
g is a Gaussian process of *other decays*, which h leaves out. Most terms have no f. It is a
Gaussian process too, the *fast part*, which is mostly gone by the level 1.

Arrays broadcast, and have the levels on their last axis. The fit and the planning of shots both use
these formulas.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import constants


def mean_decay(exponent: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    """Return the mean of exp(-x) for a gamma distribution of this mean and relative variance."""
    spread = np.maximum(spread, 1e-12)
    return np.exp(-np.log1p(spread * exponent) / spread)


def fast_share(rate: np.ndarray, echo_rate: np.ndarray) -> np.ndarray:
    """Return the share w of a term's weight that is in its fast part, if the rest has this rate.

    The fast part does not return from the echo, so exp(-2 `echo_rate`) = (1 - w) exp(-2 `rate`).
    """
    return 1 - np.exp(2 * np.minimum(rate - echo_rate, 0))


def fast_size(share: np.ndarray) -> np.ndarray:
    """Return the prior size of a fast part that holds this share of a term's weight."""
    return np.hypot(constants.FAST_ALIGNED * share, constants.FAST_RANDOM * np.sqrt(share))


@dataclass(frozen=True)
class Curve:
    """A term's curve at a known rate and bend. Each field has a last axis of length 1.

    Attributes:
        value: An estimate of the noiseless value α, which scales the slopes.
        rate: k.
        bend: ν.
        single: Whether the term is known to be α exp(-k s) alone.
        size: The size of g, as a multiple of `constants.OTHERS`.
        fast: The size of f.
    """

    value: np.ndarray
    rate: np.ndarray
    bend: np.ndarray
    single: np.ndarray
    size: np.ndarray | float = 1.0
    fast: np.ndarray | float = 0.0

    def shape(self, levels: np.ndarray) -> np.ndarray:
        """Return h(s), the share of the term that is left."""
        return mean_decay(self.rate * levels, self.bend * ~self.single)

    def fall(self, levels: np.ndarray) -> np.ndarray:
        """Return -d(α h)/ds. Times s, it is the fall for a unit rise in ln k."""
        slowing = 1 + self.bend * ~self.single * self.rate * levels
        return self.value * self.rate * self.shape(levels) / slowing

    def bending(self, levels: np.ndarray) -> np.ndarray:
        """Return about d(α h)/dν."""
        return ~self.single * self.fall(levels) * self.rate * levels**2 / 2

    def covariance(self, levels: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return some rows of the prior covariance of y at the levels: from α, ν, g and f."""
        exponents = self.rate * levels
        sums = exponents[..., rows, None] + exponents[..., None, :]
        others = (~self.single * self.size**2)[..., None] * mean_decay(
            sums, constants.OTHERS_SPREAD
        )
        fast = mean_decay(constants.FAST_RATE * (levels[..., rows, None] + levels[..., None, :]), 1)
        return (
            outer(constants.VALUE_WIDTH * self.shape(levels), rows)
            + outer(constants.BEND_WIDTH * self.bending(levels), rows)
            + constants.OTHERS**2 * others
            + np.square(self.fast)[..., None] * fast
        )


def log_student(deviation: np.ndarray) -> np.ndarray:
    """Return the log density of Student's t up to a constant. `deviation` is in its widths."""
    return -(constants.TAILS + 1) / 2 * np.log1p(deviation**2 / constants.TAILS)


def student_width(deviation: np.ndarray) -> np.ndarray:
    """Return the width at which Student's t has this standard deviation."""
    return deviation * np.sqrt(1 - 2 / constants.TAILS)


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
    """Processes of mean zero and covariance C, shape (..., n, n), that gave the data y, (..., n).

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
