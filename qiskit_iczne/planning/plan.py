"""From Estimator PUBs to a plan. Checks and limits apply here, before any circuit is built."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from ..analysis.readout import choose_readout
from ..circuits.cache import FamilyCache
from ..circuits.layered_family import LayeredFamily
from ..circuits.layers import read_layers
from ..circuits.prediction import predict_exposure
from ..circuits.products import Bindings
from ..circuits.reading import read_circuit
from ..circuits.recipe import Recipe, Source, derive_seed, make_style
from ..circuits.reported_noise import ReportedNoise
from ..data import CircuitKind, Design, Exposure, Settings, group_by
from ..exceptions import CircuitError
from ..options import ICZNEOptions
from ..passes.operations import Op
from .budget import Budget
from .checks import check_method, check_precision, coerce_pub, list_pubs, naming_pub, plain_json
from .costs import JobRules
from .first_round import FirstRound, plan_first_round
from .orders import Circuit, Order, list_circuits, spread_shots, whole_rows
from .request import Request, keeps_padding, read_pub, share_shots


@dataclass(frozen=True)
class Plan:
    """For each PUB its design and recipe, and the first round's rows of those that need any.

    The options and rules are those that hold for the whole run, and the notices are for the user.
    """

    designs: list[Design]
    recipes: list[Recipe]
    orders: dict[int, Order]
    options: ICZNEOptions
    rules: JobRules
    notices: list[str]


def _within(amount: float, name: str, what: str, options: ICZNEOptions) -> None:
    limit = getattr(options.limits, name)
    if amount > limit:
        raise ValueError(
            f"The request has {min(amount, 10**99):,.9g} {what}, past the limit of {limit:,.0f}. "
            f"Ask for less, or raise the option limits.{name}."
        )


def _check_options(options: ICZNEOptions) -> None:
    if options.adaptive and options.method != "auto":
        raise ValueError(
            f"adaptive=True steers the default method, not method={options.method!r}. Use "
            "method='auto'; job.reanalyze can fit the same samples by another method."
        )
    if options.noise_factors != "auto":
        _within(max(options.noise_factors), "noise_factor", "as a noise factor", options)
    if options.num_twirls != "auto":
        _within(options.num_twirls, "twirls", "twirls of a circuit", options)


def _check_device(ops: Sequence[Op], qubits: Sequence[int], recipe: Recipe) -> None:
    """Check what depends on the parameter values and the observables."""
    target = recipe.target
    for op in dict.fromkeys(ops):
        if op.item.is_standard_gate() and op.item.is_parameterized():
            angles = np.array([recipe.bindings[angle] for angle in op.item.params])
            if target is None or not target.gate_has_angle_bounds(op.name) or not angles.size:
                continue
            for ends in (angles.min(axis=1).tolist(), angles.max(axis=1).tolist()):
                if not target.instruction_supported(op.name, op.qubits, parameters=ends):
                    raise CircuitError(
                        f"The parameter values give '{op.name}' the angle {ends}, outside the "
                        "target's range. Change them, or bind them before you transpile."
                    )
    if target is not None and "measure" in target.operation_names:
        for qubit in qubits:
            if not target.instruction_supported("measure", (qubit,)):
                raise CircuitError(f"The target cannot measure qubit {qubit}. Use other qubits.")


def _first_rows(
    settings: Settings, bases: dict[int, float], budget: Budget, first: FirstRound | None
) -> dict[Circuit, int]:
    """Return the rows of a parameter set that needs these bases, with these shares."""
    total, circuits = budget.rows[len(bases)], list_circuits(settings, list(bases))
    if first is not None:
        allocation = first.allocation(total * budget.shots_per_twirl, len(bases))
        return whole_rows(total, spread_shots(allocation, settings, bases))
    if settings.method == "auto":  # Nothing is folded, so the inverted circuit only gives P0.
        shares = {
            c: bases[c.basis] if c.kind is CircuitKind.EXPECTATION else 0.05 for c in circuits
        }
        return whole_rows(total, shares)
    return dict.fromkeys(circuits, total // len(circuits))


def _exposure(request: Request) -> Exposure | None:
    family, qubits = request.family, request.family.style.qubits
    if not family.dynamic or not request.bases_of:
        return None
    return predict_exposure(
        read_layers(request.ops, family.gates),
        request.observables.terms,
        qubits,
        ReportedNoise(family.gates, len(family.gates.wires)),
        Bindings(request.pub.circuit.parameters, request.values),
    )


def _plan_pub(
    request: Request,
    budget: Budget,
    entropy: tuple[int, int],
    target: Target | None,
    options: ICZNEOptions,
) -> tuple[Design, Recipe, Order]:
    pub, values, family = request.pub, request.values, request.family
    observables, factors, qubits = request.observables, request.factors, family.style.qubits
    first = None
    if isinstance(family, LayeredFamily) and family.step_count and request.bases_of:
        first = plan_first_round(
            family,
            observables,
            qubits,
            Bindings(pub.circuit.parameters, values),
            options,
            factors=None if options.noise_factors == "auto" else factors,
            shots=max(budget.rows.values()) * budget.shots_per_twirl,
            lean=budget.lean,
        )
        factors = first.factors
    copies = family.step_count * sum(factors) * (3 if options.method in ("auto", "fidelity") else 1)
    _within(round(copies), "gates", "two-qubit gates in its folded circuits", options)

    profile, points = first.profile if first else None, options.extrapolated_noise_factors
    named = options.runtime_options.get("resilience.zne.extrapolator")
    settings = Settings(
        method=options.method,
        readout=choose_readout(options.readout, len(qubits)),
        drop_bursts=options.drop_bursts,
        qubits=qubits,
        noise_factors=factors,
        fold_errors=tuple(family.fold_error(factor, profile) for factor in factors),
        precision=budget.precision,
        shots=budget.shots,
        shots_per_twirl=budget.shots_per_twirl,
        shot_cap=budget.cap,
        calibration=None,
        circuit_metadata=plain_json(pub.circuit.metadata),
        profile=profile,
        dynamic=family.dynamic,
        extrapolated_noise_factors=None if points == "auto" else points,
        extrapolators=1 if isinstance(named, str | None) else len(named),
    )
    distinct = {id(bases): bases for bases in request.bases_of.values()}
    rows = {key: _first_rows(settings, bases, budget, first) for key, bases in distinct.items()}
    rows_by_set = {number: rows[id(bases)] for number, bases in request.bases_of.items()}
    order = Order.of(rows_by_set, range(budget.calibration_rows))
    design = Design(
        settings,
        observables,
        family.light_cones,
        request.set_of,
        request.observable_of,
        _exposure(request),
    )
    check_method(options.method, design)
    source = Source(
        pub.circuit,
        values,
        derive_seed(entropy, family.digest, values, observables.terms, budget.shots_per_twirl),
        derive_seed(entropy if options.adaptive else entropy[0], qubits, budget.shots_per_twirl),
    )
    recipe = Recipe(source, family, target, options)
    _check_device(request.ops, qubits, recipe)
    return design, recipe, order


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


def make_plan(
    pubs: Iterable[Any],
    precision: float | None,
    target: Target | None,
    options: ICZNEOptions,
    cache: FamilyCache,
    rules_for: Callable[[ICZNEOptions], JobRules],
    *,
    share_jobs: bool,
    numbers: Sequence[int] | None = None,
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
        numbers: The PUBs' places in a larger run, which their seeds depend on.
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
    plan = Plan([], [], {}, options, rules, notices)
    owners: dict[Any, int] = {}
    shots, angles = 0.0, 0.0
    for index, (number, request, budget) in enumerate(zip(numbers, requests, budgets, strict=True)):
        with naming_pub(number):
            design, recipe, order = _plan_pub(request, budget, (entropy, number), target, options)
            settings, rows = design.settings, order.rows
            if len(rows) and order.calibration:
                # An adaptive PUB calibrates on its own, since it may need more than the others.
                key = recipe.source.calibration_seed, order.calibration
                owner = owners.setdefault(key, index)
                design = replace(design, settings=replace(settings, calibration=owner))
                order = order if owner == index else replace(order, calibration=range(0))
            if len(rows):
                plan.orders[index] = order
                shots += (float(rows.sum()) + len(order.calibration)) * settings.shots_per_twirl
                angles += count_angles(order, design, recipe)
                _within(shots, "shots", "shots", options)
                if options.num_twirls == "auto":
                    _within(int(rows.max()), "twirls", "twirls of a circuit", options)
                _within(angles, "angles", "parameter values", options)
        plan.designs.append(design)
        plan.recipes.append(recipe)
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
