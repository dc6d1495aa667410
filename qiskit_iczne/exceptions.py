"""The package's warning and errors."""

from qiskit.exceptions import QiskitError
from qiskit.transpiler import TranspilerError


class ICZNEWarning(UserWarning):
    """A value should not be trusted, or a request did less than it seems to ask."""


class CircuitError(TranspilerError, ValueError):
    """A circuit cannot be folded, twirled or inverted."""

    def __str__(self) -> str:
        return str(self.message)


class ICZNEJobError(QiskitError, RuntimeError):
    """A job was cancelled, or some of its sampler jobs failed or were never submitted.

    The finished parts are kept. `ICZNEJob.resume` runs the others.
    """

    def __str__(self) -> str:
        return str(self.message)
