"""One call's use of the estimator's memory: what it may recall, and what it leaves there."""

from __future__ import annotations

import math
from collections.abc import Mapping

from qiskit.primitives import PrimitiveResult

from ..data import RunData
from ..methods import METHODS
from ..options import ICZNEOptions, in_own_terms
from ..planning.memory import DeviceRecord, Memory, Place
from ..planning.reuse import ReusedRecords, place_of
from .modes import Mode

#: A run with one of these reasons is not worth remembering.
_SPOILED = {"burst", "faulty_readout", "not_amplified", "analysis_failed"}


class MemoryAccess:
    """Links one call to the memory, which it first clears of what is too old or does not apply."""

    def __init__(self, memory: Memory, options: ICZNEOptions, mode: Mode) -> None:
        self._memory, self._repeats = memory, False
        # A seeded simulation must not depend on the clock, nor differ when it is called again.
        self._exact = options.seed is not None and mode.simulate is not None
        timeless = self._exact and "reuse_seconds" not in options.model_fields_set
        self._conditions = options.model_dump(exclude={"runtime_options"}), mode.noise_state()
        memory.expect(self._conditions, math.inf if timeless else options.reuse_seconds)

    @classmethod
    def of(cls, memory: Memory, given: ICZNEOptions, mode: Mode) -> MemoryAccess | None:
        """Return the link for a call with the user's options, or None if it reuses nothing.

        An adaptive run sizes its own calibration, and the paper's methods stay the paper's.
        """
        options = in_own_terms(given)
        if (
            options.adaptive
            or not options.reuse_seconds
            or not METHODS[options.method].models_decay
        ):
            return None
        return cls(memory, options, mode.for_run(options))

    def recall(self, seeds: tuple[int, ...]) -> Mapping[Place, DeviceRecord]:
        """Return the records for a call whose PUBs have these seeds."""
        records, self._repeats = self._memory.recall(seeds if self._exact else None)
        return records

    def remember(self, reused: ReusedRecords, run_data: RunData, result: PrimitiveResult) -> None:
        """Keep the calibrations and skeletons of the finished run."""
        if self._repeats:
            return
        places = [place_of(info) for info in run_data.infos]
        drifted = {places[block.pub] for block in run_data.blocks if block.round > 0}
        found = reused.records_after(run_data.infos, run_data.histories(), drifted=drifted)
        spoiled = (
            place
            for place, pub in zip(places, result, strict=True)
            if pub.metadata["bursts"] or _SPOILED & {r["code"] for r in pub.metadata["reasons"]}
        )
        self._memory.keep({**found, **dict.fromkeys(spoiled)}, self._conditions)
