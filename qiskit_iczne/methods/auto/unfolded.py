"""The default method's answer to the errors that folding does not repeat.

A qubit that starts in |1⟩ with the chance p scales a term by 1 - 2pw, where w is the term's *start
weight* on that qubit. The readout correction has already divided the term by 1 - 2pe, where e is
its weight at the end. So the term is multiplied by (1 - 2pe) / (1 - 2pw) for each qubit. A reset is
one more start, with e = 0.

In a Clifford circuit w is exact. In any other it is a prediction, so a few rows run with qubits
flipped at the start, and measure what the prediction misses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...analysis.values import Doubt, NoisyValues
from ...calibration.angles import ANGLES, RANGES, SENSITIVITIES, TYPICAL_OVERTURN, errors_left
from ...calibration.mid_circuit import MID_CIRCUIT, doubts_of_resets, exposure_to
from ...calibration.preparation import PREPARATION, START_WEIGHTS, TYPICAL_WRONG_START, end_weights
from ...calibration.readout import READOUT
from ...circuits.twirling import TwirledCircuit
from ...data import EXPECTATION, Budget, CircuitKey, Plan
from ...observables import Observables, is_projector
from ...planning.kinds import KINDS, CircuitKind
from ...planning.pub import Pub
from .echo import rate_prior
from .event_rates import event_rates
from .flips import Flips, count_starts, measured_flips

FLIPPED = 7
#: The qubits are flipped in this number of groups, one group in each row.
_GROUPS = 6
#: The flipped circuits run if they take at most this share of a parameter set's rows.
_MOST_ROWS = 0.06
#: The share of the shots that they claim. Their result is multiplied by p, so few shots will do.
_SHARE = 0.012
#: How far a term's slope in p may be from its prediction, for a qubit whose start weight is ½.
_SLOPE_DOUBT = 0.4
#: No predicted weight counts as surer than this, on a scale where one of ½ has 1.
_LEAST_UNSURE = 0.1
#: A term moves by at most the angle by which its paths are turned, and mostly by a fifth of it.
#: The bar has this share, so that the worst case is two bars.
_TURN_TO_VALUE = 0.5
#: The share of the wrong outcomes that the bar allows to be the same in all copies, as they are for
#: a qubit that has leaked out of its two levels.
_UNREPEATED_MISREADS = 0.05


def _groups(width: int) -> np.ndarray:
    """Return the qubits of each group, shape (groups, qubits). Under six qubits, groups repeat."""
    count = min(width, _GROUPS)
    return (np.arange(width) % count == np.arange(_GROUPS)[:, None] % count).astype(np.uint8)


class FlippedStart(CircuitKind):
    """The circuit at factor 1, with one group of qubits starting in |1⟩.

    A row's basis is its measurement basis times the number of groups, plus its group.
    """

    number = FLIPPED
    fewest_rows = 1
    same_circuit_as = EXPECTATION

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Return the expectation circuit."""
        return KINDS[EXPECTATION].build(pub, plan, noise_factor, variant)

    def factors(self, noise_factors: Sequence[float]) -> dict[int, float]:
        """Return the factor 1 alone."""
        return {0: 1.0}

    def bases(self, needed: Sequence[int]) -> Sequence[int]:
        """Return each basis with each group."""
        return [_GROUPS * basis + group for basis in needed for group in range(_GROUPS)]

    def terms(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        """Return each term once for each group."""
        bases = _GROUPS * observables.bases[:, None] + np.arange(_GROUPS)
        return np.repeat(observables.terms, _GROUPS, axis=0), bases.ravel()

    def starts(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Flip each row's group."""
        return _groups(count_starts(plan))[bases % _GROUPS]

    def is_essential(self, plan: Plan) -> bool:
        """A burst in these rows changes only a small correction."""
        return False


def needs_flipped_starts(pub: Pub, plan: Plan, budget: Budget) -> bool:
    """Tell whether the start weights are only a prediction, and the budget has room to check it."""
    has_resets = count_starts(plan) > len(plan.qubits) and plan.readout != "none"
    if not plan.runs(PREPARATION) and not has_resets:
        return False
    exact = pub.sensitivity.clifford and pub.observables.is_pauli.all()
    exact = exact or (pub.form.events and pub.exposure.single.all())
    return not exact and all(_GROUPS * n <= _MOST_ROWS * rows for n, rows in budget.rows.items())


def flipped_claims(bases: Mapping[int, float], shots: int) -> dict[CircuitKey, float]:
    """Return the claims of the flipped circuits on a parameter set's `shots`."""
    return {
        CircuitKey(FLIPPED, 0, basis): _SHARE * shots * bases[basis // _GROUPS] / _GROUPS
        for basis in KINDS[FLIPPED].bases(list(bases))
    }


def correct_unrepeated_errors(noisy: NoisyValues) -> NoisyValues:
    """Return the values without the `Flips`, and with the doubt about what is left."""
    plan = noisy.plan
    doubts: list[Doubt] = []
    if plan.readout == "none":  # The calibrations cannot tell a flip from a readout error.
        doubts += doubts_of_resets(noisy)
    else:
        if START_WEIGHTS in plan.arrays and PREPARATION not in noisy.estimates:
            doubts.append(_doubt_of_typical_starts(noisy))
        if PREPARATION in noisy.estimates or MID_CIRCUIT in noisy.estimates:
            flips, prior = measured_flips(noisy), rate_prior(noisy, 0.0)
            doubts.append(_doubt_of_weights(noisy, flips, prior.single))
            noisy = _without_flips(noisy, flips, prior.rate)
    if MID_CIRCUIT in noisy.estimates:
        signals = np.abs(noisy.terms.values[0] - noisy.observables.mixed_values)
        doubts.append(Doubt(_UNREPEATED_MISREADS * event_rates(noisy).readings * signals))
    if SENSITIVITIES in plan.arrays:
        doubts += _angle_doubts(noisy)
    return replace(noisy, doubts=(*noisy.doubts, *doubts))


def _doubt_of_typical_starts(noisy: NoisyValues) -> Doubt:
    """Return the effect of a typical preparation error, for a run that could not measure it."""
    plan, numbers = noisy.plan, noisy.term_numbers
    weights = plan.arrays[START_WEIGHTS][numbers]
    if plan.runs(MID_CIRCUIT):
        weights = weights + exposure_to("wrong_starts", plan)[numbers]
    excess = (weights - end_weights(noisy.observables.terms)).sum(axis=1)
    return Doubt(np.abs(2 * TYPICAL_WRONG_START * excess * noisy.terms.values[0]))


def _doubt_of_weights(noisy: NoisyValues, flips: Flips, single: np.ndarray) -> Doubt:
    """Return the error that predicted start weights leave, as far as no flipped start checks them.

    A flipped start checks a qubit fully only if the qubit is alone in its group.
    """
    weights, starts = flips.weights, flips.weights.shape[1]
    # A weight of 0 or 1 from a few paths may be chance, unless the term has only one path.
    in_cone = np.pad(noisy.cones, [(0, 0), (0, starts - noisy.width)], constant_values=True)
    unsure = np.maximum(4 * weights * (1 - weights), _LEAST_UNSURE * (in_cone & ~single[:, None]))
    unchecked = max(1 - _GROUPS / starts, 0) if noisy.plan.runs(FLIPPED) else 1
    return Doubt(_SLOPE_DOUBT * np.sqrt(unchecked * unsure @ flips.chances.values**2))


def _without_flips(noisy: NoisyValues, flips: Flips, rates: np.ndarray) -> NoisyValues:
    """Return the corrected values, with the errors of the calibrations among their deviations."""
    terms, mixed = noisy.terms, noisy.observables.mixed_values
    chances, weights, ends, offsets = flips
    p = np.clip(chances.values, -0.25, 0.25)
    gain = ((1 - 2 * p * ends) / (1 - 2 * p * weights)).prod(axis=1) * np.exp(2 * offsets.values)
    signal, errors = (terms.values - mixed) * gain, terms.errors * gain[:, None]
    slopes = 2 * signal[..., None] * (weights - ends)  # d(value)/dp, shape (factors, terms, starts)
    by_offsets = 2 * signal[..., None] * offsets.deviations
    if not noisy.observables.is_pauli.all():
        at_end = _missed_end_slopes(noisy) * gain[:, None]
        signal = signal + at_end @ p[: noisy.width]
        slopes[..., : noisy.width] += at_end
    if noisy.plan.runs(FLIPPED):
        # What the prediction misses was measured at factor 1, and decays as the term does.
        decay = np.exp(-np.outer(noisy.factors - 1, rates)) * gain
        missed, missed_errors = _missed_slopes(noisy, weights, p, rates)
        signal, errors = signal - decay * (missed @ p), errors - decay[..., None] * missed_errors
        slopes -= decay[..., None] * missed
    values = replace(terms, values=signal + mixed, errors=errors)
    # The flipped starts have served, and have six times the deviations of the terms.
    kept = {kind: each for kind, each in noisy.readings.by_kind.items() if kind != FLIPPED}
    readings = replace(noisy.readings, by_kind=kept)
    readings = readings.corrected(EXPECTATION, values, slopes @ chances.deviations + by_offsets)
    return replace(noisy, readings=readings)


def _missed_end_slopes(noisy: NoisyValues) -> np.ndarray:
    """Return what the end weights miss of taking p out of the readout correction, for each p.

    A flipped bit changes the sign of a Pauli, but turns a projector into another one. The true
    slope follows from how the term moves with the calibrated readout errors. The result has the
    shape (factors, terms, qubits).
    """
    terms, readout = noisy.terms, noisy.estimates[READOUT]
    *_, shifts = noisy.layout.split(terms.errors)
    columns = shifts[..., : readout.stds.size].reshape(*terms.values.shape, *readout.stds.shape)
    by_error = np.divide(columns, readout.stds, out=np.zeros_like(columns), where=readout.stds > 0)
    actual = -by_error.sum(axis=-1) * (1 - readout.flips.sum(axis=1))
    by_weight = -(terms.values - noisy.observables.mixed_values)[..., None]
    return (actual - by_weight) * is_projector(noisy.observables.terms) * readout.stds.all(axis=1)


def _missed_slopes(
    noisy: NoisyValues, weights: np.ndarray, p: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of each term's slope in each p that the start weights do not predict.

    A flipped group should scale a term by the product of 1 - 2w over its qubits. What the group's
    value lacks of that is shared among its qubits, by how unsure their weights are. The second
    result has the deviations of the slopes times p, shape (terms, columns).
    """
    flipped, groups = noisy.readings.by_kind[FLIPPED], _groups(len(p))
    mixed = noisy.observables.mixed_values[:, None]
    unflipped = noisy.terms.values[0][:, None] - mixed
    unflipped = unflipped * np.exp(rates * (noisy.factors[0] - 1))[:, None]
    predicted = np.stack([(1 - 2 * weights[:, group > 0]).prod(axis=1) for group in groups], axis=1)
    lacking = flipped.values[0].reshape(-1, _GROUPS) - mixed - predicted * unflipped
    shares = (weights * (1 - weights) + 0.01)[:, None] * groups  # (terms, groups, qubits)
    shares /= shares.sum(axis=2, keepdims=True) * groups.sum(axis=0)
    errors = flipped.errors[0].reshape(len(weights), _GROUPS, -1)
    return np.einsum("tg,tgq->tq", lacking, shares), np.einsum("tg,tgc->tc", shares @ p, errors)


def _angle_doubts(noisy: NoisyValues) -> list[Doubt]:
    """Return what the errors that remain in the angles, known and unknown, do to each term."""
    turns = _TURN_TO_VALUE * noisy.plan.arrays[SENSITIVITIES][noisy.term_numbers]
    if ANGLES not in noisy.estimates:  # They could not be measured, so the bar allows typical ones.
        typical = TYPICAL_OVERTURN * np.abs(noisy.plan.arrays[RANGES][:, :2]).max(axis=1)
        return [Doubt(np.sqrt(turns**2 @ typical**2), "angle_error")]
    residuals, deviations = errors_left(noisy.plan, noisy.estimates[ANGLES])
    known, unknown = (np.sqrt(turns**2 @ v) for v in (residuals**2, (deviations**2).sum(axis=1)))
    return [Doubt(known, "angle_error"), Doubt(unknown, "angle_error", shrinks=True)]
