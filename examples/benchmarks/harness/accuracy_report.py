"""The tables and the plot of accuracy.py.

Peers' values are clipped to the observable's range, and the default method's are as returned. The
small suite is not clipped: where the exact value ends the range, any overshoot would score zero.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np
from cases import gate_devices, layer_devices
from cases.suites import DEPTHS, Case
from matplotlib.figure import Figure

from harness.commands import geometric_mean, output, publish, table
from harness.scores import Score

TITLES = {
    "unmitigated": "unmitigated",
    "runtime": "Runtime's ZNE",
    "pea": "PEA, true model",
    "stale-pea": "PEA, stale model",
    "mitiq": "Mitiq",
    "standard": '`"standard"`',
    "fidelity": '`"fidelity"`',
    "auto": "ours",
}
PEERS = ("runtime", "pea", "stale-pea", "mitiq")
Groups = dict[str, list[Case]]


class Results:
    """One suite's scores, with each peer at its best variant."""

    def __init__(self, suite: str, scores: list[Score]) -> None:
        self._clip = suite in ("deep", "wide")
        self._scores: dict[tuple[Case, str], Score] = {}
        rivals: dict[Hashable, dict[str, list[Score]]] = defaultdict(lambda: defaultdict(list))
        for score in scores:
            case = Case.named(suite, score.case)
            # A choice for each case would reward luck. Mitiq and the few wide cases get it anyway.
            alone = suite == "wide" or score.method == "mitiq"
            scope = case if alone else (case.device, case.size)
            rivals[score.method, scope][score.variant].append(score)
        for variants in rivals.values():
            for score in min(variants.values(), key=self._mean_error):
                self._scores[Case.named(suite, score.case), score.method] = score
        self.cases = list(dict.fromkeys(case for case, _ in self._scores))
        self.methods = [m for m in TITLES if all((c, m) in self._scores for c in self.cases)]

    def where(self, test: Callable[[Case], bool]) -> list[Case]:
        return [case for case in self.cases if test(case)]

    def of(self, cases: list[Case], method: str) -> list[Score]:
        return [self._scores[case, method] for case in cases]

    def error(self, cases: list[Case], method: str) -> float:
        return self._mean_error(self.of(cases, method))

    def _mean_error(self, scores: list[Score]) -> float:
        errors = (s.rmse_clipped if self._clip and s.method != "auto" else s.rmse for s in scores)
        return geometric_mean(max(error, 1e-6) for error in errors)

    def table(self, groups: Groups) -> str:
        """Return each group's errors, with the best in bold, and how our error bars did."""
        rows = []
        for label, cases in ((label, cases) for label, cases in groups.items() if cases):
            errors = {method: self.error(cases, method) for method in self.methods}
            least = min(errors.values())
            ours = self.of(cases, "auto")
            wins = sum(self.error([c], "auto") < self.error([c], "runtime") for c in cases)
            reliable = sum(score.reliable for score in ours)
            rows.append(
                [
                    label,
                    *(f"**{e:.4f}**" if e == least else f"{e:.4f}" for e in errors.values()),
                    f"{errors['runtime'] / errors['auto']:.2f} ({wins} of {len(cases)})",
                    f"{reliable / len(cases):.0%}",
                    f"{sum(score.covered for score in ours) / reliable:.0%}" if reliable else "",
                ]
            )
        versus = ["Runtime's ZNE / ours (cases won)", "reliable", "coverage"]
        return table(["", *map(TITLES.get, self.methods), *versus], rows)

    def same_noise(self) -> str:
        """Say how far apart both sides' values are before any extrapolation."""
        ours, theirs = ([s.signal for s in self.of(self.cases, m)] for m in ("auto", "runtime"))
        apart = np.subtract(ours, theirs)
        return (
            f"At noise factor 1, our share of the signal minus Runtime's share is "
            f"{apart.mean():+z.3f} on average. It ranges from {apart.min():+z.3f} "
            f"to {apart.max():+z.3f}.\n"
        )


