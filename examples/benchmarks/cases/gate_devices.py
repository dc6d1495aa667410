"""The devices of the small suite, with noise after each gate. All have readout error."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.quantum_info import Operator, PauliList
from qiskit.transpiler import CouplingMap, PassManager, Target
from qiskit.transpiler.passes import Optimize1qGatesDecomposition
from qiskit_aer.noise import depolarizing_error, pauli_error, thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors
from simulator.gate_noise import GateNoiseDevice
from simulator.pauli_vectors import transfer_matrix

#: Folding scales the noise of these exactly.
SCALING = (
    "depolarizing",
    "biased",
    "thermal",
    "coherent",
    "FakeKolkataV2",
    "FakeSherbrooke",
    "FakeTorino",
)
#: Synthetic devices on which it does not.
NON_SCALING = ("growing", "shrinking", "unamplified", "crosstalk")
#: The typical two-qubit error of the synthetic devices, as Aer's depolarizing parameter.
ERROR = 0.01


def line_target(width: int, gate: str = "cx") -> Target:
    """Return a line of qubits with IBM's one-qubit gates."""
    return Target.from_configuration(
        ["rz", "sx", "x", gate, "measure"], width, CouplingMap.from_line(width)
    )


def translate(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Make a routed circuit native without moving a qubit or cancelling a two-qubit gate."""
    layout = list(range(circuit.num_qubits))
    native = transpile(circuit, target=target, initial_layout=layout, optimization_level=0)
    return PassManager(Optimize1qGatesDecomposition(target=target)).run(native)


def measured(circuit: QuantumCircuit, group: PauliList) -> QuantumCircuit:
    """Return the circuit rotated into the basis of some Paulis, and measured."""
    circuit = circuit.copy()
    for qubit in np.flatnonzero(group.x.any(axis=0)).tolist():
        if group.z[:, qubit].any():
            circuit.sdg(qubit)
        circuit.h(qubit)
    circuit.measure_all()
    return circuit


def _depolarizing(error: float) -> Any:
    return depolarizing_error(error, 2)


def _biased(error: float) -> Any:
    shares = {"ZI": 0.35, "IZ": 0.35, "ZZ": 0.2, "XI": 0.05, "IX": 0.05}
    return pauli_error([("II", 1 - error), *((p, error * share) for p, share in shares.items())])


def _thermal(error: float) -> Any:
    qubit = thermal_relaxation_error(t1=1, t2=1, time=2 * error / 3)
    return qubit.tensor(qubit)


def _coherent(error: float) -> Any:
    # A rotation by θ has the error θ²/4: half of `error` is ZZ and a quarter an over-rotation.
    rotation = Operator(RZZGate(np.sqrt(2 * error))).compose(RXGate(np.sqrt(error)), [1])
    return depolarizing_error(error / 4, 2).to_quantumchannel().compose(rotation)


_REPEATS = np.arange(16)
_SYNTHETIC: dict[str, tuple[Callable[[float], Any], dict[str, tuple[float, ...]]]] = {
    "depolarizing": (_depolarizing, {}),
    "biased": (_biased, {}),
    "thermal": (_thermal, {}),
    "coherent": (_coherent, {}),
    "growing": (_depolarizing, {"repeat_scale": (0.9, 2.2)}),
    "shrinking": (_depolarizing, {"repeat_scale": tuple(0.4 + 1.4 * 0.4**_REPEATS)}),
    "unamplified": (_depolarizing, {"repeat_scale": (2.0, 0.7)}),
    "crosstalk": (_depolarizing, {"crosstalk": (0.03, 0.2)}),
}


def synthetic(name: str, width: int, error: float = ERROR) -> GateNoiseDevice:
    """Return a synthetic cx device. Its qubits differ by up to 30% from the typical one."""
    channel, history = _SYNTHETIC[name]
    rng = np.random.default_rng(width)
    errors: dict[tuple[str, tuple[int, ...]], np.ndarray] = {}
    for a, b in pairwise(range(width)):
        matrix = transfer_matrix(channel(error * rng.uniform(0.7, 1.3)))
        errors["cx", (a, b)] = errors["cx", (b, a)] = matrix
    for q in range(width):
        matrix = transfer_matrix(depolarizing_error(error / 20 * rng.uniform(0.7, 1.3), 1))
        errors["sx", (q,)] = errors["x", (q,)] = matrix
    flips = rng.uniform(0.7, 1.3, (width, 2)) * (0.01, 0.025)
    return GateNoiseDevice(line_target(width), flips, errors, **history)


def _fake(name: str, width: int) -> GateNoiseDevice:
    """Return the line of a fake device that the transpiler likes best, with Aer's noise for it."""
    from qiskit_ibm_runtime import fake_provider  # Mitiq's environment has no Runtime.

    whole = getattr(fake_provider, name)().target
    probe = QuantumCircuit(width)
    for a, b in [*pairwise(range(width))] * 5:
        probe.sx(a)
        probe.cx(a, b)
    probe.measure_all()
    placed = transpile(probe, target=whole, optimization_level=1, seed_transpiler=0)
    index = {q: i for i, q in enumerate(placed.layout.final_index_layout())}
    target = Target(num_qubits=width, qubit_properties=[whole.qubit_properties[q] for q in index])
    for gate in {"rz", "sx", "x", "cx", "cz", "ecr", "measure"} & set(whole.operation_names):
        kept = {
            tuple(index[q] for q in qubits): properties
            for qubits, properties in whole[gate].items()
            if index.keys() >= set(qubits)
        }
        target.add_instruction(whole.operation_from_name(gate), kept)
    errors = {
        (gate, tuple(qubits)): transfer_matrix(error)
        for gate, qubits, error in basic_device_gate_errors(target=target)
    }
    flips = [target["measure"][q,].error for q in range(width)]
    return GateNoiseDevice(target, np.column_stack([flips, flips]), errors)


@cache
def device(name: str, width: int) -> GateNoiseDevice:
    """Return a device of `SCALING` or `NON_SCALING`."""
    return synthetic(name, width) if name in _SYNTHETIC else _fake(name, width)
