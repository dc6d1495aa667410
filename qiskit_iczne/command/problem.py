"""A file's circuit and observables on a device, with their exact and unmitigated values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import qiskit_ibm_runtime
from qiskit import ClassicalRegister, QuantumCircuit, generate_preset_pass_manager
from qiskit.exceptions import QiskitError
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from ..circuits.control_flow import with_only_ifs
from ..execution.backends import fake_backend, is_real
from .exact import count_branchings, exact_values
from .qasm import load

_LETTERS = "IXYZ01+-rl"
#: The key of a circuit's metadata under which a saved run keeps the labels of its observables.
LABELS = "iczne_observables"
#: The most qubits for which the exact values are computed.
_MOST_EXACT_QUBITS = 20
#: The same limit on the sum of qubits, measurements and resets. Each of those can double the work.
_MOST_EXACT_BITS = 26


def choose_backend(name: str | None, width: int) -> BackendV2:
    """Return the named device, or else the smallest of three simulated ones that fits."""
    if name is not None and is_real(name):
        return qiskit_ibm_runtime.QiskitRuntimeService().backend(name.lower())
    smallest = "fake_manila" if width <= 5 else "fake_kolkata" if width <= 27 else "fake_fez"
    return fake_backend(name or smallest)


@dataclass(frozen=True)
class Problem:
    """What ``iczne run`` is to measure.

    Attributes:
        circuit: The circuit of the file.
        labels: The observables, with one letter for each qubit and qubit 0 on the right.
        backend: The device.
        isa: The circuit, transpiled for the device.
        seed: The seed of the transpiler and of simulations.
    """

    circuit: QuantumCircuit
    labels: Sequence[str]
    backend: BackendV2
    isa: QuantumCircuit
    seed: int | None

    @classmethod
    def read(
        cls, path: Path, labels: Sequence[str], device: str | None, seed: int | None
    ) -> "Problem":
        """Read a file, check the labels against it, and transpile it for a device."""
        try:
            circuit = load(path)
        except (ValueError, QiskitError) as error:
            raise ValueError(f"{path}: {getattr(error, 'message', error)}") from error
        width = circuit.num_qubits
        for label in labels:
            if len(label) != width or set(label) - set(_LETTERS):
                raise ValueError(
                    f"The observable needs {width} letters from {_LETTERS}, not {label!r}."
                )
        backend = choose_backend(device, width)
        if width > backend.num_qubits:
            raise ValueError(
                f"The circuit has {width} qubits, and {backend.name} has {backend.num_qubits}."
            )
        isa = generate_preset_pass_manager(2, backend, seed_transpiler=seed).run(
            with_only_ifs(circuit)
        )
        isa.metadata = {LABELS: list(labels)}
        return cls(circuit, labels, backend, isa, seed)

    @property
    def pub(self) -> tuple[QuantumCircuit, list[SparseObservable]]:
        """The Estimator PUB."""
        layout = self.isa.layout
        return self.isa, [SparseObservable(label).apply_layout(layout) for label in self.labels]

    def exact_values(self) -> list[float] | None:
        """Return the noiseless values, or None if the circuit is too large for that."""
        circuit = with_only_ifs(self.circuit)
        width = circuit.num_qubits
        if width > _MOST_EXACT_QUBITS or width + count_branchings(circuit) > _MOST_EXACT_BITS:
            return None
        observables = map(SparseObservable, self.labels)
        return exact_values(circuit, [*map(SparsePauliOp.from_sparse_observable, observables)])

    def unmitigated_values(self, shots: int) -> list[float]:
        """Return what plain sampling gives with `shots` in all. It is for simulated devices."""
        each = max(shots // len(self.labels), 1)
        return [
            unmitigated(self.isa, label, self.backend, each, self.seed) for label in self.labels
        ]


def unmitigated(
    isa: QuantumCircuit, label: str, backend: BackendV2, shots: int, seed: int | None
) -> float:
    """Return the value that plain sampling gives."""
    measured = isa.copy()
    measured.add_register(register := ClassicalRegister(len(label), "plain_readout"))
    for bit, (letter, qubit) in enumerate(
        zip(label[::-1], isa.layout.final_index_layout(), strict=True)
    ):
        if letter in "X+-":
            measured.rz(math.pi / 2, qubit)
        if letter in "X+-Yrl":
            measured.sx(qubit)
        measured.measure(qubit, register[bit])
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": seed})
    bits = sampler.run([measured], shots=shots).result()[0].data[register.name]
    return float(bits.expectation_values(label.translate(str.maketrans("XY+-rl", "ZZ0101"))))
