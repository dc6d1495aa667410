"""What the stages hand each other: what was asked for, what is to run, and what came back."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.sparse import csr_array

#: Letters of a term, as in ``SparseObservable.BitTerm``. The low two bits give the axis (1 Z, 2 X,
#: 3 Y), and the high two pick the Pauli (0) or the projector on -1 (1) or on +1 (2).
Z, ZERO = 0b0001, 0b1001
#: A skeleton runs from eigenstates of each axis. They are its bases.
SKELETON_BASES = 3
#: The job of a row that an earlier run sampled.
NO_JOB = -1
#: Coefficients beyond 2 to the power of plus or minus this are scaled for the analysis.
_SAFE_EXPONENT = 20


class CircuitKind(IntEnum):
    """What a circuit measures. Saved runs hold these numbers."""

    EXPECTATION = 0  # The folded circuit U: the observables.
    INVERTED = 1  # U, then U†: the paper's P0.
    CALIBRATION = 2  # A basis state: the readout errors.
    SKELETON = 3  # Some folded layers of U, then their inverse: how the noise scales.
    ECHO = 4  # U†, then U, from an eigenstate of a basis: how fast each term decays.


@dataclass(frozen=True)
class Observables:
    """A PUB's observables, as sums of shared terms on the qubits in use.

    Attributes:
        terms: Shape (terms, qubits): the letters, with 0 for the identity.
        bases: Shape (terms,): the measurement basis that serves each term.
        coefficients: Shape (observables, terms).
        constants: Shape (observables,): the multiples of the identity.
    """

    terms: np.ndarray
    bases: np.ndarray
    coefficients: csr_array
    constants: np.ndarray

    @property
    def num_bases(self) -> int:
        """How many measurement bases there are."""
        return int(self.bases.max(initial=-1)) + 1

    @property
    def axes(self) -> np.ndarray:
        """The axis along which each basis measures each qubit, shape (bases, qubits)."""
        axes = np.zeros((self.num_bases, self.terms.shape[1]), np.uint8)
        np.maximum.at(axes, self.bases, self.terms & 3)
        return axes

    @property
    def is_pauli(self) -> np.ndarray:
        """Shape (terms,): which terms have no projector."""
        return self.terms.max(axis=1, initial=0) < 4

    @property
    def mixed_values(self) -> np.ndarray:
        """Each term's value in the fully mixed state, which noise drives it to."""
        has_pauli = ((self.terms > 0) & (self.terms < 4)).any(axis=1)
        return np.where(has_pauli, 0.0, 0.5 ** np.count_nonzero(self.terms, axis=1))

    @property
    def echo_terms(self) -> np.ndarray:
        """The terms with every projector turned to +1, the state that an echo returns to."""
        return np.where(self.terms > 3, self.terms & 3 | 0b1000, self.terms)

    def terms_of(self, which: np.ndarray) -> np.ndarray:
        """Return the numbers of the terms that some of the observables have."""
        return np.unique(self.coefficients[which].indices)

    def normalized(self) -> tuple[Observables, np.ndarray]:
        """Return the observables at sizes whose squares are safe, and the scale of each."""
        if not self.coefficients.nnz:
            return self, np.ones(len(self.constants))
        exponents = np.frexp(abs(self.coefficients).max(axis=1).toarray().ravel())[1]
        scales = np.ldexp(1.0, np.where(np.abs(exponents) > _SAFE_EXPONENT, exponents - 1, 0))
        coefficients = self.coefficients.copy()
        coefficients.data /= np.repeat(scales, np.diff(coefficients.indptr))
        return replace(self, coefficients=coefficients), scales

    def select(self, which: np.ndarray) -> Observables:
        """Return some of the observables, with only the terms that they have."""
        rows = self.coefficients[which]
        used, columns = np.unique(rows.indices, return_inverse=True)
        coefficients = csr_array((rows.data, columns, rows.indptr), shape=(len(which), len(used)))
        return Observables(self.terms[used], self.bases[used], coefficients, self.constants[which])


