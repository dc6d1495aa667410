"""The state of a run: its rounds, its sampler jobs, where they go, and the files that follow it.

submitting.py and advancing.py have the steps that change it.
"""

from __future__ import annotations

import logging
import os
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import Context, copy_context
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import SamplerPub

from ..arrays import group_by
from ..data import Block, Plan, RunData
from ..exceptions import ICZNEJobError
from ..planning.building import TemplateCache, Templates
from ..planning.costs import JobRules, seconds_of_jobs
from ..planning.drawing import UNKNOWN, TwirlVariance
from ..planning.memory import Remember
from ..planning.pub import Pub, restore_pub
from ..stages import FirstRound, build_again, build_and_cut, draw_job, may_go_on, tuning_first
from ..storage.format import JobUpdate, PackedPubs, SavedRun
from . import network
from .charges import Charges
from .failures import describe_failure
from .followed_file import FollowedFile
from .modes import Mode, resolve_mode
from .place import likely_place, open_place, place_of
from .sampler_job import SamplerJob
from .submission import JobFinder

logger = logging.getLogger(__name__)


@dataclass(eq=False, kw_only=True)
class Run(SavedRun):
    """The state of one call to ``ICZNEEstimator.run``. Its methods may be called from any thread.

    Attributes:
        mode: Where the circuits run. A loaded run looks this up when it first needs to.
        pubs: The checked PUBs. A loaded run restores them from `packed` when it first needs them.
        cache: Builds templates, and shares them with the estimator's other runs.
        templates: The templates of the sampler jobs that may still have to be sent.
        service: The ``QiskitRuntimeService`` that a loaded run was given.
        sampler_jobs: The sampler jobs of all rounds so far.
        remember: Keeps the run's calibrations for later calls. See `FirstRound.remember`.
        files: The saved files that are kept up to date.
        has_copies: Whether it was saved or loaded, so that a copy may have sent some of its jobs.
        behind: Whether it was loaded and has sent nothing since. It may then be far behind a copy.
        resumed: Whether the user has resumed it, which lets it leave a session that is closed.
        optional_round: Whether the latest round only adds precision. See `NextRound`.
        created: When the run began. Neither this nor `finished` is saved to a file.
        context: The caller's context variables, among them Runtime's open session.
        submitting: How many threads are submitting, or waiting to retry a submission.
        lock: Held while submitting, so that cancelling and saving never miss a job.
    """

    mode: Mode | None = None
    pubs: list[Pub] | None = None
    cache: TemplateCache = field(default_factory=TemplateCache)
    templates: Templates = field(default_factory=dict)
    service: Any = None
    sampler_jobs: list[SamplerJob] = field(default_factory=list)
    remember: Remember | None = None
    files: list[FollowedFile] = field(default_factory=list)
    has_copies: bool = False
    behind: bool = False
    resumed: bool = False
    optional_round: bool = False
    created: datetime | None = None
    finished: datetime | None = None
    context: Context = field(default_factory=copy_context)
    submitting: int = 0
    lock: threading.RLock = field(default_factory=threading.RLock)

    @classmethod
    def of(cls, first: FirstRound, mode: Mode, cache: TemplateCache) -> Run:
        """Return the run of a plan, with its first round cut into jobs and nothing sent yet."""
        first = tuning_first(first, cache)
        run = cls(
            job_id=str(uuid.uuid4()),
            run_data=RunData(list(first.plans)),
            options=first.options,
            backend_name=getattr(mode.backend, "name", None),
            calibration_id=mode.calibration_id,
            place=place_of(mode),
            mode=mode,
            pubs=first.pubs,
            cache=cache,
            complete=not may_go_on(first.plans),
            remember=first.remember,
            created=datetime.now().astimezone(),
        )
        rows = dict(enumerate(first.rows))
        run.add_round(*build_and_cut(rows, first.pubs, first.plans, run.rules(), cache))
        logger.info("Prepared %d shots.", run.run_data.shots())
        return run

    @classmethod
    def from_saved(cls, saved: SavedRun) -> Run:
        """Return the live run for a saved one. It is not yet attached to a service."""
        sampler_jobs = list(map(SamplerJob.from_saved, saved.jobs))
        return cls(**vars(saved), sampler_jobs=sampler_jobs, has_copies=True, behind=True)

    def snapshot(self) -> SavedRun:
        """Return the run as it stands now, as plain data."""
        with self.lock:
            live = self.run_data
            run_data = RunData(list(live.plans), list(live.blocks), dict(live.bits))
            jobs = [each.saved(sampled=self.has_samples(each)) for each in self.sampler_jobs]
            copy = replace(self, run_data=run_data, jobs=jobs, packed=None)
        if not copy.complete or not all(job.sampled for job in jobs):
            copy.packed = self.packed = self.packed or PackedPubs.of(self._sources())
        return copy

    @property
    def patience(self) -> float:
        """The seconds for which a request is retried after network errors."""
        return self.options.limits.retry_seconds

    def has_samples(self, sampler_job: SamplerJob) -> bool:
        """Tell whether a sampler job's samples have arrived."""
        return sampler_job.blocks[0] in self.run_data.bits

    def pending(self) -> list[SamplerJob]:
        """Return the sampler jobs whose samples have not arrived."""
        return [each for each in list(self.sampler_jobs) if not self.has_samples(each)]

    def failure(self) -> ICZNEJobError:
        """Return the error that describes the sampler jobs without samples."""
        return describe_failure(self.pending(), len(self.sampler_jobs), self.options)

    @contextmanager
    def while_submitting(self) -> Iterator[None]:
        """Let other threads know that the jobs which have no id yet are about to get one."""
        with self.lock:
            self.submitting += 1
        try:
            yield
        finally:
            with self.lock:
                self.submitting -= 1

    # Where the circuits run.

    def use_mode(self, mode: Mode) -> None:
        """Send the remaining sampler jobs to `mode`, which must be the same device."""
        name = getattr(mode.backend, "name", None)
        has_own_samples = any(job.latest and not job.latest.failure for job in self.sampler_jobs)
        if mode.simulate is not None and has_own_samples:
            name = name or "an exact simulator"
        if not mode.on_service and any(plan.dry_run for plan in self.run_data.plans):
            raise ValueError("A dry run can go on only on IBM's service. Elsewhere it would run.")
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
            place = self.place or likely_place((c for c, _ in self._sources()), None)
            place = place.model_copy(update={"session_id": None})
            service = mode.backend.service  # type: ignore[union-attr]
            mode = replace(mode, backend=open_place(service, place, str(name), self.calibration_id))
        self.mode, self.context = mode.for_run(self.options), copy_context()
        self.place = place_of(self.mode) or self.place

    def leave_session(self) -> None:
        """Send the remaining sampler jobs as jobs of their own, outside any session or batch."""
        self.mode, self.context = replace(self.find_mode(), session=None, joins=False), Context()
        self.place = place_of(self.mode)

    def find_mode(self) -> Mode:
        """Return `mode`, which a loaded run looks up on its service."""
        if self.mode is None:
            sent = [each for job in self.sampler_jobs for each in job.submissions]
            if self.service is None or self.backend_name is None or not (self.place or sent):
                raise ICZNEJobError("The loaded run has more to sample. Call job.resume(mode).")
            self.context = Context()  # A session that is open now is not the run's.
            found = network.retry(self._open_place, self.patience)
            self.mode = self.context.copy().run(resolve_mode, found)
        return self.mode

    def _open_place(self) -> Any:
        assert self.backend_name is not None
        if self.place is None:
            ids = [s.job_id for job in self.sampler_jobs for s in job.submissions if s.job_id]
            latest = self.service.job(ids[-1]) if ids else None
            self.place = likely_place((circuit for circuit, _ in self._sources()), latest)
        return open_place(self.service, self.place, self.backend_name, self.calibration_id)

    def finder(self) -> JobFinder | None:
        """Return what finds the run's jobs on the service, or None if that is out of reach."""
        on_service = self.mode is not None and self.mode.on_service
        service = self.mode.backend.service if on_service else self.service  # type: ignore[union-attr]
        if service is None or (self.place is None and self.mode is not None and not on_service):
            return None
        return JobFinder(service, self.place.instance if self.place else None)

    def rules(self) -> JobRules:
        """Return what one of the run's sampler jobs may hold."""
        return self.find_mode().rules(self.options)

    # Rounds and their circuits.

    def _sources(self) -> list[tuple[QuantumCircuit, np.ndarray]]:
        """Return each PUB's circuit and parameter values, as the user gave them."""
        if self.pubs is not None:
            return [(pub.source, pub.bindings.values) for pub in self.pubs]
        return self.packed.unpack() if self.packed else []

    def checked_pubs(self) -> list[Pub]:
        """Return `pubs`, which a loaded run restores for its mode's target."""
        if self.pubs is None:
            target = self.find_mode().target
            pairs = zip(self._sources(), self.run_data.plans, strict=True)
            self.pubs = [restore_pub(*source, plan, target) for source, plan in pairs]
        return self.pubs

    def add_round(self, blocks: Sequence[Block], templates: Templates) -> None:
        """Add a round's blocks to the run, grouped into sampler jobs that are not yet submitted."""
        start = len(self.run_data.blocks)
        # A simulator gets one job: it has no job limits, and seeds a circuit's rows together.
        local = self.mode is not None and self.mode.simulate is not None
        batches = group_by(np.array([0 if local else block.job for block in blocks]))
        self.run_data.blocks, self.templates = [*self.run_data.blocks, *blocks], dict(templates)
        for _, where in batches:
            self.sampler_jobs.append(sampler_job := SamplerJob((start + where).tolist()))
            self.estimate(sampler_job)

    def blocks_of(self, sampler_job: SamplerJob) -> list[Block]:
        """Return a sampler job's blocks."""
        return [self.run_data.blocks[index] for index in sampler_job.blocks]

    def _templates_of(self, blocks: Sequence[Block]) -> Templates:
        if unbuilt := [block for block in blocks if block.template not in self.templates]:
            built = build_again(unbuilt, self.checked_pubs(), self.run_data.plans, self.cache)
            self.templates = {**self.templates, **built}
        return self.templates

    def draw(self, sampler_job: SamplerJob) -> list[SamplerPub]:
        """Return a job's sampler PUBs. Their angles are large, so the run does not keep them."""
        blocks, plans = self.blocks_of(sampler_job), self.run_data.plans
        templates = self._templates_of(blocks)
        return draw_job(blocks, templates, self.checked_pubs(), plans, self._variance)

    def _variance(self, circuit: QuantumCircuit, plan: Plan) -> TwirlVariance:
        """Return the variance between twirls. UNKNOWN keeps requested twirls from repeating."""
        variance = self.find_mode().twirl_variance(circuit)
        asked_for = plan.paired or self.options.num_twirls != "auto"
        return UNKNOWN if asked_for and variance.single else variance

    # QPU time.

    def estimate(self, sampler_job: SamplerJob) -> None:
        """Give a sampler job its estimate of QPU time, if it has none."""
        if sampler_job.seconds is None:
            blocks, plans = self.blocks_of(sampler_job), self.run_data.plans
            templates = self._templates_of(blocks)
            sampler_job.seconds = sum(seconds_of_jobs(blocks, templates, plans, self.rules()))

    def read_charges(self) -> None:
        """Ask the service what it has charged for each job that has ended."""
        for sampler_job in self.sampler_jobs:
            for each in sampler_job.submissions:
                network.retry(each.read_charge, self.patience)

    def charges(self) -> Charges | None:
        """Return what the run has used of its cap, or None if it has none."""
        if (cap := self.options.max_qpu_seconds) is None:
            return None
        for sampler_job in self.sampler_jobs:
            self.estimate(sampler_job)
        self.read_charges()
        longest = min(self.options.job_time_limit or np.inf, self.options.limits.job_seconds)
        return Charges(cap, self.sampler_jobs, longest)

    # Saved files. A private job's results can be read only once, so a run and a copy of it cannot
    # both ask the service. Whichever reads them puts them in the file for the other.

    def save(self, path: str | os.PathLike[str], *, follow: bool) -> None:
        """Write the run to a file. With `follow`, keep that file up to date from now on."""
        with self.lock:
            self.has_copies = True
            (file := FollowedFile(Path(path).absolute(), self.job_id)).write(self.snapshot())
            if follow:
                self.follow(file)

    def follow(self, file: FollowedFile) -> None:
        """Keep a file that holds this run up to date from now on."""
        others = [each for each in self.files if each.path.resolve() != file.path.resolve()]
        self.files = [*others, file]

    def record(self, changed: SamplerJob | None = None) -> None:
        """Bring each followed file up to date. If only one job has `changed`, little is written."""
        for file in self.files:
            with self.lock:
                try:
                    self._record_in(file, changed)
                except OSError as error:  # The run goes on, and the next change tries again.
                    logger.warning("%s is out of date for now: %s", file.path, error)

    def _record_in(self, file: FollowedFile, changed: SamplerJob | None) -> None:
        if changed is not None and file.is_current:
            sampled = self.has_samples(changed)
            bits = [self.run_data.bits[index] for index in changed.blocks if sampled]
            number = self.sampler_jobs.index(changed)
            file.append(JobUpdate(number, changed.saved(sampled=sampled), bits))
            return
        theirs = self._take_samples_from(file)
        is_ahead = theirs is not None and len(theirs.run_data.blocks) > len(self.run_data.blocks)
        if not file.taken and not is_ahead:
            file.write(self.snapshot())

    def take_samples_from_files(self) -> None:
        """Take over the samples that a copy of the run has put in the followed files.

        Raises:
            OSError: If a file cannot be read for now.
        """
        for file in self.files:
            self._take_samples_from(file)

    def _take_samples_from(self, file: FollowedFile) -> SavedRun | None:
        with self.lock:
            if (copy := file.read_news()) is None:
                return None
            theirs = {job.blocks[0]: job for job in copy.jobs if job.sampled}
            for each in self.pending():
                saved = theirs.get(each.blocks[0])
                if saved and each.has_same_rows(self.run_data, saved, copy.run_data):
                    each.catch_up_with(saved)
                    self.keep_samples(each, {i: copy.run_data.bits[i] for i in each.blocks})
            return copy

    def keep_samples(self, sampler_job: SamplerJob, bits: dict[int, np.ndarray]) -> None:
        """Add the samples of a job's blocks."""
        assert sampler_job.latest is not None
        self.run_data.bits.update(bits)
        sampler_job.error = sampler_job.latest.failure = None
