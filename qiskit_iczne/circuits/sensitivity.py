"""How each term depends on the errors that folding does not repeat.

Those are the errors of state preparation, wrong angles of two-qubit rotations, and gates that are
broken altogether. The dependence is predicted from the Pauli paths of prediction.py.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import evenly
from ..observables import is_projector
from .flat import FlatCircuit
from .gate_set import OpenTarget
from .layers import Layer
from .light_cones import NO_AXIS, light_cone
from .one_qubit import PAULI_Z
from .operations import ROTATIONS, Kind, Op, distinct_ops
from .parameters import Bindings
from .prediction import ReportedNoise, start_paths, trace_paths

#: A gate is broken if the device reports at least this error. IBM reports 1 for such a gate.
BROKEN_GATE = 0.5
#: A qubit's readout is broken if the device reports at least this error.
BROKEN_READOUT = 0.375
#: The paths of all terms together, and the fewest and the most that one term gets.
_ALL_PATHS, _FEWEST_PATHS, _MOST_PATHS = 1024, 2, 48
#: The fewest paths of a term if a gate is broken, where a few percent of them matter.
_PATHS_IF_BROKEN = 48
#: The number of a sweep's parameter sets that share the paths.
_SETS = 3
#: The most broken things that a warning names.
_NAMED = 8


class Rotation(NamedTuple):
    """One of a device's two-qubit rotations.

    Attributes:
        label: The gate's label on Aer, whose noise models go by labels. Elsewhere it is empty.
    """

    name: str
    qubits: tuple[int, ...]
    label: str

    @classmethod
    def of(cls, op: Op, circuit: FlatCircuit) -> Rotation:
        """Return the rotation that one of a circuit's ops uses."""
        on_aer = isinstance(circuit.gates.target, OpenTarget)
        return cls(op.name, op.qubits, (op.item.label or "") * on_aer)


@dataclass(frozen=True)
class Broken:
    """What the device reports as broken, within the light cone of some observables.

    Attributes:
        gates: The ops on several qubits.
        pulses: The qubits whose one-qubit gates are broken.
        readouts: The measured qubits whose readout is near random.
    """

    gates: frozenset[Op]
    pulses: tuple[int, ...]
    readouts: tuple[int, ...]

    @property
    def affects_terms(self) -> bool:
        """Whether a gate is broken. Broken readout is left to the readout calibration to judge."""
        return bool(self.gates or self.pulses)

    def notices(self) -> list[str]:
        """Return a warning that names them, if there are any."""
        names = sorted({f"'{op.name}' on qubits {op.qubits}" for op in self.gates})
        names += [f"the one-qubit gates of qubit {qubit}" for qubit in self.pulses]
        names += [f"the readout of qubit {qubit}" for qubit in self.readouts]
        more = f", and {len(names) - _NAMED} more" * (len(names) > _NAMED)
        text = (
            "The observables' light cone has parts that the device reports as broken: "
            f"{', '.join(names[:_NAMED])}{more}. Values that depend on them cannot be mitigated, "
            "and will be flagged. Lay the circuit out on other qubits."
        )
        return [text] if names else []


def find_broken(circuit: FlatCircuit, measured: Sequence[int], noise: ReportedNoise) -> Broken:
    """Return the broken gates and qubits that can change what the qubits `measured` read."""

    def is_broken(op: Op) -> bool:
        is_gate = op.kind in (Kind.TWO, Kind.OPAQUE)
        return is_gate and (noise.reported_error(op) or 0) >= BROKEN_GATE

    ops, wires = circuit.ops, circuit.gates.wires
    readouts = tuple(qubit for qubit in measured if noise.readout[qubit] >= BROKEN_READOUT)
    if noise.pulses.max() < BROKEN_GATE and not any(map(is_broken, distinct_ops(ops, wires))):
        return Broken(frozenset(), (), readouts)
    cone = {op for op in light_cone(ops, dict.fromkeys(measured, NO_AXIS)) if op.name != "barrier"}
    gates = [op for op in distinct_ops(cone, wires) if is_broken(op)]
    qubits = {*measured, *(qubit for op in cone for qubit in op.qubits)}
    pulses = tuple(qubit for qubit in sorted(qubits) if noise.pulses[qubit] >= BROKEN_GATE)
    return Broken(frozenset(gates), pulses, readouts)


def has_free_angle(op: Op) -> bool:
    """Tell whether an op is a two-qubit rotation whose angle error no twirl removes.

    At a multiple of π/2 a rotation is a Clifford gate, and twirling makes a wrong angle noise.
    """
    if op.name not in ROTATIONS or not op.item.is_standard_gate():
        return False
    return op.item.is_parameterized() or abs(math.remainder(op.item.params[0], math.pi / 2)) > 1e-9


def list_rotations(circuit: FlatCircuit) -> list[Rotation]:
    """Return the rotations that a circuit uses at an angle for which `has_free_angle` holds."""
    return sorted({Rotation.of(op, circuit) for op in set(circuit.ops) if has_free_angle(op)})


