"""A wide synthetic device for Clifford circuits, sampled with Stim."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import stim
from devices import line_target
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPub,
    SamplerPubResult,
)
from simulator import DeviceBackend, finished

_TURNS = np.array(["I", "S", "Z", "S_DAG"])


class CliffordDevice:
    """A cz line with depolarizing noise, a tenth of it on each pulse, and readout error."""

    def __init__(self, width: int, error: float, readout: float) -> None:
        self.target, self.error, self.readout = line_target(width, "cz"), error, readout

    def sample(
        self, circuit: QuantumCircuit, values: np.ndarray, shots: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return bits of shape (rows, shots, clbits). All angles must be quarter turns."""
        column = {p: i for i, p in enumerate(circuit.parameters)}
        index = {q: i for i, q in enumerate(circuit.qubits)}
        lines, free, measured = [], [], {}
        for item in circuit.data:
            qubits = " ".join(str(index[q]) for q in item.qubits)
            if item.name == "rz" and isinstance(item.params[0], ParameterExpression):
                lines.append(f"%s {qubits}")
                free.append(column[item.params[0]])
            elif item.name == "rz":
                lines.append(f"{_quarter_turns(np.array(item.params[0]))} {qubits}")
            elif item.name in ("sx", "x"):
                gate = "SQRT_X" if item.name == "sx" else "X"
                lines.append(f"{gate} {qubits}\nDEPOLARIZE1({self.error / 10}) {qubits}")
            elif item.name == "cz":
                lines.append(f"CZ {qubits}\nDEPOLARIZE2({self.error}) {qubits}")
            elif item.name == "measure":
                measured[circuit.find_bit(item.clbits[0]).index] = qubits
        lines.append(f"M({self.readout}) " + " ".join(measured[c] for c in sorted(measured)))
        text = "\n".join(lines)
        programs = (stim.Circuit(text % tuple(_quarter_turns(row[free]))) for row in values)
        seeds = rng.integers(2**63, size=len(values)).tolist()
        pairs = zip(programs, seeds, strict=True)
        return np.array([program.compile_sampler(seed=s).sample(shots) for program, s in pairs])


def _quarter_turns(angles: np.ndarray) -> Any:
    turns = np.round(angles / (np.pi / 2))
    if not np.allclose(turns * np.pi / 2, angles, atol=1e-4):
        raise ValueError("The circuit is not Clifford.")
    return _TURNS[turns.astype(int) % 4].tolist()


class CliffordSampler(BaseSamplerV2):
    """A sampler on a `CliffordDevice`."""

    def __init__(self, device: CliffordDevice, seed: Any = None) -> None:
        self.device, self.rng = device, np.random.default_rng(seed)

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        """Sample the PUBs."""
        results = []
        for pub in (SamplerPub.coerce(pub, shots) for pub in pubs):
            values = pub.parameter_values.as_array(pub.circuit.parameters)
            bits = self.device.sample(pub.circuit, values, pub.shots, self.rng)
            array = BitArray.from_bool_array(bits, order="little")
            results.append(SamplerPubResult(DataBin(meas=array, shape=pub.shape)))
        return finished(PrimitiveResult(results))


class CliffordBackend(DeviceBackend):
    """A `CliffordDevice` for Runtime's local mode."""

    def sample(self, circuit: QuantumCircuit, values: np.ndarray, shots: int) -> Any:
        """Return each row's outcomes as integers."""
        bits = self.device.sample(circuit, values, shots, np.random.default_rng())
        packed = np.packbits(bits, axis=-1, bitorder="little")
        return [[int.from_bytes(shot.tobytes(), "little") for shot in row] for row in packed]


def kicked_ising(width: int, steps: int, angle: Any = np.pi / 2) -> QuantumCircuit:
    """Return Trotter steps on a line in native gates: rx(angle), and then cz on every bond."""
    circuit = QuantumCircuit(width)
    bonds = list(pairwise(range(width)))
    for _ in range(steps):
        for qubit in range(width):
            circuit.rz(np.pi / 2, qubit)
            circuit.sx(qubit)
            circuit.rz(angle + np.pi, qubit)
            circuit.sx(qubit)
            circuit.rz(np.pi / 2, qubit)
        for bond in [*bonds[::2], *bonds[1::2]]:
            circuit.cz(*bond)
    return circuit
