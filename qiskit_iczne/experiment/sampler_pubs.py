"""From blocks of rows to sampler PUBs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np
from qiskit.primitives import BindingsArray, SamplerPub

from ..circuits.builder import PubBuilder
from ..data import PubInfo, RowBlock, group_by
from ..passes.rules.fixed_gates import has_stand_ins, in_native_gates
from ..planning.plan import RunPlan
from ..planning.schedule import schedule_rows
from ..progress import tracked


def build_pubs(
    blocks: Sequence[RowBlock],
    infos: Sequence[PubInfo],
    builders: Sequence[PubBuilder],
    salt: int = 0,
) -> list[SamplerPub]:
    """Return the sampler PUB of each block of one round."""
    built: dict[int, SamplerPub] = {}
    for (pub,), members in tracked(group_by(np.array([b.pub for b in blocks])), "Twirling"):
        pubs = builders[pub].sampler_pubs(infos[pub], [blocks[i] for i in members], salt)
        built.update(zip(members.tolist(), pubs, strict=True))
    return [built[i] for i in range(len(blocks))]


def join_pubs(pubs: Iterable[SamplerPub]) -> list[SamplerPub]:
    """Make one sampler PUB of each stretch of a job's blocks that have the same circuit."""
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


def build_first_round(plan: RunPlan) -> tuple[list[RowBlock], list[SamplerPub]]:
    """Return the blocks of a plan, and the sampler PUB of each."""
    blocks = schedule_rows(plan.row_counts, plan.builders, plan.infos, plan.rules)
    return blocks, build_pubs(blocks, plan.infos, plan.builders)
