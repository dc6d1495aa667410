"""The inverse of a gate, in native gates that carry the same kind of noise as the gate itself."""

from collections.abc import Callable, Sequence
from math import pi

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RZGate, SGate, SXdgGate, SXGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.transpiler import TranspilerError

from ..exceptions import CircuitError
from .gate_set import GateSet, Rewrite
from .one_qubit import PAULI_PAIRS, PAULIS, pulse_of
from .operations import Kind, Op, generic_matrix

#: Z is free on hardware, so the two-qubit Paulis with the fewest X parts are tried first.
_CHEAPEST_FIRST = sorted(range(16), key=lambda p: ((p & 5).bit_count(), p.bit_count()))


def invert(op: Op, gates: GateSet) -> Rewrite:
    """Return the inverse of one op. It is worked out once for each gate set."""
    if op not in gates.inverses:
        gates.inverses[op] = _find_inverse(op, gates)
    return gates.inverses[op]


def invert_all(
    ops: Sequence[Op], gates: GateSet, rule: Callable[[Op, GateSet], Rewrite] = invert
) -> Rewrite:
    """Return the inverse of a sequence of ops, each of which is inverted by `rule`."""
    inverses = [rule(op, gates) for op in reversed(ops)]
    return [op for part, _ in inverses for op in part], sum(phase for _, phase in inverses)


def invert_with_same_errors(op: Op, gates: GateSet) -> Rewrite:
    """Return an inverse whose noise should hurt a Pauli as much as the gate's own noise does.

    ECR turns X into Y on its first qubit and Y into Z on its second, so a Pauli would meet other
    errors in a second ECR than in the first. Between quarter turns it meets the same errors, as
    it does in a CX or a CZ.
    """
    if op.name != "ecr" or not op.item.is_standard_gate():
        return invert(op, gates)
    s, sx, sxdg = (gate.to_matrix() for gate in (SGate(), SXGate(), SXdgGate()))
    first, second = op.qubits
    parts = [gates.one_qubit(s, first), gates.one_qubit(sx, second), ([op], 0.0)]
    parts += [gates.one_qubit(s, first), gates.one_qubit(sxdg, second)]
    product = np.kron(sxdg, s) @ op.item.matrix @ np.kron(sx, s)
    phase = float(np.angle(np.vdot(product, op.item.matrix)))  # ECR is its own inverse.
    return [gate for part, _ in parts for gate in part], phase + sum(p for _, p in parts)


def _find_inverse(op: Op, gates: GateSet) -> Rewrite:
    if op.kind is Kind.FENCE:
        return [op], 0.0
    if op.name == "sx" and "rz" in gates.names:
        # Not sxdg, even where it is accepted: noise models leave that gate noiseless.
        turn = gates.op(RZGate(pi), op.qubits)
        return [turn, op, turn], pi / 2
    if op.kind is Kind.TWO and (conjugated := _between_paulis(op, gates)):
        return conjugated
    if not op.item.is_standard_gate() and (pulse := pulse_of(op.item.operation)):
        opposite, phase = pulse.inverse(*op.item.params)
        return [gates.op(opposite, op.qubits)], phase
    inverse = _qiskit_inverse(op, gates)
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
        return _transpiled(op, inverse, gates)
    if matrix is not None and not known:
        inverse = gates.op(UnitaryGate(matrix), op.qubits)
    return [inverse], 0.0


def _qiskit_inverse(op: Op, gates: GateSet) -> Op:
    """Return the gate's own ``inverse()``, or else the inverse of its matrix."""
    try:
        return gates.op(op.item.operation.inverse(), op.qubits)
    except QiskitError as error:
        matrix = None if op.item.is_parameterized() else generic_matrix(op)
        if matrix is None:
            raise CircuitError(
                f"The gate '{op.name}' has no inverse. Give it a definition, or replace it."
            ) from error
        return gates.op(UnitaryGate(matrix.conj().T), op.qubits)


def _between_paulis(op: Op, gates: GateSet) -> Rewrite | None:
    """Return G† as P·G·P if a Pauli P allows it. That keeps the gate, its direction and angle."""
    gate = generic_matrix(op)
    if gate is None:
        return None
    products = PAULI_PAIRS @ gate @ PAULI_PAIRS @ gate
    scalar = np.abs(products - products[:, :1, :1] * np.eye(4)).max(axis=(1, 2)) < 1e-11
    if op.item.is_parameterized():
        scalar &= np.abs(products[:, 0, 0] - 1) < 1e-11  # The phase may depend on the angle.
    pair = next((pair for pair in _CHEAPEST_FIRST if scalar[pair]), None)
    if pair is None:
        return None
    paulis, phase = [], -float(np.angle(products[pair, 0, 0]))
    for qubit, pauli in zip(op.qubits, (pair & 3, pair >> 2), strict=True):
        if pauli:
            ops, lacking = gates.one_qubit(PAULIS[pauli], qubit)
            paulis += ops
            phase += 2 * lacking
    return [*paulis, op, *paulis], phase


def _transpiled(op: Op, inverse: Op, gates: GateSet) -> Rewrite:
    """Return an inverse that is not native, as Qiskit's transpiler writes it on the same qubits."""
    circuit = QuantumCircuit(len(gates.wires))
    circuit.append(inverse.item.operation, op.qubits)
    qubits = list(range(len(gates.wires)))
    settings = {"initial_layout": qubits, "routing_method": "none", "optimization_level": 1}
    try:
        return gates.adopt(transpile(circuit, target=gates.target, **settings), qubits)
    except TranspilerError as error:
        raise CircuitError(
            f"The inverse of '{op.name}' on qubits {op.qubits} cannot be written in the "
            "target's gates. Transpile the circuit without that gate."
        ) from error
