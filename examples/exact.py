"""The noiseless value of an observable after a small circuit, which may be dynamic.

The density matrix is kept as a sum of pure states: one for each way that the measurements can go.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.circuit.library import XGate
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector

#: The bits that were read, and the state that goes with them. Its squared norm is their chance.
History = tuple[dict[int, int], Statevector]
_PROJECTORS = Operator([[1, 0], [0, 0]]), Operator([[0, 0], [0, 1]])


def _outcomes(state: Statevector, qubit: int) -> Iterator[tuple[int, Statevector]]:
    for outcome, projector in enumerate(_PROJECTORS):
        if (projected := state.evolve(projector, [qubit])).inner(projected).real > 1e-14:
            yield outcome, projected


def _run(
    circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int], histories: list[History]
) -> list[History]:
    place = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits], strict=True))
    for item in circuit.data:
        on, into = ([place[bit] for bit in bits] for bits in (item.qubits, item.clbits))
        before, histories = histories, []
        for bits, state in before:
            if item.name == "measure":
                histories += [(bits | {into[0]: o}, left) for o, left in _outcomes(state, *on)]
            elif item.name == "reset":
                found = _outcomes(state, *on)
                histories += [(bits, left.evolve(XGate(), on) if o else left) for o, left in found]
            elif item.name == "if_else":
                tested, wanted = item.operation.condition
                tested = [tested] if isinstance(tested, Clbit) else tested
                holds = sum(bits.get(place[bit], 0) << i for i, bit in enumerate(tested)) == wanted
                block = item.operation.params[0 if holds else 1]
                same = [(bits, state)]
                histories += same if block is None else _run(block, on, into, same)
            elif item.name in ("barrier", "delay"):
                histories.append((bits, state))
            else:
                histories.append((bits, state.evolve(item.operation, on)))
    return histories


def exact_value(circuit: QuantumCircuit, observable: SparsePauliOp | str) -> float:
    """Return the observable's value. Conditions must compare a bit or a register with a number."""
    start = [({}, Statevector.from_label("0" * circuit.num_qubits))]
    histories = _run(circuit, range(circuit.num_qubits), range(circuit.num_clbits), start)
    return sum(state.expectation_value(SparsePauliOp(observable)).real for _, state in histories)
