"""One PUB's design and recipe, before its rows are shared out with those of other PUBs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.transpiler import Target

from ..analysis.readout import choose_readout
from ..circuits.layered_family import LayeredFamily
from ..circuits.layers import read_layers
from ..circuits.prediction import predict_exposure
from ..circuits.products import Bindings
from ..circuits.recipe import Recipe, Source, derive_seed
from ..circuits.reported_noise import ReportedNoise
from ..data import CircuitKind, Design, Exposure, Settings
from ..exceptions import CircuitError
from ..options import ICZNEOptions
from ..passes.operations import Op
from .budget import Budget
from .checks import check_limit, check_method, plain_json
from .first_round import FirstRound, plan_first_round
from .orders import Circuit, list_circuits, spread_shots, whole_rows
from .request import Request

#: The inverted circuit's share of the rows where nothing is folded, and it only gives P0.
_P0_ALONE = 0.05


@dataclass(frozen=True)
class Draft:
    """One PUB, with its factors chosen. Only the default method has a `first` round to plan."""

    request: Request
    budget: Budget
    design: Design
    recipe: Recipe
    first: FirstRound | None

    def sets_by_bases(self) -> list[tuple[dict[int, float], list[int]]]:
        """Return each need for bases, as their shares, with the parameter sets that have it."""
        groups: dict[int, tuple[dict[int, float], list[int]]] = {}
        for number, bases in self.request.bases_of.items():
            groups.setdefault(id(bases), (bases, []))[1].append(number)
        return list(groups.values())

    def spare_rows(self) -> dict[int, int]:
        """Return each set's rows, less one for each of its circuits but the skeleton's."""
        spare: dict[int, int] = {}
        for bases, numbers in self.sets_by_bases():
            circuits = list_circuits(self.design.settings, list(bases))
            own = sum(circuit.kind is not CircuitKind.SKELETON for circuit in circuits)
            spare |= dict.fromkeys(numbers, self.budget.rows[len(bases)] - own)
        return {number: spare[number] for number in self.request.bases_of}

    def weights(self, bases: dict[int, float], sharing: int) -> dict[Circuit, float]:
        """Return each circuit's claim on a set's rows, if so many sets share the skeleton."""
        settings = self.design.settings
        if self.first is not None:
            shots = self.budget.rows[len(bases)] * self.budget.shots_per_twirl
            return spread_shots(self.first.allocation(shots, len(bases), sharing), settings, bases)
        return {
            circuit: bases[circuit.basis] if circuit.kind is CircuitKind.EXPECTATION else _P0_ALONE
            for circuit in list_circuits(settings, list(bases))
        }

    def own_rows(self, bases: dict[int, float], sharing: int, paid: int) -> dict[Circuit, int]:
        """Return a set's rows but the skeleton's, of which it has `paid` for so many."""
        total, settings = self.budget.rows[len(bases)], self.design.settings
        if settings.method != "auto":
            circuits = list_circuits(settings, list(bases))
            return dict.fromkeys(circuits, total // len(circuits))
        weights = self.weights(bases, sharing)
        own = {c: weight for c, weight in weights.items() if c.kind is not CircuitKind.SKELETON}
        return whole_rows(total - paid, own, 2 if total >= 8 * len(weights) else 1)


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


def draft_pub(
    request: Request,
    budget: Budget,
    entropy: tuple[int, int],
    target: Target | None,
    options: ICZNEOptions,
) -> Draft:
    """Choose a PUB's factors. Its seeds come from the `entropy` of the run and its number."""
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
            sets=len(request.bases_of),
            lean=budget.lean,
        )
        factors = first.factors
    copies = family.step_count * sum(factors) * (3 if options.method in ("auto", "fidelity") else 1)
    check_limit(round(copies), "gates", "two-qubit gates in its folded circuits", options)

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
    return Draft(request, budget, design, recipe, first)
