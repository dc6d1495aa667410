"""Readout-corrected values, and how their errors move together.

Each value carries a vector of *deviations* in place of one standard error. The deviations of a
weighted sum of values are the same weighted sum of their deviations, and a variance is a sum of
squared deviations. So every covariance comes along, and no matrix over all terms is ever made.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import group_by
from ..data import EXPECTATION, INVERTED, CircuitKey, Plan, Samples
from ..observables import Observables, spectra
from ..planning.kinds import KINDS
from ..readout_errors import MAX_BINS, Averages, ReadoutErrors, TermReader

#: The most columns that the deviations between twirls take. Further twirls share columns.
_MAX_TWIRL_COLUMNS = 256


@dataclass(frozen=True)
class ErrorLayout:
    """The three parts of the last axis of an array of deviations, by their numbers of columns.

    Attributes:
        bins: Deviations by the shot's position in its row, which show shot noise.
        twirls: Deviations by twirl, which show shot noise and the scatter between twirls.
        shifts: One for each figure of the calibrations that correct the values, and
            last the effect of one count.
    """

    bins: int
    twirls: int
    shifts: int

    def split(self, errors: np.ndarray) -> list[np.ndarray]:
        """Return views of the three parts."""
        middle = self.bins + self.twirls
        return [errors[..., : self.bins], errors[..., self.bins : middle], errors[..., middle:]]

    def variance(self, errors: np.ndarray) -> np.ndarray:
        """Return the variance that deviations stand for."""
        shot, twirl, other = (np.einsum("...k,...k", part, part) for part in self.split(errors))
        # The scatter between twirls includes shot noise, but a few twirls can agree by chance.
        return np.maximum(shot, twirl) + other

    def calibration_variance(self, errors: np.ndarray) -> np.ndarray:
        """Return the part of the variance that comes from those calibrations."""
        return (errors[..., -self.shifts : -1] ** 2).sum(axis=-1)

    def circuit_covariance(self, errors: np.ndarray) -> np.ndarray:
        """Return `covariance` for values of separate circuits, which share only the calibration."""
        return self._with_variances(errors[..., -self.shifts : -1], errors)

    def covariance(self, errors: np.ndarray) -> np.ndarray:
        """Return the covariance of the values on the last axis but one."""
        shot, _, other = self.split(errors)
        return self._with_variances(np.concatenate([shot, other], axis=-1), errors)

    def _with_variances(self, common: np.ndarray, errors: np.ndarray) -> np.ndarray:
        result = common @ common.mT
        diagonal = np.arange(errors.shape[-2])
        result[..., diagonal, diagonal] = self.variance(errors)
        return result


@dataclass(frozen=True)
class ValuesByFactor:
    """The terms that one kind of circuit measures, at each of its noise factors, rising.

    Attributes:
        values: Shape (factors, terms).
        errors: Shape (factors, terms, columns): the deviations.
        shots: Shape (factors, terms).
        m3_shift: Shape (factors, terms): M3's value less that of the tensored inverse.
    """

    values: np.ndarray
    errors: np.ndarray
    shots: np.ndarray
    m3_shift: np.ndarray

    def select(self, which: int | slice | np.ndarray) -> ValuesByFactor:
        """Return one of the terms, or some of them."""
        return ValuesByFactor(*(array[:, which] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Readings:
    """The values of some kinds of circuit.

    Attributes:
        by_kind: The values of each kind, by its number.
        layout: The layout of their deviations.
        by_twirl: For each circuit, with the rank of its factor in place of the index: the numbers
            of its terms, and their values in each row, shape (terms, rows).
    """

    by_kind: dict[int, ValuesByFactor]
    layout: ErrorLayout
    by_twirl: dict[CircuitKey, tuple[np.ndarray, np.ndarray]]

    def corrected(self, kind: int, values: ValuesByFactor, shifts: np.ndarray) -> Readings:
        """Return the readings with new `values` for one kind, after a further calibration.

        `shifts`, shape (factors, terms, columns), are the deviations that the calibration adds.
        """
        by_kind = {}
        for number, each in (self.by_kind | {kind: values}).items():
            new = shifts if number == kind else np.zeros((*each.values.shape, shifts.shape[-1]))
            errors = np.concatenate([each.errors[..., :-1], new, each.errors[..., -1:]], axis=-1)
            by_kind[number] = replace(each, errors=errors)
        layout = replace(self.layout, shifts=self.layout.shifts + shifts.shape[-1])
        change = values.values - self.by_kind[kind].values
        by_twirl = {
            key: (numbers, rows + change[key.factor, numbers, None] if key.kind == kind else rows)
            for key, (numbers, rows) in self.by_twirl.items()
        }
        return Readings(by_kind, layout, by_twirl)


class RowReader:
    """Turns rows of some kinds of circuit into `Readings`. One serves many parameter sets.

    `kinds` has, under each kind's number, what `CircuitKind.terms` returns.
    """

    def __init__(
        self, kinds: Mapping[int, tuple[np.ndarray, np.ndarray]], plan: Plan, readout: ReadoutErrors
    ) -> None:
        self._plan = plan
        self._counts: dict[int, int] = {}
        self._readers: dict[tuple[int, int], tuple[np.ndarray, TermReader]] = {}
        for kind, (terms, bases) in kinds.items():
            self._counts[kind] = len(terms)
            for (basis,), numbers in group_by(bases):
                self._readers[kind, basis] = numbers, TermReader(terms[numbers], readout)

    def read(self, samples: Samples) -> Readings:
        """Return the values in the rows, or raise `ValueError` if a circuit has no row."""
        plan, shots = self._plan, samples.bits.shape[1]
        bins = min(shots, MAX_BINS)
        twirls = min(max(len(samples), bins), _MAX_TWIRL_COLUMNS)
        layout = ErrorLayout(bins, twirls, 2 * len(plan.qubits) + 1)
        factors = {kind: list(KINDS[kind].factors(plan.noise_factors)) for kind in self._counts}
        by_kind = {kind: _blank(len(factors[kind]), n, layout) for kind, n in self._counts.items()}
        by_twirl = {}
        offset = 0
        for (kind, factor, basis), rows in group_by(samples.kinds, samples.factors, samples.bases):
            if (kind, basis) not in self._readers:
                continue
            numbers, reader = self._readers[kind, basis]
            rank = factors[kind].index(factor)
            averages = reader.read(samples.bits[rows])
            by_twirl[CircuitKey(kind, rank, basis)] = numbers, averages.by_row
            # Rows that share a twirl share a column, so that their errors add before squaring.
            start = rank * len(rows) if plan.paired else offset
            offset += len(rows)
            into = by_kind[kind]
            into.values[rank, numbers] = averages.by_row.mean(axis=1)
            into.errors[rank, numbers] = _deviations(averages, layout, start, len(rows) * shots)
            into.shots[rank, numbers] = len(rows) * shots
            into.m3_shift[rank, numbers] = averages.m3_shift
        if not all(values.shots.all() for values in by_kind.values()):
            raise ValueError("One of its circuits has no samples.")
        return Readings(by_kind, layout, by_twirl)


def _blank(factors: int, count: int, layout: ErrorLayout) -> ValuesByFactor:
    values, shots, shift = np.zeros((3, factors, count))
    columns = layout.bins + layout.twirls + layout.shifts
    return ValuesByFactor(values, np.zeros((factors, count, columns)), shots, shift)


def _deviations(averages: Averages, layout: ErrorLayout, start: int, shots: int) -> np.ndarray:
    """Return the deviations of a circuit's terms, with its twirls from the column `start` on."""
    count, rows = averages.by_row.shape
    spread = averages.shot_errors  # One twirl shows shot noise alone.
    if rows > 1:
        spread = averages.by_row - averages.by_row.mean(axis=1, keepdims=True)
        spread /= np.sqrt(rows * (rows - 1))
    # Independent rows may share a column: their cross terms average to zero.
    by_twirl = np.zeros((count, layout.twirls))
    for first in range(0, spread.shape[1], layout.twirls):
        part = spread[:, first : first + layout.twirls]
        by_twirl[:, (start + np.arange(part.shape[1])) % layout.twirls] += part
    # A term that never varied is still uncertain by one count.
    one_count = np.full((count, 1), 2 / shots)
    return np.hstack([averages.shot_errors, by_twirl, averages.calibration_errors, one_count])


