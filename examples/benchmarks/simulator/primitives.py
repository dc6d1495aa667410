"""A simulated device as a sampler for us, and as a backend for Runtime's Estimator."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPub,
    SamplerPubResult,
)
from qiskit_aer import AerSimulator

from .device import Device


def finished(result: Any) -> Any:
    """Wrap a result as a job that is already done."""
    return SimpleNamespace(result=lambda: result, status=lambda: "DONE", job_id=lambda: "simulated")


def _values(pub: SamplerPub, order: tuple[str, ...]) -> np.ndarray:
    """Return a PUB's values, shape (rows, parameters). ``as_array`` is slow, so it is spared."""
    known = pub.parameter_values.data.get(order)
    return (pub.parameter_values.as_array(order) if known is None else known).reshape(pub.size, -1)


def _packed(bits: np.ndarray) -> np.ndarray:
    """Pack the last axis as ``BitArray`` does."""
    return np.packbits(bits, axis=-1, bitorder="little")[..., ::-1]


class DeviceSampler(BaseSamplerV2):
    """A sampler on a simulated device.

    Args:
        device: The device.
        seed: Fixes the samples.
        burst: ``(start, end, scale)``. Between these fractions of each job, two-qubit errors are
            ``scale`` times larger.
    """

    def __init__(
        self, device: Device, seed: Any = None, burst: tuple[float, float, float] | None = None
    ) -> None:
        self.device, self.burst = device, burst
        self.rng = np.random.default_rng(seed)

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        """Sample the PUBs, those with the same circuit in one batch."""
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        starts = np.cumsum([0] + [pub.size for pub in pubs])
        batches: dict[tuple[int, int], list[int]] = {}
        for i, pub in enumerate(pubs):
            batches.setdefault((id(pub.circuit), pub.shots), []).append(i)
        results = {}
        for (_, each), batch in batches.items():
            circuit = pubs[batch[0]].circuit
            order = tuple(parameter.name for parameter in circuit.parameters)
            values = [_values(pubs[i], order) for i in batch]
            scale = None
            if self.burst:
                when = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in batch])
                inside = (self.burst[0] <= when / starts[-1]) & (when / starts[-1] < self.burst[1])
                scale = np.where(inside, self.burst[2], 1.0)
            rows = self.device.sample(circuit, np.concatenate(values), each, self.rng, scale)
            packed = _packed(rows)
            for i, part in zip(
                batch, np.split(packed, np.cumsum([*map(len, values)])), strict=False
            ):
                bits = BitArray(part.reshape(*pubs[i].shape, each, -1), rows.shape[-1])
                data = DataBin(**{circuit.cregs[0].name: bits}, shape=pubs[i].shape)
                results[i] = SamplerPubResult(data)
        return finished(PrimitiveResult([results[i] for i in range(len(pubs))]))


class DeviceBackend(AerSimulator):
    """A device in the one form whose noise Runtime's local mode keeps: an ``AerSimulator``.

    Args:
        device: The device.
        scales: The rows of the first circuit are split into as many equal stretches, and each has
            its noise multiplied by one of these.
    """

    def __init__(self, device: Device, scales: Sequence[float] | None = None) -> None:
        super().__init__(target=device.target)
        self.device, self.scales = device, scales
        self.shots_run: list[int] = []

    def __deepcopy__(self, memo: Any) -> DeviceBackend:
        return self

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> Any:
        """Answer Aer's sampler."""
        rows = []
        shots = options["shots"]
        rng = np.random.default_rng(options["seed_simulator"])
        for circuit, binds in zip(circuits, parameter_binds, strict=True):
            values = np.array([binds[p] for p in circuit.parameters]).T
            scale = None
            if self.scales is not None and not self.shots_run:
                scale = np.repeat(self.scales, len(values) // len(self.scales))
            self.shots_run.append(len(values) * shots)
            bits = self.device.sample(circuit, values, shots, rng, scale)
            for row in _packed(bits):
                memory = ["0x" + text for text in row.tobytes().hex(" ", row.shape[1]).split()]
                data = SimpleNamespace(memory=memory)
                rows.append(SimpleNamespace(status="DONE", shots=shots, data=data))
        return finished(SimpleNamespace(results=rows, metadata={}))
