"""The one place where shots are divided into whole rows.

All rows of a sampler job must have the same shots, so circuits get unequal shots through their
numbers of rows. A method gives a PUB's `Budget`, and each circuit's claim on it. The functions
here turn those claims into `Rows`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..data import Budget, CircuitKey, Plan, Rows
from ..options import ICZNEOptions
from .kinds import KINDS, is_calibration, list_circuits
from .pub import Pub, requested_shots

#: Gives each circuit's claim on the rows of a parameter set, which is a relative weight. The
#: arguments are the weight of each basis that the set needs, and the number of sets that pay for a
#: calibration together: the more they are, the less each of them has to give it.
Claims = Callable[[Mapping[int, float], int], dict[CircuitKey, float]]
#: A PUB's rows in short: each entry, with the number of parameter sets that have one like it.
RowCounts = list[tuple[Rows, int]]
#: The twirls of each circuit in the paper.
PAPER_TWIRLS = 16
#: A calibration that comes on top of the budget gets at least this number of shots.
MIN_CALIBRATION_SHOTS = 512
#: If the circuits have this number of rows on average, each gets two, to show the twirls' scatter.
_PLENTY = 8


@dataclass(frozen=True)
class Proposal:
    """A method's answer to one PUB, before calibrations are shared with other PUBs."""

    pub: Pub
    plan: Plan
    budget: Budget
    claims: Claims


class Spending(NamedTuple):
    """The shots of the parameter set that needs the most bases.

    Attributes:
        precision: See `Budget`, as for `shots` and `calibration_shots`.
        total: The set's shots in the first round.
        cap: The most that it may spend, if there is a limit.
    """

    precision: float
    shots: int
    total: int
    calibration_shots: int
    cap: int | None

    def budget(self, shots_per_twirl: int, rows: dict[int, int], cap: int | None = None) -> Budget:
        """Return the budget, once the shots of a row have been chosen."""
        calibration_shots = max(self.calibration_shots, MIN_CALIBRATION_SHOTS)
        return Budget(self.precision, self.shots, shots_per_twirl, rows, calibration_shots, cap)


def is_unasked(precision: float | None, options: ICZNEOptions) -> bool:
    """Tell whether the user has given neither a precision nor a number of shots."""
    return precision is None and options.leaves_shots_open


