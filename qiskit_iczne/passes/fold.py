"""Folding, which amplifies noise by turning a gate G into G (G† G)^n."""

import math
import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Target, TransformationPass

from .. import older_releases
from ..circuits.events import WaveCopier, with_waits
from ..circuits.flat import FlatCircuit, read_dag, without_readout, write_dag
from ..circuits.gate_set import GateSet, Rewrite, rewrite_branches
from ..circuits.inverses import invert
from ..circuits.layers import Layer, count_steps, invert_steps
from ..circuits.one_qubit import STANDARD_GATES
from ..circuits.operations import Kind, Op, can_repeat, foldable, require_unitary
from ..circuits.segments import MAX_VARIANTS, fold_segments, folds_of_segments
from ..exceptions import CircuitError, ICZNEWarning
from ..reprs import call_repr
from .seeds import generator_for_run

ORDERS = ("random", "front", "back")
MAX_GATES = 2_000_000
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def count_folds(steps: int, noise_factor: float) -> int:
    """Return how many pairs G† G bring a circuit of `steps` steps closest to a noise factor."""
    return math.floor(steps * (noise_factor - 1) / 2 + 0.5)


def realised_factor(steps: int, noise_factor: float) -> float:
    """Return the factor nearest to `noise_factor` that folding can reach with `steps` steps."""
    return (steps + 2 * count_folds(steps, noise_factor)) / steps if steps else 1.0


def count_variants(steps: int, folds: int) -> int:
    """Return how many variants it takes to give every step about the same share of the folds."""
    fewer = min(folds % steps, -folds % steps) if steps else 0
    return min(round(steps / fewer), MAX_VARIANTS) if fewer else 1


