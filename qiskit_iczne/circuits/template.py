"""A template: one parametrised circuit that stands for every twirl, basis and parameter set.

Each slot of a twirled circuit becomes a fixed sequence of native gates with free angles. One twirl
is then a row of numbers, which NumPy computes, and no circuit is built for it.
"""

from collections.abc import Hashable, Iterator, Mapping, MutableMapping, Sequence
from enum import Enum, auto
from math import pi

import numpy as np
from qiskit import QuantumCircuit

from .euler_bases import Sequence1q, is_free
from .gate_set import GateSet
from .one_qubit import euler_angles, twirled_angles
from .operations import Op
from .parameters import Bindings, Products
from .template_circuit import TemplateCircuit, structure
from .twirling import Sites, Slot, TwirledCircuit

#: What a final slot can end in: nothing, the turn to Z from the axis 1 (Z), 2 (X) or 3 (Y), or a
#: flip of the qubit. A first slot begins with the inverse of the ending.
ENDINGS = np.array(
    [
        np.eye(2),
        np.eye(2),
        np.array([[1, 1], [1, -1]]) / np.sqrt(2),
        np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
        [[0, 1], [1, 0]],
    ]
)
FLIP = 4
#: Rows are computed in batches of about this number of values, which bounds the temporary arrays.
_BATCH = 2**19


def _free_angles(sequence: Sequence1q, euler: np.ndarray) -> np.ndarray:
    """Turn Euler angles on the last axis into the sequence's free angles."""
    rows = np.array([angle for _, angles in sequence for angle in angles if is_free(angle)])
    return euler @ rows[:, :3].T + rows[:, 3]


class _SlotKind(Enum):
    """What a slot holds. Its angles come in this order in a row."""

    FLAT = auto()  # A fixed gate that keeps Z or flips it.
    HALF = auto()  # A fixed gate that one pulse can write.
    GENERAL = auto()  # Any other fixed gate.
    UNBOUND = auto()  # Gates with the user's parameters.
    END = auto()  # The first or final slot of a qubit, which also turns the basis.


def _kind_of_run(theta: float, *, unbound: bool, uniform: bool) -> _SlotKind:
    if unbound:
        return _SlotKind.UNBOUND
    if theta in (0, pi):
        return _SlotKind.FLAT
    return _SlotKind.HALF if theta == pi / 2 and not uniform else _SlotKind.GENERAL


class _Group:
    """Slots that are filled with the same sequence. Their values lie side by side in a row.

    `openers` has the earliest slot of each measured qubit, with the number of that qubit's bit.

    Attributes:
        runs: For each slot, the number of the run of gates that it holds.
    """

    def __init__(
        self, sequence: Sequence1q, slots: list[Slot], runs: list[int], openers: Mapping[Slot, int]
    ) -> None:
        self.sequence = sequence
        self.runs = np.array(runs, np.intp)
        self.enter = np.array([slot.enter for slot in slots], np.int32)
        self.leave = np.array([slot.leave for slot in slots], np.int32)
        found = [(i, openers[slot]) for i, slot in enumerate(slots) if slot in openers]
        self._openers, self._opened_bits = np.array(found, np.intp).reshape(-1, 2).T

    def renumber_runs(self) -> np.ndarray:
        """Number its distinct runs from 0, and return the numbers that they had."""
        used, self.runs = np.unique(self.runs, return_inverse=True)
        return used

    def paulis(self, sites: Sites, drawn: np.ndarray, flipped: np.ndarray | None) -> np.ndarray:
        """Return 4·(last Pauli) + (first Pauli) of each slot, shape (rows, slots)."""
        last = sites.look_up(sites.before, drawn, self.leave)
        paulis = 4 * last + sites.look_up(sites.after, drawn, self.enter)
        if flipped is not None:  # An X joins the first Pauli.
            paulis[:, self._openers] ^= flipped[:, self._opened_bits]
        return paulis


def _table_of_twirls(group: _Group, euler: np.ndarray) -> np.ndarray:
    """Return the free angles of a group's runs under each twirl, shape (16 · runs, angles)."""
    twirled = twirled_angles(euler[group.renumber_runs(), None], np.arange(16))
    table = _free_angles(group.sequence, twirled)
    return table.reshape(-1, table.shape[-1])


