"""Whether a device has changed since its readout and its skeleton were measured.

Each later run adds a few rows. The latest run, the latest two, four and so on are each compared
with all that came before, so that a large change shows at once and a small one in time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import stdtr
from scipy.stats import binom

from ...data import CircuitKind, Samples, calibration_patterns, group_by, unpack

#: The chance that a check finds drift on a steady device, at most.
FALSE_ALARMS = 0.005
#: A reused calibration may be off by this share of its errors, before a check can notice.
UNSEEN_DRIFT = 0.15
#: The scatter is never taken as less than shot noise, which is worth so many degrees of freedom.
_STEADY_SCATTER = 20


def _wrong_readings(rows: Samples, width: int) -> np.ndarray:
    """Shape (rows, qubits): how many of a calibration row's shots each qubit misread."""
    prepared = calibration_patterns(rows.sets, width)
    return (unpack(rows.bits, width) ^ prepared[:, None]).sum(axis=1, dtype=int)


def readout_drift(recalled: Samples, check: Samples, width: int) -> float:
    """Return the share by which reused readout errors may be off. A check can hint at more."""
    before, now = (_wrong_readings(rows, width).sum() for rows in (recalled, check))
    expected = (before + 1) * len(check.sets) / len(recalled.sets)
    beyond_chance = max((now - expected) ** 2 - 3 * (expected + 1), 0) ** 0.5
    return max(UNSEEN_DRIFT, beyond_chance / expected)


def _uneven_split(wrong: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """Return the chance that the recent rows have so few, or so many, of each column's counts."""
    late = wrong[recent].sum(axis=0)
    split = binom(wrong.sum(axis=0), recent.mean())
    return 2 * np.minimum(split.cdf(late), split.sf(late - 1))


def _readout_chances(rows: Samples, recent: np.ndarray, width: int) -> Iterator[float]:
    """Yield the chance of so large a change in wrong readings: of all qubits, and of any one."""
    wrong = _wrong_readings(rows, width)
    prepared = calibration_patterns(rows.sets, width)
    yield float(_uneven_split(wrong.sum(axis=1), recent))
    each = _uneven_split(np.hstack([wrong, wrong * prepared, wrong * (1 - prepared)]), recent)
    yield each.min() * len(each)


def _skeleton_chances(rows: Samples, recent: np.ndarray) -> Iterator[float]:
    """Yield the chance of so large a change in flipped bits, at all factors or at any one."""
    counts = np.bitwise_count(rows.bits).sum(axis=-1)
    flips = counts.mean(axis=1)
    shots = counts.shape[1]
    cells = []
    for (factor, _), circuit in group_by(rows.factors, rows.bases):
        early = circuit[~recent[circuit]]
        late = circuit[recent[circuit]]
        if len(early) and len(late):
            shot_noise = (counts[circuit].var() + 1 / shots) / shots
            deviation = np.sqrt(shot_noise * (1 / len(early) + 1 / len(late)))
            change = (flips[late].mean() - flips[early].mean()) / deviation
            squares = len(early) * flips[early].var() / shot_noise
            cells.append((factor, change, squares, len(early) - 1))
    if cells:
        factors, changes, squares, freedom = np.array(cells).T
        # Twirls of a coherent error scatter by more than shot noise.
        scatter = max(squares.sum() / max(freedom.sum(), 1), 1)
        parts = [changes, *(changes[factors == factor] for factor in set(factors))]
        score = max(abs(part.sum()) / np.sqrt(len(part) * scatter) for part in parts)
        yield 2 * len(parts) * stdtr(freedom.sum() + _STEADY_SCATTER, -score)


def has_drifted(rows: Samples, width: int) -> bool:
    """Judge calibration and skeleton rows, whose `cycles` count the runs that they come from."""
    tests: dict[CircuitKind, Callable[..., Iterator[float]]] = {
        CircuitKind.CALIBRATION: partial(_readout_chances, width=width),
        CircuitKind.SKELETON: _skeleton_chances,
    }
    for kind, chances in tests.items():
        own = rows[rows.kinds == kind]
        latest = int(own.cycles.max(initial=0))
        for doubling in range(latest.bit_length() + 1 if latest else 0):
            recent = own.cycles > max(latest - 2**doubling, 0)  # The full measurement never is.
            # Three tests share the false alarms, and each longer stretch gets half as many.
            if min(chances(own, recent), default=1) < FALSE_ALARMS / 3 / 2 ** (doubling + 1):
                return True
    return False
