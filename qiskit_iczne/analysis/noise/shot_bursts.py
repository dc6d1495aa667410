"""Bursts within a job that runs shot by shot across its rows, where time is the shot's position."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data import Samples, group_by
from ..readout.calibration import came_from_counts
from .bursts import MIN_RISE, PROBES, excess_flips, raised_stretches

#: A job's shots are judged in at most so many stretches.
STRETCHES = 16


@dataclass(frozen=True)
class ShotBurst:
    """The shots from `start` up to `stop` of every row of a job, and their rise in flipped bits."""

    start: int
    stop: int
    rise: float


def _bursts_of_job(counts: np.ndarray, weights: np.ndarray) -> list[ShotBurst]:
    """Return the bursts in counts of flipped bits, shape (rows, shots)."""
    shots = counts.shape[1]
    flips = weights @ counts
    # Each row is compared with itself, so the scatter between twirls does not enter.
    variances = weights**2 @ (counts - counts.mean(axis=1, keepdims=True)) ** 2
    variances = variances * shots / (shots - 1) + 0.1
    stretch = np.arange(shots) * min(shots, STRETCHES) // shots
    _, scores, rises = excess_flips(flips, variances, np.zeros(shots, int), stretch)
    edges = np.searchsorted(stretch, np.arange(len(scores) + 1)).tolist()
    return [
        ShotBurst(edges[run[0]], edges[run[-1] + 1], float(rises[run].max()))
        for run in raised_stretches(scores * (rises > MIN_RISE))
    ]


def find_shot_bursts(pubs: Iterable[tuple[Samples, int]]) -> dict[int, list[ShotBurst]]:
    """Return the bursts of each job that has any, from each PUB's samples and number of qubits."""
    counts: dict[int, list[np.ndarray]] = {}
    weights: dict[int, list[np.ndarray]] = {}
    for samples, width in pubs:
        probes = samples[np.isin(samples.kinds, PROBES)]
        for (job,), rows in group_by(probes.jobs):
            if probes.bits.shape[1] > 1 and not came_from_counts(probes.bits[rows]):
                flipped = np.bitwise_count(probes.bits[rows]).sum(axis=-1, dtype=float)
                counts.setdefault(job, []).append(flipped)
                # A row that is near random already can get no worse.
                survival = np.maximum(1 - 2 * flipped.mean(axis=1) / width, 0)
                weights.setdefault(job, []).append(survival)
    found = {j: _bursts_of_job(np.vstack(counts[j]), np.concatenate(weights[j])) for j in counts}
    return {job: bursts for job, bursts in found.items() if bursts}


def describe(samples: Samples, bursts: Mapping[int, Sequence[ShotBurst]]) -> list[dict[str, Any]]:
    """Return the bursts that hit a PUB, in the form of ``metadata["bursts"]``."""
    described = []
    for job in sorted(bursts.keys() & set(samples.jobs.tolist())):
        before = np.mean(samples.jobs < job)
        share = np.mean(samples.jobs == job)
        described += [
            {
                "cycles": np.unique(samples.cycles[samples.jobs == job]).tolist(),
                "start": float(before + share * burst.start / samples.bits.shape[1]),
                "end": float(before + share * burst.stop / samples.bits.shape[1]),
                "rise": burst.rise,
                "shots": [burst.start, burst.stop],
            }
            for burst in bursts[job]
        ]
    return described


def without_shot_bursts(samples: Samples, bursts: Mapping[int, Sequence[ShotBurst]]) -> Samples:
    """Return the most shots outside the bursts that leave all rows with as many.

    So either other jobs are cut short too, or a job that has few shots left is left out.
    """
    good = np.ones(samples.bits.shape[:2], bool)
    for job, its_bursts in bursts.items():
        for burst in its_bursts:
            good[samples.jobs == job, burst.start : burst.stop] = False
    if good.all():
        return samples
    left = good.sum(axis=1)
    circuits = group_by(samples.kinds, samples.factors, samples.bases)
    most = min(left[rows].max() for _, rows in circuits)  # Every circuit keeps a row.
    shots = max(np.unique(left[left <= most]), key=lambda n: n * np.count_nonzero(left >= n))
    kept, good = samples[left >= shots], good[left >= shots]
    first = good & (np.cumsum(good, axis=1) <= shots)
    return replace(kept, bits=kept.bits[first].reshape(len(good), shots, -1))
