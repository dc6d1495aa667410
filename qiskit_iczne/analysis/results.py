"""From one PUB's samples to its ``PubResult``."""

from __future__ import annotations

import copy
import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit_ibm_runtime.results import EstimatorPubResult

from ..data import Settings
from .diagnostics import REASONS
from .fit import Fit
from .measured import Measured
from .methods import mitigate
from .rows import PubRows
from .strength import error_strength

logger = logging.getLogger(__name__)


def field_shapes(settings: Settings, method: str) -> dict[str, tuple[int, ...]]:
    """Return the fields of a result, each with the axes that it has after those of the PUB."""
    factors = (len(settings.noise_factors),)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("evs", "stds", "reliable"), ())
    shapes |= dict.fromkeys(("evs_noise_factors", "stds_noise_factors"), factors)
    shapes |= dict.fromkeys(("p0", "error_strengths", "ensemble_stds_noise_factors"), factors)
    if method == "none":
        return shapes | {"ensemble_standard_error": ()}
    curves = settings.extrapolators, len(settings.curve_factors)
    return shapes | dict.fromkeys(("evs_extrapolated", "stds_extrapolated"), curves)


def _sampled_fields(measured: Measured) -> dict[str, np.ndarray]:
    """Return the fields that need no fit, each with the observables on its last axis."""
    return {
        "evs_noise_factors": measured.evs,
        "stds_noise_factors": measured.stds,
        "ensemble_stds_noise_factors": measured.shot_stds,
        "ensemble_standard_error": measured.shot_stds[0],
    }


def _fitted_fields(fit: Fit, settings: Settings) -> dict[str, np.ndarray]:
    """Return the fields of a fit, each with the observables on its last axis."""
    points = [fit.curve(at) if at and fit.curve else fit for at in settings.curve_factors]
    return {
        "evs": fit.values,
        "stds": np.sqrt(fit.variances),
        "evs_extrapolated": np.array([[point.values for point in points]]),
        "stds_extrapolated": np.sqrt([[point.variances for point in points]]),
    }


def _zne_metadata(settings: Settings, method: str) -> dict[str, Any]:
    """Return what Runtime's plots read. Its versions differ in the name of the last entry."""
    return {
        "noise_factors": sorted(settings.noise_factors),
        "extrapolated_noise_factors": list(settings.curve_factors),
        "extrapolators": [f"iczne_{method}"] * settings.extrapolators,
        "extrapolator": [f"iczne_{method}"] * settings.extrapolators,
    }


def primitive_result(results: Sequence[PubResult]) -> PrimitiveResult:
    """Return a run's result. As in Runtime, it has the ZNE settings too, if all PUBs share them."""
    first, *rest = [result.metadata.get("resilience") for result in results] or [None]
    shared = first is not None and all(other == first for other in rest)
    metadata = {"resilience": copy.deepcopy(first)} if shared else {}
    return PrimitiveResult(list(results), metadata={"version": 2} | metadata)


class PubAnalysis:
    """The fits of one PUB's parameter sets."""

    def __init__(self, rows: PubRows) -> None:
        self.rows, self.design = rows, rows.design

    def result(self, method: str) -> PubResult:
        """Fit every parameter set. One that fails gives NaN and a reason."""
        design, settings = self.design, self.design.settings
        size, shapes = design.set_of.size, field_shapes(settings, method)
        data = {name: np.zeros((size, *shape)) for name, shape in shapes.items()}
        data["p0"][:] = np.nan

        def store(fields: dict[str, np.ndarray], entries: np.ndarray, scales: np.ndarray) -> None:
            for name in fields.keys() & data.keys():
                data[name][entries] = np.moveaxis(fields[name] * scales, -1, 0)

        doubts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(size, bool))
        details: dict[str, Any] = {"shots": 0}
        for each in self.rows.sets():
            number, entries = each.number, each.entries
            if settings.dry_run:
                for field in data.values():
                    field[entries] = np.nan
                doubts["dry_run"][entries] = True
                continue
            try:
                measured = each.measured
                store(_sampled_fields(measured), entries, measured.scales)
                if measured.inverted is not None and method != "standard":
                    data["p0"][entries] = np.clip(measured.inverted.values[:, -1], 0, 1)
                details["qubits"] = np.array(settings.qubits)[measured.faulty].tolist()
                fit = mitigate(measured, method, each.burst)
                if not np.isfinite([fit.values, fit.variances]).all():
                    raise FloatingPointError("The fit is not finite.")
                store(_fitted_fields(fit, settings), entries, measured.scales)
            except Exception as error:  # The other sets and PUBs were paid for too.
                logger.debug("Parameter set %d could not be fitted.", number, exc_info=True)
                for name in {"evs", "stds", "evs_extrapolated", "stds_extrapolated"} & data.keys():
                    data[name][entries] = np.nan
                doubts["analysis_failed"][entries] = True
                details["error"] = f"{type(error).__name__}: {error}"
                continue
            for code, doubt in fit.doubts.items():
                doubts[code][entries] = doubt
            if settings.shot_cap is not None:
                shortfall = fit.variances / measured.precisions**2
                needed = max(self.rows.spent(number) * shortfall.max(), settings.shots_needed)
                details["shots"] = max(details["shots"], int(float(f"{needed:.2g}")))

        constants = design.observables.constants[design.observable_of.ravel()]
        for name in filter(lambda name: name.startswith("evs"), data):
            data[name] = (data[name].T + constants).T
        data["error_strengths"] = error_strength(data["p0"], max(len(settings.qubits), 1))
        data["reliable"] = ~np.any([np.zeros(size, bool), *doubts.values()], axis=0)
        shape = design.set_of.shape
        shaped = {name: data[name].reshape(shape + shapes[name]) for name in shapes}
        return EstimatorPubResult(
            DataBin(**shaped, shape=shape), self._metadata(method, doubts, details)
        )

    def _metadata(
        self, method: str, doubts: dict[str, np.ndarray], details: dict[str, Any]
    ) -> dict[str, Any]:
        settings = self.design.settings
        metadata = {
            "target_precision": settings.precision,
            "shots": settings.shots,
            "total_shots": self.rows.total_shots,
            "calibration_shots": self.rows.calibration_shots,
            "skeleton_shots": self.rows.skeleton_shots,
            "reused_shots": self.rows.reused_shots,
            "shots_per_twirl": settings.shots_per_twirl,
            "method": method,
            "readout": settings.readout,
            "noise_factors": sorted(settings.noise_factors),
            "qubits": list(settings.qubits),
            "circuit_metadata": copy.deepcopy(settings.circuit_metadata),
            "resilience": {} if method == "none" else {"zne": _zne_metadata(settings, method)},
            "bursts": self.rows.bursts,
            "reasons": [
                {
                    "code": code,
                    "message": message.format(**details),
                    "entries": np.flatnonzero(doubts[code]).tolist(),
                }
                for code, message in REASONS.items()
                if doubts[code].any()
            ],
        }
        if doubts["precision_not_reached"].any():
            metadata["shots_needed"] = details["shots"]
        return metadata
