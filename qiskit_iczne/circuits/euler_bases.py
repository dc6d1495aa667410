"""How a set of native gates writes an arbitrary one-qubit gate.

A device's Euler basis is a fixed sequence of its gates, such as rz, sx, rz, sx, rz. The angles of
the sequence are linear in the Euler angles ``(θ, φ, λ)``, so that the angles of many twirls take
one product of arrays.

A gate set without a free angle, such as Clifford + T, has no such sequence. Its slots take only
Clifford gates, and a T stands between two slots as a two-qubit gate does. A template then has a
``u`` as a stand-in in each slot, which becomes native gates once a row has given it angles.
"""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import pi
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterExpression, ParameterVector, SessionEquivalenceLibrary
from qiskit.transpiler import Target, TranspilerError
from qiskit.transpiler.passes import BasisTranslator

from ..exceptions import CircuitError
from .one_qubit import PAULIS, STANDARD_GATES, Pulse, pulse_of

#: An angle of a native gate: the coefficients of θ, φ and λ, and a constant.
Angle = tuple[float, float, float, float]
#: Native gates in time order, each with its angles.
Sequence1q = tuple[tuple[str, tuple[Angle, ...]], ...]
#: The entry of a template's metadata that names the gates which replace its stand-ins.
FIXED_GATES = "iczne_fixed_gates"
#: The number of shortest products that are searched. From H and T, they reach every Clifford gate.
_MOST_PRODUCTS = 3000
_ONE_QUBIT_CLIFFORDS = 24
_THETA, _PHI, _LAMBDA = (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)


def is_free(angle: Angle) -> bool:
    """Tell whether an angle depends on the gate that is written."""
    return any(angle[:3])


@dataclass(frozen=True)
class EulerBasis:
    """The native sequences in which a gate set writes one-qubit gates.

    Attributes:
        qiskit_name: The name that Qiskit's Euler decomposer gives the basis, if it knows it.
        general: The sequence for any angles.
        flat: A sequence with fewer angles, for θ of 0 or π and λ of 0.
        half: A sequence with fewer pulses, for θ of π/2.
        classes: The names and classes of those of its gates that are not Qiskit's own.
        fixed_gates: The native gates, if the sequence is only a stand-in for them.
        z: The gate that turns about Z without a pulse, if there is one.
    """

    qiskit_name: str | None
    general: Sequence1q
    flat: Sequence1q
    half: Sequence1q
    classes: tuple[tuple[str, type], ...] = ()
    fixed_gates: tuple[str, ...] = ()
    z: str | None = None

    @property
    def phase(self) -> Sequence1q:
        """The sequence without a pulse, for θ and λ of 0. It needs `z`."""
        return ((str(self.z), (_PHI,)),)

    @property
    def flip(self) -> Sequence1q:
        """The sequence of one x pulse, for θ of π and λ of 0. It needs `z`."""
        return ("x", ()), (str(self.z), ((0, 1, 0, pi),))

    @property
    def names(self) -> set[str]:
        """The gates that it needs."""
        return {name for name, _ in self.general}

    def gate(self, name: str, angles: Iterable[Any]) -> Gate:
        """Return one of its gates."""
        return (dict(self.classes).get(name) or STANDARD_GATES[name].base_class)(*angles)

    def gates(self, sequence: Sequence1q, euler: Sequence[float]) -> list[Gate]:
        """Return one of its sequences at these Euler angles."""
        return [
            self.gate(name, [float(np.dot(angle, [*euler, 1])) for angle in angles])
            for name, angles in sequence
        ]


def _fixed(angle: float) -> tuple[Angle]:
    return ((0, 0, 0, angle),)


def _with_quarter_turn(basis: str | None, z: str, sx: tuple[str, tuple[Angle, ...]]) -> EulerBasis:
    flat: Sequence1q = (sx, (z, ((1, 0, 0, pi),)), sx, (z, ((0, 1, 0, pi),)))
    half: Sequence1q = ((z, ((0, 0, 1, -pi / 2),)), sx, (z, ((0, 1, 0, pi / 2),)))
    return EulerBasis(basis, ((z, (_LAMBDA,)), *flat), flat, half, z=z)


def _plain(basis: str | None, *gates: tuple[str, tuple[Angle, ...]]) -> EulerBasis:
    return EulerBasis(basis, gates, gates, gates)


