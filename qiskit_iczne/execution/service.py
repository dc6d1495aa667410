"""Requests to IBM's service: submit a job, find one again, and wait for one."""

import logging
import re
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from qiskit.primitives import SamplerPub
from qiskit_ibm_runtime import Batch, IBMBackend, IBMInputValueError, RuntimeJobV2, Session
from qiskit_ibm_runtime.executor_sampler import Sampler

from ..options import SAMPLER_OPTIONS, ICZNEOptions
from . import network
from .status import FINAL, status_of

logger = logging.getLogger(__name__)
#: The service may list a job only a little after it has accepted it.
_LISTING_SECONDS = 3.0
#: Polls begin at Runtime's own rate, and slow down to this in a long queue.
_FIRST_POLL = 0.1
_SLOWEST_POLL = 5.0


def new_tag() -> str:
    """Return a tag that no other submission has."""
    return f"iczne-{uuid.uuid4().hex[:16]}"


def is_own_tag(tag: str) -> bool:
    """Tell whether a tag came from `new_tag`."""
    return re.fullmatch("iczne-[0-9a-f]{16}", tag) is not None


def submit(
    where: IBMBackend | Session,
    pubs: Sequence[SamplerPub],
    options: ICZNEOptions,
    tag: str,
    *,
    dry_run: bool,
) -> RuntimeJobV2:
    """Start one job, with the user's tags and `tag`."""
    passed = options.model_dump(include=set(SAMPLER_OPTIONS), exclude_defaults=True)
    passed.setdefault("environment", {})["job_tags"] = [*options.environment.job_tags, tag]
    passed["twirling"] = {"enable_gates": False, "enable_measure": False}
    return Sampler(where, passed).run(pubs, **({"dry_run": True} if dry_run else {}))


def _tagged(backend: IBMBackend, tag: str) -> list[RuntimeJobV2]:
    return list(backend.service.jobs(job_tags=[tag], descending=False))


def find(backend: IBMBackend, tag: str) -> RuntimeJobV2 | None:
    """Return the job of a submission whose answer was lost, or None if it never arrived."""
    if not (jobs := _tagged(backend, tag)):
        network.pause(_LISTING_SECONDS)
        jobs = _tagged(backend, tag)
    return jobs[0] if jobs else None


def cancel_twins(backend: IBMBackend, tag: str, job_id: str) -> None:
    """Cancel a lost submission that turned up only after it had been repeated."""
    try:
        for job in _tagged(backend, tag):
            if job.job_id() != job_id:
                job.cancel()
    except Exception:
        logger.warning("Check that only job %s has the tag %s.", job_id, tag, exc_info=True)


def wait(job: RuntimeJobV2, patience: float, stop: Callable[[], bool]) -> None:
    """Poll until a job has ended, or until `stop`. Each poll has the whole `patience`."""
    interval = _FIRST_POLL
    while network.retry(lambda: status_of(job), patience) not in FINAL and not stop():
        network.pause(interval)
        interval = min(1.02 * interval, _SLOWEST_POLL)


def place_of(
    service: Any, job_id: str, backend_name: str, choices: dict[str, Any]
) -> IBMBackend | Session:
    """Return the session, batch or backend that a job ran in, fetched with these `choices`."""
    session_id = service.job(job_id).session_id
    if not session_id:
        return service.backend(backend_name, **choices)
    try:
        return Session.from_id(session_id, service, **choices)
    except IBMInputValueError:  # The id is a batch's.
        return Batch.from_id(session_id, service, **choices)
