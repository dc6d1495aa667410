"""What the members of a pool have in common, and how they inform each other.

A pool is normally the terms of one parameter set. In a long sweep it is one term in all parameter
sets instead, because those are more alike. Each member has a grid of rates and of *models*, where a
model is a bend together with a size of the other decays. The pool has one model, and one *choice*:
an offset that is common to all rates, together with how far each rate may stray from it.

A member may instead have a fast part. Its rate then says nothing of the pool's choice.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from . import constants
from .echo import RatePrior
from .model import log_student, normalized, student_falloff, widening_grid

#: The common offsets that are tried, in units of their prior width.
_COMMON = widening_grid(1.0, 8.0, 19)


@dataclass(frozen=True)
class Hierarchy:
    """The values that a pool chooses among.

    Attributes:
        bends: Those of `constants.BENDS` that are tried.
        sizes: Multiples of `constants.OTHERS`, one of them 1, each with its prior chance.
        spreads: Multiples of `constants.OWN_RATE_WIDTH`, all equally likely.
    """

    bends: tuple[float, ...]
    sizes: dict[float, float]
    spreads: tuple[float, ...]

    @classmethod
    def of(cls, prior: RatePrior, *, of_sets: bool) -> Hierarchy:
        """Return the values for a pool of terms, or if `of_sets` for a pool of parameter sets."""
        if prior.single.all():
            return cls(constants.BENDS[:1], {1.0: 1.0}, (1.0,))
        large = {constants.LARGE_OTHERS: constants.LARGE_CHANCE}
        if of_sets:
            return cls(constants.BENDS, constants.OTHERS_SIZES | large, constants.RATE_SPREADS)
        # That all terms of a set are such outliers is as rare as that two are.
        return cls(
            constants.BENDS, {1.0: 1.0, constants.LARGE_OTHERS: constants.LARGE_CHANCE**2}, (1.0,)
        )

    @property
    def own_model(self) -> np.ndarray:
        """The chance of a member's model (columns), given the pool's (rows)."""
        chances = {1.0: constants.OUTLIER_CHANCE, constants.LARGE_OTHERS: constants.LARGE_CHANCE}
        outliers = np.array([chances.get(size, 0.0) for size in self.sizes])
        sizes = (1 - outliers.sum()) * np.eye(len(outliers)) + outliers
        return np.kron(np.eye(len(self.bends)), sizes)

    @property
    def fast_weights(self) -> np.ndarray:
        """What the pool's model multiplies the chance of a fast part by, shape (bends, sizes).

        A term that follows one decay closely in all its sets is less likely to have one in any.
        """
        return np.tile(np.minimum([*self.sizes], 1.0), (len(self.bends), 1))

    @property
    def log_prior(self) -> np.ndarray:
        """The log prior of the pool, shape (models, choices)."""
        offsets = log_student(_COMMON) + np.log(np.gradient(_COMMON))
        sizes = np.tile(np.log([*self.sizes.values()]), len(self.bends))
        return sizes[:, None] + np.tile(offsets, len(self.spreads))

    def rate_chances(self, offsets: np.ndarray, prior: RatePrior) -> np.ndarray:
        """Return the prior of each term's steps in ln k, shape (terms, choices, rates).

        Heavy tails leave each rate free to differ from the rest.
        """
        steps = np.gradient(offsets, axis=1)
        common = prior.common_width[:, None] * _COMMON
        # No width may be finer than the grids can show.
        coarseness = steps.min(axis=1)[:, None] ** 2 + 2 * np.gradient(common, axis=1) ** 2
        squares = (offsets[:, None] - common[..., None]) ** 2
        chances = np.empty((len(offsets), len(self.spreads), *squares.shape[1:]))
        for i, spread in enumerate(self.spreads):
            own = prior.own_width**2 + (spread**2 - 1) * constants.OWN_RATE_WIDTH**2 * ~prior.single
            falloff = student_falloff(squares * (1 / (own[:, None] + coarseness / 6))[..., None])
            weights = steps[:, None] / falloff
            chances[:, i] = weights * (1 / np.einsum("tcr->tc", weights))[..., None]
        return chances.reshape(len(offsets), -1, offsets.shape[1])


def slow_rate_chances(offsets: np.ndarray, prior: RatePrior) -> np.ndarray:
    """Return the prior of the rates of terms with a fast part: even between 0 and the echo's."""
    below = log_ndtr(-offsets / np.hypot(prior.common_width, prior.own_width)[:, None])
    return normalized(offsets + np.log(np.gradient(offsets, axis=1)) + below)


class Evidence:
    """What the values of one parameter set's terms say of the pool's model and choice.

    Args:
        hierarchy: The models and choices.
        log_likelihood: Shape (terms, bends, sizes + 1, rates). The last size has a fast part.
        offsets: Shape (terms, rates): the grid of ln k, from the centre of its prior.
        prior: The prior on the rates.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        log_likelihood: np.ndarray,
        offsets: np.ndarray,
        prior: RatePrior,
    ) -> None:
        self._hierarchy, self.prior = hierarchy, prior
        fast = prior.fast_chance[:, None, None]
        self._rates = hierarchy.rate_chances(offsets, prior)
        likelihood = normalized(log_likelihood, axis=(1, 2, 3))
        plain = (1 - fast[..., None]) * likelihood[:, :, :-1]
        self._plain = plain.reshape(len(offsets), -1, offsets.shape[1])
        self._fast = fast * likelihood[:, :, -1] * slow_rate_chances(offsets, prior)[:, None]
        with_fast = self._fast.sum(axis=-1, keepdims=True) * hierarchy.fast_weights
        with_fast = with_fast.reshape(len(offsets), -1, 1)
        self._evidence = hierarchy.own_model @ self._plain @ self._rates.mT + (with_fast + 1e-300)

    @property
    def log(self) -> np.ndarray:
        """The log evidence, shape (terms, models, choices)."""
        return np.log(self._evidence)

    def of_terms(self, chosen: np.ndarray) -> np.ndarray:
        """Return the evidence of the `chosen` terms. They share shots, so many count as fewer."""
        most = constants.INDEPENDENT_TERMS
        return most / max(chosen.sum(), most) * self.log[chosen].sum(axis=0)

    def chances(self, pool: np.ndarray) -> np.ndarray:
        """Return each term's posterior over its grid, given the summed `log` of its pool."""
        shared = normalized(self._hierarchy.log_prior + pool, axis=(-2, -1))
        weights = shared / self._evidence
        plain = self._plain * (self._hierarchy.own_model.T @ weights @ self._rates)
        terms, bends, rates = self._fast.shape
        by_model = weights.sum(axis=-1).reshape(terms, bends, -1) * self._hierarchy.fast_weights
        fast = self._fast * by_model.sum(axis=-1, keepdims=True)
        return np.concatenate([plain.reshape(terms, bends, -1, rates), fast[:, :, None]], axis=2)
