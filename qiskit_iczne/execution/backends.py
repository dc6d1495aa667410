"""Sampler jobs of our own, which run on a thread, and a sampler for any ``BackendV2``.

Qiskit's own sampler for backends needs each shot's outcome as a hexadecimal string. Many providers
give only counts, so ours asks no more of a backend than ``BackendEstimatorV2`` does.
"""

import threading
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.primitives import BitArray, DataBin, SamplerPub, SamplerPubResult
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import fake_provider

from ..circuits.euler_bases import in_native_gates
from ..circuits.template_circuit import REGISTER, result_outcomes, result_width
from . import network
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
        done: The number of rows that have been sampled so far.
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
        """Stop once the circuits that are running now have finished."""
        self._stop.set()


#: The most bound circuits that go into one of the backend's jobs.
_MOST_CIRCUITS = 300


def _outcome(text: str) -> int:
    return int(text, 16) if text.startswith("0x") else int(text.replace(" ", ""), 2)


def _outcomes(result: Any, index: int) -> list[int]:
    """Return one circuit's outcomes, in time order if the result's memory matches its counts."""
    counts: Counter[int] = Counter()
    for text, count in result.get_counts(index).items():
        counts[_outcome(text)] += int(count)
    try:
        memory = [_outcome(text) for text in result.data(index)["memory"]]
    except (AttributeError, KeyError, TypeError, ValueError, QiskitError):
        memory = []
    return memory if Counter(memory) == counts else list(counts.elements())


@dataclass(frozen=True)
class BackendSampler:
    """A backend to sample through its own ``run``, and further options for that call."""

    backend: BackendV2
    run_options: dict[str, Any] = field(default_factory=dict)


class BackendJob(BackgroundJob):
    """Submits all rows, in as many of the backend's jobs as it takes, and then waits for them.

    The PUBs must have equal shots. `seed` is used only if the backend takes a simulator seed.
    After a network error, a job's result is asked for again for up to `patience` seconds.
    """

    def __init__(
        self, sampler: BackendSampler, pubs: Sequence[SamplerPub], seed: int, patience: float
    ) -> None:
        self._sampler, self._patience = sampler, patience
        self._pubs = pubs
        self._rng = np.random.default_rng(seed)
        self._jobs: list[tuple[Any, int]] = []
        super().__init__()

    def _submit(self) -> None:
        backend, pubs = self._sampler.backend, self._pubs
        bound = (c for pub in pubs for c in pub.parameter_values.bind_all(pub.circuit).flat)
        size = min(backend.max_circuits or _MOST_CIRCUITS, _MOST_CIRCUITS)
        while batch := list(map(in_native_gates, islice(bound, size))):
            self._check_cancelled()
            offered = {"memory": True, "seed_simulator": int(self._rng.integers(2**31 - 2**20))}
            options = {name: value for name, value in offered.items() if name in backend.options}
            job = backend.run(
                batch, **options | self._sampler.run_options | {"shots": pubs[0].shots}
            )
            self._jobs.append((job, len(batch)))

    def _result_of(self, job: Any) -> Any:
        self._check_cancelled()
        return job.result()

    def _rows(self) -> Iterator[list[int]]:
        for job, count in self._jobs:
            result = network.retry(partial(self._result_of, job), self._patience)
            self.done += count
            yield from (_outcomes(result, index) for index in range(count))

    def _sample(self) -> list[BitArray]:
        try:
            self._submit()
            rows = self._rows()
            arrays = []
            for pub in self._pubs:
                width = result_width(pub.circuit)
                own = (result_outcomes(pub.circuit, row) for row in islice(rows, pub.size))
                packed = [pack_outcomes(row, width)[: pub.shots] for row in own]
                if (fewest := min(map(len, packed))) < pub.shots:
                    raise ValueError(
                        f"The backend gave {fewest} of the {pub.shots} shots asked for."
                    )
                arrays.append(BitArray(np.array(packed), width))
        except BaseException:
            self._cancel_jobs()  # Their samples are of no use now, and may not be charged yet.
            raise
        return arrays

    def _cancel_jobs(self) -> None:
        for job, _ in list(self._jobs):
            with suppress(Exception):  # It has ended, or its provider cannot cancel.
                job.cancel()

    def cancel(self) -> None:
        """Cancel the backend's jobs."""
        super().cancel()
        self._cancel_jobs()


def is_real(name: str | None) -> bool:
    """Tell whether a backend's name is that of one of IBM's QPUs."""
    return (name or "").lower().startswith("ibm")


def is_fake(name: str | None) -> bool:
    """Tell whether a name is meant for `fake_backend`."""
    return (name or "").lower().startswith("fake")


def is_simulated(name: str | None) -> bool:
    """Tell whether a backend's name is that of a fake backend or of Aer."""
    return is_fake(name) or (name or "").startswith("aer_")


def fake_backend(name: str) -> BackendV2:
    """Return one of Runtime's fake backends, by its name or by the name of its class."""
    for label, kind in vars(fake_provider).items():
        is_backend = isinstance(kind, type) and issubclass(kind, BackendV2)
        if is_backend and name.lower() in (label.lower(), getattr(kind, "backend_name", None)):
            return kind()
    raise ValueError(f"There is no fake backend {name!r}. Try 'fake_manila' or 'fake_torino'.")
