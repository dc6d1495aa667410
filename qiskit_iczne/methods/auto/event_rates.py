"""The decay rate of each term of a dynamic circuit, split by where its noise comes from.

A dynamic circuit has no inverse, and so no echo. Its rates are put together from each term's
`Exposure` and from the errors that the mid-circuit calibration has measured.
"""

from typing import NamedTuple

import numpy as np

from ...analysis.values import NoisyValues
from ...calibration.mid_circuit import MID_CIRCUIT, exposure_to
from ...calibration.mid_circuit_noise import MidCircuitNoise

#: No term's rate is taken to be below this.
_LEAST_RATE = 1e-3


class EventRates(NamedTuple):
    """The parts of each term's rate, each of shape (terms,).

    Attributes:
        gates: The part of the gates, as the device reports their errors.
        waiting: The part of the waits for measurements, resets and branches.
        readings: The part of the wrong outcomes, and of the flips that measurements cause.
        std: The standard error of the last two together.
    """

    gates: np.ndarray
    waiting: np.ndarray
    readings: np.ndarray
    std: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The whole rate."""
        return np.maximum(self.gates + self.waiting + self.readings, _LEAST_RATE)

    @property
    def shares(self) -> np.ndarray:
        """The three parts' shares of the rate, shape (3, terms). Without a rate, gates have all."""
        waiting, readings = self.waiting / self.total, self.readings / self.total
        return np.array([1 - waiting - readings, waiting, readings])


def event_rates(noisy: NoisyValues) -> EventRates:
    """Return the rates of a parameter set whose plan has the mid-circuit calibration."""
    noise: MidCircuitNoise = noisy.estimates[MID_CIRCUIT]
    gates, waiting, outcomes, states = (
        exposure_to(name, noisy.plan)[noisy.term_numbers]
        for name in ("gates", "waiting", "outcomes", "states")
    )
    readings = 2 * (outcomes @ noise.misreads.values + states @ noise.flips.values)
    deviations = np.hstack(
        [
            2 * outcomes @ noise.misreads.deviations,
            2 * states @ noise.flips.deviations,
            (waiting * noise.waiting_stds).reshape(len(waiting), -1),
        ]
    )
    return EventRates(
        gates,
        np.maximum((waiting * noise.waiting).sum(axis=(1, 2)), 0),
        np.maximum(readings, 0),
        np.linalg.norm(deviations, axis=1),
    )
