"""Mitigate dynamic circuits on simulated devices, and compare with their exact values.

    python examples/benchmarks/dynamic.py
    python examples/benchmarks/dynamic.py --cases parity cnot --runs 5 --decoupling off --by-case
    python examples/benchmarks/dynamic.py --cases tuning --options '{"twirl": false}'

Six small circuits run on a synthetic device, and the case `wide` is a CNOT that is teleported over
30 qubits of FakeKingston. Each runs without dynamical decoupling and with it.

A full run rewrites its tables. A run with --cases, --decoupling, --options, --runs or --seed is a
trial, which prints its tables and stores nothing.
"""

from __future__ import annotations

import argparse
import json
import zlib
from dataclasses import replace
from functools import partial

from feedforward import report, runs, suite
from harness import commands

#: Our runs of each case.
RUNS = 20
#: The error of an unmitigated value is nearly all bias, so a few runs are enough.
PLAIN_RUNS = 4
WIDE_TITLE = f"{suite.WIDTH} qubits"
GROUPS = {
    "tuning": [name for name in suite.SMALL if name not in suite.HELD_OUT],
    "held-out": list(suite.HELD_OUT),
    "small": list(suite.SMALL),
}


def _run(args: argparse.Namespace, work: tuple[str, bool]) -> report.Outcome:
    case, decoupled = work
    task = suite.wide_task() if case == suite.WIDE else suite.small_task(case)
    count = args.runs or (1 if args.quick else RUNS)
    seed = zlib.crc32(case.encode()) + 1000 * args.seed
    plain = [runs.unmitigated(task, min(count, PLAIN_RUNS), seed, c) for c in (False, True)]
    decoupling = args.options.get("dynamical_decoupling", {}) | {"enable": decoupled}
    ours = runs.ours(task, count, seed, args.options | {"dynamical_decoupling": decoupling})
    return report.Outcome(case, decoupled, task.labels, task.exact, *plain, ours)


def _arguments() -> argparse.Namespace:
    parser = commands.parser(__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=[*suite.SMALL, *GROUPS, suite.WIDE])
    add("--decoupling", choices=["off", "on"], help="run only without it, or only with it")
    add("--options", type=json.loads, default={}, help="options of our estimator, in JSON")
    add("--runs", type=int, help=f"the runs of each case, {RUNS} by default")
    add("--seed", type=int, default=0, help="another number gives other twirls and samples")
    add("--by-case", action="store_true", help="show a row for each observable too")
    args = parser.parse_args()
    if (args.runs is not None and args.runs < 1) or args.seed < 0:
        parser.error("--runs must be at least 1, and --seed at least 0.")
    if not isinstance(args.options, dict):
        parser.error("--options must be a JSON object.")
    if "enable" in args.options.get("dynamical_decoupling", {}):
        parser.error("Turn dynamical decoupling on or off with --decoupling.")
    if fixed := args.options.keys() & {"seed", "total_shots", "reuse_seconds"}:
        parser.error(f"The benchmark sets {', '.join(sorted(fixed))} itself.")
    return args


def main() -> None:
    """Run what is asked for, and report."""
    args = _arguments()
    trial = any((args.quick, args.cases, args.decoupling, args.options, args.runs, args.seed))
    named = args.cases or ["parity" if args.quick else "small", suite.WIDE]
    cases = dict.fromkeys(case for name in named for case in GROUPS.get(name, [name]))
    settings = [args.decoupling == "on"] if args.decoupling else [False, True]
    work = [(case, decoupled) for decoupled in settings for case in cases]
    if args.quick and not (args.cases or args.decoupling):
        work.remove((suite.WIDE, False))
    found = list(commands.spread(partial(_run, args), work, args.processes, "dynamic"))
    small = [outcome for outcome in found if outcome.case != suite.WIDE]
    if small and (args.by_case or not trial):
        commands.publish("dynamic by case", report.by_observable(small), trial)
    if small:
        commands.publish("dynamic", report.summary(small), trial)
    if wide := [replace(each, case=WIDE_TITLE) for each in found if each.case == suite.WIDE]:
        commands.publish("teleported CNOT", report.by_observable(wide), trial)


if __name__ == "__main__":
    main()
