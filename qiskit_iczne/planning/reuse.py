"""The end of a run that reuses earlier rows: measure again after drift, and keep what was found."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

from ..analysis.noise.drift import has_drifted
from ..data import CircuitKind, PubInfo, Samples, group_by
from .memory import DeviceRecord, KnownSkeleton, Place, thinned
from .row_counts import CircuitKey, RowCounts


def place_of(info: PubInfo) -> Place:
    """Return what a PUB's calibration and skeleton are remembered by."""
    return info.settings.qubits, info.settings.shots_per_twirl


def _as_at_first(recalled: Samples, payer: int) -> RowCounts:
    """Return as many rows as the full measurement had."""
    first = recalled[recalled.cycles == 0]
    skeleton = first[first.kinds == CircuitKind.SKELETON]
    rows = {
        CircuitKey(CircuitKind.SKELETON, *key): len(where)
        for key, where in group_by(skeleton.factors, skeleton.bases)
    }
    return RowCounts.of({payer: rows}, range(len(first.sets) - len(skeleton.sets)))


def plan_after_drift(
    infos: Sequence[PubInfo], histories: Sequence[Samples]
) -> tuple[list[PubInfo], dict[int, RowCounts]]:
    """Return each PUB's info without what has gone stale, and the rows that take its place.

    `histories` has each PUB's calibration and skeleton rows, of this run and of earlier ones.
    """
    reusing = {i: info for i, info in enumerate(infos) if info.recalled is not None}
    stale = {
        place_of(info)
        for i, info in reusing.items()
        if has_drifted(histories[i], len(info.settings.qubits))
    }
    result = list(infos)
    row_counts = {}
    for i, info in reusing.items():
        if info.recalled is not None and place_of(info) in stale:
            result[i] = replace(info, recalled=None)
            row_counts[i] = _as_at_first(info.recalled, int(info.set_of.min()))
    return result, row_counts


@dataclass(frozen=True)
class ReusedRecords:
    """What a run was planned with, and needs in order to be remembered in its turn.

    Attributes:
        time: When it was planned.
        records: Those that it reused.
        layouts: That of each PUB that runs a skeleton.
    """

    time: float
    records: Mapping[Place, DeviceRecord]
    layouts: Mapping[int, Hashable]

    def records_after(
        self, infos: Sequence[PubInfo], histories: Sequence[Samples], *, drifted: set[Place]
    ) -> dict[Place, DeviceRecord]:
        """Return what is known of each place after the run."""
        records: dict[Place, DeviceRecord] = {}
        for i, (info, history) in enumerate(zip(infos, histories, strict=True)):
            place = place_of(info)
            profile = info.settings.profile
            if place not in records:
                old = None if place in drifted else self.records.get(place)
                records[place] = (
                    replace(old, runs=old.runs + 1) if old else DeviceRecord(self.time, 1, None)
                )
            if info.settings.calibration == i:
                calibration = thinned(history[history.kinds == CircuitKind.CALIBRATION])
                records[place] = replace(records[place], calibration=calibration)
            if i in self.layouts and profile and profile.skeleton:
                rows = thinned(history[history.kinds == CircuitKind.SKELETON])
                found = {self.layouts[i]: KnownSkeleton(profile.skeleton, rows)}
                skeletons = {**records[place].skeletons, **found}
                records[place] = replace(records[place], skeletons=skeletons)
        return records
