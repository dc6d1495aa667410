"""What mid-circuit measurements, resets and branches cost a Pauli that is carried back past them.

Folding does not repeat them, so their error stays in a mitigated value, and goes into its bar. A
path holds a Pauli on each qubit, numbered as `PAULIS`, and the classical bits that it depends on.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..passes.rules.one_qubit import PAULIS
from ..passes.rules.operations import Kind, Op, distinct_ops, read_branches
from .reported_noise import ReportedNoise

_Z = 2


def _unchanged_paulis(branch: Sequence[Op], qubit: int) -> np.ndarray:
    """Shape (4,): which Paulis on a qubit pass a branch as they are, sign and all."""
    product = np.eye(2)
    for op in branch:
        if qubit in op.qubits and op.kind is not Kind.FENCE:
            if op.kind is not Kind.ONE or op.item.is_parameterized() or op.item.matrix is None:
                return np.arange(4) == 0
            product = op.item.matrix @ product
    return np.isclose(product @ PAULIS, PAULIS @ product).all(axis=(1, 2))


class EventLosses:
    """Carries paths back through events, and adds up what those cost them.

    Attributes:
        readings: Shape (qubits, paths): how often a path rests on a qubit's being read right.
        others: Shape (paths,): the exponent of all other losses.
    """

    def __init__(self, noise: ReportedNoise, shape: tuple[int, ...]) -> None:
        self.readings, self.others = np.zeros(shape), np.zeros(shape[1])
        self._noise = noise
        self._needs: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(shape[1], bool))

    def carry_back(
        self, events: Sequence[Op], paulis: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Turn `paulis`, shape (qubits, paths), from those after the events into those before."""
        seconds = np.full(len(paulis), self._noise.seconds_of_events(events))
        seconds[[op.qubits[0] for op in events if "reset" in op.name]] = 0  # It waits in |0⟩.
        self.others += seconds @ np.take_along_axis(self._noise.idling, paulis, 1)
        for op in reversed(events):
            if op.kind is Kind.BRANCH:
                self._branch(op, paulis, rng)
            elif op.kind is Kind.IRREVERSIBLE:
                self._read(op, paulis)

    def _read(self, op: Op, paulis: np.ndarray) -> None:
        """A measurement, a reset, or one and then the other."""
        (qubit,) = op.qubits
        needed = self._needs.pop(op.clbits[0], False) if op.clbits else False
        felt = (paulis[qubit] > 0) | needed
        error = self._noise.reported_error(op)
        if error is None or op.name == "measure":  # A reset, too, rests on a reading.
            self.readings[qubit] += felt
        else:
            self.others += 2 * error * felt
        self.others += self._noise.slots[qubit] * felt  # Folding misses the slot before it.
        if "reset" in op.name:
            paulis[qubit] = 0
        paulis[qubit] ^= _Z * needed

    def _branch(self, op: Op, paulis: np.ndarray, rng: np.random.Generator) -> None:
        changed = np.zeros(paulis.shape[1], bool)
        for branch in read_branches(op, self._noise.wires):
            for qubit in op.qubits:
                changed |= ~_unchanged_paulis(branch.ops, qubit)[paulis[qubit]]
        inside = distinct_ops([op], self._noise.wires)
        for inner in inside:
            if inner.kind is Kind.IRREVERSIBLE and inner.clbits:  # It may write a bit that is used.
                changed |= np.any([self._needs[bit] for bit in op.clbits], axis=0)
        for inner in inside:
            qubits = list(inner.qubits)
            if inner.kind is Kind.IRREVERSIBLE:
                self.readings[qubits] += changed
            elif inner.kind is Kind.ONE:
                self.others += self._noise.slots[qubits] / 4 * (paulis[qubits[0]] > 0)
            elif inner.kind in (Kind.TWO, Kind.OPAQUE):  # It spreads the path to its other qubits.
                reached = paulis[qubits].any(axis=0) & (paulis[qubits] == 0)
                paulis[qubits] += reached * rng.integers(4, size=reached.shape)
        for bit in op.clbits:
            self._needs[bit] |= changed
