"""Bursts: stretches of a run in which the device went bad.

They are judged only by the circuits that should return all zeros, so that leaving a burst out
cannot steer a value. One test, `excess_flips`, is applied along two axes of time: from cycle to
cycle, and from shot to shot within a job. The second works because IBM's service takes the first
shot of every row, then the second shot of every row, and so on.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from .. import metadata
from ..arrays import group_by
from ..data import Samples
from ..planning.kinds import KINDS, is_calibration
from ..readout_errors import came_from_counts

#: A burst starts at this number of standard errors above the run's usual count of flipped bits.
STARTS = 5.0
#: A burst takes in the stretches next to it that are this number of standard errors above.
SPREADS = 2.0
#: A cycle below this number of standard errors is quiet, and shows how far twirls usually scatter.
_QUIET = 0.5
#: With very many shots a slow drift is significant too, so a burst must also have this many times
#: the usual flips.
MIN_RISE = 1.25
#: The variance between twirls, in units of shot noise, that is assumed until twirls show their own.
#: It has the weight of one pair of twirls.
_UNKNOWN_SCATTER = 9.0
#: A scatter between twirls is huge from this multiple of the median scatter.
_HUGE_SCATTER = 20
#: The most stretches into which the shots of a job are divided.
STRETCHES = 16


@dataclass(frozen=True)
class ShotBurst:
    """A burst in the shots from `start` up to `stop` of every row of a job."""

    start: int
    stop: int
    rise: float


def _probes(samples: Samples) -> Samples:
    """Return the rows of the circuits that return all zeros without noise."""
    return samples.of_kinds(*(number for number, kind in KINDS.items() if kind.returns_to_zero))


def excess_flips(
    flips: np.ndarray, variances: np.ndarray, circuits: np.ndarray, cycles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compare the flipped bits in each stretch of time with those in the good stretches.

    Args:
        flips: Shape (rows,): the mean number of flipped bits.
        variances: Shape (rows,): the variance of `flips`.
        circuits: Shape (rows,): equal for rows that should flip equally many.
        cycles: Shape (rows,): the stretch of time.

    Returns:
        The stretches, the excess of each in standard errors, and its flips over the usual.
    """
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
        variance *= 1 + rows / rows[good].sum()  # The expected flips are uncertain too.
        scores = (np.bincount(cycle, flips) - expected) / np.sqrt(variance + 1e-12)
        good = scores < (STARTS + SPREADS) / 2
    return numbers, scores, np.bincount(cycle, flips) / np.maximum(expected, 1e-3 * rows)


