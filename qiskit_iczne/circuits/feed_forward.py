"""Carrying Pauli paths back through measurements, resets and branches.

prediction.py says what a path is. An ``if`` that changes the sign of a path makes the path *need*
the bits of its condition. At the measurement that wrote such a bit, the need becomes a Z on the
measured qubit. A path that has X or Y on a qubit just after its measurement or reset has the value
0, and is no longer *alive*.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.circuit import Clbit, Qubit

from .conditions import bits_read, parity_bits
from .one_qubit import PAULI_Z, PAULIS
from .operations import Kind, Op, branch_ops, can_repeat, distinct_ops


@dataclass(frozen=True)
class Reading:
    """What the paths take from one measurement or reset.

    Attributes:
        op: The instruction.
        needed: Shape (paths,): whether a path needs the bit that is written.
        after: Shape (paths,): each path's Pauli on the qubit, just after the instruction.
        nested: Whether the instruction is within an ``if``.
    """

    op: Op
    needed: np.ndarray
    after: np.ndarray
    nested: bool = False


def _kept_by(block: Sequence[Op], qubit: int) -> np.ndarray:
    """Return, for each of the four Paulis on a qubit, its amplitude in its image under a block.

    That is 1 if the block keeps the Pauli, and -1 if it changes its sign. It is taken to be 0 where
    the block has more than fixed one-qubit gates.
    """
    product = np.eye(2)
    for op in block:
        if qubit in op.qubits and op.kind is not Kind.FENCE:
            if op.kind is not Kind.ONE or op.item.is_parameterized() or op.item.matrix is None:
                return np.array([1.0, 0, 0, 0])
            product = op.item.matrix @ product
    images = product.conj().T @ PAULIS @ product
    return np.einsum("pij,pji->p", images, PAULIS).real.round(9) / 2


class EventPaths:
    """The state of some paths that only a dynamic circuit has.

    Args:
        wires: The qubits that the ops' numbers refer to.
        count: The number of paths.

    Attributes:
        readings: The measurements and resets that the paths have passed, the last one first.
        alive: Shape (paths,): whether a path can still have a value.
        exact: Whether each ``if`` did no more than change signs, by a parity of bits.
    """

    def __init__(self, wires: Sequence[Qubit], count: int) -> None:
        self.readings: list[Reading] = []
        self.alive, self.exact = np.ones(count, bool), True
        self._wires = wires
        self._needs: dict[Clbit, np.ndarray] = defaultdict(lambda: np.zeros(count, bool))

    def carry_back(
        self, events: Sequence[Op], paulis: np.ndarray, rng: np.random.Generator
    ) -> list[Reading]:
        """Turn `paulis` from those after a wave into those before it, and return its readings."""
        known = len(self.readings)
        for op in reversed(events):
            if op.kind is Kind.BRANCH:
                self._branch(op, paulis, rng)
            else:
                self._read(op, paulis)
        return self.readings[known:]

    def _read(self, op: Op, paulis: np.ndarray) -> None:
        """Carry the paths back through a measurement, a reset, or an instruction that is both."""
        (qubit,) = op.qubits
        needed = np.zeros_like(self.alive)
        for bit in op.item.clbits:
            needed = self._needs.pop(bit, needed)
        self.readings.append(Reading(op, needed, paulis[qubit].copy()))
        self.alive &= paulis[qubit] % 2 == 0  # Only I and Z, which are 0 and 2, outlast it.
        if "reset" in op.name:
            paulis[qubit] = 0
        paulis[qubit] ^= np.uint8(PAULI_Z) * needed

    def _branch(self, op: Op, paulis: np.ndarray, rng: np.random.Generator) -> None:
        """Carry the paths back through an ``if``, and note which of them need its bits."""
        kept = np.ones(len(self.alive))
        for block in branch_ops(op, self._wires):
            for qubit in op.qubits:
                kept *= _kept_by(block, qubit)[paulis[qubit]]
        changed = rng.random(len(kept)) < (1 - kept) / 2
        if not can_repeat(op):
            changed |= self._nested_readings(op, paulis)
        for inner in distinct_ops([op], self._wires):
            if inner.kind in (Kind.TWO, Kind.OPAQUE):  # It spreads the path to its other qubits.
                qubits = list(inner.qubits)
                reached = paulis[qubits].any(axis=0) & (paulis[qubits] == 0)
                paulis[qubits] += reached * rng.integers(4, size=reached.shape).astype(np.uint8)
        condition = op.item.operation.condition
        parity = parity_bits(condition)
        self.exact &= bool((np.abs(kept) == 1).all()) and (parity is not None or not changed.any())
        for bit in bits_read(condition):
            depends = rng.random(len(kept)) < 0.5 if parity is None else bit in parity
            self._needs[bit] = self._needs[bit] ^ (changed & depends)

    def _nested_readings(self, op: Op, paulis: np.ndarray) -> np.ndarray:
        """Note the measurements and resets within an ``if``, and return the paths that feel them.

        Which of them run depends on the outcomes, so a path is taken to feel them all.
        """
        self.exact = False
        felt = np.count_nonzero(paulis[list(op.qubits)], axis=0) > 0
        for bit in op.item.clbits:
            felt = felt | self._needs[bit]
        for inner in distinct_ops([op], self._wires):
            if inner.kind is Kind.IRREVERSIBLE:
                self.readings.append(Reading(inner, felt, np.uint8(PAULI_Z) * felt, nested=True))
        return felt
