"""A PUB as it was asked for, read and checked, and the shots a row that PUBs have in common."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.primitives import EstimatorPub
from qiskit.transpiler import Target

from ..circuits.cache import FamilyCache
from ..circuits.family import Family, read_unitary
from ..circuits.observables import read_observables
from ..circuits.recipe import make_style
from ..data import Observables, group_by
from ..exceptions import ICZNEWarning
from ..options import ICZNEOptions
from ..passes.fold import realised_factor
from ..passes.operations import Op, qubits_in_use
from ..passes.padding import warn_of_unknown_padding
from .budget import Budget, make_budget
from .costs import JobRules
from .orders import basis_shares

PAPER_FACTORS = (1.0, 3.0, 5.0)
#: Sending so many more angles takes about as long as loading one more job, queue apart.
_ANGLES_WORTH_A_JOB = 10_000_000
#: Error bars compare a row's shots, so no PUB takes over fewer than these.
_LEAST_SHARED_SHOTS = 3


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


@dataclass(frozen=True)
class Request:
    """One PUB, read and checked.

    Attributes:
        values: Shape (sets, parameters).
        set_of: As in `Design`, and so is `observable_of`.
        bases_of: For each parameter set that needs shots, the share of each basis.
        factors: Those that the user chose, or the paper's.
    """

    pub: EstimatorPub
    values: np.ndarray
    ops: list[Op]
    family: Family
    observables: Observables
    set_of: np.ndarray
    observable_of: np.ndarray
    bases_of: dict[int, dict[int, float]]
    factors: tuple[float, ...]

    def budget(self, options: ICZNEOptions, rules: JobRules, shared: int | None = None) -> Budget:
        """Return its budget, with the `shared` shots a row if those are given."""
        counts, gates = sorted({*map(len, self.bases_of.values())}), self.family.step_count
        return make_budget(self.pub.precision, options, self.factors, counts, gates, rules, shared)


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
    ops, gates, padding = read_unitary(pub.circuit, target, keep_padding=keeps_padding(options))
    if not keeps_padding(options):
        warn_of_unknown_padding(ops, gates.durations, stacklevel=5)
    observables, qubits = read_observables(pub.observables, qubits_in_use(ops))
    style = make_style(qubits, observables.axes, options, padding, layered=options.method == "auto")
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
    bases_of: dict[int, dict[int, float]] = {}
    for which, numbers in sets_of.items():
        if len((chosen := observables.select(np.array(which))).terms):
            bases_of |= dict.fromkeys(numbers, basis_shares(chosen))
    return Request(pub, values, ops, family, observables, set_of, observable_of, bases_of, factors)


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
