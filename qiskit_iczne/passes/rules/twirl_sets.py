"""Which Paulis a two-qubit gate allows around it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from .one_qubit import PAULIS
from .operations import Op

#: Two-qubit Paulis, at index 4·(second qubit's) + (first qubit's).
PAULI_PAIRS = np.array([np.kron(second, first) for second in PAULIS for first in PAULIS])
_ANGLES = (0.7548776662, 1.3247179572, 2.1478990357, 0.4655712319)


@dataclass(frozen=True, eq=False)
class TwirlSet:
    """Sixteen equally likely twirls, with after · G · before = ±G. A small set repeats itself.

    Attributes:
        before: Shape (2, 16): the Pauli on each of the gate's qubits.
        after: Shape (2, 16).
        negative: Shape (16,): where the sign is minus.
    """

    before: np.ndarray
    after: np.ndarray
    negative: np.ndarray

    @property
    def complete(self) -> bool:
        """Whether it has every pair of Paulis, as a Clifford gate's does."""
        return len(set(zip(*self.before.tolist(), strict=True))) == 16


@lru_cache(maxsize=256)
def _twirl_set(twirls: tuple[tuple[int, int, bool], ...]) -> TwirlSet:
    before, after, negative = np.resize(np.array(twirls, dtype=np.uint8), (16, 3)).T
    return TwirlSet(
        np.array([before & 3, before >> 2]), np.array([after & 3, after >> 2]), negative
    )


#: An idle qubit allows any Pauli, twice. Only the first row is used.
IDLE = _twirl_set(tuple((pauli, pauli, False) for pauli in range(4)))
#: For a gate that lets no Pauli pass.
UNTWIRLED = _twirl_set(((0, 0, False),))


def generic_matrix(op: Op) -> np.ndarray | None:
    """Return a gate's matrix, or None if it has none.

    Unbound angles of a standard gate get values without any symmetry, so a Pauli relation that
    holds for this matrix holds for every angle.
    """
    gate = op.item.operation
    if op.item.is_parameterized():
        if not op.item.is_standard_gate():
            return None
        pairs = zip(gate.params, _ANGLES, strict=False)
        gate = gate.base_class(*(a if isinstance(p, ParameterExpression) else p for p, a in pairs))
    try:
        return np.asarray(gate.to_matrix() if op.item.is_standard_gate() else Operator(gate).data)
    except QiskitError:
        return None


def twirl_set(op: Op) -> TwirlSet:
    """Return the twirls of a two-qubit gate: all 16 for a Clifford, else a subgroup."""
    gate = generic_matrix(op)
    if gate is None:
        return UNTWIRLED
    images = gate @ PAULI_PAIRS @ gate.conj().T
    # Entry (p, q) is the share of Pauli q in the image of Pauli p.
    shares = (images.reshape(16, 16) @ PAULI_PAIRS.reshape(16, 16).conj().T).real / 4
    single = np.count_nonzero(np.abs(shares) > 1e-9, axis=1) == 1
    after = np.abs(shares).argmax(axis=1).tolist()
    return _twirl_set(
        tuple((p, after[p], bool(shares[p, after[p]] < 0)) for p in range(16) if single[p])
    )
