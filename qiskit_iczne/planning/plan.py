"""From Estimator PUBs to a plan. Checks and limits apply here, before any circuit is built."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.transpiler import Target

from ..circuits.cache import FamilyCache
from ..circuits.reading import read_circuit
from ..circuits.recipe import Recipe, Source, make_style
from ..data import CircuitKind, Design, group_by
from ..options import ICZNEOptions
from .checks import check_limit, check_precision, coerce_pub, list_pubs, naming_pub
from .costs import JobRules
from .draft import draft_pub
from .memory import Place, Record, now
from .orders import Order
from .owners import Owners, usable_records
from .request import keeps_padding, read_pub, share_shots
from .reuse import Lookback, place_of
from .sharing import Share, share_skeletons

#: Gives the records that a call may reuse, from the seeds of its PUBs.
Recall = Callable[[tuple[int, ...]], Mapping[Place, Record]]


@dataclass(frozen=True)
class Plan:
    """For each PUB its design and recipe, and the first round's rows of those that need any.

    Attributes:
        options: Those that hold for the whole run, as do the `rules`.
        notices: What the user should be told.
        shares: Each PUB's part in a skeleton, by its number.
        lookback: What the run reuses, and how it will be remembered.
    """

    designs: list[Design]
    recipes: list[Recipe]
    orders: dict[int, Order]
    options: ICZNEOptions
    rules: JobRules
    notices: list[str]
    shares: Mapping[int, Share]
    lookback: Lookback


def _check_options(options: ICZNEOptions) -> None:
    if options.adaptive and options.method != "auto":
        raise ValueError(
            f"adaptive=True steers the default method, not method={options.method!r}. Use "
            "method='auto'; job.reanalyze can fit the same samples by another method."
        )
    if options.noise_factors != "auto":
        check_limit(max(options.noise_factors), "noise_factor", "as a noise factor", options)
    if options.num_twirls != "auto":
        check_limit(options.num_twirls, "twirls", "twirls of a circuit", options)


def count_angles(order: Order, design: Design, recipe: Recipe) -> float:
    """Estimate the parameter values that an order sends."""
    settings, total = design.settings, 0.0
    for (kind, factor), where in group_by(order.kinds, order.factors):
        copies = settings.factors_of(CircuitKind(kind))[factor] * (
            1 + (kind != CircuitKind.EXPECTATION)
        )
        if kind == CircuitKind.SKELETON and settings.profile and settings.profile.skeleton:
            copies *= len(range(*settings.profile.skeleton)) / settings.profile.depth
        slots = (
            2 * recipe.family.step_count * copies * (recipe.options.twirl or bool(settings.profile))
        )
        total += 3 * float(order.rows[where].sum()) * (slots + len(settings.qubits))
    return total


def _decoupling_notice(options: ICZNEOptions) -> str:
    return (
        "The circuit's own dynamical decoupling does not fit between the twirled layers, and was "
        f"taken out. On IBM's service, its {options.dynamical_decoupling.sequence_type} sequence "
        "runs in its place; the option dynamical_decoupling chooses another. On any other sampler, "
        "turn on that sampler's own."
    )


def _check_size(plan: Plan, numbers: Sequence[int]) -> None:
    shots, angles, options = 0.0, 0.0, plan.options
    for index, order in plan.orders.items():
        design = plan.designs[index]
        shots += (
            float(order.rows.sum()) + len(order.calibration)
        ) * design.settings.shots_per_twirl
        angles += count_angles(order, design, plan.recipes[index])
        with naming_pub(numbers[index]):
            check_limit(shots, "shots", "shots", options)
            if options.num_twirls == "auto":
                check_limit(int(order.rows.max()), "twirls", "twirls of a circuit", options)
            check_limit(angles, "angles", "parameter values", options)


def make_plan(
    pubs: Iterable[Any],
    precision: float | None,
    target: Target | None,
    options: ICZNEOptions,
    cache: FamilyCache,
    rules_for: Callable[[ICZNEOptions], JobRules],
    *,
    share_jobs: bool,
    recall: Recall | None = None,
    numbers: Sequence[int] | None = None,
    shares: Mapping[int, Share] | None = None,
) -> Plan:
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
    rules, pubs = rules_for(options), list_pubs(pubs)
    numbers = range(len(pubs)) if numbers is None else numbers
    requests, budgets = [], []
    for number, given in zip(numbers, pubs, strict=True):
        with naming_pub(number):
            requests.append(read_pub(*coerce_pub(given, precision), target, options, cache))
            budgets.append(requests[-1].budget(options, rules))
    notices = [notice for request in requests for notice in request.notices]
    if any(request.family.style.padding.decoupled for request in requests):
        notices.append(_decoupling_notice(options))
        options = options.model_copy(deep=True)
        options.dynamical_decoupling.enable = True
        rules = rules_for(options)
    if share_jobs:
        budgets = share_shots(requests, budgets, options, rules)

    entropy = secrets.randbits(128) if options.seed is None else options.seed
    drafts = {}
    for number, request, budget in zip(numbers, requests, budgets, strict=True):
        with naming_pub(number):
            drafts[number] = draft_pub(request, budget, (entropy, number), target, options)
    seeds = tuple(draft.recipe.source.seed for draft in drafts.values())
    records = usable_records(drafts, recall(seeds) if recall else {})
    record_of = {n: records[p] for n, d in drafts.items() if (p := place_of(d.design)) in records}
    shares = share_skeletons(drafts, record_of) if shares is None else shares

    owners, designs, orders = Owners(), [draft.design for draft in drafts.values()], {}
    for index, (number, draft) in enumerate(drafts.items()):
        if draft.request.bases_of:
            settled = owners.settle(index, draft, shares.get(number), record_of.get(number))
            designs[index], orders[index] = settled
    lookback = Lookback(now(), records, {i: layout for layout, i in owners.skeletons.items()})
    recipes = [draft.recipe for draft in drafts.values()]
    plan = Plan(designs, recipes, orders, options, rules, notices, shares, lookback)
    _check_size(plan, numbers)
    return plan


def restore_recipe(
    source: Source, design: Design, target: Target | None, options: ICZNEOptions
) -> Recipe:
    """Return the recipe of a saved PUB."""
    settings = design.settings
    layered = settings.profile is not None
    # A default run of format 1 goes on with the circuits that it began with.
    keep = keeps_padding(options) or (settings.method == "auto" and not layered)
    reading = read_circuit(source.circuit, target, keep_padding=keep)
    style = make_style(
        settings.qubits, design.observables.axes, options, reading.padding, layered=layered
    )
    return Recipe(source, FamilyCache().get(reading.ops, reading.gates, style), target, options)
