"""The inverted circuit U U†, which returns to all zeros unless there is noise."""

from collections.abc import Sequence
from typing import Any

from qiskit import ClassicalRegister
from qiskit.circuit import Measure
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Target, TransformationPass

from .. import older_releases
from ..circuits.flat import FlatCircuit, read_dag, without_readout, write_dag
from ..circuits.inverses import invert_all
from ..circuits.layers import invert_layers
from ..circuits.operations import Kind, Op, qubits_in_use, require_unitary
from ..circuits.segments import boundary_of
from ..reprs import call_repr


class AppendInverse(TransformationPass):
    """Follow a circuit by its inverse, so that without noise it returns to all zeros.

    Final measurements are dropped first. A barrier between the halves keeps a later transpile
    from cancelling them. If `FoldGates` has marked layers, the inverse is their mirror image.

    Args:
        measure: Measure the qubits that gates act on, lowest first, into a new register. It is
            named ``inverted``, with underscores added if that name is taken.
        target: The device. The circuit must be native to it, and stays so.
        trim: Leave out each qubit's last one-qubit gates, which the inverse would undo at once.
            The estimator does, because the readout calibration takes the noise of those gates out
            of an expectation value. A circuit with marked layers is always trimmed.

    Raises:
        ValueError: When the pass runs on a circuit that is not native or has no inverse.
    """

    def __init__(
        self, *, measure: bool = False, target: Target | None = None, trim: bool = False
    ) -> None:
        super().__init__()
        self._measure, self._target, self._trim = measure, target, trim

    def __repr__(self) -> str:
        return call_repr(self, measure=self._measure, target=self._target, trim=self._trim)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(older_releases.upgrade_pass(state))

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the inverted circuit."""
        circuit, _ = without_readout(read_dag(dag, self._target, self.property_set))
        require_unitary(circuit.ops)
        inverted = self.rewrite(circuit)
        used = tuple(sorted(qubits_in_use(circuit.ops))) if self._measure else ()
        result = write_dag(
            inverted, dag, self.property_set, [circuit.gates.barrier(used)] * bool(used)
        )
        result.global_phase = inverted.phase  # The inverse undoes the circuit's own phase.
        if used:
            name = "inverted"
            while name in dag.cregs or name in dag.qregs:
                name += "_"
            register = ClassicalRegister(len(used), name)
            result.add_creg(register)
            for qubit, clbit in zip(used, register, strict=True):
                result.apply_operation_back(Measure(), [dag.qubits[qubit]], [clbit])
        return result

    def rewrite(self, circuit: FlatCircuit) -> FlatCircuit:
        """Append the inverse to a circuit that has been read and checked."""
        gates = circuit.gates
        if circuit.marked_qubits:
            layers = circuit.layers[:-1]
            mirrored, phase = invert_layers(layers, gates)
            whole = [*layers, *boundary_of(layers, gates), *mirrored]
            return FlatCircuit([], gates, phase, circuit.padding).with_layers(whole)
        ops = _without_last_gates(circuit.ops) if self._trim else circuit.ops
        inverse, phase = invert_all(ops, gates)
        used = tuple(sorted(qubits_in_use(ops)))
        ops = [*ops, *([gates.barrier(used)] if used else []), *inverse]
        return FlatCircuit(ops, gates, phase, circuit.padding)


def _without_last_gates(ops: Sequence[Op]) -> list[Op]:
    """Drop the one-qubit gates that follow each qubit's last gate on several qubits."""
    closed: set[int] = set()
    kept = []
    for op in reversed(ops):
        if op.kind is Kind.ONE and op.qubits[0] not in closed:
            continue
        if op.kind in (Kind.TWO, Kind.OPAQUE):
            closed.update(op.qubits)
        kept.append(op)
    return kept[::-1]
