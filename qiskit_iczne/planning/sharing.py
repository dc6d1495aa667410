"""Share each calibration between the PUBs of a call, and between one call and the next.

The first PUB that needs a calibration runs it, and the others point to that *owner*. If an earlier
call has measured the calibration, the owner takes its rows over and adds a few to check for drift.
So a run never refers to anything outside itself.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import cycle
from operator import or_
from typing import NamedTuple

import numpy as np

from ..arrays import derive_seed
from ..data import CircuitKey, Plan, Rows, Share, join_samples
from .kinds import Calibration, calibrations_of, is_calibration
from .memory import Place, Record, place_of
from .shots import (
    Proposal,
    RowCounts,
    charge_to_sets,
    claimed_rows,
    count_set_rows,
    payments,
    set_rows,
)

#: A call that reuses a calibration checks it with about this share of the call's rows.
CHECK_SHARE = 0.016
#: When claims are weighed, a reused calibration counts as paid for by this number of sets.
_REUSERS = 1000


class _Owned(NamedTuple):
    """A calibration that a PUB runs.

    Attributes:
        rows: The rows of each of its circuits.
        label: The number that its rows have in place of a parameter set, if no set pays for them.
        paid: Otherwise, the rows that each of the PUB's sets has paid for.
    """

    rows: dict[CircuitKey, int]
    label: int = 0
    paid: Mapping[int, int] | None = None


def share_calibrations(
    proposals: Sequence[Proposal],
    records: Mapping[Place, Record],
    entropy: int,
    check: Callable[[list[Plan], list[RowCounts]], None],
) -> tuple[list[Plan], list[list[Rows]]]:
    """Return each PUB's final plan, and all the rows that it runs in the first round.

    The calibrations are settled first. Each parameter set's own circuits get what it has left.

    Args:
        proposals: The method's proposal for each PUB.
        records: What earlier calls have measured.
        entropy: The seed of the call.
        check: Gets the plans and the counts of their rows, and may raise before those are listed.
    """
    records = _sufficient(records, proposals)
    plans = [proposal.plan for proposal in proposals]
    owned: list[list[_Owned]] = [[] for _ in proposals]
    paid: list[Counter[int]] = [Counter() for _ in proposals]
    sharing = [1] * len(proposals)
    for (calibration, key, place, _), members in _groups(proposals).items():
        group, owner = [proposals[i] for i in members], members[0]
        record, own_setup = records.get(place), plans[owner].calibrations[calibration.number].setup
        kept = record.kept if record else {}
        setup, recalled = kept.get((calibration.number, key), (own_setup, None))
        rows = _rows_of(calibration, group, record.calls if record and recalled else None)

        bills: list[dict[int, int]] = [{}] * len(members)
        if calibration.in_budget:
            bills = payments(sum(rows.values()), group)
            owned[owner].append(_Owned(rows, paid=bills[0]))
        else:
            owned[owner].append(_Owned(rows, int(recalled.sets.max()) + 1 if recalled else 0))

        seed = _seed_of(calibration, plans[owner], entropy, owner)
        seed = derive_seed(seed, record.calls) if record else seed
        for i, bill in zip(members, bills, strict=True):
            runs_for_sets = sum(rows.values()) if i == owner and calibration.in_budget else 0
            elsewhere = sum(bill.values()) - runs_for_sets
            share = Share(
                setup, None if i == owner else owner, seed, elsewhere * plans[i].shots_per_twirl
            )
            plans[i] = replace(
                plans[i], calibrations=plans[i].calibrations | {calibration.number: share}
            )
            if bill:
                paid[i].update(bill)
                sharing[i] = _REUSERS if recalled else sum(map(len, bills))
        if recalled:
            both = join_samples(filter(None, (plans[owner].recalled, recalled)))
            plans[owner] = replace(plans[owner], recalled=both)
    check(plans, list(map(_count_rows, proposals, paid, sharing, owned)))
    return plans, list(map(_list_rows, proposals, paid, sharing, owned))


def _count_rows(
    proposal: Proposal, paid: Mapping[int, int], sharing: int, owned: Sequence[_Owned]
) -> RowCounts:
    shared = [(Rows(0, *entry), 1) for each in owned for entry in each.rows.items()]
    return count_set_rows(proposal, paid, sharing) + shared


def _list_rows(
    proposal: Proposal, paid: Mapping[int, int], sharing: int, owned: Sequence[_Owned]
) -> list[Rows]:
    rows = set_rows(proposal, paid, sharing)
    for each in owned:
        if each.paid is None:
            rows += [Rows(each.label, *entry) for entry in each.rows.items()]
        else:
            rows += charge_to_sets(each.rows, each.paid)
    return rows


def _groups(
    proposals: Sequence[Proposal],
) -> dict[tuple[Calibration, Hashable, Place, int | None], list[int]]:
    """Return the PUBs that share each calibration. A PUB that may have more rounds has its own."""
    groups = defaultdict(list)
    for i, proposal in enumerate(proposals):
        plan = proposal.plan
        for calibration in calibrations_of(plan):
            alone = i if plan.adaptive else None
            groups[
                calibration, calibration.sharing_key(proposal.pub, plan), place_of(plan), alone
            ].append(i)
    return groups


def _rows_of(
    calibration: Calibration, group: Sequence[Proposal], calls: int | None
) -> dict[CircuitKey, int]:
    """Return a calibration's rows: a check if it has served `calls` calls, and else all of it."""
    if calls is not None:
        rows = sum(
            len(sets) * proposal.budget.rows[len(bases)]
            for proposal in group
            for bases, sets in proposal.pub.sets_by_bases
        )
        return calibration.check_rows(group[0].plan, CHECK_SHARE * rows, calls)
    if calibration.in_budget:
        return claimed_rows(calibration.number, group)
    needs = (Counter(calibration.rows(each.pub, each.plan, each.budget)) for each in group)
    return reduce(or_, needs)  # The most that any PUB needs of each circuit.


