"""A job status that compares equal to both Runtime's strings and Qiskit's ``JobStatus``."""

from enum import StrEnum
from typing import Any

from qiskit.providers import JobStatus


class Status(StrEnum):
    """A job's status. It equals both Runtime's string and Qiskit's ``JobStatus`` of its name."""

    QUEUED = "QUEUED"
    RUNNING = "RUNNING"
    DONE = "DONE"
    CANCELLED = "CANCELLED"
    ERROR = "ERROR"

    def __eq__(self, other: object) -> bool:
        return self.name == (other.name if isinstance(other, JobStatus) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.name)


FAILED = (Status.CANCELLED, Status.ERROR)
FINAL = (Status.DONE, *FAILED)


def status_of(job: Any) -> Status:
    """Ask a sampler job for its status. Any stage before running counts as queued."""
    status = job.status()
    return Status.__members__.get(str(getattr(status, "name", status)).upper(), Status.QUEUED)
