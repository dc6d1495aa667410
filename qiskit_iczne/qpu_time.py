"""Fitting a call's plan to the option ``max_qpu_seconds``.

A job that overruns is billed and returns nothing. So what a job *needs* of the cap is its estimated
time with headroom, in whole seconds. execution/charges.py keeps the cap once jobs have been sent.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from .data import EXPECTATION, Plan, Rows, RunData
from .planning.building import TemplateCache
from .planning.costs import JOB_SECONDS, SHOT_OVERHEAD, JobRules, needed_seconds, seconds_of_jobs
from .planning.memory import rows_to_replace
from .planning.pub import Pub
from .planning.shots import is_unasked, requested_shots
from .planning.tuning import hold_rows, needs_own_round
from .stages import CheckedRun, FirstRound, Recall, build_and_cut, plan_run

#: The search for the most shots ends once it is sure of having this share of them.
_FULL_ENOUGH = 0.97
#: The share of the cap that the first round of an adaptive run may take.
_FIRST_ROUND_SHARE = 1 / 3
#: A round that is cut short must still add this share to the shots so far, to be worth a job.
_LEAST_GROWTH = 0.1
#: Circuits of up to this number of gates are built before a refusal, so that it has their time.
_QUICK_TO_BUILD = 500

RowsByPub = Mapping[int, Sequence[Rows]]


class Cost(NamedTuple):
    """The QPU time of some sampler jobs.

    Attributes:
        estimate: Their estimated seconds.
        need: The sum of their time limits, with headroom.
    """

    estimate: float
    need: int


def cost_of_rounds(
    rounds: Sequence[RowsByPub],
    pubs: Sequence[Pub],
    plans: Sequence[Plan],
    rules: JobRules,
    cache: TemplateCache,
    slowness: float = 1.0,
) -> Cost:
    """Return the cost of rounds, on a device that takes `slowness` times its estimated time."""
    seconds = [
        slowness * each
        for rows in rounds
        for each in seconds_of_jobs(*build_and_cut(rows, pubs, plans, rules, cache), plans, rules)
    ]
    return Cost(sum(seconds), sum(map(needed_seconds, seconds)))


def _whole_cost(first: FirstRound, cache: TemplateCache) -> Cost:
    """Return the cost of a plan, with the rounds that follow a tuning or a stale calibration."""
    rounds: list[RowsByPub] = [dict(enumerate(first.rows))]
    if needs_own_round(first.plans):
        tunings = [hold_rows(*each)[1] for each in zip(first.plans, first.rows, strict=True)]
        pairs = zip(first.rows, tunings, strict=True)
        held = ([entry for entry in rows if entry not in own] for rows, own in pairs)
        rounds = [dict(enumerate(tunings)), dict(enumerate(held))]
    rounds.append(dict(enumerate(map(rows_to_replace, first.plans))))
    return cost_of_rounds(rounds, first.pubs, first.plans, first.rules, cache)


def plan_in_time(checked: CheckedRun, cache: TemplateCache, recall: Recall | None) -> FirstRound:
    """Plan a call as `plan_run` does, within ``max_qpu_seconds`` if that is set.

    Raises:
        ValueError: If the shots that were asked for do not fit, or not even the fewest do.
    """
    options, cap = checked.options, checked.options.max_qpu_seconds
    if cap is None:
        return _with_time_notice(plan_run(checked, recall), cache)
    first = plan_run(checked)
    free = options.total_shots is None and any(
        is_unasked(pub.precision, options) and pub.num_sets for pub in checked.pubs
    )
    if adaptive := any(plan.adaptive for plan in first.plans):
        first = _with_short_first_round(checked, first, _FIRST_ROUND_SHARE * cap, cache)
    elif free:
        first = _most_shots(checked, "default_shots", requested_shots(None, options)[1], cap, cache)
    else:
        _check_before_building(first, cap)
    if (cost := _whole_cost(first, cache)).need > cap:
        raise ValueError(_refusal(cost, cap, fewest=adaptive or free))
    if recall is None:
        return first
    # A reused calibration may turn out stale, so the cap must have room to measure it again.
    reusing = plan_run(replace(checked, options=first.options), recall)
    reusing = _with_shot_caps(reusing, first)
    fits = _whole_cost(reusing, cache).need <= cap
    return reusing if fits else replace(first, remember=reusing.remember)


def _check_before_building(first: FirstRound, cap: float) -> None:
    """Refuse large circuits at once if the pauses between their shots alone pass the cap."""
    pairs = zip(first.plans, first.rows, strict=True)
    shots = sum(plan.shots_per_twirl * entry.number for plan, rows in pairs for entry in rows)
    least = JOB_SECONDS + shots * (first.rules.pause + SHOT_OVERHEAD)
    if least > cap and sum(pub.steps for pub in first.pubs) > _QUICK_TO_BUILD:
        raise ValueError(
            f"This call would take over {least:,.0f} s of QPU time, which is more than "
            f"max_qpu_seconds={cap:g}. Raise it, or ask for fewer shots."
        )


def _with_short_first_round(
    checked: CheckedRun, first: FirstRound, seconds: float, cache: TemplateCache
) -> FirstRound:
    """Return an adaptive run's first round, with fewer shots if it needs more than `seconds`."""
    if _whole_cost(first, cache).need <= seconds:
        return first
    most = max(plan.shot_cap or 1 for plan in first.plans)
    return _with_shot_caps(_most_shots(checked, "total_shots", most, seconds, cache), first)


