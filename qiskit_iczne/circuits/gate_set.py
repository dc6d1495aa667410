"""What is native to a device, how long it takes, and how to write other gates for the device."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Barrier, CircuitInstruction, Delay, Operation, Qubit
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target

from ..exceptions import CircuitError
from .euler_bases import (
    WITH_RX,
    EulerBasis,
    fewest_gates,
    is_clifford,
    native_basis,
    stand_in_basis,
    takes_its_angles,
)
from .one_qubit import euler_angles
from .operations import Kind, Op, distinct_ops, is_event, is_inline_noise, make, read_branches

#: Ops in time order, and the global phase that must be added to make them what they replace.
Rewrite = tuple[list[Op], float]
#: The seconds that a pulse, a two-qubit gate and a readout are taken to last, where the target does
#: not say.
TYPICAL_PULSE = 3.5e-8
TYPICAL_GATE = 3e-7
TYPICAL_READOUT = 2e-6
#: About how many seconds IBM's devices take to act on a measured bit. No target reports it.
FEED_FORWARD = 6e-7
#: Gates that only change a phase, and so take no pulse and no time.
VIRTUAL = frozenset({"rz", "p", "u1", "z", "s", "sdg", "t", "tdg"})
#: A layer is planned to last as long as this share of the gates do. It also waits for a gate that
#: takes the share `_SLACK` longer. Any slower gate runs beside several layers.
_USUAL_GATES, _SLACK = 0.6, 0.3
#: IBM's sample time, and the seconds of the other units of a delay.
_SECONDS = {"dt": 2e-9, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Durations:
    """A target's durations in seconds, with typical ones where it reports none.

    Attributes:
        dt: The device's sample time.
        grid: Every instruction starts at a multiple of this number of samples.
    """

    def __init__(self, target: Target | None) -> None:
        self._target = target
        self._known: dict[Op, float] = {}
        self.dt = (target and target.dt) or _SECONDS["dt"]
        alignments = (target.pulse_alignment, target.acquire_alignment) if target else (1,)
        self.grid: int = math.lcm(*alignments, target.granularity if target else 1)

    def reported(self, name: str, qubits: tuple[int, ...]) -> float | None:
        """Return the duration that the target gives an instruction, if it does."""
        if self._target is None or name not in self._target:
            return None
        return getattr(self._target[name].get(qubits), "duration", None)

    def of(self, op: Op) -> float:
        """Return an op's duration. A delay that is left open, as a stretch is, has none."""
        if op not in self._known:
            self._known[op] = self._look_up(op)
        return self._known[op]

    def _look_up(self, op: Op) -> float:
        if op.name == "delay":
            delay = op.item.operation
            if not isinstance(delay.duration, int | float):
                return 0.0
            return delay.duration * (self.dt if delay.unit == "dt" else _SECONDS[delay.unit])
        if op.name == "barrier" or not op.qubits or is_inline_noise(op):
            return 0.0
        if op.kind is Kind.BRANCH:
            return FEED_FORWARD
        if (reported := self.reported(op.name, op.qubits)) is not None:
            return reported
        if op.kind is Kind.ONE:
            return 0.0 if op.name in VIRTUAL else TYPICAL_PULSE
        return TYPICAL_READOUT if op.kind is Kind.IRREVERSIBLE else TYPICAL_GATE


class OpenTarget(Target):
    """The target of a simulator that stands for no device, and so has any width.

    Its own instructions are those that we write twirls and inverses in.

    Attributes:
        others: The names of further gates that the simulator runs.
        noisy: The names of the instructions that its noise model has errors for.
    """

    others: frozenset[str] = frozenset()
    noisy: frozenset[str] = frozenset()


def target_state(target: Target | None) -> object:
    """Return a copy of what a target reports, so that a cache can tell when that has changed.

    The target itself cannot serve: it may be changed in place, and Aer makes a new one each time.
    """
    if target is None:
        return None
    timing = target.dt, target.pulse_alignment, target.acquire_alignment, target.granularity
    coherence = [qubit and (qubit.t1, qubit.t2) for qubit in target.qubit_properties or ()]
    instructions = {
        name: {qubits: each and (each.duration, each.error) for qubits, each in by_qubits.items()}
        for name, by_qubits in target.items()
    }
    bounded = set(filter(target.gate_has_angle_bounds, instructions))
    simulated = (target.others, target.noisy) if isinstance(target, OpenTarget) else None
    return timing, coherence, instructions, bounded, simulated


