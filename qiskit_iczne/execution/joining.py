"""One finished run, made of several that each had a share of its PUBs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..analysis.results import primitive_result
from ..data import Design
from ..experiment.ledger import Ledger
from .part import Part
from .run import Run


def _moved(design: Design, offset: int) -> Design:
    owners = {name: getattr(design.settings, name) for name in ("calibration", "skeleton_owner")}
    moved = {name: owner + offset for name, owner in owners.items() if owner is not None}
    return replace(design, settings=replace(design.settings, **moved))


def join_runs(runs: Sequence[Run]) -> Run:
    """Return the run that has the PUBs of finished runs, one run's after another's."""
    ledger, parts, results = Ledger([]), [], []
    for run in runs:
        assert run.result is not None
        pub, block = len(ledger.designs), len(ledger.blocks)
        batch = 1 + max((earlier.batch for earlier in ledger.blocks), default=-1)
        ledger.designs += [_moved(design, pub) for design in run.ledger.designs]
        ledger.blocks += [
            replace(b, pub=b.pub + pub, batch=b.batch + batch) for b in run.ledger.blocks
        ]
        ledger.bits |= {block + index: bits for index, bits in run.ledger.bits.items()}
        parts += [
            Part([block + i for i in part.blocks], part.job_id, part.tag) for part in run.parts
        ]
        results += run.result
    return replace(runs[0], ledger=ledger, parts=parts, result=primitive_result(results))
