"""On a simulator, rows repeat a twirl as often as the noise allows, and so are simulated once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..data import group_by
from ..passes.rules.twirl_plan import Sites

#: Repeating twirls may add at most this share to the variance that shot noise gives a value.
REPEATS_ADD = 0.1
#: The states that a circuit starts from at least, where they matter. Many circuits need fewer each.
_STARTS = 8


class TwirlVariance(NamedTuple):
    """About the most that a Pauli's value varies with the twirl. Under Pauli noise, that is 0.

    Attributes:
        single: For one twirl.
        paired: For the mean of one and its `Sites.opposite`, in which amplitude damping cancels.
    """

    single: float
    paired: float


UNKNOWN = TwirlVariance(math.inf, math.inf)


def twirls_needed(variance: float, shots: int) -> float:
    """Return how many twirls keep their variance within `REPEATS_ADD` of that of so many shots."""
    return max(np.ceil(variance * shots / REPEATS_ADD), 1)


def repeat_twirls(
    drawn: np.ndarray,
    sites: Sites,
    circuits: np.ndarray,
    shots: int,
    variance: TwirlVariance,
    *,
    start_matters: bool,
) -> np.ndarray:
    """Return `drawn`, shape (rows, draws), with as few distinct twirls as will do.

    Args:
        drawn: An independent twirl for each row.
        sites: What they are twirls of.
        circuits: Shape (keys, rows): what tells apart rows that measure different things.
        shots: Those of a row.
        variance: Of the template's circuit.
        start_matters: The circuit is twirled whole, which picks the state that it starts from,
            and it is not Clifford, so that state changes its outcomes.
    """
    groups = group_by(*circuits)
    result = drawn.copy()
    least = max(round(_STARTS / len(groups) ** 0.25), 2) if start_matters else 1
    for _, rows in groups:
        single = max(twirls_needed(variance.single, shots * len(rows)), least)
        paired = 2 * max(twirls_needed(variance.paired, shots * len(rows)), least)
        in_pairs = sites.complete and paired < min(single, len(rows))
        twirls = drawn[rows[: int(paired if in_pairs else min(single, len(rows)))]]
        if in_pairs:
            twirls[1::2] = sites.opposite(twirls[::2])
        result[rows] = twirls[np.arange(len(rows)) % len(twirls)]
    return result
