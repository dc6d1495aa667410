"""The tables of dynamic.py, made from the records of runs.py."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from harness.commands import geometric_mean, rms, table
from physical.runs import Record

from feedforward.suite import HELD_OUT, SMALL

_METHODS = ("raw", "corrected", "ours")


@dataclass(frozen=True)
class Outcome:
    """The records of one case. `corrected` is unmitigated but for its final readout.

    Attributes:
        decoupled: Whether `ours` had dynamical decoupling. The other two never have it.
    """

    case: str
    decoupled: bool
    labels: list[str]
    exact: np.ndarray
    raw: Record
    corrected: Record
    ours: Record

    def errors(self, method: str = "ours") -> np.ndarray:
        """Return the values as returned, less the exact ones, shape (runs, observables)."""
        return getattr(self, method)["evs"] - self.exact

    @property
    def covered(self) -> np.ndarray:
        """Whether each of our values is within 1.96 bars."""
        return np.abs(self.errors()) <= 1.96 * self.ours["stds"]


def _title(name: str, decoupled: bool) -> str:
    return name + ", decoupled" * decoupled


def _honesty(reliable: np.ndarray, covered: np.ndarray, bars: np.ndarray) -> list[str]:
    coverage = f"{covered[reliable].mean():.0%}" if reliable.any() else "–"
    return [f"{reliable.mean():.0%}", coverage, f"{np.median(bars):.3f}", f"{bars.max():.3f}"]


def _summary_row(title: str, group: Sequence[Outcome]) -> list[str]:
    raw, corrected, ours = (geometric_mean(rms(o.errors(m)) for o in group) for m in _METHODS)
    parts = [(o.ours["reliable"], o.covered, o.ours["stds"]) for o in group]
    pooled = [np.concatenate(each, axis=None) for each in zip(*parts, strict=True)]
    errors = [f"{error:.4f}" for error in (raw, corrected, ours)]
    return [title, *errors, f"{raw / ours:.1f}", f"{corrected / ours:.1f}", *_honesty(*pooled)]


def summary(found: Sequence[Outcome]) -> str:
    """Return the table by circuit. A group's error is the geometric mean of its circuits' RMSE."""
    rows = []
    for decoupled in (False, True):
        own = [outcome for outcome in found if outcome.decoupled == decoupled]
        groups = {o.case + " (held out)" * (o.case in HELD_OUT): [o] for o in own}
        if len(own) > 1:
            groups["tuning circuits"] = [o for o in own if o.case in SMALL.keys() - HELD_OUT]
            groups["held-out circuits"] = [o for o in own if o.case in HELD_OUT]
            groups["**all**"] = own
        rows += [_summary_row(_title(n, decoupled), group) for n, group in groups.items() if group]
    header = ["", "unmitigated", "readout corrected", "ours", "unmitigated / ours"]
    header += ["corrected / ours", "reliable", "coverage", "median bar", "largest bar"]
    return table(header, rows)


def by_observable(found: Sequence[Outcome]) -> str:
    """Return the table with a row for each observable. A mean comes with its standard error."""
    rows = []
    for each in found:
        for i, label in enumerate(each.labels):
            errors, bars = each.errors()[:, i], each.ours["stds"][:, i]
            bias = f"{errors.mean():+.4f}"
            if len(errors) > 1:
                bias += f" ± {errors.std(ddof=1) / np.sqrt(len(errors)):.4f}"
            means = [f"{getattr(each, method)['evs'][:, i].mean():.3f}" for method in _METHODS]
            honesty = _honesty(each.ours["reliable"][:, i], each.covered[:, i], bars)
            flags = ", ".join(f"`{code}` {n}" for code, n in each.ours["flags"][i].most_common())
            place = [_title(each.case, each.decoupled), label, f"{each.exact[i]:.3f}"]
            rows.append([*place, *means, bias, f"{rms(errors):.4f}", *honesty, flags])
    header = ["", "observable", "exact", "unmitigated", "readout corrected", "ours", "bias", "RMSE"]
    return table([*header, "reliable", "coverage", "median bar", "largest bar", "flags"], rows)
