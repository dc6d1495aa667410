"""The state of a run, and the steps that move it on: submit, collect, and plan another round."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import Context, copy_context
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import Any

from qiskit.primitives import PrimitiveResult, SamplerPub
from qiskit_ibm_runtime import RuntimeJobV2

from ..analysis.pub_samples import split_by_pub
from ..circuits.builder import PubBuilder
from ..circuits.seeds import derive_seed
from ..data import PubInput, RowBlock, RunData
from ..exceptions import ICZNEJobError, SimulatorTooSmall
from ..experiment.sampler_pubs import build_first_round, build_pubs
from ..experiment.sampler_results import analyze
from ..options import ICZNEOptions
from ..planning.adaptive import plan_round
from ..planning.plan import RunPlan, restore_builder
from ..planning.reuse import plan_after_drift
from ..planning.schedule import schedule_rows
from . import network, service
from .given_modes import resolve_mode
from .modes import Mode
from .sampler_job import SamplerJob
from .status import FAILED, FINAL, Status, status_of

logger = logging.getLogger(__name__)
#: A caller who only asks for a status, or cancels, is not kept waiting for longer than this.
_CALLERS_PATIENCE = 30.0
#: The seconds between two looks at a submission that another thread is making.
_TICK = 0.2


@dataclass(eq=False)
class Run:
    """Everything about one call to ``run``. Its methods may be called from any thread.

    Attributes:
        pub_inputs: Returns what the user gave. A loaded run decodes that only if it has to.
        calibration_id: The calibration of the backend that it runs with, if one was chosen.
        mode: Where it runs. A loaded run has none until it needs one.
        complete: Whether no further round will follow.
        result: The result, once it has been computed.
        created: When it began. A loaded run does not know, nor when it `finished`.
        old_jobs: Submissions that were replaced. They still count towards usage.
        context: The caller's context variables, among them Runtime's open session.
        submitting: How many threads are in `submit`, perhaps waiting to try again.
        on_change: Called after each submission, and when samples have come in.
        before_fetch: Called before a sampler job's results are asked for.
        on_result: Called when the result is first read.
    """

    run_data: RunData
    options: ICZNEOptions
    pub_inputs: Callable[[], list[PubInput]]
    backend_name: str | None
    calibration_id: str | None = None
    mode: Mode | None = None
    builders: list[PubBuilder] | None = None
    service: Any = None
    sampler_jobs: list[SamplerJob] = field(default_factory=list)
    complete: bool = True
    cancelled: bool = False
    result: PrimitiveResult | None = None
    created: datetime | None = None
    finished: datetime | None = None
    old_jobs: list[Any] = field(default_factory=list)
    context: Context = field(default_factory=copy_context)
    submitting: int = 0
    on_change: Callable[[], None] = lambda: None
    before_fetch: Callable[[SamplerJob], None] = lambda _: None
    on_result: Callable[[RunData, PrimitiveResult], None] = lambda *_: None
    #: Held while submitting, so that cancelling and saving never miss a job.
    lock: threading.RLock = field(default_factory=threading.RLock)

    @classmethod
    def of(cls, plan: RunPlan, mode: Mode) -> Run:
        """Return the run of a plan, with its circuits built and nothing submitted yet."""
        if mode.simulate is not None:
            for builder in plan.builders:
                builder.twirl_variance = mode.twirl_variance
        pub_inputs = [builder.pub_input for builder in plan.builders]
        run_data = RunData(list(plan.infos))
        name = getattr(mode.backend, "name", None)
        run = cls(
            run_data, plan.options, pub_inputs.copy, name, mode.calibration_id, mode, plan.builders
        )
        run.created = datetime.now().astimezone()
        run.complete = run.dry_run or not (plan.options.adaptive or run.reuses)
        run.add_round(*build_first_round(plan))
        shots = run_data.shots(calibration=True) + run_data.shots(calibration=False)
        logger.info("Prepared %d shots.", shots)
        return run

    @property
    def dry_run(self) -> bool:
        """Whether the service is only to check the jobs."""
        return any(info.settings.dry_run for info in self.run_data.infos)

    @property
    def reuses(self) -> bool:
        """Whether it rests on rows of earlier runs."""
        return any(info.recalled is not None for info in self.run_data.infos)

    @property
    def patience(self) -> float:
        """The seconds for which a request is tried again."""
        return self.options.limits.retry_seconds

    def pending(self) -> list[SamplerJob]:
        """Return the sampler jobs whose samples are not in."""
        return [
            each for each in list(self.sampler_jobs) if each.blocks[0] not in self.run_data.bits
        ]

    def add_round(self, blocks: Sequence[RowBlock], pubs: Sequence[SamplerPub]) -> None:
        """Take on a round's blocks, as sampler jobs that are not yet submitted."""
        start = len(self.run_data.blocks)
        # A simulator has no limits, and its seeds need each circuit's rows together.
        local = self.mode is not None and self.mode.simulate is not None
        batches: dict[int, list[int]] = {}
        for offset, block in enumerate(blocks):
            batches.setdefault(0 if local else block.batch, []).append(offset)
        self.run_data.blocks = [*self.run_data.blocks, *blocks]
        self.sampler_jobs += [
            SamplerJob([start + i for i in offsets], pubs=[pubs[i] for i in offsets])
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
        if self.calibration_id not in (None, mode.calibration_id) and mode.on_service:
            if mode.session is not None or mode.calibration_id is not None:
                raise ValueError(
                    f"The run began with calibration_id={self.calibration_id!r}. Resume it on "
                    "service.backend(name, calibration_id=...) with that id, or start a new run."
                )
            backend = mode.backend.service.backend(name, **self._backend_choices())  # type: ignore[union-attr]
            mode = replace(mode, backend=backend)
        if self.mode is not None and self.mode.simulate not in (None, mode.simulate):
            # Twirls were repeated as far as the old simulator's noise allowed.
            self.builders = None
            for sampler_job in self.pending():
                sampler_job.pubs = None
        self.mode = mode.for_run(self.options)
        self.context = copy_context()

    def _backend_choices(self) -> dict[str, Any]:
        names = {name for pub_input in self.pub_inputs() for name in pub_input.circuit.count_ops()}
        fractional = {"use_fractional_gates": not names.isdisjoint({"rx", "rzz"})}
        return fractional | ({"calibration_id": self.calibration_id} if self.calibration_id else {})

    def _mode(self) -> Mode:
        if self.mode is None:
            ids = [each.job_id for each in self.sampler_jobs if each.job_id]
            if self.service is None or self.backend_name is None or not ids:
                raise ICZNEJobError("The loaded run has more to sample. Call job.resume(mode).")
            where = (self.service, ids[-1], self.backend_name, self._backend_choices())
            self.context = Context()  # A session that is open now is not the run's.
            place = network.retry(lambda: service.place_of(*where), self.patience)
            self.mode = self.context.copy().run(resolve_mode, place)
        return self.mode

    def _builders(self) -> list[PubBuilder]:
        if self.builders is None:
            target = self._mode().target
            pairs = zip(self.pub_inputs(), self.run_data.infos, strict=True)
            self.builders = [restore_builder(*pair, target, self.options) for pair in pairs]
        return self.builders

    @contextmanager
    def _submitting(self) -> Iterator[None]:
        with self.lock:
            self.submitting += 1
        try:
            yield
        finally:
            with self.lock:
                self.submitting -= 1

    def submit(self) -> None:
        """Submit the sampler jobs that have no id. The first failure is noted, and raised."""
        with self._submitting():
            for sampler_job in [each for each in self.pending() if each.job_id is None]:
                # Only on the service can we learn what became of a request without an answer.
                safe = network.is_transient if self._mode().on_service else network.is_rate_limit
                try:
                    network.retry(partial(self._submit_one, sampler_job), self.patience, safe)
                except BaseException as error:
                    sampler_job.error = error
                    raise
                finally:
                    self.on_change()

    def _submit_one(self, sampler_job: SamplerJob) -> None:
        with self.lock:
            if sampler_job.job_id is not None or self.cancelled:
                return
            mode = self._mode()
            blocks = [self.run_data.blocks[i] for i in sampler_job.blocks]
            if sampler_job.tag is not None and sampler_job.find(mode):
                return
            builders = self._builders()
            seeds = [builders[block.pub].seed_of(block) for block in blocks]
            if sampler_job.pubs is None:  # Loaded. Its twirls must not repeat those of other jobs.
                salt = 1 + sampler_job.blocks[0]
                sampler_job.pubs = build_pubs(blocks, self.run_data.infos, builders, salt)
                seeds = [derive_seed(seed, salt) for seed in seeds]
            self.context.copy().run(
                sampler_job.submit, mode, seeds, self.options, dry_run=self.dry_run
            )

    def collect(self, sampler_job: SamplerJob) -> None:
        """Wait for a sampler job and keep its samples, or note why it failed.

        An error that says nothing about the job is raised, if trying again does not help.
        """
        job = sampler_job.job
        if isinstance(job, RuntimeJobV2):
            service.wait(job, self.patience, stop=lambda: sampler_job.job is not job)
        with sampler_job.fetching:
            self.before_fetch(sampler_job)
            if sampler_job not in self.pending() or sampler_job.job is not job:
                return
            found = network.retry(partial(sampler_job.fetch, job, self.run_data), self.patience)
            with self.lock:
                if sampler_job.job is job and isinstance(found, Exception):
                    sampler_job.error = found
                elif sampler_job.job is job and isinstance(found, dict):
                    self.run_data.bits.update(found)
                    sampler_job.pubs = sampler_job.error = None
        self.on_change()

    def statuses(self) -> list[Status]:
        """Return the status of each pending sampler job. One that was left unsent has failed."""
        with self.lock:
            sampler_jobs = [(each.job, each.error) for each in self.pending()]
            unsent = Status.QUEUED if self.submitting else Status.ERROR
        patience = min(self.patience, _CALLERS_PATIENCE)
        statuses = []
        for job, error in sampler_jobs:
            status = unsent if job is None else network.retry(partial(status_of, job), patience)
            statuses.append(Status.ERROR if status is Status.DONE and error else status)
        return statuses

    def failure(self) -> ICZNEJobError:
        """Return the error that describes the sampler jobs without samples."""
        missing = self.pending()
        for sampler_job in missing:
            if isinstance(sampler_job.error, SimulatorTooSmall):
                return ICZNEJobError(str(sampler_job.error))
        lines = [each.describe_failure() for each in missing if each.error is not None]
        lines.append(
            f"{len(missing)} of {len(self.sampler_jobs)} sampler jobs have no samples. "
            "The rest is kept: job.resume() runs only what is missing."
        )
        error = ICZNEJobError("\n".join(lines))
        error.__cause__ = next((each.error for each in missing if each.error is not None), None)
        return error

    def advance(self) -> None:
        """Collect samples and submit further rounds, until there is a result or a failure."""
        while not self.cancelled:
            with self.lock:
                pending = self.pending()
                unsent = any(each.job is None for each in pending)
                submitting = self.submitting
            if unsent and submitting:
                time.sleep(_TICK)
                continue
            if unsent:
                raise self.failure()
            for sampler_job in pending:
                self.collect(sampler_job)
            if any(each in pending for each in self.pending()):
                raise self.failure()
            if self.complete:
                self._finish(analyze(self.run_data))
                return
            self.next_round()

    def _finish(self, result: PrimitiveResult) -> None:
        with self.lock:
            if self.result is None:
                self.finished = datetime.now().astimezone()
                self.result = result
                self.on_change()

    def next_round(self) -> None:
        """Submit the round that the precision or drift calls for, or mark the run complete."""
        run_data = self.run_data
        count = len(run_data.blocks)
        if self.options.adaptive:
            infos, row_counts = plan_round(
                split_by_pub(run_data), run_data.blocks, self._builders()
            )
        else:
            infos, row_counts = plan_after_drift(run_data.infos, run_data.histories())
        blocks, pubs = [], []
        if row_counts:
            rules = self._mode().rules(self.options)
            blocks = schedule_rows(row_counts, self._builders(), infos, rules, run_data.blocks)
            pubs = build_pubs(blocks, infos, self._builders())
        with self._submitting():
            with self.lock:
                if self.cancelled or len(self.run_data.blocks) != count:
                    return
                self.run_data.infos = infos
                self.complete = not blocks
                self.add_round(blocks, pubs)
            try:
                self.submit()
            except Exception as error:
                raise self.failure() from error

    def cancel(self) -> None:
        """Cancel every sampler job. If one cannot be reached, the others are still cancelled."""
        with self.lock:
            self.cancelled = True
            sampler_jobs = self.pending()
        errors = []
        for sampler_job in sampler_jobs:
            try:
                network.retry(
                    partial(self._cancel_one, sampler_job), min(self.patience, _CALLERS_PATIENCE)
                )
            except Exception as error:
                errors.append((sampler_job.job, error))
        for job, refusal in errors:
            if job is None or status_of(job) not in FINAL:
                raise refusal

    def _cancel_one(self, sampler_job: SamplerJob) -> None:
        if sampler_job.job is None and sampler_job.tag is not None:
            sampler_job.find(self._mode())
        if sampler_job.job is not None:
            sampler_job.job.cancel()

    def resume(self) -> None:
        """Submit again the sampler jobs that failed, were cancelled, or were never submitted."""
        with self._submitting():
            with self.lock:
                for sampler_job, status in zip(self.pending(), self.statuses(), strict=True):
                    if status in FAILED and sampler_job.job is not None:
                        self.old_jobs.append(sampler_job.job)
                        sampler_job.job = sampler_job.job_id = sampler_job.tag = None
                self.cancelled = False
            self.submit()
