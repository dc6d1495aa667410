"""The range of values that an observable can take."""

from __future__ import annotations

from functools import lru_cache, reduce

import numpy as np

from ..data import Observables, axes_of

#: Eigenvalues are computed up to so many qubits.
_MAX_QUBITS = 8
_MAX_DIAGONAL_QUBITS = 16
#: And up to so many matrix entries, over all terms.
_MAX_WORK = 2**25
_PAULIS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
#: The matrix of each letter.
_LETTERS = np.concatenate([_PAULIS, (_PAULIS[0] - _PAULIS) / 2, (_PAULIS[0] + _PAULIS) / 2])


@lru_cache(maxsize=128)
def _exact(letters: bytes, coefficients: tuple[float, ...]) -> tuple[float, float] | None:
    terms = np.frombuffer(letters, np.uint8).reshape(len(coefficients), -1)
    width = terms.shape[1]
    axes = axes_of(terms)
    diagonal = ((axes == 0) | (axes == axes.max(axis=0))).all()
    if diagonal:
        parts = np.diagonal(_LETTERS[terms & 12 | (terms > 0)], axis1=-2, axis2=-1).real
    else:
        parts = _LETTERS[terms]
    work = len(terms) * parts[0, 0].size ** width
    if width > (_MAX_DIAGONAL_QUBITS if diagonal else _MAX_QUBITS) or work > _MAX_WORK:
        return None
    total = sum(c * reduce(np.kron, part) for c, part in zip(coefficients, parts, strict=True))
    values = np.asarray(total) if diagonal else np.linalg.eigvalsh(total)
    return float(values.min()), float(values.max())


def spectra(observables: Observables) -> np.ndarray:
    """Return the least and greatest eigenvalue without the constant, shape (observables, 2).

    For a wide observable these are bounds: the sums of its terms' ranges.
    """
    matrix = observables.coefficients
    lowest = np.where(observables.mixed_values > 0, 0.0, -1.0)
    positive, negative = matrix.maximum(0), matrix.minimum(0)
    ones = np.ones(matrix.shape[1])
    result = np.stack([positive @ lowest + negative @ ones, positive @ ones + negative @ lowest], 1)
    for i in np.flatnonzero(np.diff(matrix.indptr) > 1):
        entries = slice(matrix.indptr[i], matrix.indptr[i + 1])
        terms = observables.terms[matrix.indices[entries]]
        terms = terms[:, terms.any(axis=0)]
        if terms.shape[1] <= _MAX_DIAGONAL_QUBITS:
            result[i] = _exact(terms.tobytes(), tuple(matrix.data[entries])) or result[i]
    return result
