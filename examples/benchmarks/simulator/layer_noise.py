"""A device with Pauli noise in each layer, fast enough for deep and wide circuits.

Each circuit is simulated once for all its twirls (see frames.py): exactly, in parts that no gate
joins, or with Stim if it is wide and Clifford.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit

from .device import Device
from .frames import Schedule, transfer_matrices
from .noisy_layers import (
    ANTICOMMUTE,
    ANTICOMMUTE_PAIRS,
    LayerNoise,
    NoisyLayer,
    evolve,
    stim_circuit,
)
from .pauli_vectors import draw_bits, probabilities

_MAX_EXACT_QUBITS = 10
#: Draws so many shots of one circuit, without readout error: shape (shots, qubits).
Source = Callable[[int, np.random.Generator], np.ndarray]


class _Program(Schedule):
    """A schedule, and what is known of it so far.

    Attributes:
        simulated: A row's unitaries and scale, and its `Source`.
        noise: That of each layer, by scale.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        super().__init__(circuit)
        self.simulated: list[tuple[np.ndarray, float, Source]] = []
        self.noise: dict[float, list[LayerNoise]] = {}


@dataclass
class LayerNoiseDevice(Device):
    """A device whose noise acts before each layer of gates, and is given as Lindblad rates.

    Attributes:
        gate: Shape (qubits - 1, 16): each pair's rates in a layer in which it has a gate.
        pulse: Shape (qubits,): the rate of each of X, Y and Z after an sx or x.
        idle: Shape (qubits, 4): each qubit's rates in a layer that it sits out.
        crosstalk: Shape (qubits - 1, 16): each pair's rates in every other layer.
        growth: A pair's n gates in a row have n^growth times the noise of one.
    """

    gate: np.ndarray
    pulse: np.ndarray
    idle: np.ndarray | None = None
    crosstalk: np.ndarray | None = None
    growth: float = 1.0

    def _read(self, circuit: QuantumCircuit) -> _Program:
        return _Program(circuit)

    def _outcomes(
        self,
        schedule: _Program,
        values: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        scale: np.ndarray | None,
    ) -> np.ndarray:
        simulated = schedule.simulated
        unitaries = schedule.unitaries(values)
        scale = np.ones(len(values)) if scale is None else scale
        bits = np.empty((len(values), shots, len(schedule.measured)), bool)
        left = np.arange(len(values))
        tried = 0
        while len(left):
            if tried == len(simulated):
                reference = unitaries[:, :, left[0]].copy()
                strength = scale[left[0]]
                source = self._source(schedule, reference, strength)
                simulated.append((reference, strength, source))
                rows, flips = schedule.flips(
                    unitaries, left[scale[left] == strength][1:], reference
                )
                rows = np.r_[left[0], rows]
                flips = np.pad(flips, [(1, 0), (0, 0)])
            else:
                reference, strength, source = simulated[tried]
                rows, flips = schedule.flips(unitaries, left[scale[left] == strength], reference)
            if len(rows):
                drawn = source(len(rows) * shots, rng)[:, schedule.measured]
                bits[rows] = drawn.reshape(-1, *bits.shape[1:]) ^ flips[:, None]
            left = np.setdiff1d(left, rows)
            tried += 1
        return bits

    def exact_values(self, circuit: QuantumCircuit, scale: float = 1.0) -> np.ndarray:
        """Return the value of every Pauli after a narrow, bound circuit, without readout error."""
        schedule = _Program(circuit)
        runs = transfer_matrices(schedule.unitaries(np.zeros((1, 0)))[..., 0])
        return evolve(self._noisy(schedule, runs, scale), range(len(self.pulse)))

    def _noisy(self, schedule: _Program, runs: np.ndarray, scale: float) -> list[NoisyLayer]:
        if scale not in schedule.noise:
            schedule.noise[scale] = list(self._noise(schedule, scale))
        turns = np.tile(np.eye(4), (len(schedule.layers), len(self.pulse), 1, 1))
        for layer, of_layer in zip(schedule.layers, turns, strict=True):
            of_layer[list(layer.runs)] = runs[list(layer.runs.values())]
        return list(map(NoisyLayer, schedule.noise[scale], turns))

    def _noise(self, schedule: Schedule, scale: float) -> Iterator[LayerNoise]:
        width = len(self.pulse)
        last: list[tuple[int, int]] = [(-1, 0)] * width  # Each qubit's latest pair, and how often.
        for layer in schedule.layers:
            singles = np.zeros((width, 4))
            pairs = np.zeros((width - 1, 16))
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
            qubits = list(layer.runs)
            numbers = list(layer.runs.values())
            singles[qubits, 1:] += (self.pulse[qubits] * schedule.pulses[numbers])[:, None]
            strength = scale if layer.gates else 1.0  # The last pulses belong to the measurement.
            yield LayerNoise(
                layer,
                np.exp(-2 * strength * singles @ ANTICOMMUTE),
                np.exp(-2 * strength * pairs @ ANTICOMMUTE_PAIRS),
            )

    def _source(self, schedule: _Program, unitaries: np.ndarray, scale: float) -> Source:
        runs = transfer_matrices(unitaries)
        width = len(self.pulse)
        layers = self._noisy(schedule, runs, scale)
        if width > _MAX_EXACT_QUBITS and np.allclose(runs, runs.round(), atol=1e-3):
            noisy = stim_circuit(layers)
            return lambda shots, rng: noisy.compile_sampler(seed=rng.integers(2**63)).sample(shots)
        joined = np.any([layer.noise.noisy_pairs for layer in layers], axis=0)
        joined[[low for layer in schedule.layers for low in layer.gates]] = True
        parts = [range(*ends) for ends in pairwise([0, *np.flatnonzero(~joined) + 1, width])]
        if max(map(len, parts)) > _MAX_EXACT_QUBITS:
            raise ValueError("The circuit is too wide to simulate, and not Clifford.")
        chances = [probabilities(evolve(layers, part)[None], len(part))[0] for part in parts]
        return lambda shots, rng: np.hstack([draw_bits(part, shots, rng) for part in chances])
