"""From Estimator PUBs to a plan. Checks and limits apply here, before any circuit is built."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qiskit.transpiler import Target

from .. import older_releases
from ..circuits.builder import PubBuilder, template_options
from ..circuits.cache import TemplateCache
from ..circuits.reading import read_circuit
from ..data import PubInfo, PubInput
from ..methods import METHODS
from ..options import ICZNEOptions
from .checked_pub import keeps_padding, read_pub, share_shots
from .checks import check_limit, check_precision, coerce_pub, list_pubs, naming_pub
from .costs import JobRules, count_angles
from .memory import DeviceRecord, Place, now
from .owners import Owners, usable_records
from .planned_pub import plan_pub
from .reuse import ReusedRecords, place_of
from .row_counts import RowCounts
from .shared_skeleton import SkeletonShare, share_skeletons

#: Gives the records that a call may reuse, from the seeds of its PUBs.
Recall = Callable[[tuple[int, ...]], Mapping[Place, DeviceRecord]]


@dataclass(frozen=True)
class RunPlan:
    """For each PUB its info and builder, and the first round's rows of those that need any.

    Attributes:
        options: Those that hold for the whole run, as do the `rules`.
        notices: What the user should be told.
        shares: Each PUB's part in a skeleton, by its number.
        reused: What the run reuses, and how it will be remembered.
    """

    infos: list[PubInfo]
    builders: list[PubBuilder]
    row_counts: dict[int, RowCounts]
    options: ICZNEOptions
    rules: JobRules
    notices: list[str]
    shares: Mapping[int, SkeletonShare]
    reused: ReusedRecords

    def as_dry_run(self) -> RunPlan:
        """Return the plan of jobs that the service only checks."""
        infos = [replace(i, settings=replace(i.settings, dry_run=True)) for i in self.infos]
        return replace(self, infos=infos)


def _check_options(options: ICZNEOptions) -> None:
    if options.adaptive and not METHODS[options.method].models_decay:
        raise ValueError(
            f"adaptive=True steers the default method, not method={options.method!r}. Use "
            "method='auto'; job.reanalyze can fit the same samples by another method."
        )
    if options.noise_factors != "auto":
        check_limit(max(options.noise_factors), "noise_factor", "as a noise factor", options)
    if options.num_twirls != "auto":
        check_limit(options.num_twirls, "twirls", "twirls of a circuit", options)


def _decoupling_notice(options: ICZNEOptions) -> str:
    return (
        "The circuit's own dynamical decoupling does not fit between the twirled layers, and was "
        f"taken out. On IBM's service, its {options.dynamical_decoupling.sequence_type} sequence "
        "runs in its place; the option dynamical_decoupling chooses another. On any other sampler, "
        "turn on that sampler's own."
    )


def _check_size(plan: RunPlan, numbers: Sequence[int]) -> None:
    shots, angles, options = 0.0, 0.0, plan.options
    for index, counts in plan.row_counts.items():
        info = plan.infos[index]
        rows = float(counts.rows.sum()) + len(counts.calibration)
        shots += rows * info.settings.shots_per_twirl
        angles += count_angles(counts, info, plan.builders[index])
        with naming_pub(numbers[index]):
            check_limit(shots, "shots", "shots", options)
            if options.num_twirls == "auto":
                check_limit(int(counts.rows.max()), "twirls", "twirls of a circuit", options)
            check_limit(angles, "angles", "parameter values", options)


def make_plan(
    pubs: Iterable[Any],
    precision: float | None,
    target: Target | None,
    options: ICZNEOptions,
    cache: TemplateCache,
    rules_for: Callable[[ICZNEOptions], JobRules],
    *,
    share_jobs: bool,
    recall: Recall | None = None,
    numbers: Sequence[int] | None = None,
    shares: Mapping[int, SkeletonShare] | None = None,
) -> RunPlan:
    """Check the PUBs and plan their first round.

    Args:
        pubs: The user's.
        precision: For PUBs without their own.
        target: The device.
        options: The estimator's.
        cache: The estimator's.
        rules_for: Gives the sampler's rules under some options.
        share_jobs: Whether a job saved is worth more rows. On a simulator it is not.
        recall: Gives what earlier calls measured, if it may be reused.
        numbers: The PUBs' places in a larger run, which their seeds depend on.
        shares: Their parts in that run's skeletons.
    """
    check_precision(precision)
    _check_options(options)
    rules = rules_for(options)
    pubs = list_pubs(pubs)
    numbers = range(len(pubs)) if numbers is None else numbers
    checked_pubs, budgets = [], []
    for number, given in zip(numbers, pubs, strict=True):
        with naming_pub(number):
            checked_pubs.append(read_pub(*coerce_pub(given, precision), target, options, cache))
            budgets.append(checked_pubs[-1].budget(options, rules))
    notices = [notice for checked in checked_pubs for notice in checked.notices]
    if any(checked.templates.options.padding.decoupled for checked in checked_pubs):
        notices.append(_decoupling_notice(options))
        options = options.model_copy(deep=True)
        options.dynamical_decoupling.enable = True
        rules = rules_for(options)
    if share_jobs:
        budgets = share_shots(checked_pubs, budgets, options, rules)

    entropy = secrets.randbits(128) if options.seed is None else options.seed
    planned_pubs = {}
    for number, checked, budget in zip(numbers, checked_pubs, budgets, strict=True):
        with naming_pub(number):
            planned_pubs[number] = plan_pub(checked, budget, (entropy, number), target, options)
    seeds = tuple(planned.builder.pub_input.seed for planned in planned_pubs.values())
    records = usable_records(planned_pubs, recall(seeds) if recall else {})
    places = {number: place_of(planned.info) for number, planned in planned_pubs.items()}
    record_of = {number: records[place] for number, place in places.items() if place in records}
    shares = share_skeletons(planned_pubs, record_of) if shares is None else shares

    owners = Owners()
    infos = [planned.info for planned in planned_pubs.values()]
    row_counts = {}
    for index, (number, planned) in enumerate(planned_pubs.items()):
        if planned.checked.bases_of:
            settled = owners.settle(index, planned, shares.get(number), record_of.get(number))
            infos[index], row_counts[index] = settled
    reused = ReusedRecords(now(), records, {i: layout for layout, i in owners.skeletons.items()})
    builders = [planned.builder for planned in planned_pubs.values()]
    plan = RunPlan(infos, builders, row_counts, options, rules, notices, shares, reused)
    _check_size(plan, numbers)
    return plan


def restore_builder(
    pub_input: PubInput, info: PubInfo, target: Target | None, options: ICZNEOptions
) -> PubBuilder:
    """Return the builder of a saved PUB."""
    settings = info.settings
    layered = settings.profile is not None
    keep = keeps_padding(options) or older_releases.keeps_its_padding(settings)
    parsed = read_circuit(pub_input.circuit, target, keep_padding=keep)
    chosen = template_options(
        settings.qubits, info.observables.axes, options, parsed.padding, layered=layered
    )
    templates = TemplateCache().get(parsed.ops, parsed.gates, chosen)
    return PubBuilder(pub_input, templates, target, options)
