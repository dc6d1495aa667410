"""Backends and gates as other people write them."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Statevector
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error


class AddsErrors(AerSimulator):
    """Puts an error of its own after each two-qubit gate."""

    def run(self, circuits, **options):
        changed = []
        for circuit in [circuits] if isinstance(circuits, QuantumCircuit) else circuits:
            changed.append(noisy := circuit.copy_empty_like())
            for item in circuit.data:
                noisy.append(item)
                if len(item.qubits) == 2 and item.name != "barrier":
                    noisy.append(depolarizing_error(0.1, 2), item.qubits)
        return super().run(changed, **options)


class CountsOnly(BackendV2):
    """A noiseless device that takes native circuits, 40 at a time, and no option but shots."""

    max_circuits = 40

    def __init__(self, target=None):
        super().__init__(name="counts_only")
        self._target = target or Target.from_configuration(["u", "cx", "measure"], 4)
        self._rng = np.random.default_rng(0)

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def _outcomes(self, circuit, shots):
        state, read = Statevector.from_int(0, 2**circuit.num_qubits), []
        for item in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
            if item.name == "measure":
                read += qubits
            elif item.name != "barrier":
                assert self.target.instruction_supported(
                    item.name, tuple(qubits), parameters=item.params
                )
                state = state.evolve(item.operation.to_matrix(), qubits)
        return self._rng.choice(2 ** len(read), shots, p=state.probabilities(read)).tolist()

    def _data(self, outcomes, width):
        return {"counts": dict(Counter(map(hex, outcomes)))}

    def run(self, circuits, shots):
        assert len(circuits) <= self.max_circuits
        results = [
            {
                "shots": shots,
                "success": True,
                "header": {"memory_slots": circuit.num_clbits},
                "data": self._data(self._outcomes(circuit, shots), circuit.num_clbits),
            }
            for circuit in circuits
        ]
        about = {"backend_name": self.name, "backend_version": "1", "job_id": "0", "success": True}
        return SimpleNamespace(result=lambda: Result.from_dict(about | {"results": results}))


class MemoryInBits(CountsOnly):
    def _data(self, outcomes, width):
        return super()._data(outcomes, width) | {"memory": [f"{o:0{width}b}" for o in outcomes]}


class GPI(Gate):
    """An ion trap's half turn, known by its matrix alone."""

    def __init__(self, phi):
        super().__init__("gpi", 1, [phi])

    def __array__(self, dtype=None, copy=None):
        turn = np.exp(1j * float(self.params[0]))
        return np.array([[0, 1 / turn], [turn, 0]])


class GPI2(Gate):
    """Its quarter turn, with the axis in turns."""

    def __init__(self, phi):
        super().__init__("gpi2", 1, [phi])

    def __array__(self, dtype=None, copy=None):
        turn = np.exp(2j * np.pi * float(self.params[0]))
        return np.array([[1, -1j / turn], [-1j * turn, 1]]) / np.sqrt(2)


def target_of(*gates):
    target = Target(num_qubits=3)
    for gate in (*gates, Measure()):
        target.add_instruction(gate)
    return target