def _zxz(basis: str | None, z: str, *about_x: tuple[str, tuple[Angle, ...]]) -> EulerBasis:
    plain = _plain(basis, (z, ((0, 0, 1, -pi / 2),)), *about_x, (z, ((0, 1, 0, pi / 2),)))
    return replace(plain, z=z)


EULER_BASES = (
    _with_quarter_turn("ZSX", "rz", ("sx", ())),
    _with_quarter_turn("PSX", "p", ("sx", ())),
    _plain("U", ("u", (_THETA, _PHI, _LAMBDA))),
    _plain("U3", ("u3", (_THETA, _PHI, _LAMBDA))),
    _plain("ZYZ", ("rz", (_LAMBDA,)), ("ry", (_THETA,)), ("rz", (_PHI,))),
    _zxz("ZXZ", "rz", ("rx", (_THETA,))),
    _plain(
        "RR",
        ("r", ((1, 0, 0, -pi), (0, 0, -1, pi / 2))),
        ("r", ((0, 0, 0, pi), (0, 0.5, -0.5, pi / 2))),
    ),
    _plain(
        "XYX",
        ("ry", _fixed(pi / 2)),
        ("rx", (_LAMBDA,)),
        ("ry", (_THETA,)),
        ("rx", (_PHI,)),
        ("ry", _fixed(-pi / 2)),
    ),
    _with_quarter_turn(None, "rz", ("rx", _fixed(pi / 2))),
    _zxz(None, "rz", ("h", ()), ("rz", (_THETA,)), ("h", ())),
)


#: For a device with sx that has rx too. Any gate then takes one pulse.
WITH_RX = replace(_zxz("ZXZ", "rz", ("rx", (_THETA,))), half=EULER_BASES[0].half)


def _pulse_basis(gates: dict[str, Gate]) -> EulerBasis | None:
    """Return a basis of a vendor's pulses: a quarter turn, a half turn and a quarter turn."""
    found = {pulse.turn: (name, pulse) for name, g in gates.items() if (pulse := pulse_of(g))}
    if pi / 2 not in found:
        return None

    def about(named: tuple[str, Pulse], *axis: float) -> tuple[str, tuple[Angle, ...]]:
        theta, phi, lam = np.divide(axis, named[1].scale).tolist()
        return named[0], ((theta, phi, lam, 0),)

    quarter = found[pi / 2]
    middle = [about(p, -0.5, 0.5, -0.5) for p in ([found[pi]] if pi in found else [quarter] * 2)]
    sequence = about(quarter, 0, 0, -1), *middle, about(quarter, 0, 1, 0)
    classes = tuple((name, pulse.gate_class) for name, pulse in found.values())
    return EulerBasis(None, sequence, sequence, sequence, classes)


def _linear(angle: ParameterExpression | float, euler: ParameterVector) -> Angle | None:
    """Return an expression's coefficients, or None if it is not linear."""
    if not isinstance(angle, ParameterExpression):
        return 0, 0, 0, float(angle)
    points = [*np.eye(3).tolist(), [0.0] * 3, probe := [0.37, 1.13, 2.41]]
    *units, zero, probed = (float(angle.bind_all(dict(zip(euler, p, strict=True)))) for p in points)
    theta, phi, lam = (round(unit - zero, 12) for unit in units)
    linear = np.isclose(np.dot([theta, phi, lam], probe) + zero, probed)
    return (theta, phi, lam, zero) if linear else None


def _translated_basis(gates: dict[str, Gate]) -> EulerBasis | None:
    """Return the basis that Qiskit's equivalence library gives, with any provider's additions."""
    circuit = QuantumCircuit(1)
    euler = ParameterVector("euler", 3)
    circuit.u(*euler, 0)
    try:
        native = BasisTranslator(SessionEquivalenceLibrary, list(gates))(circuit)
    except TranspilerError:
        return None
    sequence: Any = tuple((i.name, tuple(_linear(p, euler) for p in i.params)) for i in native.data)
    if any(None in angles for _, angles in sequence):
        return None
    classes = {i.name: i.operation.base_class for i in native.data if not i.is_standard_gate()}
    return EulerBasis(None, sequence, sequence, sequence, tuple(classes.items()))


