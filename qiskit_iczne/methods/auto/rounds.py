"""The further rounds of an adaptive run, each of which is allocated for the decay that was seen."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...analysis.doubts import doubt_variances
from ...analysis.fit import event_bias, mean_of_factors
from ...analysis.samples import PubSamples
from ...analysis.values import NoisyValues
from ...arrays import group_by
from ...calibration.mid_circuit import MID_CIRCUIT, MOST_MID_CIRCUIT_SHARE
from ...calibration.preparation import PREPARATION, most_preparation_share
from ...calibration.readout import READOUT
from ...calibration.skeleton import SKELETON
from ...data import EXPECTATION, CircuitKey, Plan, Rows
from ...options import ICZNEOptions
from ...planning.pub import Pub
from ...planning.shots import extra_rows
from . import constants
from .allocation import (
    Allocation,
    ShotSplit,
    TypicalTerm,
    allocate,
    forecast,
    scaling_kind,
    shots_of_circuits,
)
from .echo import ECHO, profile_of
from .first_round import candidate_factors, fold_errors
from .posterior import DecayFit, pool_sets
from .unfolded import correct_unrepeated_errors

#: The totals that a forecast tries, as multiples of the shots so far.
_GROWTHS = np.geomspace(constants.MIN_GROWTH, 1e5, 60)
#: Stands for a term that has nothing to extrapolate.
_NO_DECAY = TypicalTerm(
    value=0.0,
    rates=(1e-3,),
    single=True,
    terms=1,
    shot_variance=1.0,
    skeleton_information=1.0,
    profile=None,
)


@dataclass(frozen=True)
class _Progress:
    """One parameter set so far, judged by the observable that is farthest from the precision.

    Variances are in units of the variance that was asked for.

    Attributes:
        short: Whether more shots are needed, and can help.
        shots: The shots of each circuit.
        bases: The share of the shots that each basis should have.
        variance: The part of the observable's variance that the set's own shots can lower.
        calibration_variance: The part that comes from the calibrations that correct the values.
        term: The observable, taken as one term with a coefficient of 1.
        rate_deviation: The standard error of that term's ln k.
    """

    short: bool
    shots: dict[CircuitKey, float]
    bases: dict[int, float]
    variance: float
    calibration_variance: float
    term: TypicalTerm
    rate_deviation: float

    def at_best(self) -> _Progress:
        """Return the progress at the slowest decay that the samples allow."""
        rates = tuple(rate * float(np.exp(-2 * self.rate_deviation)) for rate in self.term.rates)
        variance = self.variance * np.exp(2 * (rates[0] - self.term.rates[0]))
        return replace(self, term=replace(self.term, rates=rates), variance=variance)


def further_round(
    pub: Pub,
    samples: PubSamples,
    options: ICZNEOptions,
    unreadable: Callable[[NoisyValues], np.ndarray],
) -> tuple[Plan, list[Rows]]:
    """Return a PUB's plan, with any new factors, and the rows of its next round.

    `unreadable` tells which observables no number of shots can help.
    """
    before, cap = samples.plan, samples.plan.shot_cap or 0
    sets = {
        each.number: _assess(each.noisy, samples, each.number, unreadable(each.noisy))
        for each in samples.sets(correct_unrepeated_errors, pool_sets)
    }
    short = {number: state for number, state in sets.items() if state.short}
    if not short:
        return before, []
    factors = _choose_factors(max(short.values(), key=lambda s: s.variance), pub, before, options)
    rising = sorted(factors)
    steps = {number: _next_step(state, before, rising) for number, state in short.items()}
    stopped = replace(before, shots_needed=int(max(need for _, need in steps.values())))
    hopeless = constants.HOPELESS * cap
    allocations = {
        number: allocation
        for number, (allocation, need) in steps.items()
        if need <= hopeless or _next_step(short[number].at_best(), before, rising)[1] <= hopeless
    }
    if not allocations:
        return stopped, []

    plan = replace(
        stopped, noise_factors=factors, fold_errors=fold_errors(pub, factors, profile_of(before))
    )
    # A PUB has one list of factors, so a set that is done runs a new factor briefly too.
    done = Allocation(tuple(rising), ShotSplit.of(np.zeros(len(factors) + 2)), 0.0)
    rows = []
    for number, state in sets.items():
        wanted = shots_of_circuits(allocations.get(number, done), plan, state.bases)
        room = (cap - samples.spent(number)) // plan.shots_per_twirl
        extra = extra_rows(state.shots, wanted, plan.shots_per_twirl, room)
        if extra is None and wanted.keys() - state.shots.keys():
            return stopped, []
        rows += [Rows(number, *entry) for entry in (extra or {}).items() if entry[1]]
    if not rows:
        return stopped, []
    excess = max(short[number].calibration_variance for number in allocations)
    growth = min(excess / constants.CALIBRATION_SHARE, constants.MAX_GROWTH)
    spent = sum(map(samples.spent, sets)) // plan.shots_per_twirl + sum(r.number for r in rows)
    rows += _more_readout_rows(samples, growth, cap)
    shares = {PREPARATION: most_preparation_share(plan), MID_CIRCUIT: MOST_MID_CIRCUIT_SHARE}
    for kind in filter(plan.runs, shares):
        rows += _more_calibration_rows(samples, kind, growth, shares[kind] * spent)
    return plan, rows


def _more_calibration_rows(
    samples: PubSamples, kind: int, growth: float, most: float
) -> list[Rows]:
    """Return the rows that multiply a calibration's by `growth`, up to `most` rows in all."""
    have = samples.calibration_rows(kind)[1]
    more = min(growth, most / len(have)) - 1
    circuits = group_by(have.kinds, have.factors, have.bases)
    rows = [Rows(0, CircuitKey(*key), int(more * len(where))) for key, where in circuits]
    return [entry for entry in rows if entry.number > 0]


