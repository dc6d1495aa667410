"""Let the parameter sets of a sweep inform each other's decay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from . import constants
from .decay import DecayGrid
from .measured import Crowd, Measured
from .rates import echo_crowd, read_echo


def sets_are_the_crowd(sets: int, terms: int) -> bool:
    """Tell whether a term learns more from its other sets than from its set's other terms."""
    return sets > np.clip(terms, constants.FEWEST_SETS - 1, constants.INDEPENDENT_TERMS)


def with_crowd(sets: Sequence[Measured]) -> list[Measured]:
    """Return the sets, which have the same terms, each with what all of them say together."""
    first, profile = sets[0], sets[0].settings.profile
    if profile is None or not first.probes or not sets_are_the_crowd(len(sets), len(first.cones)):
        return list(sets)
    echo = None
    if first.echo is not None:
        echo = echo_crowd(*np.stack([read_echo(each, profile.rate) for each in sets], axis=1))
    crowd = Crowd(echo, np.zeros(()))
    evidence = sum(DecayGrid(replace(each, crowd=crowd)).evidence.log for each in sets)
    if not np.isfinite(evidence).all():
        raise FloatingPointError("A set's likelihood is not finite.")
    crowd = Crowd(echo, np.asarray(evidence))
    return [replace(each, crowd=crowd) for each in sets]
