"""Instructions as `Op` objects on numbered qubits.

Equal instructions of a circuit become one object. An inverse or a twirl is then worked out once
for each distinct gate, and a folded circuit costs one pointer for each gate.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from numbers import Number

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, ParameterExpression, Qubit
from qiskit.circuit.controlflow import condition_resources
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ..exceptions import CircuitError
from .one_qubit import pulse_of

#: The labels of the barriers with which `FoldGates` opens and closes a layer, and of the barrier
#: that stands for a wait of no length. See layers.py.
LAYER_START, LAYER_END, EMPTY_WAIT = "layer", "end of layer", "wait"
#: The labels of the barriers that mark where two segments meet, and where a qubit is in |0⟩ because
#: its gates have not begun or have been undone. See segments.py.
BOUNDARY, AT_REST = "segment boundary", "qubit at rest"
#: The two-qubit rotations exp(-iθ P⊗Q / 2), with P and Q numbered as in `PAULIS`.
ROTATIONS = {"rzz": (2, 2), "rxx": (1, 1), "ryy": (3, 3), "rzx": (2, 1)}
#: The names of the instructions that write noise into a circuit. See aer_instructions.py.
INLINE_NOISE = frozenset({"quantum_channel", "kraus"})
#: Angles without any symmetry, which stand in for a gate's unbound parameters.
_ANGLES = (0.7548776662, 1.3247179572, 2.1478990357, 0.4655712319)


class Kind(Enum):
    """What the passes may do with an instruction."""

    ONE = auto()  # A one-qubit gate that can be merged with its neighbours.
    TWO = auto()  # A two-qubit gate.
    OPAQUE = auto()  # Any other unitary. It can be inverted, but Paulis stop at it.
    FENCE = auto()  # A barrier or delay. Paulis slide past it.
    IRREVERSIBLE = auto()  # A measurement, a reset, or anything else without an inverse.
    BRANCH = auto()  # An if, with or without an else.


@dataclass(frozen=True, eq=False, slots=True)
class Op:
    """An instruction on numbered qubits and bits. Ops compare by identity.

    Attributes:
        item: Qiskit's instruction.
        clbits: The bits that it writes, and for an ``if`` also those that it reads.
        signature: Equal for instructions that do the same thing, whatever their qubits.
    """

    item: CircuitInstruction
    name: str
    kind: Kind
    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    signature: Hashable


def _signature(item: CircuitInstruction) -> Hashable:
    name = item.name
    if item.is_standard_gate() or name in ("barrier", "measure", "reset"):
        return (name, item.label, *item.params)
    if name == "delay":
        return (
            name,
            item.operation.unit,
            *(p if isinstance(p, Number) else str(p) for p in item.params),
        )
    if name == "unitary":
        return (name, item.label, item.operation.to_matrix().tobytes())
    if name == "if_else":
        return (name, repr(item.operation.condition), *map(_content, item.operation.blocks))
    if pulse := pulse_of(item.operation):
        return (pulse, item.label, *item.params)
    # A name says nothing about a custom gate's definition, so it is equal to no other.
    return object()


def _content(block: QuantumCircuit) -> Hashable:
    return tuple(
        (_signature(item), *(block.find_bit(bit).index for bit in (*item.qubits, *item.clbits)))
        for item in block.data
    )


def _kind(item: CircuitInstruction) -> Kind:
    if item.name == "if_else":
        for inner in (inner for block in item.operation.blocks for inner in block.data):
            _kind(inner)  # A loop may hide in there.
        return Kind.BRANCH
    if item.is_control_flow() or item.name == "store":
        raise CircuitError(
            f"The circuit has the instruction '{item.name}', whose noise cannot be amplified by a "
            "known factor. Of classical control only 'if' on measured bits is taken: unroll a "
            "loop, and write a switch as a chain of 'if'."
        )
    if item.name in ("barrier", "delay"):
        return Kind.FENCE
    standard = item.is_standard_gate()
    if not standard and not isinstance(item.operation, Gate):
        try:
            item.operation.inverse()
        except (QiskitError, AttributeError):
            return Kind.IRREVERSIBLE
    if item.clbits:
        return Kind.IRREVERSIBLE
    if len(item.qubits) == 1 and (
        standard or not item.is_parameterized() or pulse_of(item.operation)
    ):
        return Kind.ONE
    return Kind.TWO if len(item.qubits) == 2 else Kind.OPAQUE


def make(
    item: CircuitInstruction,
    qubits: tuple[int, ...],
    wires: Sequence[Qubit],
    clbits: tuple[int, ...] = (),
) -> Op:
    """Return an instruction as an op, on the `qubits` of a circuit that has these `wires`."""
    placed = item.replace(qubits=[wires[q] for q in qubits])
    return Op(placed, item.name, _kind(placed), qubits, clbits, _signature(item))


def read(
    circuit: QuantumCircuit,
    wires: Sequence[Qubit] | None = None,
    numbers: Sequence[int] | None = None,
) -> list[Op]:
    """Return a circuit's instructions as ops.

    Args:
        circuit: A circuit without boxes.
        wires: The qubits that the ops are to act on, by their numbers. By default the circuit's.
        numbers: The number of each of the circuit's qubits. By default its index.

    Raises:
        CircuitError: If the circuit has classical control other than ``if``.
    """
    wires = circuit.qubits if wires is None else wires
    index = {bit: i for i, bit in enumerate(circuit.clbits)}
    index |= zip(circuit.qubits, numbers or range(circuit.num_qubits), strict=True)
    seen: dict[Hashable, Op] = {}
    ops = []
    for item in circuit.data:
        key = (_signature(item), item.qubits, item.clbits)
        op = seen.get(key)
        if op is None:
            qubits, clbits = (tuple(index[bit] for bit in bits) for bits in key[1:])
            if item.name == "if_else":
                tested = condition_resources(item.operation.condition)
                bits = [*tested.clbits, *(bit for register in tested.cregs for bit in register)]
                clbits = tuple(sorted({*clbits, *(index[bit] for bit in bits)}))
            op = seen[key] = make(item, qubits, wires, clbits)
        ops.append(op)
    if circuit.num_vars:
        raise CircuitError(
            f"The circuit has the classical variable '{next(iter(circuit.iter_vars())).name}'. "
            "Let each 'if' test measured bits instead."
        )
    return ops


@dataclass(frozen=True)
class Branch:
    """One block of an ``if``. Its ops have the outer circuit's numbers, and the block's wires."""

    block: QuantumCircuit
    ops: list[Op]
    wires: list[Qubit]


def read_branches(op: Op, wires: Sequence[Qubit]) -> Iterator[Branch]:
    """Yield the blocks of an ``if`` in a circuit with these wires."""
    for block in op.item.operation.blocks:
        own = dict(zip(op.qubits, block.qubits, strict=True))
        inner = [own.get(number, wire) for number, wire in enumerate(wires)]
        yield Branch(block, read(block, inner, op.qubits), inner)


def branch_ops(op: Op, wires: Sequence[Qubit]) -> list[list[Op]]:
    """Return the ops of each block of an ``if``, on the wires of the circuit around it."""
    return [read(block, wires, op.qubits) for block in op.item.operation.blocks]


def with_blocks(op: Op, blocks: Iterable[Iterable[CircuitInstruction]]) -> CircuitInstruction:
    """Return an ``if`` with other ops in its blocks, which are given as `branch_ops` has them."""
    written = []
    for given, items in zip(op.item.operation.blocks, blocks, strict=True):
        block = QuantumCircuit(list(op.item.qubits), list(given.clbits), *given.cregs)
        for item in items:
            block._append(item)
        written.append(block)
    return op.item.replace(operation=op.item.operation.replace_blocks(written))


def distinct_ops(ops: Iterable[Op], wires: Sequence[Qubit]) -> list[Op]:
    """Return each op once, and after each ``if`` the ops within it."""
    found = []
    for op in dict.fromkeys(ops):
        found.append(op)
        for branch in read_branches(op, wires) if op.kind is Kind.BRANCH else ():
            found += distinct_ops(branch.ops, branch.wires)
    return found


def wires_of(op: Op) -> tuple[int, ...]:
    """Return an op's qubits, and its classical bits as negative numbers."""
    return op.qubits + tuple(~clbit for clbit in op.clbits) if op.clbits else op.qubits


