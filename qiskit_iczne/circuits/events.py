"""Repeating a dynamic circuit's measurements, resets and branches, so that their noise grows.

Those instructions are its *events*, and a layer of events is a *wave*. At the noise factor 3:

    measure q → c      measure q → c,  measure q → c',  measure q → c''
    if c: B            if c ⊕ c' ⊕ c'': B,  and then likewise B† and B
    reset q            reset q,  reset q,  reset q

Without noise, the three outcomes agree, and so does their parity. With noise, any one wrong
outcome spoils the parity, so that is wrong three times as often. The other qubits wait three times
as long, and are twirled around every copy. A reset forgets the errors of the resets before it, so
its own error does not grow. The default method measures that error, and takes it out.
"""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace

from qiskit import ClassicalRegister
from qiskit.circuit import Clbit, IfElseOp

from .conditions import bits_read, on_parities
from .flat import FlatCircuit
from .gate_set import GateSet, OpenTarget, rewrite_branches
from .inverses import invert_all, invert_with_same_errors
from .layers import Layer, Step, Wait, step_ops, step_seconds
from .one_qubit import PAULIS
from .operations import Kind, Op, can_repeat, is_event, make

#: The pulses of each decoupling sequence, in time order, where X, Z and Y are 1, 2 and 3.
#: A -X is written as Z, X, Z.
SEQUENCES = {"XX": ((1,), (1,)), "XpXm": ((1,), (2, 1, 2)), "XY4": ((1,), (3,), (1,), (3,))}


def bits_with_copies(ops: Iterable[Op], registers: Sequence[ClassicalRegister]) -> set[Clbit]:
    """Return the bits that an ``if`` reads, and for which it can read a parity of copies.

    That leaves out a bit which is in two registers, or is used by an event that cannot be repeated.
    """
    read: set[Clbit] = set()
    left_out: set[Clbit] = set()
    for op in filter(is_event, set(ops)):
        tested = bits_read(op.item.operation.condition) if op.kind is Kind.BRANCH else []
        if can_repeat(op):
            read.update(tested)
        else:
            left_out.update(tested, op.item.clbits)
    seen: set[Clbit] = set()
    for register in registers:
        left_out |= seen.intersection(register)
        seen.update(register)
    return read - left_out


