"""The tables of devices.py, made from the records of runs.py."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from harness.commands import geometric_mean, rms, table

from physical.runs import Record
from physical.suite import CASES, DEPTHS, DEVICES, Case

#: A value should be reliable if at least this share of its signal is left.
ENOUGH_SIGNAL = 0.4


def rmse(record: Record) -> float:
    """Return a record's error after its values are clipped to the range of a Pauli.

    Where the exact value ends that range, clipping would make any overshoot perfect, so such a
    value counts as it is.
    """
    limits = np.where(np.abs(record["exact"]) < 1, 1, np.inf)
    return rms(np.clip(record["evs"], -limits, limits) - record["exact"])


@dataclass(frozen=True)
class Outcome:
    """The records of one case. `runtime` is that of its best factors, if Runtime has run."""

    case: Case
    unmitigated: Record
    runtime: Record | None
    ours: Record

    @property
    def errors(self) -> np.ndarray:
        """Our values as returned, less the exact ones, shape (runs, observables)."""
        return np.subtract(self.ours["evs"], self.ours["exact"])

    @property
    def reliable(self) -> np.ndarray:
        return np.array(self.ours["reliable"], bool)

    @property
    def stds(self) -> np.ndarray:
        return np.array(self.ours["stds"])

    @property
    def misses(self) -> np.ndarray:
        """The errors in bars."""
        return self.errors / np.maximum(self.stds, 1e-9)


def best_factors(runtime: dict[str, list[Record]]) -> dict[tuple[str, str], list[float]]:
    """Return the factors with the least error over all circuits, for each device and depth."""
    errors: dict[tuple[str, str], dict[tuple, list[float]]] = {}
    for case in CASES:
        for record in runtime.get(case.in_cz.name, ()):
            row = errors.setdefault((case.device, case.depth), {})
            row.setdefault(tuple(record["factors"]), []).append(rmse(record))
    return {
        key: list(min(row, key=lambda f: geometric_mean(row[f]))) for key, row in errors.items()
    }


def outcomes(cases: Sequence[Case], records: dict[str, dict[str, list[Record]]]) -> list[Outcome]:
    """Join the records, which are given by method and case, for the cases that we have run."""
    best = best_factors(records["runtime"])
    found = []
    for case in cases:
        if case.name in records["ours"]:
            tried = records["runtime"].get(case.in_cz.name, ())
            runtime = next(
                (r for r in tried if r["factors"] == best[case.device, case.depth]), None
            )
            (plain,), (ours,) = records["unmitigated"][case.name], records["ours"][case.name]
            if runtime and max(ours["shots"]) > min(runtime["shots"]):
                raise ValueError(f"We had more shots than Runtime on {case.name}.")
            if runtime and not np.allclose(runtime["exact"], ours["exact"], atol=1e-4):
                raise ValueError(f"The case {case.name} has changed. Run all methods again.")
            found.append(Outcome(case, plain, runtime, ours))
    return found


def _share(flags: np.ndarray) -> str:
    return f"{np.mean(flags):.0%}" if len(flags) else "–"


def _errors(group: Sequence[Outcome]) -> list[str]:
    """Return the three methods' errors, and the ratio of Runtime's to ours."""
    plain, ours = ([rmse(getattr(o, method)) for o in group] for method in ("unmitigated", "ours"))
    cells = [f"{geometric_mean(plain):.4f}", "–", f"{geometric_mean(ours):.4f}", "–"]
    if all(outcome.runtime for outcome in group):
        runtime = [rmse(outcome.runtime) for outcome in group]
        ratios = np.divide(runtime, ours)
        cells[1] = f"{geometric_mean(runtime):.4f}"
        cells[3] = f"{geometric_mean(ratios):.2f} ({np.sum(ratios > 1)} of {len(ratios)})"
    return cells


def _coverage(group: Sequence[Outcome]) -> str:
    """Return the coverage with its standard error. A run's values err together, so runs count."""
    inside = [(o.reliable & (abs(o.misses) <= 1.96)).sum(axis=1) for o in group]
    covered, reliable = np.concatenate(inside), np.concatenate([o.reliable.sum(1) for o in group])
    share = covered.sum() / reliable.sum()
    scatter = np.linalg.norm(covered - share * reliable) / reliable.sum()
    return f"{share:.1%} ± {100 * scatter:.1f}"


