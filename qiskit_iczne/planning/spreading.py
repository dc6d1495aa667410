"""Spreads a PUB's measurement bases over jobs, when a job has no room for all of them.

Drift between jobs would bias a term if its noise factors ran in different jobs. So the rows of each
basis are cut into *bundles* that have every factor, and jobs are cut only between bundles. Take a
basis with 30, 6 and 3 rows at its three factors. It makes three bundles, and each has 10 rows at
the first factor, 2 at the second and 1 at the third. They run far apart, so that one bad job does
not take all the rows of the basis with it. Only if such a bundle is too large for a job are there
more bundles, some of which then lack a factor. Each factor is still spread evenly over the run.

The circuits that serve all bases, such as the calibrations, are bundled too. They are spread evenly
between the other bundles, so that they see the same drift and can show a burst.

The bundles are packed into *parts*, each of which fits one job. jobs.py makes jobs of the parts.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import group_by
from ..data import EXPECTATION, Plan
from .drawing import lenders_of
from .kinds import KINDS, is_calibration

#: Stands for the basis of a circuit that serves all bases, or the set of one that serves all sets.
_ALL = -1


class RowTable(NamedTuple):
    """One PUB's rows, with an entry in each array for each row.

    Attributes:
        sets: The number of the row's parameter set.
        kinds: The number of its kind of circuit.
        factors: The index of its noise factor.
        bases: Its measurement basis, as its kind of circuit numbers them.
        counts: How many rows have the same set, kind, factor and basis.
        loads: Shape (rows, limits): what the row counts towards each limit of a job.
        ranks: The row's place among the rows that `counts` counts.
    """

    sets: np.ndarray
    kinds: np.ndarray
    factors: np.ndarray
    bases: np.ndarray
    counts: np.ndarray
    loads: np.ndarray
    ranks: np.ndarray

    def select(self, which: np.ndarray) -> "RowTable":
        """Return some of the rows."""
        return RowTable(*(column[which] for column in self))


class NoRoomError(Exception):
    """Rows that have to run together, and whose `load` is too much for a job."""

    def __init__(self, load: np.ndarray) -> None:
        super().__init__(load)
        self.load = load


def spread_bases(
    rows: RowTable, plan: Plan, room: np.ndarray, cycles: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cycle and part. The load of a part is within `room`.

    The parts are made smaller if they would be fewer than the `cycles` wanted against drift.

    Raises:
        NoRoomError: If even one twirl of one basis does not fit.
    """
    served = _served_bases(rows, plan)
    if lenders_of(plan):  # Several circuits use the same twirls, and must run together.
        return _spread_paired(rows, served, room)
    bundles, times, shared = _make_bundles(rows, served, room)
    loads = _total_loads(bundles, rows.loads)
    # Count time by load, so that the shared bundles are as dense among large ones as among small.
    own = np.flatnonzero(~shared)[np.argsort(times[~shared], kind="stable")]
    sizes = (loads[own] / room).max(axis=1)
    times[own] = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    order = np.argsort(times, kind="stable")
    parts = np.empty(len(order), int)
    parts[order] = _fill_evenly(loads[order], room, cycles)
    return parts[bundles], parts[bundles]  # Each part is a cycle of its own.


def _served_bases(rows: RowTable, plan: Plan) -> np.ndarray:
    """Return which of the observables' measurement bases each row is for, or `_ALL`.

    That is not always `rows.bases`, because a kind of circuit may number its bases otherwise.
    """
    served = np.full(len(rows.kinds), _ALL)
    for kind in plan.circuits:
        found: dict[int, int] = {}
        for basis in range(plan.observables.num_bases):
            for own in KINDS[kind].bases([basis]):
                found[own] = _ALL if own in found else basis
        where = rows.kinds == kind
        served[where] = [found[own] for own in rows.bases[where].tolist()]
    return served


