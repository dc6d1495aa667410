"""The noise of a line of qubits that measures, resets and branches, and what its target reports.

Qubits relax, dephase and precess all the time, during gates and their own measurements too. The
errors of `Qubit` and `Coupler` come on top of that decay, and the target reports the sum of both.
Times are in seconds.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from physical.noise import decay_error
from qiskit.circuit import Delay, IfElseOp, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.circuit import MidCircuitMeasure, MidCircuitReset

DT = 4e-9
#: The time from the start of an `if` to the start of its block.
LATENCY = 0.6e-6
SMALL_WIDTH = 6


@dataclass(frozen=True)
class Qubit:
    """One qubit's noise.

    Attributes:
        detuning: In radians a second.
        preparation: The probability of starting in 1.
        pulse_error: The probability of a random X, Y or Z after an sx or an x.
        misread: For each kind of measurement, the probabilities that a 0 and a 1 are recorded
            wrongly. That leaves the qubit as it is.
        left_excited: For each kind of reset, the probabilities that a 0 and a 1 end as 1.
        seconds: The duration of each instruction.
    """

    t1: float
    t2: float
    detuning: float
    preparation: float
    pulse_error: float
    misread: dict[str, tuple[float, float]]
    left_excited: dict[str, tuple[float, float]]
    seconds: dict[str, float]

    def outcomes(self, name: str) -> np.ndarray:
        """Return the probabilities of a measurement or a reset, as [before, recorded, after].

        A measured qubit relaxes for half of the duration before it is projected, and half after.
        Relaxation commutes with the projection, so both halves act on a classical bit.
        """
        if name in self.left_excited:
            return np.array([[[1 - p, p], [0, 0]] for p in self.left_excited[name]])
        kept = np.exp(-self.seconds[name] / 2 / self.t1)
        decay = np.array([[1, 0], [1 - kept, kept]])
        up, down = self.misread[name]
        return np.einsum("bm,mr,ma->bra", decay, [[1 - up, up], [down, 1 - down]], decay)

    def readout_errors(self, name: str) -> np.ndarray:
        """Return the probabilities that a measurement of 0 and of 1 gives the other bit."""
        return self.outcomes(name).sum(axis=2)[[0, 1], [1, 0]]


@dataclass(frozen=True)
class Coupler:
    """The cz of two neighbours.

    Attributes:
        pauli_error: The probability that one of the 15 Paulis follows, all being equally likely.
        phase: The state 11 gets the phase π + `phase`.
    """

    pauli_error: float
    phase: float
    seconds: float


@dataclass(frozen=True)
class Noise:
    """What is true of a device.

    Attributes:
        couplers: Number i joins the qubits i and i + 1.
        latency: The time for which an `if` stops all qubits before its block starts.
        chained_latency: The share of `latency` that an `if` takes when no measurement, reset or
            cz outside a block has come since the previous `if`.
        reported: The share of each error, and of 1/T1 and 1/T2, that the target reports.
    """

    qubits: list[Qubit]
    couplers: list[Coupler]
    latency: float = LATENCY
    chained_latency: float = 1.0
    reported: float = 1.0

    def target(self) -> Target:
        """Return the device's target. Its durations are true, and it does not give the latency."""
        times = [
            QubitProperties(*(t / self.reported if t < np.inf else None for t in (q.t1, q.t2)))
            for q in self.qubits
        ]
        target = Target("simulated line", len(self.qubits), DT, qubit_properties=times)
        known = get_standard_gate_name_mapping()
        known |= {"measure_2": MidCircuitMeasure(), "reset_2": MidCircuitReset()}
        for name in self.qubits[0].seconds:
            properties = {
                (i,): InstructionProperties(q.seconds[name], self.reported * _error(q, name))
                for i, q in enumerate(self.qubits)
            }
            target.add_instruction(known[name], properties)
        pairs = {}
        for i, coupler in enumerate(self.couplers):
            error = coupler.pauli_error + 3 / 4 * np.sin(coupler.phase / 2) ** 2
            error += sum(decay_error(q.t1, q.t2, coupler.seconds) for q in self.qubits[i : i + 2])
            reported = InstructionProperties(coupler.seconds, self.reported * 4 / 5 * error)
            pairs[i, i + 1] = pairs[i + 1, i] = reported
        target.add_instruction(known["cz"], pairs)
        target.add_instruction(Delay(Parameter("t")), {(i,): None for i in range(len(times))})
        target.add_instruction(IfElseOp, name="if_else")
        return target


