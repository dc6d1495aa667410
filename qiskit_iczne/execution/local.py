"""Sampling on local simulators, with independent and repeatable random numbers.

The stock samplers give every PUB one seed, which correlates the noise factors, and rebuild a
device's whole noise model on each run.
"""

from __future__ import annotations

import copy
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, SamplerPub, SamplerPubResult, StatevectorSampler
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target
from qiskit_aer import AerError, AerSimulator
from qiskit_aer.noise import NoiseModel

from ..analysis.design import group_by
from ..experiment.template import REGISTER
from .status import Status

#: Aer starts each row's random stream this many shots after the previous row's.
_AER_ROW_STRIDE = 2113
#: One call to Aer binds at most about so many instructions, which bounds its memory.
_AER_INSTRUCTIONS = 2_000_000
#: Samples a circuit: (circuit, values by name, shots, rng) to bits, shape (rows, shots, bytes).
Simulate = Callable[[QuantumCircuit, dict[str, np.ndarray], int, np.random.Generator], np.ndarray]


def simulate_statevector(
    circuit: QuantumCircuit, values: dict[str, np.ndarray], shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Sample with ``StatevectorSampler``. Given a generator, it draws each row afresh."""
    bound = {tuple(values): np.column_stack(list(values.values()))}
    result = StatevectorSampler(seed=rng).run([(circuit, bound, shots)]).result()
    return np.asarray(result[0].data[REGISTER].array)


@dataclass(frozen=True)
class AerRunner:
    """Samples on Aer.

    Attributes:
        backend: An ``AerSimulator``, or a fake backend whose noise is simulated.
        run_options: Further options for Aer.
    """

    backend: BackendV2
    run_options: dict[str, Any] = field(default_factory=dict)

    def __call__(
        self,
        circuit: QuantumCircuit,
        values: dict[str, np.ndarray],
        shots: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Sample the rows."""
        simulator, options = self.backend, dict(self.run_options)
        if not hasattr(simulator, "available_methods"):
            simulator = AerSimulator()
            options.setdefault("noise_model", self._device_noise(circuit))
        if simulator.options.get("max_parallel_experiments") in (None, 1):
            options.setdefault("max_parallel_experiments", 0)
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

    def _device_noise(self, circuit: QuantumCircuit) -> NoiseModel:
        own = self.backend.options.get("noise_model")
        measured = circuit.data[-circuit.num_clbits :]
        qubits = {circuit.find_bit(item.qubits[0]).index for item in measured}
        return own if own is not None else _noise_model(_Patch(self.backend.target, qubits))


class _Patch(BackendV2):
    """A few qubits of a device, for Aer to build their noise from. Equal patches share it."""

    def __init__(self, whole: Target, qubits: set[int]) -> None:
        super().__init__()
        properties = whole.qubit_properties
        self._target = Target(num_qubits=whole.num_qubits, dt=whole.dt, qubit_properties=properties)
        content: list[Any] = [whole.dt, whole.num_qubits]
        content += [repr(properties[q]) for q in sorted(qubits)] if properties else []
        for name in sorted(whole.operation_names):
            kept = {q: copy.copy(p) for q, p in whole[name].items() if q and qubits.issuperset(q)}
            if kept:
                self._target.add_instruction(whole.operation_from_name(name), kept, name=name)
                content += [(name, q, p and (p.error, p.duration)) for q, p in kept.items()]
        self._content = tuple(content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Patch) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def target(self) -> Target:
        return self._target

    @property
    def max_circuits(self) -> None:
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        raise TypeError("A patch describes noise, and runs nothing.")


@lru_cache(maxsize=16)
def _noise_model(patch: _Patch) -> NoiseModel:
    return NoiseModel.from_backend(patch)


class LocalJob:
    """Samples PUBs in the background. Those of one seed are one circuit's, and run as a batch."""

    def __init__(
        self, simulate: Simulate, pubs: Sequence[SamplerPub], seeds: Sequence[int]
    ) -> None:
        self._id = f"local-{uuid.uuid4()}"
        self._stop = threading.Event()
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
