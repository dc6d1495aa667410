"""Readout errors, and the values of terms with those errors corrected.

The correction is the tensored inverse: the inverse of each qubit's 2 × 2 matrix of errors. A term's
value in one shot is then a product over its qubits. The product is looked up a byte at a time, so
it costs shots times bytes, whatever the term's weight. M3 can apply the same matrices instead.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np

from .data import unpack

logger = logging.getLogger(__name__)

#: Up to this width M3 is given every outcome, seen or not, and so has no bias.
M3_UNBIASED_WIDTH = 6
#: The eigenvalues on the bits 0 and 1 of a Pauli, its two projectors, and the identity.
_EIGENVALUES = np.array([[1.0, -1.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
#: The most bins into which a row's shots are gathered by their position.
MAX_BINS = 128
#: The number of shots from which a term's slope in the readout errors is taken, for its error bar.
_GRADIENT_SHOTS = 1024
#: Terms are read in batches of about this number of values, which fit the processor's cache.
_BATCH = 2**16


@cache
def has_m3() -> bool:
    """Tell whether mthree imports. Installed is not enough: its compiled parts can fail to load."""
    try:
        import_module("mthree")
    except ImportError:
        logger.info("mthree is not available.", exc_info=True)
        return False
    return True


def choose_readout(readout: str, width: int) -> str:
    """Resolve ``"auto"``, and check that M3 is installed if it is asked for."""
    if readout == "m3" and not has_m3():
        raise ValueError(
            "readout='m3' needs mthree, which could not be imported (it has no wheels from Python "
            "3.13 on). Install it, or use readout='tensored', which needs no package."
        )
    if readout == "auto":
        return "m3" if width <= M3_UNBIASED_WIDTH and has_m3() else "tensored"
    return readout


def _keys(bits: np.ndarray) -> np.ndarray:
    return bits[..., 0] if bits.shape[-1] == 1 else bits @ (257 ** np.arange(bits.shape[-1]))


def _changes(keys: np.ndarray) -> int:
    return int(np.count_nonzero(keys[:, 1:] != keys[:, :-1]))


def came_from_counts(bits: np.ndarray) -> bool:
    """Tell whether equal outcomes all lie side by side, so that the shots have no order in time."""
    keys = _keys(bits)
    return _changes(np.sort(keys, axis=1)) == _changes(keys) < keys[:, 1:].size - 3


def mix_shots(bits: np.ndarray) -> np.ndarray:
    """Shuffle each row if equal outcomes arrived side by side, as they do from counts.

    Error bars compare shot positions across rows, which needs the shots in random order.
    """
    keys = _keys(bits)
    if _changes(keys) > _changes(np.sort(keys, axis=1)):
        return bits
    order = np.random.default_rng(keys.size + int(keys.sum() % 2**32)).random(keys.shape).argsort()
    return np.take_along_axis(bits, order[..., None], axis=1)


@dataclass(frozen=True)
class ReadoutErrors:
    """Each qubit's readout errors.

    Attributes:
        flips: Shape (qubits, 2): the probability of misreading a prepared 0 and a prepared 1.
        stds: Shape (qubits, 2): the standard errors of `flips`.
        faulty: Shape (qubits,): the qubits that cannot be corrected. Their flips are set to 0.
        m3: Whether M3 applies the correction.
    """

    flips: np.ndarray
    stds: np.ndarray
    faulty: np.ndarray
    m3: bool = False

    @classmethod
    def perfect(cls, width: int) -> ReadoutErrors:
        """Return errors of zero, which correct nothing."""
        return cls(np.zeros((width, 2)), np.zeros((width, 2)), np.zeros(width, bool))

    @cached_property
    def matrices(self) -> np.ndarray:
        """Shape (qubits, 2, 2), indexed ``[measured, prepared]``."""
        up, down = self.flips.T
        return np.array([[1 - up, down], [up, 1 - down]]).transpose(2, 0, 1)

    @cached_property
    def inverses(self) -> np.ndarray:
        """Shape (qubits, 2, 2), indexed ``[prepared, measured]``."""
        return np.linalg.inv(self.matrices)

    @cached_property
    def _mitigation(self) -> Any:
        from mthree import M3Mitigation

        mitigation = M3Mitigation()
        mitigation.cals_from_matrices([np.ascontiguousarray(m, np.float32) for m in self.matrices])
        return mitigation

    def apply_m3(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return M3's outcomes (packed) and quasi-probabilities for shots of shape (n, bytes)."""
        width = len(self.flips)
        size = bits.shape[-1]
        if width <= M3_UNBIASED_WIDTH:
            counts = dict(enumerate(np.bincount(bits[:, 0], minlength=2**width).tolist()))
        else:
            counts = Counter(int.from_bytes(shot.tobytes()) for shot in bits)
        labelled = {f"{outcome:0{width}b}": count for outcome, count in counts.items()}
        quasi = self._mitigation.apply_correction(labelled, list(range(width)), distance=-1)
        packed = b"".join(int(label, 2).to_bytes(size) for label in quasi)
        weights = np.array(list(quasi.values()), dtype=float)
        return np.frombuffer(packed, np.uint8).reshape(-1, size), weights / weights.sum()


@dataclass(frozen=True)
class Averages:
    """Terms averaged over one circuit's rows.

    Attributes:
        by_row: Shape (terms, rows).
        shot_errors: Shape (terms, bins). Their squares sum to the shot variance of the mean.
        calibration_errors: Shape (terms, 2 · qubits): how far the mean shifts if one of
            `ReadoutErrors.flips` is off by its standard error.
        m3_shift: Shape (terms,): how far M3 moved the mean from the tensored inverse.
    """

    by_row: np.ndarray
    shot_errors: np.ndarray
    calibration_errors: np.ndarray
    m3_shift: np.ndarray


