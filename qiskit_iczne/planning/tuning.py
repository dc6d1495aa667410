"""Calibrations whose estimate changes the user's circuit, and so must be sampled before it.

`run` gives such a *tuning* a first round of its own, unless an earlier call has measured it. The
PUBs' other rows are held back in their plans until then. `prepare` has one round only, so there the
circuit stays as it is, and the error that the tuning finds goes into the bar.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..data import CircuitKey, Plan, Rows, Samples, join_samples
from .kinds import KINDS, Calibration, calibrations_of, check_array
from .pub import Pub

#: The entry of `Plan.arrays` with the rows that wait: one line of (set, *circuit, number) each.
_HELD = "held_rows"
_MAX_INDEX = 2**31


class Tuning(Calibration):
    """A calibration whose rows give corrections to the user's circuit.

    Attributes:
        array: The entry of `Plan.arrays` that holds the corrections. `join` gives it those that
            leave the circuit as it is.
    """

    array: ClassVar[str]

    @abstractmethod
    def corrections(self, rows: Samples, plan: Plan) -> np.ndarray:
        """Return the corrections that these rows call for."""

    @abstractmethod
    def apply(self, pub: Pub, plan: Plan) -> Pub:
        """Return the PUB with the plan's corrections. They may change its parameter values only."""


def _tunings(plan: Plan) -> list[Tuning]:
    return [each for each in calibrations_of(plan) if isinstance(each, Tuning)]


def as_tuned(pub: Pub, plan: Plan) -> Pub:
    """Return the PUB whose circuits are built and sent."""
    for tuning in _tunings(plan):
        pub = tuning.apply(pub, plan)
    return pub


def _recalled(plans: Sequence[Plan], plan: Plan, tuning: Tuning) -> Samples | None:
    """Return the rows that earlier calls have of one of a PUB's tunings, if they have any."""
    owner = plan.calibrations[tuning.number].owner
    recalled = (plan if owner is None else plans[owner]).recalled
    return (recalled and recalled.of_kinds(tuning.number)) or None


def _with_corrections(plan: Plan, tuning: Tuning, rows: Samples) -> Plan:
    return replace(plan, arrays=plan.arrays | {tuning.array: tuning.corrections(rows, plan)})


def tuned_by_earlier_calls(plans: Sequence[Plan]) -> list[Plan]:
    """Return the plans with the corrections of those tunings that are reused."""
    tuned = []
    for plan in plans:
        for tuning in _tunings(plan):
            if rows := _recalled(plans, plan, tuning):
                plan = _with_corrections(plan, tuning, rows)
        tuned.append(plan)
    return tuned


def needs_own_round(plans: Sequence[Plan]) -> bool:
    """Tell whether a tuning has yet to be measured."""
    return any(
        not plan.dry_run and _recalled(plans, plan, tuning) is None
        for plan in plans
        for tuning in _tunings(plan)
    )


def hold_rows(plan: Plan, rows: Sequence[Rows]) -> tuple[Plan, list[Rows]]:
    """Return a plan that holds all rows but those of tunings, and the rows of its tunings."""
    first = [entry for entry in rows if isinstance(KINDS[entry.circuit.kind], Tuning)]
    numbers = {entry.circuit.kind for entry in first}
    held = [(s, *circuit, count) for s, circuit, count in rows if circuit.kind not in numbers]
    return replace(plan, arrays=plan.arrays | {_HELD: np.array(held).reshape(-1, 5)}), first


def holds_rows(plan: Plan) -> bool:
    """Tell whether a plan's rows wait for a tuning."""
    return _HELD in plan.arrays


def held_rows(plan: Plan) -> list[Rows]:
    """Return the rows that wait for a tuning."""
    lines = plan.arrays[_HELD].astype(int).tolist() if holds_rows(plan) else []
    return [Rows(number, CircuitKey(*circuit), count) for number, *circuit, count in lines]


def release_rows(
    plan: Plan, rows_of: Callable[[int], Sequence[Samples]]
) -> tuple[Plan, list[Rows]]:
    """Return the tuned plan, and the rows that it held. `rows_of` gives a calibration's samples."""
    rows = held_rows(plan)
    for tuning in _tunings(plan):
        plan = _with_corrections(plan, tuning, join_samples(rows_of(tuning.number)))
    return replace(plan, arrays={n: it for n, it in plan.arrays.items() if n != _HELD}), rows


def check_held_rows(plan: Plan) -> None:
    """Raise `ValueError` or `KeyError` if a saved plan holds rows of a circuit that it lacks."""
    if not holds_rows(plan):
        return
    check_array(plan, _HELD, len(plan.arrays[_HELD]), 5)
    if not ((plan.arrays[_HELD] >= 0) & (plan.arrays[_HELD] < _MAX_INDEX)).all():
        raise ValueError("A held row has an impossible number.")
    for _, (kind, factor, _), _ in held_rows(plan):
        if not plan.runs(kind) or factor not in KINDS[kind].factors(plan.noise_factors):
            raise ValueError("A held row belongs to no circuit.")
