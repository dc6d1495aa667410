"""How many shots a PUB gets, and in how many rows.

All rows of a sampler job must have the same shots, so circuits get unequal shares through their
numbers of twirls.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..analysis.method import Method
from ..data import SKELETON_BASES, skeleton_factors
from ..methods import METHODS
from ..options import ICZNEOptions
from .costs import JobRules

PAPER_TWIRLS = 16
#: An adaptive run's first round takes this share of 3N.
PILOT_SHARE = 0.2
#: And at least so many shots for each basis.
MIN_PILOT_SHOTS = 3000
#: By default it spends at most so many N on a basis.
DEFAULT_CAP = 100
#: By default so many bases get 3N shots each, and more share fewer.
_FEW_BASES = 8
#: They still keep so many shots for each circuit.
_LEAST_SHOTS = 256
MIN_CALIBRATION_SHOTS = 512
#: Every row sends its angles, so a set's rows times its gates stay below this.
_GATES_TWIRLED = 500_000
#: But each basis keeps so many rows. Runtime's own ZNE has 96.
_ROWS_OF_A_LARGE_CIRCUIT = 128


@dataclass(frozen=True)
class ShotBudget:
    """One PUB's shots.

    Attributes:
        precision: The precision that was asked for, or that `shots` stands for.
        shots: N.
        shots_per_twirl: The shots of every row.
        rows: For each number of bases that a parameter set can need, its rows.
        calibration_rows: The rows of the readout calibration.
        cap: For an adaptive run, the most that a parameter set may spend.
        no_skeleton: Whether the default method must do without a skeleton and an echo.
    """

    precision: float
    shots: int
    shots_per_twirl: int
    rows: dict[int, int]
    calibration_rows: int
    cap: int | None
    no_skeleton: bool


def requested_shots(precision: float | None, options: ICZNEOptions) -> tuple[float, int]:
    """Return the precision and N, in Runtime's order of precedence."""
    if precision is None and options.default_shots is not None:
        precision = 1 / math.sqrt(min(options.default_shots, 2**200))
        shots = options.default_shots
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


def _count_circuits(
    method: Method, factors: Sequence[float], bases: int, *, no_skeleton: bool
) -> int:
    """Return the most circuits that a parameter set with so many bases can have."""
    circuits = len(factors) * (bases + method.runs_inverted)
    return (
        circuits
        if no_skeleton
        else circuits + bases + SKELETON_BASES * len(skeleton_factors(factors))
    )


def _fewest_shots(options: ICZNEOptions) -> int:
    """Return the least that any one circuit can run."""
    chosen = (options.shots_per_twirl, options.num_twirls)
    return next((count for count in chosen if count != "auto"), 1)


def _check_total_shots(options: ICZNEOptions, circuits: int) -> None:
    fewest = _fewest_shots(options)
    by_shots = options.shots_per_twirl != "auto"
    if options.total_shots is not None and options.total_shots < circuits * fewest:
        each = (
            f"{fewest} shots to each of" if by_shots else f"one shot to each of {fewest} twirls of"
        )
        raise ValueError(
            f"total_shots={options.total_shots} cannot give {each} {circuits} circuits. "
            f"Raise it, or lower {'shots_per_twirl' if by_shots else 'num_twirls'}."
        )


@dataclass(frozen=True)
class _SetShots:
    """The shots of the parameter set that has the most bases.

    Attributes:
        precision: As in `ShotBudget`, and so is `shots`.
        total: Those of its first round.
        expected: Those that its rows are sized for. An adaptive run goes on after that round.
        cap: The most that it may spend, if there is a limit.
        calibration: Those of the readout calibration.
    """

    precision: float
    shots: int
    total: int
    expected: int
    cap: int | None
    calibration: int


