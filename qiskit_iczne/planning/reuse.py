"""The end of a run that reuses earlier rows: measure again after drift, and keep what was found."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

from ..analysis.drift import has_drifted
from ..data import CircuitKind, Design, Samples, group_by
from .memory import KnownSkeleton, Place, Record, thinned
from .orders import Circuit, Order


def place_of(design: Design) -> Place:
    """Return what a PUB's calibration and skeleton are remembered by."""
    return design.settings.qubits, design.settings.shots_per_twirl


def _as_at_first(recalled: Samples, payer: int) -> Order:
    """Return the order for as many rows as the full measurement had."""
    first = recalled[recalled.cycles == 0]
    skeleton = first[first.kinds == CircuitKind.SKELETON]
    rows = {
        Circuit(CircuitKind.SKELETON, *key): len(where)
        for key, where in group_by(skeleton.factors, skeleton.bases)
    }
    return Order.of({payer: rows}, range(len(first.sets) - len(skeleton.sets)))


def plan_after_drift(
    designs: Sequence[Design], histories: Sequence[Samples]
) -> tuple[list[Design], dict[int, Order]]:
    """Return the designs without what has gone stale, and the rows that take its place.

    `histories` has each PUB's calibration and skeleton rows, of this run and of earlier ones.
    """
    reusing = {i: design for i, design in enumerate(designs) if design.recalled is not None}
    stale = {
        place_of(design)
        for i, design in reusing.items()
        if has_drifted(histories[i], len(design.settings.qubits))
    }
    result, orders = list(designs), {}
    for i, design in reusing.items():
        if design.recalled is not None and place_of(design) in stale:
            result[i] = replace(design, recalled=None)
            orders[i] = _as_at_first(design.recalled, int(design.set_of.min()))
    return result, orders


@dataclass(frozen=True)
class Lookback:
    """What a run was planned with, and needs in order to be remembered in its turn.

    Attributes:
        time: When it was planned.
        records: Those that it reused.
        layouts: That of each PUB that runs a skeleton.
    """

    time: float
    records: Mapping[Place, Record]
    layouts: Mapping[int, Hashable]

    def records_after(
        self, designs: Sequence[Design], histories: Sequence[Samples], *, drifted: set[Place]
    ) -> dict[Place, Record]:
        """Return what is known of each place after the run."""
        records: dict[Place, Record] = {}
        for i, (design, history) in enumerate(zip(designs, histories, strict=True)):
            place, profile = place_of(design), design.settings.profile
            if place not in records:
                old = None if place in drifted else self.records.get(place)
                records[place] = (
                    replace(old, runs=old.runs + 1) if old else Record(self.time, 1, None)
                )
            if design.settings.calibration == i:
                calibration = thinned(history[history.kinds == CircuitKind.CALIBRATION])
                records[place] = replace(records[place], calibration=calibration)
            if i in self.layouts and profile and profile.skeleton:
                rows = thinned(history[history.kinds == CircuitKind.SKELETON])
                found = {self.layouts[i]: KnownSkeleton(profile.skeleton, rows)}
                skeletons = {**records[place].skeletons, **found}
                records[place] = replace(records[place], skeletons=skeletons)
        return records
