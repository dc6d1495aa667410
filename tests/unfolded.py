"""Devices with the errors that folding does not repeat, simulated by Aer and Stim."""

from functools import cache
from itertools import pairwise

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error
from simulator.primitives import finished

ROTATIONS = ("rzz", "rxx")


@cache
def line(width, two_qubit=("cz",), error=0.004):
    """A line of qubits that reports `error` for its two-qubit gates, and has IBM's range on rzz."""
    target, gates = Target(num_qubits=width), get_standard_gate_name_mapping()
    for name in ("rz", "sx", "x", "measure"):
        target.add_instruction(
            gates[name], {(q,): InstructionProperties(error=0) for q in range(width)}
        )
    for name in two_qubit:
        pairs = {pair: InstructionProperties(error=error) for pair in pairwise(range(width))}
        bounds = {"angle_bounds": [(0, np.pi / 2)]} if name == "rzz" else {}
        target.add_instruction(gates[name], pairs, **bounds)
    return target


def _result(rows):
    bits = BitArray.from_bool_array(np.array(rows), order="little")
    return SamplerPubResult(DataBin(meas=bits, shape=bits.shape))


class AerDevice(BaseSamplerV2):
    """Qubits that start in |1⟩ with the chances `start`, and rotations that turn by `turn`(θ).

    If `turned_pairs` is set, only the rotations on those pairs of qubits do.
    """

    turned_pairs = None

    def __init__(self, start=0.0, turn=None, error=0.004, seed=0):
        self.start, self.turn, self.jobs = start, turn, []
        self.rng, self.noise = np.random.default_rng(seed), NoiseModel()
        self.noise.add_all_qubit_quantum_error(
            depolarizing_error(error, 2), ["cz", "cx", "ecr", *ROTATIONS]
        )
        self.noise.add_all_qubit_readout_error(ReadoutError([[0.995, 0.005], [0.025, 0.975]]))

    def run(self, pubs, *, shots=None):
        self.jobs.append(list(pubs))
        return finished(PrimitiveResult([self._sample(pub) for pub in pubs]))

    def _sample(self, pub):
        circuit = pub.circuit.copy_empty_like()
        for qubit, p in enumerate(np.broadcast_to(self.start, circuit.num_qubits)):
            circuit.append(pauli_error([("X", p), ("I", 1 - p)]), [qubit])
        for item in pub.circuit.data:
            qubits = tuple(pub.circuit.find_bit(qubit).index for qubit in item.qubits)
            turned = self.turn and item.name in ROTATIONS
            turned = turned and (self.turned_pairs is None or qubits in self.turned_pairs)
            gate = item.operation.base_class(self.turn(*item.params)) if turned else item.operation
            circuit.append(gate, item.qubits, item.clbits, copy=False)
        parameters = circuit.parameters
        binds = dict(zip(parameters, pub.parameter_values.as_array(parameters).T, strict=True))
        options = {"shots": pub.shots, "seed_simulator": int(self.rng.integers(2**62))}
        simulator = AerSimulator(method="density_matrix", noise_model=self.noise)
        result = simulator.run([circuit], parameter_binds=[binds], memory=True, **options).result()
        outcomes = np.array([[int(text, 16) for text in row.data.memory] for row in result.results])
        return _result(outcomes[..., None] >> np.arange(circuit.num_clbits) & 1 > 0)


class StimDevice(BaseSamplerV2):
    """Runs Clifford circuits of rz, sx, x and cz, with depolarizing noise on each CZ."""

    def __init__(self, start, error, seed=0):
        self.start, self.error, self.rng = start, error, np.random.default_rng(seed)

    def run(self, pubs, *, shots=None):
        return finished(PrimitiveResult([self._sample(pub) for pub in pubs]))

    def _sample(self, pub):
        circuit, parameters = pub.circuit, pub.circuit.parameters
        column = {parameter: i for i, parameter in enumerate(parameters)}
        names = {"sx": "SQRT_X {0}", "x": "X {0}", "measure": "M {0}", "barrier": ""}
        names["cz"] = f"CZ {{0}} {{1}}\nDEPOLARIZE2({self.error}) {{0}} {{1}}"
        turns = np.array(["I", "S", "Z", "S_DAG"])
        lines = [f"X_ERROR({self.start}) " + " ".join(map(str, range(circuit.num_qubits)))]
        for item in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
            if item.name != "rz":
                lines.append(names[item.name].format(*qubits))
            elif (angle := item.params[0]) in column:
                lines.append(f"{{{column[angle]}}} {qubits[0]}")
            else:
                lines.append(f"{turns[round(2 * angle / np.pi) % 4]} {qubits[0]}")
        text, rows = "\n".join(lines), []
        for values in pub.parameter_values.as_array(parameters):
            row = stim.Circuit(text.format(*turns[np.round(2 * values / np.pi).astype(int) % 4]))
            rows.append(row.compile_sampler(seed=int(self.rng.integers(2**62))).sample(pub.shots))
        return _result(rows)


def ghz_from_the_middle(width):
    circuit, middle = QuantumCircuit(width), width // 2
    circuit.h(middle)
    for qubit in range(middle, 0, -1):
        circuit.cx(qubit, qubit - 1)
    for qubit in range(middle, width - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit
