"""One Estimator PUB, read and checked."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from ..arrays import group_by
from ..circuits.flat import FlatCircuit
from ..circuits.operations import Kind, Op, foldable, is_event, qubits_in_use, wires_of
from ..circuits.parameters import Bindings
from ..data import CircuitForm, Plan
from ..observables import Observables, basis_shares, effective_bases, read_observables
from ..options import ICZNEOptions
from ..passes.fold import FoldGates
from .checks import check_device, coerce_pub
from .user_circuit import on_qubits, read_circuit


@dataclass(frozen=True, eq=False)
class Pub:
    """What the user asked for in one PUB. The method's answer to it is a `Plan`.

    Attributes:
        source: The user's circuit, which an unfinished run saves.
        bindings: The values of its parameters in each parameter set.
        precision: The precision that was asked for, if any was.
        circuit: The user's circuit as the passes take it.
        form: The settings of the passes.
        qubits: See `Plan`, as for `observables`, `set_of` and `observable_of`.
    """

    source: QuantumCircuit
    bindings: Bindings
    precision: float | None
    circuit: FlatCircuit
    form: CircuitForm
    qubits: tuple[int, ...]
    observables: Observables
    set_of: np.ndarray
    observable_of: np.ndarray

    @cached_property
    def steps(self) -> int:
        """How many of the circuit's gates, delays and branches are folded."""
        return FoldGates(1, layers=self.form.layers).count_steps(self.circuit)

    @cached_property
    def _needs(self) -> list[tuple[Observables, list[int]]]:
        """Each distinct choice of observables that needs shots, with the sets that have it."""
        sets_of: dict[tuple[int, ...], list[int]] = {}
        observable_of = self.observable_of.ravel()
        for (number,), entries in group_by(self.set_of.ravel()):
            sets_of.setdefault(tuple(observable_of[entries].tolist()), []).append(number)
        chosen = (self.observables.select(np.array(which)).normalized()[0] for which in sets_of)
        return [need for need in zip(chosen, sets_of.values(), strict=True) if len(need[0].terms)]

    @cached_property
    def sets_by_bases(self) -> list[tuple[dict[int, float], list[int]]]:
        """The parameter sets that need shots, grouped by the share that each basis should get.

        It is empty if all observables are multiples of the identity.
        """
        return [(basis_shares(observables), sets) for observables, sets in self._needs]

    @property
    def num_sets(self) -> int:
        """How many parameter sets need shots."""
        return sum(len(sets) for _, sets in self._needs)

    @cached_property
    def effective_bases(self) -> float:
        """The largest `effective_bases` of any parameter set."""
        return max([1.0, *(effective_bases(observables) for observables, _ in self._needs)])

    @cached_property
    def light_cones(self) -> np.ndarray:
        """Shape (qubits, qubits): row q marks the qubits that gates and bits link to q's end."""
        ops, qubits = self.circuit.ops, self.qubits
        reach = {qubit: 1 << bit for bit, qubit in enumerate(qubits)}
        links = {op for op in set(ops) if is_event(op)}
        links.update(ops[position] for position in foldable(ops, self.circuit.gates.wires))
        for op in filter(links.__contains__, ops):
            wires = wires_of(op)
            reach |= dict.fromkeys(wires, reduce(or_, (reach.get(wire, 0) for wire in wires)))
        bits = [[reach[qubit] >> bit & 1 for bit in range(len(qubits))] for qubit in qubits]
        return np.array(bits, bool).reshape(len(qubits), len(qubits))

    @cached_property
    def digest(self) -> bytes:
        """A hash of the circuit that is the same in every process, from which seeds are made."""
        numbers: dict[Op, int] = {}
        order = [numbers.setdefault(op, len(numbers)) for op in self.circuit.ops]
        names = [
            (op.name, op.qubits, *map(str, () if op.kind is Kind.BRANCH else op.item.params))
            for op in numbers
        ]
        return hashlib.blake2b(repr(names).encode() + np.array(order, np.int32).tobytes()).digest()


def check_pub(
    given: Any,
    precision: float | None,
    target: Target | None,
    form: CircuitForm,
    options: ICZNEOptions,
) -> Pub:
    """Read one of the PUBs that ``run`` was given, or raise an error that says what is wrong."""
    pub, values = coerce_pub(given, precision)
    circuit = read_circuit(
        pub.circuit,
        target,
        keep_padding=form.keep_padding,
        init_qubits=options.execution.init_qubits,
    )
    events = (op.qubits for op in set(circuit.ops) if is_event(op))
    observables, qubits = read_observables(
        pub.observables, qubits_in_use(circuit.ops).union(*events)
    )
    bindings = Bindings(pub.circuit.parameters, values)
    check_device(circuit, qubits, bindings)
    set_of, observable_of = (
        np.broadcast_to(np.arange(part.size).reshape(part.shape), pub.shape).copy()
        for part in (pub.parameter_values, pub.observables)
    )
    circuit = on_qubits(circuit, qubits)
    return Pub(
        pub.circuit,
        bindings,
        pub.precision,
        circuit,
        form,
        qubits,
        observables,
        set_of,
        observable_of,
    )


def restore_pub(
    source: QuantumCircuit, values: np.ndarray, plan: Plan, target: Target | None
) -> Pub:
    """Return the PUB that a plan was made for, from its saved circuit and parameter values."""
    circuit = read_circuit(source, target, keep_padding=plan.form.keep_padding, init_qubits=True)
    return Pub(
        source,
        Bindings(source.parameters, values),
        plan.precision,
        on_qubits(circuit, plan.qubits),
        plan.form,
        plan.qubits,
        plan.observables,
        plan.set_of,
        plan.observable_of,
    )
