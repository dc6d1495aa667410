"""A PUB's observables, as sums of terms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

#: Letters of a term, as in ``SparseObservable.BitTerm``. The low two bits give the axis (1 Z, 2 X,
#: 3 Y), and the high two pick the Pauli (0) or the projector on -1 (1) or on +1 (2).
Z = 0b0001
ZERO = 0b1001
_AXIS = 0b0011
_ON_PLUS_ONE = 0b1000
#: Coefficients beyond 2 to the power of plus or minus this are scaled for the analysis.
_SAFE_EXPONENT = 20


def axes_of(letters: np.ndarray) -> np.ndarray:
    """Return the axis of each letter: 1 for Z, 2 for X, 3 for Y, and 0 for the identity."""
    return letters & _AXIS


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
    def axes(self) -> np.ndarray:
        """The axis along which each basis measures each qubit, shape (bases, qubits)."""
        axes = np.zeros((self.num_bases, self.terms.shape[1]), np.uint8)
        np.maximum.at(axes, self.bases, axes_of(self.terms))
        return axes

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
    def echo_terms(self) -> np.ndarray:
        """The terms with every projector turned to +1, the state that an echo returns to."""
        return np.where(is_projector(self.terms), axes_of(self.terms) | _ON_PLUS_ONE, self.terms)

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
