"""One sampler job of a run, over all the attempts to run it.

Each attempt has a job tag that follows from the run's id, the job's rows and the number of the
attempt. So any copy of a run, however old, can ask the service whether those rows have been sent.
That is what keeps a lost answer, a killed process or a stale file from costing twice.
"""

import hashlib
import logging
import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.primitives import SamplerPub
from qiskit_ibm_runtime import RuntimeJobV2
from qiskit_ibm_runtime.executor_sampler import Sampler

from ..data import RunData
from ..exceptions import ICZNEJobError
from ..options import SAMPLER_OPTIONS, ICZNEOptions
from ..planning.drawing import join_pubs
from ..results import read_results
from ..storage.format import SavedJob
from . import network
from .modes import Mode
from .status import FAILED, Status, status_of
from .submission import JobFinder, Submission

logger = logging.getLogger(__name__)
#: Matches the tag of an attempt.
OWN_TAG = re.compile("iczne-[0-9a-f]{16}")
#: Of several jobs with one tag, the one whose status comes first here is kept.
_PREFERRED = (Status.DONE, Status.RUNNING, Status.QUEUED, *FAILED)


@dataclass(eq=False)
class SamplerJob:
    """Blocks of rows that are submitted together.

    Attributes:
        blocks: The indices of the blocks in `RunData.blocks`.
        seconds: The estimate of its QPU time, once that has been worked out.
        latest: The latest submission, or None if there is none to wait for.
        earlier: The submissions that failed and were replaced, and any duplicates.
        attempts: The number of submissions that were replaced.
        error: Why the job failed, or could not be submitted.
        fetching: Held while the results are read, because a private job allows only one read.
    """

    blocks: list[int]
    seconds: float | None = None
    latest: Submission | None = None
    earlier: list[Submission] = field(default_factory=list)
    attempts: int = 0
    error: BaseException | None = None
    fetching: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def from_saved(cls, saved: SavedJob) -> "SamplerJob":
        """Return a saved job, which is not yet attached to the service."""
        latest = Submission.from_saved(saved) if saved.job_id or saved.tag else None
        earlier = list(map(Submission.from_saved, saved.earlier))
        return cls(saved.blocks, saved.seconds, latest, earlier, saved.attempts)

    def saved(self, *, sampled: bool) -> SavedJob:
        """Return this job's entry in a saved run. `sampled` says whether its samples are in."""
        # Only the service's jobs can be found again. Any other counts as not submitted.
        lasting = [s for s in self.submissions if s.job is None or isinstance(s.job, RuntimeJobV2)]
        latest = self.latest if sampled or self.latest in lasting else None
        return SavedJob(
            **dict((latest or Submission()).saved()),
            blocks=self.blocks,
            sampled=sampled,
            seconds=self.seconds,
            earlier=[each.saved() for each in lasting if each is not self.latest],
            attempts=self.attempts,
        )

    @property
    def submissions(self) -> list[Submission]:
        """All submissions, with the latest last."""
        return [*self.earlier, *filter(None, [self.latest])]

    @property
    def job_id(self) -> str | None:
        """The id of the latest submission, if that has been answered."""
        return latest.job_id if (latest := self.latest) else None

    @property
    def job(self) -> Any:
        """The job object of the latest submission, if there is one."""
        return latest.job if (latest := self.latest) else None

    def tag_of(self, attempt: int, run_id: str, run_data: RunData) -> str:
        """Return the tag of an attempt, which is counted from 0."""
        digest = hashlib.sha256(f"{run_id} {attempt} {self.blocks[0]}".encode())
        for index in self.blocks:
            block = run_data.blocks[index]
            numbers = np.r_[block.template, run_data.bits_shape(index), block.sets, block.bases]
            digest.update(numbers.astype("<i8").tobytes())
        return f"iczne-{digest.hexdigest()[:16]}"

    def has_same_rows(self, own: RunData, saved: SavedJob, theirs: RunData) -> bool:
        """Tell whether the job of a saved copy, whose data are `theirs`, is this job."""
        return saved.blocks == self.blocks and self.tag_of(0, "", own) == self.tag_of(0, "", theirs)

    def catch_up_with(self, saved: SavedJob) -> None:
        """Take over the submissions of a copy that has this job's samples."""
        if self.latest is None or self.job_id != saved.job_id:
            own = {each.job_id: each for each in self.submissions if each.job_id}
            theirs = SamplerJob.from_saved(saved)
            known = {each.job_id: each for each in theirs.earlier} | own
            self.latest = known.pop(saved.job_id, None) or theirs.latest or Submission()
            self.earlier, self.attempts = list(known.values()), saved.attempts

    def replace_latest(self) -> None:
        """Put a failed submission aside, so that the job can be submitted again."""
        assert self.latest is not None
        self.earlier.append(self.latest)
        self.latest, self.error, self.attempts = None, None, self.attempts + 1

    def send(
        self,
        pubs: Sequence[SamplerPub],
        mode: Mode,
        options: ICZNEOptions,
        *,
        dry_run: bool,
        dynamic: bool,
    ) -> None:
        """Send the PUBs to the service as the `latest` submission, which has its tag already.

        `dynamic` says that the job has rows of a dynamic circuit or of its calibrations. The
        Sampler's decoupling then stays off: it refuses control flow, and the pulses are in place.
        """
        latest = self.latest
        assert latest is not None
        passed = options.model_dump(include=set(SAMPLER_OPTIONS), exclude_defaults=True)
        environment = passed.setdefault("environment", {})
        environment["job_tags"] = [*options.environment.job_tags, latest.tag]
        if latest.allowed is not None:
            passed["max_execution_time"] = latest.allowed
        if dynamic:
            passed["dynamical_decoupling"] = {"enable": False}
        passed["twirling"] = {"enable_gates": False, "enable_measure": False}
        sampler = Sampler(mode.session or mode.backend, passed)
        latest.take_on(sampler.run(join_pubs(pubs), **({"dry_run": True} if dry_run else {})))

    def adopt(self, tag: str, jobs: Sequence[RuntimeJobV2]) -> None:
        """Take the best of the jobs that have an attempt's tag as that attempt's answer."""
        self.latest, self.error = self.latest or Submission(tag), None
        self.latest.take_on(min(jobs, key=lambda job: _PREFERRED.index(status_of(job))))
        logger.info("Found sampler job %s by its tag.", self.job_id)
        self._note_duplicates(self.latest, jobs)

    def _note_duplicates(self, original: Submission, jobs: Sequence[RuntimeJobV2]) -> None:
        known = {each.job_id for each in self.submissions}
        self.earlier += [
            Submission(original.tag, job.job_id(), original.allowed, job=job)
            for job in jobs
            if job.job_id() not in known
        ]

    def cancel_duplicates(self, find: JobFinder) -> None:
        """Cancel each job that has one of our tags and is not the latest.

        Runtime repeats a request after a gateway timeout, so one request can make several jobs.
        """
        for tag, original in {each.tag: each for each in self.submissions}.items():
            if tag is not None:
                self._note_duplicates(original, find(tag, twice=original is self.latest))
        for each in self.earlier:
            each.cancel()

    def fetch(self, job: Any, run_data: RunData) -> dict[int, np.ndarray] | Exception:
        """Return the samples of `job` by block index, or the reason why it will never have any."""
        private = getattr(job, "private", False)
        try:
            results = job.result()
        except Exception as error:
            if status_of(job) in FAILED:
                return error
            if not (private and network.is_gone(error)):
                raise
            results = None
        if results is None and private:
            return ICZNEJobError(
                "It is private, and its results seem to have been read once already. They are "
                "then in the file that the run which read them was saved to or loaded from."
            )
        if results is None:
            raise ICZNEJobError(
                f"Sampler job {self.job_id} has no results yet. Call result() again."
            )
        try:
            return read_results(run_data, self.blocks, list(results))
        except ValueError as error:
            return error
