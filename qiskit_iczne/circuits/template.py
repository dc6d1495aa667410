"""A template: one parametrised circuit that stands for every twirl, basis and parameter set.

Each slot of a twirled circuit becomes a fixed sequence of native gates with free angles. One twirl
is then a row of numbers, which NumPy computes, and no circuit is built for it.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, MutableMapping, Sequence
from math import pi

import numpy as np
from qiskit import QuantumCircuit

from .euler_bases import Sequence1q, is_free
from .gate_set import VIRTUAL
from .one_qubit import euler_angles, twirled_angles
from .operations import Op
from .parameters import Bindings, Products
from .slots import only_flips
from .template_circuit import SlotGroups, TemplateCircuit, structure
from .twirling import Sites, Slot, TwirledCircuit, all_parts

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
#: Where a slot's angles come from: a table, the user's parameter values, or the measurement basis
#: too. They come in this order in a row.
_FIXED, _UNBOUND, _END = range(3)
#: Rows are computed in batches of about this number of values, which bounds the temporary arrays.
_BATCH = 2**19


def _free_angles(sequence: Sequence1q, euler: np.ndarray) -> np.ndarray:
    """Turn Euler angles on the last axis into the sequence's free angles."""
    rows = np.array([angle for _, angles in sequence for angle in angles if is_free(angle)])
    return euler @ rows[:, :3].T + rows[:, 3]


def _read_runs(
    runs: Sequence[Sequence[Op]], lean: bool
) -> tuple[np.ndarray, list[float | None], list[bool]]:
    """Return each run's Euler angles, its θ, and whether it has parameters.

    θ is None if it depends on them. Turns about Z leave θ as it is, so in a lean twirl a run with
    one pulse has the θ of that pulse.
    """
    free = {op for op in {op for run in runs for op in run} if op.item.is_parameterized()}
    unbound = [not free.isdisjoint(run) for run in runs]
    pulses = [
        [op for op in run if op.name not in VIRTUAL] if has_parameters else run
        for run, has_parameters in zip(runs, unbound, strict=True)
    ]
    known = [
        not has_parameters or (lean and free.isdisjoint(run) and (len(run) < 2 or only_flips(run)))
        for run, has_parameters in zip(pulses, unbound, strict=True)
    ]
    products = Products([run if fixed else () for run, fixed in zip(pulses, known, strict=True)])
    euler = euler_angles(products.matrices(Bindings([], np.zeros((1, 0))), np.zeros(1, int))[0])
    thetas = [
        theta if fixed else None for theta, fixed in zip(euler[:, 0].tolist(), known, strict=True)
    ]
    return euler, thetas, unbound


def _shape(slot: Slot, theta: float | None) -> str:
    """Return the name of the `EulerBasis` sequence that fills a slot.

    `theta` is the first Euler angle of the slot's gates, or None if it depends on parameters.
    """
    if slot.first or slot.final or theta is None:
        return "general"
    if slot.carried:
        return "flip" if theta else "phase"
    if theta in (0, pi):
        return "flat"
    return "half" if theta == pi / 2 and not slot.full else "general"


class _Group:
    """Slots that are filled with the same sequence. Their values lie side by side in a row.

    `openers` is as `_openers` returns it.

    Attributes:
        used: The numbers of the distinct runs of gates in its slots.
        runs: For each slot, the place in `used` of the run that it holds.
    """

    def __init__(
        self, sequence: Sequence1q, slots: list[Slot], runs: list[int], openers: Mapping[Slot, int]
    ) -> None:
        self.sequence = sequence
        numbers: dict[int, int] = {}
        self.runs = np.array([numbers.setdefault(run, len(numbers)) for run in runs], np.intp)
        self.used = list(numbers)
        self.enter = np.array([slot.enter for slot in slots], np.int32)
        self.leave = np.array([slot.leave for slot in slots], np.int32)
        found = [(i, openers[slot]) for i, slot in enumerate(slots) if slot in openers]
        self._openers, self._opened_bits = np.array(found, np.intp).reshape(-1, 2).T

    def paulis(self, sites: Sites, drawn: np.ndarray, flipped: np.ndarray | None) -> np.ndarray:
        """Return 4·(last Pauli) + (first Pauli) of each slot, shape (rows, slots)."""
        last = sites.look_up(sites.before, drawn, self.leave)
        paulis = 4 * last + sites.look_up(sites.after, drawn, self.enter)
        if flipped is not None and len(self._openers):  # An X joins the first Pauli.
            paulis[:, self._openers] ^= flipped[:, self._opened_bits]
        return paulis

    def angles(
        self, euler: np.ndarray, sites: Sites, drawn: np.ndarray, flipped: np.ndarray | None
    ) -> np.ndarray:
        """Return the free angles of slots whose gates have these Euler angles in each row."""
        return _free_angles(
            self.sequence, twirled_angles(euler, self.paulis(sites, drawn, flipped))
        )


