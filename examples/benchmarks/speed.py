"""Time us and Runtime's Estimator at resilience level 2, each case in a fresh process.

    python examples/benchmarks/speed.py [--quick] [--tables submit ...] [--rows wide ...]
                                        [--peer] [--split]

Times are CPU seconds, on Linux. The figures are stored in results/speed.json, and Runtime is run
again only with --peer, or where its figures are missing.
"""

from __future__ import annotations

import json
import operator
import os
import platform
import re
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from cases import speed_cases
from harness import commands

TABLES = ("submit", "analysis", "passes", "scaling")
#: A case that takes this number of seconds runs only once.
LONG = 20


class Row(NamedTuple):
    """A row of the first table.

    Attributes:
        label: What the table calls it.
        size: The arguments of `speed_cases.submit`.
        same_as: The row that differs only in the reported errors, which Runtime does not look at.
    """

    label: str
    size: tuple[float, ...]
    same_as: str | None = None


ROWS = {
    "wide": Row("100 qubits, 4,950 CZ", (100, 50)),
    "p0": Row("the same, so good that P0 can be measured", (100, 50, 1, 0.0005), same_as="wide"),
    "deep": Row("100 qubits, 49,500 CZ", (100, 500)),
    "100-pubs": Row("100 PUBs of 5 qubits, 20 CZ", (5, 5, 100)),
    "1000-pubs": Row("1,000 such PUBs", (5, 5, 1000)),
}
QUICK_ROWS = {"small": Row("10 qubits, 27 CZ", (10, 3))}


def _measure(
    case: Callable[..., speed_cases.Figures], *args: Any, **kwargs: Any
) -> speed_cases.Figures:
    work = [partial(case, *args, **kwargs)]
    (figures,) = commands.spread(operator.call, work, 1, case.__name__, fresh=True)
    return figures


