"""Errors as arrays of deviations, which give covariances without any matrix over all terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class ErrorParts(NamedTuple):
    """The parts of an array of errors.

    Attributes:
        by_shot: Deviations by shot position.
        by_twirl: Deviations by twirl.
        shifts: One for each figure of the calibration, and last that of one count.
    """

    by_shot: np.ndarray
    by_twirl: np.ndarray
    shifts: np.ndarray

    @property
    def calibration(self) -> np.ndarray:
        """The shifts that are the calibration's."""
        return self.shifts[..., :-1]


@dataclass(frozen=True)
class ErrorLayout:
    """The meaning of the last axis of an array of errors.

    Such an array is linear in its quantity, so the errors of a weighted sum are the same sum of
    errors, and every covariance comes along. Its parts are those of `ErrorParts`, of these sizes.
    """

    bins: int
    twirls: int
    shifts: int

    def split(self, errors: np.ndarray) -> ErrorParts:
        """Return views of the three parts."""
        middle = self.bins + self.twirls
        return ErrorParts(
            errors[..., : self.bins], errors[..., self.bins : middle], errors[..., middle:]
        )

    def variance(self, errors: np.ndarray) -> np.ndarray:
        """Return the variance that errors stand for."""
        shot, twirl, other = (np.einsum("...k,...k", part, part) for part in self.split(errors))
        # Scatter between twirls includes shot noise, but a few twirls can agree by chance.
        return np.maximum(shot, twirl) + other

    def calibration_variance(self, errors: np.ndarray) -> np.ndarray:
        """Return the part of the variance that is the readout calibration's."""
        return (self.split(errors).calibration ** 2).sum(axis=-1)

    def circuit_covariance(self, errors: np.ndarray) -> np.ndarray:
        """Return `covariance` for values of separate circuits, which share only the calibration."""
        calibration = self.split(errors).calibration
        result = calibration @ calibration.mT
        diagonal = np.arange(errors.shape[-2])
        result[..., diagonal, diagonal] = self.variance(errors)
        return result

    def covariance(self, errors: np.ndarray) -> np.ndarray:
        """Return the covariance of the quantities on the last axis but one."""
        shot, _, other = (part @ np.swapaxes(part, -1, -2) for part in self.split(errors))
        result = shot + other
        diagonal = np.arange(errors.shape[-2])
        result[..., diagonal, diagonal] = self.variance(errors)
        return result
