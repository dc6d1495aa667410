"""Pauli twirling, which turns the noise of each gate into a Pauli channel."""

import operator
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby
from math import pi
from typing import Any

import numpy as np
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZGate, YGate, ZGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.primitives import BindingsArray
from qiskit.quantum_info import Operator, Pauli
from qiskit.transpiler import PassManager, Target, TransformationPass
from qiskit.transpiler.passes import (
    ALAPScheduleAnalysis,
    Optimize1qGatesDecomposition,
    PadDelay,
    PadDynamicalDecoupling,
    TimeUnitConversion,
)

from .. import older_releases
from ..circuits.flat import (
    FlatCircuit,
    read_dag,
    without_garbage_collection,
    without_readout,
    write_dag,
)
from ..circuits.gate_set import Durations, GateSet, Rewrite
from ..circuits.operations import Op, with_blocks
from ..circuits.padding import Padding
from ..circuits.parameters import Bindings
from ..circuits.slots import place_slots
from ..circuits.template import Template
from ..circuits.twirling import Part, Slot, TwirledCircuit, all_parts
from ..exceptions import CircuitError
from ..reprs import call_repr
from .seeds import generator_for_run


class TwirlGates(TransformationPass):
    """Put random Paulis around every two-qubit gate, which turns its noise into a Pauli channel.

    A gate that is not Clifford gets the Paulis that it allows. Gates are gathered into layers
    between barriers, or keep the layers that `FoldGates` has marked, and the Paulis merge into the
    one-qubit gates outside them. Each run of the pass draws a new twirl. Twirls close before a
    measurement, a reset or an ``if``, whose branches get their own. After
    ``FoldGates(events=True)`` the qubits that wait are twirled too.

    A circuit that was scheduled is scheduled again, with its decoupling sequence in each idle
    window that it fits; this needs the durations of a `target`.

    With ``parametric=True`` the pass draws nothing. It returns a *template*, as the estimator runs
    them: a circuit whose one-qubit gates have free angles, and which stands for every twirl. The
    function ``property_set["draw_twirls"]`` gives the values for a sampler PUB::

        draw_twirls(num_twirls, parameter_values=(), basis=None) -> BindingsArray

    ``parameter_values`` are those of the circuit's own parameters, in their order. ``basis`` is a
    Pauli on all qubits, such as ``"IXXY"``, and turns the qubits of `measure` to its axes. A
    template does not keep the global phase, and has delays in place of any padding.

    Args:
        neighbors: Also twirl the qubits in use that are coupled to a gate and idle during it,
            which does the same for crosstalk.
        target: The device. The circuit must be native to it, and stays so. It gives the
            coupling; without it, the circuit's own gates do.
        seed: Fixes the sequence of twirls. A copy of the pass in a worker process warns, and draws
            without the seed, so that the circuits of a parallel run get distinct twirls.
        parametric: Leave the Paulis as parameters.
        measure: The qubits that a template measures into a new register ``meas``, lowest first, in
            place of the circuit's own final measurements.
        uniform: Give each run of one-qubit gates in a template two pulses, even where one would
            do. After ``FoldGates(layers=True)`` in the same pass manager, also add idle pulses at
            both ends, so that the number of pulses grows exactly by the noise factor. With `lean`,
            only the runs between two segments get two pulses.
        lean: Add as few pulses as the device allows. Where a qubit has no pulse between two
            Clifford gates, the X part of its Pauli is carried from the one to the other. A template
            also uses rx where the device has it. Coherent errors of such gates then add up, so
            fold with ``FoldGates(layers=True, segment=...)``, which keeps the copies independent.

    Raises:
        ValueError: For `measure` or `uniform` without `parametric`. When the pass runs: for a
            while loop or a non-native circuit.
    """

    def __init__(
        self,
        *,
        neighbors: bool = True,
        target: Target | None = None,
        seed: int | np.random.Generator | None = None,
        parametric: bool = False,
        measure: Iterable[int] = (),
        uniform: bool = False,
        lean: bool = False,
    ) -> None:
        super().__init__()
        self._neighbors, self._target = neighbors, target
        self._parametric, self._uniform, self._lean = parametric, uniform, lean
        self._measured = tuple(sorted(set(map(operator.index, measure))))
        if (self._measured or uniform) and not parametric:
            raise ValueError("measure and uniform shape a template, so they need parametric=True.")
        self._rng = None if seed is None else np.random.default_rng(seed)
        self._seed = seed
        self._home_process = os.getpid()

    def __repr__(self) -> str:
        return call_repr(
            self,
            neighbors=self._neighbors,
            target=self._target,
            seed=self._seed,
            parametric=self._parametric,
            measure=self._measured,
            uniform=self._uniform,
            lean=self._lean,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(older_releases.upgrade_pass(state))

    @without_garbage_collection()
    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return one twirl of the circuit, or its template."""
        circuit = read_dag(dag, self._target, self.property_set, unpad=True)
        circuit, readout = without_readout(circuit)
        if self._parametric:
            return self._template(circuit, dag, readout)
        gates = circuit.gates
        ops, phase = self._draw(circuit.ops, gates)
        dag = write_dag(FlatCircuit(ops, gates, phase), dag, self.property_set, readout)
        if gates.euler_basis.qiskit_name is not None:
            names = gates.euler_basis.names | gates.names & {"x", "rx"}
            dag = Optimize1qGatesDecomposition(basis=sorted(names)).run(dag)
        return _pad_again(dag, circuit.padding, self._target) if circuit.padding.qubits else dag

    def rewrite(self, circuit: FlatCircuit, branches: bool = True) -> TwirledCircuit:
        """Place a template's slots in a circuit that has been read, and in its `branches`."""
        steps, sites = place_slots(
            circuit,
            neighbors=self._neighbors,
            final=self._measured,
            lean=self._lean,
            uniform=self._uniform,
            branches=branches,
        )
        twirled = TwirledCircuit(steps, sites, circuit.gates, self._measured, self._lean)
        if self._uniform:
            opening, closing = (_idle_pulses(slots, twirled) for slots in circuit.spare_slots)
            twirled = replace(twirled, steps=[*opening, *steps, *closing])
        return twirled

    def _generator(self) -> np.random.Generator:
        return generator_for_run(self._rng, self._home_process, self.name())

    def _template(self, circuit: FlatCircuit, dag: DAGCircuit, readout: list[Op]) -> DAGCircuit:
        if outside := [qubit for qubit in self._measured if not 0 <= qubit < dag.num_qubits()]:
            raise CircuitError(
                f"measure names the qubits {outside}, and the circuit has {dag.num_qubits()}."
            )
        given = dag_to_circuit(dag, copy_operations=False)
        template = Template(self.rewrite(circuit), known={}, like=given)
        self.property_set["draw_twirls"] = partial(self._draw_twirls, template, [*given.parameters])
        for op in () if self._measured else readout:
            template.built.circuit.append(op.item)
        return circuit_to_dag(template.built.circuit)

    def _draw_twirls(
        self,
        template: Template,
        parameters: list[Parameter],
        num_twirls: int,
        parameter_values: Sequence[float] = (),
        basis: str | Pauli | None = None,
    ) -> BindingsArray:
        """Return a template's parameter values for `num_twirls` twirls."""
        values = np.array(parameter_values, float).reshape(1, -1)
        if values.size != len(parameters):
            raise ValueError(
                f"The circuit has {len(parameters)} parameters, and parameter_values has "
                f"{values.size} values."
            )
        width = template.built.circuit.num_qubits
        pauli = Pauli("I" * width if basis is None else basis)
        if len(pauli) != width or {*np.flatnonzero(pauli.x)} - {*self._measured}:
            raise ValueError(
                f"basis must be a Pauli on all {width} qubits, with X and Y only on the qubits "
                f"of measure={list(self._measured)}. It is {pauli}."
            )
        axes = (pauli.z + 2 * pauli.x)[list(self._measured)]
        rows = template.values(
            Bindings(parameters, values),
            sets=np.zeros(num_twirls, int),
            endings=np.tile(axes, (num_twirls, 1)),
            drawn=template.sites.sample(num_twirls, self._generator()),
        )
        return BindingsArray({template.built.names: rows}, shape=num_twirls)

    def _draw(self, ops: list[Op], gates: GateSet) -> Rewrite:
        """Return the ops with one random twirl in their slots."""
        steps, sites = place_slots(
            FlatCircuit(ops, gates), neighbors=self._neighbors, lean=self._lean
        )
        drawn = sites.sample(1, self._generator())
        before, after, negative = (
            sites.look_up(table, drawn, np.arange(len(sites.row)))[0].tolist()
            for table in (sites.before, sites.after, sites.negative)
        )
        slots = [part for part in all_parts(steps) if isinstance(part, Slot)]
        paulis = {qubit: _paulis(qubit, gates) for qubit in {slot.qubit for slot in slots}}
        unbound = {op for op in {op for s in slots for op in s.gates} if op.item.is_parameterized()}
        merged_by_qiskit = gates.euler_basis.qiskit_name is not None
        filled: dict[Slot, list[Op]] = {}
        phase = pi * sum(negative)
        for slot in slots:
            first, last = after[slot.enter], before[slot.leave]
            opening, of_opening = paulis[slot.qubit][first]
            closing, of_closing = paulis[slot.qubit][last]
            if unbound.isdisjoint(slot.gates):
                run = [*opening, *slot.gates, *closing]
            else:
                head, rest = _pass_rotations(slot.gates, first, gates)
                tail, rest = _pass_rotations(rest[::-1], last, gates)
                run = [*head, *opening, *rest[::-1], *closing, *tail[::-1]]
            filled[slot], of_merging = (run, 0.0) if merged_by_qiskit else _merged(run, gates)
            phase += of_opening + of_closing + of_merging
        return _written(steps, filled), phase


def _written(parts: Iterable[Part], filled: Mapping[Slot, list[Op]]) -> list[Op]:
    """Return the ops of a twirled circuit, given the gates that fill each of its slots."""
    ops: list[Op] = []
    for part in parts:
        if isinstance(part, Slot):
            ops += filled[part]
        elif isinstance(part, Op):
            ops.append(part)
        else:
            blocks = ([op.item for op in _written(block, filled)] for block in part.blocks)
            ops.append(replace(part.op, item=with_blocks(part.op, blocks)))
    return ops


def _idle_pulses(slots: Mapping[int, int], twirled: TwirledCircuit) -> Iterator[Op]:
    """Yield pulses that multiply to the identity, as many as `slots` slots have on each qubit."""
    if not slots:
        return
    gates, identity = twirled.gates, twirled.basis.gates(twirled.basis.flat, (0, 0, 0))
    on_qubit = {q: [gates.op(gate, (q,)) for gate in identity] for q, n in slots.items() if n}
    for done in range(max(slots.values(), default=0)):
        qubits = tuple(sorted(qubit for qubit, count in slots.items() if count > done))
        pulses = [op for qubit in qubits for op in on_qubit[qubit]]
        yield from (gates.barrier(qubits), *pulses, gates.barrier(qubits))


def _paulis(qubit: int, gates: GateSet) -> list[Rewrite]:
    """Return I, X, Z and Y in gates that no Euler basis has, so that Qiskit must merge them."""
    y = gates.op(YGate(), (qubit,))
    z = gates.op(ZGate(), (qubit,))
    return [([], 0.0), ([y, z], pi / 2), ([z], 0.0), ([y], 0.0)]


def _pass_rotations(ops: list[Op], pauli: int, gates: GateSet) -> tuple[list[Op], list[Op]]:
    """Move a Pauli past the unbound rz gates that open `ops`, and return those and the rest.

    Nothing merges with an unbound gate, so a Pauli left outside them would cost its own pulse. The
    angles are negated if the Pauli flips Z.
    """
    count = 0
    while count < len(ops) and ops[count].name == "rz" and ops[count].item.is_parameterized():
        count += 1
    passed = ops[:count]
    if pauli & 1:
        passed = [gates.op(RZGate(-op.item.params[0]), op.qubits) for op in passed]
    return passed, ops[count:]


def _merged(run: list[Op], gates: GateSet) -> Rewrite:
    """Merge a qubit's bound gates, for a gate set that Qiskit's own pass cannot merge into."""
    merged, phase = [], 0.0
    for unbound, stretch in groupby(run, key=lambda op: op.item.is_parameterized()):
        ops = list(stretch)
        if not unbound:
            product = reduce(np.matmul, [Operator(op.item.operation).data for op in ops[::-1]])
            ops, lacking = gates.one_qubit(product, ops[0].qubits[0])
            phase += lacking
        merged += ops
    return merged, phase


def _pad_again(dag: DAGCircuit, padding: Padding, target: Target | None) -> DAGCircuit:
    """Schedule a twirled circuit, and fill its idle time as the user's was filled."""
    passes = [TimeUnitConversion(target=target), ALAPScheduleAnalysis(target=target)]
    if padding.decoupled:
        sequence = []
        waits = [0.0]
        for op in padding.window:
            if op.name == "delay":
                waits[-1] += op.item.params[0]
            else:
                sequence.append(op.item.operation)
                waits.append(0.0)
        # Qiskit wants shares that sum to exactly 1, which multiples of a power of two do.
        spacing = np.diff(np.round(np.cumsum(waits) / sum(waits) * 64), prepend=0) / 64
        options = {"qubits": list(padding.decoupled), "spacing": spacing.tolist(), "target": target}
        alignment = Durations(target).grid
        passes.append(
            PadDynamicalDecoupling(dd_sequence=sequence, pulse_alignment=alignment, **options)
        )
    else:
        passes.append(PadDelay(target=target))
    padded = circuit_to_dag(PassManager(passes).run(dag_to_circuit(dag)))
    padded.name = dag.name
    return padded
