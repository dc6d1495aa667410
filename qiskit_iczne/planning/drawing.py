"""The stage that draws the twirls: from blocks of rows to sampler PUBs with parameter values.

Each sampler job can be drawn by itself, so that only its own values are in memory. The twirls of
different jobs are independent, unless the method pairs them as the paper does.

On a simulator, rows repeat a twirl as often as the noise allows, so that it is simulated once.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BindingsArray, SamplerPub

from ..arrays import derive_seed, group_by
from ..circuits.euler_bases import has_stand_ins, in_native_gates
from ..circuits.template import Template
from ..circuits.twirling import Sites
from ..data import Block, Plan, TemplateKey
from ..progress import tracked
from .building import Templates
from .kinds import KINDS, CircuitKind
from .pub import Pub

#: Repeating twirls may add at most this share to the variance that shot noise gives a value.
REPEATS_ADD = 0.1
#: The fewest starting states of a circuit whose outcomes depend on its start. If a template serves
#: many bases or parameter sets, each needs fewer.
_STARTS = 8


class TwirlVariance(NamedTuple):
    """About the most that a Pauli's value varies with the twirl. Under Pauli noise it is 0.

    Attributes:
        single: The variance of one twirl.
        paired: That of the mean of a twirl and its `Sites.opposite`, in which damping cancels.
    """

    single: float
    paired: float


UNKNOWN = TwirlVariance(math.inf, math.inf)


#: Tells how much the twirls of one of a plan's circuits differ, as far as that is known.
VarianceOf = Callable[[QuantumCircuit, Plan], TwirlVariance]


def seed_of(block: Block, plan: Plan) -> int:
    """Return the seed that the blocks of a template share within one round."""
    _, kind, factor, variant = block.template
    base = plan.calibrations[kind].seed if kind in plan.calibrations else plan.seed
    return derive_seed(base, block.round, factor, -kind, *([variant] if variant else []))


def draw_rows(
    blocks: Sequence[Block],
    templates: Templates,
    pubs: Sequence[Pub],
    plans: Sequence[Plan],
    variance_of: VarianceOf | None = None,
) -> list[SamplerPub]:
    """Return a sampler PUB for each block. The same arguments always give the same values.

    Args:
        blocks: All blocks of one job, or of all jobs of one round.
        templates: Their templates.
        pubs: The run's PUBs, which have the user's parameter values.
        plans: Their plans.
        variance_of: Lets rows repeat their twirls. Without it, all are drawn.
    """
    members: dict[TemplateKey, list[int]] = defaultdict(list)
    cycles: dict[int, int] = {}  # The first cycle of each PUB.
    for i, block in enumerate(blocks):
        members[block.template].append(i)
        cycles.setdefault(block.template.pub, block.cycle)
    # This tells the jobs of a round apart, and is 0 for as long as each round has one job.
    job = min((block.job - block.round for block in blocks), default=0)
    found: dict[int, SamplerPub] = {}
    lent: dict[TemplateKey, tuple[np.ndarray, np.ndarray]] = {}
    # From the highest kind down, so that twirls are drawn before another kind takes them over.
    for key in tracked(sorted(members, reverse=True), "Twirling"):
        template, plan, kind = templates[key], plans[key.pub], KINDS[key.kind]
        own = [blocks[i] for i in members[key]]
        sets = np.concatenate([block.sets for block in own])
        bases = np.concatenate([block.bases for block in own])
        endings, flipped = kind.endings(plan, sets, bases), kind.starts(plan, sets, bases)
        if key.kind in plan.calibrations:  # It is the same for every parameter set.
            sets = np.zeros_like(sets)
        lender = kind.twirls_from(plan)
        source = key if lender is None else key._replace(kind=lender)
        if source in lent:
            drawn = _same_twirls(sets, bases, *lent.pop(source))
        else:
            seed = seed_of(replace(own[0], template=source), plan)
            stream = cycles[key.pub] if _is_paired(key.kind, plan) else job
            rng = np.random.default_rng([seed, 0, stream] if stream else [seed, 0])
            if lender is None:
                drawn = _new_twirls(template, kind, plan, sets, bases, rng, variance_of)
            else:
                # The lender's row is in another job. A cycle that spans jobs has a single twirl,
                # and the lender's seed gives the same draws for the gates that the two share.
                drawn = template.sites.sample(1, rng).repeat(len(sets), axis=0) * plan.form.twirl
        if key.kind in lenders_of(plan):
            lent[key] = sets, drawn
        values = template.values(pubs[key.pub].bindings, sets, endings, drawn, flipped)
        edges = np.cumsum([len(block.sets) for block in own])[:-1]
        for i, part in zip(members[key], np.split(values, edges), strict=True):
            bound = BindingsArray({template.built.names: part}, shape=len(part))
            found[i] = SamplerPub(template.built.circuit, bound, plan.shots_per_twirl)
    return [found[i] for i in range(len(blocks))]


def lenders_of(plan: Plan) -> set[int]:
    """Return the kinds of circuit whose twirls another kind repeats."""
    lenders = (KINDS[number].twirls_from(plan) for number in plan.circuits)
    return {lender for lender in lenders if lender is not None}


def _is_paired(kind: int, plan: Plan) -> bool:
    """Tell whether a kind shares its twirls with another. Those are seeded by the cycle."""
    return kind in lenders_of(plan) or KINDS[kind].twirls_from(plan) is not None


def _new_twirls(
    template: Template,
    kind: CircuitKind,
    plan: Plan,
    sets: np.ndarray,
    bases: np.ndarray,
    rng: np.random.Generator,
    variance_of: VarianceOf | None,
) -> np.ndarray:
    """Return a twirl for each row, shape (rows, draws)."""
    drawn = template.sites.sample(len(sets), rng) * plan.form.twirl
    if variance_of is None or not plan.form.twirl:
        return drawn
    variance = variance_of(template.built.circuit, plan)
    starts = kind.start_matters(plan, template.sites)
    groups = group_by(sets, bases)
    return _repeated(drawn, template.sites, groups, plan.shots_per_twirl, variance, starts)


def _same_twirls(
    sets: np.ndarray, bases: np.ndarray, their_sets: np.ndarray, drawn: np.ndarray
) -> np.ndarray:
    """Give row i of each set and basis the twirl that another kind has in that set's row i.

    The other circuit must begin with this one, so that its first columns of `drawn` fit.
    """
    rows_of = dict(group_by(their_sets))
    partner = np.empty(len(sets), int)
    for (number, _), rows in group_by(sets, bases):
        partner[rows] = rows_of[number,]
    return drawn[partner]


def twirls_needed(variance: float, shots: int) -> float:
    """Return how many twirls keep their variance within `REPEATS_ADD` of the shot noise."""
    return max(np.ceil(variance * shots / REPEATS_ADD), 1)


def _repeated(
    drawn: np.ndarray,
    sites: Sites,
    groups: Sequence[tuple[tuple[int, ...], np.ndarray]],
    shots: int,
    variance: TwirlVariance,
    start_matters: bool,
) -> np.ndarray:
    """Return `drawn`, shape (rows, draws), with as few distinct twirls as the noise needs.

    Args:
        drawn: An independent twirl for each row.
        sites: The sites of the rows' template.
        groups: The rows that measure the same thing, as `group_by` gives them.
        shots: The shots of a row.
        variance: How much the template's twirls differ.
        start_matters: See `CircuitKind.start_matters`.
    """
    if math.isinf(variance.single) and math.isinf(variance.paired):
        return drawn
    result = drawn.copy()
    variance = TwirlVariance(*(sites.repetition * part for part in variance))
    least = max(round(_STARTS / len(groups) ** 0.25), 2) if start_matters else 1
    for _, rows in groups:
        single = max(twirls_needed(variance.single, shots * len(rows)), least)
        paired = 2 * max(twirls_needed(variance.paired, shots * len(rows)), least)
        in_pairs = sites.has_opposites and paired < min(single, len(rows))
        twirls = drawn[rows[: int(paired if in_pairs else min(single, len(rows)))]]
        if in_pairs:
            twirls[1::2] = sites.opposite(twirls[::2])
        result[rows] = twirls[np.arange(len(rows)) % len(twirls)]
    return result


def join_pubs(pubs: Iterable[SamplerPub]) -> list[SamplerPub]:
    """Join neighbouring sampler PUBs of the same circuit, so that the circuit is sent once."""
    joined = []
    for _, stretch in groupby(pubs, key=lambda pub: id(pub.circuit)):
        first, *rest = stretch
        if rest:
            ((names, values),) = first.parameter_values.data.items()
            rows = np.vstack(
                [values, *(next(iter(p.parameter_values.data.values())) for p in rest)]
            )
            first = SamplerPub(first.circuit, BindingsArray({names: rows}, len(rows)), first.shots)
        if has_stand_ins(first.circuit):  # Each row is then a circuit of its own.
            bound = first.parameter_values.bind_all(first.circuit)
            joined += [SamplerPub(in_native_gates(row), shots=first.shots) for row in bound]
        else:
            joined.append(first)
    return joined