def is_event(op: Op) -> bool:
    """Tell whether an op is a measurement, a reset or an ``if``: what makes a circuit dynamic."""
    return op.kind is Kind.BRANCH or _is_named(op, "measure") or is_reset(op)


def _is_named(op: Op, name: str) -> bool:
    """Tell whether an op is the instruction `name`, or a device's variant such as ``measure_2``.

    A sub-circuit of the user's may have such a name too, but it also has a definition.
    """
    is_named = op.kind is Kind.IRREVERSIBLE and op.name.partition("_")[0] == name
    return is_named and len(op.qubits) == 1 and op.item.operation.definition is None


def is_inline_noise(op: Op) -> bool:
    """Tell whether an op is a noise channel that the user wrote into the circuit."""
    return op.name in INLINE_NOISE


def is_reset(op: Op) -> bool:
    """Tell whether an op is a reset, which writes no bit."""
    return _is_named(op, "reset")


def can_repeat(event: Op) -> bool:
    """Tell whether copies of an event can do what the event does alone. See events.py.

    They cannot for a measurement that also resets, or for an ``if`` that holds other events.
    """
    if event.kind is not Kind.BRANCH:
        return not (event.clbits and "reset" in event.name)
    inside = (item for block in event.item.operation.blocks for item in block.data)
    return not any(_kind(item) in (Kind.BRANCH, Kind.IRREVERSIBLE) for item in inside)


