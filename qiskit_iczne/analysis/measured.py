"""One parameter set's readout-corrected values, and how their errors move together."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data import (
    SKELETON_BASES,
    ZERO,
    CircuitKind,
    Design,
    Observables,
    Samples,
    Settings,
    Z,
    group_by,
)
from .constants import STEADY_TWIRLS
from .readout import Calibration
from .terms import MAX_BINS, Averages, TermReader

_MAX_TWIRL_COLUMNS = 256


@dataclass(frozen=True)
class ErrorLayout:
    """The meaning of the last axis of an array of errors.

    Such an array is linear in its quantity, so the errors of a weighted sum are the same sum of
    errors, and every covariance comes along. It has three parts: deviations by shot position,
    deviations by twirl, and shifts: one for each figure of the calibration, and last that of
    one count.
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

    def calibration_variance(self, errors: np.ndarray) -> np.ndarray:
        """Return the part of the variance that is the readout calibration's."""
        return (self.split(errors)[2][..., :-1] ** 2).sum(axis=-1)

    def circuit_covariance(self, errors: np.ndarray) -> np.ndarray:
        """Return `covariance` for values of separate circuits, which share only the calibration."""
        calibration = self.split(errors)[2][..., :-1]
        result, diagonal = calibration @ calibration.mT, np.arange(errors.shape[-2])
        result[..., diagonal, diagonal] = self.variance(errors)
        return result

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
        skeleton: Each qubit's ⟨Z⟩ after the skeleton, one basis after another. None if not run.
        echo: The terms after the echo, which has one factor. None if not run.
        by_twirl: For each kind, factor and basis, the quantities' numbers and their values, shape
            (quantities, rows).
        cones: Shape (terms, qubits): the light cone of each term.
        faulty: Shape (qubits,): where readout cannot be corrected.
        scales: Shape (observables,): what `Observables.normalized` divided them by.
        event_losses: Shape (terms,): see `Exposure.losses`. None for a static circuit.
    """

    settings: Settings
    observables: Observables
    layout: ErrorLayout
    terms: Quantities
    inverted: Quantities | None
    skeleton: Quantities | None
    echo: Quantities | None
    by_twirl: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]
    cones: np.ndarray
    faulty: np.ndarray
    scales: np.ndarray
    event_losses: np.ndarray | None

    @property
    def precisions(self) -> np.ndarray:
        """The precision that was asked for, on the scale of each observable."""
        return np.clip(self.settings.precision / self.scales, 1e-100, 1e100)

    @cached_property
    def factors(self) -> np.ndarray:
        """The noise factors."""
        return np.sort(self.settings.noise_factors)

    @cached_property
    def fold_errors(self) -> np.ndarray:
        """Their standard errors, from the choice of folded gates."""
        return np.array(self.settings.fold_errors)[np.argsort(self.settings.noise_factors)]

    @property
    def paired(self) -> bool:
        """Whether row i of every circuit of a factor shares one twirl of U."""
        return self.settings.method != "auto"

    @property
    def probes(self) -> list[Quantities]:
        """The values of the circuits that measure the noise. Without noise, all are 1."""
        return [part for part in (self.inverted, self.skeleton, self.echo) if part is not None]

    @cached_property
    def term_covariances(self) -> np.ndarray:
        """The covariance of each term's values, shape (terms, factors, factors).

        A few twirls show a variance poorly, and weights that followed it would add noise to a fit.
        So each factor's excess over plain shot noise is drawn towards that of all factors.
        """
        errors, shots = np.swapaxes(self.terms.errors, 0, 1), self.terms.shots.T
        calibration = self.layout.calibration_variance(errors)
        projector = ~self.observables.is_pauli[:, None]
        plain = _shot_noise(
            np.where(projector, 2 * self.terms.values.T - 1, self.terms.values.T), shots
        )
        excess = (self.layout.variance(errors) - calibration) / plain
        twirls = shots / self.settings.shots_per_twirl
        usual = np.average(excess, axis=1, weights=twirls, keepdims=True)
        excess += (usual - excess) * STEADY_TWIRLS / (twirls + STEADY_TWIRLS)
        covariances, diagonal = self.layout.circuit_covariance(errors), np.arange(shots.shape[1])
        covariances[:, diagonal, diagonal] = plain * excess + calibration
        return covariances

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

    @property
    def shot_stds(self) -> np.ndarray:
        """The part of `stds` that shot noise alone would leave."""
        return np.linalg.norm(self.layout.split(self.errors)[0], axis=-1)

    def evs_by_twirl(self, factor: int) -> np.ndarray:
        """Return the observables without constants, shape (observables, twirls).

        Where bases have unequal twirls, the first so many of each are used.
        """
        wanted = CircuitKind.EXPECTATION, factor
        parts = [part for key, part in self.by_twirl.items() if key[:2] == wanted]
        values = np.empty((len(self.cones), min(rows.shape[1] for _, rows in parts)))
        for which, rows in parts:
            values[which] = rows[:, : values.shape[1]]
        return self.observables.coefficients @ values

    def p0_by_twirl(self, factor: int) -> np.ndarray:
        """Return P0 of each twirl of the inverted circuit."""
        return self.by_twirl[CircuitKind.INVERTED, factor, 0][1][-1]


class Meter:
    """Measures the parameter sets of one PUB, sharing the work that they have in common."""

    def __init__(self, design: Design, calibration: Calibration) -> None:
        self._design, self._calibration = design, calibration
        width = len(design.settings.qubits)
        bits = np.eye(width, dtype=np.uint8) * Z
        with_p0 = TermReader(np.vstack([bits, np.full(width, ZERO, np.uint8)]), calibration)
        #: For each kind and basis, the numbers of the quantities that it gives, and their reader.
        self._readers = {(CircuitKind.INVERTED, 0): (np.arange(width + 1), with_p0)}
        if design.settings.has_skeleton:
            reader = TermReader(bits, calibration)
            for basis, numbers in enumerate(
                np.split(np.arange(SKELETON_BASES * width), SKELETON_BASES)
            ):
                self._readers[CircuitKind.SKELETON, basis] = numbers, reader
        self._selected: np.ndarray | None = None

    def _select(self, which: np.ndarray) -> None:
        if self._selected is not None and np.array_equal(which, self._selected):
            return
        chosen, self._scales = self._design.observables.select(which).normalized()
        self._observables, self._event_losses = chosen, None
        if (exposure := self._design.exposure) is not None:
            calibrated = np.where(
                self._calibration.faulty, 0.5, self._calibration.flips.mean(axis=1)
            )
            self._event_losses = exposure.losses(calibrated)[
                self._design.observables.terms_of(which)
            ]
        read = {CircuitKind.EXPECTATION: chosen.terms}
        if self._design.settings.has_echo:
            read[CircuitKind.ECHO] = chosen.echo_terms
        self._readers = {key: r for key, r in self._readers.items() if key[0] not in read} | {
            (kind, basis): (numbers, TermReader(terms[numbers], self._calibration))
            for kind, terms in read.items()
            for (basis,), numbers in group_by(chosen.bases)
        }
        self._cones = (chosen.terms > 0).astype(np.float32) @ self._design.light_cones > 0
        self._selected = which

    def measure(self, samples: Samples, which: np.ndarray) -> Measured:
        """Return the values of the observables `which` from the rows of one parameter set."""
        self._select(which)
        settings, shots = self._design.settings, samples.bits.shape[1]
        width, bins = len(settings.qubits), min(shots, MAX_BINS)
        twirls = min(max(len(samples.bits), bins), _MAX_TWIRL_COLUMNS)
        layout = ErrorLayout(bins, twirls, 2 * width + 1)
        counts = {
            CircuitKind.EXPECTATION: len(self._cones),
            CircuitKind.INVERTED: width + 1,
            CircuitKind.SKELETON: SKELETON_BASES * width,
            CircuitKind.ECHO: len(self._cones),
        }
        ranks = {kind: list(settings.factors_of(kind)) for kind in counts}
        found = {
            kind: _blank(len(ranks[kind]), counts[kind], layout) for kind in counts if ranks[kind]
        }
        by_twirl: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        offset = 0
        for (number, key, basis), rows in group_by(samples.kinds, samples.factors, samples.bases):
            kind = CircuitKind(number)
            if (kind, basis) not in self._readers:
                continue
            (numbers, reader), factor = self._readers[kind, basis], ranks[kind].index(key)
            averages = reader.read(samples.bits[rows])
            by_twirl[kind, factor, basis] = numbers, averages.by_row
            # Rows that share a twirl share a column, so that their errors add before squaring.
            start = offset if settings.method == "auto" else factor * len(rows)
            offset += len(rows)
            into = found[kind]
            into.values[factor, numbers] = averages.by_row.mean(axis=1)
            into.errors[factor, numbers] = _errors(averages, layout, start, len(rows) * shots)
            into.shots[factor, numbers] = len(rows) * shots
            into.m3_shift[factor, numbers] = averages.m3_shift
        if not all(quantities.shots.all() for quantities in found.values()):
            raise ValueError("One of its circuits has no samples.")
        return Measured(
            settings=settings,
            observables=self._observables,
            layout=layout,
            terms=found[CircuitKind.EXPECTATION],
            inverted=found.get(CircuitKind.INVERTED),
            skeleton=found.get(CircuitKind.SKELETON),
            echo=found.get(CircuitKind.ECHO),
            by_twirl=by_twirl,
            cones=self._cones,
            faulty=self._calibration.faulty,
            scales=self._scales,
            event_losses=self._event_losses,
        )


def _shot_noise(values: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Return about the variance of a mean of ±1. The 0.2 keeps it from vanishing by chance."""
    return (1.2 - np.minimum(values**2, 1) * (shots / (shots + 2)) ** 2) / shots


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
