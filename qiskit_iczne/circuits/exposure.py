"""How each term depends on the measurements, resets and waits of a dynamic circuit.

The dependence is predicted from Pauli paths. feed_forward.py says how those pass the events.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import evenly
from ..data import MidCircuitErrors
from ..observables import is_projector
from .events import bits_with_copies, waiting_qubits
from .feed_forward import Reading
from .flat import FlatCircuit
from .layers import Layer
from .one_qubit import PAULI_OF_AXIS, PAULI_Z
from .operations import Kind, Op, can_repeat, is_reset
from .parameters import Bindings
from .prediction import Paths, ReportedNoise, start_paths, trace_paths

#: The paths of all terms together, and the fewest and the most that one term gets.
_ALL_PATHS, _FEWEST_PATHS, _MOST_PATHS = 2048, 8, 128
#: The number of a sweep's parameter sets that share the paths.
_SETS = 4

#: One of a device's measurements or resets: its name and its qubit.
Instrument = tuple[str, int]


def list_instruments(circuit: FlatCircuit) -> dict[Instrument, Op]:
    """Return the measurements and resets that can be repeated, each with one op that uses it."""
    events = (op for layer in circuit.layers for op in layer.events)
    readings = (op for op in events if op.kind is Kind.IRREVERSIBLE and can_repeat(op))
    return dict(sorted({(op.name, op.qubits[0]): op for op in readings}.items()))


@dataclass(frozen=True)
class Exposure:
    """What the paths say of each term, in the mean over those that can have a value.

    Attributes:
        outcomes: Shape (terms, instruments): how many outcomes of each instrument it needs.
        states: Shape (terms, instruments): how often it needs only the state that is left.
        signed: Shape (terms, instruments): like `outcomes`, but an outcome counts as -1 if the
            term needs the state that is left too.
        resets: Shape (terms, resets): the share of the term that changes its sign if a reset leaves
            |1⟩. The resets are in time order.
        reset_instruments: Shape (resets,): the place of each reset among the instruments.
        wrong_starts: Shape (terms, qubits): how far the corrections for resets and offsets depend
            on each qubit's preparation error. It sizes that error's calibration, or the doubt if
            there is none, and corrects nothing itself.
        waiting: Shape (terms, 3, qubits): the seconds that it spends as Z, X and Y on each qubit.
        gates: Shape (terms,): the rate that the reported errors of gates give it.
        single: Shape (terms,): whether just one of its paths has a value, so that it has a single
            decay and its weights are exact.
        if_not_repeated: The reported effect of all events.
        if_repeated: That of the events which no copy repeats, or None if there are none.
    """

    outcomes: np.ndarray
    states: np.ndarray
    signed: np.ndarray
    resets: np.ndarray
    reset_instruments: np.ndarray
    wrong_starts: np.ndarray
    waiting: np.ndarray
    gates: np.ndarray
    single: np.ndarray
    if_not_repeated: MidCircuitErrors
    if_repeated: MidCircuitErrors | None

    @property
    def readings(self) -> np.ndarray:
        """Shape (terms,): the number of measurements and resets that each term feels."""
        return np.hstack([self.outcomes, self.states, self.resets]).sum(axis=1)


class _Waits:
    """Follows the paths layer by layer, and adds up how they wait during waves.

    Attributes:
        seconds: Shape (3, wires, paths): the time as Z, X and Y, in waves that can be repeated.
        losses: Shape (2, paths): the reported loss in waves that cannot be repeated, and that can.
    """

    def __init__(self, noise: ReportedNoise, shape: tuple[int, ...]) -> None:
        self._noise = noise
        self.seconds, self.losses = np.zeros((3, *shape), np.float32), np.zeros((2, shape[1]))

    def __call__(self, layer: Layer, paulis: np.ndarray) -> None:
        if not layer.is_wave:
            return
        repeats, qubits = can_repeat(layer.events[0]), waiting_qubits(layer)
        self.losses[int(repeats)] += self._noise.of_waiting(layer, paulis)
        if repeats:
            along = paulis[qubits] == PAULI_OF_AXIS[1:, None, None]
            self.seconds[:, qubits] += self._noise.length_of_wave(layer) * along


class _TermMeans:
    """Averages over each term's paths that can have a value, or over all of them if none can."""

    def __init__(self, traced: Sequence[Paths], terms: int) -> None:
        valued = [paths.events.alive & (paths.start % 2 == 0).all(axis=0) for paths in traced]
        self.valued = np.reshape(valued, (len(traced), terms, -1))
        counted = self.valued | ~self.valued.any(axis=(0, 2), keepdims=True)
        self._weights = counted / counted.sum(axis=(0, 2), keepdims=True)

    def __call__(self, by_path: Sequence[np.ndarray]) -> np.ndarray:
        """Turn an array of shape (..., paths) for each set into one of shape (terms, ...)."""
        return sum(
            np.einsum("...tp,tp->t...", each.reshape(*each.shape[:-1], *weights.shape), weights)
            for each, weights in zip(by_path, self._weights, strict=True)
        )  # type: ignore[return-value]


