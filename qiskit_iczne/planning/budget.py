"""How many shots a PUB gets, and in how many rows.

All rows of a sampler job must have the same shots, so circuits get unequal shares through their
numbers of twirls.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..data import SKELETON_BASES, skeleton_factors
from ..options import ICZNEOptions
from .costs import JobRules

PAPER_TWIRLS = 16
#: An adaptive run's first round takes this share of 3N, and by default it spends at most so many N.
PILOT_SHARE, DEFAULT_CAP = 0.2, 100
#: By default so many bases get 3N shots each. More share fewer, but keep these for each circuit.
_FEW_BASES, _LEAST_SHOTS = 8, 256
MIN_PILOT_SHOTS, MIN_CALIBRATION_SHOTS = 3000, 512
#: Every row sends its angles. So a set's rows times its gates stay below the first, down to the
#: second for each basis. Runtime's own ZNE has 96.
_GATES_TWIRLED, _ROWS_OF_A_LARGE_CIRCUIT = 500_000, 128


@dataclass(frozen=True)
class Budget:
    """One PUB's shots.

    Attributes:
        precision: The precision that was asked for, or that `shots` stands for.
        shots: N.
        shots_per_twirl: The shots of every row.
        rows: For each number of bases that a parameter set can need, its rows.
        calibration_rows: The rows of the readout calibration.
        cap: For an adaptive run, the most that a parameter set may spend.
        lean: Whether the default method must do without a skeleton and an echo.
    """

    precision: float
    shots: int
    shots_per_twirl: int
    rows: dict[int, int]
    calibration_rows: int
    cap: int | None
    lean: bool


def requested_shots(precision: float | None, options: ICZNEOptions) -> tuple[float, int]:
    """Return the precision and N, in Runtime's order of precedence."""
    if precision is None and options.default_shots is not None:
        precision, shots = 1 / math.sqrt(min(options.default_shots, 2**200)), options.default_shots
    else:
        precision = float(options.default_precision if precision is None else precision)
        # The margin keeps a rounding error from adding a shot.
        shots = math.ceil((1 - 1e-12) / min(max(precision, 1e-30), 1.0) ** 2)
    return precision, shots


def _shots_per_twirl(total: int, bases: int, circuits: int, gates: int) -> int:
    """About √N: many twirls with few shots each, and enough rows to share them out unequally."""
    most_rows = max(_GATES_TWIRLED // max(gates, 1), _ROWS_OF_A_LARGE_CIRCUIT * bases)
    ideal = max(math.isqrt(total // (3 * bases)), total // most_rows)
    ideal = max(min(ideal, total // (5 * circuits)), 1)
    nearby = range(ideal, max(int(0.8 * ideal), ideal - 1000), -1)
    return next((shots for shots in nearby if total % shots == 0), ideal)


def _count_circuits(method: str, factors: Sequence[float], bases: int, *, lean: bool) -> int:
    """Return the most circuits that a parameter set with so many bases can have."""
    circuits = len(factors) * (bases + (method in ("auto", "fidelity")))
    return circuits if lean else circuits + bases + SKELETON_BASES * len(skeleton_factors(factors))


def make_budget(
    precision: float | None,
    options: ICZNEOptions,
    factors: Sequence[float],
    basis_counts: Sequence[int],
    gates: int,
    rules: JobRules,
    effective_bases: float,
    shared_shots: int | None = None,
) -> Budget:
    """Return a PUB's budget.

    Args:
        precision: The PUB's own, if it has one.
        options: The estimator's.
        factors: The noise factors.
        basis_counts: The numbers of bases that its parameter sets need.
        gates: Those of its gates that are folded.
        rules: What a job may hold.
        effective_bases: For how many bases a default budget pays at most; see `effective_bases`.
        shared_shots: The shots of a row, if they are to be those of another PUB.
    """
    unasked = precision is None and options.default_shots is None
    unasked &= "default_precision" not in options.model_fields_set
    precision, shots = requested_shots(precision, options)
    cap, bases = options.total_shots, max(basis_counts, default=1)
    twirls = None if options.num_twirls == "auto" else options.num_twirls
    given = None if options.shots_per_twirl == "auto" else options.shots_per_twirl
    fewest = given or twirls or 1  # The shots of any one circuit.
    lean = options.method != "auto" or len(factors) == 1
    if cap is not None:
        lean |= cap < _count_circuits(options.method, factors, bases, lean=lean) * fewest
    counts = {
        b: _count_circuits(options.method, factors, b, lean=lean) for b in {bases, *basis_counts}
    }
    circuits = counts[bases]
    if cap is not None and cap < circuits * fewest:
        each_gets = (
            f"{given} shots to each of" if given else f"one shot to each of {fewest} twirls of"
        )
        raise ValueError(
            f"total_shots={cap} cannot give {each_gets} {circuits} circuits. "
            f"Raise it, or lower {'shots_per_twirl' if given else 'num_twirls'}."
        )
    # The shots of a parameter set, in units of N.
    units = 3 * bases if options.method == "auto" else circuits
    total = max(units * shots, 2 * circuits)
    by_default = unasked and cap is None and options.method == "auto" and not options.adaptive
    if by_default:
        total = min(total, 3 * shots * max(math.ceil(effective_bases), _FEW_BASES))
        total = max(total, min(_LEAST_SHOTS * circuits, units * shots))
    if options.adaptive:
        cap = cap or max(DEFAULT_CAP * bases * shots, 10 * MIN_PILOT_SHOTS * bases)
        pilot = max(int(PILOT_SHARE * total), MIN_PILOT_SHOTS * bases)
        total, sized_for = max(min(pilot, cap // 4), circuits), min(max(total, pilot), cap)
    else:
        if cap is not None and (unasked or cap < total):
            total, shots = cap, max(cap // units, 1)
            precision = 1 / math.sqrt(min(shots, 2**200)) if unasked else precision
        sized_for = total
    if total > options.limits.shots:
        raise ValueError(
            f"precision={precision:g} takes {min(total, 10**99):.3g} shots, past the limit of "
            f"{options.limits.shots:,}. Ask for less, or raise the option limits.shots."
        )

    if options.method == "auto" and (twirls is None or given):
        most = min(total // circuits, rules.most_shots_per_twirl(circuits))
        each = (
            given or shared_shots or min(_shots_per_twirl(sized_for, bases, circuits, gates), most)
        )
        rows = {b: max(total * b // bases // each, counts[b]) for b in basis_counts}
    elif given:
        twirls, each = (
            min(-(-shots // given), (cap or shots * given * circuits) // (given * circuits)),
            given,
        )
        rows = {b: twirls * counts[b] for b in basis_counts}
    else:
        twirls = twirls or min(PAPER_TWIRLS, (cap or total * PAPER_TWIRLS) // circuits)
        each = -(-(total if options.method == "auto" else shots * circuits) // (twirls * circuits))
        each = min(each, cap // (twirls * circuits)) if cap else each
        rows = {b: twirls * counts[b] for b in basis_counts}
    calibration = max(shots if by_default else total // units, MIN_CALIBRATION_SHOTS)
    pairs = 0 if options.readout == "none" else -(-calibration // (2 * each))
    return Budget(precision, shots, each, rows, 2 * pairs, cap if options.adaptive else None, lean)
