"""How large and how long a template is."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..passes.rules.forms import Sequence1q
from ..passes.rules.gate_set import GateSet
from ..passes.rules.operations import Op
from ..passes.rules.timing import VIRTUAL
from ..passes.rules.twirl_plan import Slot

#: What an instruction counts towards the service's limit on each of its qubits. Others count 5.
_CONTROL = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "rx": 2, "measure": 10}


@dataclass(frozen=True)
class Size:
    """The size of one row of a template.

    Attributes:
        control_instructions: Those of the busiest qubit.
        windows: The most stretches in which one qubit can be idle.
        seconds: From the first gate to the end of the readout.
        fixed_angles: The numbers in the circuit that are not parameters.
    """

    control_instructions: int
    windows: int
    seconds: float
    fixed_angles: int


def _seconds(steps: Sequence[Op | Slot], pulses: Mapping[Slot, int], gates: GateSet) -> float:
    durations = gates.durations
    clock = [0.0] * len(gates.wires)
    pulse = [durations.pulse(qubit) for qubit in range(len(clock))]
    for step in steps:
        if isinstance(step, Op):
            end = max(map(clock.__getitem__, step.qubits)) + durations.of(step)
            for qubit in step.qubits:
                clock[qubit] = end
        elif step in pulses:
            clock[step.qubit] += pulses[step] * pulse[step.qubit]
        else:
            clock[step.qubit] += sum(map(durations.of, step.gates))
    return max(clock)


def measure_size(
    steps: Sequence[Op | Slot],
    plain: Counter[Op],
    members: Sequence[tuple[Sequence1q, Sequence[Slot]]],
    gates: GateSet,
    qubits: Sequence[int],
) -> Size:
    """Return the size of a plan, given its `plain` ops and the slots of each gate sequence."""
    control, windows = np.zeros((2, len(gates.wires)), int)
    for op, count in plain.items():
        control[list(op.qubits)] += count * _CONTROL.get(op.name, 5)
        windows[list(op.qubits)] += count * (len(op.qubits) > 1 or op.name == "barrier")
    pulses: dict[Slot, int] = {}
    for sequence, slots in members:
        pulses |= dict.fromkeys(slots, sum(name not in VIRTUAL for name, _ in sequence))
        each = sum(_CONTROL.get(name, 5) for name, _ in sequence)
        control += each * np.bincount(
            np.array([s.qubit for s in slots], int), minlength=len(control)
        )
    return Size(
        control_instructions=int(control.max()) + _CONTROL["measure"],
        windows=int(windows.max()) + 2,
        seconds=_seconds(steps, pulses, gates) + max(map(gates.durations.readout, qubits)),
        fixed_angles=sum(count * len(op.item.params) for op, count in plain.items()),
    )
