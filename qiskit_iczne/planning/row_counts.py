"""The rows that one round runs of one PUB, and the way from shares of shots to whole rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..analysis.method import interpolation_weights
from ..data import SKELETON_BASES, CircuitKind, Observables, PubSettings
from .allocation import INVERTED_SHARE, Allocation


class CircuitKey(NamedTuple):
    """One circuit of a parameter set. The fields are as in `Samples`."""

    kind: CircuitKind
    factor: int
    basis: int


@dataclass(frozen=True)
class RowCounts:
    """The rows to run for one PUB in one round. The arrays have one entry a circuit and set.

    Attributes:
        rows: How many twirls of it.
        calibration: The numbers of the calibration patterns to run.
    """

    sets: np.ndarray
    kinds: np.ndarray
    factors: np.ndarray
    bases: np.ndarray
    rows: np.ndarray
    calibration: range

    @classmethod
    def of(
        cls, rows_by_set: Mapping[int, Mapping[CircuitKey, int]], calibration: range
    ) -> RowCounts:
        """Return the counts that give each parameter set these rows of its circuits."""
        entries = (
            (number, *entry) for number, rows in rows_by_set.items() for entry in rows.items()
        )
        return cls.from_entries(entries, calibration)

    @classmethod
    def from_entries(
        cls, entries: Iterable[tuple[int, CircuitKey, int]], calibration: range
    ) -> RowCounts:
        """Return the counts from entries of a set, a circuit and its rows."""
        table = [(number, *circuit, count) for number, circuit, count in entries if count]
        sets, kinds, factors, bases, rows = np.array(table, int).reshape(-1, 5).T
        return cls(sets, kinds, factors, bases, rows, calibration)


def list_circuits(settings: PubSettings, bases: Sequence[int]) -> list[CircuitKey]:
    """Return the circuits of a parameter set that needs these bases."""
    bases_of = {
        CircuitKind.EXPECTATION: bases,
        CircuitKind.INVERTED: [0],
        CircuitKind.SKELETON: range(SKELETON_BASES),
        CircuitKind.ECHO: bases,
    }
    return [
        CircuitKey(kind, factor, basis)
        for kind, its_bases in bases_of.items()
        for factor in settings.factors_of(kind)
        for basis in its_bases
    ]


def _basis_weights(observables: Observables) -> tuple[np.ndarray, np.ndarray]:
    """Return the bases in use, and the greatest share of an observable's norm that each has."""
    bases, basis_of = np.unique(observables.bases, return_inverse=True)
    squares = observables.coefficients.power(2).tocoo()
    cells, cell_of = np.unique(
        squares.row * len(bases) + basis_of[squares.col], return_inverse=True
    )
    relative = np.bincount(cell_of, squares.data / squares.sum(axis=1)[squares.row])
    weights = np.zeros(len(bases))
    np.maximum.at(weights, cells % len(bases), np.sqrt(relative))
    return bases, weights


def effective_bases(observables: Observables) -> float:
    """Return for how many bases to pay, to have the shot noise of equal shots in every basis.

    With shots in proportion to the weights w, the variance is (Σ w)² over all shots.
    """
    bases, weights = _basis_weights(observables)
    return min(float(weights.sum() ** 2), len(bases))


def basis_shares(observables: Observables) -> dict[int, float]:
    """Return the bases that the observables need, with shares that follow their coefficients."""
    bases, weights = _basis_weights(observables)
    # A term's variance is not known yet, so lean towards even shares.
    weights += 0.2 * weights.mean()
    return dict(zip(bases.tolist(), weights / weights.sum(), strict=True))


def scaling_kind(settings: PubSettings) -> CircuitKind:
    """Return the kind of circuit that measures how the noise scales."""
    return CircuitKind.SKELETON if settings.has_skeleton else CircuitKind.INVERTED


def _scaling_shares(allocation: Allocation, scaling_factors: Sequence[float]) -> np.ndarray:
    """The lowest factor is the yardstick and gets half. The others follow the fit's use of them."""
    use = interpolation_weights(allocation.factors, scaling_factors)
    shares = use[1:] @ allocation.shots.by_factor
    return np.r_[1, shares / max(shares.sum(), 1e-300)] / 2


def spread_shots(
    allocation: Allocation, settings: PubSettings, bases: Mapping[int, float]
) -> dict[CircuitKey, float]:
    """Return each circuit's part of an allocation, and the inverted circuits' on top of it."""
    by_factor, echo, scaling = allocation.shots
    scaling_factors = list(settings.factors_of(scaling_kind(settings)).values())
    shots: dict[CircuitKind, Any] = {
        CircuitKind.EXPECTATION: by_factor,
        CircuitKind.INVERTED: [INVERTED_SHARE * allocation.shots.total] * len(by_factor),
        CircuitKind.ECHO: [echo],
        scaling_kind(settings): scaling * _scaling_shares(allocation, scaling_factors),
    }
    shares = {
        CircuitKind.EXPECTATION: bases,
        CircuitKind.INVERTED: {0: 1.0},
        CircuitKind.SKELETON: dict.fromkeys(range(SKELETON_BASES), 1 / SKELETON_BASES),
        CircuitKind.ECHO: bases,
    }
    ranks = {kind: list(settings.factors_of(kind)) for kind in shots}
    return {
        c: shots[c.kind][ranks[c.kind].index(c.factor)] * shares[c.kind][c.basis]
        for c in list_circuits(settings, list(bases))
    }


def apportion(total: int, weights: np.ndarray, least: np.ndarray | int) -> np.ndarray:
    """Split `total` in proportion to the weights, with at least `least` for each."""
    least = np.broadcast_to(least, weights.shape)
    wanted = np.maximum(total * weights / weights.sum() - least, 1e-9)
    edges = np.round(np.cumsum(wanted) / wanted.sum() * (total - least.sum()))
    return least + np.diff(edges, prepend=0).astype(int)


def whole_rows(
    total: int, weights: Mapping[CircuitKey, float], least: int | None = None
) -> dict[CircuitKey, int]:
    """Split rows among circuits. Each gets two if they are plenty, to show the twirls' scatter."""
    least = min(least or (2 if total >= 8 * len(weights) else 1), total // len(weights))
    rows = apportion(total, np.array(list(weights.values())), least)
    return dict(zip(weights, rows.tolist(), strict=True))
