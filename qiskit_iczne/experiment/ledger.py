"""The record of a run: what each block of rows stands for, and the samples that have come back."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult

from ..analysis.readout import choose_readout, has_m3
from ..analysis.results import PubAnalysis, primitive_result
from ..analysis.rows import PubRows
from ..analysis.shot_bursts import find_shot_bursts
from ..circuits.slot_circuit import result_register
from ..data import NO_JOB, Block, CircuitKind, Design, Samples, group_by, join_samples
from ..older_releases import upgrade_block
from ..options import ICZNEOptions
from ..planning.checks import check_method
from ..progress import tracked

RESULTS_REMEDY = "Give one result for each of sampler_pubs, in their order and with their shots."


def _bits_of(result: Any, number: int) -> BitArray:
    registers = dict(result.data.items()) if hasattr(result, "data") else {}
    name = result_register(registers)
    arrays = [registers[name]] if name else list(registers.values())
    if len(arrays) != 1 or not isinstance(arrays[0], BitArray):
        raise ValueError(f"Result {number} does not hold one register of bits. {RESULTS_REMEDY}")
    return arrays[0]


def _bit_arrays(results: Sequence[Any]) -> Iterator[BitArray]:
    """Yield each result's bits. Rows that were sent as circuits of their own are joined again."""
    arrays = (_bits_of(result, number) for number, result in enumerate(results))
    for (shape, _, width), alike in groupby(arrays, lambda a: (a.shape, a.num_shots, a.num_bits)):
        group = list(alike)
        yield from group if shape else [BitArray(np.array([row.array for row in group]), width)]


