"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Fit:
    """The observables without their constants, at one point of a method's noise axis.

    Attributes:
        values: Shape (observables,).
        variances: Shape (observables,).
        doubts: For codes of `diagnostics.REASONS`, where they apply, shape (observables,).
    """

    values: np.ndarray
    variances: np.ndarray
    doubts: dict[str, np.ndarray]
