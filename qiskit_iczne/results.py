"""The last stage: from a sampler's results to bits, and from all bits to the Estimator's result."""

import copy
import logging
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from operator import xor
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult
from qiskit_ibm_runtime.results import EstimatorPubResult

from .analysis.fit import REASONS, error_strength
from .analysis.samples import ParameterSet, PubSamples, split_by_pub
from .circuits.template_circuit import PARITY_REGISTER, result_register
from .data import Plan, RunData
from .metadata import PubMetadata, Reason
from .methods.base import METHODS, Method
from .options import ICZNEOptions
from .progress import tracked
from .readout_errors import choose_readout

logger = logging.getLogger(__name__)
RESULTS_REMEDY = "Give one result for each of sampler_pubs, in their order and with their shots."
#: The fields that have the shape of the PUB.
_BY_ENTRY = ("evs", "stds", "stds_floor", "reliable")
#: The fields that have an axis of noise factors.
_BY_FACTOR = ("evs_noise_factors", "stds_noise_factors", "p0", "error_strengths")
#: The fields that come from the fit, and are NaN if it fails.
_FITTED = ("evs", "stds", "stds_floor", "evs_extrapolated", "stds_extrapolated")


def _bits_of(result: Any, number: int) -> BitArray:
    registers = dict(result.data.items()) if hasattr(result, "data") else {}
    if copies := [bits for key, bits in registers.items() if key.startswith(PARITY_REGISTER)]:
        return reduce(xor, copies)
    name = result_register(registers)
    arrays = [registers[name]] if name else list(registers.values())
    if len(arrays) != 1 or not isinstance(arrays[0], BitArray):
        raise ValueError(f"Result {number} does not hold one register of bits. {RESULTS_REMEDY}")
    return arrays[0]


def _bit_arrays(results: Sequence[Any]) -> Iterator[BitArray]:
    """Yield each result's bits. Rows that were sent as circuits of their own are joined again."""
    arrays = (_bits_of(result, number) for number, result in enumerate(results))
    for (shape, _, width), alike in groupby(arrays, lambda a: (a.shape, a.num_shots, a.num_bits)):
        group = list(alike)
        yield from group if shape else [BitArray(np.array([row.array for row in group]), width)]


def read_results(
    run_data: RunData, indices: Sequence[int], results: Sequence[Any]
) -> dict[int, np.ndarray]:
    """Return the bits of the blocks with these `indices`, from a sampler's results for them.

    One result may hold several neighbouring blocks, if they had the same circuit.

    Raises:
        ValueError: If the results do not fit the blocks.
    """
    found: dict[int, np.ndarray] = {}
    waiting = deque(indices)
    for number, bits in enumerate(_bit_arrays(results)):
        if not waiting:
            raise ValueError(
                f"There are {len(results)} results, which is too many. {RESULTS_REMEDY}"
            )
        own = [waiting.popleft()]
        edges = [len(run_data.blocks[own[0]].sets)]
        while waiting and edges[-1] < bits.size:
            own.append(waiting.popleft())
            edges.append(edges[-1] + len(run_data.blocks[own[-1]].sets))
        for index in own:
            _check_shape(
                bits, number, edges[-1], run_data.plans[run_data.blocks[index].template.pub]
            )
        packed = bits.array.copy()
        packed[..., 0] &= 0xFF >> (-bits.num_bits % 8)  # BitArray leaves its padding undefined.
        found.update(zip(own, np.split(packed, edges[:-1]), strict=True))
    if waiting:
        raise ValueError(f"There are {len(results)} results, which is too few. {RESULTS_REMEDY}")
    return found


def _check_shape(bits: BitArray, number: int, rows: int, plan: Plan) -> None:
    actual = (*bits.shape, bits.num_shots, bits.num_bits)
    expected = (rows, plan.shots_per_twirl, len(plan.qubits))
    if actual != expected:
        raise ValueError(
            f"Result {number} has (rows, shots, bits) = {actual}, not {expected}. {RESULTS_REMEDY}"
        )


def analyze(
    run_data: RunData,
    method: str | None = None,
    readout: str | None = None,
    drop_bursts: bool | None = None,
) -> PrimitiveResult:
    """Return a run's result. The arguments override the options that it ran with."""
    given = {"method": method, "readout": readout, "drop_bursts": drop_bursts}
    given = {name: value for name, value in given.items() if value is not None}
    chosen = ICZNEOptions.model_validate(given).model_dump(include=set(given))
    methods = [METHODS[chosen.get("method", plan.method)] for plan in run_data.plans]
    plans = []
    for plan, each in zip(run_data.plans, methods, strict=True):
        each.check_can_fit(plan)
        plan = replace(plan, drop_bursts=chosen.get("drop_bursts", plan.drop_bursts))
        if "readout" in chosen:
            if chosen["readout"] != "none" and plan.readout == "none":
                raise ValueError(
                    f"readout={chosen['readout']!r} needs a calibration, and none was run."
                )
            plan = replace(plan, readout=choose_readout(chosen["readout"], len(plan.qubits)))
        plans.append(plan)
    pairs = zip(split_by_pub(replace(run_data, plans=plans)), methods, strict=True)
    return primitive_result(
        [_pub_result(*pair) for pair in tracked(pairs, "Analysing", len(plans))]
    )


def primitive_result(results: Sequence[PubResult]) -> PrimitiveResult:
    """Return a run's result. As in Runtime, it has the ZNE settings too, if all PUBs share them."""
    first, *rest = [result.metadata.get("resilience") for result in results] or [None]
    shared = first is not None and all(other == first for other in rest)
    metadata = {"resilience": copy.deepcopy(first)} if shared else {}
    return PrimitiveResult(list(results), metadata={"version": 2} | metadata)


