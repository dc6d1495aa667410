"""The circuits of a run, for users who sample them in their own way."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

from qiskit.primitives import PrimitiveResult, SamplerPub

from . import older_releases
from .analysis.fit import warn_if_unreliable
from .data import RunData
from .planning.building import TemplateCache
from .planning.costs import JOB_SECONDS
from .planning.drawing import join_pubs
from .planning.kinds import KINDS, is_calibration
from .results import RESULTS_REMEDY, analyze, read_results
from .stages import FirstRound, prepare_round

logger = logging.getLogger(__name__)


class Experiment:
    """What `ICZNEEstimator.prepare` returns: sampler PUBs, and the means to analyse their results.

    It is picklable and holds no backend. ``print(experiment)`` shows its cost. For an adaptive
    run it is the first round.

    Attributes:
        total_shots: All shots of `sampler_pubs`, calibration included.
        calibration_shots: The part of `total_shots` that calibrates the readout, and with the
            default method the preparation and the angles of rzz.
        estimated_seconds: The QPU time. Each job counts 2 s. Each shot counts its gates, its
            readout, 100 µs, and the pause between shots (``execution.rep_delay`` or the backend's).
    """

    def __init__(self, first: FirstRound, cache: TemplateCache) -> None:
        rows = dict(enumerate(first.rows))
        blocks, self._block_pubs, templates = prepare_round(
            rows, first.pubs, first.plans, first.rules, cache
        )
        self._run_data = run_data = RunData(first.plans, blocks)
        self.calibration_shots: int = run_data.shots(
            [n for n in KINDS if is_calibration(n, in_budget=False)]
        )
        self.total_shots: int = run_data.shots()
        self.estimated_seconds: float = JOB_SECONDS * len(run_data.batches())
        for block in run_data.blocks:
            shots = first.plans[block.template.pub].shots_per_twirl
            row = first.rules.row_load(templates[block.template], shots)
            self.estimated_seconds += len(block.sets) * row.seconds
        logger.info("Prepared %d shots.", self.total_shots)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(older_releases.upgrade_experiment(state))

    @cached_property
    def _jobs(self) -> list[list[SamplerPub]]:
        return [join_pubs(self._block_pubs[i] for i in batch) for batch in self._run_data.batches()]

    @cached_property
    def sampler_pubs(self) -> list[SamplerPub]:
        """The PUBs for any ``SamplerV2``, in the order in which they should run.

        Their circuits are shared with the estimator's cache, so copy one to change it.
        """
        return [pub for job in self._jobs for pub in job]

    @cached_property
    def batches(self) -> list[list[int]]:
        """Lists of indices into `sampler_pubs`, each of which fits one Runtime job.

        With the option ``dynamical_decoupling`` on, dynamic circuits and their calibrations have
        batches of their own, for which the Sampler's decoupling must be off.
        """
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
        # Two results that are swapped can add up to the right rows, so each is checked by itself.
        for number, (pub, given) in enumerate(zip(self.sampler_pubs, results, strict=True)):
            shape = getattr(getattr(given, "data", None), "shape", ())
            if shape not in ((), pub.shape):
                raise ValueError(
                    f"Result {number} has {shape} rows, not {pub.shape}. {RESULTS_REMEDY}"
                )
        bits = read_results(self._run_data, range(len(self._run_data.blocks)), results)
        result = analyze(replace(self._run_data, bits=bits), method)
        warn_if_unreliable(result, stacklevel=2)
        return result

    def summary(self) -> str:
        """Return the cost in a few lines: circuits, shots and estimated QPU time."""
        templates = {id(pub.circuit) for pub in self.sampler_pubs}
        rows = sum(pub.size for pub in self.sampler_pubs)
        terms = sum(len(plan.observables.terms) for plan in self._run_data.plans)
        bases = sum(plan.observables.num_bases for plan in self._run_data.plans)
        lines = [
            f"IC-ZNE experiment: {len(self._run_data.plans)} PUB(s), {len(self.batches)} job(s)",
            f"  terms: {terms:,}, measured in {bases:,} bases",
            f"  circuits: {len(templates):,}, run as {rows:,} twirls",
            f"  shots: {self.total_shots:,}, of which {self.calibration_shots:,} calibrate",
            f"  estimated QPU time: {self.estimated_seconds:,.0f} s",
        ]
        caps = [plan.shot_cap for plan in self._run_data.plans if plan.shot_cap]
        if caps:
            lines.append(
                f"  this is the first round; a parameter set may spend {max(caps):,} shots"
            )
        return "\n".join(lines)

    __str__ = summary
