"""The next round of an adaptive run, planned from all the samples so far."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..analysis.design import Design
from ..analysis.results import PubAnalysis
from ..passes.fold import realised_factor
from .allocation import Stock
from .budget import apportion
from .ledger import Ledger
from .planning import count_angles
from .recipe import Recipe
from .schedule import Order, tabulate

logger = logging.getLogger(__name__)

MAX_ROUNDS = 7
CANDIDATE_FACTORS = (1.5, 2, 3, 5, 7, 9, 11, 15)
#: A set stops early if it would need this many times its cap. The margin is for rough estimates.
HOPELESS = 1.5
#: A wider factor must leave the inverted circuit at least exp(-this), so that its noise shows.
MAX_DECAY = 3.2


def _new_factor(stocks: Collection[Stock], design: Design, recipe: Recipe) -> float | None:
    """Return a factor worth adding: a wide one in weak noise, and a close one in strong."""
    family, limits, known = recipe.family, recipe.options.limits, design.settings.noise_factors
    rate = max(stock.fit.rates.max() for stock in stocks if stock.fit)
    best, least = known[-1], np.inf
    for factor in sorted({realised_factor(family.gate_count, f) for f in CANDIDATE_FACTORS}):
        gates = 3 * family.gate_count * (sum(known) + factor)
        allowed = factor in known or (factor <= limits.noise_factor and gates <= limits.gates)
        # Factor 5 is a last resort even so: the curve's bend may be all that is left to learn.
        desperate = factor <= 5 and least > len(stocks) * (design.settings.shot_cap or 0)
        measurable = factor <= known[-1] or 2 * rate * factor <= MAX_DECAY or desperate
        if factor > known[0] and allowed and measurable:
            cost = sum(stock.forecast(factor, family.fold_error(factor))[0] for stock in stocks)
            if cost < 0.97 * least:  # A deeper circuit has to earn its keep.
                best, least = factor, cost
    return None if best in known else best


def _extra_rows(have: np.ndarray, wanted: np.ndarray, room: int) -> np.ndarray | None:
    """Return whole rows that go from `have` towards `wanted`, or None if `room` is too little.

    Every job holds each factor's expectation and inverted circuits, and a new circuit must run.
    """
    extra, least = wanted - have, (have == 0).astype(int)
    least[:, -1] = least[np.arange(len(extra)), extra[:, :-1].argmax(axis=1)] = 1
    if room < least.sum():
        return None
    least *= min(2, room // least.sum())
    total = min(int(np.ceil(np.maximum(extra, least).sum())), room)
    return least + apportion(total - least.sum(), np.maximum(extra - least, 1e-9), 0)


def _plan_pub(analysis: PubAnalysis, recipe: Recipe, round_: int) -> tuple[Design, Order | None]:
    design, settings = analysis.design, analysis.design.settings
    each, cap, calibrated = settings.shots_per_twirl, settings.shot_cap, analysis.calibration_shots
    assert cap is not None
    stocks = {
        number: Stock.take(analysis.measure(number, which)[0], settings.precision, early=round_ < 3)
        for number, _, which in analysis.sets()
    }
    short = {number: stock for number, stock in stocks.items() if stock.short.any()}
    free = round_ == 1 and recipe.options.noise_factors == "auto" and recipe.family.gate_count
    top = _new_factor(short.values(), design, recipe) if free and short else None

    # For each set that goes on: the shots that its circuits have, and those that they should.
    steps: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    calibration, needs = float(calibrated), [0.0]
    fold_error = 0.0 if top is None else recipe.family.fold_error(top)
    for number, stock in short.items():
        if top is None:
            wanted, calibration_wanted, need = stock.allocate(calibrated, len(short))
            have = stock.shots
        else:
            (have, wanted, need), calibration_wanted = stock.introduce(top, fold_error), 0.0
        needs.append(need)
        if need <= HOPELESS * cap:
            steps[number] = have, wanted
            calibration = max(calibration, min(calibration_wanted, cap))
    design = stopped = replace(design, settings=replace(settings, shots_needed=int(max(needs))))
    if top is not None and steps:
        # A PUB has one list of factors, so its other sets run the new one briefly too.
        for number in stocks.keys() - steps.keys():
            have = stocks[number].introduce(top, fold_error)[0]
            steps[number] = have, have
        errors = *settings.fold_errors, fold_error
        design = design.with_factors((*settings.noise_factors, top), errors)

    rank = np.argsort(np.argsort(design.settings.noise_factors))
    tables = []
    for number, (have, wanted) in sorted(steps.items()):
        rows = _extra_rows(have / each, wanted / each, (cap - analysis.spent(number)) // each)
        if rows is not None:
            tables.append(tabulate(number, stocks[number].bases, rows[rank]))
        elif top is not None:
            return stopped, None
    done, pairs = calibrated // each, round((calibration - calibrated) / (2 * each))
    return design, Order(np.vstack(tables), range(done, done + 2 * pairs)) if tables else None


def plan_round(ledger: Ledger, recipes: Sequence[Recipe]) -> tuple[list[Design], dict[int, Order]]:
    """Return the designs, with any new factors, and the rows of the PUBs that need more."""
    designs: list[Design] = list(ledger.designs)
    orders: dict[int, Order] = {}
    round_ = ledger.blocks[-1].round + 1 if ledger.blocks else MAX_ROUNDS
    if round_ >= MAX_ROUNDS:
        return designs, orders
    shots, angles = float(ledger.shots(calibration=True) + ledger.shots(calibration=False)), 0.0
    active = {block.pub for block in ledger.blocks if block.round == round_ - 1}
    for pub, analysis in enumerate(ledger.analyses()):
        if pub not in active:
            continue
        try:
            design, order = _plan_pub(analysis, recipes[pub], round_)
        except Exception:  # The final analysis reports it, and the other PUBs go on.
            logger.warning("PUB %d stops: its next round was not planned.", pub, exc_info=True)
            continue
        if order is None:
            designs[pub] = design
            continue
        rows = order.circuits[:, 3].sum() + len(order.calibration)
        more = rows * design.settings.shots_per_twirl, count_angles(order, design, recipes[pub])
        limits = recipes[pub].options.limits
        if shots + more[0] <= limits.shots and angles + more[1] <= limits.angles:
            logger.info("Round %d gives PUB %d %d more shots.", round_ + 1, pub, more[0])
            shots, angles = shots + more[0], angles + more[1]
            designs[pub], orders[pub] = design, order
    return designs, orders
