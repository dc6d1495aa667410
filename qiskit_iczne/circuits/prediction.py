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
from qiskit.transpiler import Target

from ..passes.one_qubit import PAULIS
from ..passes.operations import Kind, Op
from ..passes.timing import Durations
from ..passes.twirl_sets import PAULI_PAIRS, generic_matrix
from .layers import Layer, Step, Wait
from .products import Bindings, Products

#: What a two-qubit gate, a pulse and a qubit are taken to be like where the target does not say.
TYPICAL_ERROR, TYPICAL_PULSE_ERROR, TYPICAL_COHERENCE = 0.006, 0.0003, 1e-4


class ReportedNoise:
    """A target's errors, as the rates at which they wear down a Pauli that they touch.

    Attributes:
        reported: False once a gate was met whose error had to be guessed.
        slots: Shape (qubits,): the rate of a slot's two pulses.
        waiting: Shape (qubits,): the rate for each second.
    """

    def __init__(self, target: Target | None, width: int) -> None:
        self._target, self.reported = target, True
        self._durations = Durations(target)
        self._known: dict[Step, tuple[float, float]] = {}
        pulses = [self._error("sx", (q,), TYPICAL_PULSE_ERROR) for q in range(width)]
        self.slots = 4 * np.array(pulses)
        known = (target and target.qubit_properties) or [None] * width
        t1, t2 = (
            np.array([getattr(qubit, name, None) or TYPICAL_COHERENCE for qubit in known[:width]])
            for name in ("t1", "t2")
        )
        self.waiting = (1 / t1 + 2 / t2) / 3

    def _error(self, gate: str, qubits: tuple[int, ...], default: float) -> float:
        known = self._target is not None and gate in self._target
        value = getattr(self._target[gate].get(qubits), "error", None) if known else None  # type: ignore[index]
        return default if value is None else value

    def of(self, step: Step) -> tuple[float, float]:
        """Return a step's rate, and the seconds that it keeps other qubits waiting."""
        if step not in self._known:
            self._known[step] = self._wait(step) if isinstance(step, Wait) else self._gate(step)
        return self._known[step]

    def _gate(self, op: Op) -> tuple[float, float]:
        error = self._error(op.name, op.qubits, np.nan)
        self.reported &= not np.isnan(error)
        rate = 4 / 3 * (TYPICAL_ERROR if np.isnan(error) else error)
        return rate, self._durations.reported(op.name, op.qubits) or 0.0

    def _wait(self, wait: Wait) -> tuple[float, float]:
        seconds = sum(self._durations.of(op) for op in wait.ops if op.name == "delay")
        pulses = sum(op.kind is Kind.ONE and op.name != "rz" for op in wait.ops)
        (qubit,) = wait.qubits
        return seconds * self.waiting[qubit] + pulses * self.slots[qubit] / 2, seconds


@dataclass(frozen=True)
class Paths:
    """Paulis that were carried back through a circuit.

    Attributes:
        decays: Shape (layers, paths): what each layer adds to the exponent, last layer first.
        clifford: Whether no gate could turn a Pauli into a sum.
        late_start: The layers that the paths spend on qubits that have not yet had a step, for each
            step that they meet.
    """

    decays: np.ndarray
    clifford: bool
    late_start: float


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
    transitions, rng = _Transitions(layers, bindings, parameter_set), np.random.default_rng(0)
    paulis, decays = paulis.copy(), np.zeros((len(layers), paulis.shape[1]))
    steps_left = np.zeros(len(paulis), int)
    np.add.at(steps_left, [q for layer in layers for step in layer.steps for q in step.qubits], 1)
    waited, met = 0, 0
    for decay, layer, runs in zip(decays, layers[::-1], transitions.runs[::-1], strict=True):
        if layer.steps:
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
            qubits, numbers = list(runs), np.array(list(runs.values()))
            paulis[qubits] = _draw(transitions.of_runs[numbers[:, None], paulis[qubits]], rng)
    return Paths(decays, transitions.clifford, waited / max(met, 1))
