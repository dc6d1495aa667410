"""What is to run, and what has: blocks of rows, and their samples."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .grouping import group_by
from .pub import PubInfo
from .samples import NO_JOB, CircuitKind, Samples, join_samples


class TemplateKey(NamedTuple):
    """What tells the templates of a PUB apart. The fields are as in `RowBlock`."""

    kind: CircuitKind
    factor: int
    variant: int


@dataclass(frozen=True)
class RowBlock:
    """Some rows of one template. Blocks in a row that have the same circuit are one sampler PUB.

    Attributes:
        pub: The Estimator PUB that it serves.
        round: Counts from 0. Only adaptive runs have more than one.
        batch: The sampler job that it goes in.
        cycle: The stretch of its PUB's run.
        factor: A key of `PubSettings.factors_of`.
        variant: Which layers take the extra fold of a factor that is no odd integer.
        sets: Shape (rows,): see `Samples`.
        bases: Shape (rows,).
    """

    pub: int
    round: int
    batch: int
    cycle: int
    kind: CircuitKind
    factor: int
    variant: int
    sets: np.ndarray
    bases: np.ndarray

    @property
    def template(self) -> TemplateKey:
        """What tells its template from the others of its PUB."""
        return TemplateKey(self.kind, self.factor, self.variant)


@dataclass
class RunData:
    """All that a run's result follows from. It is what gets saved.

    Attributes:
        infos: One for each Estimator PUB.
        blocks: In the order in which they run.
        bits: For each block that has run, by its index, shape (rows, shots, bytes).
    """

    infos: list[PubInfo]
    blocks: list[RowBlock] = field(default_factory=list)
    bits: dict[int, np.ndarray] = field(default_factory=dict)

    def bits_shape(self, index: int) -> tuple[int, int, int]:
        """Return the shape of a block's bits."""
        block = self.blocks[index]
        return len(block.sets), *self.infos[block.pub].settings.row_shape

    def shots(self, *, calibration: bool) -> int:
        """Return the shots of the calibration blocks, or of the others."""
        return sum(
            len(block.sets) * self.infos[block.pub].settings.shots_per_twirl
            for block in self.blocks
            if (block.kind is CircuitKind.CALIBRATION) == calibration
        )

    def batches(self) -> list[list[int]]:
        """Return the blocks of each sampler job."""
        batches: dict[int, list[int]] = {}
        for index, block in enumerate(self.blocks):
            batches.setdefault(block.batch, []).append(index)
        return list(batches.values())

    def finished_rounds(self) -> RunData:
        """Return the data without the rounds that still lack samples."""
        lacking = [block.round for i, block in enumerate(self.blocks) if i not in self.bits]
        blocks = [block for block in self.blocks if not lacking or block.round < lacking[0]]
        counts = [1] * len(self.infos)
        for block in blocks:
            if block.kind is CircuitKind.EXPECTATION:
                counts[block.pub] = max(counts[block.pub], block.factor + 1)
        infos = [
            info.with_factors(info.settings.noise_factors[:n], info.settings.fold_errors[:n])
            for info, n in zip(self.infos, counts, strict=True)
        ]
        return RunData(infos if lacking else list(self.infos), blocks, dict(self.bits))

    def _samples(self, pub: int, indices: list[int]) -> Samples:
        blocks = [self.blocks[i] for i in indices]
        settings = self.infos[pub].settings
        sizes = [len(block.sets) for block in blocks]
        nothing = np.zeros((0, *settings.row_shape), np.uint8)
        return Samples(
            np.concatenate([np.zeros(0, int), *(block.sets for block in blocks)]),
            np.repeat(np.array([block.kind for block in blocks], int), sizes),
            np.repeat(np.array([block.factor for block in blocks], int), sizes),
            np.concatenate([np.zeros(0, int), *(block.bases for block in blocks)]),
            np.repeat(np.array([block.cycle for block in blocks], int), sizes),
            np.repeat(np.array([block.batch for block in blocks], int), sizes),
            np.concatenate([nothing, *(self.bits[i] for i in indices)]),
        )

    def samples(self) -> list[Samples]:
        """Return each PUB's rows."""
        own: list[list[int]] = [[] for _ in self.infos]
        for index, block in enumerate(self.blocks):
            own[block.pub].append(index)
        return [self._samples(pub, indices) for pub, indices in enumerate(own)]

    def histories(self) -> list[Samples]:
        """Return each PUB's calibration and skeleton rows, after those that it recalled.

        Their `cycles` count the runs, and they belong to no job.
        """
        histories = []
        for info, rows in zip(self.infos, self.samples(), strict=True):
            rows = rows[np.isin(rows.kinds, (CircuitKind.CALIBRATION, CircuitKind.SKELETON))]
            recalled = info.recalled or rows[:0]
            runs = np.zeros_like(rows.cycles)
            for (kind,), where in group_by(recalled.kinds):
                runs[rows.kinds == kind] = recalled.cycles[where].max() + 1
            rows = replace(rows, cycles=runs, jobs=np.full_like(runs, NO_JOB))
            histories.append(join_samples([recalled, rows]))
        return histories
