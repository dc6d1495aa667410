"""The circuits of the mid-circuit calibration, which mid_circuit.py describes."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice, product
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, IfElseOp

from ..circuits.exposure import list_instruments
from ..circuits.flat import FlatCircuit
from ..circuits.layers import Layer, Wait
from ..circuits.one_qubit import PAULIS
from ..circuits.operations import Kind, Op, can_repeat, is_reset, make
from ..circuits.template_circuit import PARITY_REGISTER
from ..data import Plan
from ..planning.kinds import fold
from ..planning.pub import Pub

#: A row's basis is `BASES` times its setting, plus 0 to 2 for the `AXES` Z, X and Y of the waiting
#: circuit, or 3 for the parity circuit from |0⟩, or `FROM_ONE` for that from |1⟩.
AXES, FROM_ONE, BASES = 3, 4, 5
#: The waiting circuit is as long as the reported errors need to give this decay at factor 1.
_DECAY = 0.2
#: Its most repeats, and the most ``if`` in each.
_MOST_REPEATS, _MOST_IFS = 12, 4


class Setup(NamedTuple):
    """The calibration's `Share.setup`, unpacked. The arrays follow `list_instruments`.

    Attributes:
        repeats: How often the waiting circuit repeats a setting.
        ifs: How many ``if`` follow each run of the measurements.
        settings: Each instrument's setting. Those of a setting have the same name, and the
            settings of measurements come first.
        qubits: Each instrument's qubit.
        resets: Whether each instrument is a reset.
    """

    repeats: int
    ifs: int
    settings: np.ndarray
    qubits: np.ndarray
    resets: np.ndarray

    @classmethod
    def unpack(cls, packed: Sequence[int]) -> "Setup":
        """Undo `pack`."""
        settings, qubits, resets = np.reshape(packed[2:], (-1, 3)).T
        return cls(packed[0], packed[1], settings, qubits, resets > 0)

    def pack(self) -> tuple[int, ...]:
        """Return the setup as whole numbers."""
        return self.repeats, self.ifs, *np.transpose(self[2:]).ravel().tolist()

    @property
    def num_settings(self) -> int:
        """The number of settings, each of which has a waiting circuit."""
        return int(self.settings.max()) + 1

    @property
    def num_parities(self) -> int:
        """The number of settings that have a parity circuit. Only an ``if`` needs an outcome."""
        return len({*self.settings[~self.resets]}) if self.ifs else 0

    def bases(self) -> list[int]:
        """Return the bases of all circuits."""
        pairs = product(range(self.num_settings), range(BASES))
        return [BASES * s + own for s, own in pairs if own < AXES or s < self.num_parities]

    def busy(self, plan: Plan) -> np.ndarray:
        """Tell which of a plan's qubits each setting measures or resets."""
        members = (self.qubits[self.settings == s] for s in range(self.num_settings))
        return np.array([np.isin(plan.qubits, qubits) for qubits in members])