class FoldGates(TransformationPass):
    """Amplify noise by replacing each two-qubit gate G with G (G† G)^n.

    The factor that was reached, counted over the gates chosen for folding, is left in
    ``property_set["noise_factor"]``. The gates within an ``if`` are folded alike, and count as one.

    With ``layers=True`` the pass folds as the estimator's default method does. It repeats whole
    layers, so that the noise of idle qubits grows by the factor too, and it folds delays as well
    as gates. Labelled barriers mark each layer, and `AppendInverse` and `TwirlGates` keep those
    layers. The padding of a scheduled circuit is taken out, for `TwirlGates` to put back.

    With `segment` it repeats several layers at a time, as S (S† S)^n. Each copy then has the
    circuit's own one-qubit gates, so ``TwirlGates(lean=True)`` needs extra pulses only where two
    segments meet.

    With ``events=True`` it also repeats mid-circuit measurements, resets and ``if``. The copies of
    a measurement go into new registers, and an ``if`` reads the parity of the copies. That
    amplifies wrong outcomes, and the noise of the qubits that wait.

    Args:
        noise_factor: Any number from 1 up.
        gates: The names of the gates to fold. By default, all on two or more qubits.
        order: Which gates are folded once more when the factor is no odd integer: ``"random"``
            (spread evenly over pairs and time), ``"front"`` or ``"back"``.
        target: The device. The circuit must be native to it, and stays so.
        seed: Fixes the random orders, of which each run of the pass draws a new one. In a worker
            process the seed is dropped with a warning, as that of `TwirlGates` is.
        max_gates: The most two-qubit gates that the folded circuit may have.
        barriers: Put barriers around the copies of each gate, so that a later transpile does not
            cancel them. `TwirlGates` adds its own, so they can be left out before it. Then, as with
            `layers`, the padding of a scheduled circuit is left for that pass to put back.
        layers: Fold whole layers. It cannot be combined with `gates`, `order` or `barriers`.
        segment: With `layers`, the most layers in a segment. The factor is then rounded to an odd
            integer plus twice a half, a third or a quarter, and is reached as the mean of all
            variants. The circuit must start in all zeros, and must not be dynamic.
        events: With `layers`, repeat measurements, resets and ``if``. The factor must be odd.
        variant: With `layers`, which layers are folded once more when the factor is no odd integer.
            The variants from 0 up to ``property_set["variants"]`` together fold all layers alike.

    Raises:
        ValueError: For a bad argument. When the pass runs: for a while loop, a non-native circuit,
            an unknown gate name, or a result past `max_gates`.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.cx(0, 1)
        >>> FoldGates(7)(circuit).count_ops()["cx"]
        7
    """

    def __init__(
        self,
        noise_factor: float,
        *,
        gates: Iterable[str] | None = None,
        order: str = "random",
        target: Target | None = None,
        seed: int | np.random.Generator | None = None,
        max_gates: int = MAX_GATES,
        barriers: bool = True,
        layers: bool = False,
        variant: int = 0,
        segment: int | None = None,
        events: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(noise_factor, bool) or not isinstance(noise_factor, float | Real):
            raise TypeError(f"noise_factor must be a number, not {noise_factor!r}.")
        if not 1 <= float(noise_factor) < math.inf:
            raise ValueError(f"noise_factor must be finite and at least 1, not {noise_factor}.")
        if noise_factor > max_gates:
            raise ValueError(
                f"noise_factor={noise_factor:g} folds even one gate past the limit of "
                f"{max_gates:,} gates. Lower it, or raise max_gates."
            )
        if str(order).lower() not in ORDERS:
            raise ValueError(f"order must be one of {ORDERS}, not {order!r}.")
        if layers and (gates is not None or order.lower() != "random" or not barriers):
            raise ValueError(
                "layers=True folds every step of a layer between barriers, so it cannot be "
                "combined with gates, order or barriers. Choose the layers with variant."
            )
        if not isinstance(variant, int | Integral) or variant < 0 or (variant and not layers):
            raise ValueError(
                f"variant must be an integer from 0 up, and needs layers=True. It is {variant!r}."
            )
        if segment is not None and (
            not isinstance(segment, int | Integral) or segment < 1 or not layers
        ):
            raise ValueError(
                f"segment must be an integer from 1 up, and needs layers=True. It is {segment!r}."
            )
        if events and (not layers or segment is not None or noise_factor % 2 != 1):
            raise ValueError(
                "events=True needs layers=True, no segment, and an odd integer as the "
                f"noise_factor, which is {noise_factor}."
            )
        self._segment, self._events = segment, events
        self._barriers, self._layers, self._variant = barriers, layers, variant
        self._factor = float(noise_factor)
        self._order = order.lower()
        self._names = None if gates is None else {gates} if isinstance(gates, str) else set(gates)
        self._target, self._max_gates = target, max_gates
        self._rng = None if seed is None else np.random.default_rng(seed)
        self._seed = seed
        self._home_process = os.getpid()

    def __repr__(self) -> str:
        return call_repr(
            self,
            noise_factor=self._factor,
            gates=self._names and sorted(self._names),
            order=self._order,
            target=self._target,
            seed=self._seed,
            max_gates=self._max_gates,
            barriers=self._barriers,
            layers=self._layers,
            variant=self._variant,
            segment=self._segment,
            events=self._events,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(older_releases.upgrade_pass(state))

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the folded circuit."""
        unpad = self._layers or not self._barriers
        circuit = read_dag(dag, self._target, self.property_set, unpad=unpad)
        circuit, readout = without_readout(circuit) if self._layers else (circuit, [])
        steps = self.count_steps(circuit)
        self._check(circuit, steps)
        self.property_set["noise_factor"] = realised_factor(steps, self._factor)
        if self._segment and steps:
            folds = folds_of_segments(self._factor)
            self.property_set.update(noise_factor=float(1 + 2 * folds), variants=folds.denominator)
        elif self._layers:
            self.property_set["variants"] = count_variants(steps, count_folds(steps, self._factor))
        return write_dag(self.rewrite(circuit), dag, self.property_set, readout)

    def count_steps(self, circuit: FlatCircuit) -> int:
        """Return how many of a circuit's gates, delays and events this pass would fold."""
        if self._layers:
            return count_steps(_folded_steps(circuit, self._events))
        return len(foldable(circuit.ops, circuit.gates.wires, self._names))

    def rewrite(self, circuit: FlatCircuit) -> FlatCircuit:
        """Fold a circuit that has been read and checked."""
        if self._segment:
            return fold_segments(
                circuit, self._segment, folds_of_segments(self._factor), self._variant
            )
        if self._layers:
            return _fold_layers(circuit, self._factor, self._variant, self._events)
        positions = foldable(circuit.ops, circuit.gates.wires, self._names)
        each, left = divmod(count_folds(len(positions), self._factor), max(len(positions), 1))
        once_more = self._once_more(circuit.ops, positions, left)
        folds = {position: each + (position in once_more) for position in positions}
        ops, phase = _fold_gates(circuit.ops, folds, circuit.gates, self._names, self._barriers)
        return replace(circuit, ops=ops, phase=circuit.phase + phase)

    def _once_more(self, ops: Sequence[Op], positions: list[int], count: int) -> set[int]:
        """Return the positions of the `count` gates that are folded once more than the others."""
        if count == 0:
            return set()
        if self._order == "random":
            rng = generator_for_run(self._rng, self._home_process, self.name())
            return _spread_at_random(ops, positions, count, rng)
        ranked = _by_depth(ops, positions)
        return set(ranked[:count] if self._order == "front" else ranked[-count:])

    def _check(self, circuit: FlatCircuit, steps: int) -> None:
        """Raise for unknown gate names or too many gates, and warn if nothing would be folded."""
        ops = circuit.ops
        if self._segment:
            require_unitary(ops)
        present = sorted({ops[position].name for position in foldable(ops, circuit.gates.wires)})
        known = {"unitary", *circuit.gates.names, *STANDARD_GATES}
        known -= {name for name, gate in STANDARD_GATES.items() if gate.num_qubits < 2}
        if unknown := (self._names or set()) - known:
            raise CircuitError(
                f"gates={sorted(unknown, key=str)} names no two-qubit gate. "
                f"This circuit has {present}."
            )
        if self._factor > 1 and count_folds(steps, self._factor) == 0:
            wanted = "two-qubit gates" if self._names is None else f"of {sorted(self._names)}"
            warnings.warn(
                f"Nothing was folded at noise_factor={self._factor:g}: the circuit has "
                f"{steps} {wanted}. Its two-qubit gates are {present}.",
                ICZNEWarning,
                stacklevel=2,
            )
        if (gates := steps * realised_factor(steps, self._factor)) > self._max_gates:
            raise CircuitError(
                f"noise_factor={self._factor:g} gives {gates:,.0f} two-qubit gates, past the limit "
                f"of {self._max_gates:,}. Lower it, or raise max_gates."
            )


def _spread_at_random(
    ops: Sequence[Op], positions: list[int], count: int, rng: np.random.Generator
) -> set[int]:
    """Return `count` positions: one from each stretch of each pair's gates, so all get a share."""
    ranked = sorted(positions, key=lambda position: sorted(ops[position].qubits))
    edges = np.arange(count + 1) * len(ranked) // count
    return {ranked[i] for i in rng.integers(edges[:-1], edges[1:])}


def _by_depth(ops: Sequence[Op], positions: list[int]) -> list[int]:
    """Return the positions of some gates, sorted from the front of the circuit to its back."""
    depth: dict[int, int] = {}
    reached: dict[int, int] = {}
    for position in positions:
        qubits = ops[position].qubits
        depth[position] = 1 + max(reached.get(q, 0) for q in qubits)
        reached.update(dict.fromkeys(qubits, depth[position]))
    return sorted(positions, key=depth.__getitem__)


def _fold_gates(
    ops: Sequence[Op],
    folds: Mapping[int, int],
    gates: GateSet,
    names: Collection[str] | None,
    barriers: bool,
) -> Rewrite:
    """Fold the op at each position of `folds` as often as that says."""
    folded: list[Op] = []
    phase, copied = 0.0, 0
    for position, count in folds.items():
        if not count:
            continue
        op = ops[position]
        folded += ops[copied:position]
        copied = position + 1
        if op.kind is Kind.BRANCH:
            folded.append(_fold_branches(op, count, gates, names))
            continue
        inverse, lacking = invert(op, gates)
        fence = [gates.barrier(op.qubits)] * barriers
        folded += [*fence, op, *fence] + [*inverse, *fence, op, *fence] * count
        phase += lacking * count
    return [*folded, *ops[copied:]], phase


def _fold_branches(op: Op, count: int, gates: GateSet, names: Collection[str] | None = None) -> Op:
    """Return an ``if`` in which each gate, or each gate with these names, has `count` folds."""

    def rule(ops: list[Op], inner: GateSet) -> Rewrite:
        folds = dict.fromkeys(foldable(ops, inner.wires, names), count)
        return _fold_gates(ops, folds, inner, names, barriers=True)

    return rewrite_branches(op, gates, rule)


def share_folds(layers: Sequence[Layer], folds: int, variant: int) -> list[np.ndarray]:
    """Return how often each step of each layer is folded, so that there are `folds` in all.

    Every step gets an equal share. The folds that are left over go to whole layers, evenly spread
    in time, and to part of at most two layers. Each variant picks other layers for them.
    """
    sizes = np.array([len(layer.steps) for layer in layers])
    steps = int(sizes.sum())
    each, left = divmod(folds, max(steps, 1))
    order = np.argsort(np.arange(len(layers)) * _GOLDEN_RATIO % 1)
    starts = (np.cumsum(sizes[order]) - sizes[order])[np.argsort(order)]
    starts -= variant * steps // count_variants(steps, folds)
    return [
        each + ((start + np.arange(size)) % max(steps, 1) < left)
        for start, size in zip(starts, sizes, strict=True)
    ]


def _repeats(layer: Layer, events: bool) -> bool:
    """Tell whether a layer is copied whole. In a wave that is not, only gates in an ``if`` are."""
    return not layer.is_wave or (events and can_repeat(layer.events[0]))


def _folded_steps(circuit: FlatCircuit, events: bool) -> list[Layer]:
    """Return a circuit's layers with only the steps that are folded."""
    layers, wires = circuit.layers, circuit.gates.wires
    return [
        layer
        if _repeats(layer, events)
        else Layer(layer.runs, [op for op in layer.events if foldable([op], wires)])
        for layer in layers
    ]


def _fold_layers(
    circuit: FlatCircuit, noise_factor: float, variant: int, events: bool
) -> FlatCircuit:
    """Fold a layer at a time, and with `events` the waves too."""
    copier = WaveCopier(circuit, round(noise_factor) if events else 1)
    gates = copier.gates
    if events:
        circuit = circuit.with_layers(with_waits(circuit.layers))
    chosen = _folded_steps(circuit, events)
    folds = share_folds(chosen, count_folds(count_steps(chosen), noise_factor), variant)
    folded: list[Layer] = []
    phase = 0.0
    for layer, own, counts in zip(circuit.layers, chosen, folds, strict=True):
        count_of = dict(zip(own.steps, counts.tolist(), strict=True))
        if not _repeats(layer, events):
            inner = {op: _fold_branches(op, count_of[op], gates) for op in own.events}
            steps = [inner.get(s, s) if isinstance(s, Op) else s for s in layer.steps]
            folded.append(replace(layer, steps=steps, marked=events))
        elif layer.is_wave:
            folded += copier.copies(layer)
        else:
            folded.append(layer)
            for done in range(counts.max(initial=0)):
                steps = [step for step, count in count_of.items() if count > done]
                inverse, lacking = invert_steps(steps, gates)
                folded += [*inverse, Layer([], steps)]
                phase += lacking
    spare_slots = _spare_slots(chosen, folds)
    return replace(circuit, gates=gates, spare_slots=spare_slots).with_layers(folded, phase)


def _spare_slots(
    layers: Sequence[Layer], folds: Sequence[np.ndarray]
) -> tuple[dict[int, int], dict[int, int]]:
    """Return the slots that each qubit needs at either end, for its pulses to scale exactly.

    One fold of a step adds a slot on either side of it. So a slot between two steps gains two
    more, as it should at factor 3, but a qubit's first and last slot gain only one. Each of them
    gets a spare slot for each fold. The last gets one more at every factor, because the readout
    calibration takes the noise of one slot out of each value.
    """
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    for layer, counts in zip(layers, folds, strict=True):
        for step, count in zip(layer.steps, counts.tolist(), strict=True):
            for qubit in step.qubits:
                first.setdefault(qubit, count)
                last[qubit] = count + 1
    return first, last
