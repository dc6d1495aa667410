"""Tell the delays that a scheduler added from those that are part of the experiment.

A scheduler pads each qubit's idle time with delays, or with a decoupling sequence. Twirling puts
barriers between layers, and then idle windows that ran side by side would run one after another.
So the padding is taken out, and each layer is padded by itself. A window that decides when the
next gate starts is part of the experiment, and stays.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .gate_set import VIRTUAL, Durations
from .operations import Kind, Op, is_event, qubits_in_use, split_readout


@dataclass(frozen=True)
class Padding:
    """The padding that was taken out of a circuit.

    Attributes:
        qubits: The qubits in use that had padding of fixed lengths.
        decoupled: The qubits in use that had decoupling pulses, in that padding or between
            ``stretch`` delays.
        window: The fixed delays and the pulses of one decoupled window, or nothing.
    """

    qubits: tuple[int, ...] = ()
    decoupled: tuple[int, ...] = ()
    window: tuple[Op, ...] = field(default=(), compare=False)


def _identity_prefix(ops: Sequence[Op], run: Sequence[int]) -> int:
    """Return the length of the longest start of a run that ends in a delay and is the identity."""
    product = np.eye(2)
    length = 0
    for count, op in enumerate((ops[position] for position in run), start=1):
        if op.name == "delay":
            length = count if abs(np.trace(product)) > 2 - 1e-9 else length
        elif op.item.is_standard_gate() and not op.item.is_parameterized():
            product = op.item.matrix @ product
        else:
            break
    return length


def _idle_positions(ops: Sequence[Op]) -> set[int]:
    """Return the places of the delays, and of the decoupling pulses between them."""
    runs: list[list[int]] = []
    growing: dict[int, list[int]] = {}
    for position, op in enumerate(ops):
        if op.name == "delay" and op.qubits[0] not in growing:
            runs.append(growing.setdefault(op.qubits[0], []))
        for qubit in growing.keys() & op.qubits:
            if op.name == "delay" or op.kind is Kind.ONE:
                growing[qubit].append(position)
            else:
                del growing[qubit]
    idle: set[int] = set()
    for run in runs:
        while run:
            length = _identity_prefix(ops, run) if ops[run[0]].name == "delay" else 0
            idle.update(run[:length])
            run = run[max(length, 1) :]
    return idle


class _Timeline:
    """Follows each qubit's clock, to find the windows in which it only waits for other qubits.

    Attributes:
        padding: For each such window, the positions of its ops.
        kept_seconds: The total length of all other windows.
        scheduled: False once a qubit was seen to idle without a delay.
    """

    def __init__(self, durations: Durations) -> None:
        self.padding: list[list[int]] = []
        self.kept_seconds, self.scheduled = 0.0, True
        self._tolerance = (durations.grid + 0.5) * durations.dt
        self._clock: dict[int, float] = defaultdict(float)
        self._window: dict[int, list[int]] = defaultdict(list)
        self._waited: dict[int, float] = defaultdict(float)
        self._placed: set[int] = set()  # Qubits whose clock is tied to the others'.

    def wait(self, qubit: int, position: int, seconds: float) -> None:
        self._window[qubit].append(position)
        self._waited[qubit] += seconds
        self._placed.add(qubit)

    def meet(self, qubits: Sequence[int], seconds: float, *, last: bool = False) -> None:
        """Start an op once all its qubits have arrived."""
        waited = {q: self._waited.pop(q, 0.0) for q in qubits}
        arrival = {q: self._clock[q] + waited[q] for q in qubits}
        start = max(arrival.values(), default=0.0)
        latest = [q for q in qubits if arrival[q] > start - self._tolerance]
        self.scheduled &= last or self._placed.isdisjoint(set(qubits).difference(latest))
        needed = min((waited[q] for q in latest), default=0.0)
        for qubit in qubits:
            if window := self._window.pop(qubit, None):
                decides = qubit in latest and waited[qubit] < needed + self._tolerance
                if decides and needed > self._tolerance:
                    self.kept_seconds += waited[qubit]
                else:
                    self.padding.append(sorted(window))
            self._clock[qubit] = start + seconds
        if len(qubits) > 1:
            self._placed.update(qubits)


def _follow(
    ops: Sequence[Op],
    order: Iterable[int],
    idle: set[int],
    durations: Durations,
    *,
    timed_pulses: bool = True,
) -> _Timeline:
    timeline = _Timeline(durations)
    used = qubits_in_use(ops)
    used |= {q for op in set(ops) if op.kind is Kind.IRREVERSIBLE for q in op.qubits}
    for position in order:
        op = ops[position]
        qubits = [qubit for qubit in op.qubits if qubit in used]
        if qubits and position in idle:
            timed = timed_pulses or op.name == "delay"
            timeline.wait(qubits[0], position, timed * durations.of(op))
        elif qubits:
            timeline.meet(qubits, durations.of(op))
        elif op.name == "delay" or position in idle:
            timeline.padding.append([position])
    timeline.meet(sorted(used), 0.0, last=True)
    return timeline


def _has_durations(ops: Sequence[Op], durations: Durations) -> bool:
    """Tell whether the target reports how long the circuit's two-qubit gates take."""
    gates = (op for op in set(ops) if op.kind is Kind.TWO)
    return all(durations.reported(op.name, op.qubits) is not None for op in gates)


