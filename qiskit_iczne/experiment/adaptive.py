"""The next round of an adaptive run, planned from all the samples so far."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.decay import DecayFit, DecayModel
from ..analysis.design import INVERTED, Design, group_by
from ..analysis.measured import Measured
from ..analysis.methods import mitigate
from ..analysis.results import PubAnalysis
from ..passes.fold import realised_factor
from .budget import apportion, basis_shares, factor_shares
from .ledger import Ledger
from .planning import count_angles
from .recipe import Recipe
from .schedule import Order, tabulate

logger = logging.getLogger(__name__)

MAX_ROUNDS = 7
CANDIDATE_FACTORS = (1.5, 2, 3, 5, 7, 9, 11, 15)
#: A round aims this far below the variance that was asked for, so that it is likely the last.
AIM = 0.93
#: A round multiplies a set's shots by no less and no more than these. The second is the first to
#: see a new factor, so it goes only part of the way.
MIN_GROWTH, MAX_GROWTH, SECOND_ROUND_SHARE = 1.08, 6.0, 0.45
#: The run stops early if it would need this many times its cap. Early estimates are rough.
HOPELESS = 1.5
#: Each inverted and each expectation circuit keeps this share, to go on checking the model.
MIN_SHARE = 0.02


@dataclass(frozen=True)
class _State:
    """One parameter set so far. Circuits are indexed (rising factor, basis), the inverted last.

    Attributes:
        shots: Shape (factors, bases + 1).
        unit_variances: Shape (factors, bases + 1, observables): what a circuit adds to each
            variance, times its shots.
        calibration: Shape (observables,): the same for the readout calibration.
        model: Shape (observables,): the variance that is not statistical.
    """

    number: int
    measured: Measured
    fit: DecayFit | None
    bases: list[int]
    shots: np.ndarray
    unit_variances: np.ndarray
    calibration: np.ndarray
    model: np.ndarray
    wants_more: bool


def _take_stock(analysis: PubAnalysis, number: int, which: np.ndarray, round_: int) -> _State:
    measured, _ = analysis.measure(number, which)
    assert measured.inverted is not None
    verdict = mitigate(measured, "auto")
    fit = DecayModel(measured).at(0) if len(measured.factors) > 1 else None
    weights = fit.weights if fit else [measured.observables.coefficients]
    groups = group_by(measured.observables.bases)
    shots = np.zeros((len(weights), len(groups) + 1))
    variances = np.zeros((*shots.shape, len(which)))
    independent = np.zeros((len(which), measured.layout.others))
    for f, matrix in enumerate(weights):
        errors = [matrix[:, terms] @ measured.terms.errors[f, terms] for _, terms in groups]
        if fit:
            errors.append(fit.z_weights[f] @ measured.inverted.errors[f, :-1])
        for column, error in enumerate(errors):
            others = measured.layout.split(error)[2]
            variances[f, column] = measured.layout.variance(error) - (others**2).sum(axis=1)
            independent += others
        shots[f, :-1] = [measured.terms.shots[f, terms[0]] for _, terms in groups]
        shots[f, -1] = measured.inverted.shots[f, 0]

    target = analysis.design.settings.precision**2
    model = fit.model_variances if fit else np.zeros(len(which))
    lost = verdict.doubts.get("signal_lost", np.zeros(len(which), bool))
    # More shots can bring a faint signal out, but not a faulty qubit or the model's own error.
    futile = verdict.doubts["faulty_readout"] | (round_ > 2) & (
        lost | (model > target) & (verdict.variances - model < 0.15 * target)
    )
    live = ((verdict.variances > target) | lost) & ~futile
    return _State(
        number,
        measured,
        fit,
        [*(key[0] for key, _ in groups), INVERTED],
        shots,
        np.maximum(variances, 0) * shots[..., None] * live,
        (independent**2).sum(axis=1) * analysis.calibration_shots * live,
        model * live,
        bool(live.any()),
    )


def _shots_needed(state: _State, top: float, precision: float, fold_error: float) -> float:
    """Predict a set's shots if `top` joins its factors, with the fit's own model of the error."""
    assert state.fit is not None
    measured, worst = state.measured, int(state.fit.variances.argmax())
    factors = np.array(sorted({*measured.factors, top}))
    shares = np.full(len(factors), 0.06)
    shares[[0, factors.tolist().index(top)]] = factor_shares([factors[0], top])[0]
    unit = np.average(measured.stds[:, worst] ** 2 * state.shots[:, :-1].sum(axis=1))
    rate, curvature = state.fit.rates[worst], state.fit.curvatures[worst]
    design = np.exp(-rate * factors)[:, None] * factors[:, None] ** np.arange(4)
    design *= [1, 1, curvature, curvature * rate / 3]
    totals = state.shots.sum() * np.geomspace(1, 1e5, 300)
    normal = totals[:, None, None] * (design.T * shares @ design) / max(unit, 1e-12)
    variances = np.linalg.inv(normal + np.diag([1e-9, 1e-9, 1, 1]))[:, 0, 0]
    correction = state.fit.values[worst] - measured.evs[0, worst]
    variances += (correction * fold_error / (top - factors[0])) ** 2
    enough = variances <= AIM * precision**2
    return float(totals[enough.argmax()] if enough.any() else np.inf)


def _choose_factor(states: Sequence[_State], design: Design, recipe: Recipe) -> float:
    """Return the factor to lean on beside the lowest: wide in weak noise, close in strong."""
    family, limits, known = recipe.family, recipe.options.limits, design.settings.noise_factors
    best, least = known[-1], np.inf
    for factor in sorted({realised_factor(family.gate_count, f) for f in CANDIDATE_FACTORS}):
        gates = 3 * family.gate_count * (sum(known) + factor)
        allowed = factor in known or (factor <= limits.noise_factor and gates <= limits.gates)
        if factor > known[0] and allowed:
            cost = sum(
                _shots_needed(state, factor, design.settings.precision, family.fold_error(factor))
                for state in states
            )
            if cost < 0.97 * least:  # A deeper circuit has to earn its keep.
                best, least = factor, cost
    return best


def _introduce(
    state: _State, top: float, design: Design, recipe: Recipe
) -> tuple[np.ndarray, float]:
    """Return the shots that a set should have once `top` is run, and its predicted need."""
    factors = sorted(design.settings.noise_factors)
    shots = np.insert(state.shots, factors.index(top), 0, axis=0)
    if not state.wants_more:
        return shots, 0.0
    need = _shots_needed(state, top, design.settings.precision, recipe.family.fold_error(top))
    expectation, inverted = factor_shares([factors[0], top])
    bases = basis_shares(state.measured.observables)[1]
    shares = np.zeros(shots.shape)
    shares[[0, factors.index(top)]] = np.column_stack([np.outer(expectation, bases), inverted])
    total = np.clip(SECOND_ROUND_SHARE * need, shots.sum(), MAX_GROWTH * shots.sum())
    return np.maximum(shots, total * shares), need


def _allocate(
    state: _State, design: Design, calibrated: int, sets: int
) -> tuple[np.ndarray, float, float]:
    """Return the shots that a set and the calibration should have next, and the set's need.

    This is Neyman's allocation: shots in proportion to each circuit's standard deviation.
    """
    target = design.settings.precision**2
    room = AIM * target - np.minimum(state.model, 0.6 * target)
    worry = ((state.unit_variances / state.shots[..., None]).sum(axis=(0, 1)) / room) ** 2
    worry = worry / worry.sum() if worry.any() else np.ones(len(room)) / len(room)
    weights = np.sqrt(state.unit_variances @ worry) + 1e-12
    weights = np.maximum(
        weights,
        MIN_SHARE * weights.sum() / np.r_[[len(state.bases) - 1] * (len(state.bases) - 1), 1],
    )
    calibration_weight = np.sqrt(sets * state.calibration @ worry)

    def at(scale: float) -> tuple[np.ndarray, float]:
        return np.maximum(state.shots, scale * weights), max(
            calibrated, scale * calibration_weight, 1
        )

    scales = state.shots.sum() / weights.sum() * np.geomspace(0.05, 1e5, 1000)
    low, high = 0, len(scales) - 1
    while low < high:
        shots, calibration = at(scales[(low + high) // 2])
        variances = np.einsum("fbo,fb->o", state.unit_variances, 1 / shots)
        if (variances + state.calibration / calibration <= room).all():
            high = (low + high) // 2
        else:
            low = (low + high) // 2 + 1
    need, spent = at(scales[low])[0].sum(), state.shots.sum()
    if need <= spent and at(scales[low])[1] <= calibrated:
        need = 2 * spent  # The variance is the model's, or the signal is faint.
    totals = np.maximum(state.shots.ravel(), scales[:, None] * weights.ravel()).sum(axis=1)
    wanted = np.clip(need, MIN_GROWTH * spent, MAX_GROWTH * spent)
    shots, calibration = at(scales[min(np.searchsorted(totals, wanted), len(scales) - 1)])
    return shots, calibration, need


def _rows(extra: np.ndarray, room: int) -> np.ndarray | None:
    """Round extra rows to fit the room. Each factor gets some of each kind, as in every job."""
    least = np.zeros(extra.shape, int)
    least[:, -1] = 1
    least[np.arange(len(extra)), extra[:, :-1].argmax(axis=1)] = 1
    least[np.isinf(extra)] = 1
    extra = np.where(np.isinf(extra), 0, extra)
    if room < least.sum():
        return None
    least *= min(2, room // least.sum())
    total = min(int(np.ceil(np.maximum(extra, least).sum())), room)
    return least + apportion(total - least.sum(), np.maximum(extra - least, 1e-9), 0)


def _plan_pub(analysis: PubAnalysis, recipe: Recipe, round_: int) -> tuple[Design, Order] | None:
    design = analysis.design
    states = [_take_stock(analysis, n, which, round_) for n, _, which in analysis.sets()]
    short = [state for state in states if state.wants_more]
    if not short:
        return None
    settings, top = design.settings, None
    if round_ == 1 and recipe.options.noise_factors == "auto" and short[0].fit:
        top = _choose_factor(short, design, recipe)
        if top in settings.noise_factors:
            top = None
        else:
            errors = *settings.fold_errors, recipe.family.fold_error(top)
            design = design.with_factors((*settings.noise_factors, top), errors)
    each, cap, order = (
        settings.shots_per_twirl,
        settings.shot_cap or 0,
        np.argsort(design.settings.noise_factors),
    )
    tables, calibration, hopeful = [], 0.0, False
    for state in states if top else short:
        if top:
            wanted, need = _introduce(state, top, design, recipe)
            have = np.insert(
                state.shots, sorted(design.settings.noise_factors).index(top), 0, axis=0
            )
        else:
            have = state.shots
            wanted, shots, need = _allocate(state, design, analysis.calibration_shots, len(short))
        if need > HOPELESS * cap:
            logger.info("Parameter set %d would need about %.2g shots.", state.number, need)
            if not top:
                continue
            wanted = have
        elif state.wants_more:
            hopeful = True
            calibration = calibration if top else max(calibration, min(shots, cap))
        extra = (wanted - have) / each
        # A new factor needs every one of its circuits, in every set.
        extra = np.where((have == 0) & (extra < 1), np.inf, extra)
        rows = _rows(extra, (cap - analysis.spent(state.number)) // each)
        if rows is None and top:
            return None
        if rows is not None:
            tables.append(tabulate(state.number, state.bases, rows[np.argsort(order)]))
    if not hopeful or not tables:
        return None
    done = analysis.calibration_shots // each
    pairs = 0 if settings.calibration is None else max(0, round((calibration / each - done) / 2))
    return design, Order(np.vstack(tables), range(done, done + 2 * pairs))


def plan_round(ledger: Ledger, recipes: Sequence[Recipe]) -> tuple[list[Design], dict[int, Order]]:
    """Return the designs, with any new factors, and the rows of the PUBs that need more."""
    designs, orders = list(ledger.designs), {}
    round_ = ledger.blocks[-1].round + 1 if ledger.blocks else MAX_ROUNDS
    if round_ >= MAX_ROUNDS:
        return designs, orders
    shots, angles = float(ledger.shots(True) + ledger.shots(False)), 0.0
    active = {block.pub for block in ledger.blocks if block.round == round_ - 1}
    for pub, analysis in enumerate(ledger.analyses()):
        try:
            planned = _plan_pub(analysis, recipes[pub], round_) if pub in active else None
        except Exception:  # The final analysis reports it, and the other PUBs go on.
            logger.warning("PUB %d stops: its next round could not be planned.", pub, exc_info=True)
            continue
        if planned:
            design, order = planned
            rows = order.circuits[:, 3].sum() + len(order.calibration)
            more = rows * design.settings.shots_per_twirl, count_angles(order, design, recipes[pub])
            limits = recipes[pub].options.limits
            if shots + more[0] <= limits.shots and angles + more[1] <= limits.angles:
                shots, angles = shots + more[0], angles + more[1]
                designs[pub], orders[pub] = design, order
    return designs, orders