@dataclass
class Ledger:
    """Designs, blocks, and for each block that has run its bits, shape (rows, shots, bytes)."""

    designs: list[Design]
    blocks: list[Block] = field(default_factory=list)
    bits: dict[int, np.ndarray] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, blocks=list(map(upgrade_block, state["blocks"])))

    def bits_shape(self, index: int) -> tuple[int, int, int]:
        """Return the shape of a block's bits."""
        settings = self.designs[self.blocks[index].pub].settings
        return len(self.blocks[index].sets), settings.shots_per_twirl, -(-len(settings.qubits) // 8)

    def shots(self, calibration: bool) -> int:
        """Return the shots of the calibration blocks, or of the others."""
        return sum(
            len(block.sets) * self.designs[block.pub].settings.shots_per_twirl
            for block in self.blocks
            if (block.kind is CircuitKind.CALIBRATION) == calibration
        )

    def batches(self) -> list[list[int]]:
        """Return the blocks of each sampler job."""
        batches: dict[int, list[int]] = {}
        for index, block in enumerate(self.blocks):
            batches.setdefault(block.batch, []).append(index)
        return list(batches.values())

    def finished_rounds(self) -> Ledger:
        """Return the ledger without the rounds that still lack samples."""
        lacking = [block.round for i, block in enumerate(self.blocks) if i not in self.bits]
        blocks = [block for block in self.blocks if not lacking or block.round < lacking[0]]
        counts = [1] * len(self.designs)
        for block in blocks:
            if block.kind is CircuitKind.EXPECTATION:
                counts[block.pub] = max(counts[block.pub], block.factor + 1)
        designs = [
            design.with_factors(design.settings.noise_factors[:n], design.settings.fold_errors[:n])
            for design, n in zip(self.designs, counts, strict=True)
        ]
        return Ledger(designs if lacking else list(self.designs), blocks, dict(self.bits))

    def read_results(self, indices: Sequence[int], results: Sequence[Any]) -> dict[int, np.ndarray]:
        """Return the bits in a sampler's results for these blocks.

        A result may hold the rows of several blocks in a row, which had the same circuit.

        Raises:
            ValueError: If the results do not fit the blocks.
        """
        found: dict[int, np.ndarray] = {}
        waiting = deque(indices)
        for number, bits in enumerate(_bit_arrays(results)):
            if not waiting:
                raise ValueError(
                    f"There are {len(results)} results, which is too many. {RESULTS_REMEDY}"
                )
            blocks = [waiting.popleft()]
            edges = [len(self.blocks[blocks[0]].sets)]
            while waiting and edges[-1] < bits.size:
                blocks.append(waiting.popleft())
                edges.append(edges[-1] + len(self.blocks[blocks[-1]].sets))
            actual = (*bits.shape, bits.num_shots, bits.num_bits)
            for index in blocks:
                settings = self.designs[self.blocks[index].pub].settings
                if actual != (
                    expected := (edges[-1], settings.shots_per_twirl, len(settings.qubits))
                ):
                    raise ValueError(
                        f"Result {number} has (rows, shots, bits) = {actual}, not {expected}. "
                        + RESULTS_REMEDY
                    )
            packed = bits.array.copy()
            packed[..., 0] &= 0xFF >> (-bits.num_bits % 8)  # BitArray leaves its padding undefined.
            found.update(zip(blocks, np.split(packed, edges[:-1]), strict=True))
        if waiting:
            raise ValueError(
                f"There are {len(results)} results, which is too few. {RESULTS_REMEDY}"
            )
        return found

    def _samples(self, pub: int, indices: list[int]) -> Samples:
        blocks, settings = [self.blocks[i] for i in indices], self.designs[pub].settings
        sizes = [len(block.sets) for block in blocks]
        nothing = np.zeros((0, settings.shots_per_twirl, -(-len(settings.qubits) // 8)), np.uint8)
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
        own: list[list[int]] = [[] for _ in self.designs]
        for index, block in enumerate(self.blocks):
            own[block.pub].append(index)
        return [self._samples(pub, indices) for pub, indices in enumerate(own)]

    def histories(self) -> list[Samples]:
        """Return each PUB's calibration and skeleton rows, after those that it recalled.

        Their `cycles` count the runs, and they belong to no job.
        """
        histories = []
        for design, rows in zip(self.designs, self.samples(), strict=True):
            rows = rows[np.isin(rows.kinds, (CircuitKind.CALIBRATION, CircuitKind.SKELETON))]
            recalled, runs = design.recalled or rows[:0], np.zeros_like(rows.cycles)
            for (kind,), where in group_by(recalled.kinds):
                runs[rows.kinds == kind] = recalled.cycles[where].max() + 1
            rows = replace(rows, cycles=runs, jobs=np.full_like(runs, NO_JOB))
            histories.append(join_samples([recalled, rows]))
        return histories

    def rows(self, readout: str | None = None, drop_bursts: bool | None = None) -> list[PubRows]:
        """Return each PUB's rows for analysis, optionally with other settings than it ran with."""
        samples = self.samples()
        widths = (len(design.settings.qubits) for design in self.designs)
        bursts = find_shot_bursts(zip(samples, widths, strict=True))
        pubs: list[PubRows] = []
        for design, own in zip(self.designs, samples, strict=True):
            settings = design.settings
            if readout is not None:
                if readout != "none" and settings.calibration is None and len(own.sets):
                    raise ValueError(f"readout={readout!r} needs a calibration, and none was run.")
                settings = replace(settings, readout=choose_readout(readout, len(settings.qubits)))
            elif settings.readout == "m3":  # The run may have been saved on another machine.
                settings = replace(settings, readout="m3" if has_m3() else "tensored")
            if drop_bursts is not None:
                settings = replace(settings, drop_bursts=drop_bursts)
            pubs.append(PubRows(replace(design, settings=settings), own, bursts, pubs))
        return pubs

    def analyze(
        self, method: str | None = None, readout: str | None = None, drop_bursts: bool | None = None
    ) -> PrimitiveResult:
        """Return the result, by the run's own settings except where one is given here."""
        given = {"method": method, "readout": readout, "drop_bursts": drop_bursts}
        given = {name: value for name, value in given.items() if value is not None}
        chosen = ICZNEOptions.model_validate(given).model_dump(include=set(given))
        methods = [chosen.get("method", design.settings.method) for design in self.designs]
        for design, name in zip(self.designs, methods, strict=True):
            check_method(name, design)
        analyses = map(PubAnalysis, self.rows(chosen.get("readout"), chosen.get("drop_bursts")))
        pairs = tracked(zip(analyses, methods, strict=True), "Analysing", len(methods))
        return primitive_result([analysis.result(name) for analysis, name in pairs])
