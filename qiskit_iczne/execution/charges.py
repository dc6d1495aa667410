"""Keeping a run within ``max_qpu_seconds`` while its jobs are sent and charged.

The rule is that the charges of the jobs that have ended, and the time limits of those that have
not, never add up to more than the cap. The service enforces those limits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..exceptions import OverBudget
from ..planning.costs import needed_seconds
from .sampler_job import SamplerJob
from .submission import Submission

#: If the cap has room, a job may take up to this multiple of the time that it needs.
_MOST_SLACK = 2


@dataclass(frozen=True)
class Charges:
    """What a run has used of its cap. Each of `jobs` has its estimate.

    Attributes:
        cap: The option ``max_qpu_seconds``.
        jobs: All of the run's sampler jobs.
        longest: The most seconds that the user's other options allow one job.
    """

    cap: float
    jobs: Sequence[SamplerJob]
    longest: float

    @property
    def left(self) -> float:
        """The seconds that no job has been charged or promised."""
        answered = ((job, each) for job in self.jobs for each in job.submissions if each.job_id)
        return self.cap - sum(_counted(*pair) for pair in answered)

    @property
    def slowness(self) -> float:
        """How many times its estimate the slowest job was charged, and at least 1."""
        charged = [(each.charged or 0, job) for job in self.jobs for each in job.submissions]
        return max([1.0, *(seconds / job.seconds for seconds, job in charged if job.seconds)])

    def time_limits(self, unsent: Sequence[SamplerJob]) -> list[int]:
        """Share what is left among jobs that are about to be sent, by what each needs.

        Raises:
            OverBudget: If that is less than they need.
        """
        slowness, left = self.slowness, self.left
        needs = [min(needed_seconds(slowness * (job.seconds or 0)), self.longest) for job in unsent]
        if sum(needs) > left:
            enough = math.ceil(self.cap - left + sum(needs))
            raise OverBudget(
                f"The rest of the run needs {sum(needs):,.0f} s, and only {max(left, 0):,.0f} s of "
                f"max_qpu_seconds={self.cap:g} are left. job.resume(max_qpu_seconds={enough}) runs "
                "it, and keeps the samples so far."
            )
        slack = min(left / max(sum(needs), 1), _MOST_SLACK)
        return [int(min(need * slack, self.longest)) for need in needs]


def _counted(job: SamplerJob, submission: Submission) -> float:
    """Return a submission's charge, or else the most that it can be charged."""
    if submission.charged is not None:
        return submission.charged
    if submission.tag is None:  # It did not go to the service, so only the estimate is known.
        return (job.seconds or 0) * (submission is job.latest)
    return submission.allowed or _MOST_SLACK * needed_seconds(job.seconds or 0)
