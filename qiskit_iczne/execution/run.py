"""The state of a run, and the steps that advance it: submit, collect, and plan another round."""

from __future__ import annotations

import logging
import os
import threading
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import Context, copy_context
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import SamplerPub
from qiskit_ibm_runtime import IBMRuntimeError, RuntimeJobV2

from ..arrays import derive_seed, group_by
from ..data import Block, Plan, Rows, RunData
from ..exceptions import ICZNEJobError, SimulatorTooSmall
from ..planning.building import TemplateCache
from ..planning.drawing import UNKNOWN, TwirlVariance, seed_of
from ..planning.memory import Remember
from ..planning.pub import Pub, restore_pub
from ..results import analyze
from ..stages import FirstRound, draw_again, may_go_on, plan_next_round, prepare_round, tuning_first
from ..storage.format import PackedPubs, SavedRun, write_run
from ..storage.reading import read_run
from . import network
from .modes import Mode, resolve_mode
from .sampler_job import SamplerJob, place_of, wait
from .status import FAILED, FINAL, Status, status_of

logger = logging.getLogger(__name__)
#: The most seconds for which a status or cancel request is retried, since a caller is waiting.
_CALLERS_PATIENCE = 30.0
#: The seconds between checks on whether another thread has finished submitting.
_TICK = 0.2


