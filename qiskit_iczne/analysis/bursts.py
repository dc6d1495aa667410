"""Stretches of a run in which the device went bad, judged by skeletons and inverted circuits."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from ..data import CircuitKind, Samples, group_by

#: A burst starts at this many standard errors above the run's usual count of flipped bits, and
#: takes in the cycles next to it from the lower figure.
STARTS, SPREADS = 5.0, 2.0
#: With very many shots, slow drift is significant too. A burst is at least this much worse.
MIN_RISE = 1.25
#: The allowance for twirl scatter where no cycle has two twirls of a circuit to measure it by.
_UNKNOWN_SCATTER = 9.0


def _twirl_scatter(
    flips: np.ndarray, variances: np.ndarray, circuits: np.ndarray, rows: Samples
) -> np.ndarray:
    """Return by how much each row's variance may exceed its shot noise.

    Twirls of a coherent error scatter widely. They are compared within a cycle, where a burst
    adds little. With few of them the scatter is poorly known, and Student's t sets the margin.
    """
    flips = flips - (np.bincount(circuits, flips) / np.bincount(circuits))[circuits]
    cells = [
        (key[0], len(cell) - 1, flips[cell].var(ddof=1) / variances[cell].mean())
        for key, cell in group_by(rows.factors, rows.sets, rows.cycles)
        if len(cell) > 1
    ]
    if not cells:
        return np.full(len(flips), _UNKNOWN_SCATTER)
    factors, counts, scatter = map(np.array, zip(*cells, strict=True))
    # The cycle in which a burst starts or ends must not hide it.
    scatter = np.minimum(scatter, 20 * max(np.median(scatter), 1))
    squares, freedom = (
        np.bincount(factors, weights, rows.factors.max() + 1)
        for weights in (counts * scatter, counts)
    )
    ratios = np.maximum(squares / np.maximum(freedom, 1), squares.sum() / freedom.sum())
    margin = -stdtrit(freedom.sum(), ndtr(-STARTS)) / STARTS
    return np.maximum(ratios, 1)[rows.factors] * margin**2


def _scores(
    flips: np.ndarray, variances: np.ndarray, circuits: np.ndarray, cycles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one factor's rows, return the cycles, their excess in standard errors, and their rise."""
    numbers, cycle = np.unique(cycles, return_inverse=True)
    circuit = np.unique(circuits, return_inverse=True)[1]
    rows = np.bincount(cycle)

    def usual(values: np.ndarray, good: np.ndarray) -> np.ndarray:
        """Each row's circuit's mean over good rows, or over all if it has no good row."""
        weights = good + 1e-9
        return (np.bincount(circuit, weights * values) / np.bincount(circuit, weights))[circuit]

    # Start from the best quarter, so that a long burst cannot pass for the norm.
    excess = np.bincount(cycle, flips - usual(flips, np.ones(len(flips)))) / rows
    good = excess <= np.quantile(excess, 0.25)
    for _ in range(3):
        expected = np.bincount(cycle, usual(flips, good[cycle]))
        variance = np.bincount(cycle, np.maximum(variances, usual(variances, good[cycle])))
        variance *= 1 + rows / rows[good].sum()
        scores = (np.bincount(cycle, flips) - expected) / np.sqrt(variance + 1e-12)
        good = scores < (STARTS + SPREADS) / 2
    return numbers, scores, np.bincount(cycle, flips) / np.maximum(expected, 1e-3 * rows)


def find_bursts(samples: Samples) -> list[dict[str, Any]]:
    """Return each burst's cycles, its place as shares of the PUB's rows, and its rise in flips."""
    inverted = samples[np.isin(samples.kinds, (CircuitKind.SKELETON, CircuitKind.INVERTED))]
    if len(inverted.bits) == 0:
        return []
    counts = np.bitwise_count(inverted.bits).sum(axis=-1)
    flips, shots = counts.mean(axis=1), counts.shape[1]
    variances = (counts.var(axis=1) + 1 / shots) / max(shots - 1, 1)
    keys = np.column_stack([inverted.sets, inverted.kinds, inverted.bases])
    circuits = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    variances *= _twirl_scatter(flips, variances, circuits, inverted)
    numbers = np.unique(samples.cycles)
    score, rise = np.zeros(len(numbers)), np.ones(len(numbers))
    for _, rows in group_by(inverted.factors):
        cycles, scores, rises = _scores(
            flips[rows], variances[rows], circuits[rows], inverted.cycles[rows]
        )
        where = np.searchsorted(numbers, cycles)
        worse = (scores > score[where]) & (rises > MIN_RISE)
        score[where[worse]], rise[where[worse]] = scores[worse], rises[worse]
    raised = np.flatnonzero(score > SPREADS)
    bursts = []
    for stretch in np.split(raised, np.flatnonzero(np.diff(raised) > 1) + 1):
        if score[stretch].max(initial=0) > STARTS:
            bursts.append(
                {
                    "cycles": numbers[stretch].tolist(),
                    "start": float(np.mean(samples.cycles < numbers[stretch[0]])),
                    "end": float(np.mean(samples.cycles <= numbers[stretch[-1]])),
                    "rise": float(rise[stretch].max()),
                }
            )
    return bursts
