"""From the estimator's ``mode`` to something that samples."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from qiskit.primitives import (
    BackendEstimatorV2,
    BackendSamplerV2,
    BaseEstimatorV2,
    BaseSamplerV2,
    SamplerPub,
    StatevectorEstimator,
    StatevectorSampler,
)
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import IBMBackend, Session
from qiskit_ibm_runtime.executor_sampler import Sampler
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..experiment.experiment import join_pubs
from ..options import SAMPLER_OPTIONS, ICZNEOptions
from ..planning.costs import JobRules, job_rules
from ..runtime_options import as_dict, translate
from .local import AerRunner, LocalJob, Simulate, simulate_statevector

logger = logging.getLogger(__name__)
_CHOICES = (
    "a backend, a Runtime Session or Batch, a SamplerV2, or a Runtime, Aer or backend EstimatorV2"
)


@dataclass(frozen=True)
class Mode:
    """Where circuits run: on `simulate` if set, else on `sampler` if set, else on IBM's service.

    Attributes:
        own_target: The target that the user gave, which overrides the backend's.
        inherited: Options taken over from a primitive or a seeded simulator.
        joins: Whether it was given no session, and so runs in any that is open.
    """

    backend: BackendV2 | None = None
    session: Session | None = None
    simulate: Simulate | None = None
    sampler: BaseSamplerV2 | None = None
    own_target: Target | None = None
    inherited: dict[str, Any] = field(default_factory=dict)
    joins: bool = False

    @property
    def target(self) -> Target | None:
        """What is native."""
        if self.own_target is None and self.backend is not None:
            return self.backend.target
        return self.own_target

    @property
    def on_service(self) -> bool:
        """Whether we submit to IBM's service ourselves."""
        return self.simulate is None and self.sampler is None

    @property
    def calibration_id(self) -> str | None:
        """The calibration of the backend that was asked for, if any was."""
        return getattr(self.backend, "calibration_id", None)

    def rules(self, options: ICZNEOptions) -> JobRules:
        """Return how its jobs run. A sampler of unknown workings is taken to run row by row."""
        row_by_row = self.sampler is not None and not isinstance(self.backend, IBMBackend)
        return job_rules(self.backend, options, row_by_row=row_by_row)

    def in_open_session(self) -> Mode:
        """Return the mode, in the session that is open now if it `joins` one."""
        session = Sampler(self.backend).mode if self.joins else None
        return self if session is None else replace(self, session=session)

    def submit_elsewhere(
        self, pubs: Sequence[SamplerPub], seeds: Sequence[int], options: ICZNEOptions
    ) -> Any:
        """Start one job on a simulator or on the user's sampler."""
        if passed := options.model_dump(include=set(SAMPLER_OPTIONS), exclude_defaults=True):
            logger.warning("The options %s apply on IBM's service only.", ", ".join(passed))
        if self.simulate is not None:
            return LocalJob(self.simulate, pubs, seeds)
        assert self.sampler is not None
        return self.sampler.run(join_pubs(pubs))


def _on_backend(backend: BackendV2, run_options: dict[str, Any] | None = None) -> Mode:
    if isinstance(backend, IBMBackend):
        return Mode(backend, Sampler(backend).mode, joins=True)
    run_options = dict(run_options or {})
    seed = run_options.pop("seed_simulator", None)
    if isinstance(backend, AerSimulator | FakeBackendV2 | GenericBackendV2):
        seed = backend.options.get("seed_simulator") if seed is None else seed
        inherited = {} if seed is None else {"seed": seed}
        return Mode(backend, simulate=AerRunner(backend, run_options), inherited=inherited)
    return Mode(
        backend, sampler=BackendSamplerV2(backend=backend, options={"run_options": run_options})
    )


def _in_session(session: Session) -> Mode:
    backend = Sampler(session).backend()
    if isinstance(backend, IBMBackend):
        return Mode(backend, session)
    return replace(_on_backend(backend), session=session)


