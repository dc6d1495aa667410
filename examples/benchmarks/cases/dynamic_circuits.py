"""Circuits with mid-circuit measurements, resets and feed-forward."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Clbit, Measure, Reset
from qiskit.circuit.classical import expr
from qiskit_ibm_runtime.circuit import MidCircuitMeasure, MidCircuitReset


def teleportation(padding: int = 0) -> QuantumCircuit:
    """Send ry(0.8)|0⟩ from qubit 0 to qubit 2. `padding` pairs of CX add gate noise."""
    circuit = QuantumCircuit(3, 2)
    circuit.ry(0.8, 0)
    circuit.h(1)
    for _ in range(1 + 2 * padding):
        circuit.cx(1, 2)
        circuit.barrier(1, 2)
    circuit.cx(0, 1)
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((1, 1)):
        circuit.x(2)
    with circuit.if_test((0, 1)):
        circuit.z(2)
    return circuit


def qubit_reuse(rounds: int = 3) -> QuantumCircuit:
    """A collision model: qubit 1 meets qubit 0 again and again, and is reset in between."""
    circuit = QuantumCircuit(2)
    circuit.ry(2.8, 0)
    for done in range(rounds):
        if done:
            circuit.reset(1)
        for angle in (0.1, 0.08, 0.06):
            circuit.rxx(angle, 0, 1)
            circuit.ryy(angle / 2, 0, 1)
            circuit.barrier()
    return circuit


def _read(circuit: QuantumCircuit, qubits: Iterable[int], name: str, fast: bool) -> list[Clbit]:
    """Measure qubits together into a new register, with `measure_2` if `fast`."""
    qubits = list(qubits)
    circuit.add_register(register := ClassicalRegister(len(qubits), name))
    circuit.barrier()
    for qubit, bit in zip(qubits, register, strict=True):
        circuit.append(MidCircuitMeasure() if fast else Measure(), [qubit], [bit])
    return list(register)


def _reset(circuit: QuantumCircuit, qubits: Iterable[int], fast: bool) -> None:
    """Reset qubits together, with `reset_2` if `fast`."""
    circuit.barrier()
    for qubit in qubits:
        circuit.append(MidCircuitReset() if fast else Reset(), [qubit])


def _parity(bits: Sequence[Clbit]) -> expr.Expr:
    return reduce(expr.bit_xor, bits[1:], expr.lift(bits[0]))


def teleportation_hops(hops: int = 3) -> QuantumCircuit:
    """Teleport a state back and forth between the qubits 0 and 2, resetting the other two."""
    circuit = QuantumCircuit(3)
    circuit.ry(1.0, 0)
    circuit.rz(0.7, 0)
    for hop in range(hops):
        source, goal = (2, 0) if hop % 2 else (0, 2)
        if hop:
            _reset(circuit, [1, goal], fast=True)
        circuit.h(1)
        circuit.cx(1, goal)
        circuit.cx(source, 1)
        circuit.h(source)
        phase, flip = _read(circuit, [source, 1], f"hop{hop}", fast=True)
        with circuit.if_test((flip, 1)):
            circuit.x(goal)
        with circuit.if_test((phase, 1)):
            circuit.z(goal)
    return circuit


def long_range_cnot(width: int, control: float = np.pi / 2, target: float = 0.0) -> QuantumCircuit:
    """A CNOT from the first to the last of an even number of qubits, in constant depth.

    The qubits between them hold Bell pairs. `control` and `target` are the angles of the ry that
    prepare the two ends. By default the result is a Bell pair.
    """
    if width < 4 or width % 2:
        raise ValueError(f"The width must be even and at least 4, not {width}.")
    circuit, last = QuantumCircuit(width), width - 1
    circuit.ry(control, 0)
    circuit.ry(target, last)
    for qubit in range(1, last, 2):
        circuit.h(qubit)
        circuit.cx(qubit, qubit + 1)
    for qubit in range(0, last, 2):
        circuit.cx(qubit, qubit + 1)
    circuit.h(range(2, last, 2))
    bits = _read(circuit, range(1, last), "links", fast=True)
    with circuit.if_test(_parity(bits[::2])):
        circuit.x(last)
    with circuit.if_test(_parity(bits[1::2])):
        circuit.z(0)
    return circuit


def measured_ghz() -> QuantumCircuit:
    """A GHZ state of five qubits from two parity measurements, with its ends then turned by ry.

    The measured qubits 1 and 3 are reset, and join the state.
    """
    circuit = QuantumCircuit(5)
    circuit.h([0, 2, 4])
    circuit.cx([0, 2], [1, 3])
    circuit.cx([2, 4], [1, 3])
    bits = _read(circuit, [1, 3], "parities", fast=False)
    with circuit.if_test((bits[0], 1)):
        circuit.x(2)
    with circuit.if_test(_parity(bits)):
        circuit.x(4)
    _reset(circuit, [1, 3], fast=False)
    circuit.cx([0, 2], [1, 3])
    circuit.ry(0.6, 0)
    circuit.ry(-0.5, 4)
    return circuit


def parity_checks(rounds: int = 3) -> QuantumCircuit:
    """Keep a|00⟩ + b|11⟩ on the qubits 0 and 2, by checking their parity on qubit 1.

    Before each round an rx partly flips qubit 2, and an odd parity flips it back.
    """
    circuit = QuantumCircuit(3)
    circuit.ry(1.0, 1)
    circuit.cx(1, [0, 2])
    circuit.cx(0, 1)
    for done in range(rounds):
        if done:
            _reset(circuit, [1], fast=False)
        circuit.rx(0.9, 2)
        circuit.cx([0, 2], 1)
        (odd,) = _read(circuit, [1], f"check{done}", fast=False)
        with circuit.if_test((odd, 1)):
            circuit.x(2)
    return circuit


def phase_estimation(phase: float = 0.66, digits: int = 3) -> QuantumCircuit:
    """Iterative phase estimation of p(2π·`phase`) on qubit 1, from the last binary digit on.

    Qubit 0 reads the digits, and is left holding the first one. Qubit 1 starts mostly in the
    eigenstate 1, and `phase` has more digits than are read, so no outcome is certain.
    """
    circuit = QuantumCircuit(2)
    circuit.ry(2.5, 1)
    known: list[Clbit] = []
    for done in range(digits):
        if done:
            _reset(circuit, [0], fast=True)
        circuit.h(0)
        circuit.cp(2 * np.pi * phase * 2 ** (digits - 1 - done), 0, 1)
        for distance, bit in enumerate(reversed(known), 1):
            with circuit.if_test((bit, 1)):
                circuit.rz(-np.pi / 2**distance, 0)
        circuit.h(0)
        if done < digits - 1:
            known += _read(circuit, [0], f"digit{done}", fast=True)
    return circuit


def entangling_branches(rounds: int = 2) -> QuantumCircuit:
    """Qubit 0 is measured again and again, and chooses which pair of the other three interacts."""
    circuit = QuantumCircuit(4)
    circuit.ry(0.9, 1)
    circuit.ry(0.5, 2)
    circuit.ry(1.1, 3)
    for done in range(rounds):
        if done:
            _reset(circuit, [0], fast=False)
        circuit.ry(1.2, 0)
        circuit.cx(1, 0)
        (bit,) = _read(circuit, [0], f"choice{done}", fast=True)
        with circuit.if_test((bit, 1)) as otherwise:
            circuit.rxx(0.5, 1, 2)
        with otherwise:
            circuit.rzz(0.4, 2, 3)
    return circuit
