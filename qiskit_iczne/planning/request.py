"""A PUB as it was asked for, read and checked, and the shots a row that PUBs have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.primitives import EstimatorPub
from qiskit.transpiler import Target

from ..circuits.cache import FamilyCache
from ..circuits.family import Family
from ..circuits.observables import read_observables
from ..circuits.reading import Reading, read_circuit
from ..circuits.recipe import make_style
from ..data import Observables, group_by
from ..exceptions import CircuitError
from ..options import ICZNEOptions
from ..passes.fold import realised_factor
from ..passes.operations import Op, is_event, qubits_in_use, require_unitary
from ..passes.padding import padding_notices
from .budget import Budget, make_budget
from .costs import JobRules
from .orders import basis_shares, effective_bases

PAPER_FACTORS = (1.0, 3.0, 5.0)
#: Sending so many more angles takes about as long as loading one more job, queue apart.
_ANGLES_WORTH_A_JOB = 10_000_000
#: Error bars compare a row's shots, so no PUB takes over fewer than these.
_LEAST_SHARED_SHOTS = 3


def _realised_factors(gates: int, options: ICZNEOptions) -> tuple[tuple[float, ...], list[str]]:
    """Return the factors asked for, or the paper's, as so many gates reach them, and any notice."""
    if gates == 0 or options.method == "none":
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


def _check_reading(reading: Reading, options: ICZNEOptions) -> None:
    if options.method == "fidelity":
        require_unitary(reading.ops)
    if reading.opening_resets and not options.execution.init_qubits:
        raise CircuitError(
            "The circuit opens with a 'reset', and execution.init_qubits is off. The calibration "
            "and the inverted circuits need qubits in |0⟩ too, so turn it on."
        )


@dataclass(frozen=True)
class Request:
    """One PUB, read and checked.

    Attributes:
        values: Shape (sets, parameters).
        set_of: As in `Design`, and so is `observable_of`.
        bases_of: For each parameter set that needs shots, the share of each basis.
        effective_bases: The most that any set has.
        factors: Those that the user chose, or the paper's.
        notices: What the user should be told of it.
    """

    pub: EstimatorPub
    values: np.ndarray
    ops: list[Op]
    family: Family
    observables: Observables
    set_of: np.ndarray
    observable_of: np.ndarray
    bases_of: dict[int, dict[int, float]]
    effective_bases: float
    factors: tuple[float, ...]
    notices: list[str]

    def budget(self, options: ICZNEOptions, rules: JobRules, shared: int | None = None) -> Budget:
        """Return its budget, with the `shared` shots a row if those are given."""
        counts, gates = sorted({*map(len, self.bases_of.values())}), self.family.step_count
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
        if budget.lean and self.family.dynamic and options.method == "auto" and gates and counts:
            raise ValueError(
                f"total_shots={options.total_shots} leaves none for the skeleton, which alone can "
                "measure the noise of a dynamic circuit. Raise it."
            )
        return budget


def keeps_padding(options: ICZNEOptions) -> bool:
    """Untwirled copies of the paper's methods have no layers, and are the circuit itself."""
    return options.method != "auto" and not options.twirl


def read_pub(
    pub: EstimatorPub,
    values: np.ndarray,
    target: Target | None,
    options: ICZNEOptions,
    cache: FamilyCache,
) -> Request:
    """Read a checked PUB. Its circuits are not built yet."""
    reading = read_circuit(pub.circuit, target, keep_padding=keeps_padding(options))
    _check_reading(reading, options)
    ops, gates, padding = reading.ops, reading.gates, reading.padding
    used = qubits_in_use(ops).union(*(op.qubits for op in set(ops) if is_event(op)))
    observables, qubits = read_observables(pub.observables, used)
    style = make_style(qubits, observables.axes, options, padding, layered=options.method == "auto")
    family = cache.get(ops, gates, style)
    factors, notices = _realised_factors(family.step_count, options)
    if not keeps_padding(options):
        notices += padding_notices(ops, gates.durations)
    set_of, observable_of = (
        np.broadcast_to(np.arange(part.size).reshape(part.shape), pub.shape).copy()
        for part in (pub.parameter_values, pub.observables)
    )
    # Parameter sets with the same observables need the same circuits.
    sets_of: dict[tuple[int, ...], list[int]] = {}
    for (number,), entries in group_by(set_of.ravel()):
        sets_of.setdefault(tuple(observable_of.ravel()[entries].tolist()), []).append(number)
    bases_of: dict[int, dict[int, float]] = {}
    effective = 1.0
    for which, numbers in sets_of.items():
        if len((chosen := observables.select(np.array(which)).normalized()[0]).terms):
            bases_of |= dict.fromkeys(numbers, basis_shares(chosen))
            effective = max(effective, effective_bases(chosen))
    return Request(
        pub,
        values,
        ops,
        family,
        observables,
        set_of,
        observable_of,
        bases_of,
        effective,
        factors,
        notices,
    )


def share_shots(
    requests: Sequence[Request], budgets: Sequence[Budget], options: ICZNEOptions, rules: JobRules
) -> list[Budget]:
    """Give PUBs the same shots a row, which a job needs, unless their extra rows are too many."""
    if options.method != "auto" or options.num_twirls != "auto":
        return list(budgets)  # Their rows are fixed.
    result, shared = list(budgets), 0
    sampled = (i for i, request in enumerate(requests) if request.bases_of)
    for i in sorted(sampled, key=lambda i: budgets[i].shots_per_twirl):
        request, own = requests[i], budgets[i]
        growth = own.shots_per_twirl / shared if shared else np.inf
        # An adaptive run may go on to its cap.
        rows = (own.cap or 0) / own.shots_per_twirl + max(own.rows.values())
        slots = 4 * request.family.step_count + len(request.family.style.qubits)
        extra = 3 * slots * len(request.bases_of) * rows * (growth - 1)
        too_many = extra > _ANGLES_WORTH_A_JOB or rows * growth > options.limits.twirls
        if too_many or shared < _LEAST_SHARED_SHOTS:
            shared = own.shots_per_twirl
        result[i] = request.budget(options, rules, shared)
    return result
