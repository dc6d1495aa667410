"""One attempt to run a sampler job, and the requests to IBM's service that concern it."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qiskit_ibm_runtime import RuntimeJobV2

from ..storage.format import SavedSubmission
from . import network
from .status import FAILED, FINAL, Status, status_of

#: How the service says that a job has overrun its time limit.
_OVERRUN = re.compile("ran too long|max_execution_time", re.IGNORECASE)
#: The seconds that the service may take to list a job that it has accepted.
_LISTING_SECONDS = 3.0
#: The seconds between polls. They begin at Runtime's own rate, and slow down in a long queue.
_FIRST_POLL = 0.1
_SLOWEST_POLL = 5.0
#: How often an ended job is asked for its charge, and the seconds between.
_CHARGE_POLLS, _CHARGE_PAUSE = 12, 5.0


@dataclass(eq=False)
class Submission:
    """A request to run a sampler job.

    Attributes:
        tag: Its job tag on IBM's service. A tag without a `job_id` means that no answer came.
        job_id: The id of its job.
        allowed: The ``max_execution_time`` that the run's cap on QPU time gave it.
        charged: The seconds that the service has charged for it, once it has been asked.
        failure: Why it will bring no samples, once that is known.
        job: The job object that the request returned, or that was found for it. It is not saved.
    """

    tag: str | None = None
    job_id: str | None = None
    allowed: int | None = None
    charged: float | None = None
    failure: str | None = None
    job: Any = None

    @classmethod
    def from_saved(cls, saved: SavedSubmission) -> "Submission":
        """Return a saved submission, which is not yet attached to its job."""
        return cls(**{name: getattr(saved, name) for name in SavedSubmission.model_fields})

    def saved(self) -> SavedSubmission:
        """Return the submission as plain data."""
        return SavedSubmission.model_validate(self, from_attributes=True)

    @property
    def overran(self) -> bool:
        """Whether the service stopped the job at its time limit."""
        return bool(_OVERRUN.search(self.failure or ""))

    def take_on(self, job: Any) -> None:
        """Note the job that answers the request."""
        self.job_id, self.job = str(job.job_id()), job

    def status(self) -> Status:
        """Ask for the job's status. Without a job, or without its samples, that is ERROR."""
        if self.job is None:
            return Status.ERROR
        status = status_of(self.job)
        return Status.ERROR if status is Status.DONE and self.failure else status

    def has_failed(self) -> bool:
        """Tell whether it is certain that the job will bring no samples."""
        return self.failure is not None or (self.job is not None and self.status() in FAILED)

    def cancel(self) -> None:
        """Cancel the job, unless it has ended."""
        if self.job is None or self.failure is not None:
            return
        try:
            self.job.cancel()
        except Exception:
            if status_of(self.job) not in FINAL:
                raise
        if isinstance(self.job, RuntimeJobV2) and status_of(self.job) is Status.CANCELLED:
            self.failure = "It was cancelled."

    def wait(self, patience: float, stop: Callable[[], bool]) -> None:
        """Poll the service until the job ends or `stop()`. Each poll has `patience` seconds."""
        interval = _FIRST_POLL
        while network.retry(self.status, patience) not in FINAL and not stop():
            network.pause(interval)
            interval = min(1.02 * interval, _SLOWEST_POLL)

    def read_charge(self) -> None:
        """Set `charged` if the job has ended on the service, which takes a while to count it."""
        if self.charged is not None or not isinstance(self.job, RuntimeJobV2):
            return
        for _ in range(_CHARGE_POLLS if self.status() in FINAL else 0):
            usage = self.job.metrics().get("usage") or {}
            if usage.get("status", "pending") != "pending":
                self.charged = usage.get("qpu_charge_time_seconds")
                return
            network.pause(_CHARGE_PAUSE)


@dataclass(frozen=True)
class JobFinder:
    """Finds jobs on the service by their tag.

    Attributes:
        service: The ``QiskitRuntimeService``.
        instance: The instance that the jobs run under. It need not be the service's active one.
    """

    service: Any
    instance: str | None

    def __call__(self, tag: str, *, twice: bool = False) -> list[RuntimeJobV2]:
        """Return the jobs with a tag, oldest first. With `twice`, allow for a late listing."""
        # A dry run's jobs are listed only on request, in the releases of Runtime that have it.
        hides_mocks = "include_mocks" in inspect.signature(self.service.jobs).parameters
        mocks = {"include_mocks": True} if hides_mocks else {}
        jobs = self.service.jobs(
            limit=None, job_tags=[tag], instance=self.instance, descending=False, **mocks
        )
        if twice and not jobs:
            network.pause(_LISTING_SECONDS)
            return self(tag)
        return list(jobs)
