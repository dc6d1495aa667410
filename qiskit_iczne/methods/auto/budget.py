"""How many shots the default method gives a PUB, and how many of them each row has."""

import math
from collections.abc import Sequence

import numpy as np

from ...calibration.skeleton import SKELETON
from ...data import EXPECTATION, INVERTED, Budget
from ...observables import effective_bases
from ...options import ICZNEOptions
from ...planning.costs import JobRules
from ...planning.pub import Pub, requested_shots
from ...planning.shots import (
    Spending,
    check_spending,
    equal_twirls,
    fewest_shots,
    is_unasked,
    plain_spending,
)
from ..base import count_circuits
from . import constants
from .echo import ECHO


def has_room_for_skeleton(pub: Pub, factors: Sequence[float], options: ICZNEOptions) -> bool:
    """Tell whether there is noise to scale, and enough shots for a skeleton and an echo."""
    circuits = max(count_circuits(pub, (EXPECTATION, INVERTED, SKELETON, ECHO), factors).values())
    return len(factors) > 1 and (options.total_shots or math.inf) >= circuits * fewest_shots(
        options
    )


def default_budget(
    pub: Pub,
    factors: Sequence[float],
    options: ICZNEOptions,
    rules: JobRules,
    shots_per_twirl: int | None,
) -> Budget:
    """Return a PUB's budget. `shots_per_twirl` is given if it is to be that of another PUB."""
    with_skeleton = has_room_for_skeleton(pub, factors, options)
    counts = count_circuits(
        pub, [EXPECTATION, INVERTED] + [SKELETON, ECHO] * with_skeleton, factors
    )
    bases, circuits = max(counts.items())
    spending, expected = _spending(pub, options, bases, circuits)
    check_spending(spending, options, circuits)
    if pub.circuit.dynamic and pub.steps and pub.num_sets and not with_skeleton:
        raise ValueError(
            f"total_shots={options.total_shots} leaves none for the skeleton, which alone can "
            "measure the noise of a dynamic circuit. Raise it."
        )
    if options.shots_per_twirl == "auto" and options.num_twirls != "auto":
        twirls, each = equal_twirls(spending, options, circuits)
        rows = {number: twirls * count for number, count in counts.items()}
    else:
        most = min(spending.total // circuits, rules.most_shots_per_twirl(circuits))
        each = shots_per_twirl or min(
            _best_shots_per_twirl(expected, bases, circuits, pub.steps), most
        )
        each = each if options.shots_per_twirl == "auto" else options.shots_per_twirl
        rows = {n: max(spending.total * n // bases // each, count) for n, count in counts.items()}
    return spending.budget(each, rows, spending.cap if options.adaptive else None)


def _spending(pub: Pub, options: ICZNEOptions, bases: int, circuits: int) -> tuple[Spending, int]:
    """Return the first round's spending, and the shots that all rounds are expected to take."""
    units = constants.SHOTS_A_BASIS * bases
    if options.adaptive:
        precision, shots = requested_shots(pub.precision, options)
        plain, least = max(units * shots, 2 * circuits), constants.MIN_PILOT_SHOTS * bases
        cap = options.total_shots or max(constants.DEFAULT_CAP * bases * shots, 10 * least)
        pilot = max(int(constants.PILOT_SHARE * plain), least)
        total = max(min(pilot, cap // 4), circuits)
        return Spending(precision, shots, total, total // units, cap), min(max(plain, pilot), cap)
    spending = plain_spending(pub.precision, options, units, circuits)
    if is_unasked(pub.precision, options) and options.total_shots is None:
        # Most of a large Hamiltonian's bases have small coefficients, and need few shots.
        effective = (math.ceil(effective_bases(observables)) for observables, _ in pub.needs)
        paid_bases = max([constants.FEW_BASES, *effective])
        total = min(spending.total, constants.SHOTS_A_BASIS * spending.shots * paid_bases)
        total = max(total, min(constants.LEAST_SHOTS * circuits, units * spending.shots))
        spending = spending._replace(total=total, calibration_shots=spending.shots)
    return spending, spending.total


def _best_shots_per_twirl(total: int, bases: int, circuits: int, steps: int) -> int:
    """Return about √N, which gives many twirls, and enough rows to share out unequally."""
    most_rows = max(
        constants.GATES_TWIRLED // max(steps, 1), constants.ROWS_OF_A_LARGE_CIRCUIT * bases
    )
    ideal = max(math.isqrt(total // (constants.SHOTS_A_BASIS * bases)), total // most_rows)
    ideal = max(min(ideal, total // (5 * circuits)), 1)
    # A slightly smaller number that divides the total leaves no shot unspent.
    nearby = range(ideal, max(int(0.8 * ideal), ideal - 1000), -1)
    return next((shots for shots in nearby if total % shots == 0), ideal)


def common_shots_per_twirl(
    pubs: Sequence[Pub], budgets: Sequence[Budget], options: ICZNEOptions
) -> list[int]:
    """Return shots for each PUB's rows that let PUBs share a job, which needs them equal.

    A PUB adopts the smaller number of another PUB, unless its extra rows would be too many.
    """
    chosen = [budget.shots_per_twirl for budget in budgets]
    common = 0
    for i in sorted((i for i, pub in enumerate(pubs) if pub.num_sets), key=chosen.__getitem__):
        pub, own = pubs[i], budgets[i]
        growth = own.shots_per_twirl / common if common else np.inf
        rows = (own.cap or 0) / own.shots_per_twirl + max(own.rows.values())  # Up to its cap.
        angles = 3 * (4 * pub.steps + len(pub.qubits)) * pub.num_sets * rows
        too_many = (
            angles * (growth - 1) > constants.ANGLES_WORTH_A_JOB
            or rows * growth > options.limits.twirls
        )
        if too_many or common < constants.LEAST_SHARED_SHOTS:
            common = own.shots_per_twirl
        chosen[i] = common
    return chosen
