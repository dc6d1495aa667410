"""Saved copies of a run that are kept up to date."""

from __future__ import annotations

import logging
import os
from pathlib import Path

from .run import Run
from .sampler_job import SamplerJob
from .saving import load_run, save_run

logger = logging.getLogger(__name__)


class SavedCopies:
    """The files that follow a run.

    A private job's results can be read once, so a run and its copy cannot both ask the service.
    Whichever reads them writes them to the file, where the other finds them.
    """

    def __init__(self, run: Run, job_id: str) -> None:
        self._run, self._job_id = run, job_id
        self._paths: list[Path] = []
        run.on_change, run.before_fetch = self.update, self.recover

    def follow(self, path: str | os.PathLike[str]) -> None:
        """Keep a file up to date from now on."""
        if (resolved := Path(path).resolve()) not in self._paths:
            self._paths.append(resolved)

    def _read(self, path: Path) -> Run | None:
        """Return the run in a file, unless the file is gone or holds another by now."""
        try:
            run, job_id = load_run(path)
        except (OSError, ValueError):
            return None
        return run if job_id == self._job_id else None

    def _take_samples(self, copy: Run) -> None:
        run_data = self._run.run_data
        pending = set(copy.pending())
        theirs = {each.job_id: each.blocks for each in copy.sampler_jobs if each not in pending}
        with self._run.lock:
            for sampler_job in self._run.pending():
                if sampler_job.job_id and theirs.get(sampler_job.job_id) == sampler_job.blocks:
                    run_data.bits.update({i: copy.run_data.bits[i] for i in sampler_job.blocks})
                    sampler_job.pubs = sampler_job.error = None

    def recover(self, sampler_job: SamplerJob) -> None:
        """Take over the samples that a copy has fetched, if `sampler_job` may have no others."""
        if getattr(sampler_job.job, "private", False):
            for copy in filter(None, map(self._read, self._paths)):
                self._take_samples(copy)

    def update(self) -> None:
        """Write the run to each file, and lose nothing that only the file has."""
        for path in list(self._paths):
            with self._run.lock:
                copy = self._read(path)
                if copy is None:
                    self._paths = [other for other in self._paths if other != path]
                    continue
                self._take_samples(copy)
                if len(copy.run_data.blocks) > len(self._run.run_data.blocks):
                    continue
                try:
                    save_run(self._run, self._job_id, path)
                except OSError:  # The samples are still in memory.
                    logger.warning("%s is out of date: save the job again.", path, exc_info=True)
