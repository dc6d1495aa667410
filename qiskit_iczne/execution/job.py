"""The job that ``ICZNEEstimator.run`` returns."""

from __future__ import annotations

import io
import logging
import os
import threading
import time
from functools import partial
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobTimeoutError

from ..analysis.fit import warn_if_unreliable
from ..data import RunData
from ..exceptions import ICZNEJobError
from ..progress import progress_bar
from ..results import analyze
from ..storage.format import write_run
from ..storage.reading import read_run
from . import network
from .backends import BackgroundJob
from .job_details import JobDetails
from .modes import resolve_mode
from .run import Run
from .simulators.local import LocalJob
from .status import FINAL, Status, status_of

logger = logging.getLogger(__name__)
_TICK = 0.2


class _Timeout(JobTimeoutError, TimeoutError):
    """Caught as Qiskit's timeout or as Python's."""


class _Attempt(threading.Thread):
    """Takes a run as far as it will go. Waiting here lets callers time out or be interrupted."""

    def __init__(self, run: Run) -> None:
        super().__init__(name="iczne-job", daemon=True)
        self._advance = run.advance
        self.error: BaseException | None = None
        self.over = threading.Event()

    def run(self) -> None:
        try:
            self._advance()
        except BaseException as error:
            self.error = error
        finally:
            self.over.set()


class ICZNEJob(JobDetails, BasePrimitiveJob[PrimitiveResult, Status]):
    """A run of `ICZNEEstimator`, made of one or more sampler jobs.

    It never drops samples that have come back, and submits nothing again unless `resume` is
    called. Its methods may be called from several threads. Once finished, it can be pickled.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run.job_id)
        self._run = run
        self._attempt: _Attempt | None = None
        self._lock = threading.Lock()
        self._warned = False

    def __repr__(self) -> str:
        return f"<ICZNEJob {self.job_id()}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is the run as `save` writes it, with its samples and without its backend."""
        run = self._run
        if run.result is None and not (run.mode and run.mode.simulate) and not self.done():
            raise TypeError(
                "Only a finished job can be pickled or copied. Keep this one with job.save(path)."
            )
        self._wait(None)
        write_run(run.snapshot(), content := io.BytesIO())
        return _unpickle, (content.getvalue(),), {"_warned": self._warned}

    def _submit(self) -> None:
        """Submit the first round. An error is raised only if it is certain that nothing was."""
        run = self._run
        try:
            run.submit()
        except Exception as error:
            if not any(each.job_id or each.tag for each in run.sampler_jobs):
                raise
            logger.warning("Submission stopped half way (%s). job.resume() continues it.", error)
        if not run.complete:
            self._start()  # Rounds go on whether or not anyone waits for them.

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
        with self._lock:
            first = not self._warned
            self._warned = True
        if first:
            # Here, and not when samples come in, so that a seeded program repeats exactly.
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
                    done, bar.total = self._progress()
                    bar.update(done - bar.n)
        return run.result

    def _progress(self) -> tuple[int, int]:
        rows = [len(block.sets) for block in self._run.run_data.blocks]
        local = sum(p.job.done for p in self._run.pending() if isinstance(p.job, BackgroundJob))
        return local + sum(rows[i] for i in list(self._run.run_data.bits) if i < len(rows)), sum(
            rows
        )

    def status(self) -> Status:
        """Return QUEUED, RUNNING, DONE, CANCELLED or ERROR.

        The value equals both Runtime's string and Qiskit's ``JobStatus`` of that name.
        """
        run = self._run
        if run.result is not None:
            return Status.DONE
        if run.cancelled:
            return Status.CANCELLED
        statuses = run.statuses()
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
        """Cancel all sampler jobs and further rounds. Return False if it had finished already."""
        try:
            if self._run.complete and self.done():
                return False
        except Exception:
            logger.debug("The status is unknown, so the job is cancelled.", exc_info=True)
        self._run.cancel()
        return True

    def resume(self, mode: Any = None) -> ICZNEJob:
        """Submit the sampler jobs that failed, were cancelled or were never submitted.

        Args:
            mode: Where to run them, as for `ICZNEEstimator`; for example a new session on the same
                backend. By default, where the run began.

        Returns:
            This job.
        """
        if mode is not None:
            old = self._run.mode
            self._run.use_mode(resolve_mode(mode, old and old.own_target))
        with self._lock:
            self._attempt = _Attempt(self._run)  # A waiting caller moves on to this one.
            attempt = self._attempt
        try:
            self._run.resume()
        finally:
            attempt.start()
        return self

    def _finished_rounds(self) -> RunData:
        """Wait for the samples. An adaptive run that was cut short gives its finished rounds."""
        run = self._run
        try:
            self._wait(None)
        except Exception:
            if run.run_data.blocks and not run.run_data.finished_rounds().blocks:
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
            method: As the option. Samples of ``"standard"`` have no inverted circuits.
            readout: As the option. Samples of ``"none"`` have no calibration.
            drop_bursts: As the option.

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
            follow: Write it again after each submission, and whenever samples come in. A private
                run always does, since its results can be read only once.
        """
        self._run.update_copies()  # The file may hold samples that only it has.
        for sampler_job in self._run.pending():
            try:
                local = isinstance(sampler_job.job, LocalJob) and not self._run.cancelled
                if local or (sampler_job.job is not None and status_of(sampler_job.job) in FINAL):
                    self._run.collect(sampler_job)
            except Exception:  # The file has the job's id, which is what matters most now.
                logger.warning(
                    "Sampler job %s is saved by its id.", sampler_job.job_id, exc_info=True
                )
        with self._run.lock:
            write_run(self._run.snapshot(), path)
            if follow or self._run.options.environment.private:
                self._run.follow(path)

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
        waiting = [each for each in run.pending() if each.job_id is not None]
        if waiting and service is None:
            raise ValueError(
                f"The run waits for the sampler jobs {[each.job_id for each in waiting]}. "
                "Reattach with ICZNEJob.load(path, service=QiskitRuntimeService())."
            )
        for sampler_job in waiting:
            sampler_job.job = network.retry(partial(service.job, sampler_job.job_id), run.patience)
        if run.options.environment.private:
            run.follow(path)
        return cls(run)


def _unpickle(content: bytes) -> ICZNEJob:
    return ICZNEJob(Run.from_saved(read_run(io.BytesIO(content))))
