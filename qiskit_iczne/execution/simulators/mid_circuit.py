"""Dynamic circuits, with ``measure_2`` and ``reset_2`` written in instructions that Aer knows.

Aer has one readout error for each qubit, and gives it to every measurement of that qubit. So a
measurement with an error of its own copies the qubit onto a further one, the *pointer*. The copy is
flipped as often as the device misreads, and the pointer is measured in the qubit's place.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, IfElseOp, Instruction, Measure, Qubit, Reset
from qiskit.circuit.library import IGate
from qiskit.transpiler import Target
from qiskit_aer.noise import QuantumError

from ...circuits.conditions import on_parities
from ...circuits.control_flow import every_instruction

_NAMED = ("measure_", "reset_")


def for_aer(circuit: QuantumCircuit, target: Target, noisy: Collection[str]) -> QuantumCircuit:
    """Return a dynamic template's circuit as Aer can run it. See `with_plain_readings`."""
    plain = with_plain_readings(circuit, target, noisy)
    if not plain.has_control_flow_op():
        return plain
    # Aer has memory only up to the last bit that is written, and a condition may read a later one.
    plain, last = _without_indices(plain), Clbit()
    plain.add_bits([last])
    plain.measure(circuit.data[-1].qubits[0], last)
    return plain


def _without_indices(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a copy whose conditions name single bits, because Aer cannot index a register."""
    written = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "if_else":
            blocks = map(_without_indices, item.operation.blocks)
            condition = on_parities(item.operation.condition, {})
            written._append(item.replace(operation=IfElseOp(condition, *blocks)))
        else:
            written._append(item)
    return written


def with_plain_readings(
    circuit: QuantumCircuit, target: Target | None = None, noisy: Collection[str] = ()
) -> QuantumCircuit:
    """Return a circuit in which each measurement and each reset is one that Aer knows.

    Args:
        circuit: A template's circuit.
        target: The simulated device, which reports how often each instruction misreads.
        noisy: The instructions that the noise model lists. Their errors follow them, as a gate's
            do. Any other runs as ``measure`` or ``reset``, with the noise of that.
    """
    if not (names := _named_readings(circuit)):
        return circuit
    listed = names.intersection(noisy)
    misread = {
        (name, qubits[0]): reported.error
        for name in listed
        if name.startswith("measure") and target is not None and name in target
        for qubits, reported in target[name].items()
        if qubits and reported and reported.error is not None
    }
    return _Rewriter(listed, misread, [Qubit()] if misread else []).rewrite(
        circuit, range(circuit.num_qubits)
    )


def _named_readings(circuit: QuantumCircuit) -> set[str]:
    """Return the names of a circuit's measurements and resets that Aer does not know."""
    names = set(circuit.count_ops())
    if circuit.has_control_flow_op():
        names.update(item.name for item in every_instruction(circuit))
    return {name for name in names if name.startswith(_NAMED)}


@dataclass(frozen=True)
class _Rewriter:
    """Rewrites a circuit and its blocks.

    Attributes:
        listed: The instructions that have errors of their own in the noise model.
        misread: The chance of a wrong outcome, by instruction and qubit.
        pointer: The pointer, in a list that is empty if none is needed.
    """

    listed: set[str]
    misread: dict[tuple[str, int], float]
    pointer: list[Qubit]

    def rewrite(self, circuit: QuantumCircuit, places: Sequence[int]) -> QuantumCircuit:
        """Return the rewritten circuit. `places` are its qubits' numbers on the device."""
        written = circuit.copy_empty_like()
        written.add_bits(self.pointer)
        for item in circuit.data:
            if not item.is_control_flow() and not item.name.startswith(_NAMED):
                written._append(item)
                continue
            own = [places[circuit.find_bit(qubit).index] for qubit in item.qubits]
            if item.is_control_flow():
                blocks = [self.rewrite(block, own) for block in item.operation.blocks]
                qubits = [*item.qubits, *self.pointer]
                written.append(item.operation.replace_blocks(blocks), qubits, item.clbits)
            else:
                for step in self._steps(item, own[0]):
                    written._append(step)
        return written

    def _steps(self, item: CircuitInstruction, place: int) -> Iterator[CircuitInstruction]:
        if (chance := self.misread.get((item.name, place))) is not None:
            yield CircuitInstruction(_noisy_copy(chance), [*item.qubits, *self.pointer])
            yield CircuitInstruction(Measure(), self.pointer, item.clbits)
        elif item.clbits:
            yield CircuitInstruction(Measure(), item.qubits, item.clbits)
        if item.name.startswith(("reset", "measure_reset")):
            reset = _exact_reset() if item.name in self.listed else Reset()
            yield CircuitInstruction(reset, item.qubits)
        if item.name in self.listed:  # Aer finds a gate's errors by its label.
            yield CircuitInstruction(IGate(label=item.name), item.qubits)


@cache
def _exact_reset() -> Instruction:
    """Return a reset as a channel, to which a noise model adds nothing."""
    return QuantumError([(Reset(), 1)]).to_instruction()


@lru_cache(maxsize=1024)
def _noisy_copy(chance: float) -> Instruction:
    """Return a channel that copies its first qubit onto its second, wrongly with this chance."""
    right = QuantumCircuit(2)
    right.reset(1)
    right.cx(0, 1)
    wrong = right.copy()
    wrong.x(1)
    return QuantumError([(right, 1 - chance), (wrong, chance)]).to_instruction()
