"""A line of qubits with Pauli noise in each layer, fast enough for deep and wide circuits.

Each circuit is simulated once for all its twirls (see frames.py): exactly, in parts that no gate
joins, or with Stim if it is wide and Clifford. tests/test_benchmarks.py checks both against Aer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from itertools import pairwise

import numpy as np
import stim
from frames import Layer, Schedule, gate_matrix, transfer_matrices
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

#: Entry (p, q) is 1 if the Paulis p and q anticommute, for one qubit and for a pair.
ANTICOMMUTE = np.array([[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]])
ANTICOMMUTE_PAIRS = (1 - np.kron(1 - 2 * ANTICOMMUTE, 1 - 2 * ANTICOMMUTE)) // 2
_IDENTITY = np.eye(4)
_MAX_EXACT_QUBITS, _CIRCUITS_KEPT = 10, 20
#: Draws so many shots of one circuit, without readout error: shape (shots, qubits).
Source = Callable[[int, np.random.Generator], np.ndarray]


@dataclass
class PauliDevice:
    """A line of qubits. Noise acts before each layer of gates, and is given as Lindblad rates.

    Attributes:
        target: The native gates, and the errors that the device reports.
        gate: Shape (qubits - 1, 16): each pair's rates in a layer in which it has a gate.
        pulse: Shape (qubits,): the rate of each of X, Y and Z after an sx or x.
        readout: Shape (qubits, 2): the probability of misreading a 0 and a 1.
        idle: Shape (qubits, 4): each qubit's rates in a layer that it sits out.
        crosstalk: Shape (qubits - 1, 16): each pair's rates in every other layer.
        growth: A pair's n gates in a row have n^growth times the noise of one.
    """

    target: Target
    gate: np.ndarray
    pulse: np.ndarray
    readout: np.ndarray
    idle: np.ndarray | None = None
    crosstalk: np.ndarray | None = None
    growth: float = 1.0
    _known: dict[int, tuple] = field(default_factory=dict, repr=False)

    def sample(
        self,
        circuit: QuantumCircuit,
        values: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        scale: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return bits of shape (rows, shots, clbits). `scale` multiplies each row's noise."""
        if id(circuit) not in self._known:
            if len(self._known) == _CIRCUITS_KEPT:
                self._known.clear()
            self._known[id(circuit)] = circuit, Schedule(circuit), []
        _, schedule, simulated = self._known[id(circuit)]
        unitaries = schedule.unitaries(values)
        scale = np.ones(len(values)) if scale is None else scale
        bits = np.empty((len(values), shots, len(schedule.measured)), bool)
        left, tried = np.arange(len(values)), 0
        while len(left):
            if tried == len(simulated):
                reference, strength = unitaries[:, :, left[0]].copy(), scale[left[0]]
                simulated.append((reference, strength, self._source(schedule, reference, strength)))
            reference, strength, source = simulated[tried]
            rows, flips = schedule.flips(unitaries, left[scale[left] == strength], reference)
            if len(rows):
                drawn = source(len(rows) * shots, rng)[:, schedule.measured]
                bits[rows] = drawn.reshape(-1, *bits.shape[1:]) ^ flips[:, None]
            left, tried = np.setdiff1d(left, rows), tried + 1
        up, down = self.readout[schedule.measured].T.astype(np.float32)
        return bits ^ (rng.random(bits.shape, np.float32) < np.where(bits, down, up))

    def exact_values(self, circuit: QuantumCircuit, scale: float = 1.0) -> np.ndarray:
        """Return the value of every Pauli after a narrow, bound circuit, without readout error."""
        schedule = Schedule(circuit)
        runs = transfer_matrices(schedule.unitaries(np.zeros((1, 0)))[..., 0])
        return _evolve(list(self._noisy(schedule, runs, scale)), range(len(self.pulse)))

    def _noisy(self, schedule: Schedule, runs: np.ndarray, scale: float) -> Iterator[_NoisyLayer]:
        width = len(self.pulse)
        last: list[tuple[int, int]] = [(-1, 0)] * width  # Each qubit's latest pair, and how often.
        for layer in schedule.layers:
            turns = np.tile(np.eye(4), (width, 1, 1))
            singles, pairs = np.zeros((width, 4)), np.zeros((width - 1, 16))
            if layer.gates and self.idle is not None:
                singles += self.idle
            if layer.gates and self.crosstalk is not None:
                pairs += self.crosstalk
            for low in layer.gates:
                again = last[low][0] == last[low + 1][0] == low
                count = 1 + again * last[low][1]
                last[low] = last[low + 1] = low, count
                pairs[low] = self.gate[low] * (count**self.growth - (count - 1) ** self.growth)
                singles[low : low + 2] = 0
            qubits, numbers = list(layer.runs), list(layer.runs.values())
            turns[qubits] = runs[numbers]
            singles[qubits, 1:] += (self.pulse[qubits] * schedule.pulses[numbers])[:, None]
            strength = scale if layer.gates else 1.0  # The last pulses belong to the measurement.
            yield _NoisyLayer(
                layer,
                turns,
                np.exp(-2 * strength * singles @ ANTICOMMUTE),
                np.exp(-2 * strength * pairs @ ANTICOMMUTE_PAIRS),
            )

    def _source(self, schedule: Schedule, unitaries: np.ndarray, scale: float) -> Source:
        runs, width = transfer_matrices(unitaries), len(self.pulse)
        layers = list(self._noisy(schedule, runs, scale))
        if width > _MAX_EXACT_QUBITS and np.allclose(runs, runs.round(), atol=1e-3):
            program = _stim_circuit(layers)
            return lambda shots, rng: program.compile_sampler(seed=rng.integers(2**63)).sample(
                shots
            )
        joined = np.any([layer.pairs.min(axis=1) < 1 for layer in layers], axis=0)
        joined[[low for layer in schedule.layers for low in layer.gates]] = True
        parts = [range(*ends) for ends in pairwise([0, *np.flatnonzero(~joined) + 1, width])]
        if max(map(len, parts)) > _MAX_EXACT_QUBITS:
            raise ValueError("The circuit is too wide to simulate, and not Clifford.")
        edges = [np.cumsum(_probabilities(_evolve(layers, part), len(part))) for part in parts]

        def draw(shots: int, rng: np.random.Generator) -> np.ndarray:
            outcomes = [np.searchsorted(e[:-1], rng.random(shots) * e[-1]) for e in edges]
            pairs = zip(outcomes, parts, strict=True)
            return np.hstack([o[:, None] >> np.arange(len(part)) & 1 == 1 for o, part in pairs])

        return draw


