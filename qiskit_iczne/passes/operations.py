"""A circuit as a flat list of shared `Op` objects, which the gate rules work on.

Equal instructions become one object. A rule is then worked out once for each distinct gate, and
a folded circuit costs a pointer a gate.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit, Qubit
from qiskit.circuit.exceptions import CircuitError as QiskitCircuitError
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit

from ..exceptions import CircuitError


class Kind(Enum):
    """What the rules may do with an instruction."""

    ONE = auto()  # A one-qubit gate that can be merged with its neighbours.
    TWO = auto()  # A two-qubit gate.
    OPAQUE = auto()  # Any other unitary. It can be inverted, but Paulis stop at it.
    FENCE = auto()  # A barrier or delay. Paulis slide past it.
    IRREVERSIBLE = auto()  # A measurement, a reset, or anything else without an inverse.


@dataclass(frozen=True, eq=False, slots=True)
class Op:
    """An instruction on numbered wires. Ops compare by identity.

    Attributes:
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
    if item.is_standard_gate() or name in ("barrier", "measure"):
        return (name, item.label, *item.params)
    if name == "delay":
        return (name, item.operation.unit, *item.params)
    if name == "unitary":
        return (name, item.label, item.operation.to_matrix().tobytes())
    # A name says nothing about a custom gate's definition, so it is equal to no other.
    return object()


def _kind(item: CircuitInstruction) -> Kind:
    if item.is_control_flow() or item.name == "store":
        raise CircuitError(
            f"The circuit is dynamic: it has the instruction '{item.name}'. IC-ZNE needs a "
            "circuit that can be inverted, so replace classical control by controlled gates."
        )
    if item.name in ("barrier", "delay"):
        return Kind.FENCE
    standard = item.is_standard_gate()
    if not standard and not isinstance(item.operation, Gate):
        try:
            item.operation.inverse()
        except (QiskitCircuitError, AttributeError):
            return Kind.IRREVERSIBLE
    if item.clbits:
        return Kind.IRREVERSIBLE
    if len(item.qubits) == 1 and (standard or not item.is_parameterized()):
        return Kind.ONE
    return Kind.TWO if len(item.qubits) == 2 else Kind.OPAQUE


def make(
    item: CircuitInstruction,
    qubits: tuple[int, ...],
    wires: Sequence[Qubit],
    clbits: tuple[int, ...] = (),
) -> Op:
    """Return `item` as an op on these `wires`."""
    placed = item.replace(qubits=[wires[q] for q in qubits])
    return Op(placed, item.name, _kind(placed), qubits, clbits, _signature(item))


def read(circuit: QuantumCircuit, wires: Sequence[Qubit] | None = None) -> list[Op]:
    """Return a circuit's instructions, moved to `wires` if those are given.

    Raises:
        CircuitError: If the circuit has control flow.
    """
    wires = circuit.qubits if wires is None else wires
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    seen: dict[Hashable, Op] = {}
    ops = []
    for item in circuit.data:
        key = (_signature(item), item.qubits, item.clbits)
        op = seen.get(key)
        if op is None:
            qubits, clbits = (tuple(index[bit] for bit in bits) for bits in key[1:])
            op = seen[key] = make(item, qubits, wires, clbits)
        ops.append(op)
    return ops


def read_dag(dag: DAGCircuit) -> list[Op]:
    """Return a DAG's instructions in topological order."""
    return read(dag_to_circuit(dag, copy_operations=False))


def write_dag(like: DAGCircuit, ops: Iterable[Op], phase: float = 0.0) -> DAGCircuit:
    """Return the ops on the wires and registers of `like`, with `phase` added to its own."""
    circuit = dag_to_circuit(like.copy_empty_like())
    append = circuit._append  # Qiskit's documented path for instructions known to be valid.
    for op in ops:
        append(op.item)
    circuit.global_phase += phase
    return circuit_to_dag(circuit, copy_operations=False)


def qubits_in_use(ops: Iterable[Op]) -> set[int]:
    """Return the qubits that a gate acts on."""
    idle = (Kind.FENCE, Kind.IRREVERSIBLE)
    return {q for op in set(ops) if op.kind not in idle for q in op.qubits}


def split_readout(ops: Sequence[Op]) -> tuple[list[Op], list[Op]]:
    """Return the body, and the final measurements with the barriers and padding around them."""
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
        if last and (padding or op.name in ("measure", "barrier")):
            tail.append(op)
            continue
        body.append(op)
        if op.kind is not Kind.FENCE:
            busy_qubits.update(op.qubits)
            busy_clbits.update(op.clbits)
    return body[::-1], tail[::-1]


def require_unitary(ops: Iterable[Op]) -> None:
    """Raise `CircuitError`, naming the instructions, unless all of them have an inverse."""
    found = {op.name for op in set(ops) if op.kind is Kind.IRREVERSIBLE}
    if found:
        names = ["a mid-circuit 'measure'" if n == "measure" else f"'{n}'" for n in sorted(found)]
        raise CircuitError(
            f"The circuit has {' and '.join(names)}, so it has no inverse. IC-ZNE needs a static, "
            "unitary circuit: keep to gates, and measure only at the end."
        )