def choose_setup(pub: Pub) -> Setup | None:
    """Return a PUB's setup, or None if it has no measurement or reset that can be repeated."""
    if not (instruments := [*list_instruments(pub.circuit).values()]):
        return None
    waves = [[*filter(can_repeat, layer.events)] for layer in pub.circuit.layers]
    ifs = sum(op.kind is Kind.BRANCH for events in waves for op in events)
    measuring = sum(any(op.name.startswith("measure") for op in events) for events in waves)
    seconds = pub.noise.length_of_wave(Layer([], instruments))
    decay = np.median((seconds * pub.noise.waiting + pub.noise.slots)[[*pub.qubits]])
    qubits = np.array([op.qubits[0] for op in instruments])
    return Setup(
        repeats=int(np.clip(round(_DECAY / decay), 1, _MOST_REPEATS)),
        ifs=min(-(-ifs // max(measuring, 1)), _MOST_IFS),
        settings=_choose_settings(pub, [op.name for op in instruments], qubits),
        qubits=qubits,
        resets=np.array([*map(is_reset, instruments)]),
    )


def _choose_settings(pub: Pub, names: Sequence[str], qubits: np.ndarray) -> np.ndarray:
    """Give each name a setting, and halve the first if a qubit that waits would be in them all."""
    distinct, settings = np.unique(names, return_inverse=True)
    waiting = np.array(pub.qubits)[pub.exposure.waiting.any(axis=(0, 1))]
    if any((qubits == qubit).sum() == len(distinct) for qubit in waiting):
        settings = 2 * settings + (settings == 0) * (np.arange(len(settings)) % 2)
    return np.unique(settings, return_inverse=True)[1]


class Setting:
    """Writes the circuits of the setting that has this `number`."""

    def __init__(self, pub: Pub, plan: Plan, setup: Setup, number: int) -> None:
        self._circuit, self._plan, self._setup = pub.circuit, plan, setup
        instruments = [*list_instruments(pub.circuit).values()]
        self._instruments = [instruments[i] for i in np.flatnonzero(setup.settings == number)]
        self._has_ifs = number < setup.num_parities
        self._outcomes = ClassicalRegister(len(plan.qubits), "outcome")

    def layers(self) -> list[Layer]:
        """Return what the waiting circuit repeats. Each ``if`` puts a Z on a measured qubit."""
        readings = self._readings(self._outcomes)
        tested = list(islice(cycle(readings), self._setup.ifs * self._has_ifs))
        starts = range(0, len(tested), len(readings))
        branches = ([*map(self._z_if_read, tested[i : i + len(readings)])] for i in starts)
        return [self._with_waits(events) for events in (readings, *branches)]

    def waiting_circuit(self, noise_factor: float) -> FlatCircuit:
        """Return all repeats, folded as the PUB's circuit is."""
        resets = {op.qubits[0] for op in self._instruments if is_reset(op)}
        circuit = self._empty([] if resets else [self._outcomes])
        circuit = circuit.with_layers(self.layers() * self._setup.repeats)
        folded = fold(circuit, self._plan.form, noise_factor)
        # Pulses after the last reset would count as its error.
        spare = [{q: n for q, n in end.items() if q not in resets} for end in folded.spare_slots]
        return folded.changed(from_eigenstates=True, spare_slots=tuple(spare))

    def parity_circuit(self, copies: int) -> FlatCircuit:
        """Return copies of the measurements, each of which has a register of its own."""
        width = len(self._plan.qubits)
        registers = [ClassicalRegister(width, f"{PARITY_REGISTER}{k}") for k in range(copies)]
        return self._empty(registers).with_layers([Layer([], self._readings(r)) for r in registers])

    def _empty(self, registers: Sequence[ClassicalRegister]) -> FlatCircuit:
        gates = copy.copy(self._circuit.gates)
        gates.registers = tuple(registers)
        return FlatCircuit([], gates, padding=self._circuit.padding)

    def _readings(self, register: ClassicalRegister) -> list[Op]:
        """Return the instruments, with each measurement into its qubit's bit of a register."""

        def into_register(op: Op) -> Op:
            bit = self._plan.qubits.index(op.qubits[0])
            return replace(op, item=op.item.replace(clbits=[register[bit]]), clbits=(bit,))

        return [op if is_reset(op) else into_register(op) for op in self._instruments]

    def _with_waits(self, events: Sequence[Op]) -> Layer:
        idle = sorted({*self._plan.qubits}.difference(*(op.qubits for op in events)))
        return Layer([], [*events, *(Wait((qubit,)) for qubit in idle)])

    def _z_if_read(self, reading: Op) -> Op:
        """Return an ``if`` that puts a Z on a measured qubit if that has read 1."""
        gates, (bit,) = self._circuit.gates, reading.item.clbits
        block = QuantumCircuit([*reading.item.qubits], [bit])
        for op in gates.one_qubit(PAULIS[2], reading.qubits[0])[0]:
            block.append(op.item)
        item = CircuitInstruction(IfElseOp((bit, 1), block), block.qubits, [bit])
        return make(item, reading.qubits, gates.wires, reading.clbits)
