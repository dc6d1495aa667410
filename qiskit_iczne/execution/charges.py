"""Keeping a run within ``max_qpu_seconds`` while its jobs are sent and charged.

The time limits of a run's jobs add up to at most the cap, and the service enforces those limits. A
job that has ended gives time back only if it failed, or was charged less than its estimate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..data import Plan
from ..exceptions import OverBudget
from ..planning.costs import needed_seconds
from ..planning.tuning import holds_rows
from ..stages import may_go_on
from .sampler_job import SamplerJob
from .submission import Submission

#: A round that others may follow can have this share of what is left, even if it needs less.
_SHARE_OF_EARLY_ROUND = 0.1
#: A job that overran is taken to need this multiple of the time that it was given.
_AFTER_OVERRUN = 2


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
        """The seconds that no job has been charged, or may yet be charged."""
        answered = ((job, each) for job in self.jobs for each in job.submissions if each.job_id)
        return self.cap - sum(_counted(*pair) for pair in answered)

    @property
    def slowness(self) -> float:
        """How many times its estimate the slowest job took, and at least 1."""
        ratios = [
            (each.charged or 0) * (_AFTER_OVERRUN if each.overran else 1) / job.seconds
            for job in self.jobs
            for each in job.submissions
            if job.seconds
        ]
        return max([1.0, *ratios])

    def time_limits(self, unsent: Sequence[SamplerJob], spare_share: float) -> list[int]:
        """Return the limits of jobs that are about to be sent.

        Each gets what it needs. If `spare_share` of what is left is more than that, they share it.

        Raises:
            OverBudget: If what is left is less than they need.
        """
        slowness, left = self.slowness, self.left
        needs = [min(needed_seconds(slowness * (job.seconds or 0)), self.longest) for job in unsent]
        if sum(needs) > left:
            enough = math.ceil(self.cap - left + sum(needs))
            raise OverBudget(
                f"The rest of the run needs about {sum(needs):,.0f} s, and only "
                f"{max(left, 0):,.0f} s of max_qpu_seconds={self.cap:g} are left. "
                f"job.resume(max_qpu_seconds={enough}) goes on, and keeps the samples so far."
            )
        # A job that was found by its tag may have taken its own part of the spare time.
        known = all(each.allowed for job in self.jobs if (each := job.latest) and each.job_id)
        slack = max(known * spare_share * left / max(sum(needs), 1), 1)
        return [int(min(need * slack, self.longest)) for need in needs]


def spare_share(plans: Sequence[Plan]) -> float:
    """Return the share of the time left that a round's jobs may have, to guard against overruns."""
    if not may_go_on(plans):
        return 1.0
    return 0.0 if any(map(holds_rows, plans)) else _SHARE_OF_EARLY_ROUND


def _counted(job: SamplerJob, submission: Submission) -> float:
    """Return the seconds of the cap that a submission takes up."""
    estimate, charged = job.seconds or 0, submission.charged
    if submission.tag is None:  # It did not go to the service, so only the estimate is known.
        return estimate * (submission is job.latest)
    # The limit is unknown for a job that was found by its tag, or was sent before there was a cap.
    limit = submission.allowed or needed_seconds(estimate)
    if charged is None:
        return limit
    if submission is not job.latest or submission.failure is not None:
        return charged
    return max(min(math.ceil(limit * charged / estimate), limit), charged)
