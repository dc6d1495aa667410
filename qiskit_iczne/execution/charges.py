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
#: A slow device may use up a job's headroom, as long as this multiple of its likely time is left.
_LEAST_MARGIN = 1.05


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
            _least_time(each) / job.seconds
            for job in self.jobs
            for each in job.submissions
            if job.seconds
        ]
        return max([1.0, *ratios])

    def time_limits(self, unsent: Sequence[SamplerJob], spare_share: float) -> list[int]:
        """Return the limits of jobs that are about to be sent.

        Each gets what it needs. If `spare_share` of what is left is more than that, they share it.
        If the device has been a little slow, the jobs may make do with less headroom.

        Raises:
            OverBudget: If what is left is less than they need.
        """
        slowness, left = self.slowness, self.left
        estimates = [job.seconds or 0 for job in unsent]
        needs = [min(needed_seconds(slowness * each), self.longest) for each in estimates]
        if sum(needs) > left:
            least = [min(_least_limit(each, slowness), self.longest) for each in estimates]
            needs = least if sum(least) <= left else needs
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


def _least_time(submission: Submission) -> float:
    """Return the seconds that a job is taken to need, by what it was charged."""
    charged = submission.charged or 0
    if submission.overran:
        return _AFTER_OVERRUN * charged
    return charged - 1 if charged % 1 == 0 else charged  # A whole number may have been rounded up.


def _least_limit(estimate: float, slowness: float) -> int:
    """Return the shortest time limit with which a job is still worth sending."""
    return max(needed_seconds(estimate), math.ceil(_LEAST_MARGIN * slowness * estimate))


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
