"""The record of a run: what each block of rows stands for, and the samples that have come back."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult

from ..analysis.readout import choose_readout, has_m3
from ..analysis.results import PubAnalysis, primitive_result
from ..analysis.shot_bursts import find_shot_bursts
from ..circuits.slot_circuit import result_register
from ..data import Block, CircuitKind, Design, Samples
from ..older_releases import upgrade_block
from ..options import ICZNEOptions
from ..planning.checks import check_method
from ..progress import tracked

RESULTS_REMEDY = "Give one result for each of sampler_pubs, in their order and with their shots."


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
        for number, result in enumerate(results):
            registers = dict(result.data.items()) if hasattr(result, "data") else {}
            name = result_register(registers)
            arrays = [registers[name]] if name else list(registers.values())
            if len(arrays) != 1 or not isinstance(arrays[0], BitArray):
                raise ValueError(
                    f"Result {number} does not hold one register of bits. {RESULTS_REMEDY}"
                )
            if not waiting:
                raise ValueError(
                    f"There are {len(results)} results, which is too many. {RESULTS_REMEDY}"
                )
            (bits,), blocks = arrays, [waiting.popleft()]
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

    def analyses(
        self, readout: str | None = None, drop_bursts: bool | None = None
    ) -> list[PubAnalysis]:
        """Return each PUB's analysis, optionally with other settings than it was run with."""
        own: list[list[int]] = [[] for _ in self.designs]
        calibrations: list[list[int]] = [[] for _ in self.designs]
        for index, block in enumerate(self.blocks):
            (calibrations if block.kind is CircuitKind.CALIBRATION else own)[block.pub].append(
                index
            )
        calibration = [self._samples(pub, indices) for pub, indices in enumerate(calibrations)]
        samples = [self._samples(pub, indices) for pub, indices in enumerate(own)]
        widths = (len(design.settings.qubits) for design in self.designs)
        bursts = find_shot_bursts(zip(samples, widths, strict=True))
        analyses = []
        for pub, design in enumerate(self.designs):
            settings, owner = design.settings, design.settings.calibration
            if readout is not None:
                if readout != "none" and owner is None and own[pub]:
                    raise ValueError(f"readout={readout!r} needs a calibration, and none was run.")
                settings = replace(settings, readout=choose_readout(readout, len(settings.qubits)))
            elif settings.readout == "m3":  # The run may have been saved on another machine.
                settings = replace(settings, readout="m3" if has_m3() else "tensored")
            if drop_bursts is not None:
                settings = replace(settings, drop_bursts=drop_bursts)
            rows = None if owner is None else calibration[owner]
            analyses.append(
                PubAnalysis(replace(design, settings=settings), samples[pub], rows, bursts)
            )
        return analyses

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
        analyses = self.analyses(chosen.get("readout"), chosen.get("drop_bursts"))
        pairs = tracked(zip(analyses, methods, strict=True), "Analysing", len(methods))
        return primitive_result([analysis.result(name) for analysis, name in pairs])
