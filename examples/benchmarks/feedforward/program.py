"""A native dynamic circuit, scheduled, as the arrays that the simulators run.

Every instruction starts as soon as its qubits are free, and a gate acts at the middle of its
duration. A qubit's decay starts with its first instruction. An `if` waits for all qubits of the
device, and stops them for the latency and then for its longer block, whichever block is taken.

A *run* is all that happens to one qubit between two of its cz gates, measurements, resets or
blocks. No noise couples waiting qubits, so a simulator can take a whole run at once.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from physical.timeline import Angles
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from feedforward.conditions import stack_code
from feedforward.noise import DT, Noise

#: The kinds of step in a run. A step waits for `seconds`, and then applies its gate.
WAIT, RZ, SX, X = range(4)
STEP = np.dtype([("kind", "i8"), ("angle", "i8"), ("seconds", "f8")])
#: The kinds of operation, with the fields that each uses:
#: `RUN` takes the qubit `a` through the steps from `start` to `stop`.
#: `CZ` acts on `a` and `b`, with the coupler number `start`.
#: `COLLAPSE` measures or resets `a`, with the outcomes number `start`, into the bit `b` or -1.
#: `BRANCH` skips `b` operations unless the code from `start` to `stop` holds.
#: `SKIP` skips `b` operations.
RUN, CZ, COLLAPSE, BRANCH, SKIP = range(5)
OPERATION = np.dtype([(name, "i8") for name in ("kind", "a", "b", "start", "stop")])
#: The columns of `Program.qubits`. The first three are rates.
RELAXATION, DECOHERENCE, DETUNING, PREPARATION, PULSE_ERROR = range(5)
_UNITS = {"dt": DT, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


@dataclass(frozen=True)
class Program:
    """A circuit on a device. Only the qubits in use are numbered.

    Attributes:
        operations: Of type `OPERATION`.
        steps: Of type `STEP`.
        angles: What the `angle` of a step refers to.
        code: Shape (instructions, 2): the conditions, for `conditions.holds`.
        qubits: Shape (qubits, 5): 1/T1, 1/T2, detuning, preparation error and pulse error.
        couplers: Shape (couplers, 2): the Pauli error and the phase error.
        outcomes: Shape (kinds, 2, 4): for a qubit in 0 and in 1, the cumulative probabilities of
            2·recorded + after.
        seconds: The circuit's duration.
    """

    operations: np.ndarray
    steps: np.ndarray
    angles: Angles
    code: np.ndarray
    qubits: np.ndarray
    couplers: np.ndarray
    outcomes: np.ndarray
    num_clbits: int
    seconds: float


@dataclass
class _Track:
    """The circuit itself, or one block of an `if`, as far as it has been scheduled.

    Attributes:
        free: When each qubit's last instruction ends.
        decayed: Until when each qubit's decay has been written down, once it has started.
        runs: The steps of each qubit's unfinished run.
    """

    free: list[float]
    decayed: dict[int, float] = field(default_factory=dict)
    runs: dict[int, list[tuple]] = field(default_factory=lambda: defaultdict(list))
    operations: list[tuple] = field(default_factory=list)

    def waited(self, qubit: int, time: float) -> float:
        """Return the decay that is due until `time`, which the caller must write down."""
        seconds = time - self.decayed.get(qubit, time)
        self.decayed[qubit] = time
        return seconds


class _Scheduler:
    def __init__(self, circuit: QuantumCircuit, noise: Noise) -> None:
        self.noise, self.angles = noise, Angles(circuit)
        self.clbits = {bit: i for i, bit in enumerate(circuit.clbits)}
        self.steps: list[tuple] = []
        self.code: list[tuple[int, int]] = []
        self.places: dict[int, int] = {}
        self.collapses: dict[tuple[int, str], int] = {}
        self.main = _Track([0.0] * circuit.num_qubits)
        self.follows_if = False

    def place(self, qubit: int) -> int:
        return self.places.setdefault(qubit, len(self.places))

    def finish_run(self, track: _Track, qubit: int, time: float) -> None:
        run = track.runs.pop(qubit, [])
        if (seconds := track.waited(qubit, time)) > 0:
            run.append((WAIT, 0, seconds))
        if run:
            start = len(self.steps)
            self.steps += run
            track.operations.append((RUN, self.place(qubit), 0, start, len(self.steps)))

    def add(self, track: _Track, circuit: QuantumCircuit, qubits: Any) -> None:
        """Schedule a circuit whose qubits are these of the device."""
        index, free = dict(zip(circuit.qubits, qubits, strict=True)), track.free
        for item in circuit.data:
            name, on = item.name, [index[qubit] for qubit in item.qubits]
            if name == "rz":
                track.runs[on[0]].append((RZ, self.angles.number(item.params[0]), 0.0))
            elif name in ("sx", "x"):
                seconds = self.noise.qubits[on[0]].seconds[name]
                waited = track.waited(on[0], free[on[0]] + seconds / 2)
                track.runs[on[0]].append((SX if name == "sx" else X, 0, waited))
                free[on[0]] += seconds
            elif name == "barrier":
                time = max(free[qubit] for qubit in on)
                for qubit in on:
                    free[qubit] = time
            elif name == "delay":
                if item.operation.unit not in _UNITS:
                    raise ValueError("The device takes only delays of a fixed duration.")
                free[on[0]] += item.params[0] * _UNITS[item.operation.unit]
            elif name == "id":
                free[on[0]] += self.noise.qubits[on[0]].seconds[name]
            elif name == "cz" and abs(on[0] - on[1]) == 1:
                self.add_cz(track, *on)
            elif track is not self.main:
                raise ValueError(f"The device has no '{name}' on the qubits {on} inside an if.")
            elif name == "if_else":
                self.add_if(item, on)
            elif len(on) == 1 and name in self.noise.qubits[on[0]].seconds:
                self.add_collapse(item, on[0])
            else:
                raise ValueError(f"The device has no '{name}' on the qubits {on}.")

    def add_cz(self, track: _Track, a: int, b: int) -> None:
        start, seconds = max(track.free[a], track.free[b]), self.noise.couplers[min(a, b)].seconds
        for qubit in (a, b):
            self.finish_run(track, qubit, start + seconds / 2)
            track.free[qubit] = start + seconds
        track.operations.append((CZ, self.place(a), self.place(b), min(a, b), 0))
        self.follows_if &= track is not self.main

    def add_collapse(self, item: CircuitInstruction, qubit: int) -> None:
        track = self.main
        self.finish_run(track, qubit, track.free[qubit])
        kind = self.collapses.setdefault((qubit, item.name), len(self.collapses))
        bit = self.clbits[item.clbits[0]] if item.clbits else -1
        track.operations.append((COLLAPSE, self.place(qubit), bit, kind, 0))
        track.free[qubit] += self.noise.qubits[qubit].seconds[item.name]
        track.decayed[qubit] = track.free[qubit]  # Its outcomes include its decay meanwhile.
        self.follows_if = False

    def add_if(self, item: CircuitInstruction, qubits: list[int]) -> None:
        main, operation = self.main, item.operation
        share = self.noise.chained_latency if self.follows_if else 1
        start = max(main.free) + share * self.noise.latency
        taken, other = (
            _Track([start] * len(main.free), dict.fromkeys(qubits, start)) for _ in "01"
        )
        for track, block in zip((taken, other), operation.blocks, strict=False):
            self.add(track, block, qubits)
        end = max(taken.free + other.free)
        # A qubit without a gate in either block only waits, and its run goes on.
        for qubit in qubits:
            if any(qubit in each.runs or each.decayed[qubit] > start for each in (taken, other)):
                self.finish_run(main, qubit, start)
                self.finish_run(taken, qubit, end)
                self.finish_run(other, qubit, end)
                main.decayed[qubit] = end
        first = len(self.code)
        self.code += stack_code(operation.condition, self.clbits)
        main.operations.append((BRANCH, 0, len(taken.operations) + 1, first, len(self.code)))
        main.operations += [*taken.operations, (SKIP, 0, len(other.operations), 0, 0)]
        main.operations += other.operations
        main.free[:] = [end] * len(main.free)
        self.follows_if = True


def schedule(circuit: QuantumCircuit, noise: Noise) -> Program:
    """Schedule a native circuit. Runs after a qubit's last measurement or cz are left out."""
    if circuit.num_qubits > len(noise.qubits):
        raise ValueError(f"The device has {len(noise.qubits)} qubits, not {circuit.num_qubits}.")
    done = _Scheduler(circuit, noise)
    done.add(done.main, circuit, range(circuit.num_qubits))
    used = [noise.qubits[qubit] for qubit in done.places]
    qubits = [(1 / q.t1, 1 / q.t2, q.detuning, q.preparation, q.pulse_error) for q in used]
    outcomes = [noise.qubits[qubit].outcomes(name) for qubit, name in done.collapses]
    return Program(
        np.array(done.main.operations, OPERATION),
        np.array(done.steps, STEP),
        done.angles,
        np.array(done.code, np.int64).reshape(-1, 2),
        np.array(qubits, float).reshape(-1, 5),
        np.array([(c.pauli_error, c.phase) for c in noise.couplers], float).reshape(-1, 2),
        np.reshape(outcomes, (-1, 2, 4)).cumsum(axis=2),
        circuit.num_clbits,
        max(done.main.free),
    )
