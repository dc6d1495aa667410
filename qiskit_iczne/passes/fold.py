"""Gate folding."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
from qiskit.circuit import Qubit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Target, TransformationPass

from ..exceptions import CircuitError, ICZNEWarning
from .rules.boxes import open_boxes_of_dag
from .rules.branches import rewrite_branches
from .rules.gate_set import GateSet, Rewrite
from .rules.inverses import Inverter
from .rules.operations import Kind, Op, distinct_ops, read_dag, write_dag

ORDERS = ("random", "front", "back")
MAX_GATES = 2_000_000


def _is_foldable(op: Op, wires: Sequence[Qubit], names: Collection[str] | None) -> bool:
    return any(
        len(gate.qubits) > 1
        and gate.kind in (Kind.TWO, Kind.OPAQUE)
        and (names is None or gate.name in names)
        for gate in distinct_ops([op], wires)
    )


def foldable(
    ops: Sequence[Op], wires: Sequence[Qubit], names: Collection[str] | None = None
) -> list[int]:
    """Return the positions of the gates on two or more qubits, or of those with these names.

    An ``if`` that holds such gates counts as one of them.
    """
    chosen = {op for op in set(ops) if len(op.qubits) > 1 and _is_foldable(op, wires, names)}
    return [position for position, op in enumerate(ops) if op in chosen]


def count_folds(gates: int, noise_factor: float) -> int:
    """Return how many pairs G† G come closest to a noise factor."""
    return math.floor(gates * (noise_factor - 1) / 2 + 0.5)


def realised_factor(gates: int, noise_factor: float) -> float:
    """Return the factor nearest to `noise_factor` that so many gates can reach."""
    return (gates + 2 * count_folds(gates, noise_factor)) / gates if gates else 1.0


def _once_more(
    ops: Sequence[Op], positions: list[int], count: int, order: str, rng: np.random.Generator
) -> set[int]:
    """Pick the gates that take the folds left over from an even share."""
    if count == 0:
        return set()
    if order == "random":
        # One from each stretch of each pair's gates, so every pair and time gets its share.
        ranked = sorted(positions, key=lambda position: sorted(ops[position].qubits))
        edges = np.arange(count + 1) * len(ranked) // count
        return {ranked[i] for i in rng.integers(edges[:-1], edges[1:])}
    depth: dict[int, int] = {}
    reached: dict[int, int] = {}
    for position in positions:
        qubits = ops[position].qubits
        depth[position] = 1 + max(reached.get(q, 0) for q in qubits)
        reached.update(dict.fromkeys(qubits, depth[position]))
    ranked = sorted(positions, key=depth.__getitem__)
    return set(ranked[:count] if order == "front" else ranked[-count:])


def fold(
    ops: Sequence[Op],
    positions: list[int],
    noise_factor: float,
    gates: GateSet,
    *,
    order: str,
    rng: np.random.Generator,
    fenced: bool = True,
    names: Collection[str] | None = None,
) -> Rewrite:
    """Turn the gates at `positions` into G (G† G)^n, with barriers around each if `fenced`.

    Within an ``if``, all gates are folded alike, or all with these `names`.
    """
    if not positions:
        return list(ops), 0.0
    each, left = divmod(count_folds(len(positions), noise_factor), len(positions))
    once_more = _once_more(ops, positions, left, order, rng)
    counts = {position: each + (position in once_more) for position in positions}
    return _fold(ops, counts, gates, fenced, names)


def fold_branches(op: Op, folds: int, gates: GateSet, names: Collection[str] | None = None) -> Op:
    """Return an ``if`` with each of its gates folded so many times."""

    def rule(ops: list[Op], inner: GateSet) -> Rewrite:
        return _fold(
            ops, dict.fromkeys(foldable(ops, inner.wires, names), folds), inner, True, names
        )

    return rewrite_branches(op, gates, rule)


def _fold(
    ops: Sequence[Op],
    counts: Mapping[int, int],
    gates: GateSet,
    fenced: bool,
    names: Collection[str] | None,
) -> Rewrite:
    inverter = Inverter(gates)
    folded: list[Op] = []
    phase, copied = 0.0, 0
    for position, folds in counts.items():
        if not folds:
            continue
        op = ops[position]
        folded += ops[copied:position]
        copied = position + 1
        if op.kind is Kind.BRANCH:
            folded.append(fold_branches(op, folds, gates, names))
            continue
        inverse, lacking = inverter.gate(op)
        fence = [gates.barrier(op.qubits)] * fenced
        folded += [*fence, op, *fence] + [*inverse, *fence, op, *fence] * folds
        phase += lacking * folds
    return [*folded, *ops[copied:]], phase


class FoldGates(TransformationPass):
    """Amplify noise by replacing each two-qubit gate G with G (G† G)^n.

    Barriers around the copies keep a later transpile from cancelling them. The factor that was
    reached, counted over the gates chosen for folding, is left in
    ``property_set["noise_factor"]``. The gates within an ``if`` are folded alike, and count as one.

    Args:
        noise_factor: Any number from 1 up.
        gates: The names of the gates to fold. By default, all on two or more qubits.
        order: Which gates are folded once more when the factor is no odd integer: ``"random"``
            (spread evenly over pairs and time), ``"front"`` or ``"back"``.
        target: The device. The circuit must be native to it, and stays so.
        seed: Fixes the random order.
        max_gates: The most two-qubit gates that the folded circuit may have.

    Raises:
        ValueError: For a bad argument. When the pass runs: for a loop, a non-native circuit,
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
        self._factor = float(noise_factor)
        self._order = order.lower()
        self._names = None if gates is None else {gates} if isinstance(gates, str) else set(gates)
        self._target, self._max_gates = target, max_gates
        self._rng = None if seed is None else np.random.default_rng(seed)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the folded circuit."""
        dag = open_boxes_of_dag(dag)
        ops = read_dag(dag)
        gates = GateSet(ops, dag.qubits, self._target)
        gates.require_native()
        positions = self._choose(ops, gates)
        realised = realised_factor(len(positions), self._factor)
        if len(positions) * realised > self._max_gates:
            raise CircuitError(
                f"noise_factor={self._factor:g} gives {len(positions) * realised:,.0f} two-qubit "
                f"gates, past the limit of {self._max_gates:,}. Lower it, or raise max_gates."
            )
        self.property_set["noise_factor"] = realised
        rng = np.random.default_rng(self._rng)
        return write_dag(
            dag,
            *fold(
                ops, positions, self._factor, gates, order=self._order, rng=rng, names=self._names
            ),
        )

    def _choose(self, ops: list[Op], gates: GateSet) -> list[int]:
        positions = foldable(ops, gates.wires)
        present = sorted({ops[position].name for position in positions})
        if self._names is not None:
            standard = get_standard_gate_name_mapping()
            known = {"unitary", *gates.names, *standard}
            known -= {name for name, gate in standard.items() if gate.num_qubits < 2}
            if unknown := self._names - known:
                raise CircuitError(
                    f"gates={sorted(unknown, key=str)} names no two-qubit gate. "
                    f"This circuit has {present}."
                )
            positions = foldable(ops, gates.wires, self._names)
        if self._factor > 1 and count_folds(len(positions), self._factor) == 0:
            wanted = "two-qubit gates" if self._names is None else f"of {sorted(self._names)}"
            warnings.warn(
                f"Nothing was folded at noise_factor={self._factor:g}: the circuit has "
                f"{len(positions)} {wanted}. Its two-qubit gates are {present}.",
                ICZNEWarning,
                stacklevel=2,
            )
        return positions
