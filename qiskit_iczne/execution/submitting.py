"""Sending a run's sampler jobs, so that none is paid for twice and the cap on QPU time holds."""

import logging
from collections.abc import Sequence
from functools import partial

from qiskit.primitives import SamplerPub
from qiskit_ibm_runtime import IBMRuntimeError

from ..arrays import derive_seed
from ..exceptions import ICZNEJobError
from ..planning.drawing import seed_of
from . import network
from .charges import spare_share
from .run import Run
from .sampler_job import SamplerJob
from .submission import Submission

logger = logging.getLogger(__name__)


def submit(run: Run) -> None:
    """Submit the sampler jobs that have no id. The first failure is recorded and raised."""
    with run.while_submitting():
        unsent = [each for each in run.pending() if each.job_id is None]
        try:
            if run.has_copies or any(each.latest for each in unsent):
                look_up(run, run.patience)
                unsent = [each for each in unsent if each.job_id is None]
            limits = _time_limits(run, unsent)
            for sampler_job, limit in zip(list(unsent), limits, strict=True):
                _submit_one(run, sampler_job, limit)
                unsent.pop(0)
        except BaseException as error:
            if unsent:
                unsent[0].error = error
            raise


def _time_limits(run: Run, unsent: Sequence[SamplerJob]) -> Sequence[int | None]:
    """Return the ``max_execution_time`` that the cap gives each job, or None without a cap."""
    if not unsent or (charges := run.charges()) is None:
        return [None] * len(unsent)
    return charges.time_limits(unsent, spare_share(run.run_data.plans))


def look_up(run: Run, patience: float) -> None:
    """Find the jobs whose answer was lost, and those that a copy of the run has sent."""
    twice = run.behind
    for sampler_job in run.pending():
        request = partial(_look_up_one, run, sampler_job, twice=twice)
        # Jobs are sent in order, so only the first one that is missing may be listed late.
        twice = network.retry(request, patience) and twice


def _look_up_one(run: Run, sampler_job: SamplerJob, *, twice: bool) -> bool:
    """Move a job on to its last attempt on the service.

    The result is False if the service has no job for an attempt that has no id, and else True.
    With `twice`, a job that is not listed is looked for again after a pause.
    """
    with run.lock:
        latest = sampler_job.latest
        if (find := run.finder()) is None:
            if latest is not None and latest.job_id is None:
                raise ICZNEJobError(
                    f"A job with the tag {latest.tag} may be on IBM's service. Load the run with "
                    "service=QiskitRuntimeService(), or resume it there."
                )
            return True
        if latest is None or latest.job_id is None:
            tag = (latest and latest.tag) or _tag(run, sampler_job)
            if not (jobs := find(tag, twice=twice or latest is not None)):
                return False
            sampler_job.adopt(tag, jobs)
            _cancel_duplicates(run, sampler_job)
        elif not (run.has_copies and latest.has_failed()):
            return True
        elif jobs := find(tag := _tag(run, sampler_job, later=1), twice=twice):
            sampler_job.replace_latest()
            sampler_job.adopt(tag, jobs)
        else:
            return True
        run.record(sampler_job)
        return _look_up_one(run, sampler_job, twice=twice)


def _tag(run: Run, sampler_job: SamplerJob, later: int = 0) -> str:
    return sampler_job.tag_of(sampler_job.attempts + later, run.job_id, run.run_data)


def _submit_one(run: Run, sampler_job: SamplerJob, limit: int | None) -> None:
    """Draw a job's twirls, and submit it with this time limit."""
    if run.cancelled:
        return
    pubs, on_service = run.draw(sampler_job), run.find_mode().on_service
    if on_service:
        network.retry(partial(_send, run, sampler_job, pubs, limit), run.patience)
        _cancel_duplicates(run, sampler_job)
    else:  # Only on the service can we learn what became of a request without an answer.
        request = partial(_start_elsewhere, run, sampler_job, pubs)
        network.retry(request, run.patience, network.is_rate_limit)
    if sampler_job.job_id is not None:
        logger.info("Submitted sampler job %s.", sampler_job.job_id)


def _start_elsewhere(run: Run, sampler_job: SamplerJob, pubs: Sequence[SamplerPub]) -> None:
    with run.lock:
        if sampler_job.job_id is not None or run.cancelled:
            return
        seeds = _seeds(run, sampler_job)
        job = run.context.copy().run(run.find_mode().submit_elsewhere, pubs, seeds, run.patience)
        (submission := Submission()).take_on(job)
        sampler_job.latest, sampler_job.error = submission, None
        run.record(sampler_job)


def _seeds(run: Run, sampler_job: SamplerJob) -> list[int]:
    """Return a simulator's seed for each block. A round's later jobs do not repeat its first's."""
    blocks, plans = run.blocks_of(sampler_job), run.run_data.plans
    seeds = [seed_of(block, plans[block.template.pub]) for block in blocks]
    first = sampler_job.blocks[0]
    if first and run.run_data.blocks[first - 1].round == blocks[0].round:
        return [derive_seed(seed, first) for seed in seeds]
    return seeds


def _send(run: Run, sampler_job: SamplerJob, pubs: Sequence[SamplerPub], limit: int | None) -> None:
    """Record a submission and then send it. The record is kept unless the request surely failed."""
    with run.lock:
        if run.cancelled or sampler_job.job_id is not None:
            return
        repeated = sampler_job.latest is not None
        if repeated and _look_up_one(run, sampler_job, twice=True):
            return
        sampler_job.latest = sampler_job.latest or Submission(_tag(run, sampler_job))
        sampler_job.latest.allowed = limit
        run.record(sampler_job)
        try:
            _send_in_or_after_session(run, sampler_job, pubs)
        except Exception as error:
            if not repeated and not network.is_unanswered(error):
                sampler_job.latest = None
                run.record(sampler_job)
            raise
        sampler_job.error, run.behind = None, False
        run.record(sampler_job)


def _send_in_or_after_session(
    run: Run, sampler_job: SamplerJob, pubs: Sequence[SamplerPub]
) -> None:
    """Send a job. If its session has closed, a round that the result needs goes on without it."""
    blocks, plans = run.blocks_of(sampler_job), run.run_data.plans
    dynamic = any(plans[block.template.pub].dynamic for block in blocks)
    dynamic |= any(pub.circuit.has_control_flow_op() for pub in pubs)
    send = partial(sampler_job.send, pubs, dry_run=plans[0].dry_run, dynamic=dynamic)
    try:
        run.context.copy().run(send, run.find_mode(), run.options)
    except IBMRuntimeError as error:
        is_needed = blocks[0].round > 0 and not run.optional_round
        is_closed = run.find_mode().session is not None and "closed" in str(error).lower()
        if not (is_closed and (is_needed or run.resumed)):
            raise
        logger.info("The session is closed, so the run goes on in jobs of its own.")
        run.leave_session()
        run.context.copy().run(send, run.find_mode(), run.options)
        run.record()


def _cancel_duplicates(run: Run, sampler_job: SamplerJob) -> None:
    """Cancel a job's duplicates, or else log that it could not be done."""
    try:
        with run.lock:
            if (find := run.finder()) is not None:
                sampler_job.cancel_duplicates(find)
    except Exception as error:
        logger.warning("Sampler job %s may have a duplicate: %s", sampler_job.job_id, error)
