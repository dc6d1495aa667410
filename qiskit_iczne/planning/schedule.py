"""The order in which rows run, and their split into sampler jobs.

A PUB's rows are dealt into *cycles*, each with every noise factor, so that drift hits all of them
alike. Jobs are cut between cycles only. A job that runs shot by shot mixes its circuits by itself,
so it gets one cycle of each PUB. One that runs row by row gets several.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..circuits.builder import PubBuilder
from ..data import SKELETON_BASES, CircuitKind, PubInfo, RowBlock, group_by
from .checks import naming_pub
from .costs import JobRules, Load, measured_number_bytes
from .row_counts import RowCounts

MAX_CYCLES = 8
#: Each cycle sends its circuits again, so large ones get fewer: this many instructions in all.
_INSTRUCTIONS_SENT = 400_000
_CALIBRATION = CircuitKind.CALIBRATION, 0


@dataclass(frozen=True)
class _Loads:
    """The loads of one PUB's circuits, each by its kind and factor.

    Attributes:
        row: The `Load` of one row, as an array.
        circuit: The same for the circuit itself.
        variants: How many templates share its rows.
        instructions: The instructions of all templates together.
    """

    row: dict[tuple[int, ...], np.ndarray]
    circuit: dict[tuple[int, ...], np.ndarray]
    variants: dict[tuple[int, ...], int]
    instructions: int

    def of(self, block: RowBlock) -> np.ndarray:
        key = block.kind, block.factor
        return len(block.sets) * self.row[key] + self.circuit[key]


def _measure_loads(
    counts: RowCounts, builder: PubBuilder, info: PubInfo, rules: JobRules
) -> _Loads:
    settings, shots = info.settings, info.settings.shots_per_twirl
    rows = {key: counts.rows[where].sum() for key, where in group_by(counts.kinds, counts.factors)}
    rows[_CALIBRATION] = len(counts.calibration)
    row, circuit, variants, instructions = {}, {}, {}, 0
    for key, count in rows.items():
        kind = CircuitKind(key[0])
        factor = key[1]
        folded = kind is CircuitKind.EXPECTATION
        variants[key] = builder.templates.variants(settings.noise_factors[factor]) if folded else 1
        templates = [builder.template(info, kind, factor, v) for v in range(variants[key])]
        loads = [rules.row_load(template, shots) for template in templates]
        if count * loads[0].bytes > rules.limit.bytes / 20:  # Worth a closer look than the bound.
            number_bytes = measured_number_bytes(builder, templates[0])
            loads = [rules.row_load(template, shots, number_bytes) for template in templates]
        row[key] = np.max(loads, axis=0)
        circuit[key] = np.array(Load(0, 0, 0, max(map(rules.circuit_bytes, templates))))
        instructions += sum(len(template.circuit.data) for template in templates)
    return _Loads(row, circuit, variants, instructions)


def _too_large(load: np.ndarray, rules: JobRules) -> ValueError:
    worst = int((load > rules.limit).argmax())
    field = Load._fields[worst]
    name = rules.limit_names[worst]
    fewer = "shots" if field in ("executions", "seconds") else "gates"
    remedy = "raise num_twirls" if fewer == "shots" else "use smaller noise_factors"
    return ValueError(
        f"One twirl of each circuit takes {load[worst]:,.3g} {field}, and the option {name} leaves "
        f"a job room for {rules.limit[worst]:,.3g}. Raise it if the service allows, {remedy}, or "
        f"ask for fewer {fewer}."
    )


def _count_cycles(counts: RowCounts, loads: _Loads, rules: JobRules) -> tuple[int, np.ndarray]:
    """Return the cycles that a set needs, and which chunk of sets shares cycles with which."""
    rows = counts.rows
    numbers, set_of = np.unique(counts.sets, return_inverse=True)
    costs = np.empty((len(rows), len(Load._fields)))
    for key, where in group_by(counts.kinds, counts.factors):
        costs[where] = loads.row[key]
    circuits = sum(loads.variants[key] * load for key, load in loads.circuit.items())
    # Every cycle holds every factor, unless that leaves one too large for a job.
    most = int(rows.max(initial=1))
    cycles = 1
    if rules.row_by_row:
        by_factor = group_by(counts.kinds, counts.sets, counts.factors)
        folded = (rows[i].max() for key, i in by_factor if key[0] == CircuitKind.EXPECTATION)
        cycles = min([max(_INSTRUCTIONS_SENT // loads.instructions, 2), MAX_CYCLES, most, *folded])
    while True:
        calibration_rows = 2 * math.ceil(len(counts.calibration) / (2 * cycles))
        shared = circuits + calibration_rows * loads.row[_CALIBRATION]
        load = np.zeros((max(len(numbers), 1), len(Load._fields)))
        np.add.at(load, set_of, costs * np.ceil(rows / cycles)[:, None])
        if (shared + load <= rules.limit).all():
            break
        if cycles >= max(most, len(counts.calibration) // 2):
            raise _too_large(shared + load.max(axis=0), rules)
        cycles = max(cycles + 1, int(1.1 * cycles))
    chunk, chunks, used = 0, [], shared
    for cost in load:
        if (used + cost > rules.limit).any():
            chunk += 1
            used = shared
        chunks.append(chunk)
        used = used + cost
    return cycles, np.array(chunks)[set_of]


def _place_in_cycle(block: RowBlock) -> tuple[int, int, int]:
    """The circuits that show a burst open and close a cycle, to see it from either side."""
    ends = 0 if block.factor == 0 else 2
    watches = block.kind in (CircuitKind.INVERTED, CircuitKind.SKELETON)
    return ends if watches else 1, block.factor, -block.kind


def _cycle_of_rows(
    counts: RowCounts, entry: np.ndarray, rank: np.ndarray, chunks: np.ndarray, each: int
) -> np.ndarray:
    """Return each row's cycle, from its `entry` of `counts` and its `rank` among that one's rows.

    A circuit's rows are spread evenly over the cycles of its chunk, which has `each` of them.
    """
    rank = rank.copy()
    rows = counts.rows[entry]
    # The sets of a chunk have one skeleton, so its rows are counted through all of them.
    shared = np.flatnonzero(counts.kinds[entry] == CircuitKind.SKELETON)
    keys = (key[entry[shared]] for key in (chunks, counts.factors, counts.bases))
    for _, where in group_by(*keys):
        rank[shared[where]], rows[shared[where]] = np.arange(len(where)), len(where)
    # A skeleton's bases take turns, so that its few rows reach every cycle.
    turn = np.where(counts.kinds == CircuitKind.SKELETON, 2 * counts.bases + 1, SKELETON_BASES)
    ticks = 2 * SKELETON_BASES
    return each * chunks[entry] + (ticks * rank + turn[entry]) * each // (ticks * rows)


def _deal(pub: int, counts: RowCounts, loads: _Loads, rules: JobRules) -> list[list[RowBlock]]:
    """Return one PUB's cycles. The arrays have its rows, and after them those of calibration."""
    each, chunks = _count_cycles(counts, loads, rules)
    count = each * (int(chunks.max(initial=0)) + 1)
    entry = np.repeat(np.arange(len(counts.rows)), counts.rows)
    rank = np.arange(len(entry)) - (np.cumsum(counts.rows) - counts.rows)[entry]
    patterns = np.array(counts.calibration, int)
    pairs = np.arange(len(patterns)) // 2
    zeros = np.zeros(len(patterns), int)
    of_patterns = (2 * pairs + 1) * count // max(len(patterns), 1)
    cycles = np.r_[_cycle_of_rows(counts, entry, rank, chunks, each), of_patterns]
    kinds = np.r_[counts.kinds[entry], zeros + CircuitKind.CALIBRATION]
    sets = np.r_[counts.sets[entry], patterns]
    bases = np.r_[counts.bases[entry], zeros]
    factors = np.r_[counts.factors[entry], zeros]
    choices = [loads.variants[key] for key in zip(counts.kinds, counts.factors, strict=True)]
    variants = np.r_[rank % np.array(choices, int)[entry], zeros]
    dealt: list[list[RowBlock]] = [[] for _ in range(count)]
    for (cycle, number, factor, variant), where in group_by(cycles, kinds, factors, variants):
        template = CircuitKind(number), factor, variant
        dealt[cycle].append(RowBlock(pub, 0, 0, cycle, *template, sets[where], bases[where]))
    # Every other cycle runs backwards, which cancels a steady drift between factors.
    return [
        sorted(blocks, key=_place_in_cycle, reverse=cycle % 2 == 1)
        for cycle, blocks in enumerate(dealt)
        if blocks
    ]


