"""The echo, and what it says of each term's decay rate k before the term's own values are seen.

The echo runs U† and then U, from an eigenstate of the measurement basis. A term returns from it
with about exp(-2k). That is exact in a Clifford circuit, and a guide in any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...analysis.fit import SEEN
from ...analysis.values import NoisyValues
from ...calibration.mid_circuit import MID_CIRCUIT, exposure_to
from ...calibration.skeleton import SKELETON
from ...circuits.layers import Layer, Wait, invert_layers, stepped_qubits
from ...circuits.twirling import Sites, TwirledCircuit
from ...data import Plan, Share
from ...observables import Observables
from ...planning.kinds import CircuitKind, fold, twirl
from ...planning.pub import Pub
from . import constants
from .event_rates import event_rates
from .levels import worst_qubit_decays
from .model import log_student, normalized, student_width

ECHO = 4
#: The rates that an echo's value is compared with, besides those `_NEARBY` its own.
_LOG_RATES = np.linspace(np.log(1e-5), np.log(15), 60)
_NEARBY = np.linspace(-4, 4, 25)


@dataclass(frozen=True)
class CircuitProfile:
    """What is known of a circuit before it runs. The default method keeps it in `Plan.details`.

    Attributes:
        rate: The decay rate of a typical term, predicted from the errors that the device reports.
        clifford: Whether all gates are twirled Clifford gates, so that a Pauli has a single decay.
        depth: The number of layers.
        late_start: See `Paths.late_start`.
        largest_layer: The greatest share of the predicted decay that any one layer has, or any one
            segment if segments are folded.
    """

    rate: float
    clifford: bool
    depth: int
    late_start: float
    largest_layer: float


def profile_of(plan: Plan) -> CircuitProfile | None:
    """Return a plan's profile. It has none if it folds single gates, or nothing."""
    return CircuitProfile(**plan.details) if plan.details and plan.form.layers else None


class Echo(CircuitKind):
    """U† and then U, not folded, in each measurement basis."""

    number = ECHO
    returns_to_zero = True

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Return a circuit with exactly twice the slots of the expectation circuit at factor 1."""
        circuit = fold(pub.circuit, plan.form, 1) if plan.form.segment else pub.circuit
        inverse, _ = invert_layers(circuit.layers, circuit.gates)
        qubits = stepped_qubits(circuit.layers)
        # The gates where the two halves meet must not merge into one slot. With segments, the marks
        # of qubits at rest keep them apart, and otherwise an empty wait does.
        between = Layer([], [] if plan.form.segment else [Wait((qubit,)) for qubit in qubits])
        echo = circuit.with_layers([*inverse, between, *circuit.layers])
        spare_slots: Any = {}, dict.fromkeys(qubits, 1)
        return twirl(echo.changed(spare_slots=spare_slots, from_eigenstates=True), plan)

    def factors(self, noise_factors: Sequence[float]) -> dict[int, float]:
        """Return the factor 1 alone."""
        return {0: 1.0}

    def terms(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms, with each projector on the state that the echo returns to."""
        return observables.on_plus_one, observables.bases

    def start_matters(self, plan: Plan, sites: Sites) -> bool:
        """It matters unless the circuit is a Clifford circuit."""
        profile = profile_of(plan)
        return not (profile and profile.clifford)


@dataclass(frozen=True)
class RatePrior:
    """The prior on each term's rate: ln k is ln `rate`, plus a common offset and an own offset.

    Attributes:
        rate: Shape (terms,).
        common_width: Shape (terms,): the width of the offset that all terms share.
        own_width: Shape (terms,): the width of each term's own offset.
        single: Shape (terms,): whether the term is known to be a single exponential.
        fast_chance: Shape (terms,): the chance that it has a fast part. Only an echo can show one.
    """

    rate: np.ndarray
    common_width: np.ndarray
    own_width: np.ndarray
    single: np.ndarray
    fast_chance: np.ndarray