class Template:
    """A circuit whose slots have free angles, and the means to compute those angles.

    Args:
        twirled: The circuit with slots.
        known: The Qiskit circuits built so far, by their `structure`. Templates that differ only
            in their angles then share one.
        like: See `TemplateCircuit`.

    Attributes:
        built: The Qiskit circuit, with the names of its parameters and its cost.
        sites: What a twirl of the circuit is drawn from.
    """

    def __init__(
        self,
        twirled: TwirledCircuit,
        known: MutableMapping[Hashable, TemplateCircuit],
        like: QuantumCircuit | None = None,
    ) -> None:
        self.sites, steps = twirled.sites, twirled.steps
        slots = [s for s in steps if isinstance(s, Slot) and (s.enter or s.leave or s.final)]
        members = self._sort_slots(slots, twirled.gates, twirled.measured, twirled.uniform)
        key = structure(twirled, members)
        self.built = known.get(key) or known.setdefault(
            key, TemplateCircuit(twirled, members, like)
        )

    def _sort_slots(
        self, slots: list[Slot], gates: GateSet, qubits: Sequence[int], uniform: bool
    ) -> list[tuple[Sequence1q, list[Slot]]]:
        """Group the slots. Those with fixed gates get a table of their angles under each twirl."""
        numbers: dict[tuple[Op, ...], int] = {}
        run_of = [numbers.setdefault(tuple(slot.gates), len(numbers)) for slot in slots]
        runs = list(numbers)
        free = {op for op in {op for run in runs for op in run} if op.item.is_parameterized()}
        unbound = np.array([not free.isdisjoint(run) for run in runs], bool)
        products = Products([() if u else run for run, u in zip(runs, unbound, strict=True)])
        euler = euler_angles(products.matrices(Bindings([], np.zeros((1, 0))), np.zeros(1, int))[0])
        kind_of_run = [
            _kind_of_run(theta, unbound=has_parameters, uniform=uniform)
            for theta, has_parameters in zip(euler[:, 0].tolist(), unbound.tolist(), strict=True)
        ]
        members: dict[_SlotKind, list[Slot]] = {kind: [] for kind in _SlotKind}
        their_runs: dict[_SlotKind, list[int]] = {kind: [] for kind in _SlotKind}
        for slot, run in zip(slots, run_of, strict=True):
            kind = _SlotKind.END if slot.first or slot.final else kind_of_run[run]
            members[kind].append(slot)
            their_runs[kind].append(run)

        earliest = {slot.qubit: slot for slot in reversed(slots)}
        openers = {earliest[qubit]: bit for bit, qubit in enumerate(qubits) if qubit in earliest}
        basis = gates.euler_basis
        shorter = {_SlotKind.FLAT: basis.flat, _SlotKind.HALF: basis.half}
        groups = {
            kind: _Group(shorter.get(kind, basis.general), members[kind], their_runs[kind], openers)
            for kind in _SlotKind
        }
        fixed = (_SlotKind.FLAT, _SlotKind.HALF, _SlotKind.GENERAL)
        self._fixed = [(groups[kind], _table_of_twirls(groups[kind], euler)) for kind in fixed]
        self._unbound = groups[_SlotKind.UNBOUND]
        self._final = groups[_SlotKind.END]
        self._unbound_products = Products([runs[i] for i in self._unbound.renumber_runs()])
        self._final_products = Products([runs[i] for i in self._final.runs])
        self._read_ends(members[_SlotKind.END], qubits)
        return [(groups[kind].sequence, members[kind]) for kind in _SlotKind]

    def _read_ends(self, slots: list[Slot], qubits: Sequence[int]) -> None:
        """Note each first or final slot's bit, and what each of `ENDINGS` multiplies it by."""
        self._final_bits = np.searchsorted(qubits, [slot.qubit for slot in slots])
        first = np.array([slot.first for slot in slots], bool)[:, None, None]
        final = np.array([slot.final for slot in slots], bool)[:, None, None]
        self._openings = np.where(first, ENDINGS.conj().mT[:, None, None], np.eye(2))
        self._endings = np.where(final, ENDINGS[:, None, None], np.eye(2))

    def values(
        self,
        bindings: Bindings,
        sets: np.ndarray,
        endings: np.ndarray,
        drawn: np.ndarray,
        flipped: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the parameter values, shape (rows, names).

        Args:
            bindings: The user's parameter values.
            sets: Shape (rows,): each row's parameter set.
            endings: Shape (rows, qubits): an index into `ENDINGS`.
            drawn: Shape (rows, draws) or wider: each row's twirl.
            flipped: Shape (rows, qubits): where a qubit is to start in |1⟩.
        """
        result = np.empty((len(sets), len(self.built.names)))
        by_set = np.argsort(sets, kind="stable")
        step = max(1, _BATCH // len(self.built.names))
        for start in range(0, len(sets), step):
            rows = by_set[start : start + step]
            ones = None if flipped is None else flipped[rows]
            parts = list(self._parts(bindings, sets[rows], endings[rows], drawn[rows], ones))
            result[rows] = np.hstack([part.reshape(len(rows), -1) for part in parts])
        return result

    def _parts(
        self,
        bindings: Bindings,
        sets: np.ndarray,
        endings: np.ndarray,
        drawn: np.ndarray,
        flipped: np.ndarray | None,
    ) -> Iterator[np.ndarray]:
        """Yield the columns of some rows, one group of slots after another."""
        for group, table in self._fixed:
            yield table.take(16 * group.runs + group.paulis(self.sites, drawn, flipped), axis=0)
        distinct, which = np.unique(sets, return_inverse=True)
        unbound = euler_angles(self._unbound_products.matrices(bindings, distinct))
        final = self._final_products.matrices(bindings, distinct)
        final = euler_angles(self._endings @ final @ self._openings)  # (endings, sets, slots, 3)
        slots = np.arange(len(self._final_bits))
        for group, euler in (
            (self._unbound, unbound[which][:, self._unbound.runs]),
            (self._final, final[endings[:, self._final_bits], which[:, None], slots]),
        ):
            twirled = twirled_angles(euler, group.paulis(self.sites, drawn, flipped))
            yield _free_angles(group.sequence, twirled)
        yield np.zeros((len(sets), self.built.spare))
        for parameter in self.built.passed:
            yield bindings[parameter][sets]
