"""What the benchmark commands share: flags, folders, worker processes and tables."""

from __future__ import annotations

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

ROOT = Path(__file__).resolve().parents[3]
RESULTS = ROOT / "examples" / "benchmarks" / "results"


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the flags that every benchmark takes."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--quick", action="store_true", help="a small run that leaves docs alone")
    result.add_argument("--processes", type=int, default=os.cpu_count(), help="worker processes")
    return result


def scratch() -> Path:
    """Return the folder for what a quick run writes."""
    folder = ROOT / "build" / "benchmarks"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def output(quick: bool) -> Path:
    """Return the folder for plots."""
    return scratch() if quick else ROOT / "docs" / "plots"


def results_folder(quick: bool) -> Path:
    """Return the folder for scores, and for tables too long for the manual."""
    return scratch() if quick else RESULTS


def spread(
    work: Callable[[Any], Any],
    items: Sequence[Any],
    processes: int,
    label: str,
    *,
    fresh: bool = False,
) -> Iterator[Any]:
    """Map `work` over `items` in single-threaded processes, and yield each result as it comes.

    If `fresh`, each item gets a new process, so that no cache helps it.
    """
    if processes == 1 and not fresh:
        yield from map(work, tqdm(items, label))
        return
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    with context.Pool(processes, maxtasksperchild=1 if fresh else None) as pool:
        yield from tqdm(pool.imap(work, items), label, total=len(items))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(name: str, text: str, quick: bool) -> None:
    """Print a table, and after a full run put it between its markers, wherever those are."""
    print(text)
    if quick:
        return
    start = f"<!-- table: {name} -->\n"
    end = "<!-- end of table -->"
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), *RESULTS.glob("*.md")]
    found = [page for page in pages if start in page.read_text(encoding="utf-8")]
    if not found:
        raise ValueError(f"No page has a place for the table {name!r}.")
    for page in found:
        before, rest = page.read_text(encoding="utf-8").split(start)
        page.write_text(f"{before}{start}\n{text}\n{rest[rest.index(end) :]}", encoding="utf-8")


def rms(values: Any) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def geometric_mean(values: Iterable[float]) -> float:
    """Return the geometric mean."""
    return float(np.exp(np.mean(np.log(list(values)))))