def _honesty(group: Sequence[Outcome]) -> list[str]:
    """Return how many of our values are reliable, and how well their bars hold."""
    reliable = np.concatenate([o.reliable.ravel() for o in group])
    strong = [o.reliable[:, np.array(o.unmitigated["signal"]) >= ENOUGH_SIGNAL] for o in group]
    cells = [_share(reliable), _share(np.concatenate([flags.ravel() for flags in strong]))]
    if not (group := [outcome for outcome in group if outcome.reliable.any()]):
        return [*cells, "–", "–", "–"]
    worst = max(abs(o.misses[o.reliable]).max() for o in group)
    width = geometric_mean(o.stds[o.reliable].mean() / rms(o.errors[o.reliable]) for o in group)
    return [*cells, _coverage(group), f"{worst:.1f}", f"{width:.2f}"]


def _table(groups: dict[str, list[Outcome]]) -> str:
    header = ["", "gates", "signal", "unmitigated", "Runtime's ZNE", "ours"]
    header += ["Runtime's ZNE / ours (cases won)", "reliable", "reliable at 40% signal"]
    header += ["coverage", "worst miss", "bar / RMSE"]
    rows = [
        [
            title,
            round(np.mean([outcome.unmitigated["gates"] for outcome in group])),
            f"{np.mean([np.mean(outcome.unmitigated['signal']) for outcome in group]):.0%}",
            *_errors(group),
            *_honesty(group),
        ]
        for title, group in groups.items()
        if group
    ]
    return table(header, rows)


def summary(found: Sequence[Outcome]) -> str:
    """Return the table by device and depth, with totals."""

    def where(test: Callable[[Case], bool]) -> list[Outcome]:
        return [outcome for outcome in found if test(outcome.case)]

    groups = {
        f"{device}, {depth}": [o for o in found if (o.case.device, o.case.depth) == (device, depth)]
        for depth in DEPTHS
        for device in DEVICES
    }
    groups |= {f"all {depth}": [o for o in found if o.case.depth == depth] for depth in DEPTHS}
    groups["tuning circuits"] = where(lambda case: not case.held_out)
    groups["held-out circuits"] = where(lambda case: case.held_out)
    return _table(groups | {"**all**": list(found)})


def by_case(found: Sequence[Outcome]) -> str:
    """Return the table with a row for each case."""
    return _table({o.case.name + " (held out)" * o.case.held_out: [o] for o in found})


def _reliable_values(found: Sequence[Outcome]) -> Iterator[tuple[float, list]]:
    for each in found:
        for run, i in np.argwhere(each.reliable):
            miss = each.misses[run, i]
            value = f"{each.ours['evs'][run][i]:.3f} ± {each.stds[run, i]:.3f}"
            weight, signal = each.unmitigated["weights"][i], each.unmitigated["signal"][i]
            place = [each.case.name, run, i, weight, f"{signal:.0%}"]
            yield abs(miss), [*place, f"{each.ours['exact'][i]:.3f}", value, f"{miss:+.1f}"]


def worst_misses(found: Sequence[Outcome], count: int) -> str:
    """Return the table of the reliable values that are the most bars off."""
    rows = sorted(_reliable_values(found), key=lambda each: -each[0])[:count]
    header = ["case", "run", "observable", "weight", "signal", "exact", "ours", "bars off"]
    return table(header, [row for _, row in rows])


def runtime_factors(runtime: dict[str, list[Record]]) -> str:
    """Return the table of the factors at which Runtime did best."""
    best = best_factors(runtime)
    rows = [
        [
            device,
            *(
                ", ".join(f"{f:g}" for f in best.get((device, depth), [])) or "–"
                for depth in DEPTHS
            ),
        ]
        for device in DEVICES
    ]
    return table(["", *DEPTHS], rows)
