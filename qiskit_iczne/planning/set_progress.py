"""Where one parameter set of an adaptive run stands, in the terms that the allocation takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..analysis import constants
from ..analysis.decay.posterior import DecayFit
from ..analysis.method import mean_of_factors
from ..analysis.mitigation import unreadable
from ..analysis.noisy_values import NoisyValues
from ..analysis.pub_samples import ParameterSet, PubSamples
from ..data import CircuitKind, group_by
from ..methods.auto import AUTO
from .allocation import TypicalTerm
from .row_counts import CircuitKey, scaling_kind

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
class SetProgress:
    """One parameter set so far, judged by the observable that is farthest from the precision.

    Attributes:
        short: Whether more shots are needed, and can help.
        shots: Those of each circuit.
        bases: The share that each basis should have.
        variance: The part of the observable's variance that the set's own shots can lower, in
            units of the variance that was asked for.
        calibration_variance: The part that is the readout calibration's.
        term: The observable, taken as one term with a coefficient of 1.
        rate_deviation: The standard error of ln k.
    """

    short: bool
    shots: dict[CircuitKey, float]
    bases: dict[int, float]
    variance: float
    calibration_variance: float
    term: TypicalTerm
    rate_deviation: float

    def at_best(self) -> SetProgress:
        """Return the progress at the slowest decay that the samples allow."""
        rates = tuple(rate * float(np.exp(-2 * self.rate_deviation)) for rate in self.term.rates)
        variance = self.variance * np.exp(2 * (rates[0] - self.term.rates[0]))
        return replace(self, term=replace(self.term, rates=rates), variance=variance)


def _shot_deviations(noisy: NoisyValues) -> dict[int, np.ndarray]:
    """Return, for each basis, the deviation that one shot of it leaves in each observable."""
    coefficients, terms, layout = noisy.observables.coefficients, noisy.terms, noisy.layout
    deviations = {}
    for (basis,), numbers in group_by(noisy.observables.bases):
        errors = np.array([coefficients[:, numbers] @ part[numbers] for part in terms.errors])
        shots = terms.shots[:, numbers[0]]
        variances = layout.variance(errors) - layout.calibration_variance(errors)
        deviations[basis] = np.sqrt(np.maximum(shots**2 @ variances / shots.sum(), 1e-12))
    return deviations


def assess_set(analysis: PubSamples, each: ParameterSet) -> SetProgress:
    """Fit a parameter set's samples so far."""
    noisy, settings = each.noisy, analysis.info.settings
    shots = {
        CircuitKey(CircuitKind(kind), *rest): n for (kind, *rest), n in analysis.shots(each.number)
    }
    if len(noisy.factors) > 1:
        fit = DecayFit(noisy)
        variances = fit.at(0.0).variances
        errors = fit.errors(fit.noiseless)
    else:
        fit = None
        variances = mean_of_factors(noisy).variances
        errors = noisy.errors[0]
    shortfall = variances / noisy.precisions**2 * ~unreadable(noisy, AUTO)
    worst = int(shortfall.argmax())

    deviations = _shot_deviations(noisy)
    urgency = shortfall**2 / (variances + 1e-300) + 1e-30
    weights = np.sqrt([urgency @ deviation**2 for deviation in deviations.values()])
    shares = (weights / weights.sum() + 0.02 / len(weights)) / 1.02  # No basis goes without.
    bases = dict(zip(deviations, shares, strict=True))
    calibration = float(noisy.layout.calibration_variance(errors)[worst])
    term, rate_deviation = _NO_DECAY, 0.0
    if fit is not None and shortfall[worst] > 0:
        scaling_shots = sum(n for c, n in shots.items() if c.kind is scaling_kind(settings))
        shot_variance = sum(deviations[basis][worst] ** 2 / share for basis, share in bases.items())
        term, rate_deviation = _typical_term(fit, noisy, worst, shot_variance, scaling_shots)
        sets = analysis.set_count
        term = replace(
            term,
            sets=sets if noisy.pool else 1,
            sharing=sets if settings.has_skeleton else 1,
        )
    variance = max(variances[worst] - calibration, 0.01 * variances[worst])
    unit = noisy.precisions[worst] ** 2
    return SetProgress(
        shortfall[worst] > 1,
        shots,
        bases,
        variance / unit,
        calibration / unit,
        term,
        rate_deviation,
    )


def _typical_term(
    fit: DecayFit, noisy: NoisyValues, observable: int, shot_variance: float, scaling_shots: float
) -> tuple[TypicalTerm, float]:
    """Return an observable as one term, and the standard error of that term's ln k."""
    row = noisy.observables.coefficients[[observable]]
    settings = noisy.settings
    terms = row.indices
    sizes = np.abs(row.data) / np.linalg.norm(row.data)
    values = np.minimum(np.hypot(fit.noiseless.values, np.sqrt(fit.noiseless.variances))[terms], 1)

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
        profile=settings.profile if settings.has_echo else None,
    )
    return term, mean(fit.rate_deviations)
