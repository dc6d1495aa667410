"""The job that ``ICZNEEstimator.run`` returns."""

from __future__ import annotations

import io
import logging
import os
import threading
import time
import warnings
from pathlib import Path
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobTimeoutError

from ..analysis.fit import warn_if_unreliable
from ..data import EXPECTATION, RunData
from ..exceptions import ICZNEJobError, ICZNEWarning
from ..progress import progress_bar
from ..results import analyze
from ..storage.format import write_run
from ..storage.reading import read_run
from . import advancing, network
from .backends import BackgroundJob, is_real
from .followed_file import FollowedFile, make_room_for
from .job_details import JobDetails
from .modes import resolve_mode
from .run import Run
from .status import FINAL, Status
from .submitting import submit

logger = logging.getLogger(__name__)
_TICK = 0.2


class _Timeout(JobTimeoutError, TimeoutError):
    """A timeout that can be caught as Qiskit's or as Python's."""


class _Attempt(threading.Thread):
    """A thread that advances a run, so that a waiting caller can time out or be interrupted."""

    def __init__(self, run: Run) -> None:
        super().__init__(name="iczne-job", daemon=True)
        self._run = run
        self.error: BaseException | None = None
        self.over = threading.Event()

    def run(self) -> None:
        try:
            advancing.advance(self._run)
        except BaseException as error:
            self.error = error
        finally:
            self.over.set()


