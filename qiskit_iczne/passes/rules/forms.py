"""The native sequences in which a gate set writes any one-qubit gate.

Their angles are linear in the Euler angles ``(θ, φ, λ)`` of Rz(φ) Ry(θ) Rz(λ), so that many twirls
take one product of arrays.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import pi
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterExpression, ParameterVector, SessionEquivalenceLibrary
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target, TranspilerError
from qiskit.transpiler.passes import BasisTranslator

from .fixed_gates import clifford_generators
from .pulses import Pulse, pulse_of

#: An angle of a native gate: the coefficients of θ, φ and λ, and a constant.
Angle = tuple[float, float, float, float]
#: Native gates in time order, each with its angles.
Sequence1q = tuple[tuple[str, tuple[Angle, ...]], ...]

_STANDARD_GATES = get_standard_gate_name_mapping()
_THETA, _PHI, _LAMBDA = (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)


def is_free(angle: Angle) -> bool:
    """Tell whether an angle depends on the gate that is written."""
    return any(angle[:3])


@dataclass(frozen=True)
class Form:
    """How a gate set writes any one-qubit gate.

    Attributes:
        basis: The name that Qiskit's Euler decomposer gives the gates, if it knows them.
        general: The sequence for any angles.
        flat: One with fewer angles, for θ of 0 or π and λ of 0.
        half: One with fewer pulses, for θ of π/2.
        classes: The names and classes of its gates that are not Qiskit's own.
        fixed_gates: The native gates, if it only stands in for them; see fixed_gates.py.
    """

    basis: str | None
    general: Sequence1q
    flat: Sequence1q
    half: Sequence1q
    classes: tuple[tuple[str, type], ...] = ()
    fixed_gates: tuple[str, ...] = ()

    @property
    def names(self) -> set[str]:
        """The gates that it needs."""
        return {name for name, _ in self.general}

    def gate(self, name: str, angles: Iterable[Any]) -> Gate:
        """Return one of its gates."""
        return (dict(self.classes).get(name) or _STANDARD_GATES[name].base_class)(*angles)

    def gates(self, sequence: Sequence1q, euler: Sequence[float]) -> list[Gate]:
        """Return one of its sequences at these Euler angles."""
        return [
            self.gate(name, [float(np.dot(angle, [*euler, 1])) for angle in angles])
            for name, angles in sequence
        ]


def _fixed(angle: float) -> tuple[Angle]:
    return ((0, 0, 0, angle),)


def _with_quarter_turn(basis: str | None, z: str, sx: tuple[str, tuple[Angle, ...]]) -> Form:
    flat: Sequence1q = (sx, (z, ((1, 0, 0, pi),)), sx, (z, ((0, 1, 0, pi),)))
    half: Sequence1q = ((z, ((0, 0, 1, -pi / 2),)), sx, (z, ((0, 1, 0, pi / 2),)))
    return Form(basis, ((z, (_LAMBDA,)), *flat), flat, half)


def _plain(basis: str | None, *gates: tuple[str, tuple[Angle, ...]]) -> Form:
    return Form(basis, gates, gates, gates)


def _zxz(basis: str | None, z: str, *about_x: tuple[str, tuple[Angle, ...]]) -> Form:
    return _plain(basis, (z, ((0, 0, 1, -pi / 2),)), *about_x, (z, ((0, 1, 0, pi / 2),)))


FORMS = (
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


def _pulse_form(gates: dict[str, Gate]) -> Form | None:
    """Return the form of a quarter turn, a half turn and a quarter turn, about free axes."""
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
    return Form(None, sequence, sequence, sequence, classes)


def _linear(angle: ParameterExpression | float, euler: ParameterVector) -> Angle | None:
    """Return an expression's coefficients, or None if it is not linear."""
    if not isinstance(angle, ParameterExpression):
        return 0, 0, 0, float(angle)
    points = [*np.eye(3).tolist(), [0.0] * 3, probe := [0.37, 1.13, 2.41]]
    *units, zero, probed = (float(angle.bind_all(dict(zip(euler, p, strict=True)))) for p in points)
    theta, phi, lam = (round(unit - zero, 12) for unit in units)
    linear = np.isclose(np.dot([theta, phi, lam], probe) + zero, probed)
    return (theta, phi, lam, zero) if linear else None


def _translated_form(gates: dict[str, Gate]) -> Form | None:
    """Return the form that Qiskit's equivalence library, and any provider's additions, give."""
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
    return Form(None, sequence, sequence, sequence, tuple(classes.items()))


def _takes_its_angles(form: Form, target: Target) -> bool:
    """A target may list a rotation at one angle only, or within a range."""
    return all(
        target.instruction_supported(
            name, parameters=[free if is_free(a) else a[3] for a in angles]
        )
        for name, angles in form.general
        for free in (-7.1, 7.3)
        if angles and name in target
    )


def _candidates(names: Collection[str], target: Target | None) -> Iterator[Form | None]:
    yield from (form for form in FORMS if form.names <= set(names))
    if target is not None:
        listed = {name: target.operation_from_name(name) for name in sorted(target.operation_names)}
        gates = {name: g for name, g in listed.items() if isinstance(g, Gate) and g.num_qubits == 1}
        yield _pulse_form(gates)
        yield _translated_form(gates)


def native_form(names: Collection[str], target: Target | None = None) -> Form | None:
    """Return the first form that gates of these names can write, within a target's angles."""
    forms = filter(None, _candidates(names, target))
    return next((form for form in forms if target is None or _takes_its_angles(form, target)), None)


def stand_in_form(names: set[str]) -> Form | None:
    """Return a form for gates that have no free angle, but write every Clifford gate."""
    fixed = clifford_generators(names)
    stand_in = _plain(None, ("u", (_THETA, _PHI, _LAMBDA)))
    return replace(stand_in, fixed_gates=fixed) if fixed else None
