"""The state of a run, and the steps that move it on: submit, collect, and plan another round."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import Context, copy_context
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import Any

from qiskit.primitives import PrimitiveResult, SamplerPub
from qiskit_ibm_runtime import RuntimeJobV2

from ..circuits.recipe import Recipe, Source, derive_seed
from ..data import Block
from ..exceptions import ICZNEJobError, SimulatorTooSmall
from ..experiment.experiment import Experiment, build_pubs
from ..experiment.ledger import Ledger
from ..options import ICZNEOptions
from ..planning.adaptive import plan_round
from ..planning.plan import Plan, restore_recipe
from ..planning.reuse import plan_after_drift
from ..planning.schedule import schedule
from . import network, service
from .modes import Mode, resolve_mode
from .part import Part
from .status import FAILED, FINAL, Status, status_of

logger = logging.getLogger(__name__)
#: A caller who only asks for a status, or cancels, is not kept waiting for longer than this.
_CALLERS_PATIENCE = 30.0


@dataclass(eq=False)
class Run:
    """Everything about one call to ``run``. Its methods may be called from any thread.

    Attributes:
        sources: Returns what the user gave. A loaded run decodes that only if it has to.
        calibration_id: The calibration of the backend that it runs with, if one was chosen.
        mode: Where it runs. A loaded run has none until it needs one.
        complete: Whether no further round will follow.
        result: The result, once it has been computed.
        created: When it began. A loaded run does not know, nor when it `finished`.
        old_jobs: Submissions that were replaced. They still count towards usage.
        context: The caller's context variables, among them Runtime's open session.
        submitting: How many threads are in `submit`, perhaps waiting to try again.
        on_change: Called after each submission, and when samples have come in.
        before_fetch: Called before a part's results are asked for.
    """

    ledger: Ledger
    options: ICZNEOptions
    sources: Callable[[], list[Source]]
    backend_name: str | None
    calibration_id: str | None = None
    mode: Mode | None = None
    recipes: list[Recipe] | None = None
    service: Any = None
    parts: list[Part] = field(default_factory=list)
    complete: bool = True
    cancelled: bool = False
    result: PrimitiveResult | None = None
    created: datetime | None = None
    finished: datetime | None = None
    old_jobs: list[Any] = field(default_factory=list)
    context: Context = field(default_factory=copy_context)
    submitting: int = 0
    on_change: Callable[[], None] = lambda: None
    before_fetch: Callable[[Part], None] = lambda _: None
    #: Held while submitting, so that cancelling and saving never miss a job.
    lock: threading.RLock = field(default_factory=threading.RLock)

    @classmethod
    def of(cls, experiment: Experiment, plan: Plan, mode: Mode) -> Run:
        """Return the run of an experiment, with nothing submitted yet."""
        sources = [recipe.source for recipe in plan.recipes]
        ledger, name = Ledger(list(plan.designs)), getattr(mode.backend, "name", None)
        run = cls(ledger, plan.options, sources.copy, name, mode.calibration_id, mode, plan.recipes)
        run.created = datetime.now().astimezone()
        run.complete = run.dry_run or not (plan.options.adaptive or run.reuses)
        run.add_round(experiment._ledger.blocks, experiment._block_pubs)
        return run

    @property
    def dry_run(self) -> bool:
        """Whether the service is only to check the jobs."""
        return any(design.settings.dry_run for design in self.ledger.designs)

    @property
    def reuses(self) -> bool:
        """Whether it rests on rows of earlier runs."""
        return any(design.recalled is not None for design in self.ledger.designs)

    @property
    def patience(self) -> float:
        """The seconds for which a request is tried again."""
        return self.options.limits.retry_seconds

    def pending(self) -> list[Part]:
        """Return the parts whose samples are not in."""
        return [part for part in list(self.parts) if part.blocks[0] not in self.ledger.bits]

    def add_round(self, blocks: Sequence[Block], pubs: Sequence[SamplerPub]) -> None:
        """Take on a round's blocks, as parts that are not yet submitted."""
        start = len(self.ledger.blocks)
        # A simulator has no limits, and its seeds need each circuit's rows together.
        local = self.mode is not None and self.mode.simulate is not None
        batches: dict[int, list[int]] = {}
        for offset, block in enumerate(blocks):
            batches.setdefault(0 if local else block.batch, []).append(offset)
        self.ledger.blocks = [*self.ledger.blocks, *blocks]
        self.parts += [
            Part([start + i for i in offsets], pubs=[pubs[i] for i in offsets])
            for offsets in batches.values()
        ]

    def use_mode(self, mode: Mode) -> None:
        """Run what is left on `mode`, which must be the same device."""
        name = getattr(mode.backend, "name", None)
        if None not in (name, self.backend_name) and name != self.backend_name:
            raise ValueError(
                f"The run began on {self.backend_name}, and samples of {name} cannot be mixed "
                "with its own. Resume it on the same device, or start a new run."
            )
        if self.calibration_id not in (None, mode.calibration_id) and mode.on_service:
            if mode.session is not None or mode.calibration_id is not None:
                raise ValueError(
                    f"The run began with calibration_id={self.calibration_id!r}. Resume it on "
                    "service.backend(name, calibration_id=...) with that id, or start a new run."
                )
            backend = mode.backend.service.backend(name, **self._backend_choices())  # type: ignore[union-attr]
            mode = replace(mode, backend=backend)
        if self.mode is not None and self.mode.simulate not in (None, mode.simulate):
            # Twirls were repeated as far as the old simulator's noise allowed.
            self.recipes = None
            for part in self.pending():
                part.pubs = None
        self.mode, self.context = mode.for_run(self.options), copy_context()

    def _backend_choices(self) -> dict[str, Any]:
        names = {name for source in self.sources() for name in source.circuit.count_ops()}
        fractional = {"use_fractional_gates": not names.isdisjoint({"rx", "rzz"})}
        return fractional | ({"calibration_id": self.calibration_id} if self.calibration_id else {})

    def _mode(self) -> Mode:
        if self.mode is None:
            ids = [part.job_id for part in self.parts if part.job_id]
            if self.service is None or self.backend_name is None or not ids:
                raise ICZNEJobError("The loaded run has more to sample. Call job.resume(mode).")
            where = (self.service, ids[-1], self.backend_name, self._backend_choices())
            self.context = Context()  # A session that is open now is not the run's.
            place = network.retry(lambda: service.place_of(*where), self.patience)
            self.mode = self.context.copy().run(resolve_mode, place)
        return self.mode

    def _recipes(self) -> list[Recipe]:
        if self.recipes is None:
            target = self._mode().target
            pairs = zip(self.sources(), self.ledger.designs, strict=True)
            self.recipes = [restore_recipe(*pair, target, self.options) for pair in pairs]
        return self.recipes

    @contextmanager
    def _submitting(self) -> Iterator[None]:
        with self.lock:
            self.submitting += 1
        try:
            yield
        finally:
            with self.lock:
                self.submitting -= 1

    def submit(self) -> None:
        """Submit the parts that have no job. The first failure is noted on its part and raised."""
        with self._submitting():
            for part in [part for part in self.pending() if part.job_id is None]:
                # Only on the service can we learn what became of a request without an answer.
                safe = network.is_transient if self._mode().on_service else network.is_rate_limit
                try:
                    network.retry(partial(self._submit_part, part), self.patience, safe)
                except BaseException as error:
                    part.error = error
                    raise
                finally:
                    self.on_change()

    def _submit_part(self, part: Part) -> None:
        with self.lock:
            if part.job_id is not None or self.cancelled:
                return
            mode, blocks = self._mode(), [self.ledger.blocks[i] for i in part.blocks]
            if part.tag is not None and part.find(mode):
                return
            recipes = self._recipes()
            seeds = [recipes[block.pub].seed_of(block) for block in blocks]
            if part.pubs is None:  # Loaded. Its twirls must not repeat those of other parts.
                salt = 1 + part.blocks[0]
                part.pubs = build_pubs(blocks, self.ledger.designs, recipes, salt)
                seeds = [derive_seed(seed, salt) for seed in seeds]
            self.context.copy().run(part.submit, mode, seeds, self.options, dry_run=self.dry_run)

    def collect(self, part: Part) -> None:
        """Wait for a part and keep its samples, or note why it failed.

        An error that says nothing about the job is raised, if trying again does not help.
        """
        job = part.job
        if isinstance(job, RuntimeJobV2):
            service.wait(job, self.patience, stop=lambda: part.job is not job)
        with part.fetching:
            self.before_fetch(part)
            if part not in self.pending() or part.job is not job:
                return
            found = network.retry(partial(part.fetch, job, self.ledger), self.patience)
            with self.lock:
                if part.job is job and isinstance(found, Exception):
                    part.error = found
                elif part.job is job and isinstance(found, dict):
                    self.ledger.bits.update(found)
                    part.pubs = part.error = None
        self.on_change()

    def statuses(self) -> list[Status]:
        """Return the status of each part that is not in. One that was left unsent has failed."""
        with self.lock:
            parts = [(part.job, part.error) for part in self.pending()]
            unsent = Status.QUEUED if self.submitting else Status.ERROR
        patience, statuses = min(self.patience, _CALLERS_PATIENCE), []
        for job, error in parts:
            status = unsent if job is None else network.retry(partial(status_of, job), patience)
            statuses.append(Status.ERROR if status is Status.DONE and error else status)
        return statuses

    def failure(self) -> ICZNEJobError:
        """Return the error that describes the parts without samples."""
        missing = self.pending()
        for part in missing:
            if isinstance(part.error, SimulatorTooSmall):
                return ICZNEJobError(str(part.error))
        lines = [
            f"Sampler job {part.job_id} failed: {part.error}"
            if part.job_id
            else f"A sampler job was not submitted: {part.error!r}"
            if part.tag is None
            else f"The submission with the tag {part.tag} got no answer: {part.error!r}"
            for part in missing
            if part.error is not None
        ]
        lines.append(
            f"{len(missing)} of {len(self.parts)} sampler jobs have no samples. The rest is kept: "
            "job.resume() runs only what is missing."
        )
        error = ICZNEJobError("\n".join(lines))
        error.__cause__ = next((part.error for part in missing if part.error is not None), None)
        return error

    def next_round(self) -> None:
        """Submit the round that the precision or drift calls for, or mark the run complete."""
        ledger, count = self.ledger, len(self.ledger.blocks)
        if self.options.adaptive:
            designs, orders = plan_round(ledger.rows(), ledger.blocks, self._recipes())
        else:
            designs, orders = plan_after_drift(ledger.designs, ledger.histories())
        blocks, pubs = [], []
        if orders:
            rules = self._mode().rules(self.options)
            blocks = schedule(orders, self._recipes(), designs, rules, ledger.blocks)
            pubs = build_pubs(blocks, designs, self._recipes())
        with self._submitting():
            with self.lock:
                if self.cancelled or len(self.ledger.blocks) != count:
                    return
                self.ledger.designs, self.complete = designs, not blocks
                self.add_round(blocks, pubs)
            try:
                self.submit()
            except Exception as error:
                raise self.failure() from error

    def cancel(self) -> None:
        """Cancel every sampler job. If one cannot be reached, the others are still cancelled."""
        with self.lock:
            self.cancelled = True
            parts = self.pending()
        errors = []
        for part in parts:
            try:
                network.retry(
                    partial(self._cancel_part, part), min(self.patience, _CALLERS_PATIENCE)
                )
            except Exception as error:
                errors.append((part.job, error))
        for job, refusal in errors:
            if job is None or status_of(job) not in FINAL:
                raise refusal

    def _cancel_part(self, part: Part) -> None:
        if part.job is None and part.tag is not None:
            part.find(self._mode())
        if part.job is not None:
            part.job.cancel()

    def resume(self) -> None:
        """Submit again the parts that failed, were cancelled, or were never submitted."""
        with self._submitting():
            with self.lock:
                for part, status in zip(self.pending(), self.statuses(), strict=True):
                    if status in FAILED and part.job is not None:
                        self.old_jobs.append(part.job)
                        part.job = part.job_id = part.tag = None
                self.cancelled = False
            self.submit()
