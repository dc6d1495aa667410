"""The stages that come before sampling, in a row.

`check_run` checks the PUBs, and `plan_run` decides on their rows. No circuit is built before it has
returned, so a request past the option ``limits`` is refused at little cost. `build_and_cut` then
builds the circuits and cuts the rows into jobs, and `draw_job` draws the twirls of one job.
`plan_next_round` decides on further rows, once a round has been sampled.
"""

import logging
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from qiskit.primitives import SamplerPub
from qiskit.transpiler import Target

from .analysis.samples import split_by_pub
from .arrays import derive_seed
from .circuits.padding import padding_notices
from .data import Block, Plan, Rows, RunData
from .methods.base import METHODS, Method
from .options import ICZNEOptions
from .planning.building import TemplateCache, Templates, count_angles, template_keys
from .planning.costs import JobRules
from .planning.drawing import VarianceOf, draw_rows
from .planning.jobs import angles_in_memory, cut_into_jobs
from .planning.limits import check_budgets, check_rows
from .planning.memory import Place, Record, Remember, plan_after_drift
from .planning.pub import (
    Pub,
    check_options,
    check_precision,
    check_pub,
    for_each_pub,
    list_pubs,
    naming_pub,
    on_needed_qubits,
)
from .planning.sharing import share_calibrations
from .planning.tuning import (
    as_tuned,
    hold_rows,
    holds_rows,
    needs_own_round,
    release_rows,
    tuned_by_earlier_calls,
)

logger = logging.getLogger(__name__)


#: Gives what earlier calls have measured, for a call whose PUBs have these seeds.
Recall = Callable[[tuple[int, ...]], tuple[Mapping[Place, Record], Remember]]


@dataclass(frozen=True)
class CheckedRun:
    """One call to ``run``, checked but not yet planned. The attributes are as in `FirstRound`."""

    pubs: list[Pub]
    options: ICZNEOptions
    rules: JobRules
    notices: list[str]


class NextRound(NamedTuple):
    """What follows the rounds so far.

    Attributes:
        plans: The plan of each PUB from now on.
        rows: The rows of the PUBs that need more. Without any, the run is complete.
        optional: Whether the rows only add precision, so that there is a result without them.
    """

    plans: list[Plan]
    rows: Mapping[int, Sequence[Rows]]
    optional: bool = False


@dataclass(frozen=True)
class FirstRound:
    """What one call to ``run`` will sample in its first round.

    Attributes:
        pubs: The PUBs.
        plans: The plan of each.
        rows: The rows of each.
        options: The options that hold for the whole run.
        rules: What a sampler job may hold.
        notices: What the user should be warned of.
        remember: Takes the finished run, to keep its calibrations for later calls.
    """

    pubs: list[Pub]
    plans: list[Plan]
    rows: list[list[Rows]]
    options: ICZNEOptions
    rules: JobRules
    notices: list[str]
    remember: Remember | None = None


def check_run(
    given: Iterable[Any],
    precision: float | None,
    target: Target | None,
    options: ICZNEOptions,
    rules_for: Callable[[ICZNEOptions], JobRules],
) -> CheckedRun:
    """Check the PUBs and the options.

    Args:
        given: The user's PUBs.
        precision: The precision of PUBs that have none of their own.
        target: The device.
        options: The estimator's options, in our own terms.
        rules_for: Gives the sampler's rules, which depend on the options.
    """
    check_precision(precision)
    method = METHODS[options.method]
    form = method.form(options)
    check_options(options)
    copies = method.fewest_copies(options)
    pubs = for_each_pub(
        lambda pub: check_pub(pub, precision, target, form, options, copies), list_pubs(given)
    )
    pubs = [replace(pub, form=method.form_for(pub, options)) for pub in on_needed_qubits(pubs)]
    notices = [
        text
        for texts in for_each_pub(lambda pub: _notices(pub, method, options), pubs)
        for text in texts
    ]
    decoupled = [pub.circuit for pub in pubs if pub.circuit.padding.decoupled]
    if any(circuit.dynamic for circuit in decoupled):
        notices.append(_dynamic_decoupling_notice(options))
    if not all(circuit.dynamic for circuit in decoupled):
        notices.append(_decoupling_notice(options))
        options = options.model_copy(deep=True)
        options.dynamical_decoupling.enable = True
    return CheckedRun(pubs, options, rules_for(options), notices)


def plan_run(checked: CheckedRun, recall: Recall | None = None) -> FirstRound:
    """Have the method plan each PUB, and share their calibrations."""
    pubs, options, rules = checked.pubs, checked.options, checked.rules
    method = METHODS[options.method]
    entropy = secrets.randbits(128) if options.seed is None else options.seed
    budgets = method.budgets(pubs, options, rules)
    check_budgets(pubs, budgets, options, rules)
    proposals = []
    for index, (pub, budget) in enumerate(zip(pubs, budgets, strict=True)):
        content = pub.digest, pub.bindings.values, pub.observables.terms, budget.shots_per_twirl
        with naming_pub(index):
            proposals.append(
                method.propose(pub, budget, derive_seed((entropy, index), *content), options)
            )

    seeds = tuple(proposal.plan.seed for proposal in proposals)
    records, remember = recall(seeds) if recall else ({}, None)
    check = partial(check_rows, pubs, options, rules)
    plans, rows = share_calibrations(proposals, records, entropy, check)
    plans = tuned_by_earlier_calls(plans)
    return FirstRound(pubs, plans, rows, options, rules, checked.notices, remember)


