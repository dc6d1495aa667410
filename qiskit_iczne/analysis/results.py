"""From one PUB's samples to its ``PubResult``."""

from __future__ import annotations

import copy
import logging
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit_ibm_runtime.results import EstimatorPubResult

from ..data import PubSettings
from .diagnostics import REASONS
from .method import Fit, Method
from .mitigation import mitigate
from .noise.strength import error_strength
from .noisy_values import NoisyValues
from .pub_samples import ParameterSet, PubSamples

logger = logging.getLogger(__name__)
_FITTED = ("evs", "stds", "evs_extrapolated", "stds_extrapolated")


def field_shapes(settings: PubSettings, method: Method) -> dict[str, tuple[int, ...]]:
    """Return the fields of a result, each with the axes that it has after those of the PUB."""
    factors = (len(settings.noise_factors),)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("evs", "stds", "reliable"), ())
    shapes |= dict.fromkeys(("evs_noise_factors", "stds_noise_factors"), factors)
    shapes |= dict.fromkeys(("p0", "error_strengths", "ensemble_stds_noise_factors"), factors)
    if not method.amplifies:
        return shapes | {"ensemble_standard_error": ()}
    curves = settings.extrapolators, len(settings.curve_factors)
    return shapes | dict.fromkeys(("evs_extrapolated", "stds_extrapolated"), curves)


def _sampled_fields(noisy: NoisyValues) -> dict[str, np.ndarray]:
    """Return the fields that need no fit, each with the observables on its last axis."""
    return {
        "evs_noise_factors": noisy.evs,
        "stds_noise_factors": noisy.stds,
        "ensemble_stds_noise_factors": noisy.shot_stds,
        "ensemble_standard_error": noisy.shot_stds[0],
    }


def _fitted_fields(fit: Fit, settings: PubSettings) -> dict[str, np.ndarray]:
    """Return the fields of a fit, each with the observables on its last axis."""
    points = [fit.curve(at) if at and fit.curve else fit for at in settings.curve_factors]
    return {
        "evs": fit.values,
        "stds": np.sqrt(fit.variances),
        "evs_extrapolated": np.array([[point.values for point in points]]),
        "stds_extrapolated": np.sqrt([[point.variances for point in points]]),
    }


def _zne_metadata(settings: PubSettings, method: Method) -> dict[str, Any]:
    """Return what Runtime's plots read. Its versions differ in the name of the last entry."""
    return {
        "noise_factors": sorted(settings.noise_factors),
        "extrapolated_noise_factors": list(settings.curve_factors),
        "extrapolators": [f"iczne_{method.name}"] * settings.extrapolators,
        "extrapolator": [f"iczne_{method.name}"] * settings.extrapolators,
    }


def primitive_result(results: Sequence[PubResult]) -> PrimitiveResult:
    """Return a run's result. As in Runtime, it has the ZNE settings too, if all PUBs share them."""
    first, *rest = [result.metadata.get("resilience") for result in results] or [None]
    shared = first is not None and all(other == first for other in rest)
    metadata = {"resilience": copy.deepcopy(first)} if shared else {}
    return PrimitiveResult(list(results), metadata={"version": 2} | metadata)


