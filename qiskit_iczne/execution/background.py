"""What our own samplers have in common: a job on a thread, and bits packed as Qiskit packs them."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
from qiskit.primitives import BitArray, DataBin, SamplerPubResult

from ..circuits.slot_circuit import REGISTER
from .status import Status


def pack_outcomes(outcomes: Sequence[int], width: int) -> np.ndarray:
    """Return the lowest `width` bits of each outcome, packed as in ``BitArray``."""
    size = -(-width // 8)
    mask = 2**width - 1
    packed = {outcome: (outcome & mask).to_bytes(size) for outcome in set(outcomes)}
    return np.frombuffer(b"".join(map(packed.__getitem__, outcomes)), np.uint8).reshape(-1, size)


class BackgroundJob:
    """A sampler job that lives in this process. Subclasses say how it samples.

    Attributes:
        done: The rows that have been sampled.
    """

    def __init__(self) -> None:
        self._id = f"local-{uuid.uuid4()}"
        self.done = 0
        self._stop = threading.Event()
        executor = ThreadPoolExecutor(1, "iczne-sampler")
        self._future = executor.submit(self._sample)
        executor.shutdown(wait=False)

    def _sample(self) -> list[BitArray]:
        raise NotImplementedError

    def _check_cancelled(self) -> None:
        if self._stop.is_set():
            raise CancelledError

    def job_id(self) -> str:
        """Return an id that means nothing outside this process."""
        return self._id

    def result(self) -> list[SamplerPubResult]:
        """Wait for the results."""
        arrays = self._future.result()
        return [SamplerPubResult(DataBin(**{REGISTER: bits}, shape=bits.shape)) for bits in arrays]

    def status(self) -> Status:
        """Return the status."""
        if self._future.done() and self._future.exception() is None:
            return Status.DONE
        if self._stop.is_set():
            return Status.CANCELLED
        return Status.ERROR if self._future.done() else Status.RUNNING

    def cancel(self) -> None:
        """Stop after the circuits in hand."""
        self._stop.set()
