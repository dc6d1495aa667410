"""One parameter set's readout-corrected values, and how their errors move together."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..data import CircuitKind, Observables, PubSettings
from .constants import STEADY_TWIRLS
from .errors import ErrorLayout
from .spectrum import spectra


@dataclass(frozen=True)
class ValuesByFactor:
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

    def select(self, which: int | slice) -> ValuesByFactor:
        """Return one of the quantities, or some of them."""
        return ValuesByFactor(*(array[:, which] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class SkeletonValues:
    """What the skeleton gave, which all parameter sets share.

    Attributes:
        bits: Each qubit's ⟨Z⟩, one basis after another, by rising factor.
        layout: That of their errors.
        levels: The noise levels that were read from it, kept for the next set.
    """

    bits: ValuesByFactor
    layout: ErrorLayout
    levels: dict[Any, Any] = field(default_factory=dict)


class PooledEcho(NamedTuple):
    """The centre of some echoes' rates, and their width in ln k."""

    rate: np.ndarray
    width: np.ndarray


class TwirlValues(NamedTuple):
    """The numbers of a circuit's quantities, and their values with shape (quantities, rows)."""

    numbers: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class PooledSets:
    """What all the parameter sets of a sweep say of each term.

    Attributes:
        echo: Each field has shape (terms,). None if no echo ran.
        evidence: Shape (terms, models, choices): the sum of their `Evidence.log`, once it is known.
    """

    echo: PooledEcho | None
    evidence: np.ndarray | None = None


@dataclass(frozen=True)
class NoisyValues:
    """What one parameter set's circuits gave, by rising noise factor.

    Attributes:
        terms: The observables' terms.
        inverted: Each qubit's ⟨Z⟩ after the inverted circuit, and last P0. None if not run.
        skeleton: None if not run.
        echo: The terms after the echo, which has one factor. None if not run.
        by_twirl: By kind of circuit, factor and basis.
        cones: Shape (terms, qubits): the light cone of each term.
        faulty: Shape (qubits,): where readout cannot be corrected.
        scales: Shape (observables,): what `Observables.normalized` divided them by.
        event_losses: Shape (terms,): see `MidCircuitErrors.losses`. None for a static circuit.
        pool: None unless the set is one of many.
    """

    settings: PubSettings
    observables: Observables
    layout: ErrorLayout
    terms: ValuesByFactor
    inverted: ValuesByFactor | None
    skeleton: SkeletonValues | None
    echo: ValuesByFactor | None
    by_twirl: dict[tuple[int, ...], TwirlValues]
    cones: np.ndarray
    faulty: np.ndarray
    scales: np.ndarray
    event_losses: np.ndarray | None
    pool: PooledSets | None = None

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
    def width(self) -> int:
        """The number of qubits in use."""
        return len(self.faulty)

    @cached_property
    def ranges(self) -> np.ndarray:
        """Shape (observables, 2): the least and greatest value of each, without its constant."""
        return spectra(self.observables)

    @property
    def inverted_bits(self) -> ValuesByFactor:
        """Each qubit's ⟨Z⟩ after the inverted circuit, which must have run."""
        assert self.inverted is not None
        return self.inverted.select(slice(self.width))

    @property
    def p0(self) -> ValuesByFactor:
        """P0, without an axis of quantities. The inverted circuit must have run."""
        assert self.inverted is not None
        return self.inverted.select(self.width)

    @property
    def probes(self) -> list[ValuesByFactor]:
        """The values of the circuits that measure the noise. Without noise, all are 1."""
        skeleton = self.skeleton.bits if self.skeleton else None
        return [part for part in (self.inverted, skeleton, self.echo) if part is not None]

    @cached_property
    def term_covariances(self) -> np.ndarray:
        """The covariance of each term's values, shape (terms, factors, factors).

        A few twirls show a variance poorly, and weights that followed it would add noise to a fit.
        So each factor's excess over plain shot noise is drawn towards that of all factors.
        """
        errors = np.swapaxes(self.terms.errors, 0, 1)
        shots = self.terms.shots.T
        calibration = self.layout.calibration_variance(errors)
        projector = ~self.observables.is_pauli[:, None]
        plain = _shot_noise(
            np.where(projector, 2 * self.terms.values.T - 1, self.terms.values.T), shots
        )
        excess = (self.layout.variance(errors) - calibration) / plain
        twirls = shots / self.settings.shots_per_twirl
        usual = np.average(excess, axis=1, weights=twirls, keepdims=True)
        excess += (usual - excess) * STEADY_TWIRLS / (twirls + STEADY_TWIRLS)
        covariances = self.layout.circuit_covariance(errors)
        diagonal = np.arange(shots.shape[1])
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

    @cached_property
    def shot_stds(self) -> np.ndarray:
        """The part of `stds` that shot noise alone would leave."""
        return np.linalg.norm(self.layout.split(self.errors).by_shot, axis=-1)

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
        return self.by_twirl[CircuitKind.INVERTED, factor, 0].values[self.width]


def _shot_noise(values: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Return about the variance of a mean of ±1. The 0.2 keeps it from vanishing by chance."""
    return (1.2 - np.minimum(values**2, 1) * (shots / (shots + 2)) ** 2) / shots
