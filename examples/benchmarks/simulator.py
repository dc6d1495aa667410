"""An exact simulator of small noisy devices, batched over parameter rows.

The small suite needs thousands of runs and noise that depends on a gate's history, and Aer gives
neither. States are vectors of Pauli expectation values. tests/test_benchmarks.py checks the
probabilities against Aer's density matrix.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression
from qiskit.circuit.library import RZZGate, get_standard_gate_name_mapping
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPub,
    SamplerPubResult,
)
from qiskit.quantum_info import PTM, PauliList
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator


def transfer_matrix(channel: Any) -> np.ndarray:
    """Return the real Pauli transfer matrix of a gate or channel."""
    return np.ascontiguousarray(PTM(channel).data.real)


@cache
def _ideal(name: str) -> np.ndarray:
    return transfer_matrix(get_standard_gate_name_mapping()[name])


@cache
def _zz(angle: float) -> np.ndarray:
    return transfer_matrix(RZZGate(angle))


@dataclass
class Device:
    """A line of qubits and its noise. It sees circuits, never noise factors.

    Attributes:
        target: The native gates.
        errors: The transfer matrix that follows each noisy ``(gate name, qubits)``.
        readout: Shape (qubits, 2, 2), indexed ``[measured, prepared]``.
        repeat_scale: Entry k scales the error of a two-qubit gate that follows k others on the
            same pair with no other two-qubit gate between. The last entry serves beyond.
        crosstalk: Entry k is the ZZ angle that such a gate puts on each coupled qubit.
    """

    target: Target
    errors: dict[tuple[str, tuple[int, ...]], np.ndarray]
    readout: np.ndarray
    repeat_scale: tuple[float, ...] = (1.0,)
    crosstalk: tuple[float, ...] = ()

    def probabilities(
        self, circuit: QuantumCircuit, values: np.ndarray, scale: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the outcome probabilities, shape (rows, 2**clbits).

        Args:
            circuit: A native circuit whose parameters are bare rz angles.
            values: Shape (rows, parameters).
            scale: Shape (rows,). Multiplies each row's two-qubit errors.
        """
        width = len(self.readout)
        state = _State(width, len(values))
        column = {p: i for i, p in enumerate(circuit.parameters)}
        index = {q: i for i, q in enumerate(circuit.qubits)}
        last: list[tuple[set[int], int]] = [(set(), 0)] * width
        measured = {}
        for item in circuit.data:
            name = item.name
            if name in ("barrier", "delay"):
                continue
            qubits = tuple(index[q] for q in item.qubits)
            if name == "rz":
                angle = item.params[0]
                free = isinstance(angle, ParameterExpression)
                state.rotate(qubits[0], values[:, column[angle]] if free else angle)
            elif name == "measure":
                measured[circuit.find_bit(item.clbits[0]).index] = qubits[0]
            elif len(qubits) == 1:
                error = self.errors.get((name, qubits))
                state.one(qubits[0], _ideal(name) if error is None else error @ _ideal(name))
            else:
                pair = set(qubits)
                again = all(last[q][0] == pair for q in qubits)
                repeats = last[qubits[0]][1] + 1 if again else 0
                last[qubits[0]] = last[qubits[1]] = (pair, repeats)
                self._two_qubit_gate(state, name, qubits, repeats, scale)
        return state.measure(self.readout, [measured[c] for c in sorted(measured)])

    def sample(
        self,
        circuit: QuantumCircuit,
        values: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        scale: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return bits of shape (rows, shots, clbits). Arguments are as for `probabilities`."""
        edges = np.cumsum(self.probabilities(circuit, values, scale)[:, :-1], axis=1)
        outcomes = np.array([np.searchsorted(row, rng.random(shots), "right") for row in edges])
        return outcomes[..., None] >> np.arange(circuit.num_clbits) & 1 == 1

    def _two_qubit_gate(
        self, state: _State, name: str, qubits: tuple[int, ...], repeats: int, scale: Any
    ) -> None:
        strength = self.repeat_scale[min(repeats, len(self.repeat_scale) - 1)]
        if scale is not None:
            strength = strength * scale[:, None, None]
        error = np.eye(16) + strength * (self.errors[name, qubits] - np.eye(16))
        state.two(qubits, error @ _ideal(name))
        if self.crosstalk:
            angle = self.crosstalk[min(repeats, len(self.crosstalk) - 1)]
            for low in (min(qubits) - 1, max(qubits)):
                if 0 <= low < len(self.readout) - 1:
                    state.two((low, low + 1), _zz(angle))


class _State:
    """Rows of Pauli vectors on a line. Gates are multiplied together until they must be applied."""

    def __init__(self, width: int, rows: int) -> None:
        vector = np.ones(1)
        for _ in range(width):
            vector = np.kron(vector, [1.0, 0.0, 0.0, 1.0])
        self.vector = np.tile(vector, (rows, 1))
        self.rows = rows
        self.singles = [np.eye(4)] * width
        self.pairs: dict[int, np.ndarray] = {}

    def one(self, qubit: int, matrix: np.ndarray) -> None:
        self.singles[qubit] = matrix @ self.singles[qubit]

    def rotate(self, qubit: int, angle: Any) -> None:
        matrix = np.zeros((*np.shape(angle), 4, 4))
        matrix[..., 0, 0] = matrix[..., 3, 3] = 1
        matrix[..., 1, 1] = matrix[..., 2, 2] = np.cos(angle)
        matrix[..., 2, 1] = np.sin(angle)
        matrix[..., 1, 2] = -matrix[..., 2, 1]
        self.one(qubit, matrix)

    def two(self, qubits: tuple[int, ...], matrix: np.ndarray) -> None:
        low = min(qubits)
        if qubits[0] != low:
            swap = np.arange(16).reshape(4, 4).T.ravel()
            matrix = matrix[..., swap, :][..., swap]
        for other in (low - 1, low + 1):
            if other in self.pairs:
                self._apply(other, self.pairs.pop(other))
        high, rest = self.singles[low + 1], self.singles[low]
        both = high[..., :, None, :, None] * rest[..., None, :, None, :]
        matrix = matrix @ both.reshape(*both.shape[:-4], 16, 16)
        self.pairs[low] = matrix @ self.pairs[low] if low in self.pairs else matrix
        self.singles[low] = self.singles[low + 1] = np.eye(4)

    def _apply(self, low: int, matrix: np.ndarray) -> None:
        size = matrix.shape[-1]
        if low == 0:
            vector = self.vector.reshape(self.rows, -1, size) @ np.swapaxes(matrix, -1, -2)
        else:
            vector = matrix[..., None, :, :] @ self.vector.reshape(self.rows, -1, size, 4**low)
        self.vector = vector.reshape(self.rows, -1)

    def measure(self, readout: np.ndarray, qubits: list[int]) -> np.ndarray:
        for low, matrix in self.pairs.items():
            self._apply(low, matrix)
        project = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])
        for qubit, single in enumerate(self.singles):
            matrix = readout[qubit] @ project @ single
            vector = matrix[..., None, :, :] @ self.vector.reshape(self.rows, -1, 4, 2**qubit)
            self.vector = vector.reshape(self.rows, -1)
        outcomes = np.arange(self.vector.shape[1])
        kept = sum((outcomes >> q & 1) << bit for bit, q in enumerate(qubits))
        result = np.clip(self.vector, 0, None) @ (kept[:, None] == np.arange(2 ** len(qubits)))
        return result / result.sum(axis=1, keepdims=True)


def measured(circuit: QuantumCircuit, group: PauliList) -> QuantumCircuit:
    """Return the circuit rotated into the basis of some Paulis, and measured."""
    circuit = circuit.copy()
    for qubit in np.flatnonzero(group.x.any(axis=0)).tolist():
        if group.z[:, qubit].any():
            circuit.sdg(qubit)
        circuit.h(qubit)
    circuit.measure_all()
    return circuit


def finished(result: Any) -> Any:
    """Wrap a result as a job that is already done."""
    return SimpleNamespace(result=lambda: result, status=lambda: "DONE", job_id=lambda: "simulated")


def _values(pub: SamplerPub, order: tuple[str, ...]) -> np.ndarray:
    """Return a PUB's values, shape (rows, parameters). ``as_array`` is slow, so it is spared."""
    known = pub.parameter_values.data.get(order)
    return (pub.parameter_values.as_array(order) if known is None else known).reshape(pub.size, -1)


class DeviceSampler(BaseSamplerV2):
    """A sampler on a `Device` or a `PauliDevice`.

    Args:
        device: The device.
        seed: Fixes the samples.
        burst: ``(start, end, scale)``. Between these fractions of each job, two-qubit errors are
            ``scale`` times larger.
    """

    def __init__(
        self, device: Any, seed: Any = None, burst: tuple[float, float, float] | None = None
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
            for i, part in zip(batch, np.split(rows, np.cumsum([*map(len, values)])), strict=False):
                bits = BitArray.from_bool_array(part, "little").reshape(*pubs[i].shape)
                data = DataBin(**{circuit.cregs[0].name: bits}, shape=pubs[i].shape)
                results[i] = SamplerPubResult(data)
        return finished(PrimitiveResult([results[i] for i in range(len(pubs))]))


class DeviceBackend(AerSimulator):
    """A device in the one form whose noise Runtime's local mode keeps: an ``AerSimulator``.

    Args:
        device: A `Device` or a `PauliDevice`.
        scales: The rows of the first circuit are split into as many equal stretches, and each has
            its noise multiplied by one of these.
    """

    def __init__(self, device: Any, scales: Sequence[float] | None = None) -> None:
        super().__init__(target=device.target)
        self.device, self.scales = device, scales
        self.shots_run: list[int] = []

    def __deepcopy__(self, memo: Any) -> DeviceBackend:
        return self

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> Any:
        """Answer Aer's sampler."""
        rows, shots = [], options["shots"]
        rng = np.random.default_rng(options["seed_simulator"])
        for circuit, binds in zip(circuits, parameter_binds, strict=True):
            values, scale = np.array([binds[p] for p in circuit.parameters]).T, None
            if self.scales is not None and not self.shots_run:
                scale = np.repeat(self.scales, len(values) // len(self.scales))
            self.shots_run.append(len(values) * shots)
            bits = self.device.sample(circuit, values, shots, rng, scale)
            for row in np.packbits(bits, axis=-1, bitorder="little")[..., ::-1]:
                memory = ["0x" + text for text in row.tobytes().hex(" ", row.shape[1]).split()]
                data = SimpleNamespace(memory=memory)
                rows.append(SimpleNamespace(status="DONE", shots=shots, data=data))
        return finished(SimpleNamespace(results=rows, metadata={}))
