"""The inverse of a gate, in native gates that carry the same kind of noise as the gate itself."""

import warnings
from collections.abc import Callable, Sequence
from math import pi

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Instruction
from qiskit.circuit.library import RZGate, SGate, SXdgGate, SXGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.synthesis import TwoQubitWeylDecomposition
from qiskit.transpiler import TranspilerError

from ..exceptions import CircuitError, ICZNEWarning
from .gate_set import GateSet, OpenTarget, Rewrite
from .one_qubit import PAULI_PAIRS, PAULIS, pulse_of
from .operations import Kind, Op, generic_matrix, is_inline_noise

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
    if op.kind is Kind.FENCE or is_inline_noise(op):  # The estimator drops the copies of noise.
        return [op], 0.0
    if op.name == "sx" and "rz" in gates.names:
        # Not sxdg, even where it is accepted: noise models leave that gate noiseless.
        turn = gates.op(RZGate(pi), op.qubits)
        return [turn, op, turn], pi / 2
    if op.kind is Kind.TWO and (conjugated := _between_paulis(op, gates)):
        return conjugated
    if not op.item.is_standard_gate() and (pulse := pulse_of(op.item.operation)):
        opposite, phase = pulse.inverse(*op.item.params)
        return [_with_noise_of(op, opposite, gates)], phase
    inverse = _qiskit_inverse(op, gates)
    # A custom gate's inverse may bear a name that the device takes for another gate.
    known = inverse.item.is_standard_gate() or inverse.name == "unitary"
    # A simulator's noise model covers its native gates, so their inverses stay among those.
    native = known and (gates.supports if gates.supports(op) else gates.accepts)(inverse)
    if native and (inverse.name == op.name or isinstance(gates.target, OpenTarget)):
        return [inverse], 0.0
    if op.kind is Kind.TWO and (turned := _between_one_qubit_gates(op, gates)):
        return turned
    return ([inverse], 0.0) if native else _rewritten(op, inverse, gates, known=known)


def _rewritten(op: Op, inverse: Op, gates: GateSet, *, known: bool) -> Rewrite:
    """Return an inverse that is not native in other gates. It is `known` if Qiskit defines it."""
    small = len(op.qubits) <= 3 and not op.item.is_parameterized()
    matrix = generic_matrix(inverse) if small else None
    if matrix is not None:
        whole = _with_noise_of(op, UnitaryGate(matrix), gates)
        if whole.item.label and isinstance(gates.target, OpenTarget) and gates.accepts(whole):
            return [whole], 0.0
        if len(op.qubits) == 1:
            return gates.one_qubit(matrix, op.qubits[0])
        inverse = whole if gates.target is None and not known else inverse
    return ([inverse], 0.0) if gates.target is None else _transpiled(op, inverse, gates)


def _with_noise_of(op: Op, inverse: Instruction, gates: GateSet) -> Op:
    """Return an inverse with the label under which a simulator finds the noise of `op`.

    Aer looks an error up by a gate's label, and by its name if it has no label.
    """
    label = op.item.label
    noisy = gates.target.noisy if isinstance(gates.target, OpenTarget) else ()
    if label is None and inverse.name != op.name and (op.name in noisy or inverse.name in noisy):
        label = op.name
    if label is not None:
        inverse = inverse.to_mutable()
        inverse.label = label
    return gates.op(inverse, op.qubits)


def _qiskit_inverse(op: Op, gates: GateSet) -> Op:
    """Return the gate's own ``inverse()``, or else the inverse of its matrix."""
    try:
        return _with_noise_of(op, op.item.operation.inverse(), gates)
    except QiskitError as error:
        matrix = None if op.item.is_parameterized() else generic_matrix(op)
        if matrix is None:
            raise CircuitError(
                f"The gate '{op.name}' has no inverse. Give it a definition, or replace it."
            ) from error
        return _with_noise_of(op, UnitaryGate(matrix.conj().T), gates)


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


def _between_one_qubit_gates(op: Op, gates: GateSet) -> Rewrite | None:
    """Return G† as G between one-qubit gates, if the two have the same Weyl coordinates.

    That holds for every controlled gate and every partial iSWAP.
    """
    if gates.target is None or gates.euler_basis.fixed_gates or op.item.is_parameterized():
        return None
    if (gate := generic_matrix(op)) is None:
        return None
    own, wanted = (TwoQubitWeylDecomposition(m, fidelity=None) for m in (gate, gate.conj().T))
    before = own.K2r.conj().T @ wanted.K2r, own.K2l.conj().T @ wanted.K2l
    after = wanted.K1r @ own.K1r.conj().T, wanted.K1l @ own.K1l.conj().T
    identity = np.kron(*after[::-1]) @ gate @ np.kron(*before[::-1]) @ gate
    if not np.allclose(identity, identity[0, 0] * np.eye(4), rtol=0, atol=1e-11):
        return None
    parts = [*map(gates.one_qubit, before, op.qubits), ([op], -float(np.angle(identity[0, 0])))]
    parts += map(gates.one_qubit, after, op.qubits)
    return [each for part, _ in parts for each in part], sum(phase for _, phase in parts)


def _transpiled(op: Op, inverse: Op, gates: GateSet) -> Rewrite:
    """Return an inverse that is not native, as Qiskit's transpiler writes it on the same qubits."""
    circuit = QuantumCircuit(len(gates.wires))
    circuit.append(inverse.item.operation, op.qubits)
    qubits = list(range(len(gates.wires)))
    settings = {"initial_layout": qubits, "routing_method": "none", "optimization_level": 1}
    try:
        ops, phase = gates.adopt(transpile(circuit, target=gates.target, **settings), qubits)
    except TranspilerError as error:
        raise CircuitError(
            f"The inverse of '{op.name}' on qubits {op.qubits} cannot be written in the "
            "target's gates. Transpile the circuit without that gate."
        ) from error
    entangling = [each.name for each in ops if len(each.qubits) > 1]
    if len(op.qubits) > 1 and entangling != [op.name]:
        warnings.warn(
            f"The inverse of '{op.name}' takes the gates {entangling} on this target, so it does "
            "not have the noise of the gate itself. Folding then misses its noise factor, by an "
            "error that no error bar holds. Transpile the circuit without that gate.",
            ICZNEWarning,
            stacklevel=2,
        )
    return ops, phase
