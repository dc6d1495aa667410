"""What the calibrations on pairs of qubits share.

Pairs without a common qubit are measured at once, in one *setting*. A setting is the basis of its
rows, and has templates of its own.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..circuits.flat import FlatCircuit
from ..circuits.layers import Layer
from ..circuits.operations import Op
from ..data import Budget, Plan
from ..planning.kinds import Calibration
from ..planning.pub import Pub

#: The calibrations on pairs together take at most this share of the rows of a PUB's budget.
MOST_SHARE = 1 / 3


class Pair(NamedTuple):
    """One pair of qubits in one setting. A calibration's setup is its pairs, one after another.

    Attributes:
        gate: The calibration's own number for the gate that it runs on the pair.
    """

    setting: int
    first: int
    second: int
    gate: int = 0


def setup_of(pairs: Iterable[Pair]) -> tuple[int, ...]:
    """Return the `Share.setup` that stands for these pairs."""
    return tuple(number for pair in pairs for number in pair)


def pairs_of(setup: tuple[int, ...]) -> list[Pair]:
    """Return the pairs of a `Share.setup`."""
    return [Pair(*line) for line in np.reshape(setup, (-1, len(Pair._fields))).tolist()]


def count_settings(setup: tuple[int, ...]) -> int:
    """Return how many settings a `Share.setup` has."""
    return 1 + max(setup[:: len(Pair._fields)])


def first_free_setting(busy: list[set[int]], qubits: Sequence[int]) -> int:
    """Return the first setting in which all the qubits are free, and mark them as `busy` there."""
    setting = next((i for i, used in enumerate(busy) if used.isdisjoint(qubits)), len(busy))
    busy += [set()] * (setting == len(busy))
    busy[setting].update(qubits)
    return setting


def affordable_rows(pub: Pub, budget: Budget, share: float, most_share: float) -> tuple[int, int]:
    """Return the rows that a calibration should have, and the most that it may have.

    `share` is the best share of one parameter set's rows. All sets of a sweep gain from the same
    calibration, so the best number of rows grows as the root of their number.
    """
    rows = [budget.rows[len(bases)] for bases, sets in pub.sets_by_bases for _ in sets]
    most = int(most_share * sum(rows))
    return min(round(share * max(rows) * len(rows) ** 0.5), most), most


def circuit_of(
    pub: Pub, before: Sequence[Op], layers: Sequence[Sequence[Op]], after: Sequence[Op]
) -> FlatCircuit:
    """Return one-qubit gates, layers of two-qubit gates and one-qubit gates, on a PUB's device."""
    first, *rest = layers
    marked = [Layer(before, first), *(Layer([], steps) for steps in rest), Layer(after)]
    empty = replace(FlatCircuit([], pub.circuit.gates), padding=pub.circuit.padding)
    return empty.with_layers(marked)


class PairCalibration(Calibration):
    """A calibration whose setup is a list of `Pair`s."""

    enough_to_reuse = 0.5

    def pairs(self, plan: Plan) -> list[Pair]:
        """Return the pairs that a PUB's calibration has."""
        return pairs_of(plan.calibrations[self.number].setup)

    def variants(self, pub: Pub, noise_factor: float, setup: tuple[int, ...] = ()) -> int:
        """Give each setting a template."""
        return count_settings(setup) if noise_factor else 1

    def variant_of(self, ranks: np.ndarray, bases: np.ndarray, variants: int) -> np.ndarray:
        """Return each row's setting."""
        return bases

    def endings(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Measure every qubit along Z."""
        return np.zeros((len(sets), len(plan.qubits)), np.uint8)

    def check_saved(self, plan: Plan) -> None:
        """Check that the pairs are of the plan's qubits."""
        pairs = self.pairs(plan)
        qubits = {qubit for pair in pairs for qubit in (pair.first, pair.second)}
        if not pairs or not qubits <= {*plan.qubits} or min(map(min, pairs)) < 0:
            raise ValueError("A calibration has pairs of qubits that are not in use.")