class WaveCopier:
    """Makes the copies of a circuit's waves.

    Args:
        circuit: The dynamic circuit.
        count: How often each wave runs. It is odd.

    Attributes:
        gates: The circuit's gates, with further registers for the copies of its bits.
    """

    def __init__(self, circuit: FlatCircuit, count: int) -> None:
        self._count, self.gates = count, copy.copy(circuit.gates)
        self._copies: dict[Clbit | ClassicalRegister, list] = {}
        self._known: dict[Op, list[Op]] = {}
        own = circuit.gates.registers
        self._copied = bits = bits_with_copies(circuit.ops, own) if count > 1 else set()
        self._names = {register.name for register in own}
        for register in own:
            if not bits.isdisjoint(register):
                self._copies[register] = self._add_registers(register.name, list(register))
        in_order = dict.fromkeys(bit for op in circuit.ops for bit in op.item.clbits)
        if loose := [bit for bit in in_order if bit in bits and bit not in self._copies]:
            self._add_registers("bits", loose)

    def _add_registers(self, name: str, bits: Sequence[Clbit]) -> list[ClassicalRegister]:
        """Add a register for each further copy of some bits, and return those registers."""
        name += "_copy"
        while any(other.startswith(name) for other in self._names):
            name += "_"
        added = [ClassicalRegister(len(bits), f"{name}{k}") for k in range(1, self._count)]
        self._names.update(register.name for register in added)
        self.gates.registers += tuple(added)
        for place, bit in enumerate(bits):
            if bit in self._copied:
                self._copies[bit] = [register[place] for register in added]
        return added

    def copies(self, wave: Layer) -> list[Layer]:
        """Return a wave and its copies, which together do what the wave does."""
        by_step = [self._copies_of(step) for step in wave.steps]
        first, *others = zip(*by_step, strict=True)
        return [Layer(wave.runs, first), *(Layer([], steps) for steps in others)]

    def _copies_of(self, step: Step) -> Sequence[Step]:
        if isinstance(step, Wait):
            return [step] * self._count
        if step not in self._known:
            is_branch = step.kind is Kind.BRANCH
            self._known[step] = self._branches(step) if is_branch else self._readings(step)
        return self._known[step]

    def _readings(self, op: Op) -> list[Op]:
        """Return the copies of a measurement or a reset. A bit without copies is overwritten."""
        if not op.clbits or op.item.clbits[0] not in self._copies:
            return [op] * self._count
        bits = self._copies[op.item.clbits[0]]
        return [op, *(replace(op, item=op.item.replace(clbits=[bit])) for bit in bits)]

    def _branches(self, op: Op) -> list[Op]:
        """Return an ``if`` on the parities, followed in turn by its inverse and by itself."""
        if self._count == 1:
            return [op]
        given = op.item.operation
        changed = IfElseOp(on_parities(given.condition, self._copies), *given.blocks)
        forward = make(op.item.replace(operation=changed), op.qubits, self.gates.wires, op.clbits)
        backward = rewrite_branches(
            forward, self.gates, lambda ops, gates: invert_all(ops, gates, invert_with_same_errors)
        )
        return [forward, *[backward, forward] * (self._count // 2)]


def with_waits(layers: Sequence[Layer]) -> list[Layer]:
    """Give each qubit that waits during a wave a `Wait` in it. A qubit still in |0⟩ gets none."""
    started: set[int] = set()
    changed = []
    for layer in layers:
        stepped = {qubit for step in layer.steps for qubit in step.qubits}
        started |= stepped.union(*(op.qubits for op in layer.runs))
        waits = [Wait((qubit,)) for qubit in sorted(started - stepped)] if layer.is_wave else []
        changed.append(Layer(layer.runs, [*layer.steps, *waits]))
    return changed


def waiting_qubits(wave: Layer) -> list[int]:
    """Return the qubits that wait in a wave from `with_waits`. Those of an ``if`` wait for it."""
    waits = (step for step in wave.steps if isinstance(step, Wait) or step.kind is Kind.BRANCH)
    return [qubit for step in waits for qubit in step.qubits]


def decoupled(circuit: FlatCircuit, sequence: str) -> FlatCircuit:
    """Return a circuit with a decoupling sequence on each qubit that waits for a reading.

    A wave that has only branches gets none, because no target says how long an ``if`` takes.
    """
    gates = circuit.gates
    has_delays = gates.target is None or isinstance(gates.target, OpenTarget)
    if not circuit.dynamic or not (has_delays or "delay" in gates.names):
        return circuit
    layers = []
    for layer in with_waits(circuit.layers):
        readings = [op for op in step_ops(layer) if op.kind is Kind.IRREVERSIBLE]
        seconds = max(map(gates.durations.of, readings), default=0.0)
        steps = [
            _pulses(step.qubits[0], seconds, sequence, gates)
            if _is_empty(step) and seconds
            else step
            for step in layer.steps
        ]
        layers.append(replace(layer, steps=steps))
    return circuit.with_layers(layers)


def _is_empty(step: Step) -> bool:
    return isinstance(step, Wait) and not step.ops


def _pulses(qubit: int, seconds: float, sequence: str, gates: GateSet) -> Wait:
    """Return a wait with evenly spaced pulses, and half a space at either end, if those fit."""
    pulses = [
        [op for pauli in paulis for op in gates.one_qubit(PAULIS[pauli], qubit)[0]]
        for paulis in SEQUENCES[sequence]
    ]
    free = seconds - sum(step_seconds(op, gates.durations) for pulse in pulses for op in pulse)
    half = gates.delays([qubit], max(free, 0) / (2 * len(pulses)))
    return Wait((qubit,), [op for pulse in pulses for op in (*half, *pulse, *half)] if half else [])
