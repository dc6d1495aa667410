"""Where one parameter set of an adaptive run stands, in the terms that the allocation takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..analysis import constants
from ..analysis.decay import DecayFit
from ..analysis.measured import Measured
from ..analysis.methods import mean_of_factors, unreadable
from ..analysis.rows import ParameterSet, PubRows
from ..data import CircuitKind, group_by
from .allocation import Outlook
from .orders import Circuit, ruler_kind


@dataclass(frozen=True)
class Assessment:
    """One parameter set so far, judged by the observable that is farthest from the precision.

    Attributes:
        short: Whether more shots are needed, and can help.
        shots: Those of each circuit.
        bases: The share that each basis should have.
        variance: The part of the observable's variance that the set's own shots can lower, in
            units of the variance that was asked for.
        calibration_variance: The part that is the readout calibration's.
        outlook: The observable, taken as one term with a coefficient of 1.
        rate_doubt: The standard error of ln k.
    """

    short: bool
    shots: dict[Circuit, float]
    bases: dict[int, float]
    variance: float
    calibration_variance: float
    outlook: Outlook
    rate_doubt: float

    def at_best(self) -> Assessment:
        """Return the assessment for the slowest decay that the samples allow."""
        rates = tuple(rate * float(np.exp(-2 * self.rate_doubt)) for rate in self.outlook.rates)
        variance = self.variance * np.exp(2 * (rates[0] - self.outlook.rates[0]))
        return replace(self, outlook=replace(self.outlook, rates=rates), variance=variance)


def _shot_deviations(measured: Measured) -> dict[int, np.ndarray]:
    """Return, for each basis, the deviation that one shot of it leaves in each observable."""
    coefficients, terms, layout = measured.observables.coefficients, measured.terms, measured.layout
    deviations = {}
    for (basis,), numbers in group_by(measured.observables.bases):
        errors = np.array([coefficients[:, numbers] @ part[numbers] for part in terms.errors])
        shots = terms.shots[:, numbers[0]]
        variances = layout.variance(errors) - layout.calibration_variance(errors)
        deviations[basis] = np.sqrt(np.maximum(shots**2 @ variances / shots.sum(), 1e-12))
    return deviations


def assess(analysis: PubRows, each: ParameterSet) -> Assessment:
    """Fit a parameter set's samples so far."""
    measured, settings = each.measured, analysis.design.settings
    shots = {
        Circuit(CircuitKind(kind), *rest): n for (kind, *rest), n in analysis.shots(each.number)
    }
    if len(measured.factors) > 1:
        fit = DecayFit(measured)
        variances, errors = fit.at(0.0).variances, fit.errors(fit.noiseless)
    else:
        fit, variances, errors = None, mean_of_factors(measured).variances, measured.errors[0]
    shortfall = variances / measured.precisions**2 * ~unreadable(measured, "auto")
    worst = int(shortfall.argmax())

    deviations = _shot_deviations(measured)
    urgency = shortfall**2 / (variances + 1e-300) + 1e-30
    weights = np.sqrt([urgency @ deviation**2 for deviation in deviations.values()])
    bases = dict(
        zip(deviations, (weights / weights.sum() + 0.02 / len(weights)) / 1.02, strict=True)
    )
    calibration = float(measured.layout.calibration_variance(errors)[worst])
    outlook, rate_doubt = Outlook(0.0, (1e-3,), True, 1, 1.0, 1.0, None), 0.0
    if fit is not None and shortfall[worst] > 0:
        ruler_shots = sum(n for c, n in shots.items() if c.kind is ruler_kind(settings))
        shot_variance = sum(deviations[basis][worst] ** 2 / share for basis, share in bases.items())
        outlook, rate_doubt = _outlook(fit, measured, worst, shot_variance, ruler_shots)
        sets = analysis.set_count
        outlook = replace(
            outlook,
            sets=sets if measured.crowd else 1,
            sharing=sets if settings.has_skeleton else 1,
        )
    variance = max(variances[worst] - calibration, 0.01 * variances[worst])
    unit = measured.precisions[worst] ** 2
    return Assessment(
        shortfall[worst] > 1, shots, bases, variance / unit, calibration / unit, outlook, rate_doubt
    )


def _outlook(
    fit: DecayFit, measured: Measured, observable: int, shot_variance: float, ruler_shots: float
) -> tuple[Outlook, float]:
    """Return an observable as one term, and the standard error of that term's ln k."""
    row, settings = measured.observables.coefficients[[observable]], measured.settings
    terms, sizes = row.indices, np.abs(row.data) / np.linalg.norm(row.data)
    values = np.minimum(np.hypot(fit.noiseless.values, np.sqrt(fit.noiseless.variances))[terms], 1)

    def mean(by_term: np.ndarray) -> float:
        return float(np.average(by_term[terms], weights=sizes * values))

    miss_variance = mean(fit.levels.covariance[:, -1, -1] / fit.levels.mean[:, -1] ** 2)
    outlook = Outlook(
        value=float(np.linalg.norm(sizes * values)),
        rates=(max(mean(fit.rates), 1e-4),),
        single=bool(fit.prior.single[terms].all()),
        terms=min(len(fit.rates), constants.INDEPENDENT_TERMS),
        shot_variance=shot_variance / float(row.data @ row.data),
        clarity=1 / (miss_variance * ruler_shots + 1e-12),
        profile=settings.profile if settings.has_echo else None,
    )
    return outlook, mean(fit.rate_deviations)
