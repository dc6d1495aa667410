"""One PUB's factors and settings, before its rows are shared out with those of other PUBs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.transpiler import Target

from ..analysis.readout.calibration import choose_readout
from ..circuits.builder import PubBuilder
from ..circuits.layer_templates import LayerTemplateSet
from ..circuits.layers import read_layers
from ..circuits.prediction import predict_mid_circuit_errors
from ..circuits.products import Bindings
from ..circuits.reported_noise import ReportedNoise
from ..circuits.seeds import derive_seed
from ..data import CircuitKind, MidCircuitErrors, PubInfo, PubInput, PubSettings
from ..exceptions import CircuitError
from ..methods import METHODS, check_method
from ..options import ICZNEOptions
from ..passes.rules.operations import Op
from .budget import ShotBudget
from .checked_pub import CheckedPub
from .checks import check_limit, plain_json
from .first_round import FirstRound, plan_first_round
from .row_counts import CircuitKey, list_circuits, spread_shots, whole_rows

#: The inverted circuit's share of the rows where nothing is folded, and it only gives P0.
_P0_ALONE = 0.05


@dataclass(frozen=True)
class PlannedPub:
    """One PUB, with its factors chosen. Only the default method has a `first` round to plan."""

    checked: CheckedPub
    budget: ShotBudget
    info: PubInfo
    builder: PubBuilder
    first: FirstRound | None

    def sets_by_bases(self) -> list[tuple[dict[int, float], list[int]]]:
        """Return each need for bases, as their shares, with the parameter sets that have it."""
        groups: dict[int, tuple[dict[int, float], list[int]]] = {}
        for number, bases in self.checked.bases_of.items():
            groups.setdefault(id(bases), (bases, []))[1].append(number)
        return list(groups.values())

    def spare_rows(self) -> dict[int, int]:
        """Return each set's rows, less one for each of its circuits but the skeleton's."""
        spare: dict[int, int] = {}
        for bases, numbers in self.sets_by_bases():
            circuits = list_circuits(self.info.settings, list(bases))
            own = sum(circuit.kind is not CircuitKind.SKELETON for circuit in circuits)
            spare |= dict.fromkeys(numbers, self.budget.rows[len(bases)] - own)
        return {number: spare[number] for number in self.checked.bases_of}

    def weights(self, bases: dict[int, float], sharing: int) -> dict[CircuitKey, float]:
        """Return each circuit's claim on a set's rows, if so many sets share the skeleton."""
        settings = self.info.settings
        if self.first is not None:
            shots = self.budget.rows[len(bases)] * self.budget.shots_per_twirl
            return spread_shots(self.first.allocation(shots, len(bases), sharing), settings, bases)
        return {
            circuit: bases[circuit.basis] if circuit.kind is CircuitKind.EXPECTATION else _P0_ALONE
            for circuit in list_circuits(settings, list(bases))
        }

    def own_rows(self, bases: dict[int, float], sharing: int, paid: int) -> dict[CircuitKey, int]:
        """Return a set's rows but the skeleton's, of which it has `paid` for so many."""
        total = self.budget.rows[len(bases)]
        settings = self.info.settings
        if settings.paired:
            circuits = list_circuits(settings, list(bases))
            return dict.fromkeys(circuits, total // len(circuits))
        weights = self.weights(bases, sharing)
        own = {c: weight for c, weight in weights.items() if c.kind is not CircuitKind.SKELETON}
        return whole_rows(total - paid, own, 2 if total >= 8 * len(weights) else 1)


def _check_device(ops: Sequence[Op], qubits: Sequence[int], builder: PubBuilder) -> None:
    """Check what depends on the parameter values and the observables."""
    target = builder.target
    for op in dict.fromkeys(ops):
        if op.item.is_standard_gate() and op.item.is_parameterized():
            angles = np.array([builder.bindings[angle] for angle in op.item.params])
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


def _mid_circuit_errors(checked: CheckedPub, bindings: Bindings) -> MidCircuitErrors | None:
    templates, qubits = checked.templates, checked.templates.options.qubits
    if not templates.dynamic or not checked.bases_of:
        return None
    return predict_mid_circuit_errors(
        read_layers(checked.ops, templates.gates),
        checked.observables.terms,
        qubits,
        ReportedNoise(templates.gates, len(templates.gates.wires)),
        bindings,
    )


def plan_pub(
    checked: CheckedPub,
    budget: ShotBudget,
    entropy: tuple[int, int],
    target: Target | None,
    options: ICZNEOptions,
) -> PlannedPub:
    """Choose a PUB's factors. Its seeds come from the `entropy` of the run and its number."""
    pub, values, templates = checked.pub, checked.values, checked.templates
    observables, factors, qubits = checked.observables, checked.factors, templates.options.qubits
    pub_input = PubInput(
        pub.circuit,
        values,
        derive_seed(entropy, templates.digest, values, observables.terms, budget.shots_per_twirl),
        derive_seed(entropy if options.adaptive else entropy[0], qubits, budget.shots_per_twirl),
    )
    builder = PubBuilder(pub_input, templates, target, options)
    first = None
    if isinstance(templates, LayerTemplateSet) and templates.step_count and checked.bases_of:
        first = plan_first_round(
            templates,
            observables,
            qubits,
            builder.bindings,
            options,
            factors=None if options.noise_factors == "auto" else factors,
            shots=max(budget.rows.values()) * budget.shots_per_twirl,
            sets=len(checked.bases_of),
            no_skeleton=budget.no_skeleton,
        )
        factors = first.factors
    method = METHODS[options.method]
    copies = templates.step_count * sum(factors) * (3 if method.runs_inverted else 1)
    check_limit(round(copies), "gates", "two-qubit gates in its folded circuits", options)

    profile = first.profile if first else None
    points = options.extrapolated_noise_factors
    named = options.runtime_options.get("resilience.zne.extrapolator")
    settings = PubSettings(
        method=options.method,
        readout=choose_readout(options.readout, len(qubits)),
        drop_bursts=options.drop_bursts,
        qubits=qubits,
        noise_factors=factors,
        fold_errors=tuple(templates.fold_error(factor, profile) for factor in factors),
        precision=budget.precision,
        shots=budget.shots,
        shots_per_twirl=budget.shots_per_twirl,
        has_inverted=profile.inverted
        if profile
        else method.runs_inverted and not templates.dynamic,
        paired=not method.models_decay,
        shot_cap=budget.cap,
        calibration=None,
        circuit_metadata=plain_json(pub.circuit.metadata),
        profile=profile,
        dynamic=templates.dynamic,
        extrapolated_noise_factors=None if points == "auto" else points,
        extrapolators=1 if isinstance(named, str | None) else len(named),
    )
    info = PubInfo(
        settings,
        observables,
        templates.light_cones,
        checked.set_of,
        checked.observable_of,
        _mid_circuit_errors(checked, builder.bindings),
    )
    check_method(method, settings)
    _check_device(checked.ops, qubits, builder)
    return PlannedPub(checked, budget, info, builder, first)