class Doubt(NamedTuple):
    """An error whose size is predicted and whose sign is unknown, so that it widens the bar.

    Attributes:
        stds: Shape (terms,): how far it is likely to shift each term.
        reason: The code that flags a value which it shifts much. None if it flags nothing.
        shrinks: Whether more shots would make it smaller.
    """

    stds: np.ndarray
    reason: str | None = None
    shrinks: bool = False


@dataclass(frozen=True)
class NoisyValues:
    """All that was measured for one parameter set. It is what a method fits.

    Observables are without their multiples of the identity here, and factors are in rising order.

    Attributes:
        plan: The PUB's plan.
        observables: Those of this parameter set, divided by `scales`.
        scales: Shape (observables,): see `Observables.normalized`.
        term_numbers: Shape (terms,): where each term stands among those of the plan.
        readings: The values of the set's own circuits.
        estimates: The estimate of each calibration, by its number.
        cones: Shape (terms, qubits): the light cone of each term.
        faulty: Shape (qubits,): where readout cannot be corrected.
        event_losses: Shape (terms,): see `MidCircuitErrors.losses`. None for a static circuit.
        burst: Whether the rows that were read include a burst.
        doubts: The errors that are neither removed nor in the deviations. See `Doubt`.
        pooled: What `Method.pool` learned from the other parameter sets, if anything.
    """

    plan: Plan
    observables: Observables
    scales: np.ndarray
    term_numbers: np.ndarray
    readings: Readings
    estimates: Mapping[int, Any]
    cones: np.ndarray
    faulty: np.ndarray
    event_losses: np.ndarray | None
    burst: bool
    doubts: tuple[Doubt, ...] = ()
    pooled: Any = None

    @property
    def terms(self) -> ValuesByFactor:
        """The observables' terms."""
        return self.readings.by_kind[EXPECTATION]

    @property
    def layout(self) -> ErrorLayout:
        """The layout of the deviations."""
        return self.readings.layout

    @property
    def width(self) -> int:
        """The number of qubits in use."""
        return len(self.faulty)

    @property
    def inverted_bits(self) -> ValuesByFactor:
        """Each qubit's ⟨Z⟩ after the inverted circuit, which must have run."""
        return self.readings.by_kind[INVERTED].select(slice(self.width))

    @property
    def p0(self) -> ValuesByFactor:
        """P0, without an axis of terms. The inverted circuit must have run."""
        return self.readings.by_kind[INVERTED].select(self.width)

    @property
    def precisions(self) -> np.ndarray:
        """The precision that was asked for, on the scale of each observable."""
        return np.clip(self.plan.precision / self.scales, 1e-100, 1e100)

    @cached_property
    def factors(self) -> np.ndarray:
        """The noise factors."""
        return np.sort(self.plan.noise_factors)

    @cached_property
    def ranges(self) -> np.ndarray:
        """Shape (observables, 2): the least and the greatest value that each can take."""
        return spectra(self.observables)

    @cached_property
    def evs(self) -> np.ndarray:
        """The observables' values, shape (factors, observables)."""
        return (self.observables.coefficients @ self.terms.values.T).T

    @cached_property
    def errors(self) -> np.ndarray:
        """The deviations of `evs`, shape (factors, observables, columns)."""
        return np.array([self.of_observables(errors) for errors in self.terms.errors])

    def of_observables(self, by_term: np.ndarray) -> np.ndarray:
        """Return the observables' deviations from those of the terms, shape (terms, columns)."""
        coefficients = self.observables.coefficients
        errors = np.asarray(coefficients @ by_term)
        # Terms that never varied show no covariance, so their one count must not cancel.
        never_varied = np.abs(by_term[:, :-1]).max(axis=1) < 1e-12
        apart = np.sqrt(coefficients.power(2) @ (never_varied * by_term[:, -1] ** 2))
        errors[:, -1] = np.maximum(np.abs(errors[:, -1]), apart)
        return errors

    @cached_property
    def stds(self) -> np.ndarray:
        """The standard errors of `evs`."""
        return np.sqrt(self.layout.variance(self.errors))

    @cached_property
    def shot_stds(self) -> np.ndarray:
        """The standard errors that shot noise alone would leave in `evs`."""
        by_shot, by_twirl, _ = self.layout.split(self.errors)
        # With one shot in a row, shot noise cannot be told from the scatter between twirls.
        return np.linalg.norm(by_shot if self.layout.bins > 1 else by_twirl, axis=-1)

    def evs_by_twirl(self, factor: int) -> np.ndarray:
        """Return the observables in each twirl of a factor, shape (observables, twirls).

        If the bases have unequal numbers of twirls, the smallest of those numbers is returned.
        """
        by_twirl = self.readings.by_twirl
        parts = [part for key, part in by_twirl.items() if key[:2] == (EXPECTATION, factor)]
        values = np.empty((len(self.cones), min(rows.shape[1] for _, rows in parts)))
        for numbers, rows in parts:
            values[numbers] = rows[:, : values.shape[1]]
        return self.observables.coefficients @ values

    def p0_by_twirl(self, factor: int) -> np.ndarray:
        """Return P0 in each twirl of the inverted circuit."""
        return self.readings.by_twirl[CircuitKey(INVERTED, factor, 0)][1][self.width]
