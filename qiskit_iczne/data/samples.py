"""What came back: rows of bits."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

#: The job of a row that an earlier run sampled.
NO_JOB = -1


class CircuitKind(IntEnum):
    """What a circuit measures. Saved runs hold these numbers."""

    EXPECTATION = 0  # The folded circuit U: the observables.
    INVERTED = 1  # U, then U†: the paper's P0.
    CALIBRATION = 2  # A basis state: the readout errors.
    SKELETON = 3  # Some folded layers of U, then their inverse: how the noise scales.
    ECHO = 4  # U†, then U, from an eigenstate of a basis: how fast each term decays.


@dataclass(frozen=True)
class Samples:
    """One PUB's rows, in the order in which they ran. A row is one twirl of one circuit.

    Attributes:
        sets: Shape (rows,): the parameter set. For a skeleton, the one that paid for the row, and
            for calibration the number of the pattern.
        kinds: Shape (rows,): a `CircuitKind`.
        factors: Shape (rows,): a key of `PubSettings.factors_of`.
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
