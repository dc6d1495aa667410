"""The steps that take a run to its result: collect samples, add a round, cancel and resume."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial

from qiskit_ibm_runtime import RuntimeJobV2

from ..data import Rows
from ..exceptions import ICZNEJobError
from ..qpu_time import cost_of_rounds, cut_round_short
from ..results import analyze
from ..stages import NextRound, build_and_cut, plan_next_round
from . import network
from .charges import Charges
from .run import Run
from .sampler_job import SamplerJob
from .simulators.local import LocalJob
from .status import FINAL, Status, status_of
from .submitting import look_up, submit

logger = logging.getLogger(__name__)
#: The most seconds for which a status or cancel request is retried, since a caller is waiting.
_CALLERS_PATIENCE = 30.0
#: The seconds between checks on whether another thread has finished submitting.
_TICK = 0.2


def attach(run: Run) -> None:
    """Give a loaded run's submissions their jobs, and find those that its file did not know."""
    if (find := run.finder()) is None or (run.complete and not run.pending()):
        return
    for sampler_job in run.sampler_jobs:
        for each in sampler_job.submissions:
            # Jobs that have ended are needed only for their charges, and so only under a cap.
            is_open = each.failure is None and not (
                each is sampler_job.latest and run.has_samples(sampler_job)
            )
            if each.job is None and each.job_id and (is_open or run.options.max_qpu_seconds):
                each.job = network.retry(partial(find.service.job, each.job_id), run.patience)
    look_up(run, run.patience)


def collect(run: Run, sampler_job: SamplerJob) -> None:
    """Wait for a sampler job and keep its samples, or note why it failed.

    An error that is not the job's own, such as a network outage, is retried and then raised.
    """
    if (latest := sampler_job.latest) is None or latest.job is None:
        return
    if isinstance(latest.job, RuntimeJobV2):
        latest.wait(run.patience, stop=lambda: sampler_job.latest is not latest)
    with sampler_job.fetching:
        if getattr(latest.job, "private", False):  # A copy of the run may have read its results.
            run.take_samples_from_files()
        if run.has_samples(sampler_job) or sampler_job.latest is not latest:
            return
        found = network.retry(partial(sampler_job.fetch, latest.job, run.run_data), run.patience)
        with run.lock:
            if sampler_job.latest is not latest:
                return
            if isinstance(found, Exception):
                sampler_job.error, latest.failure = found, str(found) or repr(found)
            else:
                run.keep_samples(sampler_job, found)
            run.record(sampler_job)


def collect_finished(run: Run, wait_for_local: bool = False) -> None:
    """Keep the samples of the jobs that have ended, as far as those can be reached now."""
    for sampler_job in run.pending():
        job = sampler_job.job
        try:
            waits = wait_for_local and isinstance(job, LocalJob)
            if waits or (job is not None and status_of(job) in FINAL):
                collect(run, sampler_job)
        except Exception:  # The run has the job's id, which is what matters most now.
            logger.warning("Sampler job %s is kept by its id.", sampler_job.job_id, exc_info=True)


def statuses(run: Run) -> list[Status]:
    """Return the pending jobs' statuses. An unsent job is ERROR unless it is being sent."""
    with run.lock:
        submissions = [each.latest if each.job_id else None for each in run.pending()]
        unsent = Status.QUEUED if run.submitting else Status.ERROR
    patience = min(run.patience, _CALLERS_PATIENCE)
    return [network.retry(each.status, patience) if each else unsent for each in submissions]


def advance(run: Run) -> None:
    """Collect samples and submit further rounds, until there is a result or a failure."""
    while not run.cancelled:
        with run.lock:
            pending = run.pending()
            unsent = any(each.job_id is None for each in pending)
            submitting = run.submitting
        if unsent and submitting:
            time.sleep(_TICK)
            continue
        if unsent:
            collect_finished(run)
            raise run.failure()
        for sampler_job in pending:
            collect(run, sampler_job)
        if any(not run.has_samples(each) for each in pending):
            raise run.failure()
        if run.complete:
            _finish(run)
            return
        with run.while_submitting():
            add_next_round(run)
            try:
                submit(run)
            except Exception as error:
                raise run.failure() from error


