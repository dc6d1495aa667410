"""How long instructions take on a device."""

from __future__ import annotations

import math

from qiskit.transpiler import Target

from .operations import Kind, Op

#: What gates and the readout are taken to last where the target does not say.
TYPICAL_PULSE = 3.5e-8
TYPICAL_GATE = 3e-7
TYPICAL_READOUT = 2e-6
#: About how long IBM's devices take to act on a measured bit. No target says.
FEED_FORWARD = 6e-7
#: Gates that only change a phase, and so take no pulse and no time.
VIRTUAL = frozenset({"rz", "p", "u1", "z", "s", "sdg", "t", "tdg"})
#: IBM's sample time, and the seconds of the other units of a delay.
_SECONDS = {"dt": 2e-9, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Durations:
    """A target's durations in seconds, with typical ones where it has none.

    Attributes:
        dt: The device's sample time.
        grid: The samples of which every start time is a multiple.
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

    def pulse(self, qubit: int) -> float:
        """Return the duration of one pulse."""
        return self.reported("sx", (qubit,)) or TYPICAL_PULSE

    def readout(self, qubit: int) -> float:
        """Return the duration of a measurement."""
        return self.reported("measure", (qubit,)) or TYPICAL_READOUT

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
        if op.name == "barrier" or not op.qubits:
            return 0.0
        if op.kind is Kind.BRANCH:
            return FEED_FORWARD
        if (reported := self.reported(op.name, op.qubits)) is not None:
            return reported
        if op.kind is Kind.ONE:
            return 0.0 if op.name in VIRTUAL else TYPICAL_PULSE
        return TYPICAL_READOUT if op.kind is Kind.IRREVERSIBLE else TYPICAL_GATE