def rate_prior(noisy: NoisyValues, miss: np.ndarray | float) -> RatePrior:
    """Return the prior on each term's rate, from the best witness that the run has.

    `miss` is the size of the miss, as in `NoiseLevels.miss`.
    """
    profile = profile_of(noisy.plan)
    if MID_CIRCUIT in noisy.estimates:
        return _from_event_rates(noisy)
    if profile is not None and noisy.plan.dynamic:
        return _from_prediction(noisy, profile)
    if profile is None or not noisy.plan.runs(ECHO):
        return _from_inverted(noisy)
    return _from_echo(noisy, profile, miss)


def echo_widths(
    profile: CircuitProfile, single: np.ndarray, miss: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the common and the own width of ln k about an echo that has no shot noise.

    The echo differs from the circuit where its two halves meet. There the first layer runs twice in
    a row, which matters as far as folding misses its factor, by about `miss`. And a qubit that
    starts late waits there in some state, whereas in the circuit it waits in |0⟩.
    """
    turn = np.hypot(miss / profile.depth, np.log1p(constants.WAITING * profile.late_start))
    common = np.where(single, constants.CLIFFORD_RATE_WIDTH, constants.COMMON_RATE_WIDTH)
    return np.hypot(common, turn), np.hypot(constants.OWN_RATE_WIDTH * ~single, turn / 3)


def echo_rate(
    z: np.ndarray,
    std: np.ndarray,
    predicted: np.ndarray | float,
    width: np.ndarray | float = constants.PREDICTION_WIDTH,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and deviation of ln k, from measured values z of exp(-2k).

    The prior of ln k is Student's t of this `width` about the `predicted` rate.
    """
    least, most = np.exp(-2 * np.exp(_LOG_RATES[[-1, 0]]))
    nearby = np.log(-np.log(np.clip(z[:, None] + std[:, None] * _NEARBY, least, most)) / 2)
    centre, width = (np.broadcast_to(part, z.shape)[:, None] for part in (np.log(predicted), width))
    narrow = [centre + width * _NEARBY] if width.min() < constants.PREDICTION_WIDTH else []
    grid = np.sort(np.hstack([nearby, np.tile(_LOG_RATES, (len(z), 1)), *narrow]))
    misfit = ((np.exp(-2 * np.exp(grid)) - z[:, None]) / std[:, None]) ** 2
    prior = log_student((grid - centre) / width)
    weights = normalized(prior - misfit / 2 + np.log(np.gradient(grid, axis=1) + 1e-300))
    mean = (weights * grid).sum(axis=1)
    return mean, np.sqrt((weights * (grid - mean[:, None]) ** 2).sum(axis=1))


def echo_values(noisy: NoisyValues) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each term that returned from the echo, and its standard error."""
    echo = noisy.readings.by_kind[ECHO]
    mixed = noisy.observables.mixed_values
    std = np.sqrt(noisy.layout.variance(echo.errors[0]))
    return (echo.values[0] - mixed) / (1 - mixed), std / (1 - mixed)


def read_echo(
    noisy: NoisyValues,
    predicted: np.ndarray | float,
    width: np.ndarray | float = constants.PREDICTION_WIDTH,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `echo_rate` of each of a set's terms."""
    return echo_rate(*echo_values(noisy), predicted, width)


def pooled_echo(log_rates: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre of the rates along the first axis, and the width of their logarithms.

    The width is their scatter beyond their own errors, and never much less than those errors.
    """
    errors = (deviations**2).mean(axis=0)
    scatter = np.maximum(log_rates.var(axis=0, ddof=1) - errors, 0)
    width = np.sqrt(scatter + errors * max(1 / 4, 2 / len(log_rates) ** 0.5))
    return np.exp(log_rates.mean(axis=0)), width


def _from_echo(noisy: NoisyValues, profile: CircuitProfile, miss: np.ndarray | float) -> RatePrior:
    pool = noisy.pooled.echo if noisy.pooled else None
    if pool is None and len(noisy.cones) >= constants.FEWEST_TERMS:
        pool = pooled_echo(*read_echo(noisy, profile.rate))
    expected, width = pool or (profile.rate, constants.PREDICTION_WIDTH)
    log_rate, deviation = read_echo(noisy, expected, width)
    # A projector is a sum of Paulis, and readout errors that stay in are no decay at all.
    exact = profile.clifford and noisy.plan.readout != "none"
    single = noisy.observables.is_pauli & exact
    common, own = echo_widths(profile, single, miss)
    rate = np.exp(log_rate + constants.RATE_OFFSET * ~single)
    fast = _fast_chance(noisy, profile, rate) * ~single
    return RatePrior(rate, common, np.hypot(own, student_width(deviation)), single, fast)


def _fast_chance(noisy: NoisyValues, profile: CircuitProfile, rates: np.ndarray) -> np.ndarray:
    """Return each term's prior chance of a fast part, which rises where noise is concentrated.

    The skeleton is made so short that its bits keep most of their value. So noise is concentrated
    where a bit is lost all the same, or where it would decay far more than the term does over the
    whole circuit.
    """
    in_skeleton = worst_qubit_decays(noisy)
    start, stop = noisy.plan.calibrations.get(SKELETON, Share((0, 1))).setup
    in_circuit = in_skeleton * profile.depth / (2 * (stop - start))
    lost = np.interp(in_skeleton, (constants.WEAK_BIT, constants.LOST_BIT), (0, 1))
    uneven = np.clip((in_circuit - constants.USUAL_DECAY * rates) / constants.UNEVEN_EXCESS, 0, 1)
    even = constants.FAST_CHANCE
    return even * np.maximum(
        (constants.FAST_CHANCE_IF_LOST / even) ** lost,
        (constants.FAST_CHANCE_IF_UNEVEN / even) ** uneven,
    )


def _inverted_rate(survival: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return the k of a measured exp(-2k), which is taken as at least `std` from 0 and from 1."""
    return -np.log(np.clip(survival, np.minimum(std, 0.5), 1 - np.minimum(std, 0.4))) / 2


def _from_inverted(noisy: NoisyValues) -> RatePrior:
    """Without an echo, put k between the decay of the term's qubits and that of its light cone."""
    bits = noisy.inverted_bits
    p0 = noisy.p0
    mixed = 0.5**noisy.width
    bit_stds, p0_std = (np.sqrt(noisy.layout.variance(each.errors[0])) for each in (bits, p0))
    by_qubit = _inverted_rate(bits.values[0], bit_stds) / noisy.factors[0]
    by_qubit = by_qubit * ~noisy.faulty + 1e-9
    support = noisy.observables.terms > 0
    # Hardly any term decays faster than the whole state, whose rate P0 gives where it is seen.
    survival = (p0.values[0] - mixed) / (1 - mixed)
    whole = _inverted_rate(survival, p0_std) / noisy.factors[0]
    most = np.minimum(noisy.cones @ by_qubit, whole if survival > SEEN * p0_std else np.inf)
    least = np.minimum(support @ by_qubit / np.sqrt(support.sum(axis=1)), most)
    own = np.hypot(constants.INVERTED_RATE_WIDTH, np.log(most / least) / 3)
    common = np.full(len(own), constants.COMMON_RATE_WIDTH)
    rate = least ** (2 / 3) * most ** (1 / 3)
    return RatePrior(rate, common, own, np.zeros(len(own), bool), np.zeros(len(own)))


def _from_event_rates(noisy: NoisyValues) -> RatePrior:
    """A dynamic circuit has no echo. Its events were calibrated, and its gates are as reported."""
    rates, plan = event_rates(noisy), noisy.plan
    exact = plan.form.twirl and plan.readout != "none"
    single = (exposure_to("single", plan)[noisy.term_numbers] > 0) & exact
    common = np.hypot(constants.EVENT_RATE_WIDTH, rates.shares[0] * constants.PREDICTION_WIDTH)
    own = np.where(single, constants.EVENT_RATE_WIDTH, constants.INVERTED_RATE_WIDTH)
    own = np.hypot(own, np.log1p(rates.std / rates.total))
    return RatePrior(rates.total, common, own, single, np.zeros(len(own)))


def _from_prediction(noisy: NoisyValues, profile: CircuitProfile) -> RatePrior:
    """If no events were calibrated either, only the errors that the device reports are left."""
    ones = np.ones(len(noisy.cones))
    widths = constants.PREDICTION_WIDTH * ones, constants.INVERTED_RATE_WIDTH * ones
    return RatePrior(profile.rate * ones, *widths, ones == 0, 0 * ones)