class GateSet:
    """The native gates that a circuit is written in, and a factory for ops of them.

    Args:
        ops: The circuit. Without a target, its gates and rz, sx and x count as native.
        wires: The circuit's qubits.
        target: The device.
        registers: The classical registers that the circuit's measurements and branches use.

    Attributes:
        inverses: The inverses that inverses.py and layers.py have worked out so far.
        twirl_sets: The twirls that slots.py has worked out so far, by the gate's signature.
    """

    def __init__(
        self,
        ops: Iterable[Op],
        wires: Sequence[Qubit],
        target: Target | None,
        registers: Sequence[ClassicalRegister] = (),
    ) -> None:
        self.wires = wires
        self.target = target
        self.registers = tuple(registers)
        self._others = target.others if isinstance(target, OpenTarget) else frozenset()
        self._own = list(dict.fromkeys(ops))
        if target is None:
            self.names = {op.name for op in self._own} | {"rz", "sx", "x"}
        else:
            self.names = set(target.operation_names)
        self.durations = Durations(target)
        self._delays: dict[tuple[int, int], Op] = {}
        self._barriers: dict[Hashable, Op] = {}
        self.inverses: dict[Hashable, Any] = {}
        self.twirl_sets: dict[Hashable, Any] = {}
        self._written: dict[Hashable, Rewrite] = {}
        self._decomposed: dict[bytes, QuantumCircuit] = {}

    @cached_property
    def _euler_basis(self) -> EulerBasis | None:
        own = native_basis(self.names, self.target)
        return own or native_basis(self._others) or stand_in_basis(self.names)

    @property
    def euler_basis(self) -> EulerBasis:
        """The sequences in which one-qubit gates are written."""
        if self._euler_basis is None:
            raise CircuitError(
                f"The target's gates {sorted(self.names)} cannot write every one-qubit Clifford "
                "gate, and twirling needs that. Use a target with a universal set of gates."
            )
        return self._euler_basis

    @cached_property
    def lean_basis(self) -> EulerBasis:
        """The sequences with the fewest pulses, which use rx where a device has it beside sx."""
        # A simulator lists every gate, and its noise model may leave rx without noise.
        has_rx = {"rz", "sx", "rx"} <= self.names and not isinstance(self.target, OpenTarget)
        usable = has_rx and (self.target is None or takes_its_angles(WITH_RX, self.target))
        return WITH_RX if usable else self.euler_basis

    def op(self, operation: Operation, qubits: tuple[int, ...]) -> Op:
        """Return an operation as an op."""
        return self._unmerged(make(CircuitInstruction(operation), qubits, self.wires))

    def _unmerged(self, op: Op) -> Op:
        """Make a one-qubit gate opaque if no slot could write a product that contains it."""
        if (
            op.kind is not Kind.ONE
            or self._euler_basis is None
            or not self._euler_basis.fixed_gates
        ):
            return op
        fits = not op.item.is_parameterized() and is_clifford(Operator(op.item.operation).data)
        return op if fits else replace(op, kind=Kind.OPAQUE)

    def for_slots(self, ops: Sequence[Op]) -> list[Op]:
        """Return the ops, in which a one-qubit gate that no slot can take is opaque."""
        changed = {op: self._unmerged(op) for op in set(ops)}
        return [changed[op] for op in ops]

    def barrier(self, qubits: tuple[int, ...], label: str | None = None) -> Op:
        """Return a barrier. Equal barriers are one op."""
        if (key := (qubits, label)) not in self._barriers:
            self._barriers[key] = self.op(Barrier(len(qubits), label), qubits)
        return self._barriers[key]

    def delays(self, qubits: Iterable[int], seconds: float) -> list[Op]:
        """Return a delay on each qubit, of `seconds` rounded down to the device's grid."""
        grid = self.durations.grid
        samples = int(seconds / self.durations.dt + 1e-6) // grid * grid
        keys = [(qubit, samples) for qubit in qubits if samples]
        for key in keys:
            if key not in self._delays:
                self._delays[key] = self.op(Delay(samples), key[:1])
        return [self._delays[key] for key in keys]

    def adopt(self, circuit: QuantumCircuit, qubits: Sequence[int]) -> Rewrite:
        """Return a small circuit's gates, moved to `qubits`."""
        place = dict(zip(circuit.qubits, qubits, strict=False))
        ops = [make(i, tuple(place[q] for q in i.qubits), self.wires) for i in circuit.data]
        return ops, circuit.global_phase

    def one_qubit(self, matrix: np.ndarray, qubit: int) -> Rewrite:
        """Return a one-qubit unitary in the fewest native gates."""
        key = (matrix.tobytes(), qubit)
        if key not in self._written and self.euler_basis.qiskit_name is None:
            self._written[key] = self._in_general_sequence(matrix, qubit)
        elif key not in self._written:
            basis = (
                "ZSXX"
                if self.euler_basis.qiskit_name == "ZSX" and "x" in self.names
                else self.euler_basis.qiskit_name
            )
            if key[0] not in self._decomposed:
                self._decomposed[key[0]] = OneQubitEulerDecomposer(basis)(matrix)
            self._written[key] = self.adopt(self._decomposed[key[0]], [qubit])
        return self._written[key]

    def _in_general_sequence(self, matrix: np.ndarray, qubit: int) -> Rewrite:
        if abs(np.trace(matrix)) > 2 - 1e-12:
            gates = []
        elif self.euler_basis.fixed_gates:
            gates = fewest_gates(matrix, self.euler_basis.fixed_gates)
        else:
            gates = self.euler_basis.gates(self.euler_basis.general, euler_angles(matrix).tolist())
        product = reduce(lambda before, gate: Operator(gate).data @ before, gates, np.eye(2))
        phase = float(np.angle(np.vdot(product, matrix)))
        return [self.op(gate, (qubit,)) for gate in gates], phase

    def supports(self, op: Op) -> bool:
        """Tell whether an op is native, in its name, qubits and angles."""
        if self.target is None:
            return op.name in self.names
        if op.kind is Kind.FENCE or not op.qubits:
            return True
        angles = op.item.params if op.item.is_standard_gate() and op.item.params else None
        return bool(self.target.instruction_supported(op.name, op.qubits, parameters=angles))

    def accepts(self, op: Op) -> bool:
        """Tell whether an op is native, or at least runs on the simulator."""
        return op.name in self._others or self.supports(op)

    def require_native(self) -> None:
        """Raise `CircuitError` unless the circuit fits the target."""
        if self.target is None:
            return
        remedy = (
            "Transpile it first, with generate_preset_pass_manager(backend=backend).run(circuit), "
            "and map observables with observable.apply_layout(isa_circuit.layout)."
        )
        if self.target.num_qubits is not None and len(self.wires) > self.target.num_qubits:
            raise CircuitError(
                f"The circuit has {len(self.wires)} qubits and the target has "
                f"{self.target.num_qubits}. Choose a larger device."
            )
        for op in distinct_ops(self._own, self.wires):
            if is_event(op):
                if op.name != "measure" and op.name not in self.names | self._others:
                    raise CircuitError(
                        f"The target has no '{op.name}', so it cannot run this dynamic circuit. "
                        "Choose a device that has it."
                    )
            elif op.kind is not Kind.IRREVERSIBLE and not self.accepts(op):
                on_qubits = self.target.instruction_supported(op.name, op.qubits)
                angles = f" with the angles {op.item.params}" if on_qubits else ""
                raise CircuitError(
                    f"The gate '{op.name}' on qubits {op.qubits}{angles} is not native to the "
                    f"target, so this is not an ISA circuit. {remedy}"
                )

    @cached_property
    def coupled(self) -> dict[int, set[int]]:
        """Each qubit's neighbours: the target's, or if it names none, those of the own gates."""
        pairs = [] if self.target is None else list(self.target.qargs or ())
        pairs = [pair for pair in pairs if pair is not None and len(pair) == 2]
        result: dict[int, set[int]] = {}
        for a, b in pairs or [op.qubits for op in self._own if op.kind is Kind.TWO]:
            result.setdefault(a, set()).add(b)
            result.setdefault(b, set()).add(a)
        return result

    @cached_property
    def spans(self) -> dict[tuple[int, ...], int]:
        """For each pair whose gates are slow: how many layers of usual gates take as long."""
        gates = [op for op in self._own if op.kind is Kind.TWO]
        seconds = {op.qubits: self.durations.reported(op.name, op.qubits) or 0 for op in gates}
        if not any(seconds.values()):
            return {}
        usual = np.quantile([*seconds.values()], _USUAL_GATES) + TYPICAL_PULSE
        spans = {
            pair: math.ceil((own + TYPICAL_PULSE) / usual - _SLACK) for pair, own in seconds.items()
        }
        return {pair: span for pair, span in spans.items() if span > 1}

    def idle_neighbors(self, busy: set[int], used: set[int]) -> list[int]:
        """Return the qubits of `used` that are coupled to a busy one, and are not busy."""
        return sorted({n for qubit in busy for n in self.coupled.get(qubit, ())} & used - busy)


def rewrite_branches(op: Op, gates: GateSet, rule: Callable[[list[Op], GateSet], Rewrite]) -> Op:
    """Return an ``if`` with a rule applied to each of its branches."""
    blocks = []
    for branch in read_branches(op, gates.wires):
        inner_gates = GateSet(branch.ops, branch.wires, gates.target)
        ops, phase = rule(inner_gates.for_slots(branch.ops), inner_gates)
        block = branch.block.copy_empty_like()
        for inner in ops:
            block._append(inner.item)
        block.global_phase += phase
        blocks.append(block)
    item = op.item.replace(operation=op.item.operation.replace_blocks(blocks))
    return make(item, op.qubits, gates.wires, op.clbits)
