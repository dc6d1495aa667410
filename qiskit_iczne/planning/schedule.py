"""The order in which rows run, and their split into sampler jobs.

A PUB's rows are dealt into *cycles*, each with every noise factor, so that drift hits all of them
alike. The circuits that measure the noise are spread among them. Jobs are cut between cycles only.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..circuits.recipe import Recipe
from ..data import SKELETON_BASES, Block, CircuitKind, Design, group_by
from ..options import Limits
from .checks import naming_pub
from .orders import Order

MAX_CYCLES = 8
#: Each cycle sends its circuits again, so large ones get fewer: this many instructions in all.
_INSTRUCTIONS_SENT = 400_000
_LIMIT_NAMES = ("job_executions", "job_instructions", "job_seconds")


def _count_cycles(
    order: Order, costs: np.ndarray, spare: np.ndarray, wanted: int, limit: np.ndarray
) -> tuple[int, np.ndarray]:
    """Return the cycles that a set needs, and which chunk of sets shares cycles with which."""
    rows, (numbers, set_of) = order.rows, np.unique(order.sets, return_inverse=True)
    circuits = group_by(order.kinds, order.sets, order.factors)
    # Every cycle holds every factor, unless that leaves one too large for a job.
    most = int(rows.max())
    cycles = min(
        [wanted, most, *(rows[i].max() for key, i in circuits if key[0] == CircuitKind.EXPECTATION)]
    )
    while True:
        room = limit - spare * 2 * math.ceil(len(order.calibration) / (2 * cycles))
        load = np.zeros((len(numbers), 3))
        np.add.at(load, set_of, costs * np.ceil(rows / cycles)[:, None])
        over = load.max(axis=0) > room
        if not over.any():
            break
        if cycles == most:
            name, amount = _LIMIT_NAMES[over.argmax()], limit[over.argmax()]
            raise ValueError(
                f"One twirl of each circuit does not fit a job's limit of {amount:,.0f} (the "
                f"option limits.{name}). Raise num_twirls, or ask for fewer shots or gates."
            )
        cycles = min(most, max(cycles + 1, int(1.1 * cycles)))
    chunks, used = [0], np.zeros(3)
    for cost in load:
        if (used + cost > room).any():
            used = np.zeros(3)
            chunks.append(chunks[-1] + 1)
        else:
            chunks.append(chunks[-1])
        used += cost
    return cycles, np.array(chunks[1:])[set_of]


def _place_in_cycle(block: Block) -> tuple[int, int, int]:
    """The circuits that show a burst open and close a cycle, to see it from either side."""
    ends = 0 if block.factor == 0 else 2
    watches = block.kind in (CircuitKind.INVERTED, CircuitKind.SKELETON)
    return ends if watches else 1, block.factor, -block.kind


def _deal(
    pub: int, order: Order, recipe: Recipe, design: Design, limit: np.ndarray
) -> list[tuple[list[Block], np.ndarray]]:
    """Return one PUB's cycles, each as its blocks and their cost."""
    settings, size = design.settings, 0
    cost_of = {
        (CircuitKind.CALIBRATION, 0): recipe.row_cost(
            design, recipe.template(design, CircuitKind.CALIBRATION, 0, 0)
        )
    }
    costs, variants = np.zeros((len(order.rows), 3)), np.ones(len(order.rows), int)
    for (number, factor), where in group_by(order.kinds, order.factors):
        kind = CircuitKind(number)
        if kind is CircuitKind.EXPECTATION:
            variants[where] = recipe.family.variants(settings.noise_factors[factor])
        templates = [recipe.template(design, kind, factor, v) for v in range(variants[where[0]])]
        row_costs = [recipe.row_cost(design, template) for template in templates]
        costs[where] = cost_of[kind, factor] = np.max(row_costs, axis=0)
        size += sum(len(template.circuit.data) for template in templates)
    wanted = min(max(_INSTRUCTIONS_SENT // size, 2), MAX_CYCLES)
    each, chunks = _count_cycles(order, costs, cost_of[CircuitKind.CALIBRATION, 0], wanted, limit)
    count = each * (int(chunks.max()) + 1)

    circuit = np.repeat(np.arange(len(order.rows)), order.rows)
    rank = np.arange(len(circuit)) - (np.cumsum(order.rows) - order.rows)[circuit]
    # A skeleton's bases take turns, so that its few rows reach every cycle.
    turn = np.where(order.kinds == CircuitKind.SKELETON, 2 * order.bases + 1, SKELETON_BASES)
    place = (
        (2 * SKELETON_BASES * rank + turn[circuit])
        * each
        // (2 * SKELETON_BASES * order.rows[circuit])
    )
    patterns = np.array(order.calibration, int)
    pairs, zeros = np.arange(len(patterns)) // 2, np.zeros(len(patterns), int)
    cycles = np.r_[each * chunks[circuit] + place, (2 * pairs + 1) * count // max(len(patterns), 1)]
    kinds = np.r_[order.kinds[circuit], zeros + CircuitKind.CALIBRATION]
    sets, bases = np.r_[order.sets[circuit], patterns], np.r_[order.bases[circuit], zeros]
    factors, variant_of = (
        np.r_[order.factors[circuit], zeros],
        np.r_[rank % variants[circuit], zeros],
    )
    dealt: list[list[Block]] = [[] for _ in range(count)]
    for (cycle, number, factor, variant), where in group_by(cycles, kinds, factors, variant_of):
        template = CircuitKind(number), factor, variant
        dealt[cycle].append(Block(pub, 0, 0, cycle, *template, sets[where], bases[where]))

    # Every other cycle runs backwards, which cancels a steady drift between factors.
    return [
        (
            sorted(blocks, key=_place_in_cycle, reverse=cycle % 2 == 1),
            np.sum([cost_of[b.kind, b.factor] * len(b.sets) for b in blocks], axis=0),
        )
        for cycle, blocks in enumerate(dealt)
        if blocks
    ]


def schedule(
    orders: Mapping[int, Order],
    recipes: Sequence[Recipe],
    designs: Sequence[Design],
    limits: Limits,
    earlier: Sequence[Block] = (),
) -> list[Block]:
    """Return the blocks of the round that follows the `earlier` ones."""
    limit = np.array([getattr(limits, name) for name in _LIMIT_NAMES], float)
    queue = []
    for pub, order in orders.items():
        with naming_pub(pub):
            cycles = _deal(pub, order, recipes[pub], designs[pub], limit)
        shots = designs[pub].settings.shots_per_twirl
        queue += [(shots, (i + 0.5) / len(cycles), *cycle) for i, cycle in enumerate(cycles)]
    last = earlier[-1] if earlier else None
    round_, batch = (0, -1) if last is None else (last.round + 1, last.batch)
    first_cycle = 1 + max((block.cycle for block in earlier), default=-1)
    scheduled, batch_shots, used = [], 0, np.zeros(3)
    for shots, _, blocks, cost in sorted(queue, key=lambda item: item[:2]):
        if shots != batch_shots or (used + cost > limit).any():
            batch, batch_shots, used = batch + 1, shots, np.zeros(3)
        used += cost
        scheduled += [
            replace(block, round=round_, batch=batch, cycle=first_cycle + block.cycle)
            for block in blocks
        ]
    return scheduled
