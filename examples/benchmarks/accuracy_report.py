"""The tables and the plot of accuracy.py."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path

import circuits
import devices
import numpy as np
from harness import geometric_mean, output, publish, rms, table
from matplotlib.figure import Figure

TITLES = {
    "unmitigated": "unmitigated",
    "runtime": "Runtime",
    "mitiq": "Mitiq",
    "standard": "standard",
    "fidelity": "fidelity",
    "auto": "auto",
}


@dataclass(frozen=True)
class Case:
    """One method's runs of one circuit on one device. Arrays have shape (runs, parameter sets)."""

    errors: np.ndarray
    stds: np.ndarray | None
    reliable: np.ndarray

    @classmethod
    def of(cls, name: str, method: str, runs: list[dict]) -> Case:
        exact = circuits.problem(name.split("/")[0]).exact
        # Mitiq has several fits, and gets whichever turned out best.
        keys = list(runs[0]) if method == "mitiq" else ["evs"]
        errors = min((np.array([run[key] for run in runs]) - exact for key in keys), key=rms)
        stds = np.array([run["stds"] for run in runs]) if "stds" in runs[0] else None
        reliable = np.array([run.get("reliable", [True] * len(exact)) for run in runs])
        return cls(errors, stds, reliable)

    @property
    def rmse(self) -> float:
        return rms(self.errors)


Cases = dict[str, dict[str, Case]]


def _groups(names: list[str]) -> dict[str, list[str]]:
    groups = {}
    for noise, hardware in (("scales", devices.SCALING), ("does not scale", devices.NON_SCALING)):
        on = [name for name in names if name.split("/")[1] in hardware]
        groups[f"noise {noise}"] = on
        groups[f"noise {noise}, held-out circuits"] = [
            name for name in on if name.split("/")[0] in circuits.HELD_OUT
        ]
    return groups


def _rmse_table(cases: Cases, groups: dict[str, list[str]]) -> str:
    rows = []
    for label, names in groups.items():
        means = {m: geometric_mean(cases[m][name].rmse for name in names) for m in cases}
        wins = sum(cases["auto"][name].rmse < cases["runtime"][name].rmse for name in names)
        ratio = f"**{means['runtime'] / means['auto']:.2f}**"
        rows.append(
            [label, *(f"{m:.4f}" for m in means.values()), ratio, f"{wins} of {len(names)}"]
        )
    return table(["", *map(TITLES.get, cases), "Runtime / auto", "cases won"], rows)


def _bars_table(cases: Cases, groups: dict[str, list[str]]) -> str:
    rows = []
    for label, names in groups.items():
        for method in ("auto", "fidelity", "runtime"):
            chosen = [cases[method][name] for name in names]
            inside = [np.abs(case.errors) <= 1.96 * case.stds for case in chosen]
            trusted = sum((i & c.reliable).mean() for i, c in zip(inside, chosen, strict=True))
            reliable = sum(case.reliable.mean() for case in chosen)
            ratios = np.array(
                [
                    np.median(c.stds, axis=0).mean() / rms(c.errors.std(axis=0, ddof=1))
                    for c in chosen
                ]
            )
            rows.append(
                [
                    label,
                    TITLES[method],
                    f"{np.mean([i.mean() for i in inside]):.1%}",
                    f"{trusted / reliable:.1%}" if reliable else "",
                    f"{geometric_mean(ratios):.2f}",
                    f"{np.mean((ratios < 1.5) & (ratios > 1 / 1.5)):.0%}",
                    f"{1 - reliable / len(chosen):.1%}" if method != "runtime" else "",
                ]
            )
    header = ["coverage", "coverage if reliable", "stds / scatter", "cases within 1.5", "flagged"]
    return table(["", "method", *header], rows)


def _losses_table(cases: Cases, names: list[str]) -> str:
    """List each value whose reliable runs are worse than no mitigation."""
    rows = []
    for name in names:
        ours, raw = cases["auto"][name], cases["unmitigated"][name]
        exact = circuits.problem(name.split("/")[0]).exact
        for i, value in enumerate(exact):
            squares, plain = ours.errors[ours.reliable[:, i], i] ** 2, raw.errors[:, i] ** 2
            if len(squares) > 1 and squares.mean() > plain.mean():
                spread = np.sqrt(
                    squares.var(ddof=1) / len(squares) + plain.var(ddof=1) / len(plain)
                )
                sigmas = (squares.mean() - plain.mean()) / spread
                errors = (f"{np.sqrt(part.mean()):.4f}" for part in (squares, plain))
                rows.append([name, f"{value:.3f}", *errors, f"{sigmas:.1f}"])
    header = ["case", "exact value", "auto", "unmitigated", "standard errors apart"]
    return table(header, rows) if rows else "No value was worse than without mitigation.\n"


def _cases_table(cases: Cases, names: list[str]) -> str:
    rows = []
    for name in names:
        errors = [cases[method][name].rmse for method in cases]
        cells = [f"**{e:.4f}**" if e == min(errors) else f"{e:.4f}" for e in errors]
        ours = cases["auto"][name]
        covered = np.mean(np.abs(ours.errors) <= 1.96 * ours.stds)
        rows.append([*name.split("/"), *cells, f"{covered:.0%}", f"{1 - ours.reliable.mean():.0%}"])
    return table(["circuit", "device", *map(TITLES.get, cases), "coverage", "flagged"], rows)


def _plot(cases: Cases, groups: dict[str, list[str]], path: Path) -> None:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    labels = list(groups)
    for ax, label, aside in zip(axes, labels[::2], labels[1::2], strict=True):
        tuning = [name for name in groups[label] if name not in groups[aside]]
        for names, marker, what in ((tuning, "o", "tuning"), (groups[aside], "^", "held-out")):
            x, y = ([cases[m][name].rmse for name in names] for m in ("runtime", "auto"))
            ax.scatter(x, y, s=18, marker=marker, alpha=0.75, label=f"{what} circuits")
        ax.axline((0.01, 0.01), (0.1, 0.1), color="0.4", lw=1, label="equal (below it, we win)")
        ax.set(
            xscale="log", yscale="log", title=f"Simulated: {label}", xlabel="RMSE of Runtime's ZNE"
        )
    axes[0].set_ylabel("RMSE of ICZNEEstimator")
    axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=110)


def write(names: list[str], folder: Path, quick: bool) -> None:
    """Report on the runs in `folder`."""
    files = {method: folder / f"{method}.json" for method in TITLES}
    runs = {method: json.loads(file.read_text()) for method, file in files.items() if file.exists()}
    if missing := TITLES.keys() - runs.keys() - {"mitiq"}:
        print(f"The report also needs --methods {' '.join(sorted(missing))}")
        return
    cases = {m: {name: Case.of(name, m, runs[m][name]) for name in names} for m in runs}
    groups = _groups(names)
    hardware = dict.fromkeys(name.split("/")[1] for name in names)
    by_device = {d: [name for name in names if name.endswith(f"/{d}")] for d in hardware}
    by_noise = dict(list(groups.items())[::2]) | {"all": names}
    publish("accuracy", _rmse_table(cases, groups), quick)
    publish("devices", _rmse_table(cases, by_device), quick)
    publish("error bars", _bars_table(cases, by_noise), quick)
    publish("losses", _losses_table(cases, names), quick)
    publish("cases", _cases_table(cases, names), quick)
    _plot(cases, groups, output(quick) / "accuracy.png")
