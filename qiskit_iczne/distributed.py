"""A large sweep, spread over Ray. It needs the ``ray`` extra."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from qiskit.primitives import EstimatorPubLike, PrimitiveResult, PubResult

from .analysis.diagnostics import warn_if_unreliable
from .analysis.results import primitive_result
from .estimator import ICZNEEstimator
from .exceptions import ICZNEJobError
from .planning.checks import list_pubs
from .progress import tracked

__all__ = ["run_on_ray"]

Maker = ICZNEEstimator | Callable[[], ICZNEEstimator]


def _estimator(maker: Maker) -> ICZNEEstimator:
    return maker if isinstance(maker, ICZNEEstimator) else maker()


def _run_share(
    maker: Maker, pubs: list[Any], precision: float | None, numbers: list[int]
) -> list[PubResult]:
    estimator = _estimator(maker)
    job = estimator._submit(estimator._plan(pubs, precision, numbers))
    try:
        return list(job._wait(None))
    except Exception as error:
        raise ICZNEJobError(f"{error}\nIts sampler jobs are {job.sampler_job_ids}.") from error


def run_on_ray(
    estimator: Maker,
    pubs: Iterable[EstimatorPubLike],
    *,
    precision: float | None = None,
    workers: int | None = None,
) -> PrimitiveResult:
    """Have Ray workers prepare, sample and analyse a share of the PUBs each, and wait for them.

    On a local simulator with a ``seed``, the values are those of ``estimator.run(pubs)``.

    Args:
        estimator: The estimator, which is copied to each worker. For a backend that cannot be
            pickled, such as IBM's, give a function that makes it.
        pubs: The PUBs. All are checked before any worker starts.
        precision: As for `ICZNEEstimator.run`.
        workers: The number of shares. By default, the cluster's CPUs.

    Raises:
        ValueError: For bad input, or if ``ray.init()`` has not been called.
        ICZNEJobError: If a share fails. It is not retried, since its shots may have been paid
            for. The error's ``results`` lists the other PUBs' results, with None for the rest.
    """
    try:
        import ray
    except ImportError as error:
        raise ImportError("run_on_ray needs Ray. Install it, or the 'ray' extra.") from error
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ValueError(f"workers must be a positive integer, not {workers!r}.")
    if not ray.is_initialized():
        raise ValueError("Ray is not running. Call ray.init() first.")
    pubs = list_pubs(pubs)
    checker = _estimator(estimator)
    checker._tell(checker._plan(pubs, precision).notices)
    count = workers or max(int(ray.cluster_resources().get("CPU", 1)), 1)
    shares = [part.tolist() for part in np.array_split(np.arange(len(pubs)), count) if len(part)]
    task, shared = ray.remote(max_retries=0)(_run_share), ray.put(estimator)
    pending = [task.remote(shared, [pubs[i] for i in share], precision, share) for share in shares]
    results: list[Any] = []
    failures = []
    for share, reference in tracked(zip(shares, pending, strict=True), "Workers", len(shares)):
        try:
            results += ray.get(reference)
        except ray.exceptions.RayError as error:
            results += [None] * len(share)
            failures.append(f"PUBs {share[0]} to {share[-1]} failed: {error}")
    if failures:
        raise ICZNEJobError("\n".join(failures), results=results)
    warn_if_unreliable(results, stacklevel=2)
    return primitive_result(results)
