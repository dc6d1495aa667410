"""Layers with their Pauli noise, run exactly or, if they are Clifford, with Stim."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import stim

from .frames import Layer, gate_matrix
from .pauli_vectors import all_zeros, apply_layer, on_pair

#: Entry (p, q) is 1 if the Paulis p and q anticommute, for one qubit and for a pair.
ANTICOMMUTE = np.array([[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]])
ANTICOMMUTE_PAIRS = (1 - np.kron(1 - 2 * ANTICOMMUTE, 1 - 2 * ANTICOMMUTE)) // 2


@dataclass(frozen=True)
class LayerNoise:
    """A layer, and the Pauli fidelities of each qubit and pair. All its rows share them."""

    layer: Layer
    singles: np.ndarray
    pairs: np.ndarray

    @cached_property
    def noisy_pairs(self) -> list[bool]:
        return (self.pairs.min(axis=1) < 1).tolist()

    @cached_property
    def noisy_gates(self) -> dict[int, np.ndarray]:
        """The transfer matrix of each gate after its noise, by its lower qubit."""
        return {low: gate_matrix(*gate) * self.pairs[low] for low, gate in self.layer.gates.items()}


class NoisyLayer(NamedTuple):
    """A layer of one row: its noise, and the transfer matrix of each qubit's run."""

    noise: LayerNoise
    turns: np.ndarray


def evolve(layers: list[NoisyLayer], qubits: range) -> np.ndarray:
    """Return the Pauli values of neighbouring qubits, with the lowest qubit varying fastest."""
    state = all_zeros(len(qubits), np.float32)
    crosstalk: dict[tuple, np.ndarray] = {}
    for noise, ideal_turns in layers:
        turns = noise.singles[:, :, None] * ideal_turns
        lows = [low for low in qubits[:-1] if low in noise.layer.gates]
        gates = {low: noise.noisy_gates[low] for low in lows}
        both = on_pair(turns[lows], turns[[low + 1 for low in lows]])
        alone = [q for q in qubits if q not in gates and q - 1 not in gates]
        runs = {q: turns[q] for q in alone} | dict(zip(lows, both, strict=True))
        between = [q for q in qubits[:-1] if q not in gates and noise.noisy_pairs[q]]
        if between:  # Crosstalk spans two blocks, so it keeps the gates apart from the runs.
            key = noise.pairs[between].tobytes(), *between
            if key not in crosstalk:
                crosstalk[key] = np.ones_like(state)
                for low in between:
                    view = crosstalk[key].reshape(-1, 16, 4 ** (low - qubits[0]))
                    view *= noise.pairs[low, :, None]
            state = apply_layer(state, runs, qubits) * crosstalk[key]
            state = apply_layer(state, gates, qubits)
        else:
            state = apply_layer(state, runs | {q: gates[q] @ runs[q] for q in lows}, qubits)
    return state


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


def stim_circuit(layers: list[NoisyLayer]) -> stim.Circuit:
    """Return Clifford layers, with all qubits measured."""

    @cache
    def channel(fidelities: bytes) -> str:
        values = np.frombuffer(fidelities)
        signs = 1 - 2 * (ANTICOMMUTE if len(values) == 4 else ANTICOMMUTE_PAIRS)
        chances = np.maximum(signs @ values / len(values), 0)[1:]
        return f"PAULI_CHANNEL_{1 + (len(values) > 4)}({','.join(map(str, chances))})"

    lines = []
    for noise, exact_turns in layers:
        turns = exact_turns.round().astype(np.int8)
        lines += [f"{_clifford_names()[turns[q].tobytes()]} {q}" for q in noise.layer.runs]
        for q in np.flatnonzero(noise.singles.min(axis=1) < 1):
            lines.append(f"{channel(noise.singles[q].tobytes())} {q}")
        for low in np.flatnonzero(noise.noisy_pairs):
            lines.append(f"{channel(noise.pairs[low].tobytes())} {low + 1} {low}")
        for low, (name, downwards) in noise.layer.gates.items():
            lines.append(f"{name.upper()} {low + downwards} {low + 1 - downwards}")
    lines.append("M " + " ".join(map(str, range(len(layers[0].turns)))))
    return stim.Circuit("\n".join(lines))