def _more_readout_rows(samples: PubSamples, growth: float, cap: int) -> list[Rows]:
    """Return the rows that multiply that calibration's by `growth`, within the `cap` on shots."""
    have = len(samples.calibration_rows(READOUT)[1]) if samples.plan.runs(READOUT) else 0
    pairs = round((min(have * growth, cap / samples.plan.shots_per_twirl) - have) / 2)
    return [Rows(have, CircuitKey(READOUT, 0, 0), 2 * pairs)] * (pairs > 0)


def _spent(state: _Progress, plan: Plan, factors: Sequence[float]) -> ShotSplit:
    """Return a set's shots so far, for rising factors that may be more than have run."""
    by_factor = np.zeros(len(factors))
    by_kind: dict[int, float] = defaultdict(float)
    for circuit, shots in state.shots.items():
        by_kind[circuit.kind] += shots
        if circuit.kind == EXPECTATION:
            by_factor[factors.index(plan.noise_factors[circuit.factor])] += shots
    return ShotSplit(by_factor, np.array(by_kind[ECHO]), np.array(by_kind[scaling_kind(plan)]))


def _next_step(state: _Progress, plan: Plan, factors: Sequence[float]) -> tuple[Allocation, float]:
    """Return the shots that a set should have after this round, and those that it needs in all."""
    known = sorted(plan.noise_factors)
    so_far = _spent(state, plan, known)
    # The forecast is scaled so that it agrees with the variance that was found.
    scale = state.variance / forecast(state.term, known, ShotSplit.of(np.maximum(so_far.flat, 1)))
    room = constants.AIM - min(state.calibration_variance, constants.CALIBRATION_SHARE)
    allocations = allocate(
        state.term, factors, _GROWTHS * so_far.flat.sum(), _spent(state, plan, factors)
    )
    enough = np.array([scale * allocation.variance <= room for allocation in allocations])
    index = int(enough.argmax()) if enough.any() else len(enough) - 1
    step = min(index, int(np.searchsorted(_GROWTHS, constants.MAX_GROWTH)) - 1)
    return allocations[step], allocations[index].shots.flat.sum()


def _choose_factors(
    slowest: _Progress, pub: Pub, plan: Plan, options: ICZNEOptions
) -> tuple[float, ...]:
    """Return the PUB's factors, followed by those of another candidate if that saves shots."""
    known, profile = plan.noise_factors, profile_of(plan)
    if profile is None or options.noise_factors != "auto" or not 1 < len(known) < 5:
        return known

    def cost(factors: tuple[float, ...]) -> float:
        penalty = 1 + constants.WORTH_A_CHANGE * (factors != known)
        return penalty * _next_step(slowest, plan, sorted(factors))[1]

    candidates = candidate_factors(pub, profile, options)
    unions = (tuple(dict.fromkeys(known + candidate)) for candidate in candidates)
    return min(dict.fromkeys([known, *unions]), key=cost)


