"""What every method returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Fit:
    """The observables without their constants, at one point of a method's noise axis.

    Attributes:
        values: Shape (observables,).
        variances: Shape (observables,).
        doubts: For codes of `diagnostics.REASONS`, where they apply, shape (observables,).
        curve: Gives the fit at another noise factor. None where it is the same at all.
    """

    values: np.ndarray
    variances: np.ndarray
    doubts: dict[str, np.ndarray]
    curve: Callable[[float], Fit] | None = None


def place_on_axis(factor: float, factors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return where a noise factor lies on a measured axis, which has `factors` at `places`.

    `places` has the factors on its last axis. Past the last one, the axis grows in proportion.
    """
    knots = np.r_[0, factors]
    weights = np.array([np.interp(factor, knots, row) for row in np.eye(len(knots))[1:]])
    return places @ weights * max(factor / factors[-1], 1)