@dataclass(frozen=True)
class Sensitivity:
    """What the paths say of each term.

    Attributes:
        start_weights: Shape (terms, qubits): the share of a term that changes its sign if a qubit
            starts in |1⟩. For a Pauli in a Clifford circuit it is 0 or 1, and exact.
        clifford: Whether the circuit is a Clifford circuit, without parameters. Its branches may
            apply Paulis, by a parity of bits.
        angles: Shape (terms, rotations): how far the paths turn, for each radian by which all
            gates of one of `list_rotations` are off.
        broken: Shape (terms,): the share of the paths that meet a broken gate.
    """

    start_weights: np.ndarray
    clifford: bool
    angles: np.ndarray
    broken: np.ndarray


class _Watcher:
    """Follows the paths layer by layer, and notes which rotations and broken gates they meet.

    A rotation turns a path that anticommutes with it. The errors of successive gates of one
    rotation add up for as long as the path keeps anticommuting. Separate streaks of such gates
    have unrelated signs, so their squares add.

    Attributes:
        squares: Shape (rotations, paths): the sum of the squared lengths of the streaks.
        broken: Shape (paths,): whether a path has met a broken gate.
    """

    def __init__(self, circuit: FlatCircuit, broken: Broken, paths: int) -> None:
        numbers = {rotation: i for i, rotation in enumerate(list_rotations(circuit))}
        self._rotations = {
            op: (numbers[Rotation.of(op, circuit)], *op.qubits, *ROTATIONS[op.name])
            for op in set(circuit.ops)
            if has_free_angle(op)
        }
        self._broken, self._wires = broken, circuit.gates.wires
        self._streaks, self.squares = np.zeros((2, len(numbers), paths))
        self.broken = np.zeros(paths, bool)

    def __call__(self, layer: Layer, paulis: np.ndarray) -> None:
        ops = [step for step in layer.steps if isinstance(step, Op)]
        if self._broken.affects_terms:
            gates = self._broken.gates.intersection(distinct_ops(ops, self._wires))
            qubits = [*self._broken.pulses, *(qubit for op in gates for qubit in op.qubits)]
            self.broken |= paulis[qubits].any(axis=0)
        if found := [self._rotations[op] for op in ops if op in self._rotations]:
            numbers, first, second, *axes = np.array(found).T
            clashes = (
                (paulis[qubits] > 0) & (paulis[qubits] != axis[:, None])
                for qubits, axis in zip((first, second), axes, strict=True)
            )
            turned = np.logical_xor(*clashes)
            self._streaks[numbers] = (self._streaks[numbers] + 1) * turned
            self.squares[numbers] += (2 * self._streaks[numbers] - 1) * turned


def predict_sensitivity(
    circuit: FlatCircuit,
    terms: np.ndarray,
    qubits: Sequence[int],
    noise: ReportedNoise,
    bindings: Bindings,
    broken: Broken,
) -> Sensitivity:
    """Carry each term back to the start of the circuit, in a few parameter sets."""
    sets = evenly(len(bindings.values), _SETS).tolist()
    fewest = _PATHS_IF_BROKEN if broken.affects_terms else _FEWEST_PATHS
    copies = -(-min(max(_ALL_PATHS // len(terms), fewest), _MOST_PATHS) // len(sets))
    paulis = start_paths(terms, qubits, noise, copies)
    # A projector is (1 ± P) / 2, so half of its paths begin with the identity.
    halves = np.repeat(is_projector(terms), copies, axis=0).T
    paulis[list(qubits)] *= ~halves | (np.random.default_rng(0).random(halves.shape) < 0.5)

    watchers = [_Watcher(circuit, broken, paulis.shape[1]) for _ in sets]
    traced = [
        trace_paths(circuit.layers, paulis, noise, bindings, number, watcher)
        for number, watcher in zip(sets, watchers, strict=True)
    ]

    def by_term(by_path: Sequence[np.ndarray]) -> np.ndarray:
        mean = np.mean(by_path, axis=0)
        return mean.reshape(*mean.shape[:-1], len(terms), copies).mean(axis=-1).T

    # Only paths of I and Z have a value in |0…0⟩, and each Z changes its sign with the qubit.
    initial = [paths.start[list(qubits)] for paths in traced]
    z, identity = (by_term([start == pauli for start in initial]) for pauli in (PAULI_Z, 0))
    weights = np.divide(z, z + identity, out=np.full(z.shape, 0.5), where=z + identity > 0)
    clifford = traced[0].clifford and not bindings.values.size and traced[0].events.exact
    # A Pauli that begins as X or Y on some qubit is 0, however the qubits start.
    zero = clifford & (z + identity == 0).any(axis=1) & ~is_projector(terms).any(axis=1)
    return Sensitivity(
        start_weights=np.where(zero[:, None], terms > 0, weights),
        clifford=clifford,
        angles=np.sqrt(by_term([watcher.squares for watcher in watchers])),
        broken=by_term([watcher.broken for watcher in watchers]),
    )