def _merge_cycles(blocks: Sequence[RowBlock]) -> list[RowBlock]:
    """Make one cycle of all that a PUB has in a job, so that each circuit is sent once."""
    cycle_of: dict[tuple[int, int], int] = {}
    so_far: Counter[int] = Counter()
    members: dict[tuple, list[RowBlock]] = {}
    for block in blocks:
        if (block.pub, block.batch) not in cycle_of:
            cycle_of[block.pub, block.batch] = so_far[block.pub]
            so_far[block.pub] += 1
        members.setdefault((block.pub, block.batch, block.template), []).append(block)
    return [
        replace(
            same[0],
            cycle=cycle_of[pub, batch],
            sets=np.concatenate([block.sets for block in same]),
            bases=np.concatenate([block.bases for block in same]),
        )
        for (pub, batch, _), same in members.items()
    ]


def _by_circuit(
    blocks: Sequence[RowBlock], builders: Sequence[PubBuilder], infos: Sequence[PubInfo]
) -> list[RowBlock]:
    """Put a job's blocks that share a circuit side by side, where they become one sampler PUB."""
    members: dict[tuple[int, int], list[RowBlock]] = {}
    for block in blocks:
        circuit = builders[block.pub].template(infos[block.pub], *block.template).circuit
        members.setdefault((block.batch, id(circuit)), []).append(block)
    return [block for same in members.values() for block in same]


