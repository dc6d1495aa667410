"""Where circuits run, and what follows from that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import (
    BaseSamplerV2,
    SamplerPub,
)
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, Session
from qiskit_ibm_runtime.executor_sampler import Sampler

from ..circuits.repeats import UNKNOWN, TwirlVariance
from ..experiment.sampler_pubs import join_pubs
from ..options import ICZNEOptions
from ..planning.costs import JobRules, job_rules
from .backends import BackendSampler
from .simulators.aer import AerRunner, simulator_target
from .simulators.local import LocalJob, Simulate, simulate_statevector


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
    sampler: BaseSamplerV2 | BackendSampler | None = None
    own_target: Target | None = None
    inherited: dict[str, Any] = field(default_factory=dict)
    joins: bool = False

    @property
    def target(self) -> Target | None:
        """What is native."""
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

    def for_run(self, options: ICZNEOptions) -> Mode:
        """Return the mode with a simulator that has not yet read its noise, or the options' own."""
        if not isinstance(self.simulate, AerRunner):
            return self
        noise = options.runtime_options.get("simulator.noise_model")
        run_options = self.simulate.run_options | ({} if noise is None else {"noise_model": noise})
        return replace(self, simulate=AerRunner(self.simulate.backend, run_options))

    def noise_state(self) -> object:
        """Return what changes if a simulator is given other noise, or its target other errors."""
        if not isinstance(self.simulate, AerRunner):
            return None
        noise, backend = self.simulate.given_noise, self.simulate.backend
        # An AerSimulator takes no noise from its target, and is slow to build one.
        readouts = {} if isinstance(backend, AerSimulator) else backend.target.get("measure", {})
        return noise, str(noise), [getattr(each, "error", None) for each in readouts.values()]

    def twirl_variance(self, circuit: QuantumCircuit) -> TwirlVariance:
        """Return about how much a circuit's twirls differ, which is known only on a simulator."""
        if isinstance(self.simulate, AerRunner):
            return self.simulate.twirl_variance(circuit)
        return TwirlVariance(0.0, 0.0) if self.simulate is simulate_statevector else UNKNOWN

    def submit_elsewhere(self, pubs: Sequence[SamplerPub], seeds: Sequence[int]) -> Any:
        """Start one job on a simulator or on the user's sampler."""
        if self.simulate is not None:
            return LocalJob(self.simulate, pubs, seeds)
        if isinstance(self.sampler, BackendSampler):
            return self.sampler.run(pubs, seeds[0])
        assert self.sampler is not None
        return self.sampler.run(join_pubs(pubs))
