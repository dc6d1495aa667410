"""The errors and durations that a device reports, as rates of decay."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..passes.rules.gate_set import GateSet
from ..passes.rules.operations import Kind, Op, read_branches, wires_of
from ..passes.rules.timing import FEED_FORWARD
from .layers import Step, Wait

#: What a two-qubit gate, a pulse and a qubit are taken to be like where the target does not say.
TYPICAL_ERROR = 0.006
TYPICAL_PULSE_ERROR = 0.0003
TYPICAL_COHERENCE = 1e-4
_FOLDED = (Kind.TWO, Kind.OPAQUE, Kind.BRANCH)


class StepNoise(NamedTuple):
    """A step's rate, and the seconds that it keeps other qubits waiting."""

    rate: float
    seconds: float


class ReportedNoise:
    """A target's errors, as the rates at which they wear down a Pauli that they touch.

    Attributes:
        reported: False once a gate was met whose error had to be guessed.
        slots: Shape (qubits,): the rate of a slot's two pulses.
        waiting: Shape (qubits,): the rate for each second.
        idling: Shape (qubits, 4): the same for each Pauli, numbered as `PAULIS`.
        readout: Shape (qubits,): the chance of a wrong reading, or 0 if it is not reported.
    """

    def __init__(self, gates: GateSet, width: int) -> None:
        self._target = target = gates.target
        self._durations, self.wires, self.reported = gates.durations, gates.wires, True
        self._known: dict[Step, StepNoise] = {}
        pulses = [self._error("sx", (q,), TYPICAL_PULSE_ERROR) for q in range(width)]
        self.slots = 4 * np.array(pulses)
        known = (target and target.qubit_properties) or [None] * width
        t1, t2 = (
            np.array([getattr(qubit, name, None) or TYPICAL_COHERENCE for qubit in known[:width]])
            for name in ("t1", "t2")
        )
        self.waiting = (1 / t1 + 2 / t2) / 3
        self.idling = np.column_stack([0 * t1, 1 / t2, 1 / t1, 1 / t2])
        self.readout = np.array([self._error("measure", (q,), 0.0) for q in range(width)])

    def _error(self, gate: str, qubits: tuple[int, ...], default: float) -> float:
        known = self._target is not None and gate in self._target
        value = getattr(self._target[gate].get(qubits), "error", None) if known else None  # type: ignore[index]
        return default if value is None else value

    def of(self, step: Step) -> StepNoise:
        """Return the noise of a step."""
        if step not in self._known:
            self._known[step] = self._wait(step) if isinstance(step, Wait) else self._gate(step)
        return self._known[step]

    def _gate(self, op: Op) -> StepNoise:
        if op.kind is Kind.BRANCH:  # Each branch is taken to run half of the time.
            inside = (inner for branch in read_branches(op, self.wires) for inner in branch.ops)
            return StepNoise(sum(self._gate(g).rate for g in inside if g.kind in _FOLDED) / 2, 0.0)
        error = self.reported_error(op)
        self.reported &= error is not None
        rate = 4 / 3 * (TYPICAL_ERROR if error is None else error)
        return StepNoise(rate, self._durations.reported(op.name, op.qubits) or 0.0)

    def _wait(self, wait: Wait) -> StepNoise:
        seconds = sum(self._durations.of(op) for op in wait.ops if op.name == "delay")
        pulses = sum(op.kind is Kind.ONE and op.name != "rz" for op in wait.ops)
        (qubit,) = wait.qubits
        return StepNoise(seconds * self.waiting[qubit] + pulses * self.slots[qubit] / 2, seconds)

    def reported_error(self, op: Op) -> float | None:
        """Return the error that the target gives a gate, a measurement or a reset, if it does."""
        error = self._error(op.name, op.qubits, np.nan)
        return None if np.isnan(error) else error

    def seconds_of_events(self, events: Sequence[Op]) -> float:
        """Return how long events take together. Without reported durations, that is no time."""
        clock: dict[int, float] = defaultdict(float)
        for op in events:
            own = self._durations.reported(op.name, op.qubits) or 0.0
            if op.kind is Kind.BRANCH:
                own = FEED_FORWARD * bool(self._durations.reported("measure", op.qubits[:1]))
            end = max(clock[wire] for wire in wires_of(op)) + own
            # Branches that read the same bit do not wait for each other.
            clock |= dict.fromkeys(op.qubits if op.kind is Kind.BRANCH else wires_of(op), end)
        return max(clock.values(), default=0.0)
