"""One skeleton for all parameter sets and PUBs that have the same gate layout.

Each set pays for some of its rows out of its own budget, and the first of the PUBs runs them all.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..circuits.layer_templates import LayerTemplateSet
from ..data import SKELETON_BASES, CircuitKind, PubSettings
from .memory import DeviceRecord, KnownSkeleton
from .planned_pub import PlannedPub
from .row_counts import CircuitKey, apportion, whole_rows

#: A run that reuses a skeleton, or a calibration, checks each with about this share of its shots.
CHECK_SHARE = 0.016
#: A skeleton that is reused counts as shared by so many sets.
_REUSERS = 1000


@dataclass(frozen=True)
class SkeletonShare:
    """One PUB's part in a skeleton.

    Attributes:
        layout: Equal for the PUBs that share it.
        window: Its `CircuitProfile.skeleton`.
        seed: Fixes its twirls and simulated samples.
        rows: Those of each of its circuits, for all PUBs together.
        sets: How many parameter sets share it.
        paid: For each of this PUB's sets, the rows that it pays for.
        known: What earlier runs measured of it. The `rows` are then only a check.
    """

    layout: Hashable
    window: tuple[int, int]
    seed: int
    rows: dict[CircuitKey, int]
    sets: int
    paid: dict[int, int]
    known: KnownSkeleton | None


def layout_of(planned: PlannedPub, number: int) -> Hashable:
    """Return what is equal for PUBs that can share a skeleton. An adaptive PUB has its own."""
    settings = planned.info.settings
    factors = tuple(settings.factors_of(CircuitKind.SKELETON))
    own = None if settings.shot_cap is None else number
    templates = planned.checked.templates
    assert isinstance(templates, LayerTemplateSet)
    return templates.layout, settings.qubits, settings.shots_per_twirl, factors, own


def _check_rows(settings: PubSettings, rows: int, turn: int) -> dict[CircuitKey, int]:
    """Return a check for a run of so many rows: every factor, in bases that take turns."""
    factors = settings.factors_of(CircuitKind.SKELETON)
    each = min(max(round(CHECK_SHARE * rows / len(factors)), 1), 2 * SKELETON_BASES)
    bases = np.bincount((turn + np.arange(each)) % SKELETON_BASES).tolist()
    return {
        CircuitKey(CircuitKind.SKELETON, factor, basis): count
        for factor in factors
        for basis, count in enumerate(bases)
    }


def _skeleton_rows(
    planned_pubs: Sequence[PlannedPub], sets: int, room: int
) -> dict[CircuitKey, int]:
    """Return the rows that the sets of these PUBs want of their skeleton, within their `room`."""
    wanted: dict[CircuitKey, float] = {}
    for planned in planned_pubs:
        for bases, numbers in planned.sets_by_bases():
            weights = planned.weights(bases, sets)
            scale = len(numbers) * planned.budget.rows[len(bases)] / sum(weights.values())
            for circuit in (c for c in weights if c.kind is CircuitKind.SKELETON):
                wanted[circuit] = wanted.get(circuit, 0) + scale * weights[circuit]
    rows = max(round(sum(wanted.values())), 2 * len(wanted) if room > 8 * len(wanted) else 0)
    return whole_rows(
        min(max(rows, len(wanted)), room), wanted, 2 if rows >= 2 * len(wanted) else 1
    )


def _share_one(
    planned_pubs: Sequence[PlannedPub], layout: Hashable, record: DeviceRecord | None
) -> list[SkeletonShare]:
    settings = planned_pubs[0].info.settings
    assert settings.profile is not None
    assert settings.profile.skeleton is not None
    rooms = np.array([room for planned in planned_pubs for room in planned.spare_rows().values()])
    known = record.skeletons.get(layout) if record else None
    if record and known:
        rows = _check_rows(settings, int(rooms.sum()), record.runs)
        sets = _REUSERS
    elif len(rooms) == 1:
        ((bases, _),) = planned_pubs[0].sets_by_bases()
        sets = 1
        own = whole_rows(
            planned_pubs[0].budget.rows[len(bases)], planned_pubs[0].weights(bases, sets)
        )
        rows = {circuit: n for circuit, n in own.items() if circuit.kind is CircuitKind.SKELETON}
    else:
        rows = _skeleton_rows(planned_pubs, len(rooms), int(rooms.sum()))
        sets = len(rooms)
    paid = iter(apportion(sum(rows.values()), rooms.astype(float), 0).tolist())
    window = known.window if known else settings.profile.skeleton
    seed = planned_pubs[0].builder.pub_input.seed
    return [
        SkeletonShare(
            layout, window, seed, rows, sets, {n: next(paid) for n in d.checked.bases_of}, known
        )
        for d in planned_pubs
    ]


def share_skeletons(
    planned_pubs: Mapping[int, PlannedPub], records: Mapping[int, DeviceRecord]
) -> dict[int, SkeletonShare]:
    """Return the share of each PUB that has a skeleton, given any record of its qubits."""
    groups: dict[Hashable, list[int]] = {}
    for number, planned in planned_pubs.items():
        if planned.info.settings.has_skeleton:
            groups.setdefault(layout_of(planned, number), []).append(number)
    shares: dict[int, SkeletonShare] = {}
    for layout, numbers in groups.items():
        found = _share_one(
            [planned_pubs[number] for number in numbers], layout, records.get(numbers[0])
        )
        shares |= zip(numbers, found, strict=True)
    return shares


def deal_skeleton(share: SkeletonShare) -> list[tuple[int, CircuitKey, int]]:
    """Return the set, circuit and count of the rows, spread over the owner's sets as they paid."""
    circuits = [circuit for circuit, count in share.rows.items() for _ in range(count)]
    places = np.concatenate([(np.arange(n) + 0.5) / n for n in share.rows.values() if n])
    counts = apportion(len(circuits), np.array(list(share.paid.values())) + 1e-6, 0)
    payers = np.empty(len(circuits), int)
    payers[np.argsort(places, kind="stable")] = np.repeat(list(share.paid), counts)
    entries = Counter(zip(payers.tolist(), circuits, strict=True))
    return [(number, circuit, count) for (number, circuit), count in entries.items()]
