"""The estimator, which takes PUBs through the stages of stages.py and hands them to a job."""

import logging
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from qiskit.circuit import CircuitInstruction
from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.executor_estimator import Estimator

from . import older_releases
from .circuits.gate_set import target_state
from .circuits.prediction import unreported_events
from .exceptions import ICZNEWarning
from .execution.job import ICZNEJob
from .execution.modes import Mode, resolve_mode
from .execution.run import Run
from .execution.simulators.aer import AerRunner
from .execution.simulators.local import simulate_statevector
from .experiment import Experiment
from .methods.base import METHODS
from .options import SAMPLER_OPTIONS, ICZNEOptions, coerce_options, in_own_terms, merge_options
from .options.runtime import replaced
from .planning.building import TemplateCache
from .planning.memory import Memory, Place, Record, Remember
from .qpu_time import plan_in_time
from .stages import FirstRound, check_run

logger = logging.getLogger(__name__)


class ICZNEEstimator(BaseEstimatorV2):
    """An ``EstimatorV2`` that removes gate noise by inverted-circuit ZNE, and readout errors.

    Args:
        mode: Where to run: a ``BackendV2``, a Runtime ``Session`` or ``Batch``, any
            ``BaseSamplerV2``, or a Runtime, Aer or backend ``EstimatorV2``, whose backend, noise
            and session it takes over. None means the open session.
        options: A dict or `ICZNEOptions`. They override those taken over from `mode`.
        target: What is native, for a sampler that does not say. Without one, the circuit's own
            gates and rz, sx and x are.

    Attributes:
        last_job: The job of the latest `run`, kept in case that call is interrupted. It is None if
            the interrupt came before anything was sent.

    Raises:
        TypeError: For a `mode` that cannot sample.
        ValueError: For a bad option, or no mode outside a session.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.primitives import StatevectorSampler
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.h(0), circuit.cx(0, 1)
        >>> job = ICZNEEstimator(StatevectorSampler()).run([(circuit, ["XX", "YY"])])
        >>> job.result()[0].data.evs.round(3).tolist()
        [1.0, -1.0]
    """

    def __init__(
        self,
        mode: Any = None,
        options: ICZNEOptions | dict[str, Any] | None = None,
        *,
        target: Target | None = None,
    ) -> None:
        self._mode = resolve_mode(mode, target)
        self._cache = TemplateCache()
        self._memory = Memory()
        self._told: set[str] = set()
        self.last_job: ICZNEJob | None = None
        self._options = merge_options(self._mode.inherited, options)

    def __repr__(self) -> str:
        mode = self._mode
        fallback = type(mode.sampler).__name__ if mode.sampler else "an exact simulator"
        where = getattr(mode.backend, "name", fallback)
        where += f" in a {type(mode.session).__name__}" if mode.session else ""
        changed = self._options.model_dump(exclude_defaults=True)
        options = {"method": self._options.method} | changed
        return f"<ICZNEEstimator on {where}: {', '.join(f'{k}={v!r}' for k, v in options.items())}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"last_job": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(older_releases.upgrade_estimator(state, new_memory=Memory))

    @property
    def options(self) -> ICZNEOptions:
        """The options. A change applies to later runs only."""
        return self._options

    @options.setter
    def options(self, options: ICZNEOptions | dict[str, Any]) -> None:
        self._options = coerce_options(options)

    @property
    def default_precision(self) -> float:
        """The option of that name, where qiskit-algorithms looks for it."""
        return self._options.default_precision

    @property
    def mode(self) -> Any:
        """The Runtime session or batch in use, or None."""
        return self._mode.session

    def backend(self) -> BackendV2 | None:
        """Return the backend, or None for a sampler that has none."""
        return self._mode.backend

    def find_unique_layers(
        self, pubs: Iterable[EstimatorPubLike], types: str = "gates"
    ) -> list[CircuitInstruction]:
        """Return what Runtime's method does, so that programs written for its PEA still run."""
        options = {"resilience_level": 2, "resilience": {"zne": {"amplifier": "pea"}}}
        return Estimator(self.backend(), options).find_unique_layers(pubs, types)

    def _tell(self, notices: Iterable[str]) -> None:
        """Warn of each notice once in this estimator's life, however long a loop calls it."""
        for notice in notices:
            if notice not in self._told:
                warnings.warn(notice, ICZNEWarning, stacklevel=3)
                self._told.add(notice)

    def _plan(
        self,
        pubs: Iterable[Any],
        precision: float | None,
        *,
        reuse: bool = False,
        for_any_sampler: bool = False,
    ) -> FirstRound:
        """Check and plan a call. With `reuse`, it may take calibrations over from earlier calls."""
        mode, options = self._mode, in_own_terms(self._options)
        rules_for = partial(mode.rules, for_any_sampler=for_any_sampler)
        reuse = reuse and METHODS[options.method].reuse_seconds(options) > 0
        recall = partial(self._recall, options) if reuse else None
        checked = check_run(pubs, precision, mode.target, options, rules_for)
        first = plan_in_time(checked, self._cache, recall)
        notices = [
            *_option_notices(self._options, first.options, mode),
            *first.notices,
            *_event_notices(first, mode),
        ]
        return replace(first, notices=notices)

    def _recall(
        self, options: ICZNEOptions, seeds: tuple[int, ...]
    ) -> tuple[Mapping[Place, Record], Remember]:
        mode = self._mode.for_run(options)
        conditions = (
            options.model_dump(exclude={"runtime_options"}),
            mode.noise_state(),
            target_state(mode.target),
        )
        # A seeded simulation must not depend on the clock, nor differ when it is called again.
        exact = options.seed is not None and mode.simulate is not None
        timeless = exact and "reuse_seconds" not in options.model_fields_set
        seconds = math.inf if timeless else METHODS[options.method].reuse_seconds(options)
        return self._memory.recall(conditions, seconds, seeds if exact else None)

    def _submit(self, first: FirstRound) -> ICZNEJob:
        mode = self._mode.in_open_session().for_run(first.options)
        self.last_job = job = ICZNEJob(Run.of(first, mode, self._cache))
        job._submit()
        return job

    def prepare(
        self, pubs: Iterable[EstimatorPubLike], precision: float | None = None
    ) -> Experiment:
        """Check the PUBs and build their circuits, and run nothing. Arguments are as for `run`."""
        first = self._plan(pubs, precision, for_any_sampler=True)
        self._tell(first.notices)
        return Experiment(first, self._cache)

    def run(
        self,
        pubs: Iterable[EstimatorPubLike],
        *,
        precision: float | None = None,
        dry_run: bool = False,
    ) -> ICZNEJob:
        """Check the PUBs, submit their circuits, and return without waiting.

        Args:
            pubs: Each is ``(circuit, observables)``, optionally followed by parameter values and
                a precision. Circuits must be native to the device.
            precision: For PUBs without their own. As in Runtime it sets the shots, N =
                1/precision². With ``adaptive=True`` it is the standard error to reach.
            dry_run: Have IBM's service check the jobs for free, on plans that offer it. The
                values are NaN, and an adaptive run stops after its first round.

        Returns:
            The job. If some of its sampler jobs could not be submitted, its ``result()`` says so.

        Raises:
            ValueError: For bad input, before any shot is spent. The message names the PUB.
            TypeError: Likewise.
        """
        if dry_run and self._mode.sampler is not None:
            raise ValueError(
                "A dry run needs an IBM backend or session as the mode: this sampler would really "
                "run. prepare(pubs) makes all of our own checks, and shows the cost."
            )
        earlier = self.last_job
        try:
            first = self._plan_to_run(pubs, precision, dry_run)
            self._tell(first.notices)
            self._log_unused(first)
            _log_session_billing(first.options, self._mode)
            return self._submit(first)
        except KeyboardInterrupt:
            if self.last_job is earlier:  # Its result must not pass for that of this call.
                self.last_job = None
            raise

    def _plan_to_run(
        self, pubs: Iterable[EstimatorPubLike], precision: float | None, dry_run: bool
    ) -> FirstRound:
        only_checked = dry_run and self._mode.on_service
        first = self._plan(pubs, precision, reuse=not only_checked)
        if only_checked:
            return replace(first, plans=[replace(each, dry_run=True) for each in first.plans])
        notice = ["dry_run has no effect on a simulator."] * dry_run
        return replace(first, notices=[*first.notices, *notice])

    def _log_unused(self, first: FirstRound) -> None:
        unused = first.options.model_dump(include=set(SAMPLER_OPTIONS), exclude_defaults=True)
        if any(plan.dynamic for plan in first.plans):  # Those get their pulses on any sampler.
            unused.pop("dynamical_decoupling", None)
        names = ", ".join(unused)
        if unused and not self._mode.on_service and names not in self._told:
            logger.warning("The options %s apply on IBM's service only.", names)
            self._told.add(names)


