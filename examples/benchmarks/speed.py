"""Time us and Runtime's Estimator at resilience level 2, each case in a fresh process.

    python examples/benchmarks/speed.py [--quick] [--tables submit ...]

Run it on an idle Linux machine. Cases run one after another.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from cases import speed_cases
from harness import commands

TABLES = ("submit", "analysis", "passes", "scaling")


def _measure(
    case: Callable[..., speed_cases.Figures], *args: Any, **kwargs: Any
) -> speed_cases.Figures:
    work = [partial(case, *args, **kwargs)]
    (figures,) = commands.spread(operator.call, work, 1, case.__name__, fresh=True)
    return figures


def _versus(label: str, ours: float, theirs: float, unit: str) -> list[str]:
    return [label, f"{ours:,.3g} {unit}", f"{theirs:,.3g} {unit}", f"{theirs / ours:.2f}"]


def _submit(quick: bool) -> str:
    sizes = {
        "100 qubits, 4,950 CZ": (100, 50),
        "the same, so good that P0 can be measured": (100, 50, 1, 0.0005),
        "100 qubits, 49,500 CZ": (100, 500),
        "100 PUBs of 5 qubits, 20 CZ": (5, 5, 100),
        "1,000 such PUBs": (5, 5, 1000),
    }
    rows = []
    peer = cache(partial(_measure, speed_cases.submit, "runtime"))
    for label, size in ({"10 qubits, 27 CZ": (10, 3)} if quick else sizes).items():
        # Runtime does not look at the reported errors.
        ours = _measure(speed_cases.submit, "ours", *size)
        theirs = peer(*[*size, 1][:3])
        rows.append(
            [
                label,
                f"{ours['seconds']:.1f} / {theirs['seconds']:.1f}",
                f"{theirs['seconds'] / ours['seconds']:.1f}",
                f"{ours['peak'] / 1e3:.2f} / {theirs['peak'] / 1e3:.2f}",
                f"{ours['megabytes']:.1f} / {theirs['megabytes']:.1f}",
                f"{ours['jobs']:.0f}",
            ]
        )
        print(*rows[-1], sep="; ", flush=True)
    header = ["ours / Runtime", "seconds", "times as fast", "peak GB", "MB sent", "our jobs"]
    return commands.table(header, rows)


def _analysis(width: int, quick: bool) -> str:
    rows = []
    terms, shots = (20, 6000) if quick else (1000, 100_000)
    for separate, form in ((False, "one observable"), (True, "separate observables")):
        a, b = (
            _measure(speed_cases.analyze, who, width, terms, shots, separate)
            for who in ("ours", "runtime")
        )
        label = f"`analyze`, {terms:,} terms as {form}, {shots:,} shots"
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
        small, large = (_measure(speed_cases.scaling, **{key: n}) for n in (size, 10 * size))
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
    """Run every case and write the tables."""
    parser = commands.parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    args = parser.parse_args()
    width, steps = (10, 3) if args.quick else (100, 50)
    makers = {
        "submit": partial(_submit, args.quick),
        "analysis": partial(_analysis, width, args.quick),
        "passes": partial(_passes, width, steps),
        "scaling": _scaling,
    }
    for name in args.tables:
        if name != "scaling" or not args.quick:
            commands.publish(name, makers[name](), args.quick)


if __name__ == "__main__":
    main()
