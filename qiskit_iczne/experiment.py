"""The circuits of a run, for users who sample them in their own way."""

import logging
import math
from collections.abc import Iterable, Sequence, Sized
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

from qiskit.primitives import PrimitiveResult, SamplerPub

from . import older_releases
from .analysis.fit import warn_if_unreliable
from .circuits.euler_bases import has_stand_ins
from .data import RunData
from .planning.building import TemplateCache
from .planning.costs import seconds_of_jobs
from .planning.drawing import join_pubs
from .planning.kinds import KINDS, is_calibration
from .planning.lazy_pubs import LazyPubs, UndrawnJob
from .planning.tuning import as_tuned
from .results import RESULTS_REMEDY, analyze, read_results
from .stages import FirstRound, build_and_cut

logger = logging.getLogger(__name__)
#: The most parameter values that an experiment keeps in memory. Each takes 8 bytes.
_ANGLES_KEPT = 50_000_000


class Experiment:
    """What `ICZNEEstimator.prepare` returns: sampler PUBs, and the means to analyse their results.

    It is picklable and holds no backend. ``print(experiment)`` shows its cost. For an adaptive
    run it is the first round.

    Attributes:
        batches: Lists of indices into `sampler_pubs`, each of which fits one Runtime job. With the
            option ``dynamical_decoupling`` on, dynamic circuits and their calibrations have batches
            of their own, for which the Sampler's decoupling must be off.
        total_shots: All shots of `sampler_pubs`, calibration included.
        calibration_shots: The part of `total_shots` that calibrates the readout, and with the
            default method the preparation, the angles of rzz and the mid-circuit events.
        estimated_seconds: The QPU time. Each job counts 2 s. Each shot counts its gates, its
            readout, 100 µs, and the pause between shots (``execution.rep_delay`` or the backend's).
    """

    def __init__(self, first: FirstRound, cache: TemplateCache) -> None:
        rows, plans = dict(enumerate(first.rows)), first.plans
        blocks, templates = build_and_cut(rows, first.pubs, plans, first.rules, cache)
        pubs = list(map(as_tuned, first.pubs, plans))
        self._run_data = run_data = RunData(plans, blocks)
        self._undrawn = [
            UndrawnJob([blocks[i] for i in batch], templates, pubs, plans)
            for batch in run_data.batches()
        ]
        shapes = [job.shapes() for job in self._undrawn]
        self.batches: list[list[int]] = _number_through(shapes)
        self._shapes = [shape for of_job in shapes for shape in of_job]
        circuits = {templates[block.template].built for block in blocks}
        # A template with stand-ins is not sent. Each of its rows is a circuit of its own.
        sent = sum(not has_stand_ins(built.circuit) for built in circuits)
        self._num_circuits = sent + self._shapes.count(())
        self.calibration_shots: int = run_data.shots(
            [n for n in KINDS if is_calibration(n, in_budget=False)]
        )
        self.total_shots: int = run_data.shots()
        self.estimated_seconds: float = math.fsum(
            seconds_of_jobs(blocks, templates, plans, first.rules)
        )
        logger.info("Prepared %d shots.", self.total_shots)

    def __getstate__(self) -> dict[str, Any]:
        if self._is_large():
            return vars(self)
        # The PUBs are Qiskit's own objects, so this pickle does not depend on how we draw them.
        return vars(self) | {"sampler_pubs": self.sampler_pubs, "_undrawn": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = older_releases.upgrade_experiment(state)
        vars(self).update(state if "_undrawn" in state else _from_drawn_pubs(state))

    def _is_large(self) -> bool:
        return sum(job.count_angles() for job in self._undrawn) > _ANGLES_KEPT

    @cached_property
    def sampler_pubs(self) -> Sequence[SamplerPub]:
        """The PUBs for any ``SamplerV2``, in the order in which they should run.

        Their twirls are drawn when this is first read. It is a list, unless the PUBs have over 50
        million parameter values. It is then a read-only sequence that draws one of the `batches`
        at a time and keeps only the latest, so go through those in order.

        The circuits are shared with the estimator's cache, so copy one to change it.
        """
        pubs = LazyPubs(self._undrawn)
        return pubs if self._is_large() else list(pubs)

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
        if len(results) != len(self._shapes):
            raise ValueError(
                f"Expected {len(self._shapes)} results, not {len(results)}. {RESULTS_REMEDY}"
            )
        # Two results that are swapped can add up to the right rows, so each is checked by itself.
        for number, (expected, given) in enumerate(zip(self._shapes, results, strict=True)):
            shape = getattr(getattr(given, "data", None), "shape", ())
            if shape not in ((), expected):
                raise ValueError(
                    f"Result {number} has {shape} rows, not {expected}. {RESULTS_REMEDY}"
                )
        bits = read_results(self._run_data, range(len(self._run_data.blocks)), results)
        result = analyze(replace(self._run_data, bits=bits), method)
        warn_if_unreliable(result, stacklevel=2)
        return result

    def summary(self) -> str:
        """Return the cost in a few lines: circuits, shots and estimated QPU time."""
        rows = sum(len(block.sets) for block in self._run_data.blocks)
        terms = sum(len(plan.observables.terms) for plan in self._run_data.plans)
        bases = sum(plan.observables.num_bases for plan in self._run_data.plans)
        lines = [
            f"IC-ZNE experiment: {len(self._run_data.plans)} PUB(s), {len(self.batches)} job(s)",
            f"  terms: {terms:,}, measured in {bases:,} bases",
            f"  circuits: {self._num_circuits:,}, run as {rows:,} twirls",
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

    def __repr__(self) -> str:
        return (
            f"<Experiment: {len(self._run_data.plans)} PUB(s), {len(self.batches)} job(s), "
            f"{self.total_shots:,} shots, about {self.estimated_seconds:,.0f} s of QPU time>"
        )


def _number_through(jobs: Iterable[Sized]) -> list[list[int]]:
    """Return the indices of each job's PUBs among those of all jobs."""
    numbers = count()
    return [[next(numbers) for _ in range(len(job))] for job in jobs]


def _from_drawn_pubs(state: dict[str, Any]) -> dict[str, Any]:
    """Return today's state for that of an older release, which drew all twirls at once."""
    if (by_block := state.pop("_block_pubs", None)) is not None:
        jobs = [join_pubs(by_block[i] for i in batch) for batch in state["_run_data"].batches()]
        joined = [pub for job in jobs for pub in job]
        state = state | {"sampler_pubs": joined, "batches": _number_through(jobs)}
    pubs = state["sampler_pubs"]
    shapes, circuits = [pub.shape for pub in pubs], {id(pub.circuit) for pub in pubs}
    return state | {"_undrawn": [], "_shapes": shapes, "_num_circuits": len(circuits)}
