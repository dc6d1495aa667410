"""A PUB as it was asked for, read and checked, and the shots a row that PUBs have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.primitives import EstimatorPub
from qiskit.transpiler import Target

from ..circuits.builder import template_options
from ..circuits.cache import TemplateCache
from ..circuits.observables import read_observables
from ..circuits.reading import ParsedCircuit, read_circuit
from ..circuits.template_set import TemplateSet
from ..data import Observables, group_by
from ..exceptions import CircuitError
from ..methods import METHODS
from ..options import ICZNEOptions
from ..passes.fold import realised_factor
from ..passes.rules.operations import Op, is_event, qubits_in_use, require_unitary
from ..passes.rules.padding import padding_notices
from .budget import ShotBudget, make_budget
from .costs import JobRules
from .row_counts import basis_shares, effective_bases

PAPER_FACTORS = (1.0, 3.0, 5.0)
#: Sending so many more angles takes about as long as loading one more job, queue apart.
_ANGLES_WORTH_A_JOB = 10_000_000
#: Error bars compare a row's shots, so no PUB takes over fewer than these.
_LEAST_SHARED_SHOTS = 3


def _realised_factors(gates: int, options: ICZNEOptions) -> tuple[tuple[float, ...], list[str]]:
    """Return the factors asked for, or the paper's, as so many gates reach them, and any notice."""
    if gates == 0 or not METHODS[options.method].amplifies:
        return (1.0,), []
    asked = PAPER_FACTORS if options.noise_factors == "auto" else options.noise_factors
    factors = tuple(sorted({realised_factor(gates, factor) for factor in asked}))
    text = (
        f"With {gates} two-qubit gates, noise_factors={asked} round to the same circuits: "
        f"only {factors} are distinct. Space them at least {2 / gates:.3g} apart."
    )
    if len(factors) == 1:
        raise ValueError(text)
    return factors, [text] * (len(factors) < len(asked))


def _check_circuit(parsed: ParsedCircuit, options: ICZNEOptions) -> None:
    if METHODS[options.method].rests_on_p0:
        require_unitary(parsed.ops)
    if parsed.opening_resets and not options.execution.init_qubits:
        raise CircuitError(
            "The circuit opens with a 'reset', and execution.init_qubits is off. The calibration "
            "and the inverted circuits need qubits in |0⟩ too, so turn it on."
        )


@dataclass(frozen=True)
class CheckedPub:
    """One PUB, read and checked.

    Attributes:
        values: Shape (sets, parameters).
        set_of: As in `PubInfo`, and so is `observable_of`.
        bases_of: For each parameter set that needs shots, the share of each basis.
        effective_bases: The most that any set has.
        factors: Those that the user chose, or the paper's.
        notices: What the user should be told of it.
    """

    pub: EstimatorPub
    values: np.ndarray
    ops: list[Op]
    templates: TemplateSet
    observables: Observables
    set_of: np.ndarray
    observable_of: np.ndarray
    bases_of: dict[int, dict[int, float]]
    effective_bases: float
    factors: tuple[float, ...]
    notices: list[str]

    def budget(
        self, options: ICZNEOptions, rules: JobRules, shared: int | None = None
    ) -> ShotBudget:
        """Return its budget, with the `shared` shots a row if those are given."""
        counts = sorted({*map(len, self.bases_of.values())})
        gates = self.templates.step_count
        budget = make_budget(
            self.pub.precision,
            options,
            self.factors,
            counts,
            gates,
            rules,
            self.effective_bases,
            shared,
        )
        needs_skeleton = self.templates.dynamic and METHODS[options.method].models_decay
        if budget.no_skeleton and needs_skeleton and gates and counts:
            raise ValueError(
                f"total_shots={options.total_shots} leaves none for the skeleton, which alone can "
                "measure the noise of a dynamic circuit. Raise it."
            )
        return budget


def keeps_padding(options: ICZNEOptions) -> bool:
    """Untwirled copies of the paper's methods have no layers, and are the circuit itself."""
    return not METHODS[options.method].models_decay and not options.twirl


def _bases_of_sets(
    observables: Observables, set_of: np.ndarray, observable_of: np.ndarray
) -> tuple[dict[int, dict[int, float]], float]:
    """Return a PUB's `bases_of` and `effective_bases`. Sets of equal observables share a dict."""
    sets_of: dict[tuple[int, ...], list[int]] = {}
    for (number,), entries in group_by(set_of.ravel()):
        sets_of.setdefault(tuple(observable_of.ravel()[entries].tolist()), []).append(number)
    bases_of: dict[int, dict[int, float]] = {}
    effective = 1.0
    for which, numbers in sets_of.items():
        chosen, _ = observables.select(np.array(which)).normalized()
        if len(chosen.terms):
            bases_of |= dict.fromkeys(numbers, basis_shares(chosen))
            effective = max(effective, effective_bases(chosen))
    return bases_of, effective


def read_pub(
    pub: EstimatorPub,
    values: np.ndarray,
    target: Target | None,
    options: ICZNEOptions,
    cache: TemplateCache,
) -> CheckedPub:
    """Read a checked PUB. Its circuits are not built yet."""
    parsed = read_circuit(pub.circuit, target, keep_padding=keeps_padding(options))
    _check_circuit(parsed, options)
    ops, gates, padding = parsed.ops, parsed.gates, parsed.padding
    used = qubits_in_use(ops).union(*(op.qubits for op in set(ops) if is_event(op)))
    observables, qubits = read_observables(pub.observables, used)
    layered = METHODS[options.method].models_decay
    chosen = template_options(qubits, observables.axes, options, padding, layered=layered)
    templates = cache.get(ops, gates, chosen)
    factors, notices = _realised_factors(templates.step_count, options)
    if not keeps_padding(options):
        notices += padding_notices(ops, gates.durations)
    set_of, observable_of = (
        np.broadcast_to(np.arange(part.size).reshape(part.shape), pub.shape).copy()
        for part in (pub.parameter_values, pub.observables)
    )
    bases_of, effective = _bases_of_sets(observables, set_of, observable_of)
    return CheckedPub(
        pub,
        values,
        ops,
        templates,
        observables,
        set_of,
        observable_of,
        bases_of,
        effective,
        factors,
        notices,
    )


def share_shots(
    checked_pubs: Sequence[CheckedPub],
    budgets: Sequence[ShotBudget],
    options: ICZNEOptions,
    rules: JobRules,
) -> list[ShotBudget]:
    """Give PUBs the same shots a row, which a job needs, unless their extra rows are too many."""
    if not METHODS[options.method].models_decay or options.num_twirls != "auto":
        return list(budgets)  # Their rows are fixed.
    result = list(budgets)
    shared = 0
    sampled = (i for i, checked in enumerate(checked_pubs) if checked.bases_of)
    for i in sorted(sampled, key=lambda i: budgets[i].shots_per_twirl):
        checked = checked_pubs[i]
        own = budgets[i]
        growth = own.shots_per_twirl / shared if shared else np.inf
        # An adaptive run may go on to its cap.
        rows = (own.cap or 0) / own.shots_per_twirl + max(own.rows.values())
        slots = 4 * checked.templates.step_count + len(checked.templates.options.qubits)
        extra = 3 * slots * len(checked.bases_of) * rows * (growth - 1)
        too_many = extra > _ANGLES_WORTH_A_JOB or rows * growth > options.limits.twirls
        if too_many or shared < _LEAST_SHARED_SHOTS:
            shared = own.shots_per_twirl
        result[i] = checked.budget(options, rules, shared)
    return result
