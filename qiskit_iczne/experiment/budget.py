"""How many shots a PUB gets, and how they are shared among its circuits.

All rows of a sampler job must have the same shots, so circuits get unequal shares through their
numbers of twirls.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.design import Observables
from ..options import ICZNEOptions

PAPER_TWIRLS = 16
#: The default method's share of shots for the inverted circuits.
INVERTED_SHARE = 0.25
#: An adaptive run's first round takes this share of 3N, and by default it spends at most so many N.
PILOT_SHARE, DEFAULT_CAP = 0.2, 100
MIN_PILOT_SHOTS, MIN_CALIBRATION_SHOTS = 3000, 512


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
    """

    precision: float
    shots: int
    shots_per_twirl: int
    rows: dict[int, int]
    calibration_rows: int
    cap: int | None


def requested_shots(precision: float | None, options: ICZNEOptions) -> tuple[float, int]:
    """Return the precision and N, in Runtime's order of precedence."""
    if precision is None and options.default_shots is not None:
        precision, shots = 1 / math.sqrt(min(options.default_shots, 2**200)), options.default_shots
    else:
        precision = float(options.default_precision if precision is None else precision)
        # The margin keeps a rounding error from adding a shot.
        shots = math.ceil((1 - 1e-12) / min(max(precision, 1e-30), 1.0) ** 2)
    return precision, shots


def _shots_per_twirl(total: int, bases: int, circuits: int) -> int:
    """About √N: many twirls with few shots each, but enough shots to measure their variance."""
    ideal = max(math.isqrt(total // (3 * bases)), min(16, total // (2 * circuits)), 1)
    ideal = min(ideal, total // circuits)
    nearby = range(ideal, max(int(0.8 * ideal), ideal - 1000), -1)
    return next((shots for shots in nearby if total % shots == 0), ideal)


def make_budget(
    precision: float | None, options: ICZNEOptions, factors: int, basis_counts: Sequence[int]
) -> Budget:
    """Return a PUB's budget, given how many bases its parameter sets need."""
    unasked = precision is None and options.default_shots is None
    unasked &= "default_precision" not in options.model_fields_set
    precision, shots = requested_shots(precision, options)
    cap, bases = options.total_shots, max(basis_counts, default=1)
    extra = options.method != "standard"
    circuits = factors * (bases + extra)
    twirls = None if options.num_twirls == "auto" else options.num_twirls
    if cap is not None and cap < circuits * (twirls or 1):
        raise ValueError(
            f"total_shots={cap} cannot give one shot to each of {twirls or 1} twirls of "
            f"{circuits} circuits. Raise it, or lower num_twirls."
        )
    # The shots of a parameter set, in units of N.
    units = 3 * bases if options.method == "auto" else circuits
    total = max(units * shots, 2 * circuits)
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

    if options.method == "auto" and twirls is None:
        each = min(_shots_per_twirl(sized_for, bases, circuits), total // circuits)
        rows = {b: max(total * b // bases // each, factors * (b + 1)) for b in basis_counts}
    else:
        twirls = twirls or min(PAPER_TWIRLS, (cap or total * PAPER_TWIRLS) // circuits)
        each = -(-(total if options.method == "auto" else shots * circuits) // (twirls * circuits))
        each = min(each, cap // (twirls * circuits)) if cap else each
        rows = {b: twirls * factors * (b + extra) for b in basis_counts}
    calibration = max(total // units, MIN_CALIBRATION_SHOTS)
    pairs = 0 if options.readout == "none" else -(-calibration // (2 * each))
    return Budget(precision, shots, each, rows, 2 * pairs, cap if options.adaptive else None)


def apportion(total: int, weights: np.ndarray, least: int) -> np.ndarray:
    """Split `total` in proportion to the weights, with at least `least` for each."""
    wanted = np.maximum(total * weights / weights.sum() - least, 1e-9)
    edges = np.round(np.cumsum(wanted) / wanted.sum() * (total - least * weights.size))
    return least + np.diff(edges, prepend=0).astype(int).reshape(weights.shape)


def factor_shares(
    factors: Sequence[float], rate: float, cone: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the expectation and the inverted circuits' shares of shots, by rising factor.

    The ends carry an extrapolation, and the middle checks the model. The lowest factor has the most
    leverage, but the highest needs more shots the faster the signal decays, at about `rate`.
    A light cone of many qubits, `cone`, measures the noise in fewer shots.
    """
    if len(factors) == 1:
        return np.array([0.95]), np.array([0.05])
    decay = math.exp(min(rate * (factors[-1] - factors[0]), 10))
    top = min(1.3 * decay * factors[0] / factors[-1], 1)
    middle = len(factors) - 2
    inverted = INVERTED_SHARE * np.clip(math.sqrt(6 / cone), 0.5, 1)
    shares = []
    for total, last, between in ((1 - inverted, top, 0.1), (inverted, 0.6, 0.25)):
        first = (1 - between * (middle > 0)) / (1 + last)
        shares.append(total * np.array([first, *[between / max(middle, 1)] * middle, first * last]))
    return shares[0], shares[1]


def basis_shares(observables: Observables) -> tuple[np.ndarray, np.ndarray]:
    """Return the bases that the observables need, and shares that follow their coefficients."""
    bases, basis_of = np.unique(observables.bases, return_inverse=True)
    squares = observables.coefficients.power(2).tocoo()
    cells, cell_of = np.unique(
        squares.row * len(bases) + basis_of[squares.col], return_inverse=True
    )
    relative = np.bincount(cell_of, squares.data / squares.sum(axis=1)[squares.row])
    weights = np.zeros(len(bases))
    np.maximum.at(weights, cells % len(bases), np.sqrt(relative))
    # A term's variance is not known yet, so lean towards even shares.
    weights += 0.2 * weights.mean()
    return bases, weights / weights.sum()


def share_rows(rows: int, shares: tuple[np.ndarray, np.ndarray], bases: np.ndarray) -> np.ndarray:
    """Return the default method's rows, shape (factors, bases + 1), the inverted circuit last."""
    expectation, inverted = shares
    weights = np.column_stack([np.outer(expectation, bases), inverted])
    return apportion(rows, weights, least=min(2, rows // weights.size))
