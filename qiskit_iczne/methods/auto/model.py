"""The default method's model of a term, and the pieces of probability that its fit is made of.

A term is measured from its value in the fully mixed state. At the noise level s it is

    y(s) = α h(s) + g(s) + f(s),    h(s) = (1 + ν k s)^(-1/ν).

h is a mean of exponentials whose rates have the mean k and the relative variance ν, the *bend*.
g is a Gaussian process of *other decays*, which h leaves out. Most terms have no f. It is a
Gaussian process too, the *fast part*, which is mostly gone by the level 1.

Arrays broadcast. The fit and the planning of shots both use these formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import constants

#: Many short vectors, as one array for each entry. The arrays broadcast against each other.
Vector = Sequence[np.ndarray] | np.ndarray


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
    """A term's curve at a known rate and bend. The fields broadcast against the levels.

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

    def fall(self, levels: np.ndarray, shape: np.ndarray | None = None) -> np.ndarray:
        """Return -d(α h)/ds. Times s, it is the fall for a unit rise in ln k.

        A caller that has the `shape` at these levels can pass it.
        """
        slowing = 1 + self.bend * ~self.single * self.rate * levels
        return self.value * self.rate * (self.shape(levels) if shape is None else shape) / slowing

    def bending(self, levels: np.ndarray, fall: np.ndarray | None = None) -> np.ndarray:
        """Return about d(α h)/dν. A caller that has the `fall` at these levels can pass it."""
        fall = self.fall(levels) if fall is None else fall
        return fall * (~self.single * self.rate * levels**2 / 2)

    def deviations(
        self, levels: np.ndarray, shape: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return how far the prior widths of α and ν move y, and the `fall`, from the `shape`."""
        fall = self.fall(levels, shape)
        by_bend = constants.BEND_WIDTH * self.bending(levels, fall)
        return [constants.VALUE_WIDTH * shape, by_bend], fall

    def other_decays(self, sums: np.ndarray) -> np.ndarray:
        """Return the covariance of g + f at two levels, which depends only on their sum."""
        others = mean_decay(self.rate * sums, constants.OTHERS_SPREAD) * ~self.single
        fast = mean_decay(constants.FAST_RATE * sums, 1)
        return np.square(constants.OTHERS * self.size) * others + np.square(self.fast) * fast

    def covariance(self, levels: np.ndarray) -> np.ndarray:
        """Return the prior covariance of y at the levels on the last axis: from α, ν, g and f."""
        count = levels.shape[-1]
        sums = (levels[..., None] + levels[..., None, :]).reshape(*levels.shape[:-1], -1)
        others = self.other_decays(sums)
        by_value, by_bend = self.deviations(levels, self.shape(levels))[0]
        return outer(by_value) + outer(by_bend) + others.reshape(*others.shape[:-1], count, count)


def log_student(deviation: np.ndarray) -> np.ndarray:
    """Return the log density of Student's t up to a constant. `deviation` is in its widths."""
    return -(constants.TAILS + 1) / 2 * np.log1p(deviation**2 / constants.TAILS)


def student_falloff(squares: np.ndarray) -> np.ndarray:
    """Return exp(-`log_student`), from the squares of the deviations."""
    base = 1 + squares / constants.TAILS
    return np.sqrt(base) * base ** (constants.TAILS / 2)  # NumPy is fast at a root and a square.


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


def outer(vector: np.ndarray) -> np.ndarray:
    """Return the outer product of vectors on the last axis with themselves."""
    return vector[..., None] * vector[..., None, :]


def dot(left: Vector, right: Vector) -> np.ndarray:
    """Return the scalar product of two vectors."""
    total = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=True):
        total = total + a * b
    return total


class Prediction(NamedTuple):
    """A Gaussian process at one point.

    Attributes:
        mean: kᵀ C⁻¹ y.
        variance: k0 - kᵀ C⁻¹ k.
        gain: C⁻¹ k, which is the slope of the mean in the data.
    """

    mean: np.ndarray
    variance: np.ndarray
    gain: Vector


class GaussianProcess:
    """Many processes of mean zero and covariance C, that gave the data y.

    C has only a few rows, so it is factored as L D Lᵀ one entry at a time, for all processes at
    once. That is many times faster than a call to LAPACK for each process.

    Args:
        covariance: The rows of C, each at least up to the diagonal.
        data: y.

    Attributes:
        misfit: yᵀ C⁻¹ y, the χ².
    """

    def __init__(self, covariance: Sequence[Vector] | np.ndarray, data: Vector) -> None:
        self._lower: list[Vector] = []  # The rows of L, without their 1 on the diagonal.
        self._precisions: list[np.ndarray] = []  # The diagonal of D⁻¹.
        for i, row in enumerate(covariance):
            reduced = self._forward(row[:i])
            self._lower.append(self._scaled(reduced))
            self._precisions.append(1 / (row[i] - dot(self._lower[i], reduced) if i else row[i]))
        reduced = self._forward(data)
        self._scaled_data = self._scaled(reduced)
        self.misfit = dot(reduced, self._scaled_data)

    def _forward(self, vector: Vector) -> Vector:
        """Return L⁻¹ times a vector."""
        result: list[np.ndarray] = []
        for entry, row in zip(vector, self._lower, strict=True):
            result.append(entry - dot(row, result) if result else entry)
        return result

    def _scaled(self, vector: Vector) -> Vector:
        """Return D⁻¹ times a vector."""
        return [a * b for a, b in zip(vector, self._precisions, strict=True)]

    def _backward(self, vector: Vector) -> Vector:
        """Return L⁻ᵀ times a vector."""
        result = list(vector)
        for i in reversed(range(len(result) - 1)):
            result[i] = result[i] - dot([row[i] for row in self._lower[i + 1 :]], result[i + 1 :])
        return result

    @cached_property
    def residuals(self) -> Vector:
        """C⁻¹ y."""
        return self._backward(self._scaled_data)

    def log_likelihood(self) -> np.ndarray:
        """Return the log density of the data, up to a constant."""
        return (sum(np.log(np.abs(each)) for each in self._precisions) - self.misfit) / 2

    def predict(self, prior_variance: np.ndarray, with_data: Vector) -> Prediction:
        """Return a point that has the prior variance k0, and the covariances k with the data."""
        reduced = self._forward(with_data)
        scaled = self._scaled(reduced)
        variance = np.maximum(prior_variance - dot(reduced, scaled), 1e-18)
        return Prediction(dot(reduced, self._scaled_data), variance, self._backward(scaled))
