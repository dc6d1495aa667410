"""One parameter set's readout-corrected values, and how their errors move together."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .design import INVERTED, ZERO, Design, Observables, Samples, Z, group_by
from .readout import Calibration
from .terms import MAX_BINS, Averages, TermReader

_MAX_TWIRL_COLUMNS = 256


@dataclass(frozen=True)
class ErrorLayout:
    """The meaning of the last axis of an array of errors.

    Such an array is linear in its quantity, so the errors of a weighted sum are the same sum of
    errors, and every covariance comes along. It has three parts: deviations by shot position,
    deviations by twirl, and shifts from independent causes such as the calibration.
    """

    bins: int
    twirls: int
    others: int

    def split(self, errors: np.ndarray) -> list[np.ndarray]:
        """Return views of the three parts."""
        middle = self.bins + self.twirls
        return [errors[..., : self.bins], errors[..., self.bins : middle], errors[..., middle:]]

    def variance(self, errors: np.ndarray) -> np.ndarray:
        """Return the variance that errors stand for."""
        shot, twirl, other = (np.einsum("...k,...k", part, part) for part in self.split(errors))
        # Scatter between twirls includes shot noise, but a few twirls can agree by chance.
        return np.maximum(shot, twirl) + other

    def covariance(self, errors: np.ndarray) -> np.ndarray:
        """Return the covariance of the quantities on the last axis but one."""
        shot, _, other = (part @ np.swapaxes(part, -1, -2) for part in self.split(errors))
        result, diagonal = shot + other, np.arange(errors.shape[-2])
        result[..., diagonal, diagonal] = self.variance(errors)
        return result


@dataclass(frozen=True)
class Quantities:
    """Values at each noise factor.

    Attributes:
        values: Shape (factors, quantities).
        errors: Shape (factors, quantities, columns): see `ErrorLayout`.
        shots: Shape (factors, quantities).
        m3_shift: Shape (factors, quantities): M3's value less the tensored inverse's.
    """

    values: np.ndarray
    errors: np.ndarray
    shots: np.ndarray
    m3_shift: np.ndarray


@dataclass(frozen=True)
class Measured:
    """What one parameter set's circuits gave, by rising noise factor.

    Attributes:
        terms: The observables' terms.
        inverted: Each qubit's ⟨Z⟩ after the inverted circuit, and last P0. None if not run.
        by_twirl: For each factor and basis, the quantities' numbers and their (quantities, rows).
        cones: Shape (terms, qubits): the light cone of each term.
        faulty: Shape (qubits,): where readout cannot be corrected.
        paired: Whether row i of every circuit of a factor shares one twirl of U.
    """

    factors: np.ndarray
    fold_errors: np.ndarray
    observables: Observables
    layout: ErrorLayout
    terms: Quantities
    inverted: Quantities | None
    by_twirl: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]
    cones: np.ndarray
    faulty: np.ndarray
    paired: bool

    @cached_property
    def evs(self) -> np.ndarray:
        """The observables without their constants, shape (factors, observables)."""
        return (self.observables.coefficients @ self.terms.values.T).T

    @cached_property
    def errors(self) -> np.ndarray:
        """The errors of `evs`, shape (factors, observables, columns)."""
        return np.array([self.observables.coefficients @ errors for errors in self.terms.errors])

    @cached_property
    def stds(self) -> np.ndarray:
        """The standard errors of `evs`."""
        return np.sqrt(self.layout.variance(self.errors))

    def evs_by_twirl(self, factor: int) -> np.ndarray:
        """Return the observables without constants, shape (observables, twirls).

        Where bases have unequal twirls, the first so many of each are used.
        """
        parts = [part for (f, b), part in self.by_twirl.items() if f == factor and b != INVERTED]
        values = np.empty((len(self.cones), min(rows.shape[1] for _, rows in parts)))
        for which, rows in parts:
            values[which] = rows[:, : values.shape[1]]
        return self.observables.coefficients @ values

    def p0_by_twirl(self, factor: int) -> np.ndarray:
        """Return P0 of each twirl of the inverted circuit."""
        return self.by_twirl[factor, INVERTED][1][-1]


class Meter:
    """Measures the parameter sets of one PUB, sharing the work that they have in common."""

    def __init__(self, design: Design, calibration: Calibration) -> None:
        self._design, self._calibration = design, calibration
        width = len(design.settings.qubits)
        probes = np.vstack([np.eye(width, dtype=np.uint8) * Z, np.full(width, ZERO, np.uint8)])
        self._probes = np.arange(width + 1), TermReader(probes, calibration)
        self._selected: np.ndarray | None = None

    def _select(self, which: np.ndarray) -> None:
        if self._selected is not None and np.array_equal(which, self._selected):
            return
        self._observables = chosen = self._design.observables.select(which)
        self._readers = {
            basis: (terms, TermReader(chosen.terms[terms], self._calibration))
            for (basis,), terms in group_by(chosen.bases)
        } | {INVERTED: self._probes}
        self._cones = (chosen.terms > 0).astype(np.float32) @ self._design.light_cones > 0
        self._selected = which

    def measure(self, samples: Samples, which: np.ndarray) -> Measured:
        """Return the values of the observables `which` from the rows of one parameter set."""
        self._select(which)
        settings = self._design.settings
        order = np.argsort(settings.noise_factors)
        groups = group_by(np.argsort(order)[samples.factors], samples.bases)
        groups = [(key, rows) for key, rows in groups if key[1] in self._readers]
        shots = samples.bits.shape[1]
        bins = min(shots, MAX_BINS)
        twirls = min(max(len(samples.bits), bins), _MAX_TWIRL_COLUMNS)
        layout = ErrorLayout(bins, twirls, 2 * len(settings.qubits) + 1)
        terms = _blank(len(order), len(self._cones), layout)
        inverted = _blank(len(order), len(settings.qubits) + 1, layout)
        paired = settings.method != "auto"
        by_twirl, offset = {}, 0
        for (factor, basis), rows in groups:
            numbers, reader = self._readers[basis]
            averages = reader.read(samples.bits[rows])
            by_twirl[factor, basis] = numbers, averages.by_row
            # Rows that share a twirl share a column, so that their errors add before squaring.
            start = factor * len(rows) if paired else offset
            offset += len(rows)
            into = inverted if basis == INVERTED else terms
            into.values[factor, numbers] = averages.by_row.mean(axis=1)
            into.errors[factor, numbers] = _errors(averages, layout, start, len(rows) * shots)
            into.shots[factor, numbers] = len(rows) * shots
            into.m3_shift[factor, numbers] = averages.m3_shift
        has_inverted = settings.method != "standard"
        if not terms.shots.all() or (has_inverted and not inverted.shots.all()):
            raise ValueError("One of its circuits has no samples.")
        return Measured(
            np.array(settings.noise_factors)[order],
            np.array(settings.fold_errors)[order],
            self._observables,
            layout,
            terms,
            inverted if has_inverted else None,
            by_twirl,
            self._cones,
            self._calibration.faulty,
            paired,
        )


def _blank(factors: int, count: int, layout: ErrorLayout) -> Quantities:
    values, shots, shift = np.zeros((3, factors, count))
    columns = layout.bins + layout.twirls + layout.others
    return Quantities(values, np.zeros((factors, count, columns)), shots, shift)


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