def raised_stretches(scores: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each burst, given the excess at each in standard errors."""
    raised = np.flatnonzero(scores > SPREADS)
    stretches = np.split(raised, np.flatnonzero(np.diff(raised) > 1) + 1)
    return [stretch for stretch in stretches if scores[stretch].max(initial=0) > STARTS]


class _ProbeRows(NamedTuple):
    """The rows of one PUB that should return all zeros. Each field has the shape (rows,).

    Attributes:
        flips: The mean number of flipped bits.
        variances: The variance that shot noise gives `flips`.
        witnesses: Equal for rows that are judged together. Each noise factor is one witness, and
            the circuits that are not folded are another.
        circuits: Among the rows of one witness, equal for those that differ only in their twirl.
        cycles: The cycle in which the row ran.
    """

    flips: np.ndarray
    variances: np.ndarray
    witnesses: np.ndarray
    circuits: np.ndarray
    cycles: np.ndarray

    @classmethod
    def of(cls, probes: Samples) -> "_ProbeRows":
        counts = np.bitwise_count(probes.bits).sum(axis=-1)
        shots = counts.shape[1]
        shared = np.isin(probes.kinds, list(filter(is_calibration, KINDS)))
        keys = np.column_stack([probes.sets * ~shared, probes.kinds, probes.bases])
        folded = np.isin(probes.kinds, probes.kinds[probes.factors > 0])
        return cls(
            flips=counts.mean(axis=1),
            variances=(counts.var(axis=1) + 1 / shots) / max(shots - 1, 1),
            witnesses=np.where(folded, probes.factors + 1, 0),
            circuits=np.unique(keys, axis=0, return_inverse=True)[1].ravel(),
            cycles=probes.cycles,
        )


def _twirl_scatter(rows: _ProbeRows, periods: np.ndarray) -> np.ndarray:
    """Return the factor by which each row's variance may exceed its shot noise.

    Twirls of a coherent error scatter widely. That is measured between twirls of one circuit that
    have the same entry in `periods`, because a burst hits those alike. With few such twirls the
    scatter is poorly known, and Student's t sets the margin.
    """
    groups = [
        (witness, period, len(own) - 1, rows.flips[own].var(ddof=1) / rows.variances[own].mean())
        for (witness, _, period), own in group_by(rows.witnesses, rows.circuits, periods)
        if len(own) > 1
    ]
    if not groups:
        return np.full(len(periods), _UNKNOWN_SCATTER)
    witnesses, when, counts, scatter = map(np.array, zip(*groups, strict=True))
    # The cycle in which a burst starts or ends must not hide it. So a huge scatter is capped, and
    # left out if only one period has it and the witness's other periods show what is usual.
    most = _HUGE_SCATTER * max(np.median(scatter), 1)
    huge = scatter > most
    if len(set(when[huge])) == 1:
        counts = counts * ~(huge & np.isin(witnesses, witnesses[~huge]))
    squares, freedom = (
        np.bincount(witnesses, weights, rows.witnesses.max() + 1)
        for weights in (counts * np.minimum(scatter, most), counts)
    )
    # Coherent errors scatter more at a high noise factor, so one witness cannot vouch for another.
    by_witness = (squares + _UNKNOWN_SCATTER) / (freedom + 1)
    ratios = np.maximum(by_witness, max(squares.sum() / freedom.sum(), 1))
    margin = -stdtrit(freedom.sum(), ndtr(-STARTS)) / STARTS
    return ratios[rows.witnesses] * margin**2


def _score_cycles(
    rows: _ProbeRows, scatter: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the excess in standard errors, and the rise in flips, of the cycles in `numbers`.

    A cycle is judged by each witness alone and by all together, and the highest excess counts.
    """
    variances = rows.variances * scatter
    scores, rises = np.zeros((2, rows.witnesses.max() + 1, len(numbers)))
    for (witness,), own in group_by(rows.witnesses):
        cycles, *found = excess_flips(
            rows.flips[own], variances[own], rows.circuits[own], rows.cycles[own]
        )
        where = witness, np.searchsorted(numbers, cycles)
        scores[where], rises[where] = found
    together = scores.sum(axis=0) / np.sqrt(np.maximum(np.count_nonzero(rises, axis=0), 1))
    rise = (rises * (scores > 1)).max(axis=0)  # A rise within one standard error is chance.
    alone = (scores * (rises > MIN_RISE)).max(axis=0)
    return np.maximum(alone, together * (rise > MIN_RISE)), rise


def find_cycle_bursts(samples: Samples) -> list[metadata.Burst]:
    """Return the bursts among one PUB's cycles, in the form of ``metadata["bursts"]``."""
    probes = _probes(samples)
    if len(probes.bits) == 0:
        return []
    rows, numbers = _ProbeRows.of(probes), np.unique(samples.cycles)
    # Few circuits have two twirls in one cycle, so the first look has to be cautious. The second
    # takes all cycles that the first found quiet as one period, and so knows the scatter better.
    scatter = _twirl_scatter(rows, rows.cycles)
    quiet = numbers[_score_cycles(rows, scatter, numbers)[0] < _QUIET]
    periods = np.where(np.isin(rows.cycles, quiet), -1, rows.cycles)
    score, rise = _score_cycles(rows, np.minimum(scatter, _twirl_scatter(rows, periods)), numbers)
    return [
        {
            "cycles": numbers[stretch].tolist(),
            "start": float(np.mean(samples.cycles < numbers[stretch[0]])),
            "end": float(np.mean(samples.cycles <= numbers[stretch[-1]])),
            "rise": float(rise[stretch].max()),
        }
        for stretch in raised_stretches(score)
    ]


def _bursts_of_job(counts: np.ndarray, weights: np.ndarray) -> list[ShotBurst]:
    """Return the bursts in counts of flipped bits, shape (rows, shots)."""
    shots = counts.shape[1]
    flips = weights @ counts
    # Each row is compared with itself, so the scatter between twirls does not enter.
    variances = weights**2 @ (counts - counts.mean(axis=1, keepdims=True)) ** 2
    variances = variances * shots / (shots - 1) + 0.1  # Not zero, even if no bit flipped.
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
        probes = _probes(samples)
        for (job,), rows in group_by(probes.jobs):
            # Shots that were rebuilt from counts have lost their order.
            if probes.bits.shape[1] > 1 and not came_from_counts(probes.bits[rows]):
                flipped = np.bitwise_count(probes.bits[rows]).sum(axis=-1, dtype=float)
                counts.setdefault(job, []).append(flipped)
                # A row that is near random already can get no worse.
                survival = np.maximum(1 - 2 * flipped.mean(axis=1) / width, 0)
                weights.setdefault(job, []).append(survival)
    found = {j: _bursts_of_job(np.vstack(counts[j]), np.concatenate(weights[j])) for j in counts}
    return {job: bursts for job, bursts in found.items() if bursts}


def describe_shot_bursts(
    samples: Samples, bursts: Mapping[int, Sequence[ShotBurst]]
) -> list[metadata.Burst]:
    """Return the bursts within jobs that hit a PUB, in the form of ``metadata["bursts"]``."""
    described: list[metadata.Burst] = []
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
    """Return the rows without the shots in bursts.

    All rows must keep the same number of shots. So either the rows of other jobs are cut short too,
    or a job that has few shots left is left out, whichever keeps more shots.
    """
    good = np.ones(samples.bits.shape[:2], bool)
    for job, its_bursts in bursts.items():
        for burst in its_bursts:
            good[samples.jobs == job, burst.start : burst.stop] = False
    if good.all():
        return samples
    left = good.sum(axis=1)
    # A cycle that spans jobs is one twirl of paired circuits, so it is kept or left out as a whole.
    for _, rows in group_by(samples.cycles):
        left[rows] = left[rows].min()
    circuits = group_by(samples.kinds, samples.factors, samples.bases)
    most = min(left[rows].max() for _, rows in circuits)  # Every circuit keeps a row.
    shots = max(np.unique(left[left <= most]), key=lambda n: n * np.count_nonzero(left >= n))
    kept, good = samples[left >= shots], good[left >= shots]
    first = good & (np.cumsum(good, axis=1) <= shots)
    return replace(kept, bits=kept.bits[first].reshape(len(good), shots, -1))
