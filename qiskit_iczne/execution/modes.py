"""Where circuits run, and how that is found from whatever the user gives as ``mode``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from qiskit import QuantumCircuit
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
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import IBMBackend, Session
from qiskit_ibm_runtime.executor_sampler import Sampler

from ..options import SAMPLER_OPTIONS, ICZNEOptions
from ..options.runtime import as_dict, translate
from ..planning.costs import JobRules, job_rules
from ..planning.drawing import UNKNOWN, TwirlVariance, join_pubs
from .backends import BackendJob, BackendSampler
from .simulators.aer import AerRunner, is_stock_aer, simulator_target
from .simulators.local import LocalJob, Simulate, simulate_statevector

_CHOICES = (
    "a backend, a Runtime Session or Batch, a SamplerV2, or a Runtime, Aer or backend EstimatorV2"
)


@dataclass(frozen=True)
class Mode:
    """Where circuits run: on `simulate` if that is set, else on `sampler`, else on IBM's service.

    Attributes:
        backend: The backend, if there is one.
        session: The Runtime session or batch, if there is one.
        own_target: The target that the user gave, which overrides the backend's.
        inherited: Options that were taken over from a primitive or from a seeded simulator.
        joins: Whether jobs join any session that is open, because the user gave none.
    """

    backend: BackendV2 | None = None
    session: Session | None = None
    simulate: Simulate | None = None
    sampler: BaseSamplerV2 | BackendSampler | None = None
    own_target: Target | None = None
    inherited: dict[str, Any] = field(default_factory=dict)
    joins: bool = False

    @property
    def target(self) -> Target | None:
        """The device's native gates, with their errors and durations."""
        if self.own_target is not None or self.backend is None:
            return self.own_target
        if isinstance(self.backend, AerSimulator):
            run_options = getattr(self.simulate or self.sampler, "run_options", {})
            return simulator_target(self.backend, run_options.get("noise_model"))
        return self.backend.target

    @property
    def on_service(self) -> bool:
        """Whether we submit to IBM's service ourselves."""
        return self.simulate is None and self.sampler is None

    @property
    def calibration_id(self) -> str | None:
        """The id of the backend calibration that the user chose, if any."""
        return getattr(self.backend, "calibration_id", None)

    def rules(self, options: ICZNEOptions, *, for_any_sampler: bool = False) -> JobRules:
        """Return the rules for cutting work into jobs. A non-IBM sampler counts as row by row.

        With `for_any_sampler`, jobs are taken to queue even if the mode is a simulator.
        """
        row_by_row = self.sampler is not None and not isinstance(self.backend, IBMBackend)
        queues = for_any_sampler or self.simulate is None
        return job_rules(
            self.backend, options, row_by_row=row_by_row, queues=queues, on_service=self.on_service
        )

    def in_open_session(self) -> Mode:
        """Return the mode, in the session that is open now if `joins` is set."""
        session = Sampler(self.backend).mode if self.joins else None
        return self if session is None else replace(self, session=session)

    def for_run(self, options: ICZNEOptions) -> Mode:
        """Return the mode for one run. Aer rereads its noise model, or takes that of `options`."""
        if not isinstance(self.simulate, AerRunner):
            return self
        noise = options.runtime_options.get("simulator.noise_model")
        run_options = self.simulate.run_options | ({} if noise is None else {"noise_model": noise})
        return replace(self, simulate=AerRunner(self.simulate.backend, run_options))

    def noise_state(self) -> object:
        """Return a value that changes if a simulator's noise does."""
        if not isinstance(self.simulate, AerRunner):
            return None
        noise, backend = self.simulate.given_noise, self.simulate.backend
        # An AerSimulator takes no noise from its target, and is slow to build one.
        readouts = {} if isinstance(backend, AerSimulator) else backend.target.get("measure", {})
        return noise, str(noise), [getattr(each, "error", None) for each in readouts.values()]

    def twirl_variance(self, circuit: QuantumCircuit) -> TwirlVariance:
        """Estimate the variance between a circuit's twirls, which is known only on a simulator."""
        if isinstance(self.simulate, AerRunner):
            return self.simulate.twirl_variance(circuit)
        return TwirlVariance(0.0, 0.0) if self.simulate is simulate_statevector else UNKNOWN

    def submit_elsewhere(
        self, pubs: Sequence[SamplerPub], seeds: Sequence[int], patience: float
    ) -> Any:
        """Start one job on a simulator or on the user's sampler."""
        if self.simulate is not None:
            return LocalJob(self.simulate, pubs, seeds)
        if isinstance(self.sampler, BackendSampler):
            return BackendJob(self.sampler, pubs, seeds[0], patience)
        assert self.sampler is not None
        return self.sampler.run(join_pubs(pubs))


def resolve_mode(mode: Any, target: Target | None = None) -> Mode:
    """Return the `Mode` for the estimator's arguments ``mode`` and ``target``.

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
        backend = Sampler(mode).backend()
        resolved = Mode(backend) if isinstance(backend, IBMBackend) else _on_backend(backend)
        resolved = replace(resolved, session=mode)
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


def _on_backend(backend: BackendV2, run_options: dict[str, Any] | None = None) -> Mode:
    if isinstance(backend, IBMBackend):
        return Mode(backend, Sampler(backend).mode, joins=True)
    run_options = dict(run_options or {})
    seed = run_options.pop("seed_simulator", None)
    seed = getattr(backend.options, "seed_simulator", None) if seed is None else seed
    mode = Mode(backend, inherited={} if seed is None else {"seed": seed})
    if is_stock_aer(backend):
        return replace(mode, simulate=AerRunner(backend, run_options))
    return replace(mode, sampler=BackendSampler(backend, run_options))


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
        zne = given.get("resilience", {}).get("zne", {})
        for name in ("noise_factors", "extrapolated_noise_factors"):
            inherited |= translate(f"resilience.zne.{name}", zne.get(name))
        twirls = given.get("twirling", {}).get("num_randomizations")
        inherited |= translate("twirling.num_randomizations", twirls)
    inherited |= {name: given[name] for name in names if given.get(name)}
    inherited.get("execution", {}).pop("meas_type", None)
    if simulator.get("seed_simulator") is not None:
        inherited["seed"] = simulator["seed_simulator"]
    return replace(mode, inherited=inherited)


def _from_primitive(primitive: Any) -> Mode | None:
    """Take over the backend and the seed of a primitive that we know, or return None."""
    if any(kind.__module__.startswith("qiskit_ibm_runtime.") for kind in type(primitive).__mro__):
        return _from_runtime(primitive)
    if isinstance(primitive, StatevectorSampler | StatevectorEstimator):
        mode = Mode(simulate=simulate_statevector)
        seed = primitive.seed
    elif isinstance(primitive, AerSampler | AerEstimator):
        # Aer has no public way to the simulator that from_backend sets.
        mode = _on_backend(primitive._backend, primitive.options.run_options)
        seed = getattr(primitive, "seed", None)
    elif isinstance(primitive, BackendSamplerV2 | BackendEstimatorV2):
        mode = _on_backend(primitive.backend, getattr(primitive.options, "run_options", None))
        seed = primitive.options.seed_simulator
    else:
        return None
    return replace(mode, inherited={"seed": seed}) if isinstance(seed, int) else mode


def _from_sampler(sampler: BaseSamplerV2) -> Mode:
    # A custom run method must be called. Of a stock sampler we take only the backend and options.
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