def _seed_of(calibration: Calibration, plan: Plan, entropy: int, owner: int) -> int:
    """Return a calibration's seed. One on top of the budget does not depend on the circuit."""
    if calibration.in_budget:
        return plan.seed
    return derive_seed((entropy, owner) if plan.adaptive else entropy, *place_of(plan))


def _sufficient(
    records: Mapping[Place, Record], proposals: Sequence[Proposal]
) -> dict[Place, Record]:
    """Drop the record of a place if a PUB there needs a larger calibration than the record has."""
    usable = dict(records)
    for proposal in proposals:
        pub, plan = proposal.pub, proposal.plan
        for calibration in calibrations_of(plan):
            record = usable.get(place_of(plan))
            kept = record and record.kept.get(
                (calibration.number, calibration.sharing_key(pub, plan))
            )
            if kept:
                needed = sum(_rows_of(calibration, [proposal], None).values())
                if np.count_nonzero(kept.rows.cycles == 0) < calibration.enough_to_reuse * needed:
                    del usable[place_of(plan)]
    return usable


def split_off(
    plans: Sequence[Plan], rows: Sequence[list[Rows]], part: Sequence[int]
) -> tuple[list[Plan], list[list[Rows]]]:
    """Return the plans and rows of the PUBs `part`, as a run of their own.

    A calibration whose owner is left out is run again, with the same seed, by the first PUB of the
    part that uses it.
    """
    owners: dict[tuple[int, int], int] = {}
    new_plans, new_rows = [], []
    for index, i in enumerate(part):
        shares, own = {}, list(rows[i])
        for number, share in plans[i].calibrations.items():
            owner = owners.setdefault((number, i if share.owner is None else share.owner), index)
            shares[number] = replace(share, owner=None if owner == index else owner)
            if owner == index and share.owner is not None:
                taken = [entry for entry in rows[share.owner] if entry.circuit.kind == number]
                if is_calibration(number, in_budget=True):
                    payers = cycle(sorted({entry.parameter_set for entry in rows[i]}))
                    taken = [entry._replace(parameter_set=next(payers)) for entry in taken]
                    shots = sum(entry.number for entry in taken) * plans[i].shots_per_twirl
                    shares[number] = replace(
                        shares[number], shots_elsewhere=share.shots_elsewhere - shots
                    )
                own += taken
        new_plans.append(replace(plans[i], calibrations=shares))
        new_rows.append(own)
    return new_plans, new_rows
