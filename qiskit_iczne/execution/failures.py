"""The error of a run that lacks samples: what went wrong, and the next step that can help."""

import math
import re
from collections.abc import Sequence

from ..exceptions import ICZNEJobError, OverBudget, SimulatorTooSmall
from ..options import ICZNEOptions
from . import network
from .sampler_job import SamplerJob
from .simulators.local import LocalJob
from .status import Status

#: How the service says that it does not take a job as it is.
_REFUSAL = re.compile(
    "not supported|unsupported|not compatible|too many (?!requests)|too large|out of range",
    re.IGNORECASE,
)


def describe_failure(
    missing: Sequence[SamplerJob], total: int, options: ICZNEOptions
) -> ICZNEJobError:
    """Return the error for the `missing` ones of a run's `total` sampler jobs."""
    errors = [job.error for job in missing if job.error is not None]
    for error in errors:
        if isinstance(error, SimulatorTooSmall | OverBudget):
            return ICZNEJobError(str(error))
    lines = [*filter(None, map(_what_happened, missing))]
    lines.append(
        f"{len(missing)} of {total} sampler jobs have no samples. {_advice(missing, options)}"
    )
    failure = ICZNEJobError("\n".join(lines))
    failure.__cause__ = next(iter(errors), None)
    return failure


def _reason(job: SamplerJob) -> str:
    return (job.latest and job.latest.failure) or ""


def _what_happened(job: SamplerJob) -> str | None:
    if job.job_id:
        return f"Sampler job {job.job_id} failed: {_reason(job)}" if _reason(job) else None
    if job.error is None:
        return None
    if job.latest is None:
        return f"A sampler job was not submitted: {job.error!r}"
    return f"The submission with the tag {job.latest.tag} got no answer: {job.error!r}"


def _advice(missing: Sequence[SamplerJob], options: ICZNEOptions) -> str:
    if any(map(_would_fail_again, missing)):
        return "Sending them again would fail in the same way. Fix the cause, and start a new run."
    overran = [job.latest for job in missing if job.latest and job.latest.overran]
    time_limit, cap = options.job_time_limit, options.max_qpu_seconds
    if time_limit and any(each.allowed in (None, time_limit) for each in overran):
        return (
            f"They need more than max_execution_time={time_limit}. The rest is kept: "
            f"job.resume(max_execution_time={2 * time_limit}) runs only what is missing."
        )
    if overran and cap is None:
        return "They are too long for the service. Lower limits.job_seconds, and start a new run."
    if overran and cap is not None:  # The cap pays for the overrun, and for twice as long again.
        lost = sum(each.allowed or cap / len(overran) for each in overran)
        return (
            "The device is slower than was estimated. The rest is kept: "
            f"job.resume(max_qpu_seconds={math.ceil(cap + 2.5 * lost) + len(overran)}) runs only "
            "what is missing."
        )
    return "The rest is kept: job.resume() runs only what is missing."


def _would_fail_again(job: SamplerJob) -> bool:
    """Tell whether a job was refused for what it holds, or failed on a simulator."""
    if job.job_id is None:
        error = job.error
        invalid = isinstance(error, ValueError | TypeError)
        return error is not None and (invalid or network.is_bad_request(error))
    if isinstance(job.job, LocalJob):
        return job.job.status() is Status.ERROR
    return isinstance(job.error, ValueError) or bool(_REFUSAL.search(_reason(job)))
