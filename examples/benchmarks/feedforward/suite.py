"""The cases of the benchmark: a dynamic circuit and its observables, on a line of qubits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from cases import dynamic_circuits as circuits
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.quantum_info import SparsePauliOp

from feedforward.frames import sample_frames
from feedforward.kingston import kingston_noise
from feedforward.noise import Noise, small_noise
from feedforward.sampler import DynamicSampler, Simulator
from feedforward.trajectories import sample_trajectories
from qiskit_iczne.command.exact import exact_values

#: Each small circuit, the qubits that its observables act on, and their Paulis in that order.
SMALL: dict[str, tuple[Callable[[], QuantumCircuit], list[int], str]] = {
    "teleportation": (circuits.teleportation_hops, [2], "X Y Z"),
    "cnot": (partial(circuits.long_range_cnot, 6, 1.0, 0.6), [0, 5], "XX YY ZZ ZI IX"),
    "ghz": (circuits.measured_ghz, [0, 1, 2, 3, 4], "XXXXX ZIIIZ ZZIII IZIZI IIZIZ"),
    "parity": (circuits.parity_checks, [0, 2], "XX ZZ ZI IZ"),
    "phase": (circuits.phase_estimation, [0, 1], "ZI IZ ZZ"),
    "branches": (circuits.entangling_branches, [1, 2, 3], "ZII IZI ZZI IIX XII XIX"),
}
#: The estimator is not to be tuned on these.
HELD_OUT = ("ghz", "phase")
#: The name of the teleported CNOT on FakeKingston, and its qubits.
WIDE, WIDTH = "wide", 30


@dataclass(frozen=True)
class Task:
    """What every method is given.

    Attributes:
        circuit: Native to the device.
        labels: The name of each observable.
        observables: Single Paulis.
        exact: Their noiseless values.
        shots: Those of one run, with all of its calibrations.
    """

    circuit: QuantumCircuit
    labels: list[str]
    observables: list[SparsePauliOp]
    exact: np.ndarray
    noise: Noise
    simulator: Simulator
    shots: int

    def sampler(self, seed: int | None = None) -> DynamicSampler:
        """Return a sampler on the task's device."""
        return DynamicSampler(self.noise, seed, self.simulator)


def native(circuit: QuantumCircuit, noise: Noise) -> QuantumCircuit:
    """Translate a circuit on a line for the first qubits of a device."""
    layout = list(range(circuit.num_qubits))
    return generate_preset_pass_manager(
        1, target=noise.target(), initial_layout=layout, routing_method="none", seed_transpiler=1
    ).run(circuit)


def _paulis(labels: list[str], qubits: list[int], width: int) -> list[SparsePauliOp]:
    return [SparsePauliOp.from_sparse_list([(label, qubits, 1)], width) for label in labels]


def small_task(name: str, noise: Noise | None = None) -> Task:
    """Return one of `SMALL` on the small device, or on a variant of it."""
    build, qubits, text = SMALL[name]
    circuit, labels, noise = build(), text.split(), noise or small_noise()
    exact = np.array(exact_values(circuit, _paulis(labels, qubits, circuit.num_qubits)))
    observables = _paulis(labels, qubits, len(noise.qubits))
    return Task(
        native(circuit, noise), labels, observables, exact, noise, sample_trajectories, 40_000
    )


def wide_task() -> Task:
    """Return the CNOT that makes a Bell pair of the ends of a line of FakeKingston."""
    labels, noise = ["XX", "ZZ"], kingston_noise(WIDTH)
    circuit = native(circuits.long_range_cnot(WIDTH), noise)
    observables = _paulis(labels, [0, WIDTH - 1], WIDTH)
    return Task(circuit, labels, observables, np.ones(2), noise, sample_frames, 100_000)
