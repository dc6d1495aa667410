"""One finished run, made of several that each had a share of its PUBs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..analysis.results import primitive_result
from ..data import PubInfo, RunData
from .run import Run
from .sampler_job import SamplerJob


def _moved(info: PubInfo, offset: int) -> PubInfo:
    owners = {name: getattr(info.settings, name) for name in ("calibration", "skeleton_owner")}
    moved = {name: owner + offset for name, owner in owners.items() if owner is not None}
    return replace(info, settings=replace(info.settings, **moved))


def join_runs(runs: Sequence[Run]) -> Run:
    """Return the run that has the PUBs of finished runs, one run's after another's."""
    run_data = RunData([])
    sampler_jobs = []
    results = []
    for run in runs:
        assert run.result is not None
        pub, block = len(run_data.infos), len(run_data.blocks)
        batch = 1 + max((earlier.batch for earlier in run_data.blocks), default=-1)
        run_data.infos += [_moved(info, pub) for info in run.run_data.infos]
        run_data.blocks += [
            replace(b, pub=b.pub + pub, batch=b.batch + batch) for b in run.run_data.blocks
        ]
        run_data.bits |= {block + index: bits for index, bits in run.run_data.bits.items()}
        sampler_jobs += [
            SamplerJob([block + i for i in each.blocks], each.job_id, each.tag)
            for each in run.sampler_jobs
        ]
        results += run.result
    return replace(
        runs[0], run_data=run_data, sampler_jobs=sampler_jobs, result=primitive_result(results)
    )
