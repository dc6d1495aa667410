"""One sampler job of a run: its submission, and the reading of its results."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveJob, SamplerPub

from ..data import RunData
from ..exceptions import ICZNEJobError
from ..options import ICZNEOptions
from ..planning.drawing import join_pubs
from ..results import read_results
from ..storage.format import SavedJob
from . import network, service
from .backends import BackgroundJob
from .modes import Mode
from .status import FAILED, status_of

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class SamplerJob:
    """The blocks of one sampler job.

    Attributes:
        job_id: The id of its latest submission, or None if there is none to wait for.
        tag: The tag of that submission. Without a `job_id`, its answer was lost.
        job: That submission.
        error: Why it failed, or could not be submitted.
        pubs: The sampler PUB of each block, until their samples are in.
        fetching: Held while its results are read, which a private job allows once.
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
        self, mode: Mode, seeds: Sequence[int], options: ICZNEOptions, *, dry_run: bool
    ) -> None:
        """Start its job. On the service it gets a tag, which stays unless it surely failed."""
        assert self.pubs is not None
        if not mode.on_service:
            self._take_on(mode.submit_elsewhere(self.pubs, seeds))
            return
        repeated = self.tag is not None
        self.tag = self.tag or service.new_tag()
        where = mode.session or mode.backend
        pubs = join_pubs(self.pubs)
        try:
            self._take_on(service.submit(where, pubs, options, self.tag, dry_run=dry_run))
        except Exception as error:
            if not repeated and not network.is_unanswered(error):
                self.tag = None
            raise
        if repeated:
            service.cancel_twins(mode.backend, self.tag, self.job.job_id())

    def find(self, mode: Mode) -> bool:
        """Take on the job of a submission whose answer was lost, if there is one."""
        assert self.tag is not None
        if not mode.on_service:
            raise ICZNEJobError(
                f"A job with the tag {self.tag} may be on IBM's service. Resume the run there."
            )
        if (job := service.find(mode.backend, self.tag)) is not None:
            self._take_on(job)
        return job is not None

    def saved(self, *, sampled: bool) -> SavedJob:
        """Return what a file holds of it."""
        # A job that lives in this process cannot be found again, so it counts as not submitted.
        lasting = sampled or not isinstance(self.job, BackgroundJob | PrimitiveJob)
        job_id = self.job_id if lasting else None
        return SavedJob(blocks=self.blocks, job_id=job_id, sampled=sampled, tag=self.tag)

    def describe_failure(self) -> str:
        """Say how it came to have an `error`."""
        if self.job_id:
            return f"Sampler job {self.job_id} failed: {self.error}"
        if self.tag is None:
            return f"A sampler job was not submitted: {self.error!r}"
        return f"The submission with the tag {self.tag} got no answer: {self.error!r}"

    def fetch(self, job: Any, run_data: RunData) -> dict[int, np.ndarray] | Exception:
        """Return the samples of one of its jobs, or the reason why that will never have any."""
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