def is_pauli(op: Op) -> bool:
    """Tell whether an op is a one-qubit Pauli gate, up to a phase."""
    if op.name in ("rx", "ry", "rz") and not op.item.is_parameterized():
        return abs(math.remainder(op.item.params[0], math.pi)) < 1e-12
    return op.name in ("id", "x", "y", "z")


def is_layer_mark(op: Op) -> bool:
    """Tell whether an op is a barrier that opens or closes a layer."""
    return op.name == "barrier" and op.item.label in (LAYER_START, LAYER_END)


def is_segment_mark(op: Op) -> bool:
    """Tell whether an op is a barrier that marks a segment's boundary, or a qubit at rest."""
    return op.name == "barrier" and op.item.label in (BOUNDARY, AT_REST)


def generic_matrix(op: Op) -> np.ndarray | None:
    """Return a gate's matrix, or None if it has none.

    Unbound angles of a standard gate get values without any symmetry, so a Pauli relation that
    holds for this matrix holds for every angle.
    """
    gate = op.item.operation
    if op.item.is_parameterized():
        if not op.item.is_standard_gate():
            return None
        pairs = zip(gate.params, _ANGLES, strict=False)
        gate = gate.base_class(*(a if isinstance(p, ParameterExpression) else p for p, a in pairs))
    try:
        return np.asarray(gate.to_matrix() if op.item.is_standard_gate() else Operator(gate).data)
    except QiskitError:
        return None


def qubits_in_use(ops: Iterable[Op]) -> set[int]:
    """Return the qubits that a gate acts on."""
    idle = (Kind.FENCE, Kind.IRREVERSIBLE)
    return {q for op in set(ops) if op.kind not in idle for q in op.qubits}


def _is_foldable(op: Op, wires: Sequence[Qubit], names: Collection[str] | None) -> bool:
    return any(
        len(gate.qubits) > 1
        and gate.kind in (Kind.TWO, Kind.OPAQUE)
        and not is_inline_noise(gate)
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


def split_readout(ops: Sequence[Op]) -> tuple[list[Op], list[Op]]:
    """Split ops into the body, and the final measurements with their barriers and padding."""
    measured: dict[int, int] = {}
    for position, op in enumerate(ops):
        if op.name == "measure":
            measured.setdefault(op.qubits[0], position)
    if not measured:
        return list(ops), []
    busy_qubits: set[int] = set()
    busy_clbits: set[int] = set()
    body: list[Op] = []
    tail: list[Op] = []
    for position in reversed(range(len(ops))):
        op = ops[position]
        padding = op.name == "delay" and position > measured.get(op.qubits[0], len(ops))
        last = busy_qubits.isdisjoint(op.qubits) and busy_clbits.isdisjoint(op.clbits)
        mark = is_layer_mark(op) or is_segment_mark(op)
        if last and (padding or op.name in ("measure", "barrier")) and not mark:
            tail.append(op)
            continue
        body.append(op)
        if op.kind is not Kind.FENCE or mark:
            busy_qubits.update(op.qubits)
            busy_clbits.update(op.clbits)
    return body[::-1], tail[::-1]


def require_unitary(ops: Iterable[Op]) -> None:
    """Raise `CircuitError`, naming the instructions, unless all of them have an inverse."""
    found = {op.name for op in set(ops) if op.kind in (Kind.IRREVERSIBLE, Kind.BRANCH)}
    if found:
        names = ["a mid-circuit 'measure'" if n == "measure" else f"'{n}'" for n in sorted(found)]
        raise CircuitError(
            f"The circuit has {' and '.join(names)}, so it has no inverse, which AppendInverse "
            "and method='fidelity' need. The estimator's default method takes dynamic circuits."
        )
