"""How fast noise will wear a Pauli down, predicted from the errors that the device reports.

A Pauli is carried back through the circuit. Where a gate turns it into a sum, one term is drawn by
its squared amplitude, and every error that touches the path adds to its decay. The result chooses
factors and depths, and stands in for the echo where that has too few shots.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..data import MidCircuitErrors, axes_of, evenly
from ..passes.rules.one_qubit import PAULIS
from ..passes.rules.operations import Kind, Op
from ..passes.rules.twirl_sets import PAULI_PAIRS, generic_matrix
from .events import EventLosses
from .layers import Layer
from .products import Bindings, Products
from .reported_noise import ReportedNoise

#: From the axes of a term (Z 1, X 2, Y 3) to the numbers of `PAULIS`.
_PAULI_OF_AXIS = np.array([0, 2, 1, 3])
#: The cost of events is a mean over so many paths from each term, in each of so many sets.
_EVENT_PATHS = 32
_EVENT_SETS = 5


@dataclass(frozen=True)
class Paths:
    """Paulis that were carried back through a circuit.

    Attributes:
        decays: Shape (layers, paths): what each layer adds to the exponent, last layer first.
        clifford: Whether no gate could turn a Pauli into a sum.
        late_start: The layers that the paths spend on qubits that have not yet had a step, for each
            step that they meet.
        events: What measurements, resets and branches cost them.
    """

    decays: np.ndarray
    clifford: bool
    late_start: float
    events: EventLosses


def _chances(unitaries: np.ndarray, paulis: np.ndarray) -> np.ndarray:
    """Return, at [..., p, q], the squared amplitude of Pauli q in U† p U."""
    images = unitaries.conj().mT[..., None, :, :] @ paulis @ unitaries[..., None, :, :]
    flat = images.reshape(*images.shape[:-2], paulis[0].size)
    return (flat @ paulis.reshape(len(paulis), -1).conj().T).real ** 2 / len(paulis)


def _gate_chances(op: Op) -> np.ndarray:
    matrix = generic_matrix(op) if op.kind is Kind.TWO else None
    if matrix is not None:
        return _chances(matrix, PAULI_PAIRS)
    spreads = np.pad(np.full((15, 15), 1 / 15), (1, 0))  # Any other gate is taken to scramble.
    spreads[0, 0] = 1
    return spreads


def _draw(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw an index from the chances on the last axis."""
    edges = np.cumsum(chances[..., :-1], axis=-1)
    return (edges < rng.uniform(1e-6, 1 - 1e-6, (*chances.shape[:-1], 1))).sum(axis=-1)


class _Transitions:
    """The chances with which each run and gate of a circuit turns one Pauli into another."""

    def __init__(self, layers: Sequence[Layer], bindings: Bindings, parameter_set: int) -> None:
        numbers: dict[tuple[Op, ...], int] = {}
        #: For each layer, the number of each qubit's run.
        self.runs: list[dict[int, int]] = []
        for layer in layers:
            runs = defaultdict(list)
            for op in layer.runs:
                runs[op.qubits[0]].append(op)
            self.runs.append(
                {q: numbers.setdefault(tuple(r), len(numbers)) for q, r in runs.items()}
            )
        matrices = Products(list(numbers)).matrices(bindings, np.array([parameter_set]))[0]
        self.of_runs = _chances(matrices, PAULIS)
        gates = {s.signature: s for layer in layers for s in layer.steps if isinstance(s, Op)}
        self.gates: dict[Hashable, int] = {signature: i for i, signature in enumerate(gates)}
        self.of_gates = np.array([_gate_chances(op) for op in gates.values()]).reshape(-1, 16, 16)

    @property
    def clifford(self) -> bool:
        return all(np.allclose(c, c.round(), atol=1e-9) for c in (self.of_runs, self.of_gates))


def trace_paths(
    layers: Sequence[Layer],
    paulis: np.ndarray,
    noise: ReportedNoise,
    bindings: Bindings,
    parameter_set: int,
) -> Paths:
    """Carry `paulis`, shape (qubits, paths), numbered as `PAULIS`, back through the layers."""
    transitions = _Transitions(layers, bindings, parameter_set)
    rng = np.random.default_rng(0)
    paulis, decays = paulis.copy(), np.zeros((len(layers), paulis.shape[1]))
    steps_left = np.zeros(len(paulis), int)
    np.add.at(steps_left, [q for layer in layers for step in layer.steps for q in step.qubits], 1)
    waited = 0
    met = 0
    events = EventLosses(noise, paulis.shape)
    for decay, layer, runs in zip(decays, layers[::-1], transitions.runs[::-1], strict=True):
        if layer.branch is not None:
            decay += noise.of(layer.branch).rate * paulis[list(layer.branch.qubits)].any(axis=0)
            events.carry_back([layer.branch], paulis, rng)
        elif layer.events:
            events.carry_back(layer.events, paulis, rng)
        elif layer.steps:
            rates, seconds = np.array([noise.of(step) for step in layer.steps]).T
            low, high = np.array([(step.qubits[0], step.qubits[-1]) for step in layer.steps]).T
            by_qubit = noise.waiting * seconds.max()
            by_qubit[low], by_qubit[high] = noise.slots[low], noise.slots[high]
            pairs = 4 * paulis[high] + paulis[low]
            decay += rates @ (pairs > 0) + by_qubit @ (paulis > 0)
            waited += int(np.count_nonzero(paulis[steps_left == 0]))
            met += int(np.count_nonzero(pairs))
            steps_left[[q for step in layer.steps for q in step.qubits]] -= 1
            if gates := [transitions.gates[s.signature] for s in layer.steps if isinstance(s, Op)]:
                pairs = _draw(transitions.of_gates[np.array(gates)[:, None], pairs], rng)
                paulis[high], paulis[low] = pairs >> 2, pairs & 3
        if runs:
            qubits = list(runs)
            numbers = np.array(list(runs.values()))
            paulis[qubits] = _draw(transitions.of_runs[numbers[:, None], paulis[qubits]], rng)
    return Paths(decays, transitions.clifford, waited / max(met, 1), events)


def start_paths(
    terms: np.ndarray, qubits: Sequence[int], noise: ReportedNoise, copies: int
) -> np.ndarray:
    """Return so many paths from each term on these qubits, shape (wires, terms · copies)."""
    paulis = np.zeros((len(noise.slots), len(terms) * copies), int)
    paulis[list(qubits)] = np.repeat(_PAULI_OF_AXIS[axes_of(terms)], copies, axis=0).T
    return paulis


def predict_mid_circuit_errors(
    layers: Sequence[Layer],
    terms: np.ndarray,
    qubits: Sequence[int],
    noise: ReportedNoise,
    bindings: Bindings,
) -> MidCircuitErrors:
    """Return what a dynamic circuit's events cost each term, in the worst of a few of its sets."""
    paulis = start_paths(terms, qubits, noise, _EVENT_PATHS)
    sets = evenly(len(bindings.values), _EVENT_SETS).tolist()
    found = [trace_paths(layers, paulis, noise, bindings, number).events for number in sets]

    def worst(by_set: list[np.ndarray]) -> np.ndarray:
        by_path = np.array(by_set).reshape(len(sets), -1, len(terms), _EVENT_PATHS)
        return by_path.mean(axis=-1).max(axis=0).T

    return MidCircuitErrors(
        readings=worst([events.readings[list(qubits)] for events in found]),
        others=worst([events.others for events in found])[:, 0],
        reported=noise.readout[list(qubits)],
    )