def _plot(results: Results, names: list[str], quick: bool) -> None:
    """Draw the error against the depth, which for each point is the median of its circuits'."""
    figure = Figure(figsize=(3 * len(names), 4.1), layout="constrained")
    axes = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    styles = {"unmitigated": "0.6", "runtime": "C1", "pea": "C2", "stale-pea": "C4", "auto": "C0"}
    for ax, name in zip(axes, names, strict=True):
        groups = {
            d: results.where(lambda c, at=(name, d): (c.device, c.size) == at) for d in DEPTHS
        }
        groups = {depth: cases for depth, cases in groups.items() if cases}
        layers = [np.median([s.layers for s in results.of(c, "auto")]) for c in groups.values()]
        for method, colour in styles.items():
            errors = [results.error(cases, method) for cases in groups.values()]
            width = 2.5 if method == "auto" else 1.2
            ax.plot(layers, errors, "o-", color=colour, lw=width, ms=4, label=TITLES[method])
        noise = "real, learned" if name in layer_devices.LEARNED else "synthetic"
        ax.set(yscale="log", title=f"{name}\n{noise} noise")
        ax.set_xticks(layers, [f"{n:.0f}\n({d}%)" for n, d in zip(layers, groups, strict=True)])
        ax.margins(x=0.12)
    axes[0].set_ylabel("RMSE at 60,000 shots, simulated")
    axes[0].set_yticks(ticks := [0.01, 0.03, 0.1, 0.3], map(str, ticks))
    figure.supxlabel("two-qubit depth (signal left without mitigation)", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(output(quick) / "accuracy.png", dpi=100)


def _by_depth(groups: Groups) -> Groups:
    return {
        f"{label}, {depth}%": [case for case in cases if case.size == depth]
        for label, cases in groups.items()
        for depth in DEPTHS
    }


def _deep(results: Results, quick: bool) -> None:
    names = [
        n
        for n in layer_devices.LEARNED + layer_devices.SYNTHETIC
        if results.where(lambda c, n=n: c.device == n)
    ]
    devices = {name: [case for case in results.cases if case.device == name] for name in names}
    whole = devices | _by_depth({"all devices": results.cases})
    publish("deep", f"{results.table(whole)}\n{results.same_noise()}", quick)
    parts = devices | {
        "where noise scales": results.where(lambda case: case.device != "mis-scaling"),
        "held-out circuits": results.where(lambda case: case.held_out),
    }
    publish("deep in full", results.table(_by_depth(parts)), quick)
    _plot(results, names, quick)


def _wide(results: Results, quick: bool) -> None:
    rows = []
    for case in results.cases:
        (ours,) = results.of([case], "auto")
        (theirs,) = results.of([case], "runtime")
        pairs = (ours.rmse, theirs.rmse), (ours.rmse_clipped, theirs.rmse_clipped)
        rows.append(
            [case.circuit, *(f"{b:.4f} / {a:.4f} = {b / max(a, 1e-6):.2f}" for a, b in pairs)]
        )
    alike = table(["Runtime's ZNE / ours", "neither clipped", "both clipped"], rows)
    errors = results.table({case.circuit: [case] for case in results.cases})
    publish("wide", f"{errors}\n{alike}\n{results.same_noise()}", quick)


def _small(results: Results, quick: bool) -> None:
    whole: Groups = {}
    groups: Groups = {}
    for noise, names in (
        ("scales", gate_devices.SCALING),
        ("does not scale", gate_devices.NON_SCALING),
    ):
        whole[f"noise {noise}"] = cases = [c for c in results.cases if c.device in names]
        groups[f"noise {noise}, held-out circuits"] = [case for case in cases if case.held_out]
        groups |= {name: [case for case in cases if case.device == name] for name in names}
    worse = results.where(lambda c: results.error([c], "auto") > results.error([c], "unmitigated"))
    losses = ", ".join(case.name for case in worse) or "none"
    publish("small in full", results.table(groups), quick)
    text = f"{results.table(whole)}\n{results.same_noise()}"
    text += f"The cases (circuit/device) in which ours is worse than no mitigation: {losses}.\n"
    publish("small", text, quick)


def _unseen(results: Results, quick: bool) -> None:
    groups = {c.device: results.where(lambda it, c=c: it.device == c.device) for c in results.cases}
    publish("unseen", results.table(groups | {"all": results.cases}), quick)


def write(suite: str, scores: list[Score], quick: bool) -> None:
    """Report on a suite."""
    reports = {"deep": _deep, "wide": _wide, "small": _small, "unseen": _unseen}
    reports[suite](Results(suite, scores), quick)


def _headline_row(label: str, noise: str, results: Results, cases: list[Case]) -> list[str]:
    errors = {method: results.error(cases, method) for method in results.methods}
    peer = min(errors.keys() & PEERS, key=errors.__getitem__)
    least = min(errors["auto"], errors[peer])
    ours, best = (
        f"**{e:.4f}**" if e == least else f"{e:.4f}" for e in (errors["auto"], errors[peer])
    )
    return [label, noise, ours, f"{errors['runtime']:.4f}", f"{best} {TITLES[peer]}"]


def _is_lost(results: Results, case: Case) -> bool:
    peers = set(results.methods).intersection(PEERS)
    return min(results.error([case], peer) for peer in peers) < results.error([case], "auto")


def write_headline(scores: dict[str, list[Score]]) -> None:
    """Write the README's table, which names the strongest peer in each row."""
    deep, wide, small = (Results(suite, scores[suite]) for suite in ("deep", "wide", "small"))

    def on(results: Results, *names: str) -> tuple[Results, list[Case]]:
        return results, results.where(lambda case: case.device in names)

    rows = [
        *(
            ("deep circuits", f"real, from {name}", *on(deep, name))
            for name in layer_devices.LEARNED
        ),
        ("four circuits of 100 qubits", "synthetic", wide, wide.cases),
        *(
            (f"of those, `{case.circuit}`", "synthetic", wide, [case])
            for case in wide.cases
            if _is_lost(wide, case)
        ),
        ("small circuits", "synthetic or of fake devices", *on(small, *gate_devices.SCALING)),
        ("small circuits", "synthetic, and does not scale", *on(small, *gate_devices.NON_SCALING)),
        ("of those, with crosstalk", "synthetic", *on(small, "crosstalk")),
    ]
    header = ["RMSE", "noise", "ours", TITLES["runtime"], "strongest peer"]
    publish("headline", table(header, [_headline_row(*row) for row in rows]), quick=False)
