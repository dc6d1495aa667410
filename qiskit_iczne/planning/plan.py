"""From Estimator PUBs to a plan. Checks and limits apply here, before any circuit is built."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.primitives import EstimatorPub
from qiskit.transpiler import Target

from ..analysis.readout import choose_readout
from ..circuits.cache import FamilyCache
from ..circuits.family import read_unitary
from ..circuits.layered_family import LayeredFamily
from ..circuits.observables import read_observables
from ..circuits.products import Bindings
from ..circuits.recipe import Recipe, Source, derive_seed, make_style
from ..data import CircuitKind, Design, Settings, group_by
from ..exceptions import CircuitError, ICZNEWarning
from ..options import ICZNEOptions
from ..passes.fold import realised_factor
from ..passes.operations import Op, qubits_in_use
from .budget import Budget, make_budget
from .checks import check_method, check_precision, coerce_pub, list_pubs, naming_pub, plain_json
from .first_round import FirstRound, plan_first_round
from .orders import Circuit, Order, basis_shares, list_circuits, spread_shots, whole_rows

PAPER_FACTORS = (1.0, 3.0, 5.0)


@dataclass(frozen=True)
class Plan:
    """For each PUB its design and recipe, and the first round's rows of those that need any."""

    designs: list[Design]
    recipes: list[Recipe]
    orders: dict[int, Order]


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


def _realised_factors(gates: int, options: ICZNEOptions) -> tuple[float, ...]:
    """Return the factors that were asked for, or else the paper's, as so many gates reach them."""
    if gates == 0:
        return (1.0,)
    asked = PAPER_FACTORS if options.noise_factors == "auto" else options.noise_factors
    factors = tuple(sorted({realised_factor(gates, factor) for factor in asked}))
    if len(factors) < len(asked):
        text = (
            f"With {gates} two-qubit gates, noise_factors={asked} round to the same circuits: "
            f"only {factors} are distinct. Space them at least {2 / gates:.3g} apart."
        )
        if len(factors) == 1:
            raise ValueError(text)
        warnings.warn(text, ICZNEWarning, stacklevel=6)
    return factors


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


def _plan_pub(
    pub: EstimatorPub,
    values: np.ndarray,
    entropy: tuple[int, int],
    target: Target | None,
    options: ICZNEOptions,
    cache: FamilyCache,
) -> tuple[Design, Recipe, Order]:
    ops, gates = read_unitary(pub.circuit, target)
    observables, qubits = read_observables(pub.observables, qubits_in_use(ops))
    style = make_style(qubits, observables.axes, options, layered=options.method == "auto")
    family = cache.get(ops, gates, style)
    factors = _realised_factors(family.step_count, options)
    set_of, observable_of = (
        np.broadcast_to(np.arange(part.size).reshape(part.shape), pub.shape).copy()
        for part in (pub.parameter_values, pub.observables)
    )
    # Parameter sets with the same observables need the same circuits.
    sets_of: dict[tuple[int, ...], list[int]] = {}
    for (number,), entries in group_by(set_of.ravel()):
        sets_of.setdefault(tuple(observable_of.ravel()[entries].tolist()), []).append(number)
    chosen = {which: observables.select(np.array(which)) for which in sets_of}
    shares = {which: basis_shares(part) for which, part in chosen.items() if len(part.terms)}
    budget = make_budget(pub.precision, options, factors, sorted({*map(len, shares.values())}))
    first = None
    if isinstance(family, LayeredFamily) and family.step_count and shares:
        first = plan_first_round(
            family,
            observables,
            qubits,
            Bindings(pub.circuit.parameters, values),
            target,
            options,
            factors=None if options.noise_factors == "auto" else factors,
            shots=max(budget.rows.values()) * budget.shots_per_twirl,
            lean=budget.lean,
        )
        factors = first.factors
    copies = family.step_count * sum(factors) * (1 if options.method == "standard" else 3)
    _within(round(copies), "gates", "two-qubit gates in its folded circuits", options)

    profile = first.profile if first else None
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
    )
    rows_by_set: dict[int, dict[Circuit, int]] = {}
    for which, bases in shares.items():
        rows_by_set |= dict.fromkeys(sets_of[which], _first_rows(settings, bases, budget, first))
    order = Order.of(rows_by_set, range(budget.calibration_rows))
    design = Design(settings, observables, family.light_cones, set_of, observable_of)
    check_method(options.method, design)
    source = Source(
        pub.circuit.copy(),
        values,
        derive_seed(entropy, family.digest, values, observables.terms, budget.shots_per_twirl),
        derive_seed(entropy if options.adaptive else entropy[0], qubits, budget.shots_per_twirl),
    )
    recipe = Recipe(source, family, target, options)
    _check_device(ops, qubits, recipe)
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


def make_plan(
    pubs: Iterable[Any],
    precision: float | None,
    target: Target | None,
    options: ICZNEOptions,
    cache: FamilyCache,
    numbers: Sequence[int] | None = None,
) -> Plan:
    """Check the PUBs and plan their first round.

    `numbers` gives their places in a larger run, which their seeds depend on.
    """
    check_precision(precision)
    _check_options(options)
    entropy = secrets.randbits(128) if options.seed is None else options.seed
    plan = Plan([], [], {})
    owners: dict[Any, int] = {}
    shots, angles = 0.0, 0.0
    for index, given in enumerate(list_pubs(pubs)):
        number = index if numbers is None else numbers[index]
        with naming_pub(number):
            pub, values = coerce_pub(given, precision)
            design, recipe, order = _plan_pub(
                pub, values, (entropy, number), target, options, cache
            )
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
    ops, gates = read_unitary(source.circuit, target)
    settings = design.settings
    layered = settings.profile is not None
    style = make_style(settings.qubits, design.observables.axes, options, layered=layered)
    return Recipe(source, FamilyCache().get(ops, gates, style), target, options)
