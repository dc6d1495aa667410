"""What an estimator keeps between calls: readout calibrations, and the skeletons read with them."""

from __future__ import annotations

import time
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

from ..data import Samples

#: So many of the latest checks are kept beside a full measurement.
_CHECKS_KEPT = 64
#: So many sets of qubits are remembered, so many skeletons on each, and so many seeded calls.
_MOST_RECORDS = 16
_MOST_SKELETONS = 16
_MOST_CALLS = 256
#: The qubits in use, and the shots of a row.
Place = tuple[tuple[int, ...], int]


def now() -> float:
    """Return the time in seconds. Unlike the monotonic clock, it goes on while a laptop sleeps."""
    return time.time()


@dataclass(frozen=True)
class KnownSkeleton:
    """A skeleton's `CircuitProfile.skeleton` and its rows."""

    window: tuple[int, int]
    rows: Samples


@dataclass(frozen=True)
class DeviceRecord:
    """What is known of one place. The `cycles` of its rows count the runs, from 0 for the full one.

    Attributes:
        time: When the run that measured it in full was submitted.
        runs: How many runs have added to it.
        calibration: None if readout is not corrected.
        skeletons: By their layouts.
    """

    time: float
    runs: int
    calibration: Samples | None
    skeletons: Mapping[Hashable, KnownSkeleton] = field(default_factory=dict)

    @property
    def full_rows(self) -> int:
        """The rows of the full calibration."""
        return 0 if self.calibration is None else int((self.calibration.cycles == 0).sum())


def thinned(rows: Samples) -> Samples:
    """Return the full measurement and the latest checks."""
    return rows[(rows.cycles == 0) | (rows.cycles > rows.cycles.max() - _CHECKS_KEPT)]


class Memory:
    """The records of one estimator. A copy of it starts empty."""

    def __init__(self) -> None:
        self._records: dict[Place, DeviceRecord] = {}
        self._conditions: object = None
        self._calls: OrderedDict[Hashable, dict[Place, DeviceRecord]] = OrderedDict()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def expect(self, conditions: object, seconds: float) -> None:
        """Forget what is older than `seconds`, or everything if the `conditions` have changed."""
        if conditions != self._conditions:
            self._conditions = conditions
            self._records = {}
            self._calls = OrderedDict()
        recent = {place: r for place, r in self._records.items() if now() - r.time < seconds}
        self._records = recent

    def recall(self, call: Hashable | None) -> tuple[Mapping[Place, DeviceRecord], bool]:
        """Return the records, and whether a seeded `call` is a repeat, which gets the same."""
        if call is None:
            return self._records, False
        repeated = call in self._calls
        records = self._calls.setdefault(call, self._records)
        if len(self._calls) > _MOST_CALLS:
            self._calls.popitem(last=False)
        return records, repeated

    def keep(self, records: Mapping[Place, DeviceRecord | None], conditions: object) -> None:
        """Take in what a run found under these conditions. None drops a place."""
        if conditions != self._conditions:
            return
        known = dict(self._records)  # Calls hold on to the old dict.
        for place, record in records.items():
            old = known.pop(place, None)
            if record is not None:
                skeletons = dict(list(record.skeletons.items())[-_MOST_SKELETONS:])
                newer = old is not None and old.time > record.time
                known[place] = old if old and newer else replace(record, skeletons=skeletons)
        self._records = dict(list(known.items())[-_MOST_RECORDS:])