class _Tables:
    """For each term and each byte that it touches, the term's factor at every value of the byte."""

    def __init__(self, factors: np.ndarray, support: np.ndarray) -> None:
        count, width = support.shape
        spare = -width % 8
        factors = np.pad(factors, ((0, 0), (0, spare), (0, 0)), constant_values=1.0)
        touched = np.pad(support, ((0, 0), (0, spare))).reshape(count, -1, 8).any(axis=2)
        factors = factors.reshape(count, -1, 8, 2)[touched]
        self._tables = np.ones((len(factors), 1))
        for bit in range(min(width, 8)):
            self._tables = np.hstack([self._tables * factors[:, bit, [b]] for b in (0, 1)])
        self._bytes = np.nonzero(touched)[1].tolist()
        self._starts = np.r_[0, np.cumsum(touched.sum(axis=1))].tolist()

    def per_shot(self, bits: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield batches of terms, each with their values in the shots, shape (terms, shots).

        `bits` has the shape (shots, bytes).
        """
        columns = {byte: bits[:, -1 - byte].astype(np.intp) for byte in set(self._bytes)}
        step = max(_BATCH // len(bits), 1)
        for first in range(0, len(self._starts) - 1, step):
            starts = self._starts[first : first + step + 1]
            batch = np.empty((len(starts) - 1, len(bits)))
            for values, (start, stop) in zip(batch, pairwise(starts), strict=True):
                self._tables[start].take(columns[self._bytes[start]], out=values, mode="clip")
                for i in range(start + 1, stop):
                    values *= self._tables[i].take(columns[self._bytes[i]], mode="clip")
            yield slice(first, first + step), batch


class TermReader:
    """Reads terms of one basis from samples. `terms` has the shape (terms, qubits)."""

    def __init__(self, terms: np.ndarray, readout: ReadoutErrors) -> None:
        self._readout = readout
        self._support = terms > 0
        ideal = _EIGENVALUES[np.where(self._support, terms >> 2, 3)]
        corrected = np.einsum("tqp,qpm->tqm", ideal, readout.inverses)
        self._corrected = _Tables(np.where(self._support[..., None], corrected, 1.0), self._support)
        # Each pair of a term and one of its qubits, with that qubit's factor at the bits 0 and 1.
        self._pairs, self._factors = np.nonzero(self._support), corrected[self._support]
        if readout.m3:
            self._ideal = _Tables(ideal, self._support)

    def read(self, bits: np.ndarray) -> Averages:
        """Return the averages of samples of shape (rows, shots, bytes)."""
        bits = mix_shots(bits)
        rows, shots, _ = bits.shape
        flat = bits.reshape(rows * shots, -1)
        step = -(-len(flat) // _GRADIENT_SHOTS)
        edges = np.arange(min(shots, MAX_BINS)) * shots // min(shots, MAX_BINS)
        by_row = np.empty((len(self._support), rows))
        by_bin = np.empty((len(self._support), len(edges)))
        few = np.empty((len(self._support), len(flat[::step])))
        for terms, values in self._corrected.per_shot(flat):
            grid = values.reshape(-1, rows, shots)
            by_row[terms] = grid.sum(axis=2)
            by_position = grid.sum(axis=1)
            by_bin[terms] = (
                by_position if len(edges) == shots else np.add.reduceat(by_position, edges, axis=1)
            )
            few[terms] = values[:, ::step]
        by_row /= shots
        mean = by_row.mean(axis=1)
        # Comparing shot positions also catches a sampler that gives every row the same seed.
        shot_errors = (by_bin / rows - mean[:, None] * np.diff(edges, append=shots)) / shots
        shot_errors *= np.sqrt(len(edges) / max(len(edges) - 1, 1))
        if self._readout.m3 and self._support.shape[1] <= M3_UNBIASED_WIDTH:
            # On all outcomes M3 is linear, so one call serves every row.
            by_row += (self._m3(flat) - mean)[:, None]
        elif self._readout.m3:
            by_row = np.stack([self._m3(row) for row in bits], axis=1)
        gradient = self._calibration_errors(few, flat[::step])
        return Averages(by_row, shot_errors, gradient, by_row.mean(axis=1) - mean)

    def _m3(self, bits: np.ndarray) -> np.ndarray:
        outcomes, weights = self._readout.apply_m3(bits)
        return np.concatenate([values @ weights for _, values in self._ideal.per_shot(outcomes)])

    def _calibration_errors(self, values: np.ndarray, bits: np.ndarray) -> np.ndarray:
        readout, factors, (terms, qubits) = self._readout, self._factors, self._pairs
        ones = (values @ unpack(bits, self._support.shape[1]).astype(float))[terms, qubits]
        parts = np.column_stack([values.sum(axis=1)[terms] - ones, ones]) / len(bits)
        # The term without qubit q, in the shots where q read 0 and where it read 1.
        others = np.divide(parts, factors, out=np.zeros_like(parts), where=np.abs(factors) > 1e-12)
        # From d(M⁻¹) = -M⁻¹ dM M⁻¹, where a flip moves weight between the two rows of M.
        slopes = np.einsum("nm,npm->np", others, readout.inverses[qubits]) * [1, -1]
        errors = np.zeros((*self._support.shape, 2))
        errors[terms, qubits] = slopes * (factors[:, :1] - factors[:, 1:]) * readout.stds[qubits]
        return errors.reshape(len(values), -1)
