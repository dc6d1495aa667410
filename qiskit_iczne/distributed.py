"""A large sweep, spread over Ray. It needs the ``ray`` extra."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import EstimatorPubLike, PrimitiveResult

from .analysis.fit import warn_if_unreliable
from .data import Plan, Rows, RunData
from .estimator import ICZNEEstimator
from .exceptions import ICZNEJobError
from .execution.job import ICZNEJob
from .execution.run import Run
from .options import ICZNEOptions
from .planning.pub import list_pubs, restore_pub
from .planning.sharing import split_off
from .progress import tracked
from .results import primitive_result
from .stages import FirstRound

__all__ = ["run_on_ray", "sample_on_ray"]

Maker = ICZNEEstimator | Callable[[], ICZNEEstimator]


def _estimator(maker: Maker) -> ICZNEEstimator:
    return maker if isinstance(maker, ICZNEEstimator) else maker()


def _run_part(
    maker: Maker,
    sources: list[Any],
    plans: list[Plan],
    rows: list[list[Rows]],
    options: ICZNEOptions,
) -> ICZNEJob:
    """On a worker, sample and analyse some PUBs that have been planned."""
    estimator = _estimator(maker)
    mode = estimator._mode
    pubs = [
        restore_pub(circuit, values, plan, mode.target)
        for (circuit, values), plan in zip(sources, plans, strict=True)
    ]
    job = estimator._submit(FirstRound(pubs, plans, rows, options, mode.rules(options), []))
    try:
        job._wait(None)
    except Exception as error:
        raise ICZNEJobError(f"{error}\nIts sampler jobs are {job.sampler_job_ids}.") from error
    return job


def _joined(runs: Sequence[Run]) -> Run:
    """Join finished runs into one run that has all of their PUBs, in order."""
    joined = RunData([])
    sampler_jobs = []
    for run in runs:
        pub, block = len(joined.plans), len(joined.blocks)
        job = 1 + max((earlier.job for earlier in joined.blocks), default=-1)
        for plan in run.run_data.plans:
            moved = {
                n: replace(s, owner=s.owner + pub)
                for n, s in plan.calibrations.items()
                if s.owner is not None
            }
            joined.plans.append(replace(plan, calibrations=plan.calibrations | moved))
        joined.blocks += [
            replace(b, template=b.template._replace(pub=b.template.pub + pub), job=b.job + job)
            for b in run.run_data.blocks
        ]
        joined.bits |= {block + index: bits for index, bits in run.run_data.bits.items()}
        sampler_jobs += [
            replace(each, blocks=[block + i for i in each.blocks]) for each in run.sampler_jobs
        ]
    result = primitive_result([pub for run in runs for pub in run.result or ()])
    return replace(
        runs[0], job_id=str(uuid.uuid4()), run_data=joined, sampler_jobs=sampler_jobs, result=result
    )


def _check_options(options: ICZNEOptions) -> None:
    """Refuse the options that workers cannot share."""
    if options.max_qpu_seconds is not None:
        raise ValueError("Ray workers cannot share max_qpu_seconds. Use run(), or set total_shots.")
    if options.save_to is not None and "{job_id}" not in options.save_to:
        raise ValueError("Each Ray worker needs a file of its own, so put {job_id} in save_to.")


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
            pickled, such as IBM's, give a function that makes the estimator.
        pubs: The PUBs. All are checked before any worker starts.
        precision: As for `ICZNEEstimator.run`.
        workers: The number of shares to split the PUBs into. By default, the cluster's CPU count.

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
    _check_options(checker.options)
    plan = checker._plan(pubs, precision)
    checker._tell(plan.notices)
    count = workers or max(int(ray.cluster_resources().get("CPU", 1)), 1)
    parts = [part.tolist() for part in np.array_split(np.arange(len(pubs)), count) if len(part)]
    task = ray.remote(max_retries=0)(_run_part)
    shared = ray.put(estimator)
    sources = [(pub.source, pub.bindings.values) for pub in plan.pubs]
    pending = [
        task.remote(
            shared,
            [sources[i] for i in part],
            *split_off(plan.plans, plan.rows, part),
            plan.options,
        )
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
    return ICZNEJob(_joined([job._run for job in jobs])) if jobs else checker._submit(plan)
