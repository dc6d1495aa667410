"""The order in which rows run, and their split into sampler jobs.

A PUB's rows are dealt into *cycles*, each with every noise factor and kind of circuit, so that
drift hits all of them alike. Jobs are cut between cycles only.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.design import CALIBRATION, INVERTED, Design, group_by
from ..options import Limits
from .checks import naming_pub
from .ledger import Block, Ledger
from .recipe import Recipe

MAX_CYCLES = 8
#: Each cycle sends its circuits again, so large ones get fewer: this many instructions in all.
_INSTRUCTIONS_SENT = 400_000
_LIMIT_NAMES = ("job_executions", "job_instructions", "job_seconds")


@dataclass(frozen=True)
class Order:
    """The rows to run for one PUB in one round.

    Attributes:
        circuits: Shape (circuits, 4): a parameter set, a factor, a basis, and their rows.
        calibration: The numbers of the calibration patterns to run.
    """

    circuits: np.ndarray
    calibration: range


def tabulate(number: int, bases: Sequence[int], rows: np.ndarray) -> np.ndarray:
    """Return `Order.circuits` for one parameter set, from rows of shape (factors, bases)."""
    factors, columns = np.nonzero(rows)
    sets = np.full(len(factors), number)
    return np.column_stack([sets, factors, np.array(bases)[columns], rows[factors, columns]])


def _count_cycles(
    order: Order, costs: np.ndarray, spare: np.ndarray, wanted: int, limit: np.ndarray
) -> tuple[int, np.ndarray]:
    """Return the cycles that a set needs, and which chunk of sets shares cycles with which."""
    sets, factors, bases, rows = order.circuits.T
    most = min(rows[where].max() for _, where in group_by(sets, factors, np.minimum(bases, 0)))
    numbers, set_of = np.unique(sets, return_inverse=True)
    cycles = min(wanted, most)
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


def _deal(
    pub: int, order: Order, recipe: Recipe, design: Design, limit: np.ndarray
) -> list[tuple[list[Block], np.ndarray]]:
    """Return one PUB's cycles, each as its blocks and their cost."""
    sets, factors, bases, rows = order.circuits.T
    templates = {key: where for key, where in group_by(factors, np.minimum(bases, 0))}
    cost_of = {key: recipe.row_cost(design, *key) for key in [*templates, (0, CALIBRATION)]}
    costs = np.zeros((len(rows), 3))
    for key, where in templates.items():
        costs[where] = cost_of[key]
    size = sum(len(recipe.template(design, *key).circuit.data) for key in templates)
    wanted = min(max(_INSTRUCTIONS_SENT // size, 2), MAX_CYCLES)
    each, chunks = _count_cycles(order, costs, cost_of[0, CALIBRATION], wanted, limit)
    count = each * (int(chunks.max()) + 1)

    circuit = np.repeat(np.arange(len(rows)), rows)
    rank = np.arange(len(circuit)) - (np.cumsum(rows) - rows)[circuit]
    cycles = each * chunks[circuit] + (2 * rank + 1) * each // (2 * rows[circuit])
    patterns = np.array(order.calibration, int)
    pairs = np.arange(len(patterns)) // 2
    cycles = np.r_[cycles, (2 * pairs + 1) * count // max(len(patterns), 1)]
    sets = np.r_[sets[circuit], patterns]
    factors = np.r_[factors[circuit], np.zeros(len(patterns), int)]
    bases = np.r_[bases[circuit], np.full(len(patterns), CALIBRATION)]
    dealt: list[list[Block]] = [[] for _ in range(count)]
    for (cycle, factor, _), where in group_by(cycles, factors, np.minimum(bases, 0)):
        dealt[cycle].append(Block(pub, 0, 0, cycle, factor, sets[where], bases[where]))

    def place(block: Block) -> tuple[int, int]:
        """Inverted circuits open and close a cycle, so that they see a burst from either side."""
        ends = 0 if block.factor == 0 else 2
        return ends if block.kind == INVERTED else 1, block.factor

    # Every other cycle runs backwards, which cancels a steady drift between factors.
    return [
        (
            sorted(blocks, key=place, reverse=cycle % 2 == 1),
            np.sum([cost_of[b.factor, b.kind] * len(b.sets) for b in blocks], axis=0),
        )
        for cycle, blocks in enumerate(dealt)
    ]


def schedule(
    orders: Mapping[int, Order], recipes: Sequence[Recipe], ledger: Ledger, limits: Limits
) -> list[Block]:
    """Return the blocks of the round that follows those in the ledger."""
    limit = np.array([getattr(limits, name) for name in _LIMIT_NAMES], float)
    queue = []
    for pub, order in orders.items():
        with naming_pub(pub):
            cycles = _deal(pub, order, recipes[pub], ledger.designs[pub], limit)
        shots = ledger.designs[pub].settings.shots_per_twirl
        queue += [(shots, (i + 0.5) / len(cycles), *cycle) for i, cycle in enumerate(cycles)]
    last = ledger.blocks[-1] if ledger.blocks else None
    round_, batch = (0, -1) if last is None else (last.round + 1, last.batch)
    first_cycle = 1 + max((block.cycle for block in ledger.blocks), default=-1)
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
