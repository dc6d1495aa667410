"""Mitigate dynamic circuits on simulated devices, against their exact density matrices.

    python examples/benchmarks/dynamic.py [FILE.qasm ...]

Each file adds a row, for ZZ on its first two qubits.
"""

from __future__ import annotations

import sys
import warnings
from pathlib import Path

from cases import dynamic_circuits
from harness import commands
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import fake_provider

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

sys.path.append(str(Path(__file__).resolve().parents[1]))
from exact import exact_value
from mitigate_qasm import load

DEVICES = ("FakeManilaV2", "FakeFez")
#: The options of each column.
METHODS = {
    "unmitigated": {"method": "none", "readout": "none", "twirl": False},
    "standard": {"method": "standard"},
    "ours": {},
}


def _row(work: tuple[str, QuantumCircuit, str, str, int]) -> list[str]:
    name, circuit, label, device, shots = work
    backend = getattr(fake_provider, device)()
    isa = generate_preset_pass_manager(2, backend, seed_transpiler=1).run(circuit)
    pub = isa, SparsePauliOp(label).apply_layout(isa.layout)
    row = [name, label, device, f"{exact_value(circuit, label):z.3f}"]
    for options in METHODS.values():
        estimator = ICZNEEstimator(backend, options | {"total_shots": shots, "seed": 1})
        with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
            result = estimator.run([pub]).result()[0]
        row.append(f"{float(result.data.evs):z.3f} ± {result.data.stds:.3f}")
    return [*row, ", ".join(f"`{reason['code']}`" for reason in result.metadata["reasons"])]


def main() -> None:
    """Run each circuit on each device, and report."""
    parser = commands.parser(__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    args = parser.parse_args()
    cases = [
        ("teleportation", dynamic_circuits.teleportation(), "XII"),
        ("teleportation, 22 CX", dynamic_circuits.teleportation(10), "XII"),
        ("qubit reuse", dynamic_circuits.qubit_reuse(), "IZ"),
    ]
    for path in args.files:
        circuit = load(path)
        cases.append((path.stem, circuit, "ZZ".rjust(circuit.num_qubits, "I")))
    shots, devices = (1200, DEVICES[:1]) if args.quick else (12_288, DEVICES)
    work = [(*case, device, shots) for case in cases for device in devices]
    rows = commands.spread(_row, work, args.processes, "dynamic")
    header = ["circuit", "observable", "device", "exact", *METHODS, "our flag"]
    commands.publish("dynamic", commands.table(header, rows), args.quick)


if __name__ == "__main__":
    main()