@dataclass(frozen=True)
class _NoisyLayer:
    """A layer, its runs' transfer matrices, and the Pauli fidelities of each qubit and pair."""

    layer: Layer
    turns: np.ndarray
    singles: np.ndarray
    pairs: np.ndarray

    @cached_property
    def noisy_turns(self) -> np.ndarray:
        return self.singles[:, :, None] * self.turns


def _evolve(layers: list[_NoisyLayer], qubits: range) -> np.ndarray:
    """Return the Pauli values of neighbouring qubits, with the lowest qubit varying fastest."""
    state = reduce(np.kron, [np.array([1, 0, 0, 1], np.float32)] * len(qubits))
    crosstalk: dict[tuple, np.ndarray] = {}
    for noisy in layers:
        turns = noisy.noisy_turns
        lows = [low for low in qubits[:-1] if low in noisy.layer.gates]
        gates = {low: gate_matrix(*noisy.layer.gates[low]) * noisy.pairs[low] for low in lows}
        lower, upper = turns[lows], turns[[low + 1 for low in lows]]
        both = (upper[:, :, None, :, None] * lower[:, None, :, None, :]).reshape(-1, 16, 16)
        alone = [q for q in qubits if q not in gates and q - 1 not in gates]
        runs = {q: turns[q] for q in alone} | dict(zip(lows, both, strict=True))
        between = [q for q in qubits[:-1] if q not in gates and noisy.pairs[q].min() < 1]
        if between:  # Crosstalk spans two blocks, so it keeps the gates apart from the runs.
            key = noisy.pairs[between].tobytes(), *between
            if key not in crosstalk:
                crosstalk[key] = np.ones_like(state)
                for low in between:
                    view = crosstalk[key].reshape(-1, 16, 4 ** (low - qubits[0]))
                    view *= noisy.pairs[low, :, None]
            state = _apply(state, runs, qubits) * crosstalk[key]
            state = _apply(state, gates, qubits)
        else:
            state = _apply(state, runs | {q: gates[q] @ runs[q] for q in lows}, qubits)
    return state


def _apply(state: np.ndarray, blocks: dict[int, np.ndarray], qubits: range) -> np.ndarray:
    """Apply matrices on one or two qubits, each given by its lowest.

    Each product acts on the slowest axis and makes it the fastest, so a sweep from the top qubit
    down needs only large products, and ends in the order in which it began.
    """
    top = qubits[-1]
    while top in qubits:
        matrix = blocks.get(top - 1)
        if matrix is None or len(matrix) == 4:
            matrix = blocks.get(top, _IDENTITY)
        state = state.reshape(len(matrix), -1).T @ matrix.T.astype(np.float32)
        top -= 1 if len(matrix) == 4 else 2
    return state.ravel()


def _probabilities(state: np.ndarray, width: int) -> np.ndarray:
    for _ in range(width):
        state = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]]) @ state.reshape(-1, 4).T
    return np.maximum(state.ravel(), 0)


@cache
def _clifford_names() -> dict[bytes, str]:
    names = {}
    for name, data in stim.gate_data().items():
        if data.is_unitary and data.is_single_qubit_gate:
            matrix = np.diag([1, 0, 0, 0]).astype(np.int8)
            for column, letter in enumerate("XYZ", start=1):
                image = data.tableau(stim.PauliString(letter))
                matrix[image[0], column] = image.sign.real
            names[matrix.tobytes()] = name
    return names


def _stim_circuit(layers: list[_NoisyLayer]) -> stim.Circuit:
    @cache
    def channel(fidelities: bytes) -> str:
        values = np.frombuffer(fidelities)
        signs = 1 - 2 * (ANTICOMMUTE if len(values) == 4 else ANTICOMMUTE_PAIRS)
        chances = np.maximum(signs @ values / len(values), 0)[1:]
        return f"PAULI_CHANNEL_{1 + (len(values) > 4)}({','.join(map(str, chances))})"

    lines = []
    for noisy in layers:
        turns = noisy.turns.round().astype(np.int8)
        lines += [f"{_clifford_names()[turns[q].tobytes()]} {q}" for q in noisy.layer.runs]
        for q in np.flatnonzero(noisy.singles.min(axis=1) < 1):
            lines.append(f"{channel(noisy.singles[q].tobytes())} {q}")
        for low in np.flatnonzero(noisy.pairs.min(axis=1) < 1):
            lines.append(f"{channel(noisy.pairs[low].tobytes())} {low + 1} {low}")
        for low, (name, downwards) in noisy.layer.gates.items():
            lines.append(f"{name.upper()} {low + downwards} {low + 1 - downwards}")
    lines.append("M " + " ".join(map(str, range(len(layers[0].turns)))))
    return stim.Circuit("\n".join(lines))
