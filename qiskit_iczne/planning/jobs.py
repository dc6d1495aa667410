"""The stage that cuts rows into sampler jobs, and decides the order in which they run.

A PUB's rows are dealt into *cycles*. Each cycle has rows of every noise factor, so that drift hits
all factors alike, and jobs are cut only between cycles. A sampler that runs row by row gets several
cycles of each PUB in a job. One that runs shot by shot mixes the circuits by itself, and gets one.
If a sweep is too long for one job, its parameter sets are split into *chunks* with cycles of their
own. If a job cannot hold every noise factor of every measurement basis, spreading.py gives each job
some of the bases.

IBM's service also limits the broadcasts of a job's dynamic circuits. Fewer rows do not lower those,
so a cycle whose circuits have too many is cut.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, count, takewhile

import numpy as np

from ..arrays import group_by
from ..circuits.template import Template
from ..circuits.template_circuit import TemplateCircuit
from ..data import EXPECTATION, Block, Plan, Rows, TemplateKey
from .building import Templates
from .costs import JobRules, Load, measured_number_bytes
from .kinds import KINDS, calibrations_of, is_calibration
from .pub import Pub, naming_pub
from .service_rules import check_for_service, count_broadcasts
from .spreading import NoRoomError, RowTable, fill_in_order, spread_bases

#: The most cycles that a PUB is given only to guard against drift.
MAX_CYCLES = 8
#: Each cycle sends its circuits again, so large circuits get only as many cycles as keep the
#: instructions that are sent below this.
_INSTRUCTIONS_SENT = 400_000
#: The most parameter values of a job, which bounds the memory. Each takes 8 bytes, and Runtime's
#: Sampler holds several copies while it encodes them.
JOB_ANGLES = 15_000_000
#: Large circuits may have more, up to this number of values for each of their parameters. Those
#: take about as much memory as the circuits, which each further job would have to encode again.
_ANGLES_A_PARAMETER = 32


def cut_into_jobs(
    rows: Mapping[int, Sequence[Rows]],
    templates: Templates,
    pubs: Sequence[Pub],
    plans: Sequence[Plan],
    rules: JobRules,
    earlier: Sequence[Block] = (),
) -> list[Block]:
    """Return the blocks of the round that follows the `earlier` ones, for the rows of each PUB."""
    queue, spanning = [], set()
    limit = np.append(rules.limit, _most_angles(templates) if rules.queues else np.inf)
    broadcasts = _Broadcasts(templates, rules)
    for index, own in rows.items():
        own_rules = rules.for_plan(plans[index])
        with naming_pub(index):
            dealer = _Dealer(index, own, templates, pubs[index], plans[index], own_rules, limit)
            parts = dealer.parts()
            if len({blocks[0].cycle for blocks in parts}) < len(parts):
                spanning.add(index)
            parts = [smaller for blocks in parts for smaller in broadcasts.split(blocks)]
        settings = plans[index].shots_per_twirl, own_rules.decoupling is not None
        for i, blocks in enumerate(parts):
            queue.append((settings, (i + 0.5) / len(parts), blocks, sum(map(dealer.load, blocks))))
    round_, job = (earlier[-1].round + 1, earlier[-1].job) if earlier else (0, -1)
    scheduled = []
    job_settings, used, in_job = None, np.zeros(len(limit)), list[Block]()
    last_job: dict[int, int] = {}  # Of each PUB.
    # All rows of a job have the same shots, and the service decouples all of them or none. Among
    # PUBs that agree in those settings, cycles take turns.
    for settings, _, blocks, load in sorted(queue, key=lambda item: item[:2]):
        index = blocks[0].template.pub
        fits = (used + load <= limit).all() and broadcasts.fit(chain(in_job, blocks))
        # If a PUB's cycles span jobs, `draw_rows` needs each job to have only one of them.
        taken = index in spanning and last_job.get(index) == job
        if settings != job_settings or not fits or taken:
            job, job_settings, used, in_job = job + 1, settings, 0 * used, []
        used += load
        in_job += broadcasts.counted(blocks)
        last_job[index] = job
        scheduled += [replace(block, round=round_, job=job) for block in blocks]
    if not rules.row_by_row:
        scheduled = _by_circuit(_merge_cycles(scheduled, spanning), templates)
    first_cycle = 1 + max((block.cycle for block in earlier), default=-1)
    return [replace(block, cycle=first_cycle + block.cycle) for block in scheduled]


def angles_in_memory(angles: float, rules: JobRules) -> float:
    """Return how many of a run's parameter values count towards the option ``limits.angles``.

    IBM's service gets one job after another, so those are one job's. A simulator, or a sampler
    that runs row by row in this process, holds them all.
    """
    by_job = rules.on_service or (rules.queues and not rules.row_by_row)
    return min(angles, JOB_ANGLES) if by_job else angles


def _most_angles(templates: Templates) -> int:
    """Return the most parameter values that a job of these templates is given."""
    parameters: Counter[int] = Counter()
    for key, template in templates.items():
        parameters[key.pub] += len(template.built.names)
    return max(JOB_ANGLES, _ANGLES_A_PARAMETER * max(parameters.values(), default=0))


class _Broadcasts:
    """Holds blocks to the service's rules for dynamic circuits. Elsewhere there are none."""

    def __init__(self, templates: Templates, rules: JobRules) -> None:
        self._templates, self._rules = templates, rules
        self._known: dict[TemplateCircuit, float] = {}

    def _of(self, built: TemplateCircuit) -> float:
        if not self._rules.on_service:
            return 0.0
        if built not in self._known:
            check_for_service(built.circuit)
            self._known[built] = count_broadcasts(built.circuit)
        return self._known[built]

    def counted(self, blocks: Iterable[Block]) -> list[Block]:
        """Return those blocks whose circuits have broadcasts."""
        return [block for block in blocks if self._of(self._templates[block.template].built)]

    def _total(self, blocks: Iterable[Block]) -> float:
        circuits = [self._templates[block.template].built for block in blocks]
        # Circuits that take turns are sent again with each block.
        return sum(map(self._of, circuits if self._rules.row_by_row else dict.fromkeys(circuits)))

    def fit(self, blocks: Iterable[Block]) -> bool:
        """Tell whether one job has room for the broadcasts of these blocks."""
        return self._total(blocks) <= self._rules.broadcasts

    def split(self, cycle: list[Block]) -> list[list[Block]]:
        """Return a cycle's blocks in few parts that each fit a job.

        Raises:
            ValueError: For a circuit that the service forbids, or that is too much for a job.
        """
        if self.fit(cycle):
            return [cycle]
        if (most := max(self._total([block]) for block in cycle)) > self._rules.broadcasts:
            raise ValueError(
                f"One circuit takes {most:,.1f} broadcasts of measured bits, and the option "
                f"limits.job_broadcasts leaves a job room for {self._rules.broadcasts:,.1f}. Raise "
                "it if the service allows, use smaller noise_factors, or let fewer 'if' test new "
                "bits."
            )
        parts: list[list[Block]] = []
        for block in cycle:
            if part := next((part for part in parts if self.fit([*part, block])), None):
                part.append(block)
            else:
                parts.append([block])
        return parts


