"""The estimator's options."""

import difflib
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from qiskit_ibm_runtime.options_models import (
    DynamicalDecouplingOptions,
    EnvironmentOptions,
    ExecutionOptions,
)

from .. import older_releases
from .runtime import KEPT, as_dict, changed, chosen, is_runtime_option, look_up, translate

#: The values of the option ``method``, and whether each extrapolates. Each `Method` adds itself.
EXTRAPOLATES: dict[str, bool] = {}


def _plain(value: Any) -> Any:
    """Lower the case of names, convert NumPy values, and refuse a boolean in place of a number."""
    if isinstance(value, bool | np.bool_):
        raise ValueError("expected a number or a name, not a boolean")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.lower() if isinstance(value, str) else value


def _as_text(path: Any) -> Any:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


def _known_method(name: str) -> str:
    if name not in EXTRAPOLATES:
        *others, last = map(repr, EXTRAPOLATES)
        raise ValueError(f"Input should be {', '.join(others)} or {last}")
    return name


_PLAIN = BeforeValidator(_plain)
Count = Annotated[int, Field(ge=1), _PLAIN]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), _PLAIN]
Factor = Annotated[float, Field(ge=1, allow_inf_nan=False), _PLAIN]
Factors = Annotated[tuple[Factor, ...], Field(min_length=2)]
MethodName = Annotated[str, AfterValidator(_known_method), _PLAIN]
Points = Annotated[
    tuple[Annotated[float, Field(ge=0, allow_inf_nan=False)], ...], Field(min_length=1)
]
FileName = Annotated[str, Field(min_length=1), BeforeValidator(_as_text)]
Readout = Annotated[Literal["auto", "m3", "tensored", "none"], _PLAIN]
#: The precision if none is given, which is Runtime's. It stands for N = 4096 shots.
DEFAULT_PRECISION = 1 / 64
#: The options that go to Runtime's Sampler unchanged.
SAMPLER_OPTIONS = ("dynamical_decoupling", "environment", "execution", "max_execution_time")


class _Options(BaseModel):
    model_config = ConfigDict(validate_assignment=True, extra="forbid")

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(older_releases.upgrade_options(state, defaults=vars(type(self)())))


class Limits(_Options):
    """Limits that catch a mistake before it costs memory or shots, and the limits of one job.

    Attributes:
        noise_factor: The largest noise factor.
        gates: The most two-qubit gates in all of one PUB's folded and inverted circuits.
        twirls: The most twirls of one circuit.
        shots: The most shots of one call to ``run``.
        angles: The most parameter values that are held at once, at 8 bytes each. On IBM's service
            those are one job's, and elsewhere a whole round's.
        job_executions: The most rows times shots in one sampler job. Work is split into as many
            jobs as it takes to keep this limit and the next four.
        job_instructions: The most control instructions on one qubit in a sampler job.
        job_seconds: The most QPU seconds of a sampler job.
        job_bytes: The largest input of a sampler job.
        job_broadcasts: The most broadcasts of one measured bit to an ``if`` in a job on IBM's
            service. A broadcast of 60 bits counts as 8. Instructions, seconds, bytes and broadcasts
            are estimated, so a job is filled to only 80% of those four limits.
        retry_seconds: How long a request to the service is tried again after network errors.
    """

    noise_factor: Factor = 1000.0
    gates: Count = 1_000_000
    twirls: Count = 100_000
    shots: Count = 1_000_000_000
    angles: Count = 500_000_000
    job_executions: Count = 10_000_000
    job_instructions: Count = 26_800_000
    job_seconds: Positive = 10_800.0
    job_bytes: Count = 300_000_000
    job_broadcasts: Count = 2400
    retry_seconds: Annotated[float, Field(ge=0), _PLAIN] = 900.0


