"""One parameter set's readout-corrected values, and how their errors move together."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..data import CircuitKind, Observables, Settings
from .constants import STEADY_TWIRLS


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


@dataclass(frozen=True, eq=False)
class Skeleton:
    """What the skeleton gave, which all parameter sets share.

    Attributes:
        bits: Each qubit's ⟨Z⟩, one basis after another, by rising factor.
        layout: That of their errors.
        levels: The noise levels that were read from it, kept for the next set.
    """

    bits: Quantities
    layout: ErrorLayout
    levels: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Crowd:
    """What all the parameter sets of a sweep say of each term.

    Attributes:
        echo: Shape (2, terms): the centre of the echo's rates, and their width in ln k.
        evidence: Shape (terms, models, choices): the sum of their `Evidence.log`.
    """

    echo: np.ndarray | None
    evidence: np.ndarray


@dataclass(frozen=True)
class Measured:
    """What one parameter set's circuits gave, by rising noise factor.

    Attributes:
        terms: The observables' terms.
        inverted: Each qubit's ⟨Z⟩ after the inverted circuit, and last P0. None if not run.
        skeleton: None if not run.
        echo: The terms after the echo, which has one factor. None if not run.
        by_twirl: For each kind, factor and basis, the quantities' numbers and their values, shape
            (quantities, rows).
        cones: Shape (terms, qubits): the light cone of each term.
        faulty: Shape (qubits,): where readout cannot be corrected.
        scales: Shape (observables,): what `Observables.normalized` divided them by.
        event_losses: Shape (terms,): see `Exposure.losses`. None for a static circuit.
        crowd: None unless the set is one of many.
    """

    settings: Settings
    observables: Observables
    layout: ErrorLayout
    terms: Quantities
    inverted: Quantities | None
    skeleton: Skeleton | None
    echo: Quantities | None
    by_twirl: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]
    cones: np.ndarray
    faulty: np.ndarray
    scales: np.ndarray
    event_losses: np.ndarray | None
    crowd: Crowd | None = None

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
        skeleton = self.skeleton.bits if self.skeleton else None
        return [part for part in (self.inverted, skeleton, self.echo) if part is not None]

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


def _shot_noise(values: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Return about the variance of a mean of ±1. The 0.2 keeps it from vanishing by chance."""
    return (1.2 - np.minimum(values**2, 1) * (shots / (shots + 2)) ** 2) / shots