def _log_session_billing(options: ICZNEOptions, mode: Mode) -> None:
    if (
        options.max_qpu_seconds
        and mode.on_service
        and type(mode.in_open_session().session) is Session
    ):
        logger.warning(
            "A Session is billed for all the time that it holds the device. max_qpu_seconds caps "
            "only this call's jobs, so give the Session a max_time too."
        )


def _option_notices(given: ICZNEOptions, used: ICZNEOptions, mode: Mode) -> list[str]:
    """Return a warning for each way in which the run differs from what the options seem to ask."""
    notices = []
    lines = replaced(given.runtime_options)
    noise = given.runtime_options.get("simulator.noise_model")
    if noise is not None and not isinstance(mode.simulate, AerRunner):
        lines.append("simulator.noise_model: it applies only on Aer and on fake backends.")
    if lines:
        heading = "Some options choose how Runtime would work. This is what happens in their place:"
        notices.append("\n- ".join([heading, *lines]))
    if used.method != given.method:
        notices.append(
            "ZNE is off, as resilience_level or resilience.zne_mitigation asks, so the values keep "
            "their gate noise. Set resilience_level=2 for IC-ZNE."
        )
    return notices


def _event_notices(first: FirstRound, mode: Mode) -> list[str]:
    """Return a warning if the target omits the noise that a dynamic circuit's bar is taken from."""
    pairs = zip(first.pubs, first.plans, strict=True)
    circuits = [pub.circuit for pub, each in pairs if each.mid_circuit is not None]
    names = sorted({name for c in circuits for name in unreported_events(c.ops, c.gates)})
    text = (
        f"The target does not report the noise of {names}, which folding cannot amplify. The error "
        "bars allow only for the calibrated readout errors. Give a target that reports it."
    )
    return [text] if names and mode.simulate is not simulate_statevector else []
