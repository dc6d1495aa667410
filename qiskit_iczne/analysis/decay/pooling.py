"""Let the parameter sets of a sweep inform each other's decay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import constants
from ..noise.rates import pooled_echo, read_echo
from ..noisy_values import NoisyValues, PooledSets
from .posterior import DecayGrid


def pools_sets(sets: int, terms: int) -> bool:
    """Tell whether a term learns more from its other sets than from its set's other terms."""
    return sets > np.clip(terms, constants.FEWEST_SETS - 1, constants.INDEPENDENT_TERMS)


def pool_sets(sets: Sequence[NoisyValues]) -> list[NoisyValues]:
    """Return the sets, which have the same terms, each with what all of them say together."""
    first = sets[0]
    profile = sets[0].settings.profile
    if profile is None or not first.probes or not pools_sets(len(sets), len(first.cones)):
        return list(sets)
    echo = None
    if first.echo is not None:
        echo = pooled_echo(*np.stack([read_echo(each, profile.rate) for each in sets], axis=1))
    pool = PooledSets(echo)
    evidence = sum(DecayGrid(replace(each, pool=pool)).evidence.log for each in sets)
    if not np.isfinite(evidence).all():
        raise FloatingPointError("A set's likelihood is not finite.")
    pool = PooledSets(echo, np.asarray(evidence))
    return [replace(each, pool=pool) for each in sets]
