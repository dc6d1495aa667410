"""What an estimator remembers of its calibrations between calls, and when that has gone stale."""

import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit.primitives import PrimitiveResult

from ..arrays import group_by
from ..data import NO_JOB, CircuitKey, Plan, Rows, RunData, Samples, join_samples
from .kinds import Calibration, calibrations_of, is_calibration
from .pub import Pub

#: The chance that one call's check finds drift on a steady device, at most.
FALSE_ALARMS = 0.005
#: The number of latest checks that are kept beside a whole calibration.
_CHECKS_KEPT = 64
#: The most places that are remembered, the most calibrations at each, and the most seeded calls.
_MOST_PLACES, _MOST_CALIBRATIONS, _MOST_CALLS = 16, 16, 256
#: The calibrations of a result with one of these reasons are not worth remembering.
_SPOILED = {"burst", "faulty_readout", "not_amplified", "analysis_failed"}


#: What PUBs must have in common to share any calibration: the qubits, and the shots of a row.
Place = tuple[tuple[int, ...], int]
#: Takes a finished run, and keeps its calibrations.
Remember = Callable[[Sequence[Pub], RunData, PrimitiveResult], None]


def place_of(plan: Plan) -> Place:
    """Return the place of a PUB."""
    return plan.qubits, plan.shots_per_twirl


class Kept(NamedTuple):
    """One calibration's `Share.setup`, and its rows from all calls so far."""

    setup: tuple[int, ...]
    rows: Samples


@dataclass(frozen=True)
class Record:
    """The calibrations of one place. Some are read with the others, so they expire together.

    Attributes:
        time: When the call that began the record was planned.
        calls: How many calls have added to it.
        kept: Each calibration, by its number and its `Calibration.sharing_key`.
    """

    time: float
    calls: int
    kept: Mapping[tuple[int, Hashable], Kept]


class Memory:
    """The records of one estimator. A copy of it starts empty."""

    def __init__(self) -> None:
        self._records: dict[Place, Record] = {}
        self._conditions: object = None
        self._calls: OrderedDict[Hashable, dict[Place, Record]] = OrderedDict()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def recall(
        self, conditions: object, seconds: float, call: Hashable | None
    ) -> tuple[Mapping[Place, Record], Remember]:
        """Return the records for a new call, and the function that remembers the call's result.

        Args:
            conditions: What the calibrations depend on. If it changes, all is forgotten.
            seconds: The age at which a record is forgotten.
            call: For a seeded simulation, what is equal if the same call is made again. It then
                gets the same records as before, and adds nothing to them.
        """
        if conditions != self._conditions:
            self._conditions, self._records, self._calls = conditions, {}, OrderedDict()
        now = time.time()  # Unlike the monotonic clock, this goes on while a laptop sleeps.
        records = {place: old for place, old in self._records.items() if now - old.time < seconds}
        self._records = records
        if call in self._calls:
            return self._calls[call], lambda *_: None
        if call is not None:
            self._calls[call] = records
            if len(self._calls) > _MOST_CALLS:
                self._calls.popitem(last=False)
        return records, partial(self._remember, conditions, now, records)

    def _remember(
        self,
        conditions: object,
        planned: float,
        recalled: Mapping[Place, Record],
        pubs: Sequence[Pub],
        run_data: RunData,
        result: PrimitiveResult,
    ) -> None:
        if conditions != self._conditions:
            return
        known = dict(self._records)  # Earlier calls hold on to the old dict.
        for place, record in _records_after(planned, recalled, pubs, run_data).items():
            old = known.pop(place, None)
            known[place] = old if old and old.time > record.time else record
        for plan, pub in zip(run_data.plans, result, strict=True):
            if pub.metadata["bursts"] or _SPOILED & {r["code"] for r in pub.metadata["reasons"]}:
                known.pop(place_of(plan), None)
        self._records = dict(list(known.items())[-_MOST_PLACES:])


