"""The random numbers of a seeded pass, which its copies in worker processes must not repeat."""

import multiprocessing
import os
import warnings

import numpy as np

from ..exceptions import ICZNEWarning


def generator_for_run(
    seeded: np.random.Generator | None, home_process: int | None, pass_name: str
) -> np.random.Generator:
    """Return the generator that one run of a pass draws from.

    A parallel pass manager gives every circuit its own copy of the pass. All copies have the same
    state, and none is told which circuit of the list it has, so no seed can make them differ.
    Equal twirls would leave coherent errors in the result, so the copies draw without the seed.

    Args:
        seeded: The pass's own generator, or None if it has no seed.
        home_process: The id of the process that made the pass.
        pass_name: The name of the pass, for the warning.
    """
    in_worker = multiprocessing.parent_process() is not None and os.getpid() != home_process
    if seeded is None or not in_worker:
        return np.random.default_rng(seeded)
    warnings.warn(
        f"{pass_name} was copied into a worker process, where its seed would make all copies draw "
        "alike. It draws without the seed, so the result cannot be repeated. To keep the seed, "
        "run with num_processes=1, use LayoutPassManager, or make the pass inside the worker.",
        ICZNEWarning,
        stacklevel=2,
    )
    return np.random.default_rng()
