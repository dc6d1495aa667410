"""One method's figures on one case, and the CSV files in results/ that keep them."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from cases.suites import Task

from harness.commands import rms, spread


@dataclass(frozen=True)
class Score:
    """A method's runs of one case. A figure that the method does not give is NaN.

    Attributes:
        variant: The method's factors or fit, where it has several.
        rmse: Against the exact values.
        rmse_clipped: The same after clipping each value to its observable's range.
        reliable: The share of values that were not flagged.
        covered: The share that were not flagged and lie within 1.96 ``stds`` of the exact value.
        bar: The root mean square of ``stds``.
        signal: The share of the exact values that is left at factor 1, after readout correction.
        layers: The circuit's depth in two-qubit gates.
    """

    case: str
    method: str
    variant: str
    runs: int
    rmse: float
    rmse_clipped: float
    reliable: float
    covered: float
    bar: float
    signal: float
    layers: float = np.nan

    @classmethod
    def of(cls, case: str, method: str, variant: str, task: Task, runs: dict) -> Score:
        """Score what a function of methods.py returns. A failed fit counts as its factor 1."""
        evs = np.array(runs["evs"])
        stds, lowest = (runs.get(name, np.full(evs.shape, np.nan)) for name in ("stds", "lowest"))
        evs = np.where(np.isfinite(evs), evs, lowest)
        reliable = runs.get("reliable", np.ones(evs.shape, bool))
        covered = reliable & (np.abs(evs - task.exact) <= 1.96 * stds)
        return cls(
            case,
            method,
            variant,
            len(evs),
            rms(evs - task.exact),
            rms(np.clip(evs, *task.bounds) - task.exact),
            reliable.mean(),
            covered.mean() if "stds" in runs else np.nan,
            rms(stds),
            lowest.mean(axis=0) @ task.exact / (task.exact @ task.exact),
            float(
                task.circuit.depth(lambda item: item.name != "barrier" and len(item.qubits) == 2)
            ),
        )


def read(path: Path) -> list[Score]:
    """Return the scores in a file, if it exists."""
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    return [Score(*row[:3], int(row[3]), *map(float, row[4:])) for row in rows]


def update(path: Path, scores: list[Score]) -> None:
    """Put scores in a file, in place of those of the same case and method."""
    replaced = {(score.case, score.method) for score in scores}
    kept = [score for score in read(path) if (score.case, score.method) not in replaced]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(field.name for field in fields(Score))
        for score in sorted([*kept, *scores], key=lambda s: (s.case, s.method, s.variant)):
            cells = asdict(score).values()
            writer.writerow(f"{cell:.4g}" if isinstance(cell, float) else cell for cell in cells)


def stored(path: Path) -> set[tuple[str, str]]:
    """Return each case and method that a file has scores of."""
    return {(score.case, score.method) for score in read(path)}


def run_and_keep(
    score: Callable[[Any], list[Score]], work: Iterable[Any], path: Path, processes: int
) -> list[Score]:
    """Score each piece of work, keep its scores as they come, and return all of the file's."""
    for found in spread(score, list(work), processes, path.stem):
        update(path, found)
    return read(path)
