"""Sampling on local simulators, with independent and repeatable random numbers.

The stock samplers give every PUB one seed, which correlates the noise factors, and rebuild a
device's whole noise model on each run.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BitArray, SamplerPub, StatevectorSampler
from qiskit_aer import AerSimulator

from ..circuits.slot_circuit import REGISTER, is_dynamic, result_width
from ..data import group_by
from .aer import AerRunner
from .backends import BackgroundJob

#: Samples a circuit: (circuit, values by name, shots, rng) to bits, shape (rows, shots, bytes).
Simulate = Callable[[QuantumCircuit, dict[str, np.ndarray], int, np.random.Generator], np.ndarray]


def simulate_statevector(
    circuit: QuantumCircuit, values: dict[str, np.ndarray], shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Sample with ``StatevectorSampler``. Given a generator, it draws each row afresh."""
    if is_dynamic(circuit):  # It has one state for all shots, so Aer takes its place.
        simulator = AerSimulator()
        native = transpile(circuit, simulator, optimization_level=0, qubits_initially_zero=False)
        return AerRunner(simulator)(native, values, shots, rng)
    bound = {tuple(values): np.column_stack(list(values.values()))}
    result = StatevectorSampler(seed=rng).run([(circuit, bound, shots)]).result()
    return np.asarray(result[0].data[REGISTER].array)


class LocalJob(BackgroundJob):
    """Simulates PUBs. Those of one seed are one circuit's, and run as a batch."""

    def __init__(
        self, simulate: Simulate, pubs: Sequence[SamplerPub], seeds: Sequence[int]
    ) -> None:
        self._simulate = replace(simulate) if isinstance(simulate, AerRunner) else simulate
        self._pubs, self._seeds = pubs, seeds
        super().__init__()

    def _sample(self) -> list[BitArray]:
        pubs, found = self._pubs, {}
        for (seed,), members in group_by(np.array(self._seeds)):
            self._check_cancelled()
            circuit, shots = pubs[members[0]].circuit, pubs[members[0]].shots
            (names,) = pubs[members[0]].parameter_values.data
            parts = [pubs[i].parameter_values.data[names] for i in members]
            values = dict(zip(names, np.vstack(parts).T, strict=True))
            bits = self._simulate(circuit, values, shots, np.random.default_rng(seed))
            self.done += len(bits)
            edges = np.cumsum([len(part) for part in parts])[:-1]
            for i, part in zip(members.tolist(), np.split(bits, edges), strict=True):
                found[i] = BitArray(part, result_width(circuit))
        self._pubs = ()  # The job outlives its angles, which are large.
        return [found[i] for i in range(len(found))]
