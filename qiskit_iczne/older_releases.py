"""What exists only to open the saved runs and pickles of older releases."""

from __future__ import annotations

import sys
from importlib import import_module

import numpy as np

from .data import Block, CircuitKind

#: Format 1 told these kinds of circuit by a negative basis.
_KIND_OF_BASIS = {-1: CircuitKind.INVERTED, -2: CircuitKind.CALIBRATION}
#: The fields that a result had before it had Runtime's too.
FIELDS_OF_FORMAT_1 = (
    "evs",
    "stds",
    "reliable",
    "evs_noise_factors",
    "stds_noise_factors",
    "p0",
    "error_strengths",
)
#: The modules that pickles of an `Experiment` or an estimator name, and where they are now.
_MOVED = {"analysis.design": "data", "experiment.family": "circuits.cache"}


def block_of_format_1(
    pub: int, round: int, batch: int, cycle: int, factor: int, sets: np.ndarray, bases: np.ndarray
) -> Block:
    """Return a block from the fields that it had in format 1."""
    kind = _KIND_OF_BASIS.get(int(bases[0]), CircuitKind.EXPECTATION)
    return Block(pub, round, batch, cycle, kind, factor, 0, sets, np.maximum(bases, 0))


def upgrade_block(block: Block) -> Block:
    """Return a block that may have been pickled with the fields of format 1."""
    return block if "kind" in vars(block) else block_of_format_1(**vars(block))


def alias_moved_modules() -> None:
    """Let pickles find classes under their earlier module names."""
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = import_module(f"{__package__}.{new}")
