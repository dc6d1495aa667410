"""The state of a run, and the steps that move it on: submit, collect, and plan another round."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from qiskit.primitives import PrimitiveResult, SamplerPub
from qiskit_ibm_runtime import Batch, IBMInputValueError, Session

from ..circuits.recipe import Recipe, Source, derive_seed
from ..data import Block
from ..exceptions import ICZNEJobError
from ..experiment.experiment import Experiment, build_pubs
from ..experiment.ledger import Ledger
from ..options import ICZNEOptions
from ..planning.adaptive import plan_round
from ..planning.plan import Plan, restore_recipe
from ..planning.schedule import schedule
from .modes import Mode, resolve_mode
from .status import FAILED, FINAL, Status, status_of

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Part:
    """The blocks of one sampler job.

    Attributes:
        job_id: The id of its latest submission, or None if there is none to wait for.
        job: That submission.
        error: Why it failed, or could not be submitted.
        pubs: Its sampler PUBs, until their samples are in.
    """

    blocks: list[int]
    job_id: str | None = None
    job: Any = None
    error: BaseException | None = None
    pubs: list[SamplerPub] | None = None


@dataclass(eq=False)
class Run:
    """Everything about one call to ``run``. Its methods may be called from any thread.

    Attributes:
        sources: Returns what the user gave. A loaded run decodes that only if it has to.
        mode: Where it runs. A loaded run has none until it needs one.
        complete: Whether no further round will follow.
        result: The result, once it has been computed.
        old_jobs: Submissions that were replaced. They still count towards usage.
    """

    ledger: Ledger
    options: ICZNEOptions
    sources: Callable[[], list[Source]]
    backend_name: str | None
    mode: Mode | None = None
    recipes: list[Recipe] | None = None
    service: Any = None
    parts: list[Part] = field(default_factory=list)
    complete: bool = True
    cancelled: bool = False
    result: PrimitiveResult | None = None
    old_jobs: list[Any] = field(default_factory=list)
    #: Held while submitting, so that cancelling and saving never miss a job.
    lock: threading.RLock = field(default_factory=threading.RLock)

    @classmethod
    def of(cls, experiment: Experiment, plan: Plan, options: ICZNEOptions, mode: Mode) -> Run:
        """Return the run of an experiment, with nothing submitted yet."""
        sources = [recipe.source for recipe in plan.recipes]
        name = getattr(mode.backend, "name", None)
        run = cls(Ledger(list(plan.designs)), options, sources.copy, name, mode, plan.recipes)
        run.complete = not options.adaptive
        run.add_round(experiment._ledger.blocks, experiment.sampler_pubs)
        return run

    def pending(self) -> list[Part]:
        """Return the parts whose samples are not in."""
        return [part for part in list(self.parts) if part.blocks[0] not in self.ledger.bits]

    def add_round(self, blocks: Sequence[Block], pubs: Sequence[SamplerPub]) -> None:
        """Take on a round's blocks, as parts that are not yet submitted."""
        start = len(self.ledger.blocks)
        # A simulator has no limits, and its seeds need each circuit's rows together.
        local = self.mode is not None and self.mode.simulate is not None
        batches: dict[int, list[int]] = {}
        for offset, block in enumerate(blocks):
            batches.setdefault(0 if local else block.batch, []).append(offset)
        self.ledger.blocks = [*self.ledger.blocks, *blocks]
        self.parts += [
            Part([start + i for i in offsets], pubs=[pubs[i] for i in offsets])
            for offsets in batches.values()
        ]

    def use_mode(self, mode: Mode) -> None:
        """Run what is left on `mode`, which must be the same device."""
        name = getattr(mode.backend, "name", None)
        if None not in (name, self.backend_name) and name != self.backend_name:
            raise ValueError(
                f"The run began on {self.backend_name}, and samples of {name} cannot be mixed "
                "with its own. Resume it on the same device, or start a new run."
            )
        self.mode = mode

    def _mode(self) -> Mode:
        if self.mode is None:
            ids = [part.job_id for part in self.parts if part.job_id]
            if self.service is None or not ids:
                raise ICZNEJobError("The loaded run has more to sample. Call job.resume(mode).")
            job = self.service.job(ids[-1])
            names = {name for source in self.sources() for name in source.circuit.count_ops()}
            gates = {"use_fractional_gates": not names.isdisjoint({"rx", "rzz"})}
            if not job.session_id:
                where = self.service.backend(self.backend_name, **gates)
            else:
                try:
                    where = Session.from_id(job.session_id, self.service, **gates)
                except IBMInputValueError:  # The id is a batch's.
                    where = Batch.from_id(job.session_id, self.service, **gates)
            self.mode = resolve_mode(where)
        return self.mode

    def _recipes(self) -> list[Recipe]:
        if self.recipes is None:
            target = self._mode().target
            pairs = zip(self.sources(), self.ledger.designs, strict=True)
            self.recipes = [restore_recipe(*pair, target, self.options) for pair in pairs]
        return self.recipes

    def submit(self) -> None:
        """Submit the parts that have no job. The first failure is noted on its part and raised."""
        for part in self.pending():
            with self.lock:
                if part.job_id is not None or self.cancelled:
                    continue
                blocks, recipes = [self.ledger.blocks[i] for i in part.blocks], self._recipes()
                seeds = [recipes[block.pub].seed_of(block) for block in blocks]
                if part.pubs is None:  # Loaded. Its twirls must not repeat those of other parts.
                    salt = 1 + part.blocks[0]
                    part.pubs = build_pubs(blocks, self.ledger.designs, recipes, salt)
                    seeds = [derive_seed(seed, salt) for seed in seeds]
                try:
                    part.job = self._mode().submit(part.pubs, seeds, self.options)
                except BaseException as error:
                    part.error = error
                    raise
                part.job_id, part.error = str(part.job.job_id()), None
                logger.info("Submitted sampler job %s with %d PUBs.", part.job_id, len(blocks))

    def collect(self, part: Part) -> None:
        """Wait for a part and keep its samples, or note why it failed.

        An error that says nothing about the job, such as a dropped connection, is raised.
        """
        job = part.job
        try:
            results = job.result()
        except Exception as error:
            if status_of(job) not in FAILED:
                raise
            if part.job is job:
                part.error = error
            return
        if results is None:
            raise ICZNEJobError(
                f"Sampler job {part.job_id} has no results yet. Call result() again."
            )
        try:
            bits = self.ledger.read_results(part.blocks, list(results))
        except ValueError as error:
            part.error = error
            return
        with self.lock:
            if part.job is job:
                self.ledger.bits.update(bits)
                part.pubs = part.error = None

    def statuses(self) -> list[Status]:
        """Return the status of each part that is not in. One that was not submitted has failed."""
        with self.lock:
            parts = [(part.job, part.error) for part in self.pending()]
        found = [(Status.ERROR if job is None else status_of(job), error) for job, error in parts]
        return [
            Status.ERROR if status is Status.DONE and error else status for status, error in found
        ]

    def failure(self) -> ICZNEJobError:
        """Return the error that describes the parts without samples."""
        missing = self.pending()
        lines = [
            f"Sampler job {part.job_id} failed: {part.error}"
            if part.job_id
            else f"A sampler job was not submitted: {part.error!r}"
            for part in missing
            if part.error is not None
        ]
        lines.append(
            f"{len(missing)} of {len(self.parts)} sampler jobs have no samples. The rest is kept: "
            "job.resume() runs only what is missing."
        )
        error = ICZNEJobError("\n".join(lines))
        error.__cause__ = next((part.error for part in missing if part.error is not None), None)
        return error

    def next_round(self) -> None:
        """Plan and submit an adaptive run's next round, or mark the run complete."""
        count, recipes = len(self.ledger.blocks), self._recipes()
        designs, orders = plan_round(self.ledger.analyses(), self.ledger.blocks, recipes)
        blocks = schedule(orders, recipes, designs, self.options.limits, self.ledger.blocks)
        pubs = build_pubs(blocks, designs, recipes)
        with self.lock:
            if self.cancelled or len(self.ledger.blocks) != count:
                return
            self.ledger.designs, self.complete = designs, not blocks
            self.add_round(blocks, pubs)
            try:
                self.submit()
            except Exception as error:
                raise self.failure() from error

    def cancel(self) -> None:
        """Cancel every sampler job. If one cannot be reached, the others are still cancelled."""
        with self.lock:
            self.cancelled = True
            jobs = [part.job for part in self.pending() if part.job is not None]
        errors = []
        for job in jobs:
            try:
                job.cancel()
            except Exception as error:
                errors.append((job, error))
        for job, refusal in errors:
            if status_of(job) not in FINAL:
                raise refusal

    def resume(self) -> None:
        """Submit again the parts that failed, were cancelled, or were never submitted."""
        with self.lock:
            for part, status in zip(self.pending(), self.statuses(), strict=True):
                if status in FAILED and part.job is not None:
                    self.old_jobs.append(part.job)
                    part.job = part.job_id = None
            self.cancelled = False
            self.submit()
