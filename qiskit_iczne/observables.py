"""A PUB's observables, as sums of terms that are grouped into measurement bases.

A term is a product of Paulis and projectors. Projectors are never expanded into Paulis, because
a projector on k qubits would give 2^k of them.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np
import rustworkx
from qiskit.primitives import ObservablesArray
from scipy.sparse import csr_array

#: The letters of a term are those of ``SparseObservable.BitTerm``. The low two bits give the axis
#: (1 for Z, 2 for X, 3 for Y). The high two are 0 for the Pauli, 1 for the projector on its
#: eigenvalue -1, and 2 for the projector on +1.
Z = 0b0001
ZERO = 0b1001
_AXIS = 0b0011
_ON_PLUS_ONE = 0b1000
#: Coefficients outside 2^±20 are rescaled for the analysis, where their squares could overflow.
_SAFE_EXPONENT = 20
#: Up to this number of terms, graph colouring is tried as well as first fit to find few bases.
_MAX_GRAPH = 600
#: The widest observable whose eigenvalues are computed. A diagonal one may be wider.
_MAX_QUBITS = 8
_MAX_DIAGONAL_QUBITS = 16
#: The most matrix entries, summed over its terms, that computing its eigenvalues may touch.
_MAX_WORK = 2**25
_PAULIS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
#: The matrix of each letter.
_LETTERS = np.concatenate([_PAULIS, (_PAULIS[0] - _PAULIS) / 2, (_PAULIS[0] + _PAULIS) / 2])


def axes_of(letters: np.ndarray) -> np.ndarray:
    """Return the axis of each letter: 1 for Z, 2 for X, 3 for Y, and 0 for the identity."""
    return letters & _AXIS


def axes_of_bases(terms: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Return the axis along which each basis measures each qubit, shape (bases, qubits)."""
    axes = np.zeros((int(bases.max(initial=0)) + 1, terms.shape[1]), np.uint8)
    np.maximum.at(axes, bases, axes_of(terms))
    return axes


def is_projector(letters: np.ndarray) -> np.ndarray:
    """Tell which letters are projectors."""
    return letters > _AXIS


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
    def is_pauli(self) -> np.ndarray:
        """Shape (terms,): which terms have no projector."""
        return np.asarray(~is_projector(self.terms).any(axis=1))

    @property
    def mixed_values(self) -> np.ndarray:
        """Each term's value in the fully mixed state, which noise drives it to."""
        has_pauli = ((self.terms > 0) & ~is_projector(self.terms)).any(axis=1)
        return np.where(has_pauli, 0.0, 0.5 ** np.count_nonzero(self.terms, axis=1))

    @property
    def on_plus_one(self) -> np.ndarray:
        """The terms, with every projector replaced by the one on +1 along the same axis."""
        return np.where(is_projector(self.terms), axes_of(self.terms) | _ON_PLUS_ONE, self.terms)

    def terms_of(self, which: np.ndarray) -> np.ndarray:
        """Return the numbers of the terms that occur in the observables `which`."""
        return np.unique(self.coefficients[which].indices)

    def over_terms(self, observable: int, by_term: np.ndarray) -> np.ndarray:
        """Average an array over its first axis, by the size of each term in one observable."""
        row = self.coefficients[[observable]]
        return np.asarray(np.average(by_term[row.indices], axis=0, weights=np.abs(row.data)))

    def normalized(self) -> tuple[Observables, np.ndarray]:
        """Return the observables with extreme coefficients rescaled, and each one's scale."""
        if not self.coefficients.nnz:
            return self, np.ones(len(self.constants))
        exponents = np.frexp(abs(self.coefficients).max(axis=1).toarray().ravel())[1]
        scales = np.ldexp(1.0, np.where(np.abs(exponents) > _SAFE_EXPONENT, exponents - 1, 0))
        coefficients = self.coefficients.copy()
        coefficients.data /= np.repeat(scales, np.diff(coefficients.indptr))
        return replace(self, coefficients=coefficients), scales

    def select(self, which: np.ndarray) -> Observables:
        """Return the observables `which`, with only the terms that occur in them."""
        rows = self.coefficients[which]
        used, columns = np.unique(rows.indices, return_inverse=True)
        coefficients = csr_array((rows.data, columns, rows.indptr), shape=(len(which), len(used)))
        return Observables(self.terms[used], self.bases[used], coefficients, self.constants[which])