def _with_shot_caps(first: FirstRound, like: FirstRound) -> FirstRound:
    """Give the plans the shot caps of others, so that only the time limits their later rounds."""
    pairs = zip(first.plans, like.plans, strict=True)
    return replace(first, plans=[replace(plan, shot_cap=other.shot_cap) for plan, other in pairs])


def _refusal(cost: Cost, cap: float, *, fewest: bool) -> str:
    subject = "Even with the fewest shots, this call" if fewest else "This call"
    advice = "send fewer PUBs, parameter sets or bases" if fewest else "ask for fewer shots"
    return (
        f"{subject} would take about {cost.estimate:,.0f} s of QPU time, and needs {cost.need:,} s "
        f"with headroom. That is more than max_qpu_seconds={cap:g}. Raise it, or {advice}."
    )


def _most_shots(
    checked: CheckedRun, option: str, shots: int, seconds: float, cache: TemplateCache
) -> FirstRound:
    """Return the plan with the most of an option's shots that fits, or else with the fewest.

    The search starts at `shots`. The time is nearly linear in the shots, so it takes few plans.
    """
    low, high = 0, math.inf if option == "default_shots" else shots + 1
    best: FirstRound | None = None
    too_long: FirstRound | None = None
    while low + 1 < high:
        options = checked.options.model_copy(update={option: shots})
        try:
            first = plan_run(replace(checked, options=options))
            need = _whole_cost(first, cache).need
        except ValueError:  # The shots are past a limit, or are too few for the circuits.
            if best is None and too_long is not None:
                break
            if shots == 1:
                raise
            need = math.ceil(2 * seconds)
        else:
            if need <= seconds:
                best = first
            else:
                too_long = first
        low, high = (shots, high) if need <= seconds else (low, shots)
        if best is not None and (high <= low / _FULL_ENOUGH or seconds - 1 < need <= seconds):
            break
        shots = _next_guess(shots, (seconds - 0.5) / need, low, high)
    return best or too_long or plan_run(checked)


def _next_guess(shots: int, growth: float, low: int, high: float) -> int:
    """Scale the shots by `growth`, but stay well between those that fit and those that do not."""
    if not low:
        return max(int(shots * min(growth, 0.8) ** 1.5), 1)
    if high == math.inf:
        return math.ceil(shots * max(growth, 1 / _FULL_ENOUGH) ** 1.05)
    margin = (high - low) / 5
    return max(int(min(max(shots * growth, low + margin), high - margin)), low + 1)


def _with_time_notice(first: FirstRound, cache: TemplateCache) -> FirstRound:
    """Warn if a run takes longer than ``max_execution_time``, which in Runtime caps a call."""
    limit = first.options.job_time_limit
    if limit is None or not first.rules.on_service:
        return first
    seconds = _whole_cost(first, cache).estimate
    adaptive = any(plan.adaptive for plan in first.plans)
    if seconds <= limit and not adaptive:
        return first
    text = (
        f"This run will take about {seconds:,.0f} s of QPU time"
        + " in its first round, and more rounds may follow" * adaptive
        + f". max_execution_time={limit} limits only each of its sampler jobs. Set "
        "max_qpu_seconds to cap the whole run."
    )
    return replace(first, notices=[*first.notices, text])


def cut_round_short(
    rows: RowsByPub,
    plans: Sequence[Plan],
    run_data: RunData,
    need_of: Callable[[RowsByPub], int],
    seconds: float,
) -> RowsByPub:
    """Return as much of an adaptive round as fits into `seconds`, or no rows if that is little."""
    sampled: set[tuple[int, ...]] = {block.template[:3] for block in run_data.blocks}
    share, fewer = 1.0, rows
    while (need := need_of(fewer)) > seconds:
        share *= _FULL_ENOUGH * max(seconds, 0) / need
        fewer = {
            pub: [*filter(None, (_share_of(each, share, pub, sampled) for each in own))]
            for pub, own in rows.items()
        }
        shots = sum(e.number * plans[pub].shots_per_twirl for pub in rows for e in rows[pub])
        if share * shots < _LEAST_GROWTH * run_data.shots():
            return {}
    has_values = any(e.circuit.kind == EXPECTATION for own in fewer.values() for e in own)
    return fewer if share == 1 or has_values else {}


def _share_of(rows: Rows, share: float, pub: int, sampled: set[tuple[int, ...]]) -> Rows | None:
    """Return a share of the rows, in pairs. A circuit that has not run yet keeps one pair."""
    is_new = (pub, *rows.circuit[:2]) not in sampled
    number = min(2 * max(int(share * rows.number / 2), is_new), rows.number)
    return rows._replace(number=number) if number else None
