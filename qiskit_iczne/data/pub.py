"""What was asked for one PUB, and how it is sampled."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from .grouping import group_by
from .observables import Observables
from .samples import CircuitKind, Samples

#: A skeleton runs from eigenstates of each axis. They are its bases.
SKELETON_BASES = 3


@dataclass
class PubInput:
    """What the user gave for a PUB. An unfinished run saves it, to build the rest from.

    Attributes:
        values: Shape (sets, parameters).
        seed: Fixes its twirls and simulated samples.
        calibration_seed: The same for its calibration, which does not depend on the circuit.
        skeleton_seed: The same for its skeleton, where that is shared or reused.
    """

    circuit: QuantumCircuit
    values: np.ndarray
    seed: int
    calibration_seed: int
    skeleton_seed: int | None = None


@dataclass(frozen=True)
class CircuitProfile:
    """What is known of a circuit before it runs. Only the default method has one.

    Attributes:
        rate: The decay rate of a typical term, predicted from the errors that the device reports.
        clifford: Whether all gates are twirled Clifford gates, so that a Pauli has a single decay.
        depth: The number of layers.
        late_start: The layers that a term spends on qubits that have not yet had a gate, for each
            gate that it meets.
        largest_layer: The greatest share of the predicted decay that one layer has.
        skeleton: The first layer of the skeleton, and the one after its last. None if the budget
            is too small for a skeleton and an echo.
        inverted: Whether P0 is within reach of the inverted circuits.
    """

    rate: float
    clifford: bool
    depth: int
    late_start: float
    largest_layer: float
    skeleton: tuple[int, int] | None
    inverted: bool


@dataclass(frozen=True)
class MidCircuitErrors:
    """What a dynamic circuit's measurements, resets and branches are predicted to cost each term.

    Attributes:
        readings: Shape (terms, qubits): how often it rests on a qubit's being read right.
        others: Shape (terms,): the exponent of all other losses, such as that of waiting.
        reported: Shape (qubits,): the chance of a wrong reading that the target gives, or 0.
    """

    readings: np.ndarray
    others: np.ndarray
    reported: np.ndarray

    def losses(self, calibrated: np.ndarray) -> np.ndarray:
        """Return each term's exponent, given each qubit's calibrated chance of a wrong reading."""
        return self.others + 2 * self.readings @ np.maximum(self.reported, calibrated)


@dataclass(frozen=True)
class PubSettings:
    """How one PUB is sampled and analysed. Every field is a JSON value.

    Attributes:
        qubits: The qubits in use, in the order of their bits.
        noise_factors: The realised factors, in the order in which they came into use.
        fold_errors: For each, the standard error that the choice of folded gates leaves in it.
        precision: The precision that was asked for.
        shots: The N that it stands for.
        shots_per_twirl: The shots of every row.
        has_inverted: Whether the inverted circuits run.
        paired: Whether all circuits have equally many rows, so that row i of each goes together.
        shot_cap: For an adaptive run, the most that a parameter set may spend. Otherwise None.
        calibration: The PUB whose rows hold this one's readout calibration, or None.
        shots_needed: An adaptive run's latest forecast of a parameter set's shots.
        profile: None where gates are folded one by one: in the paper's methods, and in runs of
            format 1.
        dry_run: Whether the service only checks the jobs, and makes its samples up.
        dynamic: Whether the circuit has a mid-circuit measurement, a reset or an ``if``.
        extrapolated_noise_factors: Where the fitted curve is asked for. None for the default.
        extrapolators: How many of Runtime's the user named. Each has a place in the results.
        skeleton_owner: The PUB whose rows hold its skeleton, if that is another.
        shots_elsewhere: What it paid for skeleton rows of that PUB, less what others paid for its.
    """

    method: str
    readout: str
    drop_bursts: bool
    qubits: tuple[int, ...]
    noise_factors: tuple[float, ...]
    fold_errors: tuple[float, ...]
    precision: float
    shots: int
    shots_per_twirl: int
    has_inverted: bool
    paired: bool
    shot_cap: int | None
    calibration: int | None
    circuit_metadata: dict[str, Any]
    shots_needed: int = 0
    profile: CircuitProfile | None = None
    dry_run: bool = False
    dynamic: bool = False
    extrapolated_noise_factors: tuple[float, ...] | None = None
    extrapolators: int = 1
    skeleton_owner: int | None = None
    shots_elsewhere: int = 0

    @property
    def has_skeleton(self) -> bool:
        """Whether a skeleton runs."""
        return self.profile is not None and self.profile.skeleton is not None

    @property
    def has_echo(self) -> bool:
        """Whether an echo runs."""
        return self.has_skeleton and not self.dynamic

    @property
    def curve_factors(self) -> tuple[float, ...]:
        """Where results give the fitted curve."""
        return self.extrapolated_noise_factors or (0.0, *sorted(self.noise_factors))

    @property
    def row_shape(self) -> tuple[int, int]:
        """The shots and the bytes of one row's bits."""
        return self.shots_per_twirl, -(-len(self.qubits) // 8)

    def factors_of(self, kind: CircuitKind) -> dict[int, float]:
        """Return the factors that a kind of circuit runs at, by the numbers that its rows carry."""
        if kind is CircuitKind.SKELETON:
            return skeleton_factors(self.noise_factors) if self.has_skeleton else {}
        if kind is CircuitKind.ECHO:
            return {0: 1.0} if self.has_echo else {}
        if kind is CircuitKind.CALIBRATION:
            return {0: 1.0}
        runs = kind is CircuitKind.EXPECTATION or self.has_inverted
        return dict(sorted(enumerate(self.noise_factors), key=lambda pair: pair[1])) if runs else {}


def skeleton_factors(noise_factors: Iterable[float]) -> dict[int, float]:
    """Return 1 and the odd factors that enclose the given ones, by their numbers of folds."""
    folds = {0} | {whole((f - 1) / 2) for f in noise_factors for whole in (math.floor, math.ceil)}
    return {count: 2.0 * count + 1 for count in sorted(folds)}


@dataclass(frozen=True)
class PubInfo:
    """All that analysis needs to know about one PUB.

    Attributes:
        light_cones: Shape (qubits, qubits): row q marks the qubits whose gates can reach q.
        set_of: The PUB's shape: the parameter set of each entry.
        observable_of: The PUB's shape: the observable of each entry.
        mid_circuit: Only a dynamic circuit has one.
        recalled: Calibration and skeleton rows of earlier runs. Their `cycles` count those runs.
    """

    settings: PubSettings
    observables: Observables
    light_cones: np.ndarray
    set_of: np.ndarray
    observable_of: np.ndarray
    mid_circuit: MidCircuitErrors | None = None
    recalled: Samples | None = None

    def with_factors(self, factors: tuple[float, ...], errors: tuple[float, ...]) -> PubInfo:
        """Return it with other noise factors and fold errors."""
        settings = replace(self.settings, noise_factors=factors, fold_errors=errors)
        return replace(self, settings=settings)

    def entries_by_set(self) -> dict[int, np.ndarray]:
        """Return each parameter set's entries, as flat indices."""
        return {int(key[0]): where for key, where in group_by(self.set_of.ravel())}
