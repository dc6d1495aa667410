"""One parametrised circuit that stands for every twirl, basis and parameter set of a circuit.

Each slot of a twirl plan becomes a fixed sequence of native gates with free angles. A twirl is then
a row of numbers, computed in NumPy, and no circuit is built for it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import pi

import numpy as np

from ..passes.forms import Sequence1q, is_free
from ..passes.gate_set import GateSet
from ..passes.one_qubit import euler_angles, twirled_angles
from ..passes.operations import Op
from ..passes.twirl_plan import Sites, Slot
from .products import Bindings, Products
from .slot_circuit import KnownCircuits, SlotCircuit, structure

#: What a final slot can end in: nothing, the turn from axis 1 (Z), 2 (X) or 3 (Y) to Z, or a flip.
#: A first slot begins with the inverse.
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
#: Rows are filled in batches of about so many values, which bounds the temporary arrays.
_BATCH = 2**19


def _free_angles(sequence: Sequence1q, euler: np.ndarray) -> np.ndarray:
    """Turn Euler angles on the last axis into the sequence's free angles."""
    rows = np.array([angle for _, angles in sequence for angle in angles if is_free(angle)])
    return euler @ rows[:, :3].T + rows[:, 3]


class _Group:
    """Slots that share a gate sequence. Their values lie side by side in a row."""

    def __init__(self, sequence: Sequence1q, slots: list[Slot], runs: list[int]) -> None:
        self.sequence, self.runs = sequence, np.array(runs, np.intp)
        self.enter = np.array([slot.enter for slot in slots], np.int32)
        self.leave = np.array([slot.leave for slot in slots], np.int32)

    def paulis(self, sites: Sites, drawn: np.ndarray) -> np.ndarray:
        """Return 4·(last Pauli) + (first Pauli) of each slot, shape (rows, slots)."""
        last = sites.look_up(sites.before, drawn, self.leave)
        return 4 * last + sites.look_up(sites.after, drawn, self.enter)


class Template:
    """A measured circuit whose slots have free angles.

    Args:
        steps: A twirl plan, with a final slot on some of `qubits`.
        sites: Its sites.
        gates: The native gates.
        qubits: The qubits to measure.
        uniform: Give every slot two pulses, even one that could do with one. Folding then
            multiplies the noise of one-qubit gates as exactly as that of two-qubit gates.
        known: Circuits by their structure. Templates that differ only in angles share one.
    """

    def __init__(
        self,
        steps: Sequence[Op | Slot],
        sites: Sites,
        gates: GateSet,
        qubits: Sequence[int],
        *,
        uniform: bool,
        known: KnownCircuits,
    ) -> None:
        self.sites = sites
        slots = [s for s in steps if isinstance(s, Slot) and (s.enter or s.leave or s.final)]
        members = self._sort_slots(slots, gates, qubits, uniform)
        key = structure(steps, members, gates, qubits)
        built = known.get(key) or known.setdefault(key, SlotCircuit(steps, members, gates, qubits))
        self._built, self.circuit, self.size = built, built.circuit, built.size
        #: The parameter that each column of `values` sets.
        self.names = built.names

    def _sort_slots(
        self, slots: list[Slot], gates: GateSet, qubits: Sequence[int], uniform: bool
    ) -> list[tuple[Sequence1q, list[Slot]]]:
        """Split the slots into fixed ones, which get a table, and ones that vary with the row."""
        numbers: dict[tuple[Op, ...], int] = {}
        run_of = [numbers.setdefault(tuple(slot.gates), len(numbers)) for slot in slots]
        runs = list(numbers)
        free = {op for op in {op for run in runs for op in run} if op.item.is_parameterized()}
        unbound = np.array([not free.isdisjoint(run) for run in runs], bool)
        products = Products([() if u else run for run, u in zip(runs, unbound, strict=True)])
        euler = euler_angles(products.matrices(Bindings([], np.zeros((1, 0))), np.zeros(1, int))[0])
        flat, half = (euler[:, 0] == 0) | (euler[:, 0] == pi), euler[:, 0] == pi / 2
        kind_of = np.select([unbound, flat, half & (not uniform)], [3, 0, 1], 2).tolist()
        kinds: list[tuple[list[Slot], list[int]]] = [([], []) for _ in range(5)]
        for slot, run in zip(slots, run_of, strict=True):
            members, their_runs = kinds[4 if slot.first or slot.final else kind_of[run]]
            members.append(slot)
            their_runs.append(run)

        form = gates.form
        sequences = form.flat, form.half, form.general, form.general, form.general
        groups = [_Group(sequence, *kind) for sequence, kind in zip(sequences, kinds, strict=True)]
        self._fixed = []
        for group in groups[:3]:
            used, group.runs = np.unique(group.runs, return_inverse=True)
            table = _free_angles(group.sequence, twirled_angles(euler[used, None], np.arange(16)))
            self._fixed.append((group, table.reshape(-1, table.shape[-1])))
        self._unbound, self._final = groups[3:]
        used, self._unbound.runs = np.unique(self._unbound.runs, return_inverse=True)
        self._unbound_products = Products([runs[i] for i in used])
        self._final_products = Products([runs[i] for i in self._final.runs])
        self._final_bits = np.searchsorted(qubits, [slot.qubit for slot in kinds[4][0]])
        ends = np.array([(slot.first, slot.final) for slot in kinds[4][0]], bool).reshape(
            -1, 2, 1, 1
        )
        self._openings = np.where(ends[:, 0], ENDINGS.conj().mT[:, None, None], np.eye(2))
        self._endings = np.where(ends[:, 1], ENDINGS[:, None, None], np.eye(2))
        return [(sequence, kind[0]) for sequence, kind in zip(sequences, kinds, strict=True)]

    def values(
        self, bindings: Bindings, sets: np.ndarray, endings: np.ndarray, drawn: np.ndarray
    ) -> np.ndarray:
        """Return the parameter values, shape (rows, names).

        Args:
            bindings: The user's parameter values.
            sets: Shape (rows,): each row's parameter set.
            endings: Shape (rows, qubits): an index into `ENDINGS`.
            drawn: Shape (rows, draws) or wider: each row's twirl.
        """
        result = np.empty((len(sets), len(self.names)))
        by_set = np.argsort(sets, kind="stable")
        step = max(1, _BATCH // len(self.names))
        for start in range(0, len(sets), step):
            rows = by_set[start : start + step]
            parts = list(self._parts(bindings, sets[rows], endings[rows], drawn[rows]))
            result[rows] = np.hstack([part.reshape(len(rows), -1) for part in parts])
        return result

    def _parts(
        self, bindings: Bindings, sets: np.ndarray, endings: np.ndarray, drawn: np.ndarray
    ) -> Iterator[np.ndarray]:
        for group, table in self._fixed:
            yield table.take(16 * group.runs + group.paulis(self.sites, drawn), axis=0)
        distinct, which = np.unique(sets, return_inverse=True)
        unbound = euler_angles(self._unbound_products.matrices(bindings, distinct))
        final = self._final_products.matrices(bindings, distinct)
        final = euler_angles(self._endings @ final @ self._openings)  # (endings, sets, slots, 3)
        slots = np.arange(len(self._final_bits))
        for group, euler in (
            (self._unbound, unbound[which][:, self._unbound.runs]),
            (self._final, final[endings[:, self._final_bits], which[:, None], slots]),
        ):
            twirled = twirled_angles(euler, group.paulis(self.sites, drawn))
            yield _free_angles(group.sequence, twirled)
        yield np.zeros((len(sets), self._built.spare))
        for parameter in self._built.passed:
            yield bindings[parameter][sets]