def _from_runtime(primitive: Any) -> Mode:
    """Take over a Runtime primitive's backend and session, and the options that we share."""
    given = as_dict(primitive.options)
    simulator = given.get("simulator", {})
    noise = {key: simulator[key] for key in ("noise_model",) if simulator.get(key) is not None}
    if isinstance(primitive.backend(), IBMBackend):
        mode = Mode(primitive.backend(), primitive.mode, joins=primitive.mode is None)
    else:
        mode = replace(_on_backend(primitive.backend(), noise), session=primitive.mode)
    names = list(SAMPLER_OPTIONS)
    inherited = dict(mode.inherited)
    if isinstance(primitive, BaseEstimatorV2):
        names += ["default_precision", "default_shots"]
        factors = given.get("resilience", {}).get("zne", {}).get("noise_factors")
        inherited |= translate("resilience.zne.noise_factors", factors)
        twirls = given.get("twirling", {}).get("num_randomizations")
        inherited |= translate("twirling.num_randomizations", twirls)
    inherited |= {name: given[name] for name in names if given.get(name)}
    inherited.get("execution", {}).pop("meas_type", None)
    if simulator.get("seed_simulator") is not None:
        inherited["seed"] = simulator["seed_simulator"]
    return replace(mode, inherited=inherited)


def _from_primitive(primitive: Any) -> Mode | None:
    """Take over a primitive whose workings are known."""
    if any(kind.__module__.startswith("qiskit_ibm_runtime.") for kind in type(primitive).__mro__):
        return _from_runtime(primitive)
    if isinstance(primitive, StatevectorSampler | StatevectorEstimator):
        mode, seed = Mode(simulate=simulate_statevector), primitive.seed
    elif isinstance(primitive, AerSampler | AerEstimator):
        # Aer has no public way to the simulator that from_backend sets.
        mode = _on_backend(primitive._backend, primitive.options.run_options)
        seed = getattr(primitive, "seed", None)
        if mode.backend is not None and mode.backend.coupling_map is None:
            mode = replace(mode, backend=None)  # Like these primitives, run any gate as it is.
    elif isinstance(primitive, BackendSamplerV2 | BackendEstimatorV2):
        mode = _on_backend(primitive.backend, getattr(primitive.options, "run_options", None))
        seed = primitive.options.seed_simulator
    else:
        return None
    return replace(mode, inherited={"seed": seed}) if isinstance(seed, int) else mode


def _from_sampler(sampler: BaseSamplerV2) -> Mode:
    # A sampler whose run is someone's own must be called. The stock ones are taken over.
    packages = ("qiskit.", "qiskit_aer.", "qiskit_ibm_runtime.")
    stock = type(sampler).__module__.startswith(packages)
    stock &= getattr(sampler.run, "__module__", "").startswith(packages)
    if stock and (mode := _from_primitive(sampler)):
        return mode
    twirling = getattr(getattr(sampler, "options", None), "twirling", None)
    if getattr(twirling, "enable_gates", None) is True:
        raise ValueError(
            "The sampler twirls gates, and IC-ZNE does its own twirling. "
            "Set sampler.options.twirling.enable_gates = False."
        )
    backend = getattr(sampler, "backend", None)
    backend = backend() if callable(backend) else backend
    return Mode(backend if isinstance(backend, BackendV2) else None, sampler=sampler)


def resolve_mode(mode: Any, target: Target | None = None) -> Mode:
    """Return where to run.

    Raises:
        TypeError: For an object that cannot sample.
        ValueError: For None outside an open session.
    """
    if target is not None and not isinstance(target, Target):
        raise TypeError(f"target must be a Target, such as backend.target, not {target!r}.")
    if mode is None:
        try:
            mode = Sampler().mode
        except ValueError:
            raise ValueError(f"No Session or Batch is open, so mode must be {_CHOICES}.") from None
    resolved = None
    if isinstance(mode, Session):
        resolved = _in_session(mode)
    elif isinstance(mode, BackendV2):
        resolved = _on_backend(mode)
    elif isinstance(mode, BaseSamplerV2):
        resolved = _from_sampler(mode)
    elif isinstance(mode, BaseEstimatorV2):
        resolved = _from_primitive(mode)
    if resolved is None:
        hint = " Get a backend by name with service.backend(name)." * isinstance(mode, str)
        raise TypeError(f"mode must be {_CHOICES}, not {type(mode).__name__}.{hint}")
    return replace(resolved, own_target=target)
