"""What is native to a device, and how to write other gates for it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    ClassicalRegister,
    Delay,
    Operation,
    QuantumCircuit,
    Qubit,
)
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target

from ...exceptions import CircuitError
from .fixed_gates import fewest_gates, is_clifford
from .forms import Form, native_form, stand_in_form
from .one_qubit import euler_angles
from .operations import Kind, Op, distinct_ops, is_event, make
from .timing import Durations

#: Ops in time order, and the global phase that they lack.
Rewrite = tuple[list[Op], float]


class OpenTarget(Target):
    """A simulator's target. It has any width, and lists the gates that our own are written in.

    Attributes:
        others: The names of further gates that the simulator runs.
        noisy: The names of the instructions that its noise model has errors for.
    """

    others: frozenset[str] = frozenset()
    noisy: frozenset[str] = frozenset()


class GateSet:
    """The gates of a target. Without one: the circuit's own gates, and rz, sx and x.

    Attributes:
        registers: The classical registers that the circuit's measurements and branches use.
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
        self._barriers: dict[tuple[int, ...], Op] = {}
        self._written: dict[Hashable, Rewrite] = {}

    @cached_property
    def _form(self) -> Form | None:
        own = native_form(self.names, self.target)
        return own or native_form(self._others) or stand_in_form(self.names)

    @property
    def form(self) -> Form:
        """How one-qubit gates are written."""
        if self._form is None:
            raise CircuitError(
                f"The target's gates {sorted(self.names)} cannot write every one-qubit Clifford "
                "gate, and twirling needs that. Use a target with a universal set of gates."
            )
        return self._form

    def op(self, operation: Operation, qubits: tuple[int, ...]) -> Op:
        """Return an operation as an op."""
        return self._unmerged(make(CircuitInstruction(operation), qubits, self.wires))

    def _unmerged(self, op: Op) -> Op:
        """Keep a gate out of the slots if their products could then not be written."""
        if op.kind is not Kind.ONE or self._form is None or not self._form.fixed_gates:
            return op
        fits = not op.item.is_parameterized() and is_clifford(Operator(op.item.operation).data)
        return op if fits else replace(op, kind=Kind.OPAQUE)

    def for_slots(self, ops: Sequence[Op]) -> list[Op]:
        """Return the ops, in which a one-qubit gate that no slot can take is opaque."""
        changed = {op: self._unmerged(op) for op in set(ops)}
        return [changed[op] for op in ops]

    def barrier(self, qubits: tuple[int, ...]) -> Op:
        """Return a barrier."""
        if qubits not in self._barriers:
            self._barriers[qubits] = self.op(Barrier(len(qubits)), qubits)
        return self._barriers[qubits]

    def delays(self, qubits: Iterable[int], seconds: float) -> list[Op]:
        """Return a delay on each qubit, as long as the device's grid allows within `seconds`."""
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
        if key not in self._written and self.form.basis is None:
            self._written[key] = self._in_general_form(matrix, qubit)
        elif key not in self._written:
            basis = "ZSXX" if self.form.basis == "ZSX" and "x" in self.names else self.form.basis
            self._written[key] = self.adopt(OneQubitEulerDecomposer(basis)(matrix), [qubit])
        return self._written[key]

    def _in_general_form(self, matrix: np.ndarray, qubit: int) -> Rewrite:
        if abs(np.trace(matrix)) > 2 - 1e-12:
            gates = []
        elif self.form.fixed_gates:
            gates = fewest_gates(matrix, self.form.fixed_gates)
        else:
            gates = self.form.gates(self.form.general, euler_angles(matrix).tolist())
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

    def idle_neighbors(self, busy: set[int], used: set[int]) -> list[int]:
        """Return the qubits of `used` that are coupled to a busy one, and are not busy."""
        return sorted({n for qubit in busy for n in self.coupled.get(qubit, ())} & used - busy)