def _typical(
    case: Callable[..., speed_cases.Figures], *args: Any, **kwargs: Any
) -> speed_cases.Figures:
    """Return the figures of the middle one of three runs, or of the only run of a long case."""
    runs = [_measure(case, *args, **kwargs)]
    if runs[0]["seconds"] < LONG:
        runs += [_measure(case, *args, **kwargs) for _ in range(2)]
    return sorted(runs, key=operator.itemgetter("seconds"))[len(runs) // 2]


def _setting() -> dict[str, str]:
    """Describe this machine, and the versions that the times depend on."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text(encoding="utf-8"))
    processor = model[1] if model else platform.machine()
    packages = ("qiskit", "qiskit-ibm-runtime", "samplomatic", "numpy")
    versions = [f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in packages)]
    return {"machine": f"{processor}, {os.cpu_count()} cores", "versions": ", ".join(versions)}


class Store:
    """The latest figures of each case, each with the machine and the versions that gave them.

    Args:
        quick: Use the scratch folder, and run each case once.
        peer: Run Runtime even where its figures are stored.
    """

    def __init__(self, quick: bool, peer: bool) -> None:
        self._path, self._peer = commands.results_folder(quick) / "speed.json", peer
        self._quick = quick
        self.figures: dict[str, dict[str, Any]] = {"ours": {}, "runtime": {}}
        if self._path.exists():
            self.figures = json.loads(self._path.read_text(encoding="utf-8"))
        self._measured: set[tuple[str, str]] = set()

    def update(self, who: str, name: str, case: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """Return a case's figures. Ours are measured anew, and Runtime's only if they must be."""
        wanted = who == "ours" or self._peer or name not in self.figures[who]
        if wanted and (who, name) not in self._measured:
            found = (_measure if self._quick else _typical)(case, who, *args)
            rounded = {key: round(value, 3) for key, value in found.items()}
            self.figures[who][name] = rounded | _setting()
            self._measured.add((who, name))
            text = json.dumps(self.figures, indent=1, sort_keys=True)
            self._path.write_text(text + "\n", encoding="utf-8")
        return self.figures[who][name]


def _mark(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    """Return a note for a row whose two figures were not measured alike."""
    if ours["machine"] != theirs["machine"]:
        return " (Runtime on another machine)"
    return "" if ours["versions"] == theirs["versions"] else " (Runtime with other versions)"


def _versus(label: str, ours: float, theirs: float, unit: str) -> list[str]:
    return [label, f"{ours:,.3g} {unit}", f"{theirs:,.3g} {unit}", f"{theirs / ours:.2f}"]


def _submit(store: Store, rows: dict[str, Row], chosen: Sequence[str]) -> str:
    """Measure the chosen rows, and return the table with the stored figures of the others."""
    lines = []
    for name, row in rows.items():
        peer = row.same_as or name
        if name in chosen:
            store.update("ours", name, speed_cases.submit, *row.size)
            store.update("runtime", peer, speed_cases.submit, *rows[peer].size)
        ours, theirs = store.figures["ours"].get(name), store.figures["runtime"].get(peer)
        if ours and theirs:
            lines.append(
                [
                    row.label + _mark(ours, theirs),
                    f"{ours['seconds']:.1f} / {theirs['seconds']:.1f}",
                    f"{theirs['seconds'] / ours['seconds']:.1f}",
                    f"{ours['peak'] / 1e3:.2f} / {theirs['peak'] / 1e3:.2f}",
                    f"{ours['megabytes']:.1f} / {theirs['megabytes']:.1f}",
                    f"{ours['jobs']:.0f}",
                ]
            )
    header = ["ours / Runtime", "CPU seconds", "times as fast", "peak GB", "MB sent", "our jobs"]
    return commands.table(header, lines)


def _split(store: Store, rows: dict[str, Row]) -> str:
    """Return the table of where our time went, in the runs of the first table."""
    lines = []
    for name, row in rows.items():
        if ours := store.figures["ours"].get(name):
            parts = [ours[part] for part in speed_cases.PARTS]
            share = sum(ours[part] for part in speed_cases.RUNTIME_PARTS) / ours["seconds"]
            lines.append([row.label, *(f"{part:.2f}" for part in parts), f"{share:.0%}"])
    return commands.table(["CPU seconds", *speed_cases.PARTS, "in Runtime"], lines)


def _analysis(store: Store, width: int, quick: bool) -> str:
    rows = []
    terms, shots = (20, 6000) if quick else (1000, 100_000)
    for separate, form in ((False, "one observable"), (True, "separate observables")):
        a, b = (
            store.update(who, form, speed_cases.analyze, width, terms, shots, separate)
            for who in ("ours", "runtime")
        )
        label = f"`analyze`, {terms:,} terms as {form}, {shots:,} shots{_mark(a, b)}"
        rows.append(_versus(label, a["seconds"], b["seconds"], "s"))
    return commands.table(["", "ours", "Runtime", "Runtime / ours"], rows)


def _scaling() -> str:
    rows = []
    for name, key, size in [
        ("gates", "steps", 2),
        ("twirls", "twirls", 64),
        ("parameter sets", "sets", 10),
        ("observables", "observables", 120),
    ]:
        small, large = (_typical(speed_cases.scaling, **{key: n}) for n in (size, 10 * size))
        times = f"{small['seconds']:.2f} s to {large['seconds']:.2f} s"
        memory = f"{small['growth']:.0f} MB to {large['growth']:.0f} MB"
        ratios = [f"{large[k] / max(small[k], 1e-9):.1f}" for k in ("seconds", "growth")]
        rows.append([name, times, ratios[0], memory, ratios[1]])
    return commands.table(["ten times the", "time", "ratio", "added memory", "ratio"], rows)


def _passes(width: int, steps: int) -> str:
    rows = []
    for name, peer in [("FoldGates", "GateFoldingPass"), ("TwirlGates", "pauli_twirl_2q_gates")]:
        a, b = (_measure(speed_cases.one_pass, which, width, steps) for which in (name, peer))
        times = _versus(f"`{name}` and `{peer}`", a["seconds"], b["seconds"], "s")
        rows.append([*times, f"{a['pulses']:.2f} and {b['pulses']:.2f}"])
    routes = _measure(speed_cases.template_routes, width, steps)
    return commands.table(["", "ours", "peer", "peer / ours", "sx and x for each CZ"], rows) + (
        f"\nA template at factor 3 takes {routes['dags']:.2f} s in a `PassManager`, and "
        f"{routes['flat']:.2f} s in the estimator, which needs no DAG.\n"
    )


def main() -> None:
    """Run the cases and write the tables."""
    parser = commands.parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, help="by default, all")
    parser.add_argument("--rows", nargs="+", choices=ROWS, help="only these of the first table")
    parser.add_argument("--peer", action="store_true", help="run Runtime again")
    parser.add_argument("--split", action="store_true", help="print where our time goes")
    args = parser.parse_args()
    store, rows = Store(args.quick, args.peer), QUICK_ROWS if args.quick else ROWS
    width, steps = (10, 3) if args.quick else (100, 50)
    makers = {
        "submit": partial(_submit, store, rows, [*rows] if args.quick else args.rows or [*rows]),
        "analysis": partial(_analysis, store, width, args.quick),
        "passes": partial(_passes, width, steps),
        "scaling": _scaling,
    }
    for name in args.tables or (["submit"] if args.rows else TABLES):
        if name != "scaling" or not args.quick:
            commands.publish(name, makers[name](), args.quick)
    if args.split:
        commands.publish("split", _split(store, rows), args.quick)


if __name__ == "__main__":
    main()