@dataclass(frozen=True)
class Profile:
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
        inverted: Whether the inverted circuits run. They do not where P0 is out of reach.
    """

    rate: float
    clifford: bool
    depth: int
    late_start: float
    largest_layer: float
    skeleton: tuple[int, int] | None
    inverted: bool


@dataclass(frozen=True)
class Exposure:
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
class Settings:
    """How one PUB is sampled and analysed. Every field is a JSON value.

    Attributes:
        qubits: The qubits in use, in the order of their bits.
        noise_factors: The realised factors, in the order in which they came into use.
        fold_errors: For each, the standard error that the choice of folded gates leaves in it.
        precision: The precision that was asked for.
        shots: The N that it stands for.
        shots_per_twirl: The shots of every row.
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
    shot_cap: int | None
    calibration: int | None
    circuit_metadata: dict[str, Any]
    shots_needed: int = 0
    profile: Profile | None = None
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
    def has_inverted(self) -> bool:
        """Whether the inverted circuits run."""
        needed = self.method in ("auto", "fidelity") and not self.dynamic
        return needed and (self.profile is None or self.profile.inverted)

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
class Design:
    """All that analysis needs to know about one PUB.

    Attributes:
        light_cones: Shape (qubits, qubits): row q marks the qubits whose gates can reach q.
        set_of: The PUB's shape: the parameter set of each entry.
        observable_of: The PUB's shape: the observable of each entry.
        exposure: Only a dynamic circuit has one.
        recalled: Calibration and skeleton rows of earlier runs. Their `cycles` count those runs.
    """

    settings: Settings
    observables: Observables
    light_cones: np.ndarray
    set_of: np.ndarray
    observable_of: np.ndarray
    exposure: Exposure | None = None
    recalled: Samples | None = None

    def with_factors(self, factors: tuple[float, ...], errors: tuple[float, ...]) -> Design:
        """Return the design with other noise factors and fold errors."""
        settings = replace(self.settings, noise_factors=factors, fold_errors=errors)
        return replace(self, settings=settings)

    def entries_by_set(self) -> dict[int, np.ndarray]:
        """Return each parameter set's entries, as flat indices."""
        return {int(key[0]): where for key, where in group_by(self.set_of.ravel())}


@dataclass(frozen=True)
class Block:
    """Some rows of one template. Blocks in a row that have the same circuit are one sampler PUB.

    Attributes:
        pub: The Estimator PUB that it serves.
        round: Counts from 0. Only adaptive runs have more than one.
        batch: The sampler job that it goes in.
        cycle: The stretch of its PUB's run.
        factor: A key of `Settings.factors_of`.
        variant: Which layers take the extra fold of a factor that is no odd integer.
        sets: Shape (rows,): see `Samples`.
        bases: Shape (rows,).
    """

    pub: int
    round: int
    batch: int
    cycle: int
    kind: CircuitKind
    factor: int
    variant: int
    sets: np.ndarray
    bases: np.ndarray

    @property
    def template(self) -> tuple[CircuitKind, int, int]:
        """What tells its template from the others of its PUB."""
        return self.kind, self.factor, self.variant


@dataclass(frozen=True)
class Samples:
    """One PUB's rows, in the order in which they ran. A row is one twirl of one circuit.

    Attributes:
        sets: Shape (rows,): the parameter set. For a skeleton, the one that paid for the row, and
            for calibration the number of the pattern.
        kinds: Shape (rows,): a `CircuitKind`.
        factors: Shape (rows,): a key of `Settings.factors_of`.
        bases: Shape (rows,): the basis; 0 for inverted and calibration circuits.
        cycles: Shape (rows,): the stretch of the run, each of which holds every noise factor.
        jobs: Shape (rows,): the number of the sampler job.
        bits: Shape (rows, shots, bytes), packed as in ``BitArray``.
    """

    sets: np.ndarray
    kinds: np.ndarray
    factors: np.ndarray
    bases: np.ndarray
    cycles: np.ndarray
    jobs: np.ndarray
    bits: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> Samples:
        return Samples(*(column[rows] for column in vars(self).values()))


def join_samples(parts: Iterable[Samples]) -> Samples:
    """Return the rows of one part after those of another."""
    return Samples(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def group_by(*keys: np.ndarray) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Return each distinct key with its positions, both in rising order."""
    if len(keys[0]) == 0:
        return []
    order = np.lexsort(keys[::-1])
    table = np.stack(keys, axis=1)[order]
    starts = np.flatnonzero(np.r_[True, (table[1:] != table[:-1]).any(axis=1)])
    return list(zip(map(tuple, table[starts].tolist()), np.split(order, starts[1:]), strict=True))


def unpack(bits: np.ndarray, width: int) -> np.ndarray:
    """Turn packed bytes on the last axis into one bit a qubit, lowest first."""
    return np.unpackbits(bits[..., ::-1], axis=-1, count=width, bitorder="little")


def calibration_patterns(numbers: np.ndarray, width: int) -> np.ndarray:
    """Return the bits that calibration rows prepare, shape (rows, width).

    Rows 2k and 2k + 1 are complements, so each qubit spends half of its shots in each state. The
    pairs are Walsh patterns, so it meets its neighbours in both of theirs.
    """
    pair, flipped = np.divmod(numbers[:, None], 2)
    return ((np.bitwise_count(pair & np.arange(width)) + flipped) % 2).astype(np.uint8)
