"""One skeleton for all parameter sets and PUBs that have the same gate layout.

Each set pays for some of its rows out of its own budget, and the first of the PUBs runs them all.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..circuits.layered_family import LayeredFamily
from ..data import SKELETON_BASES, CircuitKind, Settings
from .draft import Draft
from .memory import KnownSkeleton, Record
from .orders import Circuit, apportion, whole_rows

#: A run that reuses a skeleton, or a calibration, checks each with about this share of its shots.
CHECK_SHARE = 0.016
#: A skeleton that is reused counts as shared by so many sets.
_REUSERS = 1000


@dataclass(frozen=True)
class Share:
    """One PUB's part in a skeleton.

    Attributes:
        layout: Equal for the PUBs that share it.
        window: Its `Profile.skeleton`.
        seed: Fixes its twirls and simulated samples.
        rows: Those of each of its circuits, for all PUBs together.
        sets: How many parameter sets share it.
        paid: For each of this PUB's sets, the rows that it pays for.
        known: What earlier runs measured of it. The `rows` are then only a check.
    """

    layout: Hashable
    window: tuple[int, int]
    seed: int
    rows: dict[Circuit, int]
    sets: int
    paid: dict[int, int]
    known: KnownSkeleton | None


def layout_of(draft: Draft, number: int) -> Hashable:
    """Return what is equal for PUBs that can share a skeleton. An adaptive PUB has its own."""
    settings = draft.design.settings
    factors = tuple(settings.factors_of(CircuitKind.SKELETON))
    own = None if settings.shot_cap is None else number
    family = draft.request.family
    assert isinstance(family, LayeredFamily)
    return family.layout, settings.qubits, settings.shots_per_twirl, factors, own


def _check_rows(settings: Settings, rows: int, turn: int) -> dict[Circuit, int]:
    """Return a check for a run of so many rows: every factor, in bases that take turns."""
    factors = settings.factors_of(CircuitKind.SKELETON)
    each = min(max(round(CHECK_SHARE * rows / len(factors)), 1), 2 * SKELETON_BASES)
    bases = np.bincount((turn + np.arange(each)) % SKELETON_BASES).tolist()
    return {
        Circuit(CircuitKind.SKELETON, factor, basis): count
        for factor in factors
        for basis, count in enumerate(bases)
    }


def _skeleton_rows(drafts: Sequence[Draft], sets: int, room: int) -> dict[Circuit, int]:
    """Return the rows that the sets of these PUBs want of their skeleton, within their `room`."""
    wanted: dict[Circuit, float] = {}
    for draft in drafts:
        for bases, numbers in draft.sets_by_bases():
            weights = draft.weights(bases, sets)
            scale = len(numbers) * draft.budget.rows[len(bases)] / sum(weights.values())
            for circuit in (c for c in weights if c.kind is CircuitKind.SKELETON):
                wanted[circuit] = wanted.get(circuit, 0) + scale * weights[circuit]
    rows = max(round(sum(wanted.values())), 2 * len(wanted) if room > 8 * len(wanted) else 0)
    return whole_rows(
        min(max(rows, len(wanted)), room), wanted, 2 if rows >= 2 * len(wanted) else 1
    )


def _share_one(drafts: Sequence[Draft], layout: Hashable, record: Record | None) -> list[Share]:
    settings = drafts[0].design.settings
    assert settings.profile is not None
    assert settings.profile.skeleton is not None
    rooms = np.array([room for draft in drafts for room in draft.spare_rows().values()])
    known = record.skeletons.get(layout) if record else None
    if record and known:
        rows, sets = _check_rows(settings, int(rooms.sum()), record.runs), _REUSERS
    elif len(rooms) == 1:
        ((bases, _),), sets = drafts[0].sets_by_bases(), 1
        own = whole_rows(drafts[0].budget.rows[len(bases)], drafts[0].weights(bases, sets))
        rows = {circuit: n for circuit, n in own.items() if circuit.kind is CircuitKind.SKELETON}
    else:
        rows, sets = _skeleton_rows(drafts, len(rooms), int(rooms.sum())), len(rooms)
    paid = iter(apportion(sum(rows.values()), rooms.astype(float), 0).tolist())
    window, seed = (
        known.window if known else settings.profile.skeleton,
        drafts[0].recipe.source.seed,
    )
    return [
        Share(layout, window, seed, rows, sets, {n: next(paid) for n in d.request.bases_of}, known)
        for d in drafts
    ]


def share_skeletons(drafts: Mapping[int, Draft], records: Mapping[int, Record]) -> dict[int, Share]:
    """Return the share of each PUB that has a skeleton, given any record of its qubits."""
    groups: dict[Hashable, list[int]] = {}
    for number, draft in drafts.items():
        if draft.design.settings.has_skeleton:
            groups.setdefault(layout_of(draft, number), []).append(number)
    shares: dict[int, Share] = {}
    for layout, numbers in groups.items():
        found = _share_one([drafts[number] for number in numbers], layout, records.get(numbers[0]))
        shares |= zip(numbers, found, strict=True)
    return shares


def deal_skeleton(share: Share) -> list[tuple[int, Circuit, int]]:
    """Return the set, circuit and count of the rows, spread over the owner's sets as they paid."""
    circuits = [circuit for circuit, count in share.rows.items() for _ in range(count)]
    places = np.concatenate([(np.arange(n) + 0.5) / n for n in share.rows.values() if n])
    counts = apportion(len(circuits), np.array(list(share.paid.values())) + 1e-6, 0)
    payers = np.empty(len(circuits), int)
    payers[np.argsort(places, kind="stable")] = np.repeat(list(share.paid), counts)
    entries = Counter(zip(payers.tolist(), circuits, strict=True))
    return [(number, circuit, count) for (number, circuit), count in entries.items()]
