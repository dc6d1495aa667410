"""From a file to a run. Nothing in it is trusted until it has been checked."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import ValidationError
from qiskit.primitives import DataBin, PubResult
from qiskit_ibm_runtime.results import EstimatorPubResult
from scipy.sparse import csr_array

from .. import older_releases
from .._version import __version__
from ..analysis.results import field_shapes, primitive_result
from ..data import (
    NO_JOB,
    CircuitKind,
    CircuitProfile,
    MidCircuitErrors,
    Observables,
    PubInfo,
    PubSettings,
    RowBlock,
    RunData,
    Samples,
    group_by,
)
from ..methods import METHODS
from ..older_releases import BlockTable
from ..options import ICZNEOptions
from .archive import MANIFEST, Members
from .saved_run import (
    BLOCK_COLUMNS,
    FORMAT,
    RECALLED_COLUMNS,
    VERSION,
    Manifest,
    PackedInputs,
    SavedJob,
    SavedPub,
    SavedRun,
)

_MAX_INDEX = 2**31


def _read_manifest(members: Members, path: object) -> tuple[Manifest, ICZNEOptions]:
    try:
        raw = json.loads(members.raw(MANIFEST))
    except (ValueError, RecursionError) as error:
        raise members.damaged("its manifest is not JSON") from error
    if not isinstance(raw, dict) or raw.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved IC-ZNE run: it is a file of another kind.")
    if isinstance(raw.get("version"), int) and raw["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {raw['version']}, which is newer than version {VERSION} "
            f"that qiskit_iczne {__version__} reads. Upgrade the package."
        )
    try:
        manifest = Manifest.model_validate(raw)
        options = ICZNEOptions.model_validate(manifest.options)
        for pub in manifest.pubs:
            choices = {"method": pub.settings.method, "readout": pub.settings.readout}
            ICZNEOptions.model_validate(choices)
    except ValidationError as error:
        first = error.errors()[0]
        raise members.damaged(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from error
    if manifest.version < 1:
        raise members.damaged(f"there is no format version {manifest.version}")
    return manifest, options


def _plausible(profile: CircuitProfile | None) -> bool:
    if profile is None:
        return True
    start, stop = profile.skeleton or (0, 1)
    shares = 0 <= profile.late_start < math.inf and 0 <= profile.largest_layer <= 1
    return (
        shares and 0 < profile.rate < math.inf and 0 <= start < stop <= profile.depth < _MAX_INDEX
    )


def _check_settings(members: Members, settings: PubSettings, index: int) -> None:
    factors = settings.noise_factors
    if not 0 < settings.shots_per_twirl < _MAX_INDEX:
        raise members.damaged(f"it claims an absurd size of {settings.shots_per_twirl} shots")
    if (
        not 0 < len(factors) == len(set(factors)) == len(settings.fold_errors)
        or not all(1 <= factor < math.inf for factor in factors)
        or settings.calibration not in (None, *range(index + 1))
        or settings.skeleton_owner not in (None, *range(index))
        or not _plausible(settings.profile)
        or not all(0 <= factor < math.inf for factor in settings.curve_factors)
        or not 0 < settings.extrapolators < 100
    ):
        raise members.damaged("its settings contradict each other")


def _read_pub(members: Members, settings: PubSettings, index: int) -> PubInfo:
    _check_settings(members, settings, index)
    prefix = f"pub{index}/"
    width = len(settings.qubits)
    terms = members.array(prefix + "terms", "u1", (None, width))
    if not np.isin(terms, (0, 1, 2, 3, 5, 6, 7, 9, 10, 11)).all():
        raise members.damaged("a term has an unknown letter")
    constants = members.array(prefix + "constants", "<f8", (None,))
    data = members.array(prefix + "coefficients", "<f8", (None,))
    rows = members.indices(prefix + "coefficient_observables", 0, len(constants), data.shape)
    columns = members.indices(prefix + "coefficient_terms", 0, len(terms), data.shape)
    observables = Observables(
        terms,
        members.indices(prefix + "bases", 0, len(terms), (len(terms),)),
        csr_array((data, (rows, columns)), shape=(len(constants), len(terms))),
        constants,
    )
    set_of = members.indices(prefix + "set_of", 0, _MAX_INDEX)
    observable_of = members.indices(prefix + "observable_of", 0, len(constants), set_of.shape)
    cones = members.array(prefix + "light_cones", "?", (width, width))
    mid_circuit = None
    if settings.dynamic and len(terms) and set_of.size:
        shapes = {"readings": terms.shape, "others": (len(terms),), "reported": (width,)}
        arrays = {n: members.array(f"{prefix}exposure_{n}", "<f8", s) for n, s in shapes.items()}
        mid_circuit = MidCircuitErrors(**arrays)
    recalled = _read_recalled(members, prefix, settings)
    return PubInfo(settings, observables, cones, set_of, observable_of, mid_circuit, recalled)


def _read_recalled(members: Members, prefix: str, settings: PubSettings) -> Samples | None:
    if f"{prefix}recalled_rows.npy" not in members:
        return None
    table = members.indices(f"{prefix}recalled_rows", 0, _MAX_INDEX, (None, len(RECALLED_COLUMNS)))
    rows = Samples(
        **dict(zip(RECALLED_COLUMNS, table.T, strict=True)),
        jobs=np.full(len(table), NO_JOB),
        bits=members.array(f"{prefix}recalled_bits", "u1", (len(table), *settings.row_shape)),
    )
    for (kind, factor), _ in group_by(rows.kinds, rows.factors):
        shared = kind in (CircuitKind.CALIBRATION, CircuitKind.SKELETON)
        if not shared or factor not in settings.factors_of(CircuitKind(kind)):
            raise members.damaged("a recalled row belongs to no circuit")
    return rows


def _read_result(members: Members, prefix: str, info: PubInfo, metadata: Any) -> PubResult:
    if not isinstance(metadata.get("reasons"), list):
        raise members.damaged("a result has no reasons")
    shape, settings = info.set_of.shape, info.settings
    data = {
        name: members.array(prefix + name, "?" if name == "reliable" else "<f8", (*shape, *axes))
        for name, axes in field_shapes(settings, METHODS[settings.method]).items()
        if older_releases.has_field(metadata, name)
    }
    return EstimatorPubResult(DataBin(**data, shape=shape), metadata)


def _block(kind: int, **others: Any) -> RowBlock:
    return RowBlock(kind=CircuitKind(kind), **others)


def _read_blocks(members: Members, infos: list[PubInfo], version: int) -> list[RowBlock]:
    current = BlockTable(BLOCK_COLUMNS, lowest_basis=0, make_block=_block)
    layout = older_releases.BLOCK_TABLES.get(version, current)
    table = members.indices("blocks", 0, _MAX_INDEX, (None, len(layout.columns)))
    lines = [dict(zip(layout.columns, line, strict=True)) for line in table.tolist()]
    edges = np.cumsum([0, *(line.pop("rows") for line in lines)]).tolist()
    sets = members.indices("row_sets", 0, _MAX_INDEX, (edges[-1],))
    bases = members.indices("row_bases", layout.lowest_basis, _MAX_INDEX, sets.shape)
    blocks = []
    stray = members.damaged("a block belongs to no circuit")
    for line, (start, stop) in zip(lines, pairwise(edges), strict=True):
        if start == stop or line["pub"] >= len(infos) or line.get("kind", 0) >= len(CircuitKind):
            raise stray
        block = layout.make_block(**line, sets=sets[start:stop], bases=bases[start:stop])
        if block.factor not in infos[block.pub].settings.factors_of(block.kind):
            raise stray
        blocks.append(block)
    return blocks


def _read_bits(
    members: Members, run_data: RunData, jobs: Sequence[SavedJob]
) -> dict[int, np.ndarray]:
    listed = [index for job in jobs for index in job.blocks]
    if listed != list(range(len(run_data.blocks))) or not all(job.blocks for job in jobs):
        raise members.damaged("its jobs and blocks do not match")
    shapes = {i: run_data.bits_shape(i) for job in jobs if job.sampled for i in job.blocks}
    bits = members.array("bits", "u1", (None,))
    sizes = list(map(math.prod, shapes.values()))
    if sum(sizes) != len(bits):
        raise members.damaged(
            f"it claims a size of {sum(sizes):,} bytes of samples, and has {len(bits):,}"
        )
    pairs = zip(shapes.items(), np.split(bits, np.cumsum(sizes, dtype=int)), strict=False)
    return {index: own.reshape(shape) for (index, shape), own in pairs}


def _read_inputs(members: Members, pubs: Sequence[SavedPub]) -> PackedInputs:
    values = [members.array(f"pub{i}/values", "<f8", (None, None)) for i in range(len(pubs))]
    if None in (seeds := [pub.seeds for pub in pubs]):
        raise members.damaged("an unfinished PUB has no seeds")
    return PackedInputs(members.raw("circuits.qpy"), values, seeds)


def read_run(path: str | os.PathLike[str] | io.BytesIO) -> SavedRun:
    """Return the run in a file.

    Raises:
        ValueError: If the file is truncated, damaged, foreign or from a newer version.
    """
    members = Members(path)
    manifest, options = _read_manifest(members, path)
    infos = [_read_pub(members, pub.settings, i) for i, pub in enumerate(manifest.pubs)]
    run_data = RunData(infos, _read_blocks(members, infos, manifest.version))
    run_data.bits = _read_bits(members, run_data, manifest.parts)
    finished = manifest.complete and len(run_data.bits) == len(run_data.blocks)
    result = None
    if finished and all(pub.metadata is not None for pub in manifest.pubs):
        pubs = enumerate(manifest.pubs)
        result = primitive_result(
            [_read_result(members, f"pub{i}/", infos[i], pub.metadata) for i, pub in pubs]
        )
    return SavedRun(
        job_id=manifest.job_id,
        backend_name=manifest.backend,
        calibration_id=manifest.calibration_id,
        options=options,
        run_data=run_data,
        jobs=manifest.parts,
        complete=manifest.complete,
        inputs=None if finished else _read_inputs(members, manifest.pubs),
        result=result,
    )