class _Entries:
    """The flat fields and the flags of a PUB's result, filled in one parameter set at a time.

    Attributes:
        details: What the messages of `REASONS` are formatted with.
    """

    def __init__(self, rows: PubSamples, method: Method) -> None:
        self._rows, self._method, self._settings = rows, method, rows.info.settings
        self._shapes = field_shapes(self._settings, method)
        size = rows.info.set_of.size
        self._fields = {name: np.zeros((size, *shape)) for name, shape in self._shapes.items()}
        self._fields["p0"][:] = np.nan
        self.flags = {code: np.zeros(size, bool) for code in REASONS}
        self.details: dict[str, Any] = {"shots": 0}

    def add(self, each: ParameterSet) -> None:
        """Fit a parameter set. One that fails gives NaN and a reason."""
        if self._settings.dry_run:
            self._blank(each, self._fields, "dry_run")
            return
        try:
            self._fit(each)
        except Exception as error:  # The other sets and PUBs were paid for too.
            logger.debug("Parameter set %d could not be fitted.", each.number, exc_info=True)
            self._blank(each, _FITTED, "analysis_failed")
            self.details["error"] = f"{type(error).__name__}: {error}"

    def _blank(self, each: ParameterSet, names: Iterable[str], code: str) -> None:
        for name in self._fields.keys() & names:
            self._fields[name][each.entries] = np.nan
        self.flags[code][each.entries] = True

    def _store(self, each: ParameterSet, found: dict[str, np.ndarray]) -> None:
        for name in self._fields.keys() & found.keys():
            self._fields[name][each.entries] = np.moveaxis(found[name] * each.noisy.scales, -1, 0)

    def _fit(self, each: ParameterSet) -> None:
        noisy, method, settings = each.noisy, self._method, self._settings
        self._store(each, _sampled_fields(noisy))
        if noisy.inverted is not None and (method.runs_inverted or not method.amplifies):
            self._fields["p0"][each.entries] = np.clip(noisy.p0.values, 0, 1)
        self.details["qubits"] = np.array(settings.qubits)[noisy.faulty].tolist()
        fit = mitigate(noisy, method, each.burst)
        if not np.isfinite([fit.values, fit.variances]).all():
            raise FloatingPointError("The fit is not finite.")
        self._store(each, _fitted_fields(fit, settings))
        for code, flagged in fit.flags.items():
            self.flags[code][each.entries] = flagged
        if settings.shot_cap is not None:
            shortfall = (fit.variances / noisy.precisions**2).max()
            needed = max(self._rows.spent(each.number) * shortfall, settings.shots_needed)
            self.details["shots"] = max(self.details["shots"], int(float(f"{needed:.2g}")))

    def data(self) -> DataBin:
        """Return the fields in the PUB's shape, with the observables' constants added."""
        info = self._rows.info
        found = dict(self._fields)
        identity_parts = info.observables.constants[info.observable_of.ravel()]
        for name in filter(lambda name: name.startswith("evs"), found):
            found[name] = (found[name].T + identity_parts).T
        found["error_strengths"] = error_strength(found["p0"], max(len(self._settings.qubits), 1))
        found["reliable"] = ~np.any([*self.flags.values()], axis=0)
        shape = info.set_of.shape
        shaped = {name: found[name].reshape(shape + axes) for name, axes in self._shapes.items()}
        return DataBin(**shaped, shape=shape)


def _metadata(rows: PubSamples, method: Method, entries: _Entries) -> dict[str, Any]:
    settings = rows.info.settings
    metadata = {
        "target_precision": settings.precision,
        "shots": settings.shots,
        "total_shots": rows.total_shots,
        "calibration_shots": rows.calibration_shots,
        "skeleton_shots": rows.skeleton_shots,
        "reused_shots": rows.reused_shots,
        "shots_per_twirl": settings.shots_per_twirl,
        "method": method.name,
        "readout": settings.readout,
        "noise_factors": sorted(settings.noise_factors),
        "qubits": list(settings.qubits),
        "circuit_metadata": copy.deepcopy(settings.circuit_metadata),
        "resilience": {"zne": _zne_metadata(settings, method)} if method.amplifies else {},
        "bursts": rows.bursts,
        "reasons": [
            {
                "code": code,
                "message": REASONS[code].format(**entries.details),
                "entries": np.flatnonzero(flagged).tolist(),
            }
            for code, flagged in entries.flags.items()
            if flagged.any()
        ],
    }
    if entries.flags["precision_not_reached"].any():
        metadata["shots_needed"] = entries.details["shots"]
    return metadata


def pub_result(rows: PubSamples, method: Method) -> PubResult:
    """Fit every parameter set of a PUB."""
    entries = _Entries(rows, method)
    for each in rows.sets(pooled=method.amplifies and not rows.info.settings.dry_run):
        entries.add(each)
    return EstimatorPubResult(entries.data(), _metadata(rows, method, entries))