def _notices(pub: Pub, method: Method, options: ICZNEOptions) -> list[str]:
    padding = (
        []
        if pub.form.keep_padding
        else padding_notices(pub.circuit.ops, pub.circuit.gates.durations)
    )
    return [*method.noise_factors(pub, options)[1], *padding, *pub.broken.notices()]


def _decoupling_notice(options: ICZNEOptions) -> str:
    return (
        "The circuit's own dynamical decoupling does not fit between the twirled layers, and was "
        f"taken out. On IBM's service, its {options.dynamical_decoupling.sequence_type} sequence "
        "runs in its place; the option dynamical_decoupling chooses another. On any other sampler, "
        "turn on that sampler's own."
    )


def _dynamic_decoupling_notice(options: ICZNEOptions) -> str:
    return (
        "The dynamic circuit's own dynamical decoupling was taken out. In its place the estimator "
        f"puts the {options.dynamical_decoupling.sequence_type} sequence on the qubits that wait "
        "for a mid-circuit measurement or a reset. The option dynamical_decoupling.sequence_type "
        "chooses another."
    )


def build_and_cut(
    rows: Mapping[int, Sequence[Rows]],
    pubs: Sequence[Pub],
    plans: Sequence[Plan],
    rules: JobRules,
    cache: TemplateCache,
    earlier: Sequence[Block] = (),
) -> tuple[list[Block], Templates]:
    """Build the circuits for each PUB's rows, and cut the rows into jobs after the `earlier`."""
    rows = {index: own for index, own in rows.items() if own}
    pubs = list(map(as_tuned, pubs, plans))
    templates = cache.build(template_keys(rows, pubs, plans), pubs, plans)
    return cut_into_jobs(rows, templates, pubs, plans, rules, earlier), templates


def build_again(
    blocks: Sequence[Block], pubs: Sequence[Pub], plans: Sequence[Plan], cache: TemplateCache
) -> Templates:
    """Return the templates of a loaded run's blocks."""
    keys = (block.template for block in blocks)
    return cache.build(keys, list(map(as_tuned, pubs, plans)), plans)


def draw_job(
    blocks: Sequence[Block],
    templates: Templates,
    pubs: Sequence[Pub],
    plans: Sequence[Plan],
    variance_of: VarianceOf | None = None,
) -> list[SamplerPub]:
    """Return the sampler PUB of each block of one job. See `draw_rows`."""
    return draw_rows(blocks, templates, list(map(as_tuned, pubs, plans)), plans, variance_of)


def tuning_first(first: FirstRound, cache: TemplateCache) -> FirstRound:
    """Return a first round with only the rows of a `Tuning`, if one has yet to be measured.

    The other rows wait in the plans. Their circuits are built and cut into jobs here all the same,
    so that any error comes before a shot is spent.
    """
    if not needs_own_round(first.plans):
        return first
    build_and_cut(dict(enumerate(first.rows)), first.pubs, first.plans, first.rules, cache)
    plans, rows = zip(*map(hold_rows, first.plans, first.rows), strict=True)
    return replace(first, plans=list(plans), rows=list(rows))


def may_go_on(plans: Sequence[Plan]) -> bool:
    """Tell whether a run may need another round: for held rows, for precision, or after drift."""
    return any(
        not plan.dry_run and (holds_rows(plan) or plan.adaptive or plan.recalled is not None)
        for plan in plans
    )


def plan_next_round(
    run_data: RunData,
    pubs: Callable[[], Sequence[Pub]],
    rules: Callable[[], JobRules],
    options: ICZNEOptions,
) -> NextRound:
    """Return the held rows, or else those that replace a stale calibration, or else a method's.

    `pubs` and `rules` are called only if a method is asked, since a loaded run needs its backend
    to give them.
    """
    if any(map(holds_rows, run_data.plans)):
        rows_of = (each.calibration_rows for each in split_by_pub(run_data))
        released = list(map(release_rows, run_data.plans, rows_of))
        held = {index: own for index, (_, own) in enumerate(released) if own}
        return NextRound([plan for plan, _ in released], held)
    plans, rows = plan_after_drift(run_data)
    last = run_data.blocks[-1].round if run_data.blocks else 0
    going = {
        b.template.pub
        for b in run_data.blocks
        if b.round == last and plans[b.template.pub].adaptive
    }
    if rows or not going:
        return NextRound(plans, rows)
    checked, samples = pubs(), split_by_pub(run_data)
    shots, angles = run_data.shots(), 0.0
    for index in sorted(going):
        method = METHODS[plans[index].method]
        try:
            plan, own = method.next_round(checked[index], samples[index], last + 1, options)
        except Exception:  # The final analysis reports it, and the other PUBs go on.
            logger.warning("PUB %d stops: its next round was not planned.", index, exc_info=True)
            continue
        more_shots = sum(entry.number for entry in own) * plan.shots_per_twirl
        more_angles = count_angles(own, checked[index], plan)
        if (
            shots + more_shots <= options.limits.shots
            and angles_in_memory(angles + more_angles, rules()) <= options.limits.angles
        ):
            shots, angles, plans[index] = shots + more_shots, angles + more_angles, plan
            if own:
                logger.info("Round %d gives PUB %d %d more shots.", last + 2, index, more_shots)
                rows[index] = own
        else:
            logger.warning("PUB %d stops: its next round would pass the option limits.", index)
    return NextRound(plans, rows, optional=True)
