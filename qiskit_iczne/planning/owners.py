"""Which PUB runs each calibration and each skeleton, and what it recalls of earlier runs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial

from ..circuits.seeds import derive_seed
from ..data import PubInfo, PubSettings, Samples, join_samples
from .memory import DeviceRecord, Place
from .planned_pub import PlannedPub
from .reuse import place_of
from .row_counts import CircuitKey, RowCounts
from .shared_skeleton import CHECK_SHARE, SkeletonShare, deal_skeleton

#: A check of the calibration has at most so many pairs of rows.
_MOST_CHECK_PAIRS = 8


def usable_records(
    planned_pubs: Mapping[int, PlannedPub], records: Mapping[Place, DeviceRecord]
) -> dict[Place, DeviceRecord]:
    """Return the records that have as large a calibration as every PUB at their place needs."""
    usable = dict(records)
    for planned in planned_pubs.values():
        place = place_of(planned.info)
        if place in usable and planned.budget.calibration_rows > usable[place].full_rows:
            del usable[place]
    return usable


def _calibration_patterns(planned: PlannedPub, record: DeviceRecord | None) -> range:
    """Return the numbers of the patterns to run: a whole calibration, or a check of one."""
    if record is None or record.calibration is None:
        return range(planned.budget.calibration_rows)
    rows = sum(planned.budget.rows[len(bases)] for bases in planned.checked.bases_of.values())
    pairs = min(max(round(CHECK_SHARE * rows / 2), 1), _MOST_CHECK_PAIRS)
    first = int(record.calibration.sets.max()) + 1
    return range(first, first + 2 * pairs)


def _own_entries(
    planned: PlannedPub, share: SkeletonShare | None
) -> list[tuple[int, CircuitKey, int]]:
    """Return the set, circuit and count of all rows that are not shared."""
    entries = []
    for bases, numbers in planned.sets_by_bases():
        rows = cache(partial(planned.own_rows, bases, share.sets if share else 1))
        for number in numbers:
            own = rows(share.paid[number] if share else 0)
            entries += [(number, circuit, count) for circuit, count in own.items()]
    return entries


def _with_share(settings: PubSettings, share: SkeletonShare, owner: int | None) -> PubSettings:
    """Return the settings of a PUB whose skeleton is run by `owner`, or by itself."""
    assert settings.profile is not None
    elsewhere = sum(share.paid.values()) - (sum(share.rows.values()) if owner is None else 0)
    return replace(
        settings,
        profile=replace(settings.profile, skeleton=share.window),
        skeleton_owner=owner,
        shots_elsewhere=elsewhere * settings.shots_per_twirl,
    )


@dataclass
class Owners:
    """The PUB that runs each calibration and each skeleton: the first that needs it."""

    calibrations: dict[Hashable, int] = field(default_factory=dict)
    skeletons: dict[Hashable, int] = field(default_factory=dict)

    def settle(
        self,
        index: int,
        planned: PlannedPub,
        share: SkeletonShare | None,
        record: DeviceRecord | None,
    ) -> tuple[PubInfo, RowCounts]:
        """Return a PUB's info and rows, and give its builder the seeds of what is shared."""
        settings, pub_input = planned.info.settings, planned.builder.pub_input
        entries = _own_entries(planned, share)
        patterns = _calibration_patterns(planned, record)
        recalled: list[Samples] = []
        if patterns:
            # An adaptive PUB has a seed of its own, since it may need more than the others.
            key = pub_input.calibration_seed, None if record else patterns
            settings = replace(settings, calibration=self.calibrations.setdefault(key, index))
            if settings.calibration != index:
                patterns = range(0)
            elif record and record.calibration:
                recalled.append(record.calibration)
                pub_input.calibration_seed = derive_seed(pub_input.calibration_seed, record.runs)
        if share:
            owner = self.skeletons.setdefault(share.layout, index)
            settings = _with_share(settings, share, None if owner == index else owner)
            pub_input.skeleton_seed = derive_seed(share.seed, record.runs) if record else share.seed
            if owner == index:
                entries += deal_skeleton(share)
                recalled += [share.known.rows] if share.known else []
        earlier = join_samples(recalled) if recalled else None
        info = replace(planned.info, settings=settings, recalled=earlier)
        return info, RowCounts.from_entries(entries, patterns)
