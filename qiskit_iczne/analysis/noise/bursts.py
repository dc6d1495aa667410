"""Cycles of a run in which the device went bad, judged by the circuits that return to zero."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from ...data import CircuitKind, Samples, group_by

#: Without noise, these circuits return all zeros.
PROBES = (CircuitKind.SKELETON, CircuitKind.INVERTED, CircuitKind.ECHO)
#: A burst starts at this many standard errors above the run's usual count of flipped bits.
STARTS = 5.0
#: It takes in the cycles next to it from this many.
SPREADS = 2.0
#: With very many shots, slow drift is significant too. A burst is at least this much worse.
MIN_RISE = 1.25
#: The allowance for twirl scatter where no cycle has two twirls of a circuit to measure it by.
_UNKNOWN_SCATTER = 9.0


def _twirl_scatter(
    flips: np.ndarray,
    variances: np.ndarray,
    witnesses: np.ndarray,
    circuits: np.ndarray,
    cycles: np.ndarray,
) -> np.ndarray:
    """Return by how much each row's variance may exceed its shot noise.

    Twirls of a coherent error scatter widely. They are compared within a cycle, where a burst
    adds little. With few of them the scatter is poorly known, and Student's t sets the margin.
    """
    cells = [
        (key[0], len(cell) - 1, flips[cell].var(ddof=1) / variances[cell].mean())
        for key, cell in group_by(witnesses, circuits, cycles)
        if len(cell) > 1
    ]
    if not cells:
        return np.full(len(flips), _UNKNOWN_SCATTER)
    owners, counts, scatter = map(np.array, zip(*cells, strict=True))
    # The cycle in which a burst starts or ends must not hide it.
    scatter = np.minimum(scatter, 20 * max(np.median(scatter), 1))
    squares, freedom = (
        np.bincount(owners, weights, witnesses.max() + 1) for weights in (counts * scatter, counts)
    )
    ratios = np.maximum(squares / np.maximum(freedom, 1), squares.sum() / freedom.sum())
    margin = -stdtrit(freedom.sum(), ndtr(-STARTS)) / STARTS
    return np.maximum(ratios, 1)[witnesses] * margin**2


def excess_flips(
    flips: np.ndarray, variances: np.ndarray, circuits: np.ndarray, cycles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some rows, return their cycles, their excess in standard errors, and their rise."""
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


def raised_stretches(scores: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each burst, given the excess at each in standard errors."""
    raised = np.flatnonzero(scores > SPREADS)
    stretches = np.split(raised, np.flatnonzero(np.diff(raised) > 1) + 1)
    return [stretch for stretch in stretches if scores[stretch].max(initial=0) > STARTS]


def find_bursts(samples: Samples) -> list[dict[str, Any]]:
    """Return each burst's cycles, its place as shares of the PUB's rows, and its rise in flips."""
    probes = samples[np.isin(samples.kinds, PROBES)]
    if len(probes.bits) == 0:
        return []
    counts = np.bitwise_count(probes.bits).sum(axis=-1)
    flips = counts.mean(axis=1)
    shots = counts.shape[1]
    variances = (counts.var(axis=1) + 1 / shots) / max(shots - 1, 1)
    keys = np.column_stack(
        [probes.sets * (probes.kinds != CircuitKind.SKELETON), probes.kinds, probes.bases]
    )
    circuits = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    # The echo, and each factor of the others, is judged by itself.
    witnesses = np.where(probes.kinds == CircuitKind.ECHO, 0, probes.factors + 1)
    variances *= _twirl_scatter(flips, variances, witnesses, circuits, probes.cycles)
    numbers = np.unique(samples.cycles)
    scores, rises = np.zeros((2, witnesses.max() + 1, len(numbers)))
    for (witness,), rows in group_by(witnesses):
        cycles, *found = excess_flips(
            flips[rows], variances[rows], circuits[rows], probes.cycles[rows]
        )
        where = witness, np.searchsorted(numbers, cycles)
        scores[where], rises[where] = found
    together = scores.sum(axis=0) / np.sqrt(np.maximum(np.count_nonzero(rises, axis=0), 1))
    rise = (rises * (scores > 1)).max(axis=0)
    score = np.maximum((scores * (rises > MIN_RISE)).max(axis=0), together * (rise > MIN_RISE))
    return [
        {
            "cycles": numbers[stretch].tolist(),
            "start": float(np.mean(samples.cycles < numbers[stretch[0]])),
            "end": float(np.mean(samples.cycles <= numbers[stretch[-1]])),
            "rise": float(rise[stretch].max()),
        }
        for stretch in raised_stretches(score)
    ]
