"""What every simulated device has: a target, readout errors, and rows of shots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

_CIRCUITS_KEPT = 20


@dataclass
class Device(ABC):
    """A simulated device.

    Attributes:
        target: The native gates, and the errors that the device reports.
        readout: Shape (qubits, 2): the probability of misreading a 0 and a 1.
    """

    target: Target
    readout: np.ndarray
    _known: dict[int, tuple[QuantumCircuit, Any]] = field(
        default_factory=dict, init=False, repr=False
    )

    def sample(
        self,
        circuit: QuantumCircuit,
        values: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        scale: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return bits of shape (rows, shots, clbits).

        Args:
            circuit: A native circuit, which must not change. The devices of this folder take
                only bare rz angles as parameters.
            values: Shape (rows, parameters).
            shots: Those of each row.
            rng: Draws them.
            scale: Shape (rows,). Multiplies each row's noise.
        """
        program = self.program(circuit)
        bits = self._outcomes(program, values, shots, rng, scale)
        up, down = self.readout[program.measured].T.astype(np.float32)
        return bits ^ (rng.random(bits.shape, np.float32) < np.where(bits, down, up))

    def program(self, circuit: QuantumCircuit) -> Any:
        """Return a circuit as the device has read it. Its `measured` is the qubit of each bit."""
        if id(circuit) not in self._known:
            if len(self._known) == _CIRCUITS_KEPT:
                self._known.clear()
            self._known[id(circuit)] = circuit, self._read(circuit)  # Its id stays taken.
        return self._known[id(circuit)][1]

    @abstractmethod
    def _read(self, circuit: QuantumCircuit) -> Any: ...

    @abstractmethod
    def _outcomes(
        self,
        program: Any,
        values: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        scale: np.ndarray | None,
    ) -> np.ndarray:
        """Return what `sample` does, without readout error."""