@dataclass(eq=False, kw_only=True)
class Run(SavedRun):
    """The state of one call to ``ICZNEEstimator.run``. Its methods may be called from any thread.

    Attributes:
        mode: Where the circuits run. A loaded run looks this up when it first needs to.
        pubs: The checked PUBs. A loaded run restores them from `packed` when it first needs them.
        cache: The templates that have been built.
        service: The ``QiskitRuntimeService`` that a loaded run was given.
        sampler_jobs: The sampler jobs of all rounds so far.
        old_jobs: Submissions that `resume` replaced. They still count towards the usage.
        remember: Keeps the run's calibrations for later calls. See `FirstRound.remember`.
        copies: The saved files that are rewritten as the run advances.
        created: When the run began. Neither this nor `finished` is saved to a file.
        context: The caller's context variables, among them Runtime's open session.
        submitting: How many threads are submitting, or waiting to retry a submission.
        lock: Held while submitting, so that cancelling and saving never miss a job.
    """

    mode: Mode | None = None
    pubs: list[Pub] | None = None
    cache: TemplateCache = field(default_factory=TemplateCache)
    service: Any = None
    sampler_jobs: list[SamplerJob] = field(default_factory=list)
    old_jobs: list[Any] = field(default_factory=list)
    cancelled: bool = False
    remember: Remember | None = None
    copies: list[Path] = field(default_factory=list)
    created: datetime | None = None
    finished: datetime | None = None
    context: Context = field(default_factory=copy_context)
    submitting: int = 0
    lock: threading.RLock = field(default_factory=threading.RLock)

    @classmethod
    def of(cls, first: FirstRound, mode: Mode, cache: TemplateCache) -> Run:
        """Return the run of a plan, with its first round prepared and nothing submitted yet."""
        first = tuning_first(first, cache)
        run = cls(
            job_id=str(uuid.uuid4()),
            run_data=RunData(list(first.plans)),
            options=first.options,
            backend_name=getattr(mode.backend, "name", None),
            calibration_id=mode.calibration_id,
            mode=mode,
            pubs=first.pubs,
            cache=cache,
            complete=not may_go_on(first.plans),
            remember=first.remember,
            created=datetime.now().astimezone(),
        )
        run._add_round(*run._prepare(dict(enumerate(first.rows)), first.plans))
        logger.info("Prepared %d shots.", run.run_data.shots())
        return run

    @classmethod
    def from_saved(cls, saved: SavedRun) -> Run:
        """Return the live run for a saved one. It is not yet attached to a service."""
        sampler_jobs = [SamplerJob(job.blocks, job.job_id, job.tag) for job in saved.jobs]
        return cls(**vars(saved), sampler_jobs=sampler_jobs)

    def snapshot(self) -> SavedRun:
        """Return the run as it stands now, as plain data."""
        with self.lock:
            live = self.run_data
            run_data = RunData(list(live.plans), list(live.blocks), dict(live.bits))
            jobs = [each.saved(sampled=each.blocks[0] in live.bits) for each in self.sampler_jobs]
            copy = replace(self, run_data=run_data, jobs=jobs, packed=None)
        if not copy.complete or not all(job.sampled for job in jobs):
            copy.packed = self.packed or PackedPubs.of(self._sources())
        return copy

    @property
    def patience(self) -> float:
        """The seconds for which a request is retried after network errors."""
        return self.options.limits.retry_seconds

    def pending(self) -> list[SamplerJob]:
        """Return the sampler jobs whose samples have not arrived."""
        return [
            each for each in list(self.sampler_jobs) if each.blocks[0] not in self.run_data.bits
        ]

    # Where the circuits run.

    def use_mode(self, mode: Mode) -> None:
        """Send the remaining sampler jobs to `mode`, which must be the same device."""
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
            # How often twirls repeat depended on the old simulator's noise, so draw them again.
            for sampler_job in self.pending():
                sampler_job.pubs = None
        self.mode = mode.for_run(self.options)
        self.context = copy_context()

    def _backend_choices(self) -> dict[str, Any]:
        names = {name for circuit, _ in self._sources() for name in circuit.count_ops()}
        fractional = {"use_fractional_gates": not names.isdisjoint({"rx", "rzz"})}
        return fractional | ({"calibration_id": self.calibration_id} if self.calibration_id else {})

    def _mode(self) -> Mode:
        if self.mode is None:
            ids = [each.job_id for each in self.sampler_jobs if each.job_id]
            if self.service is None or self.backend_name is None or not ids:
                raise ICZNEJobError("The loaded run has more to sample. Call job.resume(mode).")
            where = (self.service, ids[-1], self.backend_name, self._backend_choices())
            self.context = Context()  # A session that is open now is not the run's.
            place = network.retry(lambda: place_of(*where), self.patience)
            self.mode = self.context.copy().run(resolve_mode, place)
        return self.mode

    # Rounds.

    def _sources(self) -> list[tuple[QuantumCircuit, np.ndarray]]:
        """Return each PUB's circuit and parameter values, as the user gave them."""
        if self.pubs is not None:
            return [(pub.source, pub.bindings.values) for pub in self.pubs]
        return self.packed.unpack() if self.packed else []

    def _pubs(self) -> list[Pub]:
        if self.pubs is None:
            target = self._mode().target
            pairs = zip(self._sources(), self.run_data.plans, strict=True)
            self.pubs = [restore_pub(*source, plan, target) for source, plan in pairs]
        return self.pubs

    def _variance(self, circuit: QuantumCircuit, plan: Plan) -> TwirlVariance:
        """Return the variance between twirls. UNKNOWN keeps requested twirls from repeating."""
        variance = self._mode().twirl_variance(circuit)
        asked_for = plan.paired or self.options.num_twirls != "auto"
        return UNKNOWN if asked_for and variance.single else variance

    def _prepare(
        self, rows: Mapping[int, Sequence[Rows]], plans: Sequence[Plan]
    ) -> tuple[list[Block], list[SamplerPub]]:
        rules, earlier = self._mode().rules(self.options), self.run_data.blocks
        return prepare_round(
            rows,
            self._pubs(),
            plans,
            rules,
            self.cache,
            earlier=earlier,
            variance_of=self._variance,
        )[:2]

    def _add_round(self, blocks: Sequence[Block], pubs: Sequence[SamplerPub]) -> None:
        """Add a round's blocks to the run, grouped into sampler jobs that are not yet submitted."""
        start = len(self.run_data.blocks)
        # A simulator gets one job: it has no job limits, and seeds a circuit's rows together.
        local = self.mode is not None and self.mode.simulate is not None
        batches = group_by(np.array([0 if local else block.job for block in blocks]))
        self.run_data.blocks = [*self.run_data.blocks, *blocks]
        self.sampler_jobs += [
            SamplerJob((start + where).tolist(), pubs=[pubs[i] for i in where])
            for _, where in batches
        ]

    # Sampler jobs.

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
        """Submit the sampler jobs that have no id. The first failure is recorded and raised."""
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
                    self.update_copies()

    def _submit_one(self, sampler_job: SamplerJob) -> None:
        with self.lock:
            if sampler_job.job_id is not None or self.cancelled:
                return
            mode = self._mode()
            blocks = [self.run_data.blocks[i] for i in sampler_job.blocks]
            if sampler_job.tag is not None and sampler_job.find(mode):
                return
            plans = self.run_data.plans
            seeds = [seed_of(block, plans[block.template.pub]) for block in blocks]
            if sampler_job.pubs is None:  # Redraw. The salt avoids other jobs' twirls.
                salt = 1 + sampler_job.blocks[0]
                sampler_job.pubs = draw_again(
                    blocks, self._pubs(), plans, self.cache, self._variance, salt
                )
                seeds = [derive_seed(seed, salt) for seed in seeds]
            dynamic = any(plans[block.template.pub].dynamic for block in blocks)
            dynamic |= any(pub.circuit.has_control_flow_op() for pub in sampler_job.pubs)
            submit = partial(sampler_job.submit, dry_run=plans[0].dry_run, dynamic=dynamic)
            try:
                self.context.copy().run(submit, mode, seeds, self.options)
            except IBMRuntimeError as error:
                # Shots that the call has promised go on without a session that has been closed.
                promised = blocks[0].round > 0 and not any(plan.adaptive for plan in plans)
                if not (promised and mode.session and "closed" in str(error).lower()):
                    raise
                logger.info("The session is closed, so the run goes on in jobs of its own.")
                self.mode, self.context = replace(mode, session=None, joins=False), Context()
                self.context.copy().run(submit, self.mode, seeds, self.options)

    def collect(self, sampler_job: SamplerJob) -> None:
        """Wait for a sampler job and keep its samples, or note why it failed.

        An error that is not the job's own, such as a network outage, is retried and then raised.
        """
        job = sampler_job.job
        if isinstance(job, RuntimeJobV2):
            wait(job, self.patience, stop=lambda: sampler_job.job is not job)
        with sampler_job.fetching:
            if getattr(job, "private", False):  # A copy of the run may have read its results.
                for path in self.copies:
                    self._take_samples_from(path)
            if sampler_job not in self.pending() or sampler_job.job is not job:
                return
            found = network.retry(partial(sampler_job.fetch, job, self.run_data), self.patience)
            with self.lock:
                if sampler_job.job is job and isinstance(found, Exception):
                    sampler_job.error = found
                elif sampler_job.job is job and isinstance(found, dict):
                    self.run_data.bits.update(found)
                    sampler_job.pubs = sampler_job.error = None
        self.update_copies()

    def statuses(self) -> list[Status]:
        """Return the pending jobs' statuses. An unsent job is ERROR unless it is being sent."""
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
                result = analyze(self.run_data)
                with self.lock:
                    if self.result is None:
                        self.finished = datetime.now().astimezone()
                        self.result = result
                        self.update_copies()
                return
            self.next_round()

    def next_round(self) -> None:
        """Submit the round that the precision or drift calls for, or mark the run complete."""
        count = len(self.run_data.blocks)
        plans, rows = plan_next_round(self.run_data, self._pubs, self.options)
        prepared = self._prepare(rows, plans) if rows else ([], [])
        with self._submitting():
            with self.lock:
                if self.cancelled or len(self.run_data.blocks) != count:
                    return
                self.run_data.plans = plans
                self.complete = not rows
                self._add_round(*prepared)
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
                        self._mode()  # A loaded run finds it by a job's id, which may be this one.
                        self.old_jobs.append(sampler_job.job)
                        sampler_job.job = sampler_job.job_id = sampler_job.tag = None
                self.cancelled = False
            self.submit()

    # Saved copies. A private job's results can be read only once, so a run and a copy of it cannot
    # both ask the service. Whichever reads them puts them in the file for the other.

    def follow(self, path: str | os.PathLike[str]) -> None:
        """Keep a file that holds this run up to date from now on."""
        if (resolved := Path(path).resolve()) not in self.copies:
            self.copies = [*self.copies, resolved]

    def update_copies(self) -> None:
        """Rewrite each followed file, after taking over any samples that only the file has."""
        for path in self.copies:
            with self.lock:
                copy = self._take_samples_from(path)
                if copy is None:
                    self.copies = [other for other in self.copies if other != path]
                elif len(copy.run_data.blocks) <= len(self.run_data.blocks):
                    try:
                        write_run(self.snapshot(), path)
                    except OSError:  # The samples are still in memory.
                        logger.warning(
                            "%s is out of date: save the job again.", path, exc_info=True
                        )

    def _take_samples_from(self, path: Path) -> SavedRun | None:
        """Take over a file's samples and return its run, or None if it does not hold this run."""
        try:
            copy = read_run(path)
        except (OSError, ValueError):
            return None
        if copy.job_id != self.job_id:
            return None
        theirs = {job.job_id: job.blocks for job in copy.jobs if job.sampled}
        with self.lock:
            for sampler_job in self.pending():
                if sampler_job.job_id and theirs.get(sampler_job.job_id) == sampler_job.blocks:
                    self.run_data.bits.update(
                        {i: copy.run_data.bits[i] for i in sampler_job.blocks}
                    )
                    sampler_job.pubs = sampler_job.error = None
        return copy