def _make_bundles(
    rows: RowTable, served: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's bundle, each bundle's time from 0 to 1, and whether it serves all bases."""
    calibrates = np.isin(rows.kinds, list(filter(is_calibration, KINDS)))
    sets = np.where(calibrates, _ALL, rows.sets)
    # All kinds of circuit that serve one basis are bundled together, and other kinds one by one.
    groups = group_by(sets, served, np.where(served == _ALL, rows.kinds, EXPECTATION))
    bundles = np.empty(len(sets), int)
    times, shared = list[float](), list[bool]()
    for number, ((_, basis, _), where) in enumerate(groups):
        own = _bundle(rows.select(where), room)
        count = own.max() + 1
        bundles[where] = len(times) + own
        # The offsets differ, so that bases with a single bundle do not all run at the same time.
        offset = 0.5 if basis == _ALL else (number + 0.5) / len(groups)
        times += ((np.arange(count) + offset) / count).tolist()
        shared += [basis == _ALL] * count
    return bundles, np.array(times), np.array(shared)


def _bundle(rows: RowTable, room: np.ndarray) -> np.ndarray:
    """Cut the rows of one basis, or of one shared kind, into bundles. Return each row's bundle."""
    kind = int(rows.kinds[0])
    is_on_top_of_budget = is_calibration(kind, in_budget=False)
    if is_on_top_of_budget:
        return _pairs(rows, room)
    if is_calibration(kind):
        # The skeleton's rows are listed under the sets that pay for them. Count those of each
        # factor together instead, in an order in which its bases take turns.
        ranks, counts = np.empty((2, len(rows.ranks)), int)
        for _, where in group_by(rows.factors):
            order = where[np.argsort(_shares(rows.bases[where]), kind="stable")]
            ranks[order], counts[order] = np.arange(len(where)), len(where)
        rows = rows._replace(ranks=ranks, counts=counts)
    # The rarest factor of the lowest kind sets the count. In a basis that kind is `EXPECTATION`.
    count, most = rows.counts[rows.kinds == rows.kinds.min()].min(), rows.counts.max()
    while True:
        bundles = (2 * rows.ranks + 1) * count // (2 * rows.counts)
        load = _total_loads(bundles, rows.loads).max(axis=0)
        if (load <= room).all():
            return bundles
        if count == most:
            raise NoRoomError(load)
        count = min(max(count + 1, int(1.1 * count)), most)  # Some bundles then lack a factor.


def _pairs(rows: RowTable, room: np.ndarray) -> np.ndarray:
    """Return each row's bundle, for a calibration on top of the budget.

    Rows 2k and 2k + 1 of a circuit are one bundle, because in the readout calibration they prepare
    opposite bits. The bundles are numbered by how far through its circuit's rows each one lies.
    """
    middles = np.minimum(rows.ranks // 2 * 2 + 1, rows.counts - 0.5) / rows.counts
    keys = np.column_stack([middles, rows.factors, rows.bases, rows.sets])
    bundles = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    _check_room(_total_loads(bundles, rows.loads), room)
    return bundles


def _shares(labels: np.ndarray) -> np.ndarray:
    """Return each entry's place among those with the same label, from 0 to 1."""
    shares = np.empty(len(labels))
    for _, where in group_by(labels):
        shares[where] = (np.arange(len(where)) + 0.5) / len(where)
    return shares


def _spread_paired(
    rows: RowTable, served: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Spread circuits whose i-th rows share a twirl. Each twirl of a parameter set is one cycle.

    The calibrations' rows fill the parts too, and take the cycle of the part that they land in.
    """
    calibrates = np.isin(rows.kinds, list(filter(is_calibration, KINDS)))
    own, others = np.flatnonzero(~calibrates), np.flatnonzero(calibrates)
    twirls = group_by(rows.ranks[own], rows.sets[own])
    cycles, parts, keys = np.zeros((3, len(served)), int)
    for cycle, (_, where) in enumerate(twirls):
        cycles[own[where]] = cycle
    # The keys order the rows of a cycle. Each basis gets an even key. The circuits that serve all
    # bases get the odd key in the middle, so that a steady drift cancels.
    keys[own] = np.where(served[own] == _ALL, served.max() // 2 * 2 + 1, 2 * served[own])
    for _, where in group_by(rows.kinds[others]):
        pairs = _pairs(rows.select(others[where]), room)
        # The pairs are spaced evenly over the cycles.
        cycles[others[where]] = (2 * pairs + 1) * len(twirls) // (2 * pairs.max() + 2)
        keys[others[where]] = keys.max() + 1 + pairs
    first = 0
    for _, where in group_by(cycles):
        bundles = np.unique(keys[where], return_inverse=True)[1]
        loads = _total_loads(bundles, rows.loads[where])
        _check_room(loads, room)
        parts[where] = first + _fill_evenly(loads, room)[bundles]
        first = parts[where].max() + 1
    return cycles, parts


def _total_loads(bundles: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Return the load of each bundle, given each row's bundle and load."""
    return np.column_stack([np.bincount(bundles, column) for column in loads.T])


def _check_room(loads: np.ndarray, room: np.ndarray) -> None:
    if (loads > room).any():
        raise NoRoomError(loads.max(axis=0))


def fill_in_order(loads: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return each item's part, if each part takes the next items for as long as it has room.

    An item that is too large for any part gets a part to itself.
    """
    totals = np.ascontiguousarray(np.cumsum(np.vstack([0 * loads[0], loads]), axis=0).T)
    starts = [0]
    while starts[-1] < len(loads):
        ends = (
            np.searchsorted(total, total[starts[-1]] + most, side="right") - 1
            for total, most in zip(totals, room, strict=True)
        )
        starts.append(max(int(min(ends)), starts[-1] + 1))
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _fill_evenly(loads: np.ndarray, room: np.ndarray, wanted: int = 1) -> np.ndarray:
    """Return each item's part, for `wanted` parts of similar load, or as many more as it takes."""
    parts, too_little, enough = fill_in_order(loads, room), 0.0, 1.0
    most = max(parts[-1] + 1, wanted)
    for _ in range(8):  # Bisect for the smallest share of the room that needs no further part.
        share = (too_little + enough) / 2
        if (tried := fill_in_order(loads, share * room))[-1] < most:
            parts, enough = tried, share
        else:
            too_little = share
    return parts
