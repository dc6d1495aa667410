"""From a sampler's results to the bits of blocks, and from those to the Estimator's result."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult

from ..analysis.pub_samples import split_by_pub
from ..analysis.results import primitive_result, pub_result
from ..circuits.slot_circuit import result_register
from ..data import PubSettings, RunData
from ..methods import METHODS, check_method
from ..options import ICZNEOptions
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


def read_results(
    run_data: RunData, indices: Sequence[int], results: Sequence[Any]
) -> dict[int, np.ndarray]:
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
        own = [waiting.popleft()]
        edges = [len(run_data.blocks[own[0]].sets)]
        while waiting and edges[-1] < bits.size:
            own.append(waiting.popleft())
            edges.append(edges[-1] + len(run_data.blocks[own[-1]].sets))
        for index in own:
            _check_shape(
                bits, number, edges[-1], run_data.infos[run_data.blocks[index].pub].settings
            )
        packed = bits.array.copy()
        packed[..., 0] &= 0xFF >> (-bits.num_bits % 8)  # BitArray leaves its padding undefined.
        found.update(zip(own, np.split(packed, edges[:-1]), strict=True))
    if waiting:
        raise ValueError(f"There are {len(results)} results, which is too few. {RESULTS_REMEDY}")
    return found


def _check_shape(bits: BitArray, number: int, rows: int, settings: PubSettings) -> None:
    actual = (*bits.shape, bits.num_shots, bits.num_bits)
    expected = (rows, settings.shots_per_twirl, len(settings.qubits))
    if actual != expected:
        raise ValueError(
            f"Result {number} has (rows, shots, bits) = {actual}, not {expected}. {RESULTS_REMEDY}"
        )


def analyze(
    run_data: RunData,
    method: str | None = None,
    readout: str | None = None,
    drop_bursts: bool | None = None,
) -> PrimitiveResult:
    """Return a run's result, by its own settings except where one is given here."""
    given = {"method": method, "readout": readout, "drop_bursts": drop_bursts}
    given = {name: value for name, value in given.items() if value is not None}
    chosen = ICZNEOptions.model_validate(given).model_dump(include=set(given))
    methods = [METHODS[chosen.get("method", info.settings.method)] for info in run_data.infos]
    for info, each in zip(run_data.infos, methods, strict=True):
        check_method(each, info.settings)
    pubs = split_by_pub(run_data, chosen.get("readout"), chosen.get("drop_bursts"))
    pairs = tracked(zip(pubs, methods, strict=True), "Analysing", len(methods))
    return primitive_result([pub_result(*pair) for pair in pairs])
