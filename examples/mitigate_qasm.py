"""Mitigate an observable of an OpenQASM 2 or 3 file on a simulated IBM device.

    python examples/mitigate_qasm.py circuit.qasm --observable ZZI

This is ``iczne run`` for one observable. The observable has one letter a qubit, with qubit 0 on the
right: I, X, Y, Z, or a projector (0, 1, +, -, r, l). OpenQASM 3 needs the qasm3 extra.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from qiskit.exceptions import QiskitError

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.command.problem import Problem, choose_backend, unmitigated
from qiskit_iczne.command.qasm import load
from qiskit_iczne.execution.backends import is_real

__all__ = ["choose_backend", "load", "main", "mitigate", "unmitigated"]


def mitigate(
    path: Path, label: str, device: str | None, shots: int, seed: int | None
) -> dict[str, str]:
    """Return the lines to print."""
    if is_real(device):
        raise ValueError(f"There is no fake device {device}. For a real one, use iczne run.")
    problem = Problem.read(path, [label], device, seed)
    estimator = ICZNEEstimator(problem.backend, {"total_shots": shots, "seed": seed})
    data = estimator.run([problem.pub]).result()[0].data
    lines = {"device": f"{problem.backend.name} (simulated)"}
    if (exact := problem.exact_values()) is not None:
        lines["exact"] = f"{exact[0]:z.4f}"
    lines["unmitigated"] = f"{problem.unmitigated_values(shots)[0]:z.4f}"
    doubt = "" if data.reliable[0] else " (not reliable)"
    return lines | {"mitigated": f"{data.evs[0]:z.4f} +/- {data.stds[0]:.4f}{doubt}"}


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
        sys.exit(str(error))
    for name, value in lines.items():
        print(f"{name:<13}{value}")


if __name__ == "__main__":
    main()
