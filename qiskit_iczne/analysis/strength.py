"""The paper's error strength."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def error_strength(p0: ArrayLike, num_qubits: int) -> Any:
    """Return the error strength ε of a circuit from the P0 of its inverted circuit.

    With q qubits, ε = (1 - √(P0 - (1 - P0)/2^q)) / (1 + 2^-q) if P0 > 2^-q, and otherwise
    ε = (1 - P0) / (1 + P0).

    Args:
        p0: The probability of all zeros after U U†, or an array of them. Readout correction can
            push an estimate out of [0, 1], so it is clipped to that range.
        num_qubits: The number of qubits in use, not the device's.

    Returns:
        ε, in the shape of `p0`.

    Raises:
        ValueError: If `num_qubits` is not a positive integer.

    Examples:
        >>> error_strength([1.0, 0.25, 0.0], 2).round(3).tolist()
        [0.0, 0.6, 1.0]
    """
    if not isinstance(num_qubits, int | Integral) or num_qubits < 1:
        raise ValueError(f"num_qubits must be a positive integer, not {num_qubits!r}.")
    p = np.clip(np.asarray(p0, dtype=float), 0, 1)
    mixed = 0.5 ** int(num_qubits)
    root = np.sqrt(np.maximum(p - (1 - p) * mixed, 0))
    return np.where(p > mixed, (1 - root) / (1 + mixed), (1 - p) / (1 + p))[()]
