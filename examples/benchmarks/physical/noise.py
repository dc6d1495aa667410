"""The physical noise of a device: its real calibration, completed with synthetic parts.

Every gate acts at the middle of its duration, and qubits relax, dephase and precess all the time,
during gates too. A gate's Pauli error is what its calibrated error leaves after that decay and the
gate's coherent error are taken off, so that nothing is counted twice.

Paulis are numbered I, X, Y, Z, and a pair of them is 4·first + second. Times are in seconds.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime import fake_provider

#: The range of the synthetic coherent errors of gates and of x pulses, in radians.
COHERENT_ANGLES = (0.005, 0.03)
#: The range of the synthetic probability that a qubit starts in 1.
PREPARATION_ERRORS = (0.001, 0.004)
#: The standard deviation of the synthetic detuning, in hertz.
DETUNING = 3e3
#: The range of the synthetic share by which an rzz turns too far.
RZZ_EXCESS = (0.01, 0.03)
#: The standard deviation of the logarithm of a reported figure over the true one.
STALENESS = 0.2
#: Where a device reports a static ZZ of 0, it is drawn from those of this device of its family.
_ZZ_SOURCE = {
    "FakeKingston": "FakeBoston",
    "FakeBoston": "FakeBoston",
    "FakeMiami": "FakeBerlin",
    "FakeBerlin": "FakeBerlin",
}
#: A broken gate reports an error of 1, and is simulated with this one.
_BROKEN_ERROR = 0.4
#: The pulses, each with the angle at which its error is calibrated.
PULSES = {"sx": np.pi / 2, "x": np.pi, "rx": np.pi / 2}

_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
#: Shape (16, 16): 1 where two pairs of Paulis anticommute.
ANTICOMMUTE = (1 - np.kron(_SIGNS, _SIGNS)) // 2


@dataclass(frozen=True)
class Qubit:
    """One qubit's noise.

    Attributes:
        detuning: In radians a second.
        preparation: The probability of starting in 1.
        readout: The probabilities of misreading a 0 and a 1, without the preparation error.
        excess: The share by which a pulse turns too far.
        depolarizing: For each pulse, the exponent by which it shrinks the Bloch vector.
    """

    t1: float
    t2: float
    detuning: float
    preparation: float
    readout: tuple[float, float]
    excess: float
    depolarizing: dict[str, float]


@dataclass(frozen=True)
class Gate:
    """The errors that follow a cz or an rzz, with the lower qubit first.

    Attributes:
        excess: The share by which the ZZ rotation turns too far.
        phases: The angles of an rz on each qubit.
        rates: Shape (16,): the Pauli-Lindblad rate of each pair of Paulis.
    """

    excess: float
    phases: tuple[float, float]
    rates: np.ndarray


@dataclass(frozen=True)
class Noise:
    """What is true of a device. Pairs have the lower qubit first.

    Attributes:
        gates: By name and pair.
        static_zz: For each pair, how far one qubit's frequency shifts if the other is 1, in hertz.
    """

    qubits: list[Qubit]
    gates: dict[tuple[str, int, int], Gate]
    static_zz: dict[tuple[int, int], float]

    def incoherent(self) -> Noise:
        """Return this noise without its coherent parts."""
        return Noise(
            [replace(qubit, detuning=0.0, excess=0.0) for qubit in self.qubits],
            {key: Gate(0.0, (0.0, 0.0), gate.rates) for key, gate in self.gates.items()},
            {},
        )


@cache
def _backend(name: str) -> Any:
    return getattr(fake_provider, name)()


@cache
def _properties(name: str) -> Any:
    return _backend(name).properties()


@cache
def _calibrated_gates(name: str) -> dict[tuple[str, tuple[int, ...]], tuple[float, float]]:
    """Return each gate's error and duration. A backend's target leaves out rx and rzz."""
    found = {}
    for gate in _properties(name).gates:
        if gate.gate in (*PULSES, "id", "cz", "rzz"):
            figures = {each.name: each.value for each in gate.parameters}
            key = gate.gate, tuple(sorted(gate.qubits))
            found[key] = figures["gate_error"], figures["gate_length"] * 1e-9
    return found


def _calibrated_zz(name: str) -> dict[tuple[int, int], float]:
    general = {each.name: each.value for each in _properties(name).general}
    pairs = sorted(pair for gate, pair in _calibrated_gates(name) if gate == "cz")
    return {(a, b): 1e9 * general.get(f"zz_{a}{b}", general.get(f"zz_{b}{a}", 0)) for a, b in pairs}


def decay_error(t1: float, t2: float, seconds: float) -> float:
    """Return the process infidelity of a qubit's relaxation and dephasing."""
    return 1 - (1 + np.exp(-seconds / t1) + 2 * np.exp(-seconds / t2)) / 4


def _coherent_angles(count: int, room: float, rng: np.random.Generator) -> np.ndarray:
    """Draw angles, and shrink them if their process infidelity Σθ²/4 would exceed `room`."""
    angles = rng.uniform(*COHERENT_ANGLES, count) * rng.choice([-1, 1], count)
    return angles * min(1, np.sqrt(max(room, 0) / np.sum(angles**2 / 4)))


