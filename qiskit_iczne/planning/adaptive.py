"""The next round of an adaptive run: the allocation of a plain one, for the decay that was seen."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.rows import PubRows
from ..circuits.recipe import Recipe
from ..data import Block, CircuitKind, Design, Settings
from .allocation import Allocation, allocate, forecast
from .assessment import Assessment, assess
from .first_round import candidate_factors
from .orders import Circuit, Order, apportion, ruler_kind, spread_shots
from .plan import count_angles

logger = logging.getLogger(__name__)

MAX_ROUNDS = 8
#: A round aims this far below the variance that was asked for, so that it is likely the last.
AIM = 0.9
#: A round multiplies a set's shots by no less and no more than these.
MIN_GROWTH, MAX_GROWTH = 1.1, 6.0
#: A set stops early if, even at the slowest decay that its samples allow, it needs so many caps.
HOPELESS = 2.0
#: The readout calibration grows until it takes at most this share of the variance asked for.
CALIBRATION_SHARE = 0.1
#: New factors mean new circuits, so they must save this share of the shots.
_WORTH_A_CHANGE = 0.15
#: The totals that a forecast tries, as multiples of the shots so far.
_GROWTHS = np.geomspace(MIN_GROWTH, 1e5, 60)


@dataclass(frozen=True)
class _Step:
    """What a parameter set should have after this round, and the shots that it needs in all."""

    allocation: Allocation
    need: float


def _spent(state: Assessment, settings: Settings, factors: Sequence[float]) -> np.ndarray:
    """Return the shots so far in the form of `Allocation.shots`, for factors that may be more."""
    shots = np.zeros(len(factors) + 2)
    for circuit, count in state.shots.items():
        if circuit.kind is CircuitKind.EXPECTATION:
            shots[factors.index(settings.noise_factors[circuit.factor])] += count
        elif circuit.kind in (CircuitKind.ECHO, ruler_kind(settings)):
            shots[-2 if circuit.kind is CircuitKind.ECHO else -1] += count
    return shots


def _next_step(state: Assessment, settings: Settings, factors: Sequence[float]) -> _Step:
    """Forecast the shots that reach the precision with these factors, and go part of the way."""
    known = sorted(settings.noise_factors)
    so_far = _spent(state, settings, known)
    scale = state.variance / forecast(state.outlook, known, np.maximum(so_far, 1))
    room = AIM - min(state.calibration_variance, CALIBRATION_SHARE)
    spent = _spent(state, settings, factors)
    allocations = allocate(state.outlook, factors, _GROWTHS * so_far.sum(), spent)
    enough = np.array([scale * allocation.variance <= room for allocation in allocations])
    index = int(enough.argmax()) if enough.any() else len(enough) - 1
    step = min(index, int(np.searchsorted(_GROWTHS, MAX_GROWTH)) - 1)
    return _Step(allocations[step], float(allocations[index].shots.sum()))


def _choose_factors(
    short: Sequence[Assessment], settings: Settings, recipe: Recipe
) -> tuple[float, ...]:
    """Return the PUB's factors, and after them those of another candidate if that saves shots."""
    known = settings.noise_factors
    if settings.profile is None or recipe.options.noise_factors != "auto" or not 1 < len(known) < 5:
        return known
    slowest = max(short, key=lambda state: state.variance)

    def cost(factors: tuple[float, ...]) -> float:
        penalty = 1 + _WORTH_A_CHANGE * (factors != known)
        return penalty * _next_step(slowest, settings, sorted(factors)).need

    candidates = candidate_factors(recipe.family.step_count, settings.profile, recipe.options)
    unions = (tuple(dict.fromkeys(known + candidate)) for candidate in candidates)
    return min(dict.fromkeys([known, *unions]), key=cost)


