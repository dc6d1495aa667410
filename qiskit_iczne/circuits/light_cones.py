"""The light cone of some observables: the ops on which their values depend.

The observables are carried back through the circuit, and only one fact is kept about each qubit:
its *axis*. That is a Pauli that all of them commute with there. A gate that is built from those
Paulis commutes with the observables and is dropped, as a CZ before a measurement of Z is.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..observables import axes_of
from .flat import FlatCircuit
from .gate_set import VIRTUAL
from .one_qubit import PAULI_OF_AXIS, PAULI_PAIRS, PAULI_Z, PAULIS
from .operations import Kind, Op, generic_matrix, wires_of

#: The axes 1, 2 and 3 are numbered as in `PAULIS`. The observables do not act on a qubit whose
#: axis is OUTSIDE, and commute with no Pauli on one whose axis is NO_AXIS.
OUTSIDE, NO_AXIS = 0, 4


def _axes_before(op: Op) -> list[int]:
    """Return the axis before a one-qubit gate, for each axis after it."""
    if op.name in VIRTUAL and op.item.is_parameterized():
        return [OUTSIDE, NO_AXIS, PAULI_Z, NO_AXIS, NO_AXIS]
    gate = generic_matrix(op)
    if gate is None:
        return [OUTSIDE, NO_AXIS, NO_AXIS, NO_AXIS, NO_AXIS]
    overlaps = np.abs(np.einsum("pij,qji->pq", gate.conj().T @ PAULIS @ gate, PAULIS)) / 2
    others = np.sort(overlaps, axis=1)[:, -2]
    return [*np.where(others < 1e-12, overlaps.argmax(axis=1), NO_AXIS).tolist(), NO_AXIS]


def _own_axes(op: Op) -> list[int]:
    """Return the Pauli that a two-qubit gate commutes with on each of its qubits, or NO_AXIS."""
    gate = generic_matrix(op)
    if gate is None:
        return [NO_AXIS, NO_AXIS]
    commutes = np.abs(PAULI_PAIRS @ gate - gate @ PAULI_PAIRS).max(axis=(1, 2)) < 1e-12
    return [next((p for p in (1, 2, 3) if commutes[p * step]), NO_AXIS) for step in (1, 4)]


def light_cone(ops: Sequence[Op], axes: Mapping[int, int]) -> list[Op]:
    """Return the barriers, and the ops that can change observables with these `axes` by qubit."""
    axes, kept = dict(axes), []
    known: dict[Hashable, list[int]] = {}
    for op in reversed(ops):
        now = [axes.get(wire, OUTSIDE) for wire in wires_of(op)]
        if op.kind is Kind.FENCE:
            if op.name != "barrier" and not any(now):
                continue
        elif not any(now):
            continue
        elif op.kind is Kind.ONE:
            if now[0] != NO_AXIS:
                if op.signature not in known:
                    known[op.signature] = _axes_before(op)
                axes[op.qubits[0]] = known[op.signature][now[0]]
        elif op.kind is Kind.TWO:
            if op.signature not in known:
                known[op.signature] = _own_axes(op)
            pairs = zip(now, known[op.signature], strict=True)
            fits = [axis == OUTSIDE or axis == own != NO_AXIS for axis, own in pairs]
            if all(fits):
                continue
            for qubit, fit, own in zip(op.qubits, fits, known[op.signature], strict=True):
                axes[qubit] = own if fit else NO_AXIS
        else:
            axes.update(dict.fromkeys(wires_of(op), NO_AXIS))
        kept.append(op)
    return kept[::-1]


def within_light_cone(
    circuit: FlatCircuit, terms: np.ndarray, qubits: Sequence[int]
) -> FlatCircuit:
    """Return a circuit without the ops that none of the `terms`, on these `qubits`, depends on."""
    axes = {}
    for qubit, column in zip(qubits, axes_of(terms).T, strict=True):
        found = set(column[column > 0].tolist())
        axes[qubit] = NO_AXIS if len(found) > 1 else int(PAULI_OF_AXIS[max(found, default=0)])
    return replace(circuit, ops=light_cone(circuit.ops, axes))
