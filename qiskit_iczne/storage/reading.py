"""From a file to a run. Nothing in the file is trusted until it has been checked."""

import io
import json
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import ValidationError
from qiskit.primitives import DataBin, PubResult
from qiskit_ibm_runtime.results import EstimatorPubResult
from scipy.sparse import csr_array

from .. import older_releases
from .._version import __version__
from ..arrays import group_by
from ..data import NO_JOB, Block, MidCircuitErrors, Plan, RunData, Samples
from ..methods.base import METHODS
from ..observables import Observables
from ..options import ICZNEOptions
from ..planning.kinds import KINDS
from ..planning.tuning import check_held_rows
from ..results import primitive_result
from .archive import MANIFEST, Members, read_members
from .format import (
    ARRAY_PREFIX,
    BLOCK_COLUMNS,
    FORMAT,
    RECALLED_COLUMNS,
    VERSION,
    Manifest,
    PackedPubs,
    SavedJob,
    SavedPub,
    SavedRun,
)

_MAX_INDEX = 2**31


def read_run(path: str | os.PathLike[str] | io.BytesIO) -> SavedRun:
    """Return the run in a file of any released format.

    Raises:
        ValueError: If the file is truncated, damaged, foreign or from a newer version.
    """
    members, updates = read_members(path)
    manifest, options = _read_manifest(members, path)
    plans = [_read_plan(members, dict(pub.settings), i) for i, pub in enumerate(manifest.pubs)]
    for plan in plans:
        owners = {number: share.owner for number, share in plan.calibrations.items()}
        if any(i is not None and not plans[i].runs(number) for number, i in owners.items()):
            raise members.damaged("a calibration belongs to no PUB")
    run_data = RunData(plans, _read_blocks(members, plans, manifest.version))
    jobs = _read_jobs(members, updates, run_data, manifest.parts)
    finished = manifest.complete and len(run_data.bits) == len(run_data.blocks)
    result = None
    if finished and all(pub.metadata is not None for pub in manifest.pubs):
        pubs = enumerate(manifest.pubs)
        result = primitive_result(
            [_read_result(members, f"pub{i}/", plans[i], pub) for i, pub in pubs]
        )
    return SavedRun(
        job_id=manifest.job_id,
        backend_name=manifest.backend,
        calibration_id=manifest.calibration_id,
        options=options,
        run_data=run_data,
        jobs=jobs,
        place=manifest.place,
        cancelled=manifest.cancelled,
        complete=manifest.complete,
        packed=None if finished else _read_pubs(members, len(plans)),
        result=result,
    )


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
        raw = older_releases.upgrade_manifest(raw, members.arrays_in)
    except (AttributeError, KeyError, TypeError) as error:
        raise members.damaged(f"its manifest is not one of its version ({error!r})") from error
    try:
        manifest = Manifest.model_validate(raw)
        limits = manifest.options.get("limits")
        if isinstance(limits, dict) and limits.get("retry_seconds", 0) is None:
            limits["retry_seconds"] = math.inf  # JSON has no infinity, so it was written as null.
        options = ICZNEOptions.model_validate(manifest.options)
        for pub in manifest.pubs:
            settings: dict[str, Any] = dict(pub.settings)
            ICZNEOptions(method=settings["method"], readout=settings["readout"])
    except ValidationError as error:
        first = error.errors()[0]
        raise members.damaged(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from error
    if manifest.version < 1:
        raise members.damaged(f"there is no format version {manifest.version}")
    return manifest, options


def _read_plan(members: Members, settings: dict[str, Any], index: int) -> Plan:
    prefix, width = f"pub{index}/", len(settings["qubits"])
    observables = _read_observables(members, prefix, width)
    set_of = members.indices(prefix + "set_of", 0, _MAX_INDEX)
    plan = Plan(
        **settings,
        observables=observables,
        light_cones=members.array(prefix + "light_cones", "?", (width, width)),
        set_of=set_of,
        observable_of=members.indices(
            prefix + "observable_of", 0, len(observables.constants), set_of.shape
        ),
        mid_circuit=_read_mid_circuit_errors(members, prefix, observables.terms.shape),
        arrays={
            name.removeprefix(ARRAY_PREFIX): members.array(prefix + name, "<f8")
            for name in members.arrays_in(prefix)
            if name.startswith(ARRAY_PREFIX)
        },
    )
    _check_plan(members, plan, index)
    return replace(plan, recalled=_read_recalled(members, prefix, plan))


def _check_plan(members: Members, plan: Plan, index: int) -> None:
    factors = plan.noise_factors
    if not 0 < plan.shots_per_twirl < _MAX_INDEX:
        raise members.damaged(f"it claims an absurd size of {plan.shots_per_twirl} shots")
    contradiction = members.damaged("its settings contradict each other")
    if (
        not 0 < len(factors) == len(set(factors)) == len(plan.fold_errors)
        or not all(1 <= factor < math.inf for factor in factors)
        or any(share.owner not in (None, *range(index)) for share in plan.calibrations.values())
        or not all(0 <= factor < math.inf for factor in plan.curve_factors)
        or not 0 < plan.extrapolators < 100
    ):
        raise contradiction
    try:
        METHODS[plan.method].check_saved(plan)
        check_held_rows(plan)
    except (KeyError, TypeError, ValueError) as error:
        raise contradiction from error


def _read_observables(members: Members, prefix: str, width: int) -> Observables:
    terms = members.array(prefix + "terms", "u1", (None, width))
    if not np.isin(terms, (0, 1, 2, 3, 5, 6, 7, 9, 10, 11)).all():
        raise members.damaged("a term has an unknown letter")
    identity_parts = members.array(prefix + "constants", "<f8", (None,))
    data = members.array(prefix + "coefficients", "<f8", (None,))
    rows = members.indices(prefix + "coefficient_observables", 0, len(identity_parts), data.shape)
    columns = members.indices(prefix + "coefficient_terms", 0, len(terms), data.shape)
    bases = members.indices(prefix + "bases", 0, len(terms), (len(terms),))
    coefficients = csr_array((data, (rows, columns)), shape=(len(identity_parts), len(terms)))
    return Observables(terms, bases, coefficients, identity_parts)


def _read_mid_circuit_errors(
    members: Members, prefix: str, shape: tuple[int, ...]
) -> MidCircuitErrors | None:
    if "exposure_readings" not in members.arrays_in(prefix):
        return None
    shapes = {"readings": shape, "others": shape[:1], "reported": shape[1:]}
    return MidCircuitErrors(
        **{n: members.array(f"{prefix}exposure_{n}", "<f8", s) for n, s in shapes.items()}
    )


def _has_circuit(plan: Plan, kind: int, factor: int) -> bool:
    return plan.runs(kind) and factor in KINDS[kind].factors(plan.noise_factors)


def _read_recalled(members: Members, prefix: str, plan: Plan) -> Samples | None:
    if "recalled_rows" not in members.arrays_in(prefix):
        return None
    table = members.indices(f"{prefix}recalled_rows", 0, _MAX_INDEX, (None, len(RECALLED_COLUMNS)))
    rows = Samples(
        **dict(zip(RECALLED_COLUMNS, table.T, strict=True)),
        jobs=np.full(len(table), NO_JOB),
        bits=members.array(f"{prefix}recalled_bits", "u1", (len(table), *plan.row_shape)),
    )
    for (kind, factor), _ in group_by(rows.kinds, rows.factors):
        if kind not in plan.calibrations or not _has_circuit(plan, kind, factor):
            raise members.damaged("a recalled row belongs to no circuit")
    return rows


def _read_result(members: Members, prefix: str, plan: Plan, pub: SavedPub) -> PubResult:
    if not isinstance((pub.metadata or {}).get("reasons"), list):
        raise members.damaged("a result has no reasons")
    shape = plan.set_of.shape
    data = {
        name: members.array(prefix + name, "?" if name == "reliable" else "<f8")
        for name in pub.fields
    }
    if not {"evs", "stds", "reliable"} <= data.keys() or any(
        a.shape[: len(shape)] != shape for a in data.values()
    ):
        raise members.damaged("a result does not fit its PUB")
    return EstimatorPubResult(DataBin(**data, shape=shape), pub.metadata)


def _read_blocks(members: Members, plans: list[Plan], version: int) -> list[Block]:
    columns = older_releases.BLOCK_COLUMNS_1 if version == 1 else BLOCK_COLUMNS
    table = members.indices("blocks", 0, _MAX_INDEX, (None, len(columns)))
    lines = [dict(zip(columns, line, strict=True)) for line in table.tolist()]
    edges = np.cumsum([0, *(line.pop("rows") for line in lines)]).tolist()
    sets = members.indices("row_sets", 0, _MAX_INDEX, (edges[-1],))
    bases = members.indices("row_bases", -2 if version == 1 else 0, _MAX_INDEX, sets.shape)
    blocks = []
    for line, (start, stop) in zip(lines, pairwise(edges), strict=True):
        block = older_releases.block_of(**line, sets=sets[start:stop], bases=bases[start:stop])
        pub, kind, factor, _ = block.template
        if start == stop or pub >= len(plans) or not _has_circuit(plans[pub], kind, factor):
            raise members.damaged("a block belongs to no circuit")
        blocks.append(block)
    return blocks


def _read_jobs(
    members: Members, updates: Sequence[Members], run_data: RunData, saved: Sequence[SavedJob]
) -> list[SavedJob]:
    """Return the sampler jobs as the updates leave them, and put their samples in `run_data`."""
    listed, jobs = [index for job in saved for index in job.blocks], list(saved)
    if listed != list(range(len(run_data.blocks))) or not all(job.blocks for job in jobs):
        raise members.damaged("its jobs and blocks do not match")
    run_data.bits.update(_read_bits(members, run_data, jobs))
    for update in updates:
        number = int(update.indices("number", 0, 2**62, ()))
        try:
            job = SavedJob.model_validate_json(update.raw(MANIFEST))
        except ValidationError as error:
            raise members.damaged("an update describes no sampler job") from error
        # A copy of the run may have written an update just as another rewrote the file.
        if number < len(jobs) and job.blocks == jobs[number].blocks and not jobs[number].sampled:
            jobs[number] = job
            run_data.bits.update(_read_bits(update, run_data, [job]))
    return jobs


def _read_bits(
    members: Members, run_data: RunData, jobs: Sequence[SavedJob]
) -> dict[int, np.ndarray]:
    shapes = {i: run_data.bits_shape(i) for job in jobs if job.sampled for i in job.blocks}
    bits = members.array("bits", "u1", (None,))
    sizes = list(map(math.prod, shapes.values()))
    if sum(sizes) != len(bits):
        raise members.damaged(
            f"it claims a size of {sum(sizes):,} bytes of samples, and has {len(bits):,}"
        )
    pairs = zip(shapes.items(), np.split(bits, np.cumsum(sizes, dtype=int)), strict=False)
    return {index: own.reshape(shape) for (index, shape), own in pairs}


def _read_pubs(members: Members, count: int) -> PackedPubs:
    values = [members.array(f"pub{i}/values", "<f8", (None, None)) for i in range(count)]
    return PackedPubs(members.raw("circuits.qpy"), values)
