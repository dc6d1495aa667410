"""Take a circuit's ``stretch`` delays out, with the decoupling pulses between them.

A stretch fills whatever idle time a qubit has, so it is padding, and says nothing about the
experiment. A *window* is a qubit's stretch delays with the one-qubit gates between them, such as
delay(s), x, delay(2s), x, delay(s). Its gates must multiply to the identity.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Qubit
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ..exceptions import CircuitError
from .gate_set import VIRTUAL


def remove_stretches(
    circuit: QuantumCircuit, numbers: Sequence[int] | None = None
) -> tuple[QuantumCircuit, set[int]]:
    """Return a circuit without its stretches and their windows, and the qubits that had pulses.

    Args:
        circuit: A circuit whose only control flow is ``if``.
        numbers: The number of each of the circuit's qubits. By default its index.

    Raises:
        CircuitError: For a window that is not the identity.
    """
    if not _has_stretches(circuit):
        return circuit, set()
    number_of = dict(zip(circuit.qubits, numbers or range(circuit.num_qubits), strict=True))
    items = list(circuit.data)
    removed: set[int] = set()
    decoupled: set[int] = set()
    for qubit, run in _runs(items):
        for place in _in_windows([items[position] for position in run], number_of[qubit]):
            item = items[run[place]]
            if item.name != "delay" or _stretches(item):  # A fixed delay is the experiment's own.
                removed.add(run[place])
            if item.name not in {"delay", "id", *VIRTUAL}:
                decoupled.add(number_of[qubit])
    kept = circuit.copy_empty_like(vars_mode="drop")
    for position, item in enumerate(items):
        if item.is_control_flow():
            inner = [number_of[qubit] for qubit in item.qubits]
            found = [remove_stretches(block, inner) for block in item.operation.blocks]
            decoupled.update(*(qubits for _, qubits in found))
            operation = item.operation.replace_blocks([block for block, _ in found])
            kept.append(operation, item.qubits, item.clbits)
        elif position not in removed:
            kept._append(item)
    return kept, decoupled


def _has_stretches(circuit: QuantumCircuit) -> bool:
    if circuit.num_stretches or not circuit.has_control_flow_op():
        return bool(circuit.num_stretches)
    branches = (item.operation for item in circuit.data if item.is_control_flow())
    return any(_has_stretches(block) for branch in branches for block in branch.blocks)


def _stretches(item: CircuitInstruction) -> set[expr.Stretch]:
    """Return the stretches that the length of a delay depends on."""
    if item.name != "delay" or not isinstance(item.operation.duration, expr.Expr):
        return set()
    names = expr.iter_identifiers(item.operation.duration)
    return {name for name in names if isinstance(name, expr.Stretch)}


def _runs(items: Sequence[CircuitInstruction]) -> Iterator[tuple[Qubit, list[int]]]:
    """Yield the positions of each unbroken run of delays and one-qubit gates, with its qubit."""
    growing: dict[Qubit, list[int]] = defaultdict(list)
    for position, item in enumerate(items):
        if len(item.qubits) == 1 and (item.name == "delay" or isinstance(item.operation, Gate)):
            growing[item.qubits[0]].append(position)
        else:
            yield from ((qubit, growing.pop(qubit)) for qubit in item.qubits if qubit in growing)
    yield from growing.items()


def _is_identity(items: Sequence[CircuitInstruction]) -> bool:
    product = np.eye(2)
    for item in items:
        if item.name != "delay":
            try:
                product = Operator(item.operation).data @ product
            except (QiskitError, TypeError):  # It has no matrix, or an unbound parameter.
                return False
    return bool(np.allclose(product, product[0, 0] * np.eye(2), rtol=0, atol=1e-7))


def _in_windows(run: Sequence[CircuitInstruction], qubit: int) -> Iterator[int]:
    """Yield the places in a run that belong to its windows.

    A run can have several windows with other gates between them, if they share no stretch. Each
    is made as long as it can be. Its first or last pulse may lie outside its delays, as in
    delay(s), x, delay(s), x.
    """
    delays = {place: found for place, item in enumerate(run) if (found := _stretches(item))}
    last_use = {stretch: place for place, found in delays.items() for stretch in found}
    ends, reach = [], 0
    for place, found in delays.items():
        reach = max(reach, *map(last_use.__getitem__, found))
        if reach == place:
            ends.append(place + 1)
    done = 0
    while waiting := [place for place in delays if place >= done]:
        start, stops = waiting[0], [end for end in ends if end > done]
        following = next((place for place in waiting if place >= stops[0]), len(run))
        spans = [
            *(slice(start, stop) for stop in reversed(stops)),
            *(slice(start, stop + 1) for stop in range(stops[0], following)),
            *(slice(first, stops[0]) for first in reversed(range(done, start))),
        ]
        span = next((span for span in spans if _is_identity(run[span])), None)
        if span is None:
            gates = [item.name for item in run[start : stops[0]] if item.name != "delay"]
            raise CircuitError(
                f"The gates {gates} between the delays of the stretch "
                f"'{min(stretch.name for stretch in delays[start])}' on qubit {qubit} do not "
                "multiply to the identity, so they cannot be taken out as a decoupling sequence. "
                "Complete the sequence, or move the gates out from between those delays."
            )
        yield from range(span.start, span.stop)
        done = span.stop
