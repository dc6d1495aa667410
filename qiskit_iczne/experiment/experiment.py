"""The circuits of a run, before they are sampled."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult, SamplerPub

from ..analysis.diagnostics import warn_if_unreliable
from ..circuits.recipe import Recipe
from ..data import Block, Design, group_by
from ..options import Limits
from ..planning.plan import Plan
from ..planning.schedule import schedule
from ..progress import tracked
from .ledger import Ledger

logger = logging.getLogger(__name__)
#: IBM's estimate of the QPU time that loading a job takes.
_JOB_SECONDS = 2.0


def build_pubs(
    blocks: Sequence[Block], designs: Sequence[Design], recipes: Sequence[Recipe], salt: int = 0
) -> list[SamplerPub]:
    """Return the sampler PUB of each block of one round."""
    built: dict[int, SamplerPub] = {}
    for (pub,), members in tracked(group_by(np.array([b.pub for b in blocks])), "Twirling"):
        pubs = recipes[pub].sampler_pubs(designs[pub], [blocks[i] for i in members], salt)
        built.update(zip(members.tolist(), pubs, strict=True))
    return [built[i] for i in range(len(blocks))]


class Experiment:
    """What `ICZNEEstimator.prepare` returns: sampler PUBs, and the means to analyse their results.

    It is picklable and holds no backend. ``print(experiment)`` shows its cost. For an adaptive
    run it is the first round.

    Attributes:
        sampler_pubs: The PUBs for any ``SamplerV2``, in the order in which they should run.
            Their circuits are shared with the estimator's cache, so copy one to change it.
        batches: Lists of indices into `sampler_pubs`, each of which fits one Runtime job.
        total_shots: All shots of `sampler_pubs`, calibration included.
        calibration_shots: The readout calibration's part of them.
        estimated_seconds: A rough QPU time: 2 s a job, and for each shot its gates, readout and
            the pause between shots (``execution.rep_delay``, or 250 µs).
    """

    def __init__(self, plan: Plan, limits: Limits) -> None:
        self._ledger = ledger = Ledger(plan.designs)
        ledger.blocks = schedule(plan.orders, plan.recipes, plan.designs, limits)
        self.sampler_pubs: list[SamplerPub] = build_pubs(ledger.blocks, plan.designs, plan.recipes)
        self.batches: list[list[int]] = ledger.batches()
        self.calibration_shots: int = ledger.shots(calibration=True)
        self.total_shots: int = self.calibration_shots + ledger.shots(calibration=False)
        self.estimated_seconds: float = _JOB_SECONDS * len(self.batches)
        for block in ledger.blocks:
            recipe, design = plan.recipes[block.pub], plan.designs[block.pub]
            *_, seconds = recipe.row_cost(design, recipe.template(design, *block.template))
            self.estimated_seconds += len(block.sets) * float(seconds)
        logger.info("Prepared %d shots in %d sampler PUBs.", self.total_shots, len(ledger.blocks))

    def analyze(self, sampler_results: Iterable[Any], method: str | None = None) -> PrimitiveResult:
        """Return the mitigated values.

        Args:
            sampler_results: One result for each of `sampler_pubs`, in their order: a
                ``PrimitiveResult``, a list of them, or a list of their items.
            method: Another method than the one it was prepared for.

        Returns:
            One ``PubResult`` for each Estimator PUB.

        Raises:
            ValueError: If the results do not match `sampler_pubs`, or the method needs circuits
                that were not run.
        """
        results = [
            item
            for result in sampler_results
            for item in (result if isinstance(result, PrimitiveResult) else [result])
        ]
        ledger = Ledger(self._ledger.designs, self._ledger.blocks)
        ledger.bits = ledger.read_results(range(len(ledger.blocks)), results)
        result = ledger.analyze(method)
        warn_if_unreliable(result, stacklevel=2)
        return result

    def summary(self) -> str:
        """Return the cost in a few lines: circuits, shots and estimated QPU time."""
        templates = {id(pub.circuit) for pub in self.sampler_pubs}
        rows = sum(pub.size for pub in self.sampler_pubs)
        lines = [
            f"IC-ZNE experiment: {len(self._ledger.designs)} PUB(s), {len(self.batches)} job(s)",
            f"  circuits: {len(templates):,}, run as {rows:,} twirls",
            f"  shots: {self.total_shots:,}, of which {self.calibration_shots:,} calibrate readout",
            f"  estimated QPU time: {self.estimated_seconds:,.0f} s",
        ]
        caps = [d.settings.shot_cap for d in self._ledger.designs if d.settings.shot_cap]
        if caps:
            lines.append(
                f"  this is the first round; a parameter set may spend {max(caps):,} shots"
            )
        return "\n".join(lines)

    __str__ = summary