def predict_exposure(
    circuit: FlatCircuit,
    terms: np.ndarray,
    qubits: Sequence[int],
    noise: ReportedNoise,
    bindings: Bindings,
) -> Exposure:
    """Carry each term back through a dynamic circuit, in a few parameter sets."""
    sets = evenly(len(bindings.values), _SETS).tolist()
    copies = -(-min(max(_ALL_PATHS // len(terms), _FEWEST_PATHS), _MOST_PATHS) // len(sets))
    paulis = start_paths(terms, qubits, noise, copies)
    waits = [_Waits(noise, paulis.shape) for _ in sets]
    traced = [
        trace_paths(circuit.layers, paulis, noise, bindings, number, watcher)
        for number, watcher in zip(sets, waits, strict=True)
    ]
    mean = _TermMeans(traced, len(terms))

    # Every set has the same readings. From here on they are in time order, along the last axis.
    by_set = [paths.events.readings[::-1] for paths in traced]
    readings, count = by_set[0], paulis.shape[1]
    needed = [np.reshape([r.needed for r in each], (-1, count)) for each in by_set]
    state = [np.reshape([r.after == PAULI_Z for r in each], (-1, count)) for each in by_set]
    outcomes, states = mean(needed), mean(state)
    both = mean([a * b for a, b in zip(needed, state, strict=True)])
    felt = outcomes + states - both

    places = {instrument: place for place, instrument in enumerate(list_instruments(circuit))}
    repeats = np.array([not r.nested and can_repeat(r.op) for r in readings], bool)
    resets = repeats & np.array([is_reset(r.op) for r in readings], bool)
    place_of = np.array([places.get((r.op.name, r.op.qubits[0]), -1) for r in readings], int)
    measures = (place_of[:, None] == np.arange(len(places))) & (repeats & ~resets)[:, None]
    copied = bits_with_copies(circuit.ops, circuit.gates.registers)
    has_copies = np.array([copied.issuperset(r.op.item.clbits) for r in readings], bool)

    unrepeated_waits, repeated_waits = mean([each.losses for each in waits]).T
    misreads = outcomes @ np.array([2 * noise.of_reading(r.op) for r in readings])
    all_waits = unrepeated_waits + repeated_waits
    left = np.where(repeats, outcomes * ~has_copies, felt)
    stays = left.any() or unrepeated_waits.any()
    one_path = all(paths.one_path for paths in traced)
    is_pauli = ~is_projector(terms).any(axis=1)
    return Exposure(
        outcomes=(outcomes * has_copies) @ measures,
        states=(states - both) @ measures,
        signed=((outcomes - 2 * both) * has_copies) @ measures,
        resets=states[:, resets],
        reset_instruments=place_of[resets],
        wrong_starts=_by_qubit(
            readings, np.where(resets, states, (2 * both - outcomes) * has_copies) * repeats, qubits
        ),
        waiting=mean([each.seconds[:, list(qubits)] for each in waits]),
        gates=np.maximum(mean([p.decays.sum(axis=0) for p in traced]) - all_waits - misreads, 0),
        single=np.logical_and(mean.valued.any(axis=(0, 2)), is_pauli & one_path),
        if_not_repeated=_reported(readings, felt, all_waits, qubits, noise),
        if_repeated=_reported(readings, left, unrepeated_waits, qubits, noise) if stays else None,
    )


def _by_qubit(
    readings: Sequence[Reading], weights: np.ndarray, qubits: Sequence[int]
) -> np.ndarray:
    """Add up `weights`, shape (terms, readings), over the readings of each qubit."""
    return weights @ np.equal.outer([reading.op.qubits[0] for reading in readings], qubits)


def _reported(
    readings: Sequence[Reading],
    felt: np.ndarray,
    waits: np.ndarray,
    qubits: Sequence[int],
    noise: ReportedNoise,
) -> MidCircuitErrors:
    """Return the effect of `waits`, and of the readings as far as each term has `felt` them."""
    ops = [reading.op for reading in readings]
    # The readout calibration will know these errors better than the target does.
    plain = np.array([op.name == "measure" or noise.reported_error(op) is None for op in ops], bool)
    errors = np.array([noise.of_reading(op) for op in ops]) * ~plain
    slots = noise.slots[[op.qubits[0] for op in ops]]  # Folding misses the slot before each.
    by_qubit = _by_qubit(readings, felt * plain, qubits)
    return MidCircuitErrors(by_qubit, waits + felt @ (2 * errors + slots), noise.readout[[*qubits]])
