"""Compare the default method with Runtime's ZNE and PEA, Mitiq, the paper's methods and none.

    python examples/benchmarks/accuracy.py [--hardware FOLDER] [--suites deep ...] [--methods ...]

The default method runs each time. The others are kept in results/, and run only if they are named
or missing there. A full run rewrites its tables and its plot.
"""

from __future__ import annotations

import json
import pickle
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path

from cases import small_circuits, suites
from cases.suites import Case, Task
from harness import accuracy_report, commands, methods, scores
from harness.scores import Score

SHOTS = 60_000
MITIQ = "mitiq==1.1.0"
#: Each suite's methods, and their runs of a case.
RUNS = {
    "deep": {"auto": 3, "unmitigated": 4, "runtime": 4, "pea": 4, "stale-pea": 4},
    "wide": {"auto": 10, "unmitigated": 2, "runtime": 10, "pea": 10, "stale-pea": 10},
    "unseen": {"auto": 20, "unmitigated": 20, "runtime": 20},
    "small": {
        "auto": 8,
        "unmitigated": 20,
        "runtime": 10,
        "mitiq": 20,
        "standard": 10,
        "fidelity": 10,
    },
}
#: The factors that Runtime tries, by suite or by depth. The report takes the best.
FOLDING_FACTORS = {
    85: [(1, 3, 5), (1, 3), (1, 5)],
    65: [(1, 3, 5), (1, 3), (1, 2, 3)],
    40: [(1, 3, 5), (1, 3), (1, 1.5, 2)],
    "wide": [(1, 3, 5), (1, 3), (1, 5)],
    "small": [(1, 3, 5), (1, 3)],
    "unseen": [(1, 3, 5), (1, 3), (1, 5)],
}
PEA_FACTORS = {
    85: [(1, 3, 5), (1, 2, 3)],
    65: [(1, 2, 3), (1, 1.5, 2)],
    40: [(1, 1.5, 2), (1, 2)],
    "wide": [(1, 3, 5), (1, 3)],
}
#: Since a stale model was learned, all noise has grown by this factor.
DRIFT = 1.2


def _variants(case: Case, task: Task, method: str, runs: int, quick: bool) -> Iterator[tuple]:
    """Yield each variant of a method, with its runs."""
    seed = zlib.crc32(case.name.encode())
    key = case.size if case.suite == "deep" else case.suite
    if method == "unmitigated":
        yield "", methods.unmitigated(task, SHOTS, runs, seed)
    elif method == "runtime":
        for factors in FOLDING_FACTORS[key][: 1 if quick else None]:
            yield " ".join(map(str, factors)), methods.runtime(task, SHOTS, runs, factors)
    elif method in ("pea", "stale-pea"):
        drift = 1.0 if method == "pea" else DRIFT
        for factors in PEA_FACTORS[key][: 1 if quick else None]:
            yield " ".join(map(str, factors)), methods.pea(task, SHOTS, runs, factors, drift)
    else:
        yield "", methods.iczne(task, SHOTS, runs, seed, method=method)


def _score(hardware: Path | None, quick: bool, work: tuple[Case, list[str]]) -> list[Score]:
    case, chosen = work
    task = suites.load(case, hardware)
    return [
        Score.of(case.name, method, variant, task, runs)
        for method in chosen
        for variant, runs in _variants(
            case, task, method, 1 if quick else RUNS[case.suite][method], quick
        )
    ]


def _score_mitiq(cases: list[Case]) -> list[Score]:
    """Run Mitiq in an environment of its own, since it needs older libraries."""
    tasks = {case.name: suites.load(case) for case in cases}
    given = {
        case.name: (small_circuits.problem(case.circuit), tasks[case.name].device) for case in cases
    }
    with tempfile.TemporaryDirectory() as scratch:
        python, sent, found = (Path(scratch, name) for name in ("bin/python", "cases", "runs"))
        subprocess.run([sys.executable, "-m", "venv", scratch], check=True)
        same = [f"{package}=={version(package)}" for package in ("qiskit", "qiskit-aer")]
        subprocess.run([python, "-m", "pip", "install", "-q", MITIQ, "ply", *same], check=True)
        sent.write_bytes(pickle.dumps((given, SHOTS, RUNS["small"]["mitiq"])))
        subprocess.run(
            [python, "-m", "harness.mitiq_peer", sent, found], check=True, cwd=Path(__file__).parent
        )
        return [
            Score.of(name, "mitiq", fit, tasks[name], {"evs": evs})
            for name, fits in json.loads(found.read_text()).items()
            for fit, evs in fits.items()
        ]


def main() -> None:
    """Run what is asked for or missing, and report."""
    parser = commands.parser(__doc__)
    parser.add_argument("--hardware", type=Path, help="a folder with the learned noise of devices")
    parser.add_argument("--suites", nargs="+", choices=suites.SUITES, default=suites.SUITES)
    parser.add_argument("--methods", nargs="*", choices=accuracy_report.TITLES, default=["auto"])
    args = parser.parse_args()
    folder = commands.results_folder(args.quick)
    for suite in args.suites:
        path = folder / f"{suite}.csv"
        cases = suites.cases(suite, args.quick, args.hardware)
        if args.quick:
            path.unlink(missing_ok=True)
        stored = scores.stored(path)
        due = {
            case: [m for m in RUNS[suite] if m in args.methods or (case.name, m) not in stored]
            for case in cases
        }
        if not args.quick and (lacking := [case for case in cases if "mitiq" in due[case]]):
            scores.update(path, _score_mitiq(lacking))
        work = [(case, [m for m in due[case] if m != "mitiq"]) for case in cases]
        score = partial(_score, args.hardware, args.quick)
        found = scores.run_and_keep(score, [w for w in work if w[1]], path, args.processes)
        accuracy_report.write(suite, found, args.quick)
    if not args.quick:
        accuracy_report.write_headline({s: scores.read(folder / f"{s}.csv") for s in suites.SUITES})


if __name__ == "__main__":
    main()
