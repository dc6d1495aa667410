"""Where the Paulis of a twirl go, and which Paulis each gate allows.

A *step* is a two-qubit gate or a delay. A *site* is one qubit of one step, with a Pauli before the
step and a Pauli after it. A *slot* is the one-qubit gates of a qubit between two steps. The Pauli
after the previous site and the Pauli before the next one are multiplied into the slot, which may
then need more pulses than it had.

    ──[ slot ]──P──[ step ]──P'──[ slot ]──Q──[ step ]──Q'──[ slot ]──
                └─── site ───┘             └─── site ───┘

A slot needs pulses to change the X part of the Pauli, and none to change its Z part. So where the
circuit has no pulse between two steps, a lean twirl *carries* the X part on: Q takes that of P'.
Each gate still meets all of its Paulis equally often. slots.py decides where the slots go.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np

from ..arrays import group_by
from .euler_bases import EulerBasis
from .gate_set import GateSet
from .one_qubit import PAULI_PAIRS
from .operations import Op, generic_matrix

#: The site whose Paulis are always the identity.
NO_SITE = 0


@dataclass(frozen=True, eq=False)
class TwirlSet:
    """Sixteen equally likely twirls of a gate G, each with after · G · before = ±G.

    A gate that allows fewer than sixteen has each of them several times.

    Attributes:
        before: Shape (2, 16): the Pauli before the gate, on each of its qubits.
        after: Shape (2, 16): the Pauli after it.
        negative: Shape (16,): where the sign is minus.
    """

    before: np.ndarray
    after: np.ndarray
    negative: np.ndarray

    @cached_property
    def complete(self) -> bool:
        """Whether it has every pair of Paulis, as a Clifford gate's does."""
        return len(set(zip(*self.before.tolist(), strict=True))) == 16


@lru_cache(maxsize=256)
def _twirl_set(twirls: tuple[tuple[int, int, bool], ...]) -> TwirlSet:
    before, after, negative = np.resize(np.array(twirls, dtype=np.uint8), (16, 3)).T
    return TwirlSet(
        np.array([before & 3, before >> 2]), np.array([after & 3, after >> 2]), negative
    )


#: An idle qubit allows any Pauli, applied twice. Only the first of the two qubits is used.
IDLE = _twirl_set(tuple((pauli, pauli, False) for pauli in range(4)))
#: A qubit that rests or is measured gets only Z, which takes no pulse and keeps |0⟩ and |1⟩.
PHASES = _twirl_set(((0, 0, False), (2, 2, False)))
#: A reset forgets any Pauli before it. Its error is then the same, whatever state the qubit was in.
RESET = _twirl_set(tuple((pauli, 0, False) for pauli in range(4)))
#: For a gate that lets no Pauli pass.
UNTWIRLED = _twirl_set(((0, 0, False),))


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


@dataclass(eq=False, slots=True)
class Slot:
    """A run of one-qubit gates that absorbs the Paulis of the sites on either side.

    Attributes:
        gates: The circuit's own gates in it.
        enter: The site that comes before the slot.
        full: It gets the pulses of a general gate, even if fewer would do.
        leave: The site that comes after it.
        first: The slot begins by preparing an eigenstate of the measurement basis.
        final: The slot ends by turning the measurement basis to Z.
        carried: The Paulis on either side have the same X part, so the twirl needs no pulse.
    """

    qubit: int
    gates: list[Op]
    enter: int
    full: bool
    leave: int = NO_SITE
    first: bool = False
    final: bool = False
    carried: bool = False


@dataclass(frozen=True, eq=False)
class TwirledBranch:
    """An ``if``, with the ops and slots that take the place of each of its blocks."""

    op: Op
    blocks: list[list[Op | Slot | TwirledBranch]]


#: What a twirled circuit consists of.
Part = Op | Slot | TwirledBranch


def all_parts(parts: Iterable[Part]) -> Iterator[Part]:
    """Yield the parts, and after each branch those within it."""
    for part in parts:
        yield part
        if isinstance(part, TwirledBranch):
            yield from all_parts(chain(*part.blocks))


