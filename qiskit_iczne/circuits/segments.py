"""Folding several layers at a time, so that the twirl needs few pulses and all noise still scales.

A *segment* S of layers becomes S (S† S)^n. Every copy has the circuit's own pulses and waits, so
those scale whatever the twirl does within a segment. Where two segments or copies meet there is a
*boundary*, at which every qubit that has started gets a full slot with fresh Paulis. That makes the
coherent errors of the copies independent. The boundaries scale too, since each fold of the segment
on either side adds one. With two segments A and B, and `|` for a boundary:

    factor 1:   A | B
    factor 3:   A | A† | A | B | B† | B

A qubit is *at rest* until its first gate, and again when an inverse has undone that gate. It is in
|0⟩ then, where waiting does it no harm, so it gets no pulses.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from .flat import FlatCircuit
from .gate_set import GateSet
from .layers import Layer, invert_layers, stepped_qubits
from .operations import AT_REST, BOUNDARY, is_segment_mark

#: The most variants that a noise factor has.
MAX_VARIANTS = 4


def folds_of_segments(noise_factor: float) -> Fraction:
    """Return how often a segment is folded on average. Its denominator counts the variants."""
    return Fraction((noise_factor - 1) / 2).limit_denominator(MAX_VARIANTS)


def segment_starts(layers: int, longest: int) -> list[int]:
    """Return the first layer of each segment, for segments of about equal length."""
    segments = -(-layers // longest)
    return [number * layers // segments for number in range(segments)]


def boundary_of(layers: Sequence[Layer], gates: GateSet) -> list[Layer]:
    """Return a boundary to follow these layers, or nothing if they are not in segments."""
    in_segments = any(map(is_segment_mark, layers[0].runs)) if layers else False
    return [Layer([gates.barrier(tuple(stepped_qubits(layers)), BOUNDARY)])] * in_segments


def _with_marks_of_rest(layers: Sequence[Layer], gates: GateSet) -> list[Layer]:
    """Return the layers with a mark before each qubit's first gates."""
    marked: list[Layer] = []
    started: set[int] = set()
    for layer in layers:
        fresh = [q for step in layer.steps for q in step.qubits if q not in started]
        started.update(fresh)
        marks = [gates.barrier((qubit,), AT_REST) for qubit in fresh]
        marked.append(replace(layer, runs=[*marks, *layer.runs]) if marks else layer)
    return marked


def fold_segments(circuit: FlatCircuit, longest: int, folds: Fraction, variant: int) -> FlatCircuit:
    """Fold segments of at most `longest` layers, `folds` times on average over the variants."""
    gates, (*layers, closing) = circuit.gates, circuit.timed_layers
    if not circuit.from_eigenstates:
        layers = _with_marks_of_rest(layers, gates)
    qubits = tuple(stepped_qubits(layers))
    boundary = Layer([gates.barrier(qubits, BOUNDARY)])
    folded: list[Layer] = []
    phase, count = 0.0, 0
    starts = segment_starts(len(layers), longest)
    for number, (start, stop) in enumerate(pairwise([*starts, len(layers)])):
        first, *rest = layers[start:stop]
        folded += [boundary, first, *rest]
        each, left = divmod(folds.numerator, folds.denominator)
        if count := each + ((number + variant) % folds.denominator < left):
            # The opening one-qubit gates run once, unfolded, unless their qubit starts here.
            fresh = {op.qubits for op in first.runs if op.item.label == AT_REST}
            body = [replace(first, runs=[op for op in first.runs if op.qubits in fresh]), *rest]
            inverse, lacking = invert_layers(body, gates)
            folded += [boundary, *inverse, boundary, *body] * count
            phase += lacking * count
    # The circuit's end has too few noisy slots. One is missing for each fold of the last segment,
    # and the readout calibration takes the noise of one more out of every value.
    spare_slots = dict.fromkeys(qubits, count + 1)
    return circuit.with_layers([*folded, closing], phase).changed(spare_slots=({}, spare_slots))
