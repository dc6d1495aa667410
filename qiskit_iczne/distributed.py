"""A large sweep, spread over Ray. It needs the ``ray`` extra."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import EstimatorPubLike, PrimitiveResult

from .analysis.diagnostics import warn_if_unreliable
from .estimator import ICZNEEstimator
from .exceptions import ICZNEJobError
from .execution.job import ICZNEJob
from .execution.joining import join_runs
from .planning.checks import list_pubs
from .planning.plan import RunPlan
from .planning.shared_skeleton import SkeletonShare
from .progress import tracked

__all__ = ["run_on_ray", "sample_on_ray"]

Maker = ICZNEEstimator | Callable[[], ICZNEEstimator]


def _estimator(maker: Maker) -> ICZNEEstimator:
    return maker if isinstance(maker, ICZNEEstimator) else maker()


def _run_share(
    maker: Maker,
    pubs: list[Any],
    precision: float | None,
    numbers: list[int],
    shares: dict[int, SkeletonShare],
) -> ICZNEJob:
    estimator = _estimator(maker)
    job = estimator._submit(estimator._plan(pubs, precision, numbers=numbers, shares=shares))
    try:
        job._wait(None)
    except Exception as error:
        raise ICZNEJobError(f"{error}\nIts sampler jobs are {job.sampler_job_ids}.") from error
    return job


def _shares_of(plan: RunPlan, numbers: list[int]) -> dict[int, SkeletonShare]:
    """Return these PUBs' parts in the skeletons, with numbers for layouts that may not pickle."""
    layouts: dict[Hashable, int] = {}
    shares = {number: plan.shares[number] for number in numbers if number in plan.shares}
    return {n: replace(s, layout=layouts.setdefault(s.layout, n)) for n, s in shares.items()}


def run_on_ray(
    estimator: Maker,
    pubs: Iterable[EstimatorPubLike],
    *,
    precision: float | None = None,
    workers: int | None = None,
) -> PrimitiveResult:
    """Return the result of `sample_on_ray`, without the samples."""
    result = sample_on_ray(estimator, pubs, precision=precision, workers=workers)._wait(None)
    warn_if_unreliable(result, stacklevel=2)
    return result


def sample_on_ray(
    estimator: Maker,
    pubs: Iterable[EstimatorPubLike],
    *,
    precision: float | None = None,
    workers: int | None = None,
) -> ICZNEJob:
    """Have Ray workers prepare, sample and analyse a share of the PUBs each, and wait for them.

    On a local simulator with a ``seed``, the values are those of a new estimator's ``run(pubs)``.

    Args:
        estimator: The estimator, which is copied to each worker. For a backend that cannot be
            pickled, such as IBM's, give a function that makes it.
        pubs: The PUBs. All are checked before any worker starts.
        precision: As for `ICZNEEstimator.run`.
        workers: The number of shares. By default, the cluster's CPUs.

    Returns:
        One finished job of all PUBs, which can be saved, refitted and plotted.

    Raises:
        ValueError: For bad input, or if ``ray.init()`` has not been called.
        ICZNEJobError: If a share fails. It is not retried, since its shots may have been paid
            for. The error's ``results`` lists the other PUBs' results, with None for the rest,
            and its ``jobs`` the finished shares.
    """
    try:
        import ray
    except ImportError as error:
        raise ImportError("This needs Ray. Install it, or the 'ray' extra.") from error
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ValueError(f"workers must be a positive integer, not {workers!r}.")
    if not ray.is_initialized():
        raise ValueError("Ray is not running. Call ray.init() first.")
    pubs = list_pubs(pubs)
    checker = _estimator(estimator)
    plan = checker._plan(pubs, precision)
    checker._tell(plan.notices)
    count = workers or max(int(ray.cluster_resources().get("CPU", 1)), 1)
    parts = [part.tolist() for part in np.array_split(np.arange(len(pubs)), count) if len(part)]
    task = ray.remote(max_retries=0)(_run_share)
    shared = ray.put(estimator)
    pending = [
        task.remote(shared, [pubs[i] for i in part], precision, part, _shares_of(plan, part))
        for part in parts
    ]
    results: list[Any] = []
    jobs, failures = [], []
    for part, reference in tracked(zip(parts, pending, strict=True), "Workers", len(parts)):
        try:
            jobs.append(ray.get(reference))
            results += jobs[-1]._wait(None)
        except ray.exceptions.RayError as error:
            results += [None] * len(part)
            failures.append(f"PUBs {part[0]} to {part[-1]} failed: {error}")
    if failures:
        raise ICZNEJobError("\n".join(failures), results=results, jobs=jobs)
    return ICZNEJob(join_runs([job._run for job in jobs])) if jobs else checker._submit(plan)