def _first_fit(axes: np.ndarray) -> np.ndarray:
    """Put each term in the first basis that it fits: pure Z, X and Y first, then the heaviest."""
    kinds = np.bitwise_or.reduce((1 << axes) & 14, axis=1)
    order = np.lexsort((-np.count_nonzero(axes, axis=1), np.where(kinds & (kinds - 1), 16, kinds)))
    # Two bits a qubit, packed into integers.
    codes, masks = (
        [int.from_bytes(row.tobytes()) for row in np.packbits(np.hstack(planes), axis=1)]
        for planes in ([axes & 1, axes & 2], [axes, axes])
    )
    bases = np.zeros(len(axes), int)
    groups: list[tuple[int, int]] = []
    for term in order.tolist():
        code = codes[term]
        mask = masks[term]
        fits = (i for i, (c, m) in enumerate(groups) if not (c ^ code) & m & mask)
        bases[term] = basis = next(fits, len(groups))
        if basis == len(groups):
            groups.append((0, 0))
        groups[basis] = groups[basis][0] | code, groups[basis][1] | mask
    return bases


def group_terms(terms: np.ndarray) -> np.ndarray:
    """Return a basis for each term, such that the terms of a basis commute qubit by qubit."""
    axes = axes_of(terms)
    bases = _first_fit(axes)
    if bases.max(initial=0) >= 2 and len(terms) <= _MAX_GRAPH:
        along = [(axes == axis).astype(np.float32) for axis in (1, 2, 3)]
        clashes = sum(along[a] @ along[b].T for a in range(3) for b in range(3) if a != b)
        graph = rustworkx.PyGraph.from_adjacency_matrix(np.asarray(clashes, dtype=float))
        colours = rustworkx.graph_greedy_color(graph)
        if max(colours.values()) < bases.max():
            bases = np.array([colours[term] for term in range(len(terms))])
    return bases


def read_observables(
    array: ObservablesArray, gate_qubits: Collection[int]
) -> tuple[Observables, tuple[int, ...]]:
    """Return the observables in flat order, and the qubits that they or the gates use."""
    sparse = list(array.sparse_observables_array().ravel())
    parts = [
        [np.asarray(part[:]) for part in (o.coeffs, o.boundaries, o.indices, o.bit_terms)]
        for o in sparse
    ]
    empty = [np.zeros(0, int)]
    coefficients = np.concatenate(empty + [part[0].real for part in parts])
    if not np.isfinite(coefficients).all():
        raise ValueError("An observable has a NaN or infinite coefficient. Give finite numbers.")
    weights = np.concatenate(empty + [np.diff(part[1]).astype(int) for part in parts])
    indices = np.concatenate(empty + [part[2].astype(int) for part in parts])
    qubits = np.union1d(indices, np.array(list(gate_qubits), int))
    letters = np.zeros((len(weights), len(qubits)), np.uint8)
    places = np.repeat(np.arange(len(weights)), weights), np.searchsorted(qubits, indices)
    letters[places] = np.concatenate(empty + [part[3] for part in parts])

    owners = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    constants = np.bincount(owners, coefficients * (weights == 0), len(parts)).astype(float)
    kept = (weights > 0) & (coefficients != 0)
    numbers: dict[bytes, int] = {}
    columns = [numbers.setdefault(row.tobytes(), len(numbers)) for row in letters[kept]]
    terms = np.frombuffer(b"".join(numbers), np.uint8).reshape(len(numbers), len(qubits))
    entries = coefficients[kept].astype(float), (owners[kept], np.array(columns, int))
    matrix = csr_array(entries, shape=(len(parts), len(terms)))
    return Observables(terms, group_terms(terms), matrix, constants), tuple(qubits.tolist())


def _basis_weights(observables: Observables) -> tuple[np.ndarray, np.ndarray]:
    """Return the bases in use, and the largest share that each has of an observable's norm."""
    bases, basis_of = np.unique(observables.bases, return_inverse=True)
    squares = observables.coefficients.power(2).tocoo()
    cells, cell_of = np.unique(
        squares.row * len(bases) + basis_of[squares.col], return_inverse=True
    )
    relative = np.bincount(cell_of, squares.data / squares.sum(axis=1)[squares.row])
    weights = np.zeros(len(bases))
    np.maximum.at(weights, cells % len(bases), np.sqrt(relative))
    return bases, weights


def effective_bases(observables: Observables) -> float:
    """Return how many bases of full weight would need as many shots as these bases do.

    If shots go to the bases in proportion to their weights w, the variance is (Σ w)² / shots. So
    a Hamiltonian with a few large coefficients and many small ones counts as having few bases.
    """
    bases, weights = _basis_weights(observables)
    return min(float(weights.sum() ** 2), len(bases))


def basis_shares(observables: Observables) -> dict[int, float]:
    """Return the bases that the observables need, with shares that follow their coefficients."""
    bases, weights = _basis_weights(observables)
    # A term's variance is not known yet, so lean towards even shares.
    weights += 0.2 * weights.mean()
    return dict(zip(bases.tolist(), weights / weights.sum(), strict=True))


@lru_cache(maxsize=128)
def _exact(letters: bytes, coefficients: tuple[float, ...]) -> tuple[float, float] | None:
    """Return the extreme eigenvalues of a sum of terms, or None if that is too much work."""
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
