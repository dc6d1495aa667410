"""From whatever the user gives as ``mode`` to a `Mode`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qiskit.primitives import (
    BackendEstimatorV2,
    BackendSamplerV2,
    BaseEstimatorV2,
    BaseSamplerV2,
    StatevectorEstimator,
    StatevectorSampler,
)
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import IBMBackend, Session
from qiskit_ibm_runtime.executor_sampler import Sampler

from ..options import SAMPLER_OPTIONS
from ..options.runtime import as_dict, translate
from .backends import BackendSampler
from .modes import Mode
from .simulators.aer import AerRunner, is_stock_aer
from .simulators.local import simulate_statevector

_CHOICES = (
    "a backend, a Runtime Session or Batch, a SamplerV2, or a Runtime, Aer or backend EstimatorV2"
)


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
    """Take over a primitive whose workings are known."""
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
