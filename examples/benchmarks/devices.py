"""Compare the default method with Runtime's ZNE on simulated Heron and Nighthawk devices.

    python examples/benchmarks/devices.py [--methods ours runtime unmitigated]
    python examples/benchmarks/devices.py --split tuning --options '{"twirl": false}'

Our method runs each time. The others are kept in results/devices/, and run only if they are named
or missing there. A full run rewrites the stored results and its tables.

A run of a subset, or with --options, --runs, --seed or --trial, is a trial. It compares with the
stored peers, and writes only to build/benchmarks/devices/. `--methods` without a name runs nothing,
and shows the stored results, or with --trial NAME those of that trial.
"""

from __future__ import annotations

import argparse
import gc
import json
import zlib
from functools import partial

from harness import commands
from physical import circuits, report, runs, suite
from physical.runs import Record
from physical.suite import Case

#: The shots of one run, with all of its calibrations.
SHOTS = 80_000
#: Each method's runs of a case.
RUNS = {"unmitigated": 2, "ours": 3, "runtime": 2}
#: The factors that Runtime tries. The report takes the best for each device and depth.
FACTORS = {
    "shallow": [(1, 3, 5), (1, 3), (1, 5)],
    "deep": [(1, 3, 5), (1, 3), (1, 1.5, 2)],
    "whole": [(1, 3, 5), (1, 3), (1, 5)],
}
QUICK = Case("adder", "boston", "shallow")


def _run(args: argparse.Namespace, work: tuple[str, Case]) -> list[Record]:
    method, case = work
    gc.set_threshold(200_000)  # Large circuits are many small objects, and little garbage.
    task = suite.load(case)
    count = 1 if args.quick else args.runs or RUNS[method]
    seed = zlib.crc32(case.name.encode()) + 1000 * args.seed
    if method == "unmitigated":
        found = [runs.unmitigated(task, SHOTS, count, seed)]
    elif method == "runtime":
        tried = FACTORS[case.depth][: 1 if args.quick else None]
        found = [{"factors": each} | runs.runtime(task, SHOTS, count, each) for each in tried]
    else:
        found = [runs.ours(task, SHOTS, count, seed, args.options)]
    return [runs.rounded({"case": case.name, "exact": task.exact} | record) for record in found]


def _arguments() -> argparse.Namespace:
    parser = commands.parser(__doc__)
    add = parser.add_argument
    add("--methods", nargs="*", choices=RUNS, default=["ours"])
    add("--devices", nargs="+", choices=suite.DEVICES)
    add("--circuits", nargs="+", choices=[*circuits.SMALL, *circuits.WHOLE])
    add("--depths", nargs="+", choices=suite.DEPTHS)
    add("--split", choices=["tuning", "held-out"])
    add("--options", type=json.loads, default={}, help="options of our estimator, in JSON")
    add("--runs", type=int, help="the runs of each case")
    add("--seed", type=int, default=0, help="another number gives other twirls and samples")
    add("--trial", metavar="NAME", help="the folder in which a trial keeps its values")
    add("--by-case", action="store_true", help="show a row for each case too")
    add("--misses", type=int, default=10, help="how many of the worst reliable values to show")
    return parser.parse_args()


def _chosen(args: argparse.Namespace) -> list[Case]:
    return [
        case
        for case in ([QUICK] if args.quick else suite.CASES)
        if case.device in (args.devices or suite.DEVICES)
        and case.circuit in (args.circuits or [case.circuit])
        and case.depth in (args.depths or suite.DEPTHS)
        and args.split in (None, "held-out" if case.held_out else "tuning")
    ]


def main() -> None:
    """Run what is asked for or missing, and report."""
    args = _arguments()
    if not (cases := _chosen(args)):
        raise SystemExit("No case fits this choice of devices, circuits, depths and split.")
    trial = bool(cases != suite.CASES or args.options or args.runs or args.seed or args.trial)
    stored = commands.RESULTS / "devices"
    folder = commands.scratch() / "devices" / (args.trial or "last") if trial else stored
    records = {m: {} if args.quick else runs.read(stored / f"{m}.jsonl") for m in RUNS}
    if args.trial and not args.methods:
        records["ours"] = runs.read(folder / "ours.jsonl")
    named = RUNS if args.quick else args.methods
    # Runtime is slow, so a trial does without it where it is missing.
    needed = [] if not named else ["unmitigated"] if trial else RUNS
    work = [
        (method, case)
        for method in RUNS
        for case in dict.fromkeys(c.in_cz if method == "runtime" else c for c in cases)
        if method in named or (method in needed and case.name not in records[method])
    ]
    fresh: dict[str, list[list[Record]]] = {method: [] for method in RUNS}
    done = commands.spread(partial(_run, args), work, args.processes, "devices")
    for (method, case), found in zip(work, done, strict=True):
        records[method][case.name] = found
        fresh[method].append(found)
        runs.write(folder / f"{method}.jsonl", fresh[method] if trial else records[method].values())

    outcomes = report.outcomes(cases, records)
    if not outcomes:
        raise SystemExit("There are no results of ours for these cases.")
    if args.by_case or not trial:
        commands.publish("devices by case", report.by_case(outcomes), trial)
    if not trial:
        commands.publish("devices factors", report.runtime_factors(records["runtime"]), trial)
    commands.publish("devices misses", report.worst_misses(outcomes, args.misses), trial)
    commands.publish("devices", report.summary(outcomes), trial)


if __name__ == "__main__":
    main()
