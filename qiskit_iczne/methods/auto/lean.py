"""Whether the default method folds a PUB in segments with a lean twirl, and how long those are.

Long segments need the fewest pulses, but they have two costs. The copies of a segment meet its
errors in another order than the copies of single layers would, which matters once much decays
within one segment. And coherent errors add up until the next boundary, most of all on idle qubits.
"""

import math

import numpy as np

from ...circuits.gate_set import TYPICAL_PULSE
from ...circuits.operations import Kind
from ...circuits.segments import folds_of_segments, segment_starts
from ...options import ICZNEOptions
from ...planning.pub import Pub
from . import constants


def segment_length(pub: Pub, options: ICZNEOptions) -> int:
    """Return the most layers of a segment, or 0 if single layers with full slots suit better."""
    circuit, noise = pub.circuit, pub.noise
    gates = [op for op in set(circuit.ops) if op.kind in (Kind.TWO, Kind.OPAQUE)]
    if options.twirl_neighbors is True or circuit.dynamic or circuit.padding.decoupled:
        return 0
    if circuit.has_inline_noise:  # The copies of a segment lack it, so their errors act otherwise.
        return 0
    if any(op.name == "ecr" for op in gates):  # Its inverse has other pulses than the gate has.
        return 0
    if options.twirl_neighbors and not noise.pulses[list(pub.qubits)].any():  # Pulses are free.
        return 0
    rate, seconds = np.median([noise.of(op) for op in gates] or [(0, 0)], axis=0)
    by_decay = constants.SEGMENT_DECAY / (rate + 1e-12)
    by_time = constants.SEGMENT_SECONDS / (seconds + TYPICAL_PULSE)
    if by_decay < constants.SHORTEST_SEGMENT:
        return 0
    length = int(min(by_decay, max(by_time, 2), constants.LONGEST_SEGMENT))
    return length if _reaches_factors(pub, length, options) else 0


def _reaches_factors(pub: Pub, length: int, options: ICZNEOptions) -> bool:
    """Tell whether segments of this length reach the user's noise factors evenly."""
    asked = () if options.noise_factors == "auto" else options.noise_factors
    if not (between := [factor for factor in asked if factor % 2 != 1]):
        return True
    segments = len(segment_starts(len(pub.circuit.timed_layers) - 1, length))
    exact = all(math.isclose(factor, 1 + 2 * folds_of_segments(factor)) for factor in between)
    return exact and segments >= constants.FEWEST_SEGMENTS
