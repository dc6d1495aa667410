"""One call's use of the estimator's memory: what it may recall, and what it leaves there."""

from __future__ import annotations

import math
from collections.abc import Mapping

from qiskit.primitives import PrimitiveResult

from ..experiment.ledger import Ledger
from ..options import ICZNEOptions
from ..planning.memory import Memory, Place, Record
from ..planning.reuse import Lookback, place_of
from .modes import Mode

#: A run with one of these reasons is not worth remembering.
_SPOILED = {"burst", "faulty_readout", "not_amplified", "analysis_failed"}


def may_reuse(options: ICZNEOptions) -> bool:
    """An adaptive run sizes its own calibration, and the paper's methods stay the paper's."""
    return options.method == "auto" and options.reuse_seconds > 0 and not options.adaptive


class Reuser:
    """Links one call to the memory, which it first clears of what is too old or does not apply."""

    def __init__(self, memory: Memory, options: ICZNEOptions, mode: Mode) -> None:
        self._memory, self._repeats = memory, False
        # A seeded simulation must not depend on the clock, nor differ when it is called again.
        self._exact = options.seed is not None and mode.simulate is not None
        timeless = self._exact and "reuse_seconds" not in options.model_fields_set
        self._conditions = options.model_dump(exclude={"runtime_options"}), mode.noise_state()
        memory.expect(self._conditions, math.inf if timeless else options.reuse_seconds)

    def recall(self, seeds: tuple[int, ...]) -> Mapping[Place, Record]:
        """Return the records for a call whose PUBs have these seeds."""
        records, self._repeats = self._memory.recall(seeds if self._exact else None)
        return records

    def remember(self, lookback: Lookback, ledger: Ledger, result: PrimitiveResult) -> None:
        """Keep the calibrations and skeletons of the finished run."""
        if self._repeats:
            return
        places = [place_of(design) for design in ledger.designs]
        drifted = {places[block.pub] for block in ledger.blocks if block.round > 0}
        found = lookback.records_after(ledger.designs, ledger.histories(), drifted=drifted)
        spoiled = (
            place
            for place, pub in zip(places, result, strict=True)
            if pub.metadata["bursts"] or _SPOILED & {r["code"] for r in pub.metadata["reasons"]}
        )
        self._memory.keep({**found, **dict.fromkeys(spoiled)}, self._conditions)
