"""A simulated device for dynamic circuits, as a sampler."""

from __future__ import annotations

from collections.abc import Callable, Iterable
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
from simulator.primitives import _packed, _values, finished

from feedforward.noise import Noise
from feedforward.program import Program, schedule
from feedforward.trajectories import sample_trajectories

#: Takes a program, rows of parameter values and the shots of each, and returns their bits.
Simulator = Callable[[Program, np.ndarray, int, np.random.Generator], np.ndarray]


class DynamicSampler(BaseSamplerV2):
    """A sampler that measures, resets and branches, and returns every register.

    Args:
        noise: What is true of the device.
        seed: Fixes the samples.
        simulator: `sample_trajectories`, or `sample_frames` for wide Clifford circuits.
    """

    def __init__(
        self, noise: Noise, seed: Any = None, simulator: Simulator = sample_trajectories
    ) -> None:
        self.noise, self.simulator, self.target = noise, simulator, noise.target()
        self.rng = np.random.default_rng(seed)

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        """Sample the PUBs, those with the same circuit in one batch."""
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        batches: dict[tuple[int, int], list[int]] = {}
        for i, pub in enumerate(pubs):
            if pub.shots is None:
                raise ValueError("Give the shots, in the PUB or to run().")
            batches.setdefault((id(pub.circuit), pub.shots), []).append(i)
        programs = [schedule(pubs[batch[0]].circuit, self.noise) for batch in batches.values()]
        results = {}
        for batch, program in zip(batches.values(), programs, strict=True):
            results.update(zip(batch, self._sample([pubs[i] for i in batch], program), strict=True))
        return finished(PrimitiveResult([results[i] for i in range(len(pubs))]))

    def _sample(self, pubs: list[SamplerPub], program: Program) -> Iterable[SamplerPubResult]:
        circuit, shots = pubs[0].circuit, pubs[0].shots
        order = tuple(parameter.name for parameter in circuit.parameters)
        values = np.concatenate([_values(pub, order) for pub in pubs])
        bits = self.simulator(program, values, shots, self.rng)
        packed = [_packed(bits[..., [circuit.find_bit(b).index for b in r]]) for r in circuit.cregs]
        start = 0
        for pub in pubs:
            data = {}
            for register, rows in zip(circuit.cregs, packed, strict=True):
                own = rows[start : start + pub.size].reshape(*pub.shape, shots, -1)
                data[register.name] = BitArray(own, register.size)
            start += pub.size
            yield SamplerPubResult(DataBin(**data, shape=pub.shape))