def _openers(slots: Sequence[Slot], twirled: TwirledCircuit) -> dict[Slot, int]:
    """Return the slots in which a row can flip a qubit, each with its column of `flipped`.

    They are the earliest slot with pulses of each measured qubit, and the slot after each reset.
    """
    pulsed = {slot.qubit: slot for slot in reversed(slots) if not slot.carried}
    openers = {pulsed[q]: bit for bit, q in enumerate(twirled.measured) if q in pulsed}
    columns = {site: i for i, site in enumerate(twirled.sites.resets, len(twirled.measured))}
    return openers | {slot: columns[slot.enter] for slot in slots if slot.enter in columns}


def _table_of_twirls(group: _Group, euler: np.ndarray) -> np.ndarray:
    """Return the free angles of a group's runs under each twirl, shape (16 · runs, angles)."""
    twirled = twirled_angles(euler[group.used, None], np.arange(16))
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
        slots = [
            s for s in all_parts(steps) if isinstance(s, Slot) and (s.enter or s.leave or s.final)
        ]
        members = self._sort_slots(slots, twirled)
        key = structure(twirled, members)
        self.built = known.get(key) or known.setdefault(
            key, TemplateCircuit(twirled, members, like)
        )

    def _sort_slots(self, slots: list[Slot], twirled: TwirledCircuit) -> SlotGroups:
        """Group the slots. Those with fixed gates get a table of their angles under each twirl."""
        numbers: dict[tuple[Op, ...], int] = {}
        run_of = [numbers.setdefault(tuple(slot.gates), len(numbers)) for slot in slots]
        runs = list(numbers)
        euler, thetas, unbound = _read_runs(runs, twirled.lean)
        found: dict[tuple[int, str], tuple[list[Slot], list[int]]] = defaultdict(lambda: ([], []))
        for slot, run in zip(slots, run_of, strict=True):
            source = _END if slot.first or slot.final else _UNBOUND if unbound[run] else _FIXED
            members, their_runs = found[source, _shape(slot, thetas[run])]
            members.append(slot)
            their_runs.append(run)

        openers = _openers(slots, twirled)
        self._flips = len(twirled.measured) + len(twirled.sites.resets)
        ends = found[_END, "general"]
        groups = {
            key: _Group(getattr(twirled.basis, key[1]), *found[key], openers)
            for key in sorted(found)
        }
        self._fixed = [
            (group, _table_of_twirls(group, euler))
            for (source, _), group in groups.items()
            if source == _FIXED
        ]
        self._unbound = [
            (group, Products([runs[i] for i in group.used]))
            for (source, _), group in groups.items()
            if source == _UNBOUND
        ]
        self._final = groups[_END, "general"]
        self._final_products = Products([runs[i] for i in ends[1]])
        self._read_ends(ends[0], twirled.measured)
        return [(group.sequence, found[key][0]) for key, group in groups.items()]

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
            flipped: Shape (rows, qubits): where a qubit is to start in |1⟩. Any further columns say
                which resets are to leave their qubit in |1⟩.
        """
        if flipped is not None:
            flipped = np.pad(flipped, ((0, 0), (0, max(self._flips - flipped.shape[1], 0))))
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
        for group, products in self._unbound:
            euler = euler_angles(products.matrices(bindings, distinct))[which][:, group.runs]
            yield group.angles(euler, self.sites, drawn, flipped)
        final = self._final_products.matrices(bindings, distinct)
        final = euler_angles(self._endings @ final @ self._openings)  # (endings, sets, slots, 3)
        slots = np.arange(len(self._final_bits))
        euler = final[endings[:, self._final_bits], which[:, None], slots]
        yield self._final.angles(euler, self.sites, drawn, flipped)
        yield np.zeros((len(sets), self.built.spare))
        for parameter in self.built.passed:
            yield bindings[parameter][sets]
