"""The next round of an adaptive run: the allocation of a plain one, for the decay that was seen."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.pub_samples import PubSamples
from ..circuits.builder import PubBuilder
from ..data import CircuitKind, PubInfo, PubSettings, RowBlock
from .allocation import Allocation, ShotSplit, allocate, forecast
from .costs import count_angles
from .first_round import candidate_factors
from .row_counts import CircuitKey, RowCounts, apportion, scaling_kind, spread_shots
from .set_progress import SetProgress, assess_set

logger = logging.getLogger(__name__)

MAX_ROUNDS = 8
#: A round aims this far below the variance that was asked for, so that it is likely the last.
AIM = 0.9
#: A round multiplies a set's shots by no less and no more than these.
MIN_GROWTH = 1.1
MAX_GROWTH = 6.0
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


def _spent(state: SetProgress, settings: PubSettings, factors: Sequence[float]) -> ShotSplit:
    """Return the shots so far, for factors that may be more than have run."""
    by_factor = np.zeros(len(factors))
    by_kind = dict.fromkeys(CircuitKind, 0.0)
    for circuit, count in state.shots.items():
        by_kind[circuit.kind] += count
        if circuit.kind is CircuitKind.EXPECTATION:
            by_factor[factors.index(settings.noise_factors[circuit.factor])] += count
    echo = by_kind[CircuitKind.ECHO]
    skeleton = by_kind[scaling_kind(settings)]
    return ShotSplit(by_factor, np.array(echo), np.array(skeleton))


def _next_step(state: SetProgress, settings: PubSettings, factors: Sequence[float]) -> _Step:
    """Forecast the shots that reach the precision with these factors, and go part of the way."""
    known = sorted(settings.noise_factors)
    so_far = _spent(state, settings, known)
    scale = state.variance / forecast(state.term, known, ShotSplit.of(np.maximum(so_far.flat, 1)))
    room = AIM - min(state.calibration_variance, CALIBRATION_SHARE)
    spent = _spent(state, settings, factors)
    allocations = allocate(state.term, factors, _GROWTHS * so_far.total, spent)
    enough = np.array([scale * allocation.variance <= room for allocation in allocations])
    index = int(enough.argmax()) if enough.any() else len(enough) - 1
    step = min(index, int(np.searchsorted(_GROWTHS, MAX_GROWTH)) - 1)
    return _Step(allocations[step], allocations[index].shots.total)


def _choose_factors(
    short: Sequence[SetProgress], settings: PubSettings, builder: PubBuilder
) -> tuple[float, ...]:
    """Return the PUB's factors, and after them those of another candidate if that saves shots."""
    known = settings.noise_factors
    if (
        settings.profile is None
        or builder.options.noise_factors != "auto"
        or not 1 < len(known) < 5
    ):
        return known
    slowest = max(short, key=lambda state: state.variance)

    def cost(factors: tuple[float, ...]) -> float:
        penalty = 1 + _WORTH_A_CHANGE * (factors != known)
        return penalty * _next_step(slowest, settings, sorted(factors)).need

    candidates = candidate_factors(builder.templates.step_count, settings.profile, builder.options)
    unions = (tuple(dict.fromkeys(known + candidate)) for candidate in candidates)
    return min(dict.fromkeys([known, *unions]), key=cost)


def _extra_rows(
    have: Mapping[CircuitKey, float], wanted: Mapping[CircuitKey, float], each: int, room: int
) -> dict[CircuitKey, int] | None:
    """Return rows that go from `have` towards `wanted` shots, or None if there is no `room`."""
    shots = np.array([have.get(circuit, 0) for circuit in wanted])
    extra = np.maximum(np.array(list(wanted.values())) - shots, 0) / each
    least = (shots == 0).astype(int)  # A new circuit must run.
    if room < max(least.sum(), 1):
        return None
    total = min(int(np.ceil(np.maximum(extra, least).sum())), room)
    return dict(zip(wanted, apportion(total, extra + 1e-9, least).tolist(), strict=True))


def _next_rows(analysis: PubSamples, builder: PubBuilder) -> tuple[PubInfo, RowCounts | None]:
    before = analysis.info.settings
    each, cap, calibrated = before.shots_per_twirl, before.shot_cap, analysis.calibration_shots
    assert cap is not None
    sets = {found.number: assess_set(analysis, found) for found in analysis.sets()}
    short = {number: state for number, state in sets.items() if state.short}
    if not short:
        return analysis.info, None
    factors = _choose_factors(list(short.values()), before, builder)
    rising = sorted(factors)
    steps = {number: _next_step(state, before, rising) for number, state in short.items()}
    needed = int(max(step.need for step in steps.values()))
    stopped = replace(analysis.info, settings=replace(before, shots_needed=needed))
    for number, state in short.items():
        hopeless = steps[number].need > HOPELESS * cap
        if hopeless and _next_step(state.at_best(), before, rising).need > HOPELESS * cap:
            del steps[number]
    if not steps:
        return stopped, None

    errors = tuple(builder.templates.fold_error(factor, before.profile) for factor in factors)
    info = stopped.with_factors(factors, errors)
    rows_by_set = {}
    for number, state in sets.items():
        # A PUB has one list of factors, so a set that is done runs a new one briefly too.
        done = Allocation(tuple(rising), ShotSplit.nothing(len(factors)), 0.0)
        allocation = steps[number].allocation if number in steps else done
        wanted = spread_shots(allocation, info.settings, state.bases)
        rows = _extra_rows(state.shots, wanted, each, (cap - analysis.spent(number)) // each)
        if rows is None and wanted.keys() - state.shots.keys():
            return stopped, None
        rows_by_set[number] = rows or {}
    excess = max(short[number].calibration_variance for number in steps)
    calibration = min(calibrated * min(excess / CALIBRATION_SHARE, MAX_GROWTH), cap)
    first = calibrated // each
    pairs = max(round((calibration - calibrated) / (2 * each)), 0)
    counts = RowCounts.of(rows_by_set, range(first, first + 2 * pairs))
    return (info, counts) if len(counts.rows) else (stopped, None)


def plan_round(
    analyses: Sequence[PubSamples], blocks: Sequence[RowBlock], builders: Sequence[PubBuilder]
) -> tuple[list[PubInfo], dict[int, RowCounts]]:
    """Return each PUB's info, with any new factors, and the rows of those that need more."""
    infos = [analysis.info for analysis in analyses]
    row_counts: dict[int, RowCounts] = {}
    round_ = blocks[-1].round + 1 if blocks else MAX_ROUNDS
    if round_ >= MAX_ROUNDS:
        return infos, row_counts
    shots = float(sum(len(b.sets) * infos[b.pub].settings.shots_per_twirl for b in blocks))
    angles = 0.0
    for pub in sorted({block.pub for block in blocks if block.round == round_ - 1}):
        try:
            info, counts = _next_rows(analyses[pub], builders[pub])
        except Exception:  # The final analysis reports it, and the other PUBs go on.
            logger.warning("PUB %d stops: its next round was not planned.", pub, exc_info=True)
            continue
        if counts is None:
            infos[pub] = info
            continue
        rows = counts.rows.sum() + len(counts.calibration)
        more_shots = rows * info.settings.shots_per_twirl
        more_angles = count_angles(counts, info, builders[pub])
        limits = builders[pub].options.limits
        if shots + more_shots <= limits.shots and angles + more_angles <= limits.angles:
            logger.info("Round %d gives PUB %d %d more shots.", round_ + 1, pub, more_shots)
            shots += more_shots
            angles += more_angles
            infos[pub], row_counts[pub] = info, counts
    return infos, row_counts
