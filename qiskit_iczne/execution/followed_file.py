"""A saved file that is kept up to date while its run goes on."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

from ..storage.format import JobUpdate, SavedRun, append_update, write_run
from ..storage.reading import read_run

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class FollowedFile:
    """The file of one run. A copy of that run, in this process or another, may write to it too.

    Attributes:
        path: The file.
        run_id: The id of the run.
        signature: The file's identity, size and time when it last held all that we knew. It is
            None while the file is out of date.
        taken: Whether another run, or something else, has been saved there since.
    """

    path: Path
    run_id: str
    signature: tuple[int, ...] | None = None
    taken: bool = False

    def _signature(self) -> tuple[int, ...] | None:
        try:
            status = os.stat(self.path)
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    @property
    def is_current(self) -> bool:
        """Whether the file is as we last wrote it, and that write was complete."""
        return self.signature is not None and self.signature == self._signature()

    def read_news(self) -> SavedRun | None:
        """Return the run in the file, if someone else may have written to it.

        Raises:
            OSError: If the file cannot be read for now.
        """
        if self.is_current or self.taken:
            return None
        if (moved := _moved(self.path, self.run_id)).exists():
            self.path = moved
        try:
            saved = read_run(self.path)
        except FileNotFoundError:
            return None
        except ValueError:
            saved = None
        if saved is None or saved.job_id != self.run_id:
            logger.warning("%s now holds something else, so the run is not saved there.", self.path)
            self.taken = True
        return None if self.taken else saved

    def write(self, run: SavedRun) -> None:
        """Write the whole run."""
        self.signature = None
        write_run(run, self.path)
        self.signature = self._signature()

    def append(self, update: JobUpdate) -> None:
        """Add the news of one sampler job to a file that `is_current`."""
        self.signature = None
        append_update(update, self.path)
        self.signature = self._signature()


def make_room_for(path: Path) -> Path | None:
    """Rename a file that holds an unfinished run with paid jobs, and return its new name."""
    try:
        other = read_run(path)
    except (OSError, ValueError):
        return None
    if other.packed is None or not any(job.sampled or job.job_id or job.tag for job in other.jobs):
        return None
    return path.rename(_moved(path, other.job_id))


def _moved(path: Path, run_id: str) -> Path:
    return path.with_stem(f"{path.stem}-{run_id}")