def _qubit(name: str, index: int, rng: np.random.Generator) -> Qubit:
    known = {k: v for k, (v, _) in _properties(name).qubit_property(index).items()}
    t1 = known.get("T1", 1e-5)  # Only a broken qubit has none.
    t2 = min(known.get("T2", t1), 2 * t1)
    room = {}
    for pulse in PULSES:
        error, seconds = _calibrated_gates(name)[pulse, (index,)]
        room[pulse] = 3 / 2 * min(error, _BROKEN_ERROR) - decay_error(t1, t2, seconds)
    excess = _coherent_angles(1, room["x"], rng)[0] / np.pi
    pauli = {p: max(room[p] - (excess * angle) ** 2 / 4, 0) for p, angle in PULSES.items()}
    preparation = rng.uniform(*PREPARATION_ERRORS)
    # The calibrated readout errors include the preparation error.
    misread = known["prob_meas1_prep0"], known["prob_meas0_prep1"]
    return Qubit(
        t1,
        t2,
        2 * np.pi * rng.normal(0, DETUNING),
        preparation,
        tuple(max(error - preparation, error / 4) for error in misread),
        excess,
        {pulse: -np.log(1 - 4 / 3 * error) for pulse, error in pauli.items()},
    )


def _gate(
    name: str, error: float, seconds: float, qubits: list[Qubit], rng: np.random.Generator
) -> Gate:
    room = 5 / 4 * min(error, _BROKEN_ERROR)
    room -= sum(decay_error(qubit.t1, qubit.t2, seconds) for qubit in qubits)
    if name == "rzz":
        turn = rng.uniform(*RZZ_EXCESS) * np.pi / 2
        phases = _coherent_angles(2, room - turn**2 / 4, rng)
    else:
        turn, *phases = _coherent_angles(3, room, rng)
    pauli = max(room - np.sum(np.square([turn, *phases])) / 4, 0)
    # The detuning goes on during the gate, and its phase is part of the gate's coherent error.
    phases = np.subtract(phases, [qubit.detuning * seconds for qubit in qubits])
    # IZ, ZI and ZZ are on average three times as likely as the other Paulis.
    shares = rng.dirichlet([6 if pair in (3, 12, 15) else 2 for pair in range(1, 16)])
    return Gate(turn / (np.pi / 2), tuple(phases), -np.log(1 - pauli) * np.r_[0, shares])


@cache
def _whole_noise(name: str) -> Noise:
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    qubits = [_qubit(name, index, rng) for index in range(_backend(name).num_qubits)]
    gates = {
        (gate, *pair): _gate(gate, *figures, [qubits[q] for q in pair], rng)
        for (gate, pair), figures in sorted(_calibrated_gates(name).items())
        if len(pair) == 2
    }
    known = [zz for zz in _calibrated_zz(_ZZ_SOURCE[name]).values() if zz]
    return Noise(
        qubits, gates, {p: z or rng.choice(known) for p, z in _calibrated_zz(name).items()}
    )


def true_noise(name: str, qubits: Sequence[int] | None = None) -> Noise:
    """Return the noise of a fake backend, or of some `qubits` in ascending order, renumbered."""
    whole = _whole_noise(name)
    if qubits is None:
        return whole
    new = {qubit: i for i, qubit in enumerate(qubits)}
    return Noise(
        [whole.qubits[qubit] for qubit in qubits],
        {(n, new[a], new[b]): g for (n, a, b), g in whole.gates.items() if a in new and b in new},
        {(new[a], new[b]): z for (a, b), z in whole.static_zz.items() if a in new and b in new},
    )


def reported_target(
    name: str, qubits: Sequence[int] | None = None, fractional: bool = False
) -> Target:
    """Return the target that goes with `true_noise`: true durations, and stale errors."""
    real, noise = _backend(name).target, _whole_noise(name)
    new = {qubit: i for i, qubit in enumerate(qubits or range(real.num_qubits))}

    def stale(figure: float, *key: Any) -> float:
        rng = np.random.default_rng(zlib.crc32(repr((name, *key)).encode()))
        return 1.0 if figure >= 1 else min(figure * rng.lognormal(0, STALENESS), 0.99)

    times = [
        QubitProperties(stale(each.t1, "times", q), stale(each.t2, "times", q))
        for q, each in enumerate(noise.qubits)
        if q in new
    ]
    target = Target(name, len(new), real.dt, qubit_properties=times)
    standard = get_standard_gate_name_mapping()
    for gate in ("id", "sx", "x", "cz", *("rx", "rzz") * fractional):
        properties = {}
        for (each, where), (error, seconds) in _calibrated_gates(name).items():
            if each == gate and set(where) <= set(new):
                # A qubit's pulses come from one calibration, and so go stale together.
                reported = InstructionProperties(seconds, stale(error, where))
                there = tuple(new[qubit] for qubit in where)
                properties |= {there: reported, there[::-1]: reported}
        target.add_instruction(standard[gate], properties)
    target.add_instruction(
        standard["rz"], {(i,): InstructionProperties(0, 0) for i in new.values()}
    )
    target.add_instruction(Delay(Parameter("t")), {(i,): None for i in new.values()})
    readouts = {}
    for qubit, i in new.items():
        error = np.mean(noise.qubits[qubit].readout) + noise.qubits[qubit].preparation
        seconds = real["measure"][qubit,].duration
        readouts[i,] = InstructionProperties(seconds, stale(error, "measure", qubit))
    target.add_instruction(Measure(), readouts)
    return target
