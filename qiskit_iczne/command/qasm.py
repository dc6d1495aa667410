"""Reading an OpenQASM 2 or 3 file, in whatever encoding an editor has saved it."""

import codecs
import re
from pathlib import Path

from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.exceptions import MissingOptionalLibraryError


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
    if _is_version_2(text):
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


def _is_version_2(text: str) -> bool:
    """Tell the version from the header, or without one from the gate library that is included."""
    header = re.search(r"OPENQASM\s+(\d)", text)
    return header[1] == "2" if header else "qelib1.inc" in text


def _blank_comment(match: re.Match[str]) -> str:
    """Keep a string as it is. Replace a comment by white space that keeps the line numbers."""
    return match[1] or " " + "\n" * match[0].count("\n")
