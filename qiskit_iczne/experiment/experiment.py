"""The circuits of a run, before they are sampled."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import count, groupby
from typing import Any

import numpy as np
from qiskit.primitives import BindingsArray, PrimitiveResult, SamplerPub

from ..analysis.diagnostics import warn_if_unreliable
from ..circuits.recipe import Recipe
from ..data import Block, Design, group_by
from ..passes.fixed_gates import has_stand_ins, in_native_gates
from ..planning.costs import JOB_SECONDS
from ..planning.plan import Plan
from ..planning.schedule import schedule
from ..progress import tracked
from .ledger import RESULTS_REMEDY, Ledger

logger = logging.getLogger(__name__)


def build_pubs(
    blocks: Sequence[Block], designs: Sequence[Design], recipes: Sequence[Recipe], salt: int = 0
) -> list[SamplerPub]:
    """Return the sampler PUB of each block of one round."""
    built: dict[int, SamplerPub] = {}
    for (pub,), members in tracked(group_by(np.array([b.pub for b in blocks])), "Twirling"):
        pubs = recipes[pub].sampler_pubs(designs[pub], [blocks[i] for i in members], salt)
        built.update(zip(members.tolist(), pubs, strict=True))
    return [built[i] for i in range(len(blocks))]


def join_pubs(pubs: Iterable[SamplerPub]) -> list[SamplerPub]:
    """Make one sampler PUB of each stretch of a job's blocks that have the same circuit."""
    joined = []
    for _, stretch in groupby(pubs, key=lambda pub: id(pub.circuit)):
        first, *rest = stretch
        if rest:
            ((names, values),) = first.parameter_values.data.items()
            rows = np.vstack(
                [values, *(next(iter(p.parameter_values.data.values())) for p in rest)]
            )
            first = SamplerPub(first.circuit, BindingsArray({names: rows}, len(rows)), first.shots)
        if has_stand_ins(first.circuit):  # Each row is then a circuit of its own.
            bound = first.parameter_values.bind_all(first.circuit)
            joined += [SamplerPub(in_native_gates(row), shots=first.shots) for row in bound]
        else:
            joined.append(first)
    return joined


class Experiment:
    """What `ICZNEEstimator.prepare` returns: sampler PUBs, and the means to analyse their results.

    It is picklable and holds no backend. ``print(experiment)`` shows its cost. For an adaptive
    run it is the first round.

    Attributes:
        total_shots: All shots of `sampler_pubs`, calibration included.
        calibration_shots: The readout calibration's part of them.
        estimated_seconds: The QPU time: 2 s a job, and for each shot its gates and readout, the
            pause between shots (``execution.rep_delay``, or the backend's own), and 100 µs.
    """

    def __init__(self, plan: Plan) -> None:
        self._ledger = ledger = Ledger(plan.designs)
        ledger.blocks = schedule(plan.orders, plan.recipes, plan.designs, plan.rules)
        self._block_pubs = build_pubs(ledger.blocks, plan.designs, plan.recipes)
        self.calibration_shots: int = ledger.shots(calibration=True)
        self.total_shots: int = self.calibration_shots + ledger.shots(calibration=False)
        self.estimated_seconds: float = JOB_SECONDS * len(ledger.batches())
        for block in ledger.blocks:
            recipe, design = plan.recipes[block.pub], plan.designs[block.pub]
            template = recipe.template(design, *block.template)
            row = plan.rules.row_load(template, design.settings.shots_per_twirl)
            self.estimated_seconds += len(block.sets) * row.seconds
        logger.info("Prepared %d shots.", self.total_shots)

    @cached_property
    def _jobs(self) -> list[list[SamplerPub]]:
        return [join_pubs(self._block_pubs[i] for i in batch) for batch in self._ledger.batches()]

    @cached_property
    def sampler_pubs(self) -> list[SamplerPub]:
        """The PUBs for any ``SamplerV2``, in the order in which they should run.

        Their circuits are shared with the estimator's cache, so copy one to change it.
        """
        return [pub for job in self._jobs for pub in job]

    @cached_property
    def batches(self) -> list[list[int]]:
        """Lists of indices into `sampler_pubs`, each of which fits one Runtime job."""
        numbers = count()
        return [[next(numbers) for _ in job] for job in self._jobs]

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
        if len(results) != len(self.sampler_pubs):
            raise ValueError(
                f"Expected {len(self.sampler_pubs)} results, not {len(results)}. {RESULTS_REMEDY}"
            )
        for number, (pub, result) in enumerate(zip(self.sampler_pubs, results, strict=True)):
            if (shape := getattr(getattr(result, "data", None), "shape", ())) not in (
                (),
                pub.shape,
            ):
                raise ValueError(
                    f"Result {number} has {shape} rows, not {pub.shape}. {RESULTS_REMEDY}"
                )
        ledger = Ledger(self._ledger.designs, self._ledger.blocks)
        ledger.bits = ledger.read_results(range(len(ledger.blocks)), results)
        result = ledger.analyze(method)
        warn_if_unreliable(result, stacklevel=2)
        return result

    def summary(self) -> str:
        """Return the cost in a few lines: circuits, shots and estimated QPU time."""
        templates = {id(pub.circuit) for pub in self.sampler_pubs}
        rows = sum(pub.size for pub in self.sampler_pubs)
        terms = sum(len(design.observables.terms) for design in self._ledger.designs)
        bases = sum(design.observables.num_bases for design in self._ledger.designs)
        lines = [
            f"IC-ZNE experiment: {len(self._ledger.designs)} PUB(s), {len(self.batches)} job(s)",
            f"  terms: {terms:,}, measured in {bases:,} bases",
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