def _finish(run: Run) -> None:
    result = analyze(run.run_data)
    with run.lock:
        if run.result is None and run.complete:
            run.finished, run.templates = datetime.now().astimezone(), {}
            run.result = result
            run.record()


def add_next_round(run: Run) -> None:
    """Add the round that a tuning, drift or the precision calls for, or mark the run complete."""
    count = len(run.run_data.blocks)
    following = plan_next_round(run.run_data, run.checked_pubs, run.rules, run.options)
    if following.rows and following.optional and (charges := run.charges()) is not None:
        following = _within_cap(run, following, charges)
    plans, rows, optional = following
    earlier = run.run_data.blocks
    built = rows and build_and_cut(rows, run.checked_pubs(), plans, run.rules(), run.cache, earlier)
    with run.lock:
        if len(run.run_data.blocks) == count:
            run.run_data.plans, run.complete, run.optional_round = plans, not rows, optional
            if built:
                run.add_round(*built)
                run.record()


def _within_cap(run: Run, following: NextRound, charges: Charges) -> NextRound:
    """Cut an optional round short where the cap has no room for all of it."""
    rules, pubs, plans = run.rules(), run.checked_pubs(), following.plans

    def need_of(rows: Mapping[int, Sequence[Rows]]) -> int:
        return cost_of_rounds([rows], pubs, plans, rules, run.cache, charges.slowness).need

    if rows := cut_round_short(following.rows, plans, run.run_data, need_of, charges.left):
        return following._replace(rows=rows)
    logger.info("The run stops, because max_qpu_seconds has no room for another round.")
    pairs = zip(run.run_data.plans, plans, strict=True)
    return NextRound([replace(old, shots_needed=new.shots_needed) for old, new in pairs], {})


def _catch_up(run: Run, patience: float) -> None:
    """Find all of the run's jobs, also those of rounds that only a copy of the run has planned."""
    look_up(run, patience)
    while run.behind and not run.complete and run.finder() and {*statuses(run)} <= {Status.DONE}:
        for sampler_job in run.pending():
            collect(run, sampler_job)
        if run.pending():
            return
        add_next_round(run)
        look_up(run, patience)


def cancel(run: Run) -> None:
    """Cancel every sampler job. If one cannot be reached, the others are still cancelled."""
    with run.lock:
        run.cancelled = True
    patience, errors = min(run.patience, _CALLERS_PATIENCE), []
    try:
        _catch_up(run, patience)
    except Exception as error:
        errors.append(error)
    for sampler_job in list(run.sampler_jobs):
        try:
            network.retry(partial(_cancel_one, run, sampler_job), patience)
        except Exception as error:
            errors.append(error)
    run.record()
    if run.place is not None and run.finder() is None:  # A copy may have sent jobs since.
        raise ICZNEJobError(
            "The run may have jobs on IBM's service. To cancel them, load it with "
            "service=QiskitRuntimeService()."
        )
    if errors:
        raise errors[0]


def _cancel_one(run: Run, sampler_job: SamplerJob) -> None:
    with run.lock:
        if sampler_job.latest is not None and not run.has_samples(sampler_job):
            sampler_job.latest.cancel()
        if (find := run.finder()) is not None:
            sampler_job.cancel_duplicates(find)


def resume(run: Run) -> None:
    """Submit again the sampler jobs that failed, were cancelled, or were never submitted."""
    with run.while_submitting():
        attach(run)
        _note_failures(run)
        run.take_samples_from_files()
        with run.lock:
            for sampler_job in run.pending():
                if sampler_job.latest is not None and sampler_job.latest.failure is not None:
                    sampler_job.replace_latest()
                sampler_job.error = None
            run.cancelled, run.resumed = False, True
            run.record()
        submit(run)
        if (charges := run.charges()) is not None and charges.left < 0 and run.pending():
            raise ICZNEJobError(
                f"The jobs that were sent already can take more than the cap of {charges.cap:g} s. "
                "job.cancel() stops them."
            )


def _note_failures(run: Run) -> None:
    """Give each job that has ended without samples its `failure`, with the service's reason."""
    for sampler_job in run.pending():
        latest = sampler_job.latest
        if latest and latest.failure is None and network.retry(latest.has_failed, run.patience):
            if isinstance(latest.job, RuntimeJobV2):
                collect(run, sampler_job)
            latest.failure = latest.failure or "It ended without samples."