def _error(qubit: Qubit, name: str) -> float:
    """Return the error that a calibration would find. That of a readout includes preparation."""
    if name in qubit.misread:
        return qubit.readout_errors(name).mean() + qubit.preparation
    if name in qubit.left_excited:
        return np.mean(qubit.left_excited[name])
    decay = decay_error(qubit.t1, qubit.t2, qubit.seconds[name])
    return 2 / 3 * (decay + qubit.pulse_error * (name in ("sx", "x")))


@dataclass(frozen=True)
class Strengths:
    """A factor for each kind of the small device's noise. 0 turns that kind off.

    Attributes:
        gates: The Pauli errors of pulses and of cz.
        coherent: The phase error of cz.
        readout: The wrong records of `measure` and `measure_2`, without their relaxation.
        reset: The failures of `reset` and `reset_2`.
        relaxation: 1/T1.
        dephasing: The pure dephasing rate, 1/T2 - 1/(2·T1).
    """

    gates: float = 1.0
    coherent: float = 1.0
    readout: float = 1.0
    reset: float = 1.0
    preparation: float = 1.0
    relaxation: float = 1.0
    dephasing: float = 1.0
    detuning: float = 1.0

    @classmethod
    def only(cls, **factors: float) -> Strengths:
        """Return these factors, with every other kind of noise off."""
        return cls(**{field.name: 0.0 for field in fields(cls)} | factors)


_SMALL_SECONDS = {"rz": 0.0, "id": 32e-9, "sx": 32e-9, "x": 32e-9}
_SMALL_SECONDS |= {"measure": 2.2e-6, "measure_2": 1.4e-6, "reset": 2.4e-6, "reset_2": 1.6e-6}
#: For each qubit: T1 and T2 in µs, the detuning in kHz, and a factor on its other errors.
_SMALL_QUBITS = [
    (210, 150, 3.1, 0.90),
    (160, 120, -4.4, 1.10),
    (250, 190, 2.2, 1.00),
    (130, 105, -2.9, 0.95),
    (190, 220, 5.0, 1.15),
    (230, 135, -3.6, 0.85),
]
#: For each coupler: its Pauli error, and its phase error in radians.
_SMALL_COUPLERS = [(24e-4, 0.05), (31e-4, -0.04), (20e-4, 0.06), (28e-4, 0.03), (25e-4, -0.05)]


def small_noise(strengths: Strengths | None = None, chained_latency: float = 1.0) -> Noise:
    """Return the synthetic noise of six Heron-like qubits, which report it a fifth too low."""
    s = strengths or Strengths()
    qubits = []
    for t1, t2, kilohertz, factor in _SMALL_QUBITS:
        relaxation = s.relaxation * 1e6 / t1
        decoherence = relaxation / 2 + s.dephasing * 1e6 * (1 / t2 - 1 / (2 * t1))
        readout, reset = factor * s.readout, factor * s.reset
        qubits.append(
            Qubit(
                t1=1 / relaxation if relaxation else np.inf,
                t2=1 / decoherence if decoherence else np.inf,
                detuning=s.detuning * 2e3 * np.pi * kilohertz,
                preparation=s.preparation * factor * 0.002,
                pulse_error=s.gates * factor * 3e-4,
                misread={
                    "measure": (0.006 * readout, 0.009 * readout),
                    "measure_2": (0.009 * readout, 0.013 * readout),
                },
                left_excited={
                    "reset": (0.005 * reset, 0.013 * reset),
                    "reset_2": (0.007 * reset, 0.017 * reset),
                },
                seconds=_SMALL_SECONDS,
            )
        )
    couplers = [Coupler(s.gates * p, s.coherent * phase, 68e-9) for p, phase in _SMALL_COUPLERS]
    return Noise(qubits, couplers, chained_latency=chained_latency, reported=0.8)
