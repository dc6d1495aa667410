"""The readout calibration: prepare basis states, and count how often each qubit is misread."""

from collections.abc import Hashable

import numpy as np
from scipy.stats import binom

from ..circuits.template import FLIP
from ..circuits.twirling import TwirledCircuit
from ..data import Budget, CircuitKey, Plan, Samples, join_samples, unpack
from ..options import ICZNEOptions
from ..planning.kinds import Calibration, only_final_slots
from ..planning.pub import Pub
from ..readout_errors import ReadoutErrors, mix_shots

READOUT = 2
#: A qubit is faulty if its two states differ by less than this in the probability of reading 1.
MIN_CONTRAST = 0.25
#: A reused calibration may be off by this share of its errors before a check can notice.
UNSEEN_DRIFT = 0.15
#: The most pairs of rows that a check for drift has.
_MOST_CHECK_PAIRS = 8


class ReadoutCalibration(Calibration):
    """Measures each qubit's chance of misreading a 0 and a 1."""

    number = READOUT

    def setup(self, pub: Pub, options: ICZNEOptions) -> tuple[int, ...] | None:
        """Run unless the option ``readout`` turns the correction off."""
        return None if options.readout == "none" else ()

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Return one slot on each qubit. It has the pulses of every other circuit's final slot."""
        return only_final_slots(pub, plan)

    def sharing_key(self, pub: Pub, plan: Plan) -> Hashable:
        """Return the gates of a slot, on which alone its circuit depends."""
        gates = pub.circuit.gates
        return gates.lean_basis if plan.form.segment else gates.euler_basis

    def endings(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Flip the qubits of each row's pattern."""
        return FLIP * patterns(sets, len(plan.qubits))

    def rows(self, pub: Pub, plan: Plan, budget: Budget) -> dict[CircuitKey, int]:
        """Return whole pairs of rows."""
        pairs = -(-budget.calibration_shots // (2 * plan.shots_per_twirl))
        return {CircuitKey(READOUT, 0, 0): 2 * pairs}

    def check_rows(self, plan: Plan, rows: float, call: int) -> dict[CircuitKey, int]:
        """Return a few whole pairs of rows."""
        return {CircuitKey(READOUT, 0, 0): 2 * min(max(round(rows / 2), 1), _MOST_CHECK_PAIRS)}

    def estimate(
        self, recalled: Samples, fresh: Samples, plan: Plan, readout: ReadoutErrors
    ) -> ReadoutErrors:
        """Return the readout errors, or none if the result is to be left uncorrected."""
        if plan.readout == "none":
            return readout
        width = len(plan.qubits)
        flips, stds = _flip_rates(join_samples([recalled, fresh]), width)
        if len(recalled):
            stds = np.hypot(stds, _possible_drift(recalled, fresh, width) * flips)
        faulty = 1 - flips.sum(axis=1) < np.maximum(MIN_CONTRAST, 4 * np.hypot(*stds.T))
        usable = ~faulty[:, None]
        return ReadoutErrors(flips * usable, stds * usable, faulty, m3=plan.readout == "m3")

    def change_chances(self, rows: Samples, recent: np.ndarray, width: int) -> list[float]:
        """Test for a change in the wrong readings of all qubits together, and of any one qubit."""
        wrong, prepared = _wrong_readings(rows, width), patterns(rows.sets, width)
        each = _uneven_split(np.hstack([wrong, wrong * prepared, wrong * (1 - prepared)]), recent)
        return [float(_uneven_split(wrong.sum(axis=1), recent)), each.min() * len(each)]


def patterns(numbers: np.ndarray, width: int) -> np.ndarray:
    """Return the bits that the rows with these numbers prepare, shape (rows, width).

    Rows 2k and 2k + 1 are complements, so each qubit spends half of its shots in each state. The
    pairs are Walsh patterns, so each qubit meets its neighbours in both of their states.
    """
    pair, flipped = np.divmod(numbers[:, None], 2)
    return ((np.bitwise_count(pair & np.arange(width)) + flipped) % 2).astype(np.uint8)


def _flip_rates(rows: Samples, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `ReadoutErrors.flips` that the rows show, and their standard errors."""
    prepared = patterns(rows.sets, width)
    shots = rows.bits.shape[1]
    wrong = np.zeros((shots, width, 2))  # Summed over the rows, by the shot's position.
    for pattern, bits in zip(prepared, mix_shots(rows.bits), strict=True):
        wrong[:, np.arange(width), pattern] += unpack(bits, width) ^ pattern
    count = np.stack([(prepared == state).sum(axis=0) for state in (0, 1)], axis=1)
    flips = wrong.mean(axis=0) / count
    variance = flips * (1 - flips) / (count * shots)
    # A sampler that reuses its seed repeats errors at the same position in every row.
    by_position = (wrong / count).var(axis=0) / max(shots - 1, 1)
    return flips, np.sqrt(np.where(by_position > 2 * variance, by_position, variance))


def _wrong_readings(rows: Samples, width: int) -> np.ndarray:
    """Return how many of each row's shots each qubit misread, shape (rows, qubits)."""
    prepared = patterns(rows.sets, width)
    return (unpack(rows.bits, width) ^ prepared[:, None]).sum(axis=1, dtype=int)


def _possible_drift(recalled: Samples, check: Samples, width: int) -> float:
    """Return the share by which reused errors may be off. This call's check can hint at more."""
    before, now = (_wrong_readings(rows, width).sum() for rows in (recalled, check))
    expected = (before + 1) * len(check.sets) / len(recalled.sets)
    beyond_chance = max((now - expected) ** 2 - 3 * (expected + 1), 0) ** 0.5
    return max(UNSEEN_DRIFT, beyond_chance / expected)


def _uneven_split(wrong: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """Return the chance that a steady device splits each column's counts this unevenly."""
    late = wrong[recent].sum(axis=0)
    split = binom(wrong.sum(axis=0), recent.mean())
    return 2 * np.minimum(split.cdf(late), split.sf(late - 1))
