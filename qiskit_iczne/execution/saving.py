"""A live run as the plain data that storage takes, and back."""

from __future__ import annotations

import io
import os

from qiskit.primitives import PrimitiveJob

from ..data import RunData
from ..storage.archive import write_members
from ..storage.reading import read_run
from ..storage.saved_run import PackedInputs, SavedJob, SavedRun
from ..storage.writing import members_of
from .background import BackgroundJob
from .run import Run
from .sampler_job import SamplerJob


def _saved_job(sampler_job: SamplerJob, run_data: RunData) -> SavedJob:
    sampled = sampler_job.blocks[0] in run_data.bits
    # A job that lives in this process cannot be found again, so it counts as not submitted.
    lasting = sampled or not isinstance(sampler_job.job, BackgroundJob | PrimitiveJob)
    job_id = sampler_job.job_id if lasting else None
    return SavedJob(blocks=sampler_job.blocks, job_id=job_id, sampled=sampled, tag=sampler_job.tag)


def _packed_inputs(run: Run) -> PackedInputs:
    return (
        run.pub_inputs
        if isinstance(run.pub_inputs, PackedInputs)
        else PackedInputs.of(run.pub_inputs())
    )


def snapshot(run: Run, job_id: str) -> SavedRun:
    """Return a run as it stands now."""
    with run.lock:
        live = run.run_data
        run_data = RunData(list(live.infos), list(live.blocks), dict(live.bits))
        jobs = [_saved_job(each, run_data) for each in run.sampler_jobs]
        complete, result = run.complete, run.result
    finished = complete and all(job.sampled for job in jobs)
    return SavedRun(
        job_id=job_id,
        backend_name=run.backend_name,
        calibration_id=run.calibration_id,
        options=run.options,
        run_data=run_data,
        jobs=jobs,
        complete=complete,
        inputs=None if finished else _packed_inputs(run),
        result=result,
    )


def save_run(run: Run, job_id: str, path: str | os.PathLike[str]) -> None:
    """Write a run to a file."""
    write_members(members_of(snapshot(run, job_id)), path)


def load_run(path: str | os.PathLike[str] | io.BytesIO) -> tuple[Run, str]:
    """Return a saved run, not yet attached to a service, and its job id."""
    saved = read_run(path)
    run = Run(
        saved.run_data,
        saved.options,
        saved.inputs or list,
        saved.backend_name,
        saved.calibration_id,
        sampler_jobs=[SamplerJob(job.blocks, job.job_id, job.tag) for job in saved.jobs],
        complete=saved.complete,
        result=saved.result,
    )
    return run, saved.job_id
