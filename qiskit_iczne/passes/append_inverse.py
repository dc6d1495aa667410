"""The inverted circuit U U†."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit.circuit import ClassicalRegister, Measure
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Target, TransformationPass

from .rules.boxes import open_boxes_of_dag
from .rules.gate_set import GateSet, Rewrite
from .rules.inverses import Inverter
from .rules.operations import Op, qubits_in_use, read_dag, require_unitary, split_readout, write_dag


def append_inverse(ops: Sequence[Op], gates: GateSet) -> Rewrite:
    """Return the ops, a barrier, and their inverse."""
    inverse, phase = Inverter(gates).circuit(ops)
    used = tuple(sorted(qubits_in_use(ops)))
    return [*ops, *([gates.barrier(used)] if used else []), *inverse], phase


class AppendInverse(TransformationPass):
    """Follow a circuit by its inverse, so that without noise it returns to all zeros.

    Final measurements are dropped first. A barrier between the halves keeps a later transpile
    from cancelling them.

    Args:
        measure: Measure the qubits that gates act on, lowest first, into a new register. It is
            named ``inverted``, with underscores added if that name is taken.
        target: The device. The circuit must be native to it, and stays so.

    Raises:
        ValueError: When the pass runs on a circuit that is not native or has no inverse.
    """

    def __init__(self, *, measure: bool = False, target: Target | None = None) -> None:
        super().__init__()
        self._measure, self._target = measure, target

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the inverted circuit."""
        dag = open_boxes_of_dag(dag)
        ops, _ = split_readout(read_dag(dag))
        require_unitary(ops)
        gates = GateSet(ops, dag.qubits, self._target)
        gates.require_native()
        inverted, phase = append_inverse(ops, gates)
        used = tuple(sorted(qubits_in_use(ops))) if self._measure else ()
        if used:
            inverted.append(gates.barrier(used))
        result = write_dag(dag, inverted)
        result.global_phase = phase  # The inverse undoes the circuit's own phase.
        if used:
            name = "inverted"
            while name in dag.cregs or name in dag.qregs:
                name += "_"
            register = ClassicalRegister(len(used), name)
            result.add_creg(register)
            for qubit, clbit in zip(used, register, strict=True):
                result.apply_operation_back(Measure(), [dag.qubits[qubit]], [clbit])
        return result