class ICZNEJob(JobDetails, BasePrimitiveJob[PrimitiveResult, Status]):
    """A run of `ICZNEEstimator`, made of one or more sampler jobs.

    It never drops samples that have come back, and submits nothing again unless `resume` is
    called. Its methods may be called from several threads. Once finished, it can be pickled.
    A loaded job needs its ``service`` to report details such as `usage` and `metrics`.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run.job_id)
        self._run = run
        self._attempt: _Attempt | None = None
        self._lock = threading.Lock()
        self._warned = False

    def __repr__(self) -> str:
        """Describe the job from what is known here, without a request to the service."""
        run = self._run
        total = len(run.sampler_jobs)
        state = f"{total - len(run.pending())} of {total} sampler jobs collected"
        state = "done" if run.result is not None else "cancelled, " * run.cancelled + state
        where = f" on {run.backend_name}" if run.backend_name else ""
        size = f"{len(run.run_data.plans)} PUB(s), {run.run_data.shots():,} shots"
        return f"<ICZNEJob {self.job_id()}{where}: {size}, {state}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the run as `save` writes it, with its samples and without its backend."""
        run = self._run
        if run.result is None and not (run.mode and run.mode.simulate) and not self.done():
            raise TypeError(
                "Only a finished job can be pickled or copied. Keep this one with job.save(path)."
            )
        self._wait(None)
        write_run(run.snapshot(), content := io.BytesIO())
        return _unpickle, (content.getvalue(),), {"_warned": self._warned}

    def _submit(self) -> None:
        """Submit the first round. An error is raised only if certainly no job was submitted."""
        run = self._run
        if run.options.save_to is not None:
            self._save_from_the_start(run.options.save_to)
        try:
            submit(run)
        except Exception as error:
            if not any(each.latest for each in run.sampler_jobs):
                raise
            logger.warning("Submission stopped half way: %s", run.failure(), exc_info=error)
        if not run.complete or run.files:
            self._start()  # Rounds go on and samples are saved, whether or not anyone waits.

    def _save_from_the_start(self, name: str) -> None:
        path = Path(name.replace("{job_id}", self.job_id()))
        try:
            if (moved := make_room_for(path)) is not None:
                logger.warning("%s held an unfinished run, which is now in %s.", path, moved)
            self._run.save(path, follow=True)
        except OSError as error:
            raise ValueError(f"Cannot save to {path}, so nothing was sent: {error}") from error
        self._warn_of_unsaved_options()

    def _warn_of_unsaved_options(self) -> None:
        if self._run.options.runtime_options.get("simulator.noise_model") is not None:
            text = (
                "A saved run does not hold the option simulator.noise_model. To resume it, give "
                "resume() a simulator that has the noise model."
            )
            warnings.warn(text, ICZNEWarning, stacklevel=3)

    def _start(self, again: bool = False) -> _Attempt:
        with self._lock:
            if self._attempt is None or (again and self._attempt.over.is_set()):
                self._attempt = _Attempt(self._run)
                self._attempt.start()
            return self._attempt

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the result. After a timeout, an interrupt or a long outage, call it again.

        Args:
            timeout: The most seconds to wait.

        Returns:
            One ``PubResult`` for each PUB. The first call issues one `ICZNEWarning` if any value
            is not reliable.

        Raises:
            TimeoutError: If the time runs out. The job goes on.
            ICZNEJobError: If it was cancelled, or a sampler job failed, with the service's reason.
        """
        result = self._wait(timeout)
        with self._run.lock:  # Whoever has the result can count on the files.
            if any(not file.is_current and not file.taken for file in self._run.files):
                self._run.record()
        with self._lock:
            first = not self._warned
            self._warned = True
        if first:
            # Remembering here, not when samples arrive, lets a seeded program repeat exactly.
            if (run := self._run).remember and run.pubs is not None:
                run.remember(run.pubs, run.run_data, result)
            warn_if_unreliable(result, stacklevel=2)
        return result

    def _wait(self, timeout: float | None) -> PrimitiveResult:
        run = self._run
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        with progress_bar("Sampling", unit="twirl") as bar:
            attempt = None
            while run.result is None:
                if run.cancelled:
                    raise ICZNEJobError("The job was cancelled. job.resume() runs what is missing.")
                attempt = attempt or self._start()
                if attempt.over.wait(max(0, min(_TICK, deadline - time.monotonic()))):
                    with self._lock:
                        current = self._attempt in (attempt, None)
                        if current:
                            self._attempt = None
                    if current and attempt.error is not None and not run.cancelled:
                        raise attempt.error
                    attempt = None
                elif time.monotonic() >= deadline:
                    raise _Timeout(f"No result within {timeout} s. The job goes on: call again.")
                elif not bar.disable:
                    rows = dict(enumerate(len(block.sets) for block in run.run_data.blocks))
                    done = sum(rows.get(index, 0) for index in list(run.run_data.bits))
                    jobs = [each.job for each in run.pending()]
                    done += sum(job.done for job in jobs if isinstance(job, BackgroundJob))
                    bar.total = sum(rows.values())
                    bar.update(done - bar.n)
        return run.result

    def status(self) -> Status:
        """Return QUEUED, RUNNING, DONE, CANCELLED or ERROR.

        The value equals both Runtime's string and Qiskit's ``JobStatus`` of that name.
        """
        run = self._run
        if run.result is not None:
            return Status.DONE
        if run.cancelled:
            return Status.CANCELLED
        statuses = advancing.statuses(run)
        for status in (Status.RUNNING, Status.QUEUED, Status.ERROR, Status.CANCELLED):
            if status in statuses:
                return status
        if run.complete:
            return Status.DONE
        attempt = self._start()
        if attempt.over.is_set() and attempt.error is not None:
            if not network.is_transient(attempt.error):
                return Status.ERROR
            self._start(again=True)  # The network was down, and is evidently back.
        return Status.RUNNING

    def done(self) -> bool:
        """Tell whether the job has finished successfully."""
        return self.status() is Status.DONE

    def running(self) -> bool:
        """Tell whether the job is running."""
        return self.status() is Status.RUNNING

    def cancelled(self) -> bool:
        """Tell whether the job was cancelled."""
        return self.status() is Status.CANCELLED

    def errored(self) -> bool:
        """Tell whether a sampler job failed or could not be submitted."""
        return self.status() is Status.ERROR

    def in_final_state(self) -> bool:
        """Tell whether the job is done, cancelled or failed."""
        return self.status() in FINAL

    def wait_for_final_state(self, timeout: float | None = None) -> None:
        """Wait until `in_final_state`, or raise ``TimeoutError`` after `timeout` seconds."""
        start = time.monotonic()
        patience = min(self._run.patience, float("inf") if timeout is None else timeout)
        while not network.retry(self.in_final_state, patience):
            if timeout is not None and time.monotonic() - start >= timeout:
                raise _Timeout(f"The job did not end within {timeout} s. It goes on.")
            time.sleep(min(1.0, 0.01 + (time.monotonic() - start) / 10))

    def error_message(self) -> str | None:
        """Return why the job failed, or None if it has not."""
        if not self.errored():
            return None
        attempt = self._start()
        attempt.over.wait()
        return None if attempt.error is None else str(attempt.error)

    def cancel(self) -> bool:
        """Cancel all sampler jobs and further rounds. Return False if the job was done already."""
        try:
            if self._run.complete and self.done():
                return False
        except Exception:
            logger.debug("The status is unknown, so the job is cancelled.", exc_info=True)
        advancing.cancel(self._run)
        return True

    def resume(
        self,
        mode: Any = None,
        *,
        max_qpu_seconds: float | None = None,
        max_execution_time: int | None = None,
    ) -> ICZNEJob:
        """Submit the sampler jobs that failed, were cancelled or were never submitted.

        Args:
            mode: Where to run them, as for `ICZNEEstimator`; for example a new session on the same
                backend. By default, where the run began, and as single jobs if its session has
                closed.
            max_qpu_seconds: A new cap for the whole run, towards which its jobs so far count.
                An adaptive run that has stopped at its cap then goes on.
            max_execution_time: A new limit for each sampler job.

        Returns:
            This job.

        Raises:
            ICZNEJobError: If what is left of the cap is too little. Nothing is sent then.
        """
        run = self._run
        new = {"max_qpu_seconds": max_qpu_seconds, "max_execution_time": max_execution_time}
        run.options.update(**{name: value for name, value in new.items() if value is not None})
        if mode is not None:
            run.use_mode(resolve_mode(mode, run.mode and run.mode.own_target))
        if max_qpu_seconds is not None:
            self._reopen()
        with self._lock:
            self._attempt = attempt = _Attempt(run)  # A waiting caller moves on to this one.
        try:
            advancing.resume(run)
        finally:
            attempt.start()
        return self

    def _reopen(self) -> None:
        """Let an adaptive run that has ended ask for more rounds."""
        run = self._run
        if run.complete and any(plan.adaptive and not plan.dry_run for plan in run.run_data.plans):
            if run.pubs is None and run.packed is None:
                raise ValueError("A run that was saved with its result has no circuits to go on.")
            with run.lock:
                run.complete, run.result, self._warned = False, None, False

    def _finished_rounds(self) -> RunData:
        """Wait for the samples. An adaptive run that was cut short gives its finished rounds."""
        run = self._run
        try:
            self._wait(None)
        except Exception:
            if run.run_data.blocks and not run.run_data.finished_rounds().shots([EXPECTATION]):
                raise
        with run.lock:
            return run.run_data.finished_rounds()

    def reanalyze(
        self,
        method: str | None = None,
        *,
        readout: str | None = None,
        drop_bursts: bool | None = None,
    ) -> PrimitiveResult:
        """Return another fit of the same samples. It needs no backend and spends no shot.

        An adaptive run that was cancelled or failed is fitted from its finished rounds.

        Args:
            method: Overrides the option. A ``"standard"`` run has no inverted circuits to fit.
            readout: Overrides the option. A run with ``"none"`` has no readout calibration.
            drop_bursts: Overrides the option.

        Raises:
            ValueError: For a bad choice, or one that needs circuits that were not run.
        """
        result = analyze(self._finished_rounds(), method, readout, drop_bursts)
        warn_if_unreliable(result, stacklevel=2)
        return result

    def save(self, path: str | os.PathLike[str], *, follow: bool = False) -> None:
        """Write the run to one file, atomically, whether it is finished or still queued.

        A local simulation is waited for, since it would not outlive this process.

        Args:
            path: The file.
            follow: Keep the file up to date with each submission, and whenever samples arrive.
                This is always on for a private run, whose results can be read only once.
        """
        run = self._run
        run.take_samples_from_files()  # The file may hold samples that only it has.
        advancing.collect_finished(run, wait_for_local=not run.cancelled)
        run.save(path, follow=follow or run.options.environment.private)
        if follow and run.mode is not None and run.pending() and not run.cancelled:
            self._start()  # Samples are saved as they arrive, whether or not anyone waits.
        self._warn_of_unsaved_options()

    @classmethod
    def load(cls, path: str | os.PathLike[str], service: Any = None) -> ICZNEJob:
        """Open a saved run.

        Args:
            path: A file written by `save`.
            service: The ``QiskitRuntimeService``. Only a run that was still queued needs it.

        Raises:
            ValueError: If the file is truncated, damaged, foreign or from a newer version, or if
                it needs `service`.
        """
        run = Run.from_saved(read_run(path))
        run.service = service
        if service is None:
            _forget_foreign_jobs(run)
        waiting = [
            each.job_id
            for each in run.pending()
            if each.latest and each.job_id and each.latest.failure is None
        ]
        if waiting and service is None:
            raise ValueError(
                f"The run waits for the sampler jobs {waiting}. "
                "Reattach with ICZNEJob.load(path, service=QiskitRuntimeService())."
            )
        advancing.attach(run)
        if run.options.environment.private or run.options.save_to is not None:
            run.follow(FollowedFile(Path(path).absolute(), run.job_id))
        return cls(run)


def _forget_foreign_jobs(run: Run) -> None:
    """Drop the ids that older releases saved for the jobs of other samplers than IBM's."""
    if not is_real(run.backend_name):
        for each in run.pending():
            is_older = each.seconds is None
            if is_older and each.latest is not None and each.latest.tag is None:
                logger.warning("Sampler job %s cannot be reached. resume() runs it.", each.job_id)
                each.latest = None


def _unpickle(content: bytes) -> ICZNEJob:
    return ICZNEJob(Run.from_saved(read_run(io.BytesIO(content))))
