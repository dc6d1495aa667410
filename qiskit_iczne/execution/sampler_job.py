"""One sampler job of a run, and the requests to IBM's service that submit, find and await it."""

import logging
import re
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveJob, SamplerPub
from qiskit_ibm_runtime import Batch, IBMBackend, IBMInputValueError, RuntimeJobV2, Session
from qiskit_ibm_runtime.executor_sampler import Sampler

from ..data import RunData
from ..exceptions import ICZNEJobError
from ..options import SAMPLER_OPTIONS, ICZNEOptions
from ..planning.drawing import join_pubs
from ..results import read_results
from ..storage.format import SavedJob
from . import network
from .backends import BackgroundJob
from .modes import Mode
from .status import FAILED, FINAL, status_of

logger = logging.getLogger(__name__)
#: Matches the unique tag that each submission gets, so that its job can be found without an id.
OWN_TAG = re.compile("iczne-[0-9a-f]{16}")
#: The seconds that the service may take to list a job that it has accepted.
_LISTING_SECONDS = 3.0
#: The seconds between polls. They begin at Runtime's own rate, and slow down in a long queue.
_FIRST_POLL = 0.1
_SLOWEST_POLL = 5.0


def _tagged(backend: IBMBackend, tag: str) -> list[RuntimeJobV2]:
    return list(backend.service.jobs(job_tags=[tag], descending=False))


@dataclass(eq=False)
class SamplerJob:
    """Blocks of rows that are submitted together, and the state of their latest submission.

    Attributes:
        blocks: The indices of the blocks in `RunData.blocks`.
        job_id: The id of the latest submission, or None if there is none to wait for.
        tag: That submission's unique tag. A tag without a `job_id` means that no answer came.
        job: The job object that the submission returned.
        error: Why the job failed, or could not be submitted.
        pubs: The sampler PUB of each block, kept until the samples arrive.
        fetching: Held while the results are read, because a private job allows only one read.
    """

    blocks: list[int]
    job_id: str | None = None
    tag: str | None = None
    job: Any = None
    error: BaseException | None = None
    pubs: list[SamplerPub] | None = None
    fetching: threading.Lock = field(default_factory=threading.Lock)

    def _take_on(self, job: Any) -> None:
        self.job_id, self.job = str(job.job_id()), job
        self.error = None
        logger.info("Submitted sampler job %s.", self.job_id)

    def submit(
        self,
        mode: Mode,
        seeds: Sequence[int],
        options: ICZNEOptions,
        *,
        dry_run: bool,
        dynamic: bool,
    ) -> None:
        """Submit the PUBs. On the service they get a tag, kept unless the request surely failed.

        `dynamic` says that the job has rows of a dynamic circuit or of its calibrations. The
        Sampler's decoupling then stays off: it refuses control flow, and the pulses are in place.
        """
        assert self.pubs is not None
        if not mode.on_service:
            self._take_on(mode.submit_elsewhere(self.pubs, seeds))
            return
        repeated = self.tag is not None
        self.tag = tag = self.tag or f"iczne-{uuid.uuid4().hex[:16]}"
        passed = options.model_dump(include=set(SAMPLER_OPTIONS), exclude_defaults=True)
        passed.setdefault("environment", {})["job_tags"] = [*options.environment.job_tags, tag]
        if dynamic:
            passed["dynamical_decoupling"] = {"enable": False}
        passed["twirling"] = {"enable_gates": False, "enable_measure": False}
        pubs = join_pubs(self.pubs)
        try:
            sampler = Sampler(mode.session or mode.backend, passed)
            self._take_on(sampler.run(pubs, **({"dry_run": True} if dry_run else {})))
        except Exception as error:
            if not repeated and not network.is_unanswered(error):
                self.tag = None
            raise
        if repeated:  # The unanswered submission may have turned up by now. Cancel that duplicate.
            try:
                for job in _tagged(mode.backend, tag):
                    if job.job_id() != self.job_id:
                        job.cancel()
            except Exception:
                logger.warning(
                    "Check that only job %s has the tag %s.", self.job_id, tag, exc_info=True
                )

    def find(self, mode: Mode) -> bool:
        """Look up an unanswered submission by its tag and adopt its job. Tell whether it exists."""
        assert self.tag is not None
        if not mode.on_service:
            raise ICZNEJobError(
                f"A job with the tag {self.tag} may be on IBM's service. Resume the run there."
            )
        if not (jobs := _tagged(mode.backend, self.tag)):
            network.pause(_LISTING_SECONDS)
            jobs = _tagged(mode.backend, self.tag)
        if jobs:
            self._take_on(jobs[0])
        return bool(jobs)

    def saved(self, *, sampled: bool) -> SavedJob:
        """Return this job's entry in a saved run. `sampled` says whether its samples are in."""
        # A job that lives in this process cannot be found again, so it counts as not submitted.
        lasting = sampled or not isinstance(self.job, BackgroundJob | PrimitiveJob)
        job_id = self.job_id if lasting else None
        return SavedJob(blocks=self.blocks, job_id=job_id, sampled=sampled, tag=self.tag)

    def describe_failure(self) -> str:
        """Return the line of an error message that reports this job's `error`."""
        if self.job_id:
            return f"Sampler job {self.job_id} failed: {self.error}"
        if self.tag is None:
            return f"A sampler job was not submitted: {self.error!r}"
        return f"The submission with the tag {self.tag} got no answer: {self.error!r}"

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


def wait(job: RuntimeJobV2, patience: float, stop: Callable[[], bool]) -> None:
    """Poll until the job ends or `stop()` is true. Each poll is retried for `patience` seconds."""
    interval = _FIRST_POLL
    while network.retry(lambda: status_of(job), patience) not in FINAL and not stop():
        network.pause(interval)
        interval = min(1.02 * interval, _SLOWEST_POLL)


def place_of(
    service: Any, job_id: str, backend_name: str, choices: dict[str, Any]
) -> IBMBackend | Session:
    """Return the session, batch or backend that a job ran in. `choices` select the backend."""
    session_id = service.job(job_id).session_id
    if not session_id:
        return service.backend(backend_name, **choices)
    try:
        return Session.from_id(session_id, service, **choices)
    except IBMInputValueError:  # The id is a batch's.
        return Batch.from_id(session_id, service, **choices)
