"""Readout-corrected values of terms, from the samples of one circuit.

With the tensored inverse, a term's value in one shot is a product over its qubits. It is looked up
a byte at a time, so the cost is shots times bytes, whatever the width or the weight.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...data import unpack
from .calibration import M3_UNBIASED_WIDTH, Calibration, mix_shots

#: The eigenvalues on the bits 0 and 1 of a Pauli, its two projectors, and the identity.
_EIGENVALUES = np.array([[1.0, -1.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
#: Shot positions are gathered into at most so many bins.
MAX_BINS = 128
#: So many shots give the slope of a term in the calibration well enough for an error bar.
_GRADIENT_SHOTS = 1024


@dataclass(frozen=True)
class Averages:
    """Terms averaged over one circuit's rows.

    Attributes:
        by_row: Shape (terms, rows).
        shot_errors: Shape (terms, bins). Their squares sum to the shot variance of the mean.
        calibration_errors: Shape (terms, 2·qubits): the shift for one standard error of each flip.
        m3_shift: Shape (terms,): how far M3 moved the mean from the tensored inverse.
    """

    by_row: np.ndarray
    shot_errors: np.ndarray
    calibration_errors: np.ndarray
    m3_shift: np.ndarray


class _Tables:
    """For each term and each byte that it touches, its factor at every value of that byte."""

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

    def per_shot(self, bits: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each term's value in each of the shots, which have shape (shots, bytes)."""
        columns = {byte: bits[:, -1 - byte].astype(np.intp) for byte in set(self._bytes)}
        for start, stop in pairwise(self._starts):
            values = self._tables[start].take(columns[self._bytes[start]], mode="clip")
            for i in range(start + 1, stop):
                values *= self._tables[i].take(columns[self._bytes[i]], mode="clip")
            yield values


class TermReader:
    """Reads some terms of one basis, of shape (terms, qubits), from samples."""

    def __init__(self, terms: np.ndarray, calibration: Calibration) -> None:
        self._calibration = calibration
        self._support = terms > 0
        ideal = _EIGENVALUES[np.where(self._support, terms >> 2, 3)]
        corrected = np.einsum("tqp,qpm->tqm", ideal, calibration.inverses)
        self._factors = np.where(self._support[..., None], corrected, 1.0)
        self._corrected = _Tables(self._factors, self._support)
        if calibration.m3:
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
        for i, values in enumerate(self._corrected.per_shot(flat)):
            grid = values.reshape(rows, shots)
            by_row[i] = grid.sum(axis=1)
            by_bin[i] = np.add.reduceat(grid.sum(axis=0), edges)
            few[i] = values[::step]
        by_row /= shots
        mean = by_row.mean(axis=1)
        # Comparing shot positions also catches a sampler that gives every row the same seed.
        shot_errors = (by_bin / rows - mean[:, None] * np.diff(edges, append=shots)) / shots
        shot_errors *= np.sqrt(len(edges) / max(len(edges) - 1, 1))
        if self._calibration.m3 and self._support.shape[1] <= M3_UNBIASED_WIDTH:
            # On all outcomes M3 is linear, so one call serves every row.
            by_row += (self._m3(flat) - mean)[:, None]
        elif self._calibration.m3:
            by_row = np.stack([self._m3(row) for row in bits], axis=1)
        gradient = self._calibration_errors(few, flat[::step])
        return Averages(by_row, shot_errors, gradient, by_row.mean(axis=1) - mean)

    def _m3(self, bits: np.ndarray) -> np.ndarray:
        outcomes, weights = self._calibration.apply_m3(bits)
        return np.array([values @ weights for values in self._ideal.per_shot(outcomes)])

    def _calibration_errors(self, values: np.ndarray, bits: np.ndarray) -> np.ndarray:
        calibration, factors = self._calibration, self._factors
        ones = values @ unpack(bits, self._support.shape[1]).astype(float)
        parts = np.stack([values.sum(axis=1, keepdims=True) - ones, ones], axis=-1) / len(bits)
        # The term without qubit q, in the shots where q read 0 and where it read 1.
        others = np.divide(parts, factors, out=np.zeros_like(parts), where=np.abs(factors) > 1e-12)
        # From d(M⁻¹) = -M⁻¹ dM M⁻¹, where a flip moves weight between the two rows of M.
        slopes = np.einsum("tqm,qpm->tqp", others, calibration.inverses) * [1, -1]
        slopes *= factors[..., :1] - factors[..., 1:]
        return (slopes * calibration.stds).reshape(len(values), -1)