def _has_pulses(ops: Sequence[Op], window: Iterable[int]) -> bool:
    return any(ops[i].kind is Kind.ONE and ops[i].name not in VIRTUAL for i in window)


def _decoupling_in_idle_time(
    ops: Sequence[Op], idle: set[int], durations: Durations
) -> list[list[int]]:
    """Return the decoupling sequences that fit in time that their qubit would wait anyway.

    Dynamic circuits are often decoupled only during their measurements, and not scheduled. The
    pulses are not timed, because Runtime's pass can add them on top of delays that fill the wait.
    """
    positions = range(len(ops))
    early, late = (
        _follow(ops, order, idle, durations, timed_pulses=False).padding
        for order in (positions, positions[::-1])
    )
    return [window for window in (*early, *late) if _has_pulses(ops, window)]


def remove_padding(
    ops: Sequence[Op], durations: Durations, *, decouples: bool = False
) -> tuple[list[Op], Padding]:
    """Return a scheduled circuit without its padding. Any other circuit keeps its delays.

    `decouples` says that the caller puts pulses of its own into a dynamic circuit. The decoupling
    sequences of such a circuit are then taken out even if it was not scheduled.
    """
    if all(op.name != "delay" for op in set(ops)) or not _has_durations(ops, durations):
        return list(ops), Padding()
    idle = _idle_positions(ops)
    positions = range(len(ops))
    # Padding comes before a gate if gates were scheduled early, and after it if they were late.
    timelines = [_follow(ops, order, idle, durations) for order in (positions, positions[::-1])]
    scheduled = [timeline for timeline in timelines if timeline.scheduled]
    if scheduled:
        windows = min(scheduled, key=lambda timeline: timeline.kept_seconds).padding
    elif decouples and any(map(is_event, set(split_readout(ops)[0]))):
        windows = _decoupling_in_idle_time(ops, idle, durations)
    else:
        return list(ops), Padding()
    removed = {position for window in windows for position in window}
    kept = [op for position, op in enumerate(ops) if position not in removed]
    used = qubits_in_use(kept)
    pulsed = [window for window in windows if _has_pulses(ops, window)]
    padded, decoupled = (
        tuple(sorted({ops[window[0]].qubits[0] for window in chosen} & used))
        for chosen in (windows, pulsed)
    )
    if not scheduled:  # The layers of a circuit that was not padded need no delays either.
        return kept, Padding(decoupled=decoupled)
    return kept, Padding(padded, decoupled, tuple(ops[i] for i in min(pulsed, key=len, default=())))


def padding_notices(ops: Sequence[Op], durations: Durations) -> list[str]:
    """Return a warning if a circuit looks scheduled, and its padding cannot be recognised."""
    lengths = {op.signature for op in set(ops) if op.name == "delay"}
    if len(lengths) <= 3 or _has_durations(ops, durations):
        return []
    return [
        "The circuit has many delays, and without the device's durations padding cannot be "
        "told from the experiment's own. All are kept, and add up between the twirled layers. "
        "If the circuit was scheduled, give target=backend.target, or schedule it afterwards."
    ]
