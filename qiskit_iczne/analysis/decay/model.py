"""The default method's model of a term: one decay, and a Gaussian process for what that leaves out.

A term is measured from its value in the fully mixed state. Its noise level s is 1 for the circuit
as given. Arrays broadcast, and levels lie on the last axis. The fit and the planning of shots
both use these formulas.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import constants
from ..probability import outer


def mean_decay(exponent: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    """Return the mean of exp(-x), for a gamma distribution of this mean and relative variance."""
    spread = np.maximum(spread, 1e-12)
    return np.exp(-np.log1p(spread * exponent) / spread)


@dataclass(frozen=True)
class Curve:
    """A term's curve at a known rate and bend. Each field has a last axis of length 1.

    Attributes:
        value: An estimate of the noiseless value α, which scales the slopes.
        rate: k.
        bend: ν.
        single: Whether the term is known to be exp(-k s) alone.
        size: That of its other decays, as a multiple of `constants.OTHERS`.
    """

    value: np.ndarray
    rate: np.ndarray
    bend: np.ndarray
    single: np.ndarray
    size: np.ndarray | float = 1.0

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
        """Return these rows of K(s, s'), the prior covariance: of α h, the bend, and the rest."""
        exponents = self.rate * levels
        sums = exponents[..., rows, None] + exponents[..., None, :]
        others = (~self.single * self.size**2)[..., None] * mean_decay(
            sums, constants.OTHERS_SPREAD
        )
        return (
            outer(constants.VALUE_WIDTH * self.shape(levels), rows)
            + outer(constants.BEND_WIDTH * self.bending(levels), rows)
            + constants.OTHERS**2 * others
        )
