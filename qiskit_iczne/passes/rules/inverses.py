"""The inverse of a gate, in native gates that carry the same kind of noise."""

from __future__ import annotations

from collections.abc import Sequence
from math import pi

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RZGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.transpiler import TranspilerError

from ...exceptions import CircuitError
from .gate_set import GateSet, Rewrite
from .one_qubit import PAULIS
from .operations import Kind, Op
from .pulses import pulse_of
from .twirl_sets import PAULI_PAIRS, generic_matrix

#: Z is free on hardware, so try the Paulis with the fewest X bits first.
_CHEAPEST_FIRST = sorted(range(16), key=lambda p: ((p & 5).bit_count(), p.bit_count()))


class Inverter:
    """Inverts ops for one gate set, each distinct op once."""

    def __init__(self, gates: GateSet) -> None:
        self._gates = gates
        self._known: dict[Op, Rewrite] = {}

    def gate(self, op: Op) -> Rewrite:
        """Return the inverse of one op."""
        if op not in self._known:
            self._known[op] = self._invert(op)
        return self._known[op]

    def circuit(self, ops: Sequence[Op]) -> Rewrite:
        """Return the inverse of a sequence of ops."""
        inverse, phase = [], 0.0
        for op in reversed(ops):
            gates, lacking = self.gate(op)
            inverse += gates
            phase += lacking
        return inverse, phase

    def _invert(self, op: Op) -> Rewrite:
        gates = self._gates
        if op.kind is Kind.FENCE:
            return [op], 0.0
        if op.name == "sx" and "rz" in gates.names:
            # Not sxdg even where it is accepted: noise models leave it noiseless.
            turn = gates.op(RZGate(pi), op.qubits)
            return [turn, op, turn], pi / 2
        if op.kind is Kind.TWO and (conjugated := self._conjugate(op)):
            return conjugated
        if not op.item.is_standard_gate() and (pulse := pulse_of(op.item.operation)):
            opposite, phase = pulse.inverse(*op.item.params)
            return [gates.op(opposite, op.qubits)], phase
        inverse = self._any_inverse(op)
        # A custom gate's inverse may bear a name that the device takes for another gate.
        known = inverse.item.is_standard_gate() or inverse.name == "unitary"
        # A simulator's noise model covers its native gates, so their inverses stay among those.
        if known and (gates.supports if gates.supports(op) else gates.accepts)(inverse):
            return [inverse], 0.0
        small = len(op.qubits) <= 3 and not op.item.is_parameterized()
        matrix = generic_matrix(inverse) if small else None
        if matrix is not None and len(op.qubits) == 1:
            return gates.one_qubit(matrix, op.qubits[0])
        if gates.target is not None:
            return self._translate(op, inverse)
        if matrix is not None and not known:
            inverse = gates.op(UnitaryGate(matrix), op.qubits)
        return [inverse], 0.0

    def _any_inverse(self, op: Op) -> Op:
        try:
            return self._gates.op(op.item.operation.inverse(), op.qubits)
        except QiskitError as error:
            matrix = None if op.item.is_parameterized() else generic_matrix(op)
            if matrix is None:
                raise CircuitError(
                    f"The gate '{op.name}' has no inverse. Give it a definition, or replace it."
                ) from error
            return self._gates.op(UnitaryGate(matrix.conj().T), op.qubits)

    def _conjugate(self, op: Op) -> Rewrite | None:
        """Return G† as P·G·P if a Pauli P allows it. That keeps the gate, direction and angle."""
        gate = generic_matrix(op)
        if gate is None:
            return None
        products = PAULI_PAIRS @ gate @ PAULI_PAIRS @ gate
        scalar = np.abs(products - products[:, :1, :1] * np.eye(4)).max(axis=(1, 2)) < 1e-11
        if op.item.is_parameterized():
            scalar &= np.abs(products[:, 0, 0] - 1) < 1e-11  # The phase may depend on the angle.
        for pair in _CHEAPEST_FIRST:
            if scalar[pair]:
                paulis = []
                phase = -float(np.angle(products[pair, 0, 0]))
                for qubit, pauli in zip(op.qubits, (pair & 3, pair >> 2), strict=True):
                    if pauli:
                        ops, lacking = self._gates.one_qubit(PAULIS[pauli], qubit)
                        paulis += ops
                        phase += 2 * lacking
                return [*paulis, op, *paulis], phase
        return None

    def _translate(self, op: Op, inverse: Op) -> Rewrite:
        gates = self._gates
        circuit = QuantumCircuit(len(gates.wires))
        circuit.append(inverse.item.operation, op.qubits)
        qubits = list(range(len(gates.wires)))
        try:
            native = transpile(
                circuit,
                target=gates.target,
                initial_layout=qubits,
                routing_method="none",
                optimization_level=1,
            )
        except TranspilerError as error:
            raise CircuitError(
                f"The inverse of '{op.name}' on qubits {op.qubits} cannot be written in the "
                "target's gates. Transpile the circuit without that gate."
            ) from error
        return gates.adopt(native, qubits)