def plain_spending(
    asked: float | None, options: ICZNEOptions, multiple: int, circuits: int
) -> Spending:
    """Return `multiple` times N shots, or ``total_shots`` if that is less or is all there is."""
    precision, shots = requested_shots(asked, options)
    total, cap = max(multiple * shots, 2 * circuits), options.total_shots
    if cap is not None and (is_unasked(asked, options) or cap < total):
        total, shots = cap, max(cap // multiple, 1)
        precision = 1 / math.sqrt(min(shots, 2**200)) if is_unasked(asked, options) else precision
    return Spending(precision, shots, total, total // multiple, cap)


def fewest_shots(options: ICZNEOptions) -> int:
    """Return the fewest shots that the options allow one circuit."""
    chosen = (options.shots_per_twirl, options.num_twirls)
    return next((count for count in chosen if count != "auto"), 1)


def check_spending(spending: Spending, options: ICZNEOptions, circuits: int) -> None:
    """Raise `ValueError` if the shots are too few for the circuits, or are past the limit."""
    fewest = fewest_shots(options)
    if options.total_shots is not None and options.total_shots < circuits * fewest:
        by_shots = options.shots_per_twirl != "auto"
        each = (
            f"{fewest} shots to each of" if by_shots else f"one shot to each of {fewest} twirls of"
        )
        raise ValueError(
            f"total_shots={options.total_shots} cannot give {each} {circuits} circuits. "
            f"Raise it, or lower {'shots_per_twirl' if by_shots else 'num_twirls'}."
        )
    if spending.total > options.limits.shots:
        raise ValueError(
            f"precision={spending.precision:g} takes {min(spending.total, 10**99):.3g} shots, past "
            f"the limit of {options.limits.shots:,}. Ask for less, or raise limits.shots."
        )


def equal_twirls(spending: Spending, options: ICZNEOptions, circuits: int) -> tuple[int, int]:
    """Return the twirls of each circuit and the shots of each twirl, if all circuits get alike."""
    cap = spending.cap
    if (each := options.shots_per_twirl) != "auto":
        twirls = -(-spending.shots // each)
        return min(twirls, cap // (each * circuits)) if cap else twirls, each
    if options.num_twirls != "auto":
        twirls = options.num_twirls
    else:
        twirls = min(PAPER_TWIRLS, cap // circuits) if cap else PAPER_TWIRLS
    each = -(-spending.total // (twirls * circuits))
    return twirls, min(each, cap // (twirls * circuits)) if cap else each


def apportion(total: int, weights: np.ndarray, least: np.ndarray | int) -> np.ndarray:
    """Split `total` into integers in proportion to the weights, each of `least` or more."""
    least = np.broadcast_to(least, weights.shape)
    wanted = np.maximum(total * weights / weights.sum() - least, 1e-9)
    edges = np.round(np.cumsum(wanted) / wanted.sum() * (total - least.sum()))
    return least + np.diff(edges, prepend=0).astype(int)


def _whole_rows(
    total: int, claims: Mapping[CircuitKey, float], plenty: bool
) -> dict[CircuitKey, int]:
    """Split `total` rows by the claims. Each circuit gets one, and more if there are `plenty`."""
    fewest = np.array([KINDS[circuit.kind].fewest_rows if plenty else 1 for circuit in claims])
    least = np.minimum(fewest, total // len(claims))
    rows = apportion(total, np.array(list(claims.values())), least)
    return dict(zip(claims, rows.tolist(), strict=True))


def set_rows(proposal: Proposal, paid: Mapping[int, int], sharing: int) -> list[Rows]:
    """Return the rows of each parameter set's own circuits.

    Args:
        proposal: The PUB.
        paid: For each set, the rows of its budget that have gone to calibrations already.
        sharing: The number of sets, of all PUBs, that pay for those calibrations.
    """
    return [
        Rows(number, circuit, count)
        for sets, split in _splits(proposal, paid, sharing)
        for number in sets
        for circuit, count in split[paid[number]].items()
        if count
    ]


def count_set_rows(proposal: Proposal, paid: Mapping[int, int], sharing: int) -> RowCounts:
    """Return the `set_rows` in short, which takes little memory however long the sweep is."""
    return [
        (Rows(0, circuit, count), alike)
        for sets, split in _splits(proposal, paid, sharing)
        for less, alike in Counter(_paid_by(sets, paid)).items()
        for circuit, count in split[less].items()
    ]


def _paid_by(sets: Sequence[int], paid: Mapping[int, int]) -> Iterator[int]:
    return map(paid.get, sets, repeat(0))


def _splits(
    proposal: Proposal, paid: Mapping[int, int], sharing: int
) -> Iterator[tuple[list[int], dict[int, dict[CircuitKey, int]]]]:
    """Yield each group of like sets, and the rows of its circuits for each amount that was paid."""
    for bases, sets in proposal.pub.sets_by_bases:
        total, claims = proposal.budget.rows[len(bases)], proposal.claims(bases, sharing)
        own = {
            circuit: claim for circuit, claim in claims.items() if not is_calibration(circuit.kind)
        }
        plenty = total >= _PLENTY * sum(KINDS[circuit.kind].fewest_rows > 1 for circuit in claims)
        amounts = set(_paid_by(sets, paid))
        yield sets, {less: _whole_rows(total - less, own, plenty) for less in amounts}


def _spare_by_group(proposal: Proposal) -> Iterator[tuple[list[int], int]]:
    """Yield each group of like sets, and the rows that each set can spare beyond one a circuit."""
    plan = proposal.plan
    for bases, sets in proposal.pub.sets_by_bases:
        own = list_circuits(plan.circuits, plan.noise_factors, list(bases))
        yield sets, proposal.budget.rows[len(bases)] - len(own)


def spare_rows(proposal: Proposal) -> dict[int, int]:
    """Return the rows that each parameter set can spare, if its own circuits get one each."""
    return {number: spare for sets, spare in _spare_by_group(proposal) for number in sets}


def claimed_rows(kind: int, proposals: Sequence[Proposal]) -> dict[CircuitKey, int]:
    """Return the rows of a calibration that the parameter sets of these PUBs pay for together."""
    sharing = sum(proposal.pub.num_sets for proposal in proposals)
    wanted: dict[CircuitKey, float] = defaultdict(float)
    for proposal in proposals:
        for bases, sets in proposal.pub.sets_by_bases:
            total, claims = proposal.budget.rows[len(bases)], proposal.claims(bases, sharing)
            if all(circuit.kind != kind for circuit in claims):
                raise ValueError(f"The method gives calibration {kind} no claim on the budget.")
            scale = len(sets) * total / sum(claims.values())
            for circuit in (circuit for circuit in claims if circuit.kind == kind):
                wanted[circuit] += scale * claims[circuit]
    room = sum(spare * len(sets) for each in proposals for sets, spare in _spare_by_group(each))
    least = len(wanted) * (2 if room > _PLENTY * len(wanted) else 1)
    total = max(round(sum(wanted.values())), least)
    return _whole_rows(min(total, room), wanted, total >= 2 * len(wanted))


def payments(count: int, proposals: Sequence[Proposal]) -> list[dict[int, int]]:
    """Return how many of `count` rows each set of each PUB pays for, by what it can spare."""
    rooms = [spare_rows(proposal) for proposal in proposals]
    weights = np.array([room for by_set in rooms for room in by_set.values()], float)
    paid = iter(apportion(count, weights, 0).tolist())
    return [dict(zip(by_set, paid, strict=False)) for by_set in rooms]


def charge_to_sets(rows: Mapping[CircuitKey, int], paid: Mapping[int, int]) -> list[Rows]:
    """Label a calibration's rows with one PUB's parameter sets, in proportion to what they paid."""
    circuits = [circuit for circuit, count in rows.items() for _ in range(count)]
    places = np.concatenate([(np.arange(count) + 0.5) / count for count in rows.values() if count])
    counts = apportion(len(circuits), np.array(list(paid.values())) + 1e-6, 0)
    payers = np.empty(len(circuits), int)
    payers[np.argsort(places, kind="stable")] = np.repeat(list(paid), counts)
    entries = Counter(zip(payers.tolist(), circuits, strict=True))
    return [Rows(number, circuit, count) for (number, circuit), count in entries.items()]


def extra_rows(
    have: Mapping[CircuitKey, float], wanted: Mapping[CircuitKey, float], each: int, room: int
) -> dict[CircuitKey, int] | None:
    """Return the rows of a further round, which take each circuit towards its `wanted` shots.

    Args:
        have: The shots that each circuit has had.
        wanted: The shots that each should have after the round.
        each: The shots of a row.
        room: The most rows that the round may have. If that is too few, the result is None.
    """
    shots = np.array([have.get(circuit, 0) for circuit in wanted])
    extra = np.maximum(np.array(list(wanted.values())) - shots, 0) / each
    least = (shots == 0).astype(int)  # A new circuit must run.
    if room < max(least.sum(), 1):
        return None
    total = min(int(np.ceil(np.maximum(extra, least).sum())), room)
    return dict(zip(wanted, apportion(total, extra + 1e-9, least).tolist(), strict=True))
