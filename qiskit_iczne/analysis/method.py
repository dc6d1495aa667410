"""What a method is, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .noisy_values import NoisyValues


@dataclass(frozen=True)
class Fit:
    """The observables without their constants, at one point of a method's noise axis.

    Attributes:
        values: Shape (observables,).
        variances: Shape (observables,).
        flags: For codes of `diagnostics.REASONS`, where they apply, shape (observables,).
        curve: Gives the fit at another noise factor. None where it is the same at all.
    """

    values: np.ndarray
    variances: np.ndarray
    flags: dict[str, np.ndarray]
    curve: Callable[[float], Fit] | None = None


class NoiseCurve(NamedTuple):
    """A fit along a method's own axis of noise.

    Attributes:
        places: Shape (factors,) or (terms, factors): where each noise factor lies on that axis.
        at: Gives the fit at a place.
    """

    places: np.ndarray
    at: Callable[[float], Fit]


@dataclass(frozen=True, kw_only=True)
class Method:
    """All that the package knows of a method: which circuits it needs, and how it fits them.

    Attributes:
        name: The value of the option ``method``.
        fit: Gives one parameter set's mitigated values.
        curve: Gives what a plot draws. None for a method that amplifies no noise.
        title: That of its plot.
        axis_label: What its axis of noise is.
        least_factors: The fewest noise factors that it can fit.
        runs_inverted: Whether it runs each circuit followed by its inverse.
        rests_on_p0: Whether its fit is against P0. The inverse must then exist, every qubit must
            be readable, and both circuits share their twirls.
        models_decay: Whether it fits the model of docs/method.md. It then folds whole layers, runs
            a skeleton and an echo, shares out its shots unequally, and can adapt and reuse. Any
            other method folds gate by gate, and gives every circuit N shots.
    """

    name: str
    fit: Callable[[NoisyValues], Fit]
    curve: Callable[[NoisyValues], NoiseCurve] | None = None
    title: str = ""
    axis_label: str = ""
    least_factors: int = 2
    runs_inverted: bool = False
    rests_on_p0: bool = False
    models_decay: bool = False

    @property
    def amplifies(self) -> bool:
        """Whether it runs the circuit at more than one noise factor."""
        return self.curve is not None


def at_lowest_factor(noisy: NoisyValues) -> Fit:
    """Return the values as they were measured."""
    return Fit(noisy.evs[0], noisy.stds[0] ** 2, {})


def mean_of_factors(noisy: NoisyValues) -> Fit:
    """Return the mean over the factors by their shots, for data with nothing to extrapolate."""
    terms, coefficients = noisy.terms, noisy.observables.coefficients
    shares = terms.shots / terms.shots.sum(axis=0)
    errors = coefficients @ np.einsum("ft,ftc->tc", shares, terms.errors)
    return Fit(
        coefficients @ (shares * terms.values).sum(axis=0), noisy.layout.variance(errors), {}
    )


def interpolation_weights(
    points: np.ndarray | Sequence[float] | float, knots: np.ndarray | Sequence[float]
) -> np.ndarray:
    """Return each knot's weight in a linear interpolation, shape (knots, *points)."""
    return np.array([np.interp(points, knots, row) for row in np.eye(len(knots))])


def place_on_axis(factor: float, factors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return where a noise factor lies on a measured axis, which has `factors` at `places`.

    `places` has the factors on its last axis. Past the last one, the axis grows in proportion.
    """
    weights = interpolation_weights(factor, np.r_[0, factors])[1:]
    return places @ weights * max(factor / factors[-1], 1)
