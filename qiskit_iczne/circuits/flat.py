"""A whole circuit as a list of ops, which is what the passes rewrite.

A pass reads its DAG into a `FlatCircuit`, rewrites that, and writes a DAG again. The estimator
hands one pass's flat circuit straight to the next, which saves it the conversions between them.
"""

from __future__ import annotations

import gc
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PropertySet, Target

from ..exceptions import ICZNEWarning
from .control_flow import with_only_ifs
from .gate_set import GateSet
from .layers import Layer, joined_runs, read_layers, write_layers
from .operations import Op, is_event, is_inline_noise, is_layer_mark, read, split_readout
from .padding import Padding, padding_notices, remove_padding

#: The entry of the property set in which a pass leaves what the DAG cannot hold.
_HANDED_ON = "iczne_handed_on"
#: The padding of a circuit in which no pass has looked for any.
NOT_SOUGHT = Padding()


@dataclass(frozen=True, eq=False)
class FlatCircuit:
    """A circuit on its way through the passes.

    Attributes:
        ops: The instructions, in time order on each qubit.
        gates: The native gates.
        phase: The global phase that the passes have added.
        padding: What a scheduler had added, and was taken out. It is `NOT_SOUGHT` until then.
        spare_slots: For each qubit, how many slots of idle pulses should open the twirled circuit,
            and how many should close it. See `FoldGates`.
        from_eigenstates: The circuit is the identity, and should start in a random eigenstate of
            the basis that it is measured in. The skeleton and the echo do.
    """

    ops: list[Op]
    gates: GateSet
    phase: float = 0.0
    padding: Padding = NOT_SOUGHT
    spare_slots: tuple[Mapping[int, int], Mapping[int, int]] = ({}, {})
    from_eigenstates: bool = False

    @cached_property
    def layers(self) -> list[Layer]:
        """The circuit as layers."""
        return read_layers([op for op in self.ops if op.qubits], self.gates)

    @cached_property
    def timed_layers(self) -> list[Layer]:
        """The circuit as layers that leave room for its slow gates. Segments are made of these."""
        if not self.gates.spans or self.marked_qubits:
            return self.layers
        return read_layers([op for op in self.ops if op.qubits], self.gates, by_duration=True)

    @cached_property
    def marked_qubits(self) -> set[int]:
        """The qubits of the barriers that mark layers. It is empty if no layer is marked."""
        return {qubit for op in set(self.ops) if is_layer_mark(op) for qubit in op.qubits}

    @cached_property
    def dynamic(self) -> bool:
        """Whether the circuit has a mid-circuit measurement, a reset or an ``if``."""
        return any(map(is_event, set(self.ops)))

    @cached_property
    def has_inline_noise(self) -> bool:
        """Whether the user wrote a noise channel into the circuit."""
        return any(map(is_inline_noise, set(self.ops)))

    def with_layers(self, layers: Sequence[Layer], phase: float = 0.0) -> FlatCircuit:
        """Return the circuit with these layers, marked, in place of its own."""
        ops = [op for op in self.ops if not op.qubits] + write_layers(layers, self.gates)
        circuit = replace(self, ops=ops, phase=self.phase + phase)
        vars(circuit)["layers"] = joined_runs(layers)  # The next pass need not read them again.
        return circuit

    def changed(self, **settings: Any) -> FlatCircuit:
        """Return the same ops with other settings, and keep what has been read from them."""
        circuit = replace(self, **settings)
        vars(circuit).update(vars(self) | settings)
        return circuit


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Pause the collector. A pass makes many small objects and no cycles, so it gains nothing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def read_dag(
    dag: DAGCircuit, target: Target | None, properties: PropertySet, *, unpad: bool = False
) -> FlatCircuit:
    """Return a DAG as a flat circuit, with each box replaced by its body.

    Args:
        dag: The circuit.
        target: The device, which the circuit must be native to.
        properties: The property set, in which an earlier pass may have handed something on.
        unpad: Take out the padding of a scheduled circuit.

    Raises:
        CircuitError: For a while loop, or an instruction that is not native.
    """
    # A scheduler's start times belong to the nodes of this DAG, and every pass writes a new one.
    properties.pop("node_start_time", None)
    ops = read(with_only_ifs(dag_to_circuit(dag, copy_operations=False)))
    gates = GateSet(ops, dag.qubits, target, list(dag.cregs.values()))
    circuit = FlatCircuit(gates.for_slots(ops), gates, **properties.pop(_HANDED_ON, {}))
    if unpad and circuit.padding is NOT_SOUGHT and not circuit.marked_qubits:
        ops, padding = remove_padding(circuit.ops, gates.durations)
        for notice in padding_notices(ops, gates.durations):
            warnings.warn(notice, ICZNEWarning, stacklevel=3)
        gates = GateSet(ops, dag.qubits, target, gates.registers)
        circuit = replace(circuit, ops=ops, gates=gates, padding=padding)
    gates.require_native()
    return circuit


def without_readout(circuit: FlatCircuit) -> tuple[FlatCircuit, list[Op]]:
    """Return a circuit without its final measurements, and those measurements."""
    ops, readout = split_readout(circuit.ops)
    return replace(circuit, ops=ops), readout


def write_dag(
    circuit: FlatCircuit, like: DAGCircuit, properties: PropertySet, readout: Sequence[Op] = ()
) -> DAGCircuit:
    """Return a flat circuit, followed by `readout`, on the wires of `like` and any new ones."""
    if circuit.padding is not NOT_SOUGHT or any(circuit.spare_slots):
        properties[_HANDED_ON] = {"padding": circuit.padding, "spare_slots": circuit.spare_slots}
    written = dag_to_circuit(like.copy_empty_like())
    for register in circuit.gates.registers:
        if register.name not in like.cregs:
            written.add_register(register)
    append = written._append  # Qiskit's documented path for instructions known to be valid.
    for op in chain(circuit.ops, readout):
        append(op.item)
    written.global_phase += circuit.phase
    return circuit_to_dag(written, copy_operations=False)
