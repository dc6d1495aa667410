"""Positions in arrays: by their keys, or evenly spread."""

from __future__ import annotations

import numpy as np


def group_by(*keys: np.ndarray) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Return each distinct key with its positions, both in rising order."""
    if len(keys[0]) == 0:
        return []
    order = np.lexsort(keys[::-1])
    table = np.stack(keys, axis=1)[order]
    starts = np.flatnonzero(np.r_[True, (table[1:] != table[:-1]).any(axis=1)])
    return list(zip(map(tuple, table[starts].tolist()), np.split(order, starts[1:]), strict=True))


def evenly(count: int, most: int) -> np.ndarray:
    """Return at `most` so many of `count` positions, spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