def schedule_rows(
    row_counts: Mapping[int, RowCounts],
    builders: Sequence[PubBuilder],
    infos: Sequence[PubInfo],
    rules: JobRules,
    earlier: Sequence[RowBlock] = (),
) -> list[RowBlock]:
    """Return the blocks of the round that follows the `earlier` ones."""
    queue = []
    for pub, counts in row_counts.items():
        with naming_pub(pub):
            loads = _measure_loads(counts, builders[pub], infos[pub], rules)
            cycles = _deal(pub, counts, loads, rules)
        shots = infos[pub].settings.shots_per_twirl
        for i, blocks in enumerate(cycles):
            queue.append((shots, (i + 0.5) / len(cycles), blocks, sum(map(loads.of, blocks))))
    round_, batch = (earlier[-1].round + 1, earlier[-1].batch) if earlier else (0, -1)
    scheduled = []
    batch_shots = 0
    used = np.zeros(len(Load._fields))
    for shots, _, blocks, load in sorted(queue, key=lambda item: item[:2]):
        if shots != batch_shots or (used + load > rules.limit).any():
            batch += 1
            batch_shots = shots
            used = 0 * used
        used += load
        scheduled += [replace(block, round=round_, batch=batch) for block in blocks]
    first_cycle = 1 + max((block.cycle for block in earlier), default=-1)
    if not rules.row_by_row:
        scheduled = _by_circuit(_merge_cycles(scheduled), builders, infos)
    return [replace(block, cycle=first_cycle + block.cycle) for block in scheduled]
