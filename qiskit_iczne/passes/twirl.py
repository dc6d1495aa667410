"""Pauli twirling."""

from __future__ import annotations

import warnings
from functools import reduce
from itertools import groupby
from math import pi

import numpy as np
from qiskit.circuit.library import RZGate, YGate, ZGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.quantum_info import Operator
from qiskit.transpiler import PassManager, Target, TransformationPass
from qiskit.transpiler.passes import (
    ALAPScheduleAnalysis,
    Optimize1qGatesDecomposition,
    PadDelay,
    PadDynamicalDecoupling,
    TimeUnitConversion,
)

from ..exceptions import ICZNEWarning
from .rules.boxes import open_boxes_of_dag
from .rules.branches import rewrite_branches
from .rules.gate_set import GateSet, Rewrite
from .rules.operations import Kind, Op, read_dag, split_readout, write_dag
from .rules.padding import Padding, padding_notices, remove_padding
from .rules.timing import Durations
from .rules.twirl_plan import Slot, plan_twirls


def _paulis(qubit: int, gates: GateSet) -> list[Rewrite]:
    """Return I, X, Z and Y in gates outside the merging basis, which forces the merge."""
    y = gates.op(YGate(), (qubit,))
    z = gates.op(ZGate(), (qubit,))
    return [([], 0.0), ([y, z], pi / 2), ([z], 0.0), ([y], 0.0)]


def _pass_rotations(ops: list[Op], pauli: int, gates: GateSet) -> tuple[list[Op], list[Op]]:
    """Split off the leading unbound rz gates, negated if the Pauli that passes them flips Z.

    Nothing merges with an unbound gate, so a Pauli left outside them would cost its own pulse.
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


class TwirlGates(TransformationPass):
    """Put random Paulis around every two-qubit gate, which turns its noise into a Pauli channel.

    A gate that is not Clifford gets the Paulis that it allows. Gates are gathered into layers
    between barriers, and the Paulis merge into the one-qubit gates outside them. Each run of the
    pass draws a new twirl. Twirls close before a measurement, a reset or an ``if``, whose branches
    get their own. A circuit that was scheduled is scheduled again, with its decoupling
    sequence in each idle window that it fits; this needs the durations of a `target`.

    Args:
        neighbors: Also twirl the qubits in use that are coupled to a gate and idle during it,
            which does the same for crosstalk.
        target: The device. The circuit must be native to it, and stays so. It gives the
            coupling; without it, the circuit's own gates do.
        seed: Fixes the sequence of twirls.

    Raises:
        ValueError: When the pass runs on a loop or a non-native circuit.
    """

    def __init__(
        self,
        *,
        neighbors: bool = True,
        target: Target | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        super().__init__()
        self._neighbors, self._target = neighbors, target
        # Without a seed there is no state, so copies in worker processes do not draw alike.
        self._rng = None if seed is None else np.random.default_rng(seed)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return one twirl of the circuit."""
        dag = open_boxes_of_dag(dag)
        ops, padding = remove_padding(read_dag(dag), Durations(self._target))
        ops, readout = split_readout(ops)
        gates = GateSet(ops, dag.qubits, self._target)
        for notice in padding_notices(ops, gates.durations):
            warnings.warn(notice, ICZNEWarning, stacklevel=2)
        gates.require_native()
        twirled, phase = self._twirl(ops, gates)
        dag = write_dag(dag, [*twirled, *readout], phase)
        if gates.form.basis is not None:
            basis = gates.form.names | gates.names & {"x", "rx"}
            dag = Optimize1qGatesDecomposition(basis=sorted(basis)).run(dag)
        return _pad_again(dag, padding, self._target) if padding.qubits else dag

    def _twirl(self, ops: list[Op], gates: GateSet) -> Rewrite:
        steps, sites = plan_twirls(gates.for_slots(ops), gates, neighbors=self._neighbors)
        drawn = sites.sample(1, np.random.default_rng(self._rng))
        before, after, negative = (
            sites.look_up(table, drawn, np.arange(len(sites.row)))[0].tolist()
            for table in (sites.before, sites.after, sites.negative)
        )
        paulis = {
            qubit: _paulis(qubit, gates)
            for qubit in {step.qubit for step in steps if isinstance(step, Slot)}
        }
        twirled: list[Op] = []
        phase = pi * sum(negative)
        for step in steps:
            if isinstance(step, Op):
                branches = step.kind is Kind.BRANCH
                twirled.append(rewrite_branches(step, gates, self._twirl) if branches else step)
                continue
            first = after[step.enter]
            last = before[step.leave]
            head, rest = _pass_rotations(step.gates, first, gates)
            tail, rest = _pass_rotations(rest[::-1], last, gates)
            opening, a = paulis[step.qubit][first]
            closing, b = paulis[step.qubit][last]
            run = [*head, *opening, *rest[::-1], *closing, *tail[::-1]]
            run, c = _merged(run, gates) if gates.form.basis is None else (run, 0.0)
            twirled += run
            phase += a + b + c
        return twirled, phase
