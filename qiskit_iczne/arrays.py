"""Small helpers for NumPy arrays and seeds, which every stage uses."""

import hashlib

import numpy as np


def group_by(*keys: np.ndarray) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Return each distinct combination of the keys with its positions, both in rising order."""
    if len(keys[0]) == 0:
        return []
    order = np.lexsort(keys[::-1])
    table = np.stack(keys, axis=1)[order]
    starts = np.flatnonzero(np.r_[True, (table[1:] != table[:-1]).any(axis=1)])
    return list(zip(map(tuple, table[starts].tolist()), np.split(order, starts[1:]), strict=True))


def evenly(count: int, most: int) -> np.ndarray:
    """Return up to `most` of the positions 0 to `count` - 1, evenly spaced and with both ends."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def derive_seed(*parts: object) -> int:
    """Return a seed that depends on all the parts, and is the same in every process."""
    digest = hashlib.blake2b(digest_size=8)
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return int.from_bytes(digest.digest()) >> 1
