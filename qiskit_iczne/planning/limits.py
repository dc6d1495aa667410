"""The option ``limits``, checked before each step whose work grows with the request.

1. `pub.check_pub` counts gates and parameter sets, before it sorts layers or evaluates angles.
2. `check_budgets` comes before the method predicts each PUB's decay.
3. `check_rows` comes before the rows of each parameter set are listed.

The earlier checks use lower bounds, so they only refuse sooner what a later one would refuse.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import chain

from ..circuits.operations import Kind
from ..data import Budget, Plan
from ..options import ICZNEOptions
from .building import count_angles
from .costs import SHOT_OVERHEAD, JobRules, Load
from .jobs import angles_in_memory
from .pub import Pub, check_limit, naming_pub
from .shots import RowCounts

#: A row of a budget has on average at least this share of the circuit's steps. Most rows have more
#: steps than the circuit, but those of the skeleton can have far fewer.
_LEAST_STEPS = 0.1


def check_budgets(
    pubs: Sequence[Pub], budgets: Sequence[Budget], options: ICZNEOptions, rules: JobRules
) -> None:
    """Raise `ValueError` if the budgets alone are past a limit, whatever factors are chosen."""
    shots, angles = 0, 0.0
    for index, (pub, budget) in enumerate(zip(pubs, budgets, strict=True)):
        # A parameter set's rows depend on how many measurement bases it needs.
        rows = sum(len(sets) * budget.rows[len(bases)] for bases, sets in pub.sets_by_bases)
        # There is a slot on both qubits of each step and at each qubit's end, with three angles.
        slots = 2 * _LEAST_STEPS * pub.steps * pub.form.has_slots + len(pub.qubits)
        shots += rows * budget.shots_per_twirl
        angles += 3 * rows * slots
        with naming_pub(index):
            check_limit(shots, "shots", "shots or more", options)
            held = angles_in_memory(angles, rules)
            check_limit(held, "angles", "parameter values or more", options)
            if rows:
                _check_one_row(pub, budget.shots_per_twirl, rules)


def _check_one_row(pub: Pub, shots: int, rules: JobRules) -> None:
    """Raise `ValueError` if no job can hold even one row of the circuit, before it is folded.

    Each two-qubit gate takes at least a byte, and at least one control instruction on its qubits.
    """
    gates = [op.qubits for op in pub.circuit.ops if op.kind is Kind.TWO]
    on_busiest_qubit = max(Counter(chain.from_iterable(gates)).values(), default=0)
    between_shots = shots * (rules.pause + SHOT_OVERHEAD)
    least = Load(shots, instructions=on_busiest_qubit, seconds=between_shots, bytes=len(gates))
    for unit, amount, room, option in zip(
        Load._fields, least, rules.limit, rules.limit_names, strict=True
    ):
        if amount > room:
            raise ValueError(
                f"One twirl takes at least {amount:.3g} {unit}, and the option {option} leaves "
                f"a job room for {room:.3g}. Raise it, or use fewer shots_per_twirl or fewer gates."
            )


def check_rows(
    pubs: Sequence[Pub],
    options: ICZNEOptions,
    rules: JobRules,
    plans: Sequence[Plan],
    counts: Sequence[RowCounts],
) -> None:
    """Raise `ValueError` if the rows of a first round are past the limits."""
    shots, angles = 0, 0.0
    for index, (pub, plan, own) in enumerate(zip(pubs, plans, counts, strict=True)):
        totals = [entry._replace(number=entry.number * num_sets) for entry, num_sets in own]
        shots += sum(entry.number for entry in totals) * plan.shots_per_twirl
        angles += count_angles(totals, pub, plan)
        twirls = (entry.number for entry, _ in own if entry.circuit.kind in plan.circuits)
        with naming_pub(index):
            check_limit(shots, "shots", "shots", options)
            if options.num_twirls == "auto":
                check_limit(max(twirls, default=0), "twirls", "twirls of a circuit", options)
            check_limit(angles_in_memory(angles, rules), "angles", "parameter values", options)