@dataclass(frozen=True)
class Sites:
    """The random part of a twirled circuit. Each gate and each idle qubit draws one of 16 twirls.

    Attributes:
        draws: How many random numbers one twirl of the circuit takes.
        draw: Shape (sites,): which of those numbers each site reads.
        row: Shape (sites,): each site's row in the three tables.
        before: Shape (rows, 16): the Pauli before a site, for each number that it can draw.
        after: Shape (rows, 16): the Pauli after it.
        negative: Shape (rows, 16): whether the twirl changes the sign of the circuit.
        complete: Whether every gate allows all Paulis, as a Clifford gate does.
        carries: The sites that take their X part from an earlier one, in an order in which that
            one is settled. Each entry has the sites, the bit that is the X part in their draws,
            and the earlier sites.
        repetition: How many times as much a value varies with the twirl, because sites share their
            X parts and their errors then add up.
        resets: The sites of the resets in the circuit's waves, in time order.
    """

    draws: int
    draw: np.ndarray
    row: np.ndarray
    before: np.ndarray
    after: np.ndarray
    negative: np.ndarray
    complete: bool
    carries: Sequence[tuple[np.ndarray, int, np.ndarray]] = ()
    repetition: float = 1.0
    resets: Sequence[int] = ()

    def sample(self, twirls: int, rng: np.random.Generator) -> np.ndarray:
        """Return random twirls, shape (twirls, draws)."""
        return self._carry(rng.integers(16, size=(twirls, self.draws), dtype=np.uint8))

    def _carry(self, drawn: np.ndarray) -> np.ndarray:
        for sites, bit, earlier in self.carries:
            x, draws = self.look_up(self.after, drawn, earlier) & 1, self.draw[sites]
            drawn[:, draws] = drawn[:, draws] & np.uint8(15 - (1 << bit)) | x << np.uint8(bit)
        return drawn

    @cached_property
    def has_opposites(self) -> bool:
        """Whether `opposite` gives valid twirls, which a carried X part may rule out."""
        if not self.complete:
            return False
        opposite = self.opposite(self.sample(1, np.random.default_rng(0)))
        return np.array_equal(self._carry(opposite.copy()), opposite)

    def opposite(self, drawn: np.ndarray) -> np.ndarray:
        """Return twirls with a further X on each qubit after each step. See `has_opposites`.

        Relaxation pulls a qubit one way in a twirl and the other way in its opposite, so a
        simulator needs fewer distinct twirls if they come in such pairs.
        """
        result = drawn.copy()
        first = np.flatnonzero(self.draw[1:] == self.draw[:-1])  # A gate's two sites share a draw.
        if self.carries:
            idle = self.draw[self.after[self.row, 1] == 1]  # The gates among them are set below.
            result[:, idle] = drawn[:, idle] ^ 1
        for (row,), where in group_by(self.row[first]):
            after = self.after[row] + 4 * self.after[row + 1]
            draws = self.draw[first[where]]
            result[:, draws] = np.argsort(after)[after ^ 0b0101][drawn[:, draws]]
        return result

    def look_up(self, table: np.ndarray, drawn: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Return the entries of one of the three tables, shape (twirls, sites)."""
        return table.ravel()[16 * self.row[sites] + drawn[:, self.draw[sites]]]


@dataclass(frozen=True)
class TwirledCircuit:
    """A circuit with slots, whose Paulis have not been drawn yet.

    Attributes:
        steps: The ops, the slots and the branches, in time order.
        sites: The Paulis that the slots can get.
        gates: The native gates.
        measured: The qubits that are measured at the end.
        lean: Whether the slots are written in `GateSet.lean_basis`.
    """

    steps: list[Part]
    sites: Sites
    gates: GateSet
    measured: tuple[int, ...] = ()
    lean: bool = False

    @property
    def basis(self) -> EulerBasis:
        """The sequences in which the slots are written."""
        return self.gates.lean_basis if self.lean else self.gates.euler_basis