def _extra_rows(
    have: Mapping[Circuit, float], wanted: Mapping[Circuit, float], each: int, room: int
) -> dict[Circuit, int] | None:
    """Return rows that go from `have` towards `wanted` shots, or None if there is no `room`."""
    shots = np.array([have.get(circuit, 0) for circuit in wanted])
    extra = np.maximum(np.array(list(wanted.values())) - shots, 0) / each
    least = (shots == 0).astype(int)  # A new circuit must run.
    if room < max(least.sum(), 1):
        return None
    total = min(int(np.ceil(np.maximum(extra, least).sum())), room)
    return dict(zip(wanted, apportion(total, extra + 1e-9, least).tolist(), strict=True))


def _plan_pub(analysis: PubRows, recipe: Recipe) -> tuple[Design, Order | None]:
    before = analysis.design.settings
    each, cap, calibrated = before.shots_per_twirl, before.shot_cap, analysis.calibration_shots
    assert cap is not None
    sets = {each.number: assess(analysis, each) for each in analysis.sets()}
    short = {number: state for number, state in sets.items() if state.short}
    if not short:
        return analysis.design, None
    factors = _choose_factors(list(short.values()), before, recipe)
    rising = sorted(factors)
    steps = {number: _next_step(state, before, rising) for number, state in short.items()}
    needed = int(max(step.need for step in steps.values()))
    stopped = replace(analysis.design, settings=replace(before, shots_needed=needed))
    for number, state in short.items():
        hopeless = steps[number].need > HOPELESS * cap
        if hopeless and _next_step(state.at_best(), before, rising).need > HOPELESS * cap:
            del steps[number]
    if not steps:
        return stopped, None

    errors = tuple(recipe.family.fold_error(factor, before.profile) for factor in factors)
    design = stopped.with_factors(factors, errors)
    rows_by_set = {}
    for number, state in sets.items():
        # A PUB has one list of factors, so a set that is done runs a new one briefly too.
        done = Allocation(tuple(rising), np.zeros(len(factors) + 2), 0.0)
        allocation = steps[number].allocation if number in steps else done
        wanted = spread_shots(allocation, design.settings, state.bases)
        rows = _extra_rows(state.shots, wanted, each, (cap - analysis.spent(number)) // each)
        if rows is None and wanted.keys() - state.shots.keys():
            return stopped, None
        rows_by_set[number] = rows or {}
    excess = max(short[number].calibration_variance for number in steps)
    calibration = min(calibrated * min(excess / CALIBRATION_SHARE, MAX_GROWTH), cap)
    first, pairs = calibrated // each, max(round((calibration - calibrated) / (2 * each)), 0)
    order = Order.of(rows_by_set, range(first, first + 2 * pairs))
    return (design, order) if len(order.rows) else (stopped, None)


def plan_round(
    analyses: Sequence[PubRows], blocks: Sequence[Block], recipes: Sequence[Recipe]
) -> tuple[list[Design], dict[int, Order]]:
    """Return the designs, with any new factors, and the rows of the PUBs that need more."""
    designs = [analysis.design for analysis in analyses]
    orders: dict[int, Order] = {}
    round_ = blocks[-1].round + 1 if blocks else MAX_ROUNDS
    if round_ >= MAX_ROUNDS:
        return designs, orders
    shots = float(sum(len(b.sets) * designs[b.pub].settings.shots_per_twirl for b in blocks))
    angles = 0.0
    for pub in sorted({block.pub for block in blocks if block.round == round_ - 1}):
        try:
            design, order = _plan_pub(analyses[pub], recipes[pub])
        except Exception:  # The final analysis reports it, and the other PUBs go on.
            logger.warning("PUB %d stops: its next round was not planned.", pub, exc_info=True)
            continue
        if order is None:
            designs[pub] = design
            continue
        rows = order.rows.sum() + len(order.calibration)
        more = rows * design.settings.shots_per_twirl, count_angles(order, design, recipes[pub])
        limits = recipes[pub].options.limits
        if shots + more[0] <= limits.shots and angles + more[1] <= limits.angles:
            logger.info("Round %d gives PUB %d %d more shots.", round_ + 1, pub, more[0])
            shots, angles = shots + more[0], angles + more[1]
            designs[pub], orders[pub] = design, order
    return designs, orders
