"""Sampling on local simulators, with independent and repeatable random numbers.

The stock samplers give every PUB one seed, which correlates the noise factors, and rebuild a
device's whole noise model on each run.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, SamplerPub, SamplerPubResult, StatevectorSampler
from qiskit.providers import BackendV2, Options
from qiskit_aer import AerError, AerSimulator
from qiskit_aer.noise import NoiseModel

from ..circuits.slot_circuit import REGISTER
from ..data import group_by
from .noise import NarrowedNoise, device_noise
from .status import Status

#: Aer starts each row's random stream this many shots after the previous row's.
_AER_ROW_STRIDE = 2113
#: One call to Aer binds at most about so many instructions, which bounds its memory.
_AER_INSTRUCTIONS = 2_000_000
#: Left alone, Aer merges gates only from this width, though with noise it pays far sooner.
_AER_FUSES_FROM = 15
#: Aer's density matrix takes all of these.
_DEVICE_GATES = {"rz", "sx", "x", "rx", "id", "cx", "cz", "ecr", "rzz", "barrier", "measure"}
#: Samples a circuit: (circuit, values by name, shots, rng) to bits, shape (rows, shots, bytes).
Simulate = Callable[[QuantumCircuit, dict[str, np.ndarray], int, np.random.Generator], np.ndarray]


def simulate_statevector(
    circuit: QuantumCircuit, values: dict[str, np.ndarray], shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Sample with ``StatevectorSampler``. Given a generator, it draws each row afresh."""
    bound = {tuple(values): np.column_stack(list(values.values()))}
    result = StatevectorSampler(seed=rng).run([(circuit, bound, shots)]).result()
    return np.asarray(result[0].data[REGISTER].array)


def _tuning(
    simulator: AerSimulator, circuit: QuantumCircuit, shots: int, noise: NoiseModel | None
) -> dict[str, Any]:
    """Return settings that suit many rows of few shots, where the user has chosen none."""
    tuning: dict[str, Any] = {"max_parallel_experiments": 0}
    if noise is not None and _DEVICE_GATES.issuperset(circuit.count_ops()):
        if circuit.num_clbits < _AER_FUSES_FROM:
            tuning |= {"fusion_threshold": 1, "fusion_max_qubit": 2}
        if 2**circuit.num_clbits <= min(4 * shots, 2**10):
            tuning["method"] = "density_matrix"
    defaults = _default_options()
    return {k: value for k, value in tuning.items() if simulator.options.get(k) == defaults.get(k)}


@cache
def _default_options() -> Options:
    return AerSimulator().options


@dataclass(frozen=True)
class AerRunner:
    """Samples on Aer. It reads the noise model once, so each job takes its own copy.

    Attributes:
        backend: An ``AerSimulator``, or a fake backend whose noise is simulated.
        run_options: Further options for Aer.
    """

    backend: BackendV2
    run_options: dict[str, Any] = field(default_factory=dict)
    _errors: list[dict[str, Any]] = field(default_factory=list, init=False)

    def __call__(
        self,
        circuit: QuantumCircuit,
        values: dict[str, np.ndarray],
        shots: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Sample the rows."""
        simulator = self.backend if isinstance(self.backend, AerSimulator) else AerSimulator()
        options = self.run_options | {"noise_model": self._noise(circuit)}
        options = _tuning(simulator, circuit, shots, options["noise_model"]) | options
        rows, size = len(next(iter(values.values()))), -(-circuit.num_clbits // 8)
        # Rows with more shots than the stride would share random numbers, so they run apart.
        step = 1 if shots > _AER_ROW_STRIDE else max(1, _AER_INSTRUCTIONS // len(circuit.data))
        packed = []
        for start in range(0, rows, step):
            binds = {p: values[p.name][start : start + step] for p in circuit.parameters}
            options |= {"shots": shots, "memory": True, "seed_simulator": int(rng.integers(2**62))}
            result = simulator.run([circuit], parameter_binds=[binds], **options).result()
            for row in result.results:
                if not getattr(row.data, "memory", None):
                    raise AerError(f"Simulation failed: {row.status}")
                outcomes = {text: int(text, 16).to_bytes(size) for text in set(row.data.memory)}
                packed.append(b"".join(map(outcomes.__getitem__, row.data.memory)))
            if not result.results:
                raise AerError(f"Simulation failed: {result.status}")
        return np.frombuffer(b"".join(packed), np.uint8).reshape(rows, shots, size)

    def _noise(self, circuit: QuantumCircuit) -> NoiseModel | None:
        """Return the noise of the circuit's own qubits, since a whole device's is slow."""
        measured = circuit.data[-circuit.num_clbits :]
        qubits = {circuit.find_bit(item.qubits[0]).index for item in measured}
        given = self.run_options.get("noise_model", self.backend.options.get("noise_model"))
        if given is None:
            simulated = isinstance(self.backend, AerSimulator)
            return None if simulated else device_noise(self.backend.target, qubits)
        if "delay" in circuit.count_ops():  # Aer adds a delay's noise to the model it is given.
            return given
        if not self._errors:
            self._errors.extend(given.to_dict()["errors"])
        return NarrowedNoise(given, self._errors, qubits)


class LocalJob:
    """Samples PUBs in the background. Those of one seed are one circuit's, and run as a batch."""

    def __init__(
        self, simulate: Simulate, pubs: Sequence[SamplerPub], seeds: Sequence[int]
    ) -> None:
        self._id = f"local-{uuid.uuid4()}"
        self._stop = threading.Event()
        simulate = replace(simulate) if isinstance(simulate, AerRunner) else simulate
        self.done, self.total = 0, sum(pub.size for pub in pubs)
        executor = ThreadPoolExecutor(1, "iczne-simulator")
        self._future = executor.submit(lambda: dict(self._sample(simulate, pubs, seeds)))
        executor.shutdown(wait=False)

    def _sample(
        self, simulate: Simulate, pubs: Sequence[SamplerPub], seeds: Sequence[int]
    ) -> Iterator[tuple[int, SamplerPubResult]]:
        for (seed,), members in group_by(np.array(seeds)):
            if self._stop.is_set():
                raise CancelledError
            circuit, shots = pubs[members[0]].circuit, pubs[members[0]].shots
            (names,) = pubs[members[0]].parameter_values.data
            parts = [pubs[i].parameter_values.data[names] for i in members]
            values = dict(zip(names, np.vstack(parts).T, strict=True))
            bits = simulate(circuit, values, shots, np.random.default_rng(seed))
            self.done += len(bits)
            edges = np.cumsum([len(part) for part in parts])[:-1]
            for i, part in zip(members.tolist(), np.split(bits, edges), strict=True):
                data = DataBin(**{REGISTER: BitArray(part, circuit.num_clbits)}, shape=(len(part),))
                yield i, SamplerPubResult(data)

    def job_id(self) -> str:
        """Return an id that means nothing outside this process."""
        return self._id

    def result(self) -> list[SamplerPubResult]:
        """Wait for the results."""
        results = self._future.result()
        return [results[i] for i in range(len(results))]

    def status(self) -> Status:
        """Return the status."""
        if self._future.done() and self._future.exception() is None:
            return Status.DONE
        if self._stop.is_set():
            return Status.CANCELLED
        return Status.ERROR if self._future.done() else Status.RUNNING

    def cancel(self) -> None:
        """Stop after the circuit in hand."""
        self._stop.set()