class _Dealer:
    """Deals one PUB's rows into parts that each fit a job. Its arrays have one entry a `Rows`.

    A load, like the `limit`, is an array of the fields of `Load` and then the parameter values.
    """

    def __init__(
        self,
        index: int,
        rows: Sequence[Rows],
        templates: Templates,
        pub: Pub,
        plan: Plan,
        rules: JobRules,
        limit: np.ndarray,
    ) -> None:
        self._index, self._plan, self._rules, self._limit = index, plan, rules, limit
        table = np.array([(number, *circuit, count) for number, circuit, count in rows], int)
        self._sets, self._kinds, self._factors, self._bases, self._counts = table.T
        on_top = [number for number in plan.calibrations if is_calibration(number, in_budget=False)]
        self._on_top = np.isin(self._kinds, on_top)
        self._set_of = np.unique(self._sets[~self._on_top], return_inverse=True)[1]
        self._variants: dict[tuple[int, int], int] = {}
        self._row_loads = np.empty((len(table), len(limit)))
        #: The load of one row, and of the circuit itself, by kind and factor.
        self._loads: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        self._all_circuits, self._instructions = np.zeros(len(limit)), 0
        for (kind, factor), where in group_by(self._kinds, self._factors):
            keys = (TemplateKey(index, kind, factor, variant) for variant in count())
            variants = [templates[key] for key in takewhile(templates.__contains__, keys)]
            row = _row_load(variants, self._counts[where].sum(), pub, plan, rules)
            circuit = np.append(Load(0, 0, 0, max(map(rules.circuit_bytes, variants))), 0)
            self._loads[kind, factor] = row, circuit
            self._variants[kind, factor], self._row_loads[where] = len(variants), row
            self._all_circuits += len(variants) * circuit
            self._instructions += sum(len(template.built.circuit.data) for template in variants)

    def load(self, block: Block) -> np.ndarray:
        """Return the load of a block."""
        row, circuit = self._loads[block.template.kind, block.template.factor]
        return len(block.sets) * row + circuit

    def parts(self) -> list[list[Block]]:
        """Return the blocks of each part, in the order in which they should run.

        A part is a whole cycle, unless a single twirl of paired circuits takes several jobs.
        """
        entry = np.repeat(np.arange(len(self._counts)), self._counts)  # Now one entry a row.
        rank = np.arange(len(entry)) - (np.cumsum(self._counts) - self._counts)[entry]
        cycles, parts = self._place_rows(entry, rank)
        sets, bases = self._sets[entry] + rank * self._on_top[entry], self._bases[entry]
        kinds, factors, variants = self._kinds[entry], self._factors[entry], np.zeros_like(rank)
        for (kind, factor), where in group_by(kinds, factors):
            number = self._variants[kind, factor]
            variants[where] = KINDS[kind].variant_of(rank[where], bases[where], number)
        dealt = defaultdict(list)
        for (part, cycle, *key), where in group_by(parts, cycles, kinds, factors, variants):
            template = TemplateKey(self._index, *key)
            dealt[part].append(Block(template, 0, 0, cycle, sets[where], bases[where]))
        # Every other cycle runs backwards, which cancels a steady drift between the factors.
        return [
            sorted(blocks, key=self._place_in_cycle, reverse=part % 2 == 1)
            for part, blocks in dealt.items()
        ]

    def _place_rows(self, entry: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's cycle and part. See `_cycle_of_rows` for the arguments."""
        each, load = self._count_cycles()
        fits = (load <= self._limit).all()
        if self._has_bases_to_spread() and not (fits and self._keeps_factors_together(each)):
            columns = self._sets, self._kinds, self._factors, self._bases, self._counts
            rows = RowTable._make([*(a[entry] for a in (*columns, self._row_loads)), rank])
            room = self._limit - self._all_circuits
            try:
                return spread_bases(rows, self._plan, room, self._cycles_against_drift())
            except NoRoomError as error:
                raise _too_large(self._all_circuits + error.load, self._rules) from None
        if not fits:
            raise _too_large(load, self._rules)
        cycles = self._cycle_of_rows(entry, rank, self._chunks(each), each)
        return cycles, cycles

    def _has_bases_to_spread(self) -> bool:
        """Tell whether a parameter set is measured in more than one basis."""
        own = self._kinds == EXPECTATION
        pairs = np.unique(np.column_stack([self._sets, self._bases])[own], axis=0)
        return len(pairs) > len(np.unique(self._sets[own]))

    def _keeps_factors_together(self, cycles: int) -> bool:
        """Tell whether each job would have all noise factors of its bases, with these cycles."""
        if cycles <= self._counts[self._kinds == EXPECTATION].min():
            return True
        whole = cycles * self._all_circuits + self._counts @ self._row_loads
        return bool((whole <= self._limit).all())

    def _cycles_against_drift(self) -> int:
        """Return how many cycles the rows allow, if each is to have every factor of every set."""
        if not self._rules.row_by_row:
            return 1
        groups = group_by(self._kinds, self._sets, self._factors)
        by_factor = (self._counts[where].max() for key, where in groups if key[0] == EXPECTATION)
        most = self._counts[~self._on_top].max(initial=1)
        return int(
            min(max(_INSTRUCTIONS_SENT // self._instructions, 2), MAX_CYCLES, most, *by_factor)
        )

    def _cycle_loads(self, cycles: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the load that all sets of a cycle share, and the load that each set adds."""
        counts, on_top = self._counts, self._on_top
        pairs = np.ceil(counts[on_top] / (2 * cycles))
        common = self._all_circuits + 2 * pairs @ self._row_loads[on_top]
        by_set = np.zeros((self._set_of.max(initial=0) + 1, len(self._limit)))
        loads = self._row_loads * np.ceil(counts / cycles)[:, None]
        np.add.at(by_set, self._set_of, loads[~on_top])
        return common, by_set

    def _count_cycles(self) -> tuple[int, np.ndarray]:
        """Return the number of cycles of each chunk, and the load of a cycle of the largest set.

        That load is past the limit if even one twirl of each circuit is.
        """
        cycles, most = self._cycles_against_drift(), (self._counts // (1 + self._on_top)).max()
        while True:
            common, by_set = self._cycle_loads(cycles)
            load = common + by_set.max(axis=0)
            if (load <= self._limit).all() or cycles >= most:
                return cycles, load
            cycles = max(cycles + 1, int(1.1 * cycles))

    def _chunks(self, cycles: int) -> np.ndarray:
        """Return the chunk of each entry, if each chunk has this number of cycles."""
        common, by_set = self._cycle_loads(cycles)
        chunks = np.zeros(len(self._counts), int)
        chunks[~self._on_top] = fill_in_order(by_set, self._limit - common)[self._set_of]
        return chunks

    def _cycle_of_rows(
        self, entry: np.ndarray, rank: np.ndarray, chunks: np.ndarray, each: int
    ) -> np.ndarray:
        """Spread each circuit's rows evenly over the `each` cycles of its chunk.

        A row is given by its `entry`, and its `rank` among the rows of that entry.
        """
        rank, rows = rank.copy(), self._counts[entry]
        turn, turns = np.zeros_like(rank), np.ones_like(rank)
        for calibration in (kind for kind in calibrations_of(self._plan) if kind.in_budget):
            # The sets of a chunk share the calibration, so its rows are counted through all of
            # them. Its bases take turns, so that its few rows reach every cycle.
            shared = np.flatnonzero(self._kinds[entry] == calibration.number)
            for _, where in group_by(
                *(a[entry[shared]] for a in (chunks, self._factors, self._bases))
            ):
                rank[shared[where]], rows[shared[where]] = np.arange(len(where)), len(where)
            turn[shared], turns[shared] = self._bases[entry[shared]], len(calibration.bases([0]))
        own = each * chunks[entry] + (2 * (turns * rank + turn) + 1) * each // (2 * turns * rows)
        # The other calibrations serve all chunks. Their rows 2k and 2k + 1 stay together.
        in_all = np.minimum(rank // 2 * 2 + 1, rows - 1) * each * (chunks.max() + 1) // rows
        return np.where(self._on_top[entry], in_all, own)

    def _place_in_cycle(self, block: Block) -> tuple[int, int, int]:
        """Open and close a cycle with circuits that show a burst, to see it from either side."""
        _, number, factor, _ = block.template
        kind = KINDS[number]
        watches = kind.returns_to_zero and len(kind.factors(self._plan.noise_factors)) > 1
        return (2 if factor else 0) if watches else 1, factor, -number


def _row_load(
    variants: Sequence[Template], rows: int, pub: Pub, plan: Plan, rules: JobRules
) -> np.ndarray:
    """Return the largest load that a row of any of these templates has."""
    loads = [rules.row_load(template, plan.shots_per_twirl) for template in variants]
    if rows * loads[0].bytes > rules.limit.bytes / 20:  # It is worth a closer look than the bound.
        number_bytes = measured_number_bytes(pub.bindings, variants[0])
        loads = [rules.row_load(each, plan.shots_per_twirl, number_bytes) for each in variants]
    return np.append(np.max(loads, axis=0), max(len(each.built.names) for each in variants))


def _too_large(load: np.ndarray, rules: JobRules) -> ValueError:
    worst = int((load[: len(rules.limit)] > rules.limit).argmax())
    field = Load._fields[worst]
    name = rules.limit_names[worst]
    fewer = "shots" if field in ("executions", "seconds") else "gates"
    remedy = "raise num_twirls" if fewer == "shots" else "use smaller noise_factors"
    return ValueError(
        f"One twirl of each circuit takes {load[worst]:,.3g} {field}, and the option {name} leaves "
        f"a job room for {rules.limit[worst]:,.3g}. Raise it if the service allows, {remedy}, or "
        f"ask for fewer {fewer}."
    )


def _merge_cycles(blocks: Sequence[Block], spanning: Collection[int]) -> list[Block]:
    """Make one cycle of all that a PUB has in a job, so that each template is sent once.

    The PUBs in `spanning` have cycles that take several jobs, and keep them.
    """
    jobs: dict[int, dict[int, int]] = defaultdict(dict)  # For each PUB, the cycle of each job.
    members = defaultdict(list)
    for block in blocks:
        cycles = jobs[block.template.pub]
        cycle = block.cycle if block.template.pub in spanning else len(cycles)
        members[block.template, block.job, cycles.setdefault(block.job, cycle)].append(block)
    return [
        replace(
            same[0],
            cycle=cycle,
            sets=np.concatenate([block.sets for block in same]),
            bases=np.concatenate([block.bases for block in same]),
        )
        for (*_, cycle), same in members.items()
    ]


def _by_circuit(blocks: Sequence[Block], templates: Templates) -> list[Block]:
    """Put a job's blocks that share a circuit side by side, where they become one sampler PUB."""
    members = defaultdict(list)
    for block in blocks:
        members[block.job, templates[block.template].built].append(block)
    return [block for same in members.values() for block in same]
