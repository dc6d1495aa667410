"""The package's warning and errors."""

from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.transpiler import TranspilerError


class ICZNEWarning(UserWarning):
    """A value should not be trusted, or a request did less than it seems to ask."""


class CircuitError(TranspilerError, ValueError):
    """A circuit cannot be folded, twirled or inverted."""

    def __str__(self) -> str:
        return str(self.message)


class SimulatorTooSmall(MemoryError):
    """A local simulator cannot hold a circuit, so running it again cannot help."""


class ICZNEJobError(QiskitError, RuntimeError):
    """A job was cancelled, or some of its sampler jobs failed or were never submitted.

    The samples of finished sampler jobs are kept. `ICZNEJob.resume` runs the other jobs.

    Attributes:
        results: Set by `sample_on_ray` only: each PUB's result, or None where the PUB failed.
        jobs: Set by `sample_on_ray` only: the `ICZNEJob` of each worker that finished.
    """

    def __init__(
        self, message: str, results: list[Any] | None = None, jobs: list[Any] | None = None
    ) -> None:
        super().__init__(message)
        self.results, self.jobs = results, jobs

    def __str__(self) -> str:
        return str(self.message)


class OverBudget(ICZNEJobError):
    """What is left of ``max_qpu_seconds`` is too little for the jobs that a run still needs."""