def _assess(
    noisy: NoisyValues, samples: PubSamples, number: int, unreadable: np.ndarray
) -> _Progress:
    """Fit the samples that the parameter set `number` has so far."""
    plan, shots = samples.plan, samples.shots(number)
    fit = DecayFit(noisy) if len(noisy.factors) > 1 else None
    mitigated = fit.at(0.0) if fit else mean_of_factors(noisy)
    variances = mitigated.variances
    # The fit must leave room for the doubts, unless they alone are near the precision.
    doubts = sum(variance for _, variance in doubt_variances(noisy))
    if noisy.event_losses is not None:
        doubts = doubts + event_bias(noisy, mitigated.values) ** 2
    aims = np.maximum(noisy.precisions**2 - doubts, constants.LEAST_AIM * noisy.precisions**2)
    shortfall = variances / aims * ~unreadable
    worst = int(shortfall.argmax())

    deviations = _shot_deviations(noisy)
    urgency = shortfall**2 / (variances + 1e-300) + 1e-30
    weights = np.sqrt([urgency @ deviation**2 for deviation in deviations.values()])
    shares = (weights / weights.sum() + constants.EVEN_SHARE / len(weights)) / (
        1 + constants.EVEN_SHARE
    )
    bases = dict(zip(deviations, shares, strict=True))
    term, rate_deviation = _NO_DECAY, 0.0
    if fit and shortfall[worst] > 0:
        scaling_shots = sum(n for circuit, n in shots.items() if circuit.kind == scaling_kind(plan))
        shot_variance = sum(deviations[basis][worst] ** 2 / share for basis, share in bases.items())
        term, rate_deviation = _typical_term(fit, noisy, worst, shot_variance, scaling_shots)
        sets = samples.num_sets
        term = replace(
            term, sets=sets if noisy.pooled else 1, sharing=sets if plan.runs(SKELETON) else 1
        )
    errors = fit.errors(fit.noiseless) if fit else noisy.errors[0]
    calibration = float(noisy.layout.calibration_variance(errors)[worst])
    own = max(variances[worst] - calibration, 0.01 * variances[worst])
    unit = aims[worst]
    return _Progress(
        shortfall[worst] > 1, shots, bases, own / unit, calibration / unit, term, rate_deviation
    )


def _shot_deviations(noisy: NoisyValues) -> dict[int, np.ndarray]:
    """Return, for each basis, the standard deviation that one shot of it gives each observable."""
    coefficients, terms, layout = noisy.observables.coefficients, noisy.terms, noisy.layout
    deviations = {}
    for (basis,), numbers in group_by(noisy.observables.bases):
        errors = np.array([coefficients[:, numbers] @ part[numbers] for part in terms.errors])
        shots = terms.shots[:, numbers[0]]
        variances = layout.variance(errors) - layout.calibration_variance(errors)
        deviations[basis] = np.sqrt(np.maximum(shots**2 @ variances / shots.sum(), 1e-12))
    return deviations


def _typical_term(
    fit: DecayFit, noisy: NoisyValues, observable: int, shot_variance: float, scaling_shots: float
) -> tuple[TypicalTerm, float]:
    """Return an observable as one term, and the standard error of that term's ln k."""
    row = noisy.observables.coefficients[[observable]]
    terms = row.indices
    sizes = np.abs(row.data) / np.linalg.norm(row.data)
    values = np.minimum(np.hypot(fit.noiseless.mean, np.sqrt(fit.noiseless.variance))[terms], 1)

    def mean(by_term: np.ndarray) -> float:
        return float(np.average(by_term[terms], weights=sizes * values))

    miss_variance = mean(fit.levels.covariance[:, -1, -1] / fit.levels.mean[:, -1] ** 2)
    term = TypicalTerm(
        value=float(np.linalg.norm(sizes * values)),
        rates=(max(mean(fit.rates), 1e-4),),
        single=bool(fit.prior.single[terms].all()),
        terms=min(len(fit.rates), constants.INDEPENDENT_TERMS),
        shot_variance=shot_variance / float(row.data @ row.data),
        skeleton_information=1 / (miss_variance * scaling_shots + 1e-12),
        profile=profile_of(noisy.plan) if noisy.plan.runs(ECHO) else None,
    )
    return term, mean(fit.rate_deviations)