def _pub_result(samples: PubSamples, method: Method) -> PubResult:
    """Fit every parameter set of a PUB."""
    builder = _ResultBuilder(samples, method)
    for each in samples.sets(method.correct, list if samples.plan.dry_run else method.pool):
        builder.add(each)
    return EstimatorPubResult(builder.data(), dict(builder.metadata()))


class _ResultBuilder:
    """The fields and flags of a PUB's result, flat, filled in one parameter set at a time."""

    def __init__(self, samples: PubSamples, method: Method) -> None:
        self._samples, self._method, self._plan = samples, method, samples.plan
        #: Each field, with the axes that it has after those of the PUB.
        self._shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_BY_ENTRY, ())
        self._shapes |= dict.fromkeys(_BY_FACTOR, (len(self._plan.noise_factors),))
        self._shapes["ensemble_stds_noise_factors"] = self._shapes["p0"]
        self._shapes |= method.own_fields(self._plan)
        size = self._plan.set_of.size
        self._fields = {name: np.zeros((size, *shape)) for name, shape in self._shapes.items()}
        self._fields["p0"][:] = np.nan
        self._flags = {code: np.zeros(size, bool) for code in REASONS}
        self._details: dict[str, Any] = {"shots": 0}  # What the reasons' messages are filled with.

    def add(self, each: ParameterSet) -> None:
        """Fit a parameter set. One that fails gives NaN and a reason."""
        if self._plan.dry_run:
            self._blank(each, self._fields, "dry_run")
            return
        try:
            self._fit(each)
        except Exception as error:  # The other sets and PUBs were paid for too.
            logger.debug("Parameter set %d could not be fitted.", each.number, exc_info=True)
            self._blank(each, _FITTED, "analysis_failed")
            self._details["error"] = f"{type(error).__name__}: {error}"

    def _blank(self, each: ParameterSet, names: Iterable[str], code: str) -> None:
        for name in self._fields.keys() & names:
            self._fields[name][each.entries] = np.nan
        self._flags[code][each.entries] = True

    def _store(self, each: ParameterSet, **found: np.ndarray) -> None:
        """Keep those of some arrays that are fields. Each has the observables on its last axis."""
        for name in self._fields.keys() & found.keys():
            self._fields[name][each.entries] = np.moveaxis(found[name] * each.noisy.scales, -1, 0)

    def _fit(self, each: ParameterSet) -> None:
        noisy, method, plan = each.noisy, self._method, self._plan
        self._store(each, evs_noise_factors=noisy.evs, stds_noise_factors=noisy.stds)
        self._store(
            each,
            ensemble_stds_noise_factors=noisy.shot_stds,
            ensemble_standard_error=noisy.shot_stds[0],
        )
        if (p0 := method.p0(noisy)) is not None:
            self._fields["p0"][each.entries] = np.clip(p0, 0, 1)
        self._details["qubits"] = np.array(plan.qubits)[noisy.faulty].tolist()

        fit = method.mitigate(noisy)
        if not np.isfinite([fit.values, fit.variances + fit.floor]).all():
            raise FloatingPointError("The fit is not finite.")
        points = [fit.curve(at) if at and fit.curve else fit for at in plan.curve_factors]
        self._store(
            each,
            evs=fit.values,
            stds=np.sqrt(fit.variances),
            stds_floor=np.sqrt(np.minimum(fit.floor, fit.variances)),
            evs_extrapolated=np.array([[point.values for point in points]]),
            stds_extrapolated=np.sqrt([[point.variances for point in points]]),
        )
        for code, flagged in fit.flags.items():
            self._flags[code][each.entries] = flagged
        if plan.adaptive:
            shortfall = (fit.variances / noisy.precisions**2).max()
            needed = max(self._samples.spent(each.number) * shortfall, plan.shots_needed)
            self._details["shots"] = max(self._details["shots"], int(float(f"{needed:.2g}")))

    def data(self) -> DataBin:
        """Return the fields in the PUB's shape, with the observables' constants added."""
        plan, found = self._plan, dict(self._fields)
        identity_parts = plan.observables.constants[plan.observable_of.ravel()]
        for name in filter(lambda name: name.startswith("evs"), found):
            found[name] = (found[name].T + identity_parts).T
        found["error_strengths"] = error_strength(found["p0"], max(len(plan.qubits), 1))
        found["reliable"] = ~np.any([*self._flags.values()], axis=0)
        shape = plan.set_of.shape
        shaped = {name: found[name].reshape(shape + axes) for name, axes in self._shapes.items()}
        return DataBin(**shaped, shape=shape)

    def metadata(self) -> PubMetadata:
        """Return the result's metadata."""
        plan = self._plan
        reasons: list[Reason] = [
            {
                "code": code,
                "message": REASONS[code].format(**self._details),
                "entries": np.flatnonzero(on).tolist(),
            }
            for code, on in self._flags.items()
            if on.any()
        ]
        metadata: PubMetadata = {
            "target_precision": plan.precision,
            "shots": plan.shots,
            **self._samples.shot_counts(),
            "shots_per_twirl": plan.shots_per_twirl,
            "method": self._method.name,
            "readout": plan.readout,
            "noise_factors": sorted(plan.noise_factors),
            "qubits": list(plan.qubits),
            "circuit_metadata": copy.deepcopy(plan.circuit_metadata),
            "resilience": self._method.resilience_metadata(plan),
            "bursts": self._samples.bursts,
            "reasons": reasons,
        }
        if self._flags["precision_not_reached"].any():
            metadata["shots_needed"] = self._details["shots"]
        return metadata