def takes_its_angles(basis: EulerBasis, target: Target) -> bool:
    """Tell whether a target takes every angle. It may list a rotation within a range only."""
    return all(
        target.instruction_supported(
            name, parameters=[free if is_free(a) else a[3] for a in angles]
        )
        for name, angles in basis.general
        for free in (-7.1, 7.3)
        if angles and name in target
    )


def _candidates(names: Collection[str], target: Target | None) -> Iterator[EulerBasis | None]:
    yield from (basis for basis in EULER_BASES if basis.names <= set(names))
    if target is not None:
        listed = {name: target.operation_from_name(name) for name in sorted(target.operation_names)}
        gates = {name: g for name, g in listed.items() if isinstance(g, Gate) and g.num_qubits == 1}
        yield _pulse_basis(gates)
        yield _translated_basis(gates)


def native_basis(names: Collection[str], target: Target | None = None) -> EulerBasis | None:
    """Return the first basis that gates of these names can write, within a target's angles."""
    basiss = filter(None, _candidates(names, target))
    return next(
        (basis for basis in basiss if target is None or takes_its_angles(basis, target)), None
    )


def stand_in_basis(names: set[str]) -> EulerBasis | None:
    """Return a stand-in basis for gates that have no free angle, but write every Clifford gate."""
    fixed = clifford_generators(names)
    stand_in = _plain(None, ("u", (_THETA, _PHI, _LAMBDA)))
    return replace(stand_in, fixed_gates=fixed) if fixed else None


def _rotation(unitary: np.ndarray) -> np.ndarray:
    """Return what a unitary does to the Paulis, which does not depend on its phase."""
    images = unitary @ PAULIS[1:] @ unitary.conj().T
    return np.einsum("pij,qji->pq", PAULIS[1:], images).real.round(7) / 2 + 0.0


def is_clifford(unitary: np.ndarray) -> bool:
    """Tell whether a one-qubit unitary turns each Pauli into one other."""
    return np.count_nonzero(_rotation(unitary)) == 3


@cache
def _shortest_products(names: tuple[str, ...]) -> dict[bytes, tuple[str, ...]]:
    """Return the shortest product of these gates for each rotation, by breadth-first search."""
    found: dict[bytes, tuple[str, ...]] = {}
    queue: deque[tuple[np.ndarray, tuple[str, ...]]] = deque([(np.eye(2), ())])
    while queue and len(found) < _MOST_PRODUCTS:
        unitary, product = queue.popleft()
        if (key := _rotation(unitary).tobytes()) not in found:
            found[key] = product
            queue += [(STANDARD_GATES[n].to_matrix() @ unitary, (*product, n)) for n in names]
    return found


def clifford_generators(names: set[str]) -> tuple[str, ...]:
    """Return the one-qubit gates without angles among these, if they make every Clifford gate."""
    gates = {name: STANDARD_GATES[name] for name in sorted(names & STANDARD_GATES.keys())}
    fixed = tuple(
        name
        for name, gate in gates.items()
        if isinstance(gate, Gate) and gate.num_qubits == 1 and not gate.params
    )
    reached = sum(np.count_nonzero(np.frombuffer(key)) == 3 for key in _shortest_products(fixed))
    return fixed if reached == _ONE_QUBIT_CLIFFORDS else ()


def fewest_gates(unitary: np.ndarray, names: tuple[str, ...]) -> list[Gate]:
    """Return the fewest gates of these names that multiply to a unitary, up to its phase."""
    product = _shortest_products(names).get(_rotation(unitary).tobytes())
    if product is None:
        raise CircuitError(
            f"The gates {list(names)} cannot write a one-qubit gate of the circuit, or its "
            "inverse, exactly. Transpile the circuit to those gates alone."
        )
    return [STANDARD_GATES[name] for name in product]


def has_stand_ins(circuit: QuantumCircuit) -> bool:
    """Tell whether a template is native only once its rows are bound."""
    return FIXED_GATES in circuit.metadata


def in_native_gates(bound: QuantumCircuit) -> QuantumCircuit:
    """Return a bound template, with native gates in place of any stand-ins."""
    if not has_stand_ins(bound):
        return bound
    native = bound.copy_empty_like()
    names = tuple(native.metadata.pop(FIXED_GATES))
    for item in bound.data:
        if item.name != "u":
            native.append(item)
            continue
        for gate in fewest_gates(item.matrix, names):
            native.append(gate, item.qubits)
    return native
