"""The details that Runtime's jobs report, combined over all of a run's sampler jobs."""

from collections.abc import Sequence
from datetime import UTC, datetime
from numbers import Real
from typing import Any

from qiskit.providers import BackendV2
from qiskit_ibm_runtime import RuntimeJobV2

from .run import Run
from .sampler_job import OWN_TAG


class JobDetails:
    """The part of `ICZNEJob` that answers as ``RuntimeJobV2`` does."""

    _run: Run

    @property
    def sampler_job_ids(self) -> list[str]:
        """The ids of the sampler jobs submitted so far, without those that were replaced."""
        return [each.job_id for each in list(self._run.sampler_jobs) if each.job_id is not None]

    def _jobs(self) -> list[Any]:
        """Return the sampler jobs that can be reached, with those that were replaced."""
        run = self._run
        earlier = [each for job in list(run.sampler_jobs) for each in job.earlier]
        latest = [job.latest for job in list(run.sampler_jobs) if job.latest]
        for each in (*earlier, *latest):
            if each.job is None and each.job_id is not None and run.service is not None:
                each.job = run.service.job(each.job_id)
        return [each.job for each in (*earlier, *latest) if each.job is not None]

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
