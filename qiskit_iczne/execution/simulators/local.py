"""Sampling on local simulators, with independent and repeatable random numbers.

The stock samplers give every PUB one seed, which correlates the noise factors, and rebuild a
device's whole noise model on each run.
"""

from collections.abc import Callable, Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BitArray, SamplerPub, StatevectorSampler
from qiskit_aer import AerSimulator

from ...arrays import group_by
from ...circuits.template_circuit import REGISTER, is_dynamic, result_width
from ..backends import BackgroundJob
from .aer import AerRunner
from .mid_circuit import with_plain_readings

#: Samples a circuit: (circuit, values by name, shots, rng) to bits, shape (rows, shots, bytes).
Simulate = Callable[[QuantumCircuit, dict[str, np.ndarray], int, np.random.Generator], np.ndarray]
#: Groups of equal rows run as one batch, each with the shots of the largest group. A group joins
#: a batch if it has about this share of the largest group's rows, or more.
_ALIKE = 0.75
#: The most simulations between two progress updates or checks for cancellation.
_BATCH = 128


def simulate_statevector(
    circuit: QuantumCircuit, values: dict[str, np.ndarray], shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Sample with ``StatevectorSampler``. Given a generator, it draws each row afresh."""
    if is_dynamic(circuit):  # StatevectorSampler has one state for all shots, so use Aer.
        simulator = AerSimulator()
        plain = with_plain_readings(circuit)
        native = transpile(plain, simulator, optimization_level=0, qubits_initially_zero=False)
        return AerRunner(simulator)(native, values, shots, rng)
    bound = {tuple(values): np.column_stack(list(values.values()))}
    result = StatevectorSampler(seed=rng).run([(circuit, bound, shots)]).result()
    return np.asarray(result[0].data[REGISTER].array)


def _batches_of_equal_rows(rows: np.ndarray) -> list[list[list[int]]]:
    """Group the indices of equal rows, and batch the groups. Each batch has its largest first."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(rows):
        groups.setdefault(row.tobytes(), []).append(number)
    batches: list[list[list[int]]] = []
    for group in sorted(groups.values(), key=len, reverse=True):
        last = batches[-1] if batches else []
        if not last or len(last) == _BATCH or 1 + len(group) < _ALIKE * len(last[0]):
            batches.append([])
        batches[-1].append(group)
    return batches


class LocalJob(BackgroundJob):
    """Simulates PUBs. PUBs with the same seed have the same circuit, and run together."""

    def __init__(
        self, simulate: Simulate, pubs: Sequence[SamplerPub], seeds: Sequence[int]
    ) -> None:
        self._simulate = simulate
        self._pubs, self._seeds = pubs, seeds
        super().__init__()

    def _sample(self) -> list[BitArray]:
        pubs, found = self._pubs, {}
        for (seed,), members in group_by(np.array(self._seeds)):
            self._check_cancelled()
            circuit, shots = pubs[members[0]].circuit, pubs[members[0]].shots
            (names,) = pubs[members[0]].parameter_values.data
            parts = [pubs[i].parameter_values.data[names] for i in members]
            bits = self._sample_rows(circuit, names, np.vstack(parts), shots, seed)
            edges = np.cumsum([len(part) for part in parts])[:-1]
            for i, part in zip(members.tolist(), np.split(bits, edges), strict=True):
                found[i] = BitArray(part, result_width(circuit))
        self._pubs = ()  # The job outlives its angles, which are large.
        return [found[i] for i in range(len(found))]

    def _sample_rows(
        self, circuit: QuantumCircuit, names: Sequence[str], rows: np.ndarray, shots: int, seed: int
    ) -> np.ndarray:
        """Simulate equal rows once, and share the shots out among them."""
        rng = np.random.default_rng(seed)
        size = -(-result_width(circuit) // 8)
        bits = np.empty((len(rows), shots, size), np.uint8)
        for batch in _batches_of_equal_rows(rows):
            self._check_cancelled()
            values = dict(zip(names, rows[[equal[0] for equal in batch]].T, strict=True))
            found = self._simulate(circuit, values, len(batch[0]) * shots, rng)
            for equal, together in zip(batch, found, strict=True):
                bits[equal] = together.reshape(-1, shots, size)[: len(equal)]
                self.done += len(equal)
        return bits
