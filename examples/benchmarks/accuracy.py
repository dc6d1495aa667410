"""Compare the default method with Runtime, Mitiq, the paper's methods and no mitigation.

    python examples/benchmarks/accuracy.py [--quick] [--methods auto runtime ...]

Runs are kept in build/benchmarks, one file a method, so one method can be rerun alone. A full
run rewrites its tables and plot in docs; a quick one leaves docs and Mitiq out.
"""

from __future__ import annotations

import json
import pickle
import subprocess
import sys
import tempfile
import zlib
from functools import partial
from importlib.metadata import version
from pathlib import Path

import accuracy_report
import circuits
import devices
import harness
import methods

SHOTS = 60_000
MITIQ = "mitiq==1.1.0"
#: Each method, and its runs a case. The default gets more, since its coverage is measured too.
METHODS = {
    "unmitigated": (methods.unmitigated, 20),
    "runtime": (methods.runtime, 10),
    "standard": (partial(methods.iczne, method="standard"), 10),
    "fidelity": (partial(methods.iczne, method="fidelity"), 10),
    "auto": (methods.iczne, 20),
}


def _case(name: str) -> tuple[circuits.Problem, devices.Device]:
    family, device = name.split("/")
    problem = circuits.problem(family)
    return problem, devices.device(device, problem.circuit.num_qubits)


def _runs(method: str, quick: bool, name: str) -> list[methods.Run]:
    run, count = METHODS[method]
    seeds = [(zlib.crc32(name.encode()), i) for i in range(2 if quick else count)]
    return [run(*_case(name), SHOTS, seed) for seed in seeds]


def _mitiq(names: list[str], folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        python, cases = Path(scratch, "bin", "python"), Path(scratch, "cases")
        subprocess.run([sys.executable, "-m", "venv", scratch], check=True)
        same = [f"{package}=={version(package)}" for package in ("qiskit", "qiskit-aer")]
        subprocess.run([python, "-m", "pip", "install", "-q", MITIQ, "ply", *same], check=True)
        cases.write_bytes(pickle.dumps(({name: _case(name) for name in names}, SHOTS, 20)))
        script = Path(__file__).with_name("mitiq_peer.py")
        subprocess.run([python, script, cases, folder / "mitiq.json"], check=True)


def main() -> None:
    """Run the chosen methods, then report on every method that has runs."""
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="*", choices=[*METHODS, "mitiq"])
    args = parser.parse_args()
    families, hardware = circuits.TUNING + circuits.HELD_OUT, devices.SCALING + devices.NON_SCALING
    if args.quick:
        families, hardware = ("grover", "w_state"), ("depolarizing", "unamplified")
    names = [f"{family}/{device}" for family in families for device in hardware]
    folder = harness.scratch(args.quick)
    everything = [*METHODS] if args.quick else [*METHODS, "mitiq"]
    for method in everything if args.methods is None else args.methods:
        if method == "mitiq":
            _mitiq(names, folder)
            continue
        runs = harness.spread(partial(_runs, method, args.quick), names, args.processes, method)
        (folder / f"{method}.json").write_text(json.dumps(dict(zip(names, runs, strict=True))))
    accuracy_report.write(names, folder, args.quick)


if __name__ == "__main__":
    main()
