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

from ..analysis.design import INVERTED, Design, Settings, group_by
from ..analysis.readout import choose_readout
from ..exceptions import CircuitError, ICZNEWarning
from ..options import ICZNEOptions
from ..passes.fold import realised_factor
from ..passes.operations import Op, qubits_in_use
from .budget import basis_shares, factor_shares, make_budget, share_rows
from .checks import check_precision, coerce_pub, list_pubs, naming_pub, plain_json
from .family import TYPICAL_ERROR, Family, FamilyCache, read_unitary
from .ledger import check_method
from .observables import read_observables
from .recipe import Recipe, Source, derive_seed, make_style
from .schedule import Order, tabulate

#: A circuit is deep if its gates' errors sum to more than this on an average qubit.
DEEP = 0.25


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


def _noise_factors(gates: int, load: float, options: ICZNEOptions) -> tuple[float, ...]:
    asked = options.noise_factors
    if gates == 0:
        return (1.0,)
    if asked == "auto":
        # Factor 5 would leave a deep circuit no signal. An adaptive run adds its own factors.
        short = options.adaptive or (options.method == "auto" and load > DEEP)
        asked = (1.0, 3.0) if short else (1.0, 3.0, 5.0)
    factors = tuple(sorted({realised_factor(gates, factor) for factor in asked}))
    if len(factors) < len(asked):
        text = (
            f"With {gates} two-qubit gates, noise_factors={asked} round to the same circuits: "
            f"only {factors} are distinct. Space them at least {2 / gates:.3g} apart."
        )
        if len(factors) == 1:
            raise ValueError(text)
        warnings.warn(text, ICZNEWarning, stacklevel=6)
    copies = sum(factors) * (1 if options.method == "standard" else 3)
    _within(round(gates * copies), "gates", "two-qubit gates in its folded circuits", options)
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
    family = cache.get(ops, gates, make_style(qubits, observables.axes, options))
    # The errors that the target reports, summed on an average qubit. They only guide the budget.
    error = family.mean_property(target, "error", TYPICAL_ERROR)
    load = 2 * family.gate_count * error / max(len(qubits), 1)
    factors = _noise_factors(family.gate_count, load, options)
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
    basis_counts = sorted({len(bases) for bases, _ in shares.values()})
    budget = make_budget(pub.precision, options, len(factors), basis_counts)

    tables = [np.zeros((0, 4), int)]
    for which, (bases, weights) in shares.items():
        columns = [*bases, INVERTED][: len(bases) + (options.method != "standard")]
        total, shape = budget.rows[len(bases)], (len(factors), len(columns))
        if options.method == "auto":
            cone = family.light_cones.sum(axis=1).mean()
            rows = share_rows(total, factor_shares(factors, 1.5 * load, cone), weights)
        else:
            rows = np.full(shape, total // (shape[0] * shape[1]))
        tables += [tabulate(number, columns, rows) for number in sets_of[which]]
    order = Order(np.vstack(tables), range(budget.calibration_rows))

    settings = Settings(
        method=options.method,
        readout=choose_readout(options.readout, len(qubits)),
        drop_bursts=options.drop_bursts,
        qubits=qubits,
        noise_factors=factors,
        fold_errors=tuple(map(family.fold_error, factors)),
        precision=budget.precision,
        shots=budget.shots,
        shots_per_twirl=budget.shots_per_twirl,
        shot_cap=budget.cap,
        calibration=None,
        circuit_metadata=plain_json(pub.circuit.metadata),
    )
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
    _, factors, bases, rows = order.circuits.T
    copies = np.array(design.settings.noise_factors)[factors] * np.where(bases == INVERTED, 2, 1)
    slots = 2 * recipe.family.gate_count * copies * recipe.options.twirl
    return 3 * float(rows @ (slots + len(design.settings.qubits)))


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
            settings, rows = design.settings, order.circuits[:, 3]
            if len(rows) and order.calibration:
                # An adaptive PUB calibrates on its own, since it may need more than the others.
                key = recipe.source.calibration_seed, order.calibration
                owner = owners.setdefault(key, index)
                design = replace(design, settings=replace(settings, calibration=owner))
                order = order if owner == index else Order(order.circuits, range(0))
            if len(rows):
                plan.orders[index] = order
                shots += (float(rows.sum()) + len(order.calibration)) * settings.shots_per_twirl
                angles += count_angles(order, design, recipe)
                _within(shots, "shots", "shots", options)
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
    style = make_style(design.settings.qubits, design.observables.axes, options)
    return Recipe(source, Family(ops, gates, style), target, options)
