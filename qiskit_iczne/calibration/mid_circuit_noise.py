"""What the rows of the mid-circuit calibration say. mid_circuit.py describes its circuits."""

from dataclasses import dataclass

import numpy as np

from ..analysis.values import ErrorLayout, ValuesByFactor
from .mid_circuit_setup import AXES, BASES, FROM_ONE, Setup
from .statistics import Pooled, pool

#: The noise factors of the calibration's circuits.
FACTORS = (1.0, 5.0)
#: Each factor's weight in the slope of a straight line through both, and in its value at 0.
_SLOPE = np.array([[-1], [1]]) / (FACTORS[1] - FACTORS[0])
_AT_ZERO = np.array([[1], [0]]) - FACTORS[0] * _SLOPE
#: The scales of the priors: the error of a measurement or a reset, and a measurement's flips.
_TYPICAL_ERROR, _TYPICAL_FLIP = 0.01, 0.002
#: The rate of a second of waiting, if no qubit is left to show it.
_TYPICAL_WAITING = 1e4
#: A bit that is lost in noise counts as having kept this much.
_LEAST_KEPT = 0.02


@dataclass(frozen=True)
class MidCircuitNoise:
    """The calibration's estimate. An instrument has 0 for a figure that does not apply to it.

    Attributes:
        misreads: Each measurement's chance of a wrong outcome, for each of its copies.
        offsets: Each measurement's offset, plus the preparation error of its qubit.
        flips: Each measurement's chance of flipping its qubit.
        resets: Each reset's chance of leaving |1⟩, less the preparation error of its qubit, which
            the readout correction takes for a readout error.
        waiting: Shape (3, qubits): the rate of a second of waiting as Z, X and Y.
        waiting_stds: Their standard errors.
        waiting_bits: What the waiting qubits returned with: all those along Z, then X, then Y.
        all_bits: What every qubit returned with, from every circuit.
        layout: The layout of the deviations of both.
    """

    misreads: Pooled
    offsets: Pooled
    flips: Pooled
    resets: Pooled
    waiting: np.ndarray
    waiting_stds: np.ndarray
    waiting_bits: ValuesByFactor
    all_bits: ValuesByFactor
    layout: ErrorLayout


@dataclass(frozen=True)
class ReturnedBits:
    """The ⟨Z⟩ with which each qubit came back from each circuit. Without noise all are 1.

    Attributes:
        bits: Their values, for one basis after another of `Setup.bases`.
        layout: The layout of their deviations.
        setup: The calibration's setup.
        places: Each instrument's place among the qubits.
        usable: Shape (qubits,): whether the final readout can be corrected.
        waits: Shape (settings, qubits): whether a usable qubit waits in a setting.
    """

    bits: ValuesByFactor
    layout: ErrorLayout
    setup: Setup
    places: np.ndarray
    usable: np.ndarray
    waits: np.ndarray

    def noise(self, seconds: np.ndarray) -> MidCircuitNoise:
        """Return the estimate, given how long one run of each setting takes."""
        setup, numbers = self.setup, self._numbers()
        own = numbers[setup.settings, :, self.places]  # (instruments, bases)
        waited, parities = own[:, :AXES], own[:, AXES : FROM_ONE + 1]
        has_parity, readable = setup.settings < setup.num_parities, self.usable[self.places]
        return MidCircuitNoise(
            self._pooled(parities, _SLOPE, has_parity, True, _TYPICAL_ERROR),
            self._pooled(parities, _AT_ZERO, has_parity, True, _TYPICAL_FLIP),
            self._pooled(waited, _SLOPE / setup.repeats, ~setup.resets, readable, _TYPICAL_FLIP),
            self._pooled(waited, np.full((2, 1), 0.5), setup.resets, readable, _TYPICAL_ERROR),
            *self._waiting_rates(numbers[:, :AXES], setup.repeats * seconds @ self.waits),
            self.bits.select(numbers.swapaxes(0, 1)[:AXES, self.waits].ravel()),
            self.bits,
            self.layout,
        )

    def _numbers(self) -> np.ndarray:
        """Return where each setting, basis and qubit is among the bits, or 0 if it did not run."""
        numbers = np.zeros((self.setup.num_settings * BASES, len(self.usable)), int)
        bases = self.setup.bases()
        numbers[bases] = np.arange(self.bits.values.shape[1]).reshape(len(bases), -1)
        return numbers.reshape(-1, BASES, len(self.usable))

    def _chances(self, numbers: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a sum over the factors of the chance of a flip, and the sum's standard error.

        That chance is -ln ⟨Z⟩ / 2, in the mean over the last axis of `numbers`. `weights` has the
        shape (factors, 1).
        """
        z = self.bits.values[:, numbers].clip(_LEAST_KEPT)  # (factors, n, circuits)
        weights = weights[..., None] / (2 * numbers.shape[1])
        errors = self.bits.errors[:, numbers] * (weights / z)[..., None]
        # The circuits are independent, except that one readout calibration corrects them all.
        own = self.layout.variance(errors) - self.layout.calibration_variance(errors)
        shared = self.layout.calibration_variance(errors.sum(axis=(0, 2)))
        return -(weights * np.log(z)).sum(axis=(0, 2)), np.sqrt(own.sum(axis=(0, 2)) + shared)

    def _pooled(
        self,
        numbers: np.ndarray,
        weights: np.ndarray,
        applies: np.ndarray,
        seen: np.ndarray | bool,
        typical: float,
    ) -> Pooled:
        """Return `_chances`, pooled among the instruments that the figure applies to."""
        pooled = Pooled(np.zeros(len(applies)), np.zeros((len(applies), applies.sum())))
        if applies.any():
            values, stds = self._chances(numbers, weights)
            found = pool(values[applies], np.where(seen, stds, 1)[applies], typical, usual=True)
            pooled.values[applies], pooled.deviations[applies] = found
        return pooled

    def _waiting_rates(
        self, numbers: np.ndarray, seconds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates at factor 1, and their errors. An unseen qubit gets the mean."""
        found = self._chances(numbers.reshape(-1, 1), np.array([[2.0], [0]]))
        exponents, stds = (part.reshape(numbers.shape) * self.waits[:, None] for part in found)
        seen = seconds > 0
        rates = np.full(numbers.shape[1:], _TYPICAL_WAITING)
        if seen.any():
            rates[:, seen] = exponents.sum(axis=0)[:, seen] / seconds[seen]
            rates[:, ~seen] = rates[:, seen].mean(axis=1, keepdims=True)
        errors = np.abs(rates)
        errors[:, seen] = np.linalg.norm(stds, axis=0)[:, seen] / seconds[seen]
        return rates, errors