def _records_after(
    planned: float, recalled: Mapping[Place, Record], pubs: Sequence[Pub], run_data: RunData
) -> dict[Place, Record]:
    """Return the record of each place of a finished run, which began with those `recalled`."""
    found: dict[Place, dict[tuple[int, Hashable], Kept]] = defaultdict(dict)
    for pub, plan, samples in zip(pubs, run_data.plans, run_data.samples(), strict=True):
        rows = history(plan, samples)
        for calibration in calibrations_of(plan):
            if (share := plan.calibrations[calibration.number]).owner is None:
                own = rows.of_kinds(calibration.number)
                own = own[(own.cycles == 0) | (own.cycles > own.cycles.max() - _CHECKS_KEPT)]
                key = calibration.number, calibration.sharing_key(pub, plan)
                found[place_of(plan)][key] = Kept(share.setup, own)
    records = {}
    for place, kept in found.items():
        old = recalled.get(place)
        # A record starts afresh if one of its calibrations has no row from a check: it was redone.
        if old is None or any(key in old.kept and not kept[key].rows.cycles.any() for key in kept):
            old = Record(planned, 0, {})
        latest = [*(item for item in old.kept.items() if item[0] not in kept), *kept.items()]
        records[place] = Record(old.time, old.calls + 1, dict(latest[-_MOST_CALIBRATIONS:]))
    return records


def history(plan: Plan, samples: Samples) -> Samples:
    """Return the calibration rows that a PUB recalled and ran, with the call as their cycle."""
    rows = samples.of_kinds(*plan.calibrations)
    recalled = rows[:0] if plan.recalled is None else plan.recalled
    calls = np.zeros_like(rows.cycles)
    for (kind,), where in group_by(recalled.kinds):
        calls[rows.kinds == kind] = recalled.cycles[where].max() + 1
    return join_samples([recalled, replace(rows, cycles=calls, jobs=np.full_like(calls, NO_JOB))])


def has_drifted(calibrations: Iterable[Calibration], rows: Samples, width: int) -> bool:
    """Tell from a `history` on `width` qubits whether the device has changed.

    The latest call, the latest two, the latest four and so on are each compared with all calls
    before them. So a large change shows at once, and a small one in time.
    """
    least, tests = 1.0, 0
    for calibration in calibrations:
        own = rows.of_kinds(calibration.number)
        latest = int(own.cycles.max(initial=0))
        for doubling in range(latest.bit_length() + 1 if latest else 0):
            recent = own.cycles > max(latest - 2**doubling, 0)  # The whole calibration never is.
            chances = calibration.change_chances(own, recent, width)
            # The tests share the false alarms, and each longer stretch gets half as many.
            least = min(least, min(chances) * 2 ** (doubling + 1))
            tests += len(chances) * (doubling == 0)
    return least * tests < FALSE_ALARMS and tests > 0


def plan_after_drift(run_data: RunData) -> tuple[list[Plan], dict[int, list[Rows]]]:
    """Return the plans without any recalled rows that are stale, and the rows to replace them."""
    plans, rows = list(run_data.plans), {}
    stale = {
        place_of(plan)
        for plan, samples in zip(plans, run_data.samples(), strict=True)
        if plan.recalled is not None
        and has_drifted(calibrations_of(plan), history(plan, samples), len(plan.qubits))
    }
    for i, plan in enumerate(run_data.plans):
        if plan.recalled is not None and place_of(plan) in stale:
            plans[i], rows[i] = replace(plan, recalled=None), rows_to_replace(plan)
    return plans, rows


def rows_to_replace(plan: Plan) -> list[Rows]:
    """Return the rows that measure a plan's recalled calibrations anew, if it has any."""
    if plan.recalled is None:
        return []
    whole, payer = plan.recalled[plan.recalled.cycles == 0], int(plan.set_of.min())
    return [
        Rows(payer * is_calibration(key[0], in_budget=True), CircuitKey(*key), len(where))
        for key, where in group_by(whole.kinds, whole.factors, whole.bases)
    ]
