"""The flips that folding does not repeat, and how much of each term each of them turns over.

A qubit may start in |1⟩. In a dynamic circuit a reset may leave |1⟩ too, and a measurement has an
*offset*, which calibration/mid_circuit.py explains. unfolded.py takes them all out of the values.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...analysis.values import NoisyValues
from ...calibration.mid_circuit import MID_CIRCUIT, exposure_to, setup_of
from ...calibration.preparation import PREPARATION, START_WEIGHTS, end_weights
from ...calibration.statistics import Pooled
from ...data import Plan


class Flips(NamedTuple):
    """A circuit's *starts* are those of its qubits, and then its resets in time order.

    Attributes:
        chances: The chance that each start is in |1⟩.
        weights: Shape (terms, starts): the share of a term that changes its sign with a start.
        ends: Shape (terms, starts): the share that the readout correction has allowed for.
        offsets: The sum of the offsets that each term feels. Its deviations have the same columns
            as those of `chances`.
    """

    chances: Pooled
    weights: np.ndarray
    ends: np.ndarray
    offsets: Pooled


def count_starts(plan: Plan) -> int:
    """Return the number of a plan's qubits, plus that of the resets that it corrects."""
    resets = len(exposure_to("reset_instruments", plan)) if plan.runs(MID_CIRCUIT) else 0
    return len(plan.qubits) + resets


def measured_flips(noisy: NoisyValues) -> Flips:
    """Return what the calibrations say of the flips. A preparation error that none saw is 0."""
    plan, numbers, width = noisy.plan, noisy.term_numbers, noisy.width
    ends = end_weights(noisy.observables.terms)
    weights = plan.arrays[START_WEIGHTS][numbers] if START_WEIGHTS in plan.arrays else ends
    p = noisy.estimates.get(PREPARATION, Pooled(np.zeros(width), np.zeros((width, 0))))
    if MID_CIRCUIT not in noisy.estimates:
        no_offsets = Pooled(np.zeros(len(ends)), np.zeros((len(ends), p.deviations.shape[1])))
        return Flips(p, weights, ends, no_offsets)

    noise = noisy.estimates[MID_CIRCUIT]
    parts = p, noise.resets, noise.offsets
    figures = Pooled(
        np.concatenate([part.values for part in parts]),
        block_diag(*(part.deviations for part in parts)),
    )
    # Each row picks one of those figures. The readout correction has taken p off each measured
    # reset. Each measured offset includes p, because a wrong start flips all outcomes of a parity.
    of_p, of_resets, of_offsets = np.split(
        np.eye(len(figures.values)), [width, width + len(noise.resets.values)]
    )
    own_p = of_p[np.searchsorted(plan.qubits, setup_of(plan).qubits)]
    resets = (of_resets + own_p)[exposure_to("reset_instruments", plan).astype(int)]
    offsets = exposure_to("signed", plan)[numbers] @ (of_offsets - own_p)
    reset_weights = exposure_to("resets", plan)[numbers]
    return Flips(
        Pooled(*(np.vstack([of_p, resets]) @ part for part in figures)),
        np.hstack([weights, reset_weights]),
        np.hstack([ends, 0 * reset_weights]),
        Pooled(*(offsets @ part for part in figures)),
    )
