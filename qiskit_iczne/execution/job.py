"""The job that ``ICZNEEstimator.run`` returns."""

from __future__ import annotations

import io
import logging
import os
import threading
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from numbers import Real
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import BackendV2, JobTimeoutError
from qiskit_ibm_runtime import RuntimeJobV2

from ..analysis.fit import warn_if_unreliable
from ..data import EXPECTATION, RunData
from ..exceptions import ICZNEJobError
from ..progress import progress_bar
from ..results import analyze
from ..storage.format import write_run
from ..storage.reading import read_run
from . import network
from .backends import BackgroundJob
from .modes import resolve_mode
from .run import Run
from .sampler_job import OWN_TAG
from .simulators.local import LocalJob
from .status import FINAL, Status, status_of

logger = logging.getLogger(__name__)
_TICK = 0.2


class _Timeout(JobTimeoutError, TimeoutError):
    """A timeout that can be caught as Qiskit's or as Python's."""


class _Attempt(threading.Thread):
    """A thread that advances a run, so that a waiting caller can time out or be interrupted."""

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


class ICZNEJob(BasePrimitiveJob[PrimitiveResult, Status]):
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
        return f"<ICZNEJob {self.job_id()}>"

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
        """Cancel all sampler jobs and further rounds. Return False if the job was done already."""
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
            follow: Rewrite the file after each submission, and whenever samples arrive. This is
                always on for a private run, whose results can be read only once.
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

    # The details that Runtime's jobs report, combined over all sampler jobs.

    @property
    def sampler_job_ids(self) -> list[str]:
        """The ids of the sampler jobs submitted so far, without those that were replaced."""
        return [each.job_id for each in list(self._run.sampler_jobs) if each.job_id is not None]

    def _jobs(self) -> list[Any]:
        """Return the sampler jobs that can be reached, with those that were replaced."""
        run = self._run
        jobs = [
            run.service.job(each.job_id) if each.job is None and run.service else each.job
            for each in list(run.sampler_jobs)
            if each.job_id is not None
        ]
        return [job for job in [*run.old_jobs, *jobs] if job is not None]

    def _service_jobs(self) -> list[RuntimeJobV2]:
        return [job for job in self._jobs() if isinstance(job, RuntimeJobV2)]

    def _of_last(self, name: str, default: Any = None) -> Any:
        jobs = self._service_jobs()
        return getattr(jobs[-1], name) if jobs else default

    def backend(self, timeout: float | None = None) -> BackendV2 | None:
        """Return the backend, or None for a sampler without one. `timeout` is ignored."""
        mode = self._run.mode
        return mode.backend if mode is not None else self._of_last("backend", lambda: None)()

    def properties(self, refresh: bool = False) -> Any:
        """Return the backend's calibration data from when the run began, or None."""
        if jobs := self._service_jobs():
            return jobs[0].properties(refresh)
        return getattr(self.backend(), "properties", lambda: None)()

    def usage(self, partial: bool = False, resource_units: bool = False) -> float | None:
        """Return the QPU seconds that the service has charged, or None if none are reported.

        The arguments are those of ``RuntimeJobV2.usage``.
        """
        asked = {"partial": partial, "resource_units": resource_units}
        asked = {name: value for name, value in asked.items() if value}
        return _total([job.usage(**asked) for job in self._jobs() if hasattr(job, "usage")])

    @property
    def usage_estimation(self) -> dict[str, float | None]:
        """The service's estimate of the QPU time, as ``quantum_seconds``."""
        estimates = [job.usage_estimation["quantum_seconds"] for job in self._service_jobs()]
        return {"quantum_seconds": _total(estimates)}

    def metrics(self) -> dict[str, Any]:
        """Return Runtime's metrics, with usage summed and timestamps that span all sampler jobs.

        The key ``"sampler_jobs"`` holds the metrics of each sampler job, by its id.
        """
        run = self._run
        each = {job.job_id(): job.metrics() for job in self._service_jobs()}
        if not each:
            times = {"created": run.created, "running": run.created, "finished": run.finished}
            timestamps = {name: _timestamp(when) for name, when in times.items()}
            local = run.mode is not None and run.mode.simulate is not None
            usage = {"qpu_charge_time_seconds": 0 if local else None, "status": "complete"}
            return {"timestamps": timestamps, "usage": usage, "sampler_jobs": {}}
        metrics = _merged(list(each.values()))
        for name, pick in (("created", min), ("running", min), ("finished", max)):
            stamps = [own.get("timestamps", {}).get(name) for own in each.values()]
            known = name != "finished" or (all(stamps) and run.complete)
            when = pick(filter(None, stamps), key=datetime.fromisoformat, default=None)
            metrics.setdefault("timestamps", {})[name] = when if known else None
        if any(own.get("usage", {}).get("status") == "pending" for own in each.values()):
            metrics["usage"]["status"] = "pending"
        return metrics | {"sampler_jobs": each}

    def logs(self) -> str:
        """Return the service's logs of all sampler jobs."""
        return "\n".join(filter(None, (job.logs() for job in self._service_jobs())))

    @property
    def tags(self) -> list[str]:
        """The user's tags. On the service, each sampler job also has a unique tag of ours."""
        return list(self._run.options.environment.job_tags)

    def update_tags(self, new_tags: list[str]) -> list[str]:
        """Replace the user's tags on all sampler jobs, future ones too, and return the new tags."""
        with self._run.lock:
            self._run.options.environment.job_tags = list(new_tags)
        for job in self._service_jobs():
            job.update_tags([*new_tags, *filter(OWN_TAG.fullmatch, job.tags or ())])
        return self.tags

    @property
    def session_id(self) -> str | None:
        """The id of the session or batch that the job runs in, if any."""
        mode = self._run.mode
        return (
            self._of_last("session_id")
            if mode is None
            else getattr(mode.session, "session_id", None)
        )

    @property
    def creation_date(self) -> datetime | None:
        """When the run began, in local time."""
        jobs = [] if self._run.created else self._service_jobs()
        return jobs[0].creation_date if jobs else self._run.created

    @property
    def inputs(self) -> dict[str, Any]:
        """A dict of the run's ``options``, and of the inputs of its ``sampler_jobs`` by id."""
        each = {job.job_id(): job.inputs for job in self._service_jobs()}
        return {"options": self._run.options.model_dump(), "sampler_jobs": each}

    @property
    def primitive_id(self) -> str:
        """The kind of primitive, which is always ``"estimator"``."""
        return "estimator"

    @property
    def private(self) -> bool:
        """Whether the results can be read from the service only once."""
        return self._run.options.environment.private

    @property
    def instance(self) -> str | None:
        """The IBM Cloud instance that the job runs under, if any."""
        return self._of_last("instance")

    @property
    def image(self) -> str:
        """The service's image that the job runs with, or an empty string for the default."""
        return self._of_last("image") or ""


def _total(amounts: Sequence[Any]) -> float | None:
    known = [amount for amount in amounts if amount is not None]
    return float(sum(known)) if known else None


def _merged(values: Sequence[Any]) -> Any:
    """Merge the metrics of several jobs: sum numbers, also within dicts, else keep the first."""
    if all(isinstance(value, dict) for value in values):
        keys = dict.fromkeys(key for value in values for key in value)
        return {key: _merged([value[key] for value in values if key in value]) for key in keys}
    numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    return sum(values) if numbers else values[0]


def _timestamp(when: datetime | None) -> str | None:
    return when.astimezone(UTC).isoformat().replace("+00:00", "Z") if when else None


def _unpickle(content: bytes) -> ICZNEJob:
    return ICZNEJob(Run.from_saved(read_run(io.BytesIO(content))))
