"""Gate sets without a free angle, such as Clifford + T.

Their slots hold Clifford gates alone, and a T stands between slots as a two-qubit gate does. A
template has a ``u`` in each slot, which becomes native gates once its row has given it angles.
"""

from __future__ import annotations

from collections import deque
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping

from ...exceptions import CircuitError
from .one_qubit import PAULIS

#: The entry of a template's metadata that names the gates.
FIXED_GATES = "iczne_fixed_gates"
#: So many of the shortest products are searched. From H and T, that reaches every Clifford gate.
_MOST_PRODUCTS = 3000
_ONE_QUBIT_CLIFFORDS = 24
_STANDARD_GATES = get_standard_gate_name_mapping()


def _rotation(unitary: np.ndarray) -> np.ndarray:
    """Return what a unitary does to the Paulis, which does not depend on its phase."""
    images = unitary @ PAULIS[1:] @ unitary.conj().T
    return np.einsum("pij,qji->pq", PAULIS[1:], images).real.round(7) / 2 + 0.0


def is_clifford(unitary: np.ndarray) -> bool:
    """Tell whether a one-qubit unitary turns each Pauli into one other."""
    return np.count_nonzero(_rotation(unitary)) == 3


@cache
def _shortest_products(names: tuple[str, ...]) -> dict[bytes, tuple[str, ...]]:
    found: dict[bytes, tuple[str, ...]] = {}
    queue: deque[tuple[np.ndarray, tuple[str, ...]]] = deque([(np.eye(2), ())])
    while queue and len(found) < _MOST_PRODUCTS:
        unitary, product = queue.popleft()
        if (key := _rotation(unitary).tobytes()) not in found:
            found[key] = product
            queue += [(_STANDARD_GATES[n].to_matrix() @ unitary, (*product, n)) for n in names]
    return found


def clifford_generators(names: set[str]) -> tuple[str, ...]:
    """Return the one-qubit gates without angles among these, if they make every Clifford gate."""
    gates = {name: _STANDARD_GATES[name] for name in sorted(names & _STANDARD_GATES.keys())}
    fixed = tuple(
        name
        for name, gate in gates.items()
        if isinstance(gate, Gate) and gate.num_qubits == 1 and not gate.params
    )
    reached = sum(np.count_nonzero(np.frombuffer(key)) == 3 for key in _shortest_products(fixed))
    return fixed if reached == _ONE_QUBIT_CLIFFORDS else ()


def fewest_gates(unitary: np.ndarray, names: tuple[str, ...]) -> list[Gate]:
    """Return the fewest gates of these names that multiply to a unitary, up to its phase."""
    product = _shortest_products(names).get(_rotation(unitary).tobytes())
    if product is None:
        raise CircuitError(
            f"The gates {list(names)} cannot write a one-qubit gate of the circuit, or its "
            "inverse, exactly. Transpile the circuit to those gates alone."
        )
    return [_STANDARD_GATES[name] for name in product]


def has_stand_ins(circuit: QuantumCircuit) -> bool:
    """Tell whether a template is native only once its rows are bound."""
    return FIXED_GATES in circuit.metadata


def in_native_gates(bound: QuantumCircuit) -> QuantumCircuit:
    """Return a bound template, with native gates in place of any stand-ins."""
    if not has_stand_ins(bound):
        return bound
    native = bound.copy_empty_like()
    names = tuple(native.metadata.pop(FIXED_GATES))
    for item in bound.data:
        if item.name != "u":
            native.append(item)
            continue
        for gate in fewest_gates(item.matrix, names):
            native.append(gate, item.qubits)
    return native