class ICZNEOptions(_Options):
    """Options of `ICZNEEstimator`. They are validated when set, and an unknown one is an error.

    All options of Runtime's Estimator are accepted too; see "Switch from Runtime's Estimator".
    Equal options behave alike, so an option that has its default value counts as not given.

    Attributes:
        method: ``"auto"`` is our best method. ``"fidelity"`` is the paper's IC-ZNE, and
            ``"standard"`` its baseline without inverted circuits. ``"none"`` does not extrapolate.
        noise_factors: Two or more factors from 1 up. ``"auto"`` is (1, 3, 5) for the paper's
            methods. The default method chooses by the decay that it expects.
        extrapolated_noise_factors: Where ``evs_extrapolated`` gives the fitted curve. ``"auto"`` is
            0 and the noise factors.
        num_twirls: Twirls of each circuit; ``"auto"`` is 16 for the paper's methods. The default
            method gives some circuits more twirls than others, so there this is the mean number.
        shots_per_twirl: The shots of each twirl. If `num_twirls` is set too, N (see
            `default_precision`) is the product of the two, or `default_shots` if that is larger.
        twirl: Whether to twirl the gates. With False, all copies of a circuit are identical.
            ``"auto"`` twirls them unless ZNE is off.
        twirl_neighbors: Twirl idle neighbours of each gate too, against crosstalk. With ``"auto"``
            the paper's methods do. The default method then twirls an idle qubit only between two
            segments of layers, unless the device's pulses are free of noise.
        readout: ``"m3"``, ``"tensored"`` or ``"none"``. ``"auto"`` is M3 up to 6 qubits if
            mthree is installed, and otherwise the tensored inverse.
        light_cones: Let the default method leave out the gates and qubits that no observable of a
            PUB depends on. The result's ``p0`` and ``qubits`` then describe the circuit that ran.
        extra_calibrations: Let the default method measure the errors that folding does not repeat:
            those of state preparation, and the angles of rzz. That adds at most a third to the
            shots, and less where the observables depend little on them.
        default_precision: Sets the shots, N = 1/precision², unless the PUB or ``run`` gives one.
        default_shots: N itself, in place of `default_precision`. The paper's methods take N shots
            for each factor and circuit, and the default method 3N in all for each basis. If
            both options have their defaults, an observable of many bases gets fewer, by its
            coefficients. ``default_shots=4096`` asks for the default N in full.
        total_shots: The most shots that one parameter set may spend, calibration apart. If no
            precision or shots are given anywhere and the run is not adaptive, all are spent.
        max_qpu_seconds: The most QPU time that one call to ``run`` may take, over all its jobs,
            rounds and calibrations. If no precision or shots are given, the call spends it as well
            as it can. A call that asks for more than fits is refused before anything is sent.
        adaptive: Sample in rounds until each mitigated value has the precision. Without
            `total_shots`, a parameter set spends at most 100N shots for each basis.
        drop_bursts: Leave out the stretches of a run in which the device went bad.
        reuse_seconds: How long the default method reuses an earlier call's readout calibration and
            noise scaling, and only checks them for drift. 0 turns reuse off.
        interleave: Let the circuits of a job take turns, so each is sent several times. That
            guards against drift on a sampler that runs row by row. ``"auto"`` does so everywhere
            but on IBM's service, which mixes circuits by itself, and on local simulators.
        seed: Fixes twirls, folds and, on a local simulator, the samples.
        save_to: A file that holds the run from before its first submission on, for `ICZNEJob.load`.
            ``{job_id}`` in it stands for the job's id, which gives each call a file of its own.
        limits: See `Limits`.
        dynamical_decoupling: For a static circuit it is passed to Runtime's Sampler. A dynamic
            circuit gets the pulses of ``sequence_type`` from the estimator, on any sampler.
        environment: Passed to Runtime's Sampler, as are the next two. For example
            ``{"job_tags": [...]}``.
        execution: For example ``{"rep_delay": ...}``.
        max_execution_time: In seconds, for each sampler job. `max_qpu_seconds` caps them all.
        runtime_options: Runtime's options that have no counterpart above, by dotted path.

    Examples:
        >>> options = ICZNEOptions(method="Fidelity")
        >>> options.resilience.zne.noise_factors = [1, 2, 3]
        >>> options.method, options.noise_factors
        ('fidelity', (1.0, 2.0, 3.0))
    """

    method: MethodName = "auto"
    noise_factors: Annotated[Factors | Literal["auto"], _PLAIN] = "auto"
    extrapolated_noise_factors: Annotated[Points | Literal["auto"], _PLAIN] = "auto"
    num_twirls: Annotated[Count | Literal["auto"], _PLAIN] = "auto"
    shots_per_twirl: Annotated[Count | Literal["auto"], _PLAIN] = "auto"
    twirl: bool | Literal["auto"] = "auto"
    twirl_neighbors: bool | Literal["auto"] = "auto"
    readout: Readout = "auto"
    light_cones: bool = True
    extra_calibrations: bool = True
    default_precision: Positive = DEFAULT_PRECISION
    default_shots: Count | None = None
    total_shots: Count | None = None
    max_qpu_seconds: Positive | None = None
    adaptive: bool = False
    drop_bursts: bool = False
    reuse_seconds: Annotated[float, Field(ge=0, allow_inf_nan=False), _PLAIN] = 1800.0
    interleave: bool | Literal["auto"] = "auto"
    seed: Annotated[int, Field(ge=0), _PLAIN] | None = None
    save_to: FileName | None = None
    limits: Limits = Limits()
    dynamical_decoupling: DynamicalDecouplingOptions = DynamicalDecouplingOptions()
    environment: EnvironmentOptions = EnvironmentOptions()
    execution: ExecutionOptions = ExecutionOptions()
    max_execution_time: Count | None = None
    runtime_options: dict[str, Any] = {}

    @model_validator(mode="before")
    @classmethod
    def _own_names(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        own: dict[str, Any] = {}
        for name, value in given.items():
            if is_runtime_option(str(name)):
                found = translate(name, value)
            elif name in cls.model_fields:
                found = {name: value}
            else:
                close = difflib.get_close_matches(str(name), cls.model_fields, 1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise ValueError(
                    f"Unknown option {name!r}.{hint} The options are {', '.join(cls.model_fields)}."
                )
            for key, new in found.items():
                if key == KEPT and isinstance(new, Mapping):
                    new = {**own.get(key, {}), **new}
                elif key in own and not np.array_equal(own[key], new):
                    raise ValueError(f"{key} is given twice, once under Runtime's name for it.")
                own[key] = new
        return own

    def _laid_over(self, name: str, value: Any) -> Any:
        """Return an option's new value. A dict for a group leaves its other options as they are."""
        group = vars(self).get(name)
        if isinstance(group, BaseModel) and isinstance(value, Mapping):
            return {**chosen(group), **value}
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in type(self).model_fields:
            super().__setattr__(name, self._laid_over(name, value))
        else:
            self.update(**{name: value})

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if is_runtime_option(name):
                return look_up(name, self)
            return super().__getattr__(name)

    def update(self, **options: Any) -> None:
        """Set several options, or none if one is invalid. A dict updates a group of options."""
        options = {name: self._laid_over(name, value) for name, value in options.items()}
        checked = type(self)(**options)
        for name in checked.model_fields_set:
            value = getattr(checked, name)
            setattr(self, name, self.runtime_options | value if name == KEPT else value)

    #: The name under which qiskit-machine-learning's gradients call `update`.
    update_options = update

    def _switch(self, path: str, from_level: int) -> bool:
        """Return a Runtime on/off option. If unset, it is on from resilience level `from_level`."""
        switch = self.runtime_options.get(path)
        level = self.runtime_options.get("resilience_level")
        return (level is None or level >= from_level) if switch is None else switch

    @property
    def extrapolates(self) -> bool:
        """Whether ZNE is on."""
        return EXTRAPOLATES[self.method] and self._switch("resilience.zne_mitigation", 2)

    @property
    def twirls_gates(self) -> bool:
        """Whether the gates are twirled."""
        return self.extrapolates if self.twirl == "auto" else self.twirl

    @property
    def leaves_shots_open(self) -> bool:
        """Whether the options give neither a precision nor a number of shots N.

        `total_shots` and `max_qpu_seconds` do not count, because they only cap what is spent.
        """
        return (
            self.default_shots is None
            and self.default_precision == DEFAULT_PRECISION
            and "auto" in (self.num_twirls, self.shots_per_twirl)
        )

    @property
    def job_time_limit(self) -> int | None:
        """The option `max_execution_time`, which Runtime also takes within `environment`."""
        return self.max_execution_time or self.environment.max_execution_time

    @property
    def corrects_readout(self) -> bool:
        """Whether readout errors are corrected. `readout` overrides Runtime's options."""
        if self.readout == "auto":
            return self._switch("resilience.measure_mitigation", 1)
        return self.readout != "none"


def coerce_options(options: Any) -> ICZNEOptions:
    """Return a copy of options given as None, a dict, `ICZNEOptions` or Runtime's own."""
    if isinstance(options, ICZNEOptions):
        return options.model_copy(deep=True)
    given = {} if options is None else as_dict(options)
    if not isinstance(given, Mapping):
        raise TypeError(f"options must be a dict or ICZNEOptions, not {type(options).__name__}.")
    return ICZNEOptions.model_validate(given).model_copy(deep=True)


def merge_options(inherited: Any, own: Any) -> ICZNEOptions:
    """Return the `inherited` options with those of `own` on top, also within groups.

    A dict overrides every option that it names. An `ICZNEOptions` holds all options, so only
    those that differ from their defaults override.
    """
    options = coerce_options(inherited)
    given = changed if isinstance(own, ICZNEOptions) else chosen
    options.update(**given(coerce_options(own)))
    return options


def in_own_terms(options: ICZNEOptions) -> ICZNEOptions:
    """Return a copy for one run, with the effect of Runtime's options written into our own.

    The copy is made from the values alone, so it does not tell which defaults were set by hand.
    """
    result = type(options)(**changed(coerce_options(options)))
    result.twirl = options.twirls_gates
    if not options.corrects_readout:
        result.readout = "none"
    if not options.extrapolates:
        result.update(method="none", adaptive=False)
    if options.seed is None:
        result.seed = options.runtime_options.get("seed_estimator")
    if options.num_twirls != "auto" and options.shots_per_twirl != "auto":
        product = options.num_twirls * options.shots_per_twirl
        result.default_shots = max(product, options.default_shots or 0)
    return result