def _set_shots(
    asked: float | None, options: ICZNEOptions, bases: int, circuits: int, effective_bases: float
) -> _SetShots:
    unasked = asked is None and options.default_shots is None
    unasked &= "default_precision" not in options.model_fields_set
    precision, shots = requested_shots(asked, options)
    cap = options.total_shots
    unequal = METHODS[options.method].models_decay
    units = 3 * bases if unequal else circuits  # Its shots, in units of N.
    expected = total = max(units * shots, 2 * circuits)
    if options.adaptive:
        cap = cap or max(DEFAULT_CAP * bases * shots, 10 * MIN_PILOT_SHOTS * bases)
        pilot = max(int(PILOT_SHARE * total), MIN_PILOT_SHOTS * bases)
        total, expected = max(min(pilot, cap // 4), circuits), min(max(total, pilot), cap)
    elif cap is not None and (unasked or cap < total):
        expected = cap
        total = cap
        shots = max(cap // units, 1)
        precision = 1 / math.sqrt(min(shots, 2**200)) if unasked else precision
    elif unasked and unequal:  # Most of many bases have small coefficients, and need few shots.
        total = min(total, 3 * shots * max(math.ceil(effective_bases), _FEW_BASES))
        total = max(total, min(_LEAST_SHOTS * circuits, units * shots))
        return _SetShots(precision, shots, total, total, None, calibration=shots)
    return _SetShots(precision, shots, total, expected, cap, calibration=total // units)


def _equal_twirls(spent: _SetShots, options: ICZNEOptions, circuits: int) -> tuple[int, int]:
    """Return the twirls of a circuit, and the shots of each, where their number is fixed."""
    cap = spent.cap
    if (each := options.shots_per_twirl) != "auto":
        twirls = -(-spent.shots // each)
        return min(twirls, cap // (each * circuits)) if cap else twirls, each
    if options.num_twirls != "auto":
        twirls = options.num_twirls
    else:
        twirls = min(PAPER_TWIRLS, cap // circuits) if cap else PAPER_TWIRLS
    total = spent.total if METHODS[options.method].models_decay else spent.shots * circuits
    each = -(-total // (twirls * circuits))
    return twirls, min(each, cap // (twirls * circuits)) if cap else each


def make_budget(
    precision: float | None,
    options: ICZNEOptions,
    factors: Sequence[float],
    basis_counts: Sequence[int],
    gates: int,
    rules: JobRules,
    effective_bases: float,
    shared_shots: int | None = None,
) -> ShotBudget:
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
    method = METHODS[options.method]
    bases = max(basis_counts, default=1)
    with_skeleton = _count_circuits(method, factors, bases, no_skeleton=False) * _fewest_shots(
        options
    )
    no_skeleton = not method.models_decay or len(factors) == 1
    no_skeleton |= options.total_shots is not None and options.total_shots < with_skeleton
    circuits = _count_circuits(method, factors, bases, no_skeleton=no_skeleton)
    _check_total_shots(options, circuits)
    spent = _set_shots(precision, options, bases, circuits, effective_bases)
    if spent.total > options.limits.shots:
        raise ValueError(
            f"precision={spent.precision:g} takes {min(spent.total, 10**99):.3g} shots, past the "
            f"limit of {options.limits.shots:,}. Ask for less, or raise the option limits.shots."
        )

    counts = {b: _count_circuits(method, factors, b, no_skeleton=no_skeleton) for b in basis_counts}
    given = None if options.shots_per_twirl == "auto" else options.shots_per_twirl
    if method.models_decay and (given or options.num_twirls == "auto"):
        most = min(spent.total // circuits, rules.most_shots_per_twirl(circuits))
        best = min(_shots_per_twirl(spent.expected, bases, circuits, gates), most)
        each = given or shared_shots or best
        rows = {b: max(spent.total * b // bases // each, count) for b, count in counts.items()}
    else:
        twirls, each = _equal_twirls(spent, options, circuits)
        rows = {b: twirls * count for b, count in counts.items()}
    calibration = max(spent.calibration, MIN_CALIBRATION_SHOTS)
    pairs = 0 if options.readout == "none" else -(-calibration // (2 * each))
    cap = spent.cap if options.adaptive else None
    return ShotBudget(spent.precision, spent.shots, each, rows, 2 * pairs, cap, no_skeleton)
