"""Mitigate an observable of an OpenQASM 2 or 3 file on a simulated IBM device.

    python examples/mitigate_qasm.py circuit.qasm --observable ZZI

The observable has one letter a qubit, with qubit 0 on the right: I, X, Y, Z, or a projector
(0, 1, +, -, r, l). OpenQASM 3 needs the qasm3 extra.
"""

from __future__ import annotations

import argparse
import codecs
import math
import re
import sys
from pathlib import Path

from exact import exact_value
from qiskit import ClassicalRegister, QuantumCircuit, generate_preset_pass_manager, qasm2, qasm3
from qiskit.exceptions import MissingOptionalLibraryError, QiskitError
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_ibm_runtime import fake_provider

from qiskit_iczne import ICZNEEstimator

#: The exact value is computed up to this many qubits.
MAX_EXACT = 20


def load(path: Path) -> QuantumCircuit:
    """Read a circuit, without its final measurements."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    text = re.sub(r"\r\n?", "\n", text).replace("\u00a0", " ").rstrip("\x1a")
    # Comments go first: they may hold any character, and the parsers take ASCII only.
    text = re.sub(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', _blank_comment, text, flags=re.DOTALL)
    if not text.strip():
        raise ValueError("The file has no statements.")
    version = re.search(r"OPENQASM\s+(\d)", text)
    if version[1] == "2" if version else "qelib1.inc" in text:
        custom = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        circuit = qasm2.loads(text, include_path=[path.parent], custom_instructions=custom)
    else:
        try:
            circuit = qasm3.loads(text)
        except MissingOptionalLibraryError:
            raise ValueError("OpenQASM 3 needs: pip install qiskit-qasm3-import") from None
        except Exception as error:  # Its parser's errors have no common class.
            raise ValueError(f"It is not valid OpenQASM. {error}") from error
    if circuit.num_qubits == 0 or circuit.parameters:
        raise ValueError("The circuit needs at least one qubit, and no unbound inputs.")
    return circuit.remove_final_measurements(inplace=False)


def _blank_comment(match: re.Match[str]) -> str:
    return match[1] or "\n" * match[0].count("\n")


def choose_backend(name: str | None, width: int) -> BackendV2:
    """Return the named fake device, or the smallest of three that fits."""
    name = name or ("FakeManilaV2" if width <= 5 else "FakeKolkataV2" if width <= 27 else "FakeFez")
    kind = getattr(fake_provider, name, None)
    if not isinstance(kind, type) or not issubclass(kind, BackendV2):
        raise ValueError(f"There is no fake device {name}. Try FakeManilaV2 or FakeTorino.")
    return kind()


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


def mitigate(
    path: Path, label: str, device: str | None, shots: int, seed: int | None
) -> dict[str, str]:
    """Return the lines to print."""
    circuit = load(path)
    if len(label) != circuit.num_qubits or set(label) - set("IXYZ01+-rl"):
        raise ValueError(
            f"The observable needs {circuit.num_qubits} letters from IXYZ01+-rl, not {label!r}."
        )
    backend = choose_backend(device, circuit.num_qubits)
    isa = generate_preset_pass_manager(2, backend, seed_transpiler=seed).run(circuit)
    observable = SparseObservable(label)
    estimator = ICZNEEstimator(backend, {"total_shots": shots, "seed": seed})
    data = estimator.run([(isa, observable.apply_layout(isa.layout))]).result()[0].data
    lines = {"device": f"{backend.name} (simulated)"}
    if circuit.num_qubits <= MAX_EXACT:
        operator = SparsePauliOp.from_sparse_observable(observable)
        lines["exact"] = f"{exact_value(circuit, operator):z.4f}"
    lines["unmitigated"] = f"{unmitigated(isa, label, backend, shots, seed):z.4f}"
    doubt = "" if data.reliable else " (not reliable)"
    return lines | {"mitigated": f"{float(data.evs):z.4f} +/- {data.stds:.4f}{doubt}"}


def main(arguments: list[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path)
    parser.add_argument("--observable", required=True)
    parser.add_argument("--device", help="a class of qiskit_ibm_runtime.fake_provider")
    parser.add_argument("--shots", type=int, default=12288, help="in all, for each value")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args(arguments)
    try:
        lines = mitigate(args.file, args.observable, args.device, args.shots, args.seed)
    except (OSError, ValueError, QiskitError) as error:
        sys.exit(f"{args.file}: {error}")
    for name, value in lines.items():
        print(f"{name:<13}{value}")


if __name__ == "__main__":
    main()
