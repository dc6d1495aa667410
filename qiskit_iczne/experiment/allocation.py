"""What a parameter set's samples say about where further shots would do the most."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..analysis.decay import DecayFit, DecayModel
from ..analysis.design import INVERTED, group_by
from ..analysis.measured import Measured
from ..analysis.methods import mitigate
from ..analysis.noise_axis import WIDTHS
from .budget import INVERTED_SHARE, basis_shares

#: A round aims this far below the variance that was asked for, so that it is likely the last.
AIM = 0.93
#: A round multiplies a set's shots by no less and no more than these.
MIN_GROWTH, MAX_GROWTH = 1.08, 6.0
#: The round that first runs a new factor goes only this part of the predicted way.
FIRST_STEP = 0.5
#: Each factor's inverted and expectation circuits keep this share, to go on checking the model.
MIN_SHARE = 0.015
#: About the variance of a light cone's mean z, times the shots of the whole set.
Z_VARIANCE = 4.0


@dataclass(frozen=True)
class Stock:
    """One parameter set so far. Circuits are indexed (rising factor, basis), the inverted last.

    Attributes:
        fit: None if the circuit has nothing to fold.
        shots: Shape (factors, bases + 1).
        unit_variances: Shape (factors, bases + 1, observables): what a circuit adds to each
            variance, times its shots.
        calibration: Shape (observables,): what the readout calibration adds.
        model: Shape (observables,): the variance that is not statistical.
        short: Shape (observables,): where more shots are needed, and can help.
    """

    measured: Measured
    fit: DecayFit | None
    precision: float
    bases: list[int]
    shots: np.ndarray
    unit_variances: np.ndarray
    calibration: np.ndarray
    model: np.ndarray
    short: np.ndarray

    @classmethod
    def take(cls, measured: Measured, precision: float, *, early: bool) -> Stock:
        """Split a set's variances by their source. While it is `early`, a faint signal may grow."""
        assert measured.inverted is not None
        count = len(measured.observables.constants)
        fit = DecayModel(measured).at(0) if len(measured.factors) > 1 else None
        weights = fit.weights if fit else [measured.observables.coefficients]
        groups = group_by(measured.observables.bases)
        shots = np.zeros((len(weights), len(groups) + 1))
        variances = np.zeros((*shots.shape, count))
        shifts = np.zeros((count, measured.layout.others))
        for f, matrix in enumerate(weights):
            errors = [matrix[:, terms] @ measured.terms.errors[f, terms] for _, terms in groups]
            errors += [fit.z_weights[f] @ measured.inverted.errors[f, :-1]] if fit else []
            for column, error in enumerate(errors):
                others = measured.layout.split(error)[2]
                variances[f, column] = measured.layout.variance(error) - (others**2).sum(axis=1)
                shifts += others
            shots[f, :-1] = [measured.terms.shots[f, terms[0]] for _, terms in groups]
            shots[f, -1] = measured.inverted.shots[f, 0]

        verdict, target = mitigate(measured, "auto"), precision**2
        model = fit.model_variances if fit else np.zeros(count)
        if fit:  # Doubt about the axis is for the lowest inverted circuit and the clearest other.
            z = np.clip(measured.inverted.values[:, :-1].mean(axis=1), 1e-3, 1)
            clearest = 1 + int(np.argmax(z[1:] * np.log(z[0] / z[1:])))
            variances[[0, clearest], -1] += fit.axis_variances / 2
            model = model - fit.axis_variances
        lost = verdict.doubts.get("signal_lost", np.zeros(count, bool))
        only_model = (model > target) & (verdict.variances - model < 0.15 * target)
        futile = verdict.doubts["faulty_readout"] | ((lost | only_model) & (not early))
        if fit:  # An early estimate of the floor is rough, so it gets a margin.
            futile |= fit.least > (1.5 if early else 1.0) * target
        return cls(
            measured,
            fit,
            precision,
            bases=[*(key[0] for key, _ in groups), INVERTED],
            shots=shots,
            unit_variances=np.maximum(variances, 0) * shots[..., None],
            calibration=(shifts**2).sum(axis=1),
            model=model,
            short=((verdict.variances > target) | lost) & ~futile,
        )

    def forecast(self, top: float, fold_error: float) -> tuple[float, np.ndarray]:
        """Predict the shots needed with `top` among the factors, and each factor's share.

        This repeats the fit's own algebra for the worst observable, taken as a single term.
        """
        assert self.fit is not None
        worst = int(self.fit.variances.argmax())
        factors = np.array(sorted({*self.measured.factors, top}))
        unit = np.mean(self.measured.stds[:, worst] ** 2 * self.shots[:, :-1].sum(axis=1)) + 1e-12
        rate, curvature = self.fit.rates[worst], self.fit.curvatures[worst]
        decay = np.exp(-rate * factors)
        design = decay[:, None] * factors[:, None] ** np.arange(4)
        design *= [1, 1, curvature, curvature * rate / 3]
        observables = self.measured.observables
        mixed = (observables.coefficients @ observables.mixed_values)[worst]
        slopes = decay * rate * (self.fit.values[worst] - mixed)
        folding = (slopes * fold_error * (factors == top)) ** 2
        totals = self.shots.sum() * np.geomspace(1, 1e5, 300)
        shares = np.full((len(totals), len(factors)), 1 / len(factors))
        for _ in range(8):  # The fit's weights and Neyman's shares settle each other.
            noise = unit / ((1 - INVERTED_SHARE) * totals[:, None] * shares) + folding
            weighted = design.T / noise[:, None]
            inverse = np.linalg.inv(weighted @ design + np.diag([1e-6, 1e-3, 1, 1]))
            weights = (inverse @ weighted)[:, 0]
            shares = np.maximum(abs(weights) / abs(weights).sum(axis=1, keepdims=True), MIN_SHARE)
            shares /= shares.sum(axis=1, keepdims=True)
        # The noise axis is measured at whichever factor shows it most clearly.
        clarity = np.max(2 * rate * (factors - factors[0]) * decay**2) ** 2
        axis_variances = 1 / (totals * clarity / Z_VARIANCE + 1 / WIDTHS[-1] ** 2)
        variances = (
            inverse[:, 0, 0] + (weights * slopes @ (factors - factors[0])) ** 2 * axis_variances
        )
        enough = variances <= AIM * self.precision**2
        index = enough.argmax() if enough.any() else -1
        return float(totals[index]), shares[index]

    def introduce(self, top: float, fold_error: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the shots that each circuit has and should have once `top` runs, and the need."""
        need, shares = self.forecast(top, fold_error)
        have = np.zeros((len(shares), len(self.bases)))
        have[np.array(sorted({*self.measured.factors, top})) != top] = self.shots
        bases = (1 - INVERTED_SHARE) * basis_shares(self.measured.observables)[1]
        total = min(FIRST_STEP * need, MAX_GROWTH * have.sum())
        return have, np.maximum(have, total * np.outer(shares, [*bases, INVERTED_SHARE])), need

    def allocate(self, calibrated: int, sharing: int) -> tuple[np.ndarray, float, float]:
        """Return the shots that each circuit and the calibration should have, and the whole need.

        This is Neyman's allocation: shots in proportion to each circuit's standard deviation.
        The calibration has `calibrated` shots, and serves `sharing` parameter sets.
        """
        unit, calibration = self.unit_variances[..., self.short], self.calibration[self.short]
        target, spent = self.precision**2, self.shots.sum()
        # More shots shrink the model's share too, so some room is always left for them.
        room = AIM * target - np.minimum(self.model[self.short], 0.6 * target)
        worry = ((np.tensordot(1 / self.shots, unit, 2) + calibration) / room) ** 2 + 1e-30
        weights = np.sqrt(unit @ worry / worry.sum()) + 1e-15
        least = np.append(np.full(len(self.bases) - 1, 1 / (len(self.bases) - 1)), 1)
        weights = np.maximum(weights, MIN_SHARE * weights.sum() * least)
        weight = np.sqrt(sharing * calibrated * calibration @ worry / worry.sum())

        scales = spent / weights.sum() * np.geomspace(0.05, 1e5, 500)
        shots = np.maximum(self.shots, scales[:, None, None] * weights)
        growth = np.maximum(1, scales * weight / max(calibrated, 1))
        variances = np.tensordot(1 / shots, unit, 2) + calibration / growth[:, None]
        enough, totals = (variances <= room).all(axis=1), shots.sum(axis=(1, 2))
        need = totals[enough.argmax() if enough.any() else -1]
        if enough[0]:  # The signal is faint, or the variance is the model's.
            need = 2 * spent
        chosen = np.searchsorted(totals, np.clip(need, MIN_GROWTH * spent, MAX_GROWTH * spent))
        if self.fit is not None and (self.model > 0.6 * target).any():
            need = max(need, self.forecast(self.measured.factors[-1], 0.0)[0])
        return shots[chosen], calibrated * growth[chosen], need
