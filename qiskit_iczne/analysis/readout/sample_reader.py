"""From rows of samples to readout-corrected values with their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data import SKELETON_BASES, ZERO, CircuitKind, PubInfo, Samples, Z, group_by
from ..errors import ErrorLayout
from ..noisy_values import NoisyValues, SkeletonValues, TwirlValues, ValuesByFactor
from .calibration import Calibration
from .terms import MAX_BINS, Averages, TermReader

_MAX_TWIRL_COLUMNS = 256


@dataclass(frozen=True)
class _ReadRows:
    """The quantities of each kind of circuit. The other fields are as in `NoisyValues`."""

    found: dict[CircuitKind, ValuesByFactor]
    layout: ErrorLayout
    by_twirl: dict[tuple[int, ...], TwirlValues]


class SampleReader:
    """Measures the parameter sets of one PUB, sharing the work that they have in common."""

    def __init__(self, info: PubInfo, calibration: Calibration) -> None:
        self._info, self._calibration = info, calibration
        width = len(info.settings.qubits)
        bits = np.eye(width, dtype=np.uint8) * Z
        with_p0 = TermReader(np.vstack([bits, np.full(width, ZERO, np.uint8)]), calibration)
        #: For each kind and basis, the numbers of the quantities that it gives, and their reader.
        self._readers = {(CircuitKind.INVERTED, 0): (np.arange(width + 1), with_p0)}
        if info.settings.has_skeleton:
            reader = TermReader(bits, calibration)
            for basis in range(SKELETON_BASES):
                numbers = basis * width + np.arange(width)
                self._readers[CircuitKind.SKELETON, basis] = numbers, reader
        self._selected: np.ndarray | None = None

    def _select(self, which: np.ndarray) -> None:
        if self._selected is not None and np.array_equal(which, self._selected):
            return
        chosen, self._scales = self._info.observables.select(which).normalized()
        self._observables, self._event_losses = chosen, None
        if (mid_circuit := self._info.mid_circuit) is not None:
            flips, faulty = self._calibration.flips, self._calibration.faulty
            losses = mid_circuit.losses(calibrated=np.where(faulty, 0.5, flips.mean(axis=1)))
            self._event_losses = losses[self._info.observables.terms_of(which)]
        read = {CircuitKind.EXPECTATION: chosen.terms}
        if self._info.settings.has_echo:
            read[CircuitKind.ECHO] = chosen.echo_terms
        self._readers = {key: r for key, r in self._readers.items() if key[0] not in read} | {
            (kind, basis): (numbers, TermReader(terms[numbers], self._calibration))
            for kind, terms in read.items()
            for (basis,), numbers in group_by(chosen.bases)
        }
        self._cones = (chosen.terms > 0).astype(np.float32) @ self._info.light_cones > 0
        self._selected = which

    def skeleton(self, samples: Samples) -> SkeletonValues:
        """Return the values from the skeleton's rows."""
        count = SKELETON_BASES * len(self._info.settings.qubits)
        reading = self._read(samples, {CircuitKind.SKELETON: count})
        return SkeletonValues(reading.found[CircuitKind.SKELETON], reading.layout)

    def measure(
        self, samples: Samples, which: np.ndarray, skeleton: SkeletonValues | None
    ) -> NoisyValues:
        """Return the values of the observables `which` from the rows of one parameter set."""
        self._select(which)
        settings = self._info.settings
        counts = {
            CircuitKind.EXPECTATION: len(self._cones),
            CircuitKind.INVERTED: len(settings.qubits) + 1,
            CircuitKind.ECHO: len(self._cones),
        }
        reading = self._read(samples, counts)
        return NoisyValues(
            settings=settings,
            observables=self._observables,
            layout=reading.layout,
            terms=reading.found[CircuitKind.EXPECTATION],
            inverted=reading.found.get(CircuitKind.INVERTED),
            skeleton=skeleton,
            echo=reading.found.get(CircuitKind.ECHO),
            by_twirl=reading.by_twirl,
            cones=self._cones,
            faulty=self._calibration.faulty,
            scales=self._scales,
            event_losses=self._event_losses,
        )

    def _read(self, samples: Samples, counts: dict[CircuitKind, int]) -> _ReadRows:
        """Read the rows of some kinds of circuit, each with so many quantities."""
        settings = self._info.settings
        shots = samples.bits.shape[1]
        width = len(settings.qubits)
        bins = min(shots, MAX_BINS)
        twirls = min(max(len(samples.bits), bins), _MAX_TWIRL_COLUMNS)
        layout = ErrorLayout(bins, twirls, 2 * width + 1)
        ranks = {kind: list(settings.factors_of(kind)) for kind in counts}
        found = {
            kind: _blank(len(ranks[kind]), counts[kind], layout) for kind in counts if ranks[kind]
        }
        by_twirl: dict[tuple[int, ...], TwirlValues] = {}
        offset = 0
        for (number, key, basis), rows in group_by(samples.kinds, samples.factors, samples.bases):
            kind = CircuitKind(number)
            if (kind, basis) not in self._readers:
                continue
            numbers, reader = self._readers[kind, basis]
            factor = ranks[kind].index(key)
            averages = reader.read(samples.bits[rows])
            by_twirl[kind, factor, basis] = TwirlValues(numbers, averages.by_row)
            # Rows that share a twirl share a column, so that their errors add before squaring.
            start = factor * len(rows) if settings.paired else offset
            offset += len(rows)
            into = found[kind]
            into.values[factor, numbers] = averages.by_row.mean(axis=1)
            into.errors[factor, numbers] = _errors(averages, layout, start, len(rows) * shots)
            into.shots[factor, numbers] = len(rows) * shots
            into.m3_shift[factor, numbers] = averages.m3_shift
        if not all(quantities.shots.all() for quantities in found.values()):
            raise ValueError("One of its circuits has no samples.")
        return _ReadRows(found, layout, by_twirl)


def _blank(factors: int, count: int, layout: ErrorLayout) -> ValuesByFactor:
    values, shots, shift = np.zeros((3, factors, count))
    columns = layout.bins + layout.twirls + layout.shifts
    return ValuesByFactor(values, np.zeros((factors, count, columns)), shots, shift)


def _errors(averages: Averages, layout: ErrorLayout, start: int, shots: int) -> np.ndarray:
    count, rows = averages.by_row.shape
    spread = averages.shot_errors  # One twirl shows shot noise alone.
    if rows > 1:
        spread = averages.by_row - averages.by_row.mean(axis=1, keepdims=True)
        spread /= np.sqrt(rows * (rows - 1))
    # Independent rows may share a column: their cross terms average to zero.
    spread = np.pad(spread, ((0, 0), (0, -spread.shape[1] % layout.twirls)))
    by_twirl = np.roll(spread.reshape(count, -1, layout.twirls).sum(axis=1), start, axis=1)
    # A term that never varied is still uncertain by one count.
    one_count = np.full((count, 1), 2 / shots)
    return np.hstack([averages.shot_errors, by_twirl, averages.calibration_errors, one_count])
