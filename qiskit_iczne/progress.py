"""A progress bar for long work on a terminal or in a notebook."""

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
#: The seconds that work must last before a bar appears.
DELAY = 2.0


def progress_bar(label: str, **options: Any) -> tqdm:
    """Return a bar that shows only in a notebook or on a terminal."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    interactive = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(desc=label, delay=DELAY, leave=False, disable=not interactive, **options)


def tracked(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Iterate with a `progress_bar`."""
    return progress_bar(label, iterable=items, total=total)
