"""Adaptive runs against Runtime's ZNE, and runs with a burst of noise.

    python examples/benchmarks/adaptive.py [--quick]

Runtime runs at 60,000 shots. Its bias and variance there give the shots that it would need for the
RMSE that we reached. Both sides' shots include readout calibration.
"""

from __future__ import annotations

import zlib
from functools import partial
from itertools import product

import numpy as np
from cases import gate_devices, small_circuits, suites
from harness import commands, methods

PRECISION, SHOTS = 0.01, 60_000
ERRORS = (0.002, 0.005, 0.01, 0.02, 0.04)
FAMILIES = ("grover", "hhl", "w_state")
NOISE = ("depolarizing", "unamplified")
#: From 30% to 50% of the run, two-qubit errors are five times larger.
BURST = (0.3, 0.5, 5.0)


def _adaptive(count: int, case: tuple[str, str, float]) -> dict[str, np.ndarray | float]:
    noise, family, error = case
    problem = small_circuits.problem(family)
    task = suites.small_task(
        problem, gate_devices.synthetic(noise, problem.circuit.num_qubits, error)
    )
    seed = zlib.crc32(repr(case).encode())
    ours = methods.iczne(task, None, count, seed, adaptive=True, default_precision=PRECISION)
    result = {key: ours[key][:, 0] for key in ("evs", "stds", "reliable")}
    result["evs"] -= problem.exact
    result["shots"] = ours["shots"] + ours["calibration_shots"]
    result["top"] = np.median(ours["top"])
    result["theirs"] = np.inf
    if result["reliable"].mean() >= 0.5:
        # Runs that shared a readout calibration would show its shot noise as a bias.
        theirs = [methods.runtime(task, SHOTS, 1) for _ in range(count)]
        errors = np.array([run["evs"][0, 0] for run in theirs]) - problem.exact
        variance = errors.var(ddof=1)
        bias = max(errors.mean() ** 2 - variance / count, 0)
        room = commands.rms(result["evs"][result["reliable"]]) ** 2 - bias
        spent = theirs[0]["shots"][0] + theirs[0]["calibration_shots"][0]
        result["theirs"] = spent * variance / room if room > 0 else np.inf
    return result


def _row(label: list[str], cases: list[dict]) -> list[str]:
    errors, stds, reliable = (
        np.concatenate([c[k] for c in cases]) for k in ("evs", "stds", "reliable")
    )
    met = [c for c in cases if c["reliable"].mean() >= 0.5]
    both = [c for c in met if np.isfinite(c["theirs"])]
    shots = [c["shots"][c["reliable"]].mean() for c in met]
    shares = [c["shots"][c["reliable"]].mean() / c["theirs"] for c in both]
    worst = max((commands.rms(c["evs"][c["reliable"]]) for c in met), default=np.nan)
    return [
        *label,
        f"{reliable.mean():.0%}",
        f"{commands.rms(errors[reliable]) / PRECISION:.2f}" if reliable.any() else "",
        f"{worst / PRECISION:.2f}" if met else "",
        f"{np.mean((np.abs(errors) <= 1.96 * stds)[reliable]):.0%}" if reliable.any() else "",
        f"{np.median([c['top'] for c in cases]):.2g}",
        f"{commands.geometric_mean(shots):,.0f}" if met else "",
        f"{commands.geometric_mean(shares):.2f} ({len(both)} of {len(met)})"
        if both
        else "out of its reach" * bool(met),
    ]


def _burst(count: int, case: tuple[str, bool]) -> list[str]:
    family, bursting = case
    problem = small_circuits.problem(family)
    task = suites.small_task(
        problem, gate_devices.device("depolarizing", problem.circuit.num_qubits)
    )
    cells = []
    for drop in (False, True):  # The same seeds, so the same samples.
        runs = methods.iczne(task, SHOTS, count, 0, BURST if bursting else None, drop_bursts=drop)
        errors = runs["evs"][:, 0] - problem.exact
        cells += [f"{commands.rms(errors):.4f}", f"{errors.mean():+.4f}"]
    found = f"{np.mean(runs['bursts'] > 0):.0%}"
    return [family, "burst" if bursting else "steady", found, *cells]


def main() -> None:
    """Run both comparisons."""
    args = commands.parser(__doc__).parse_args()
    errors, families, count = (
        (ERRORS[1:2], FAMILIES[:1], 2) if args.quick else (ERRORS, FAMILIES, 16)
    )
    cases = list(product(NOISE, families, errors))
    results = list(commands.spread(partial(_adaptive, count), cases, args.processes, "adaptive"))
    rows = []
    for noise in NOISE:
        for shown in [*([error] for error in errors), errors]:
            chosen = [
                r for c, r in zip(cases, results, strict=True) if c[0] == noise and c[2] in shown
            ]
            rows.append(_row([noise, "**all**" if shown is errors else f"{shown[0]:.1%}"], chosen))
    header = ["noise", "CX error", "reliable", "RMSE / precision", "worst circuit", "coverage"]
    header += ["top factor", "shots", "our shots / Runtime's (cases)"]
    commands.publish("adaptive", commands.table(header, rows), args.quick)

    rows = commands.spread(
        partial(_burst, count), list(product(families, (True, False))), args.processes, "bursts"
    )
    header = [
        "circuit",
        "device",
        "burst found",
        "RMSE, kept",
        "bias, kept",
        "RMSE, dropped",
        "bias, dropped",
    ]
    commands.publish("bursts", commands.table(header, rows), args.quick)


if __name__ == "__main__":
    main()
