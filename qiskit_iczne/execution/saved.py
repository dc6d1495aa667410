"""The format of a saved run. docs/saved-runs.md describes it."""

from __future__ import annotations

import io
import json
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError
from qiskit import qpy
from qiskit.primitives import DataBin, PrimitiveJob, PubResult
from qiskit_ibm_runtime.results import EstimatorPubResult
from scipy.sparse import csr_array

from .._version import __version__
from ..analysis.results import field_shapes, primitive_result
from ..circuits.recipe import Source
from ..data import (
    NO_JOB,
    Block,
    CircuitKind,
    Design,
    Exposure,
    Observables,
    Profile,
    Samples,
    Settings,
    group_by,
)
from ..experiment.ledger import Ledger
from ..older_releases import FIELDS_OF_FORMAT_1, block_of_format_1
from ..options import ICZNEOptions
from ..runtime_options import KEPT
from .archive import MANIFEST, Members, write_members
from .backends import BackgroundJob
from .part import Part
from .run import Run

FORMAT, VERSION = "qiskit_iczne.run", 2
_MAX_INDEX = 2**31


class _Pub(BaseModel):
    settings: Settings
    seeds: tuple[int, int] | None
    metadata: dict[str, Any] | None


class _Part(BaseModel):
    blocks: list[int]
    job_id: str | None
    sampled: bool
    tag: str | None = None


class _Manifest(BaseModel):
    format: str
    version: int
    written_by: str
    job_id: str
    backend: str | None
    calibration_id: str | None = None
    options: dict[str, Any]
    complete: bool
    pubs: list[_Pub]
    parts: list[_Part]


@dataclass(frozen=True)
class _PackedSources:
    """The sources, with their circuits still in QPY. Only a resumed run has to decode them."""

    circuits: bytes
    values: list[np.ndarray]
    seeds: list[Any]

    @classmethod
    def of(cls, run: Run) -> _PackedSources:
        if isinstance(run.sources, cls):
            return run.sources
        sources, buffer = run.sources(), io.BytesIO()
        circuits = [source.circuit.copy() for source in sources]
        for circuit in circuits:
            circuit.metadata = {}  # QPY takes JSON only, and the settings have a copy.
        qpy.dump(circuits, buffer)
        seeds = [(source.seed, source.calibration_seed) for source in sources]
        return cls(buffer.getvalue(), [source.values for source in sources], seeds)

    def __call__(self) -> list[Source]:
        parts = zip(qpy.load(io.BytesIO(self.circuits)), self.values, self.seeds, strict=True)
        return [Source(circuit, values, *seeds) for circuit, values, seeds in parts]


def _integers(parts: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *parts]).astype("<i8")


def _design_members(design: Design) -> dict[str, np.ndarray]:
    observables, matrix = design.observables, design.observables.coefficients.tocoo()
    exposure = {} if design.exposure is None else vars(design.exposure)
    optional = {f"exposure_{name}": array.astype("<f8") for name, array in exposure.items()}
    if (rows := design.recalled) is not None:
        table = np.column_stack([rows.cycles, rows.kinds, rows.factors, rows.sets, rows.bases])
        optional |= {"recalled_rows": table.astype("<i8"), "recalled_bits": rows.bits}
    return optional | {
        "terms": observables.terms,
        "bases": observables.bases.astype("<i8"),
        "coefficients": matrix.data.astype("<f8"),
        "coefficient_observables": matrix.row.astype("<i8"),
        "coefficient_terms": matrix.col.astype("<i8"),
        "constants": observables.constants.astype("<f8"),
        "light_cones": design.light_cones,
        "set_of": design.set_of.astype("<i8"),
        "observable_of": design.observable_of.astype("<i8"),
    }


def write(run: Run, job_id: str, path: str | os.PathLike[str]) -> None:
    """Save a run."""
    write_members(members_of(run, job_id), path)


def members_of(run: Run, job_id: str) -> dict[str, Any]:
    """Return the members of a run's file."""
    with run.lock:
        ledger = Ledger(list(run.ledger.designs), list(run.ledger.blocks), dict(run.ledger.bits))
        complete, result, parts = run.complete, run.result, []
        for part in run.parts:
            sampled = part.blocks[0] in ledger.bits
            # A job that lives in this process cannot be found again, so it counts as not submitted.
            lasting = sampled or not isinstance(part.job, BackgroundJob | PrimitiveJob)
            job = part.job_id if lasting else None
            parts.append(_Part(blocks=part.blocks, job_id=job, sampled=sampled, tag=part.tag))
    sources = None if complete and all(part.sampled for part in parts) else _PackedSources.of(run)
    blocks = ledger.blocks
    table = [(b.pub, b.round, b.batch, b.cycle, *b.template, len(b.sets)) for b in blocks]
    bits = [ledger.bits[i].ravel() for i in sorted(ledger.bits)]
    members: dict[str, Any] = {
        "blocks": np.array(table, "<i8").reshape(-1, 8),
        "row_sets": _integers(block.sets for block in blocks),
        "row_bases": _integers(block.bases for block in blocks),
        "bits": np.concatenate([np.zeros(0, np.uint8), *bits]),
    }
    pubs = []
    for i, design in enumerate(ledger.designs):
        arrays = _design_members(design) | ({} if result is None else dict(result[i].data.items()))
        if sources is not None:
            arrays["values"] = sources.values[i].astype("<f8")
        members |= {f"pub{i}/{name}": array for name, array in arrays.items()}
        metadata = None if result is None else result[i].metadata
        seeds = None if sources is None else sources.seeds[i]
        pubs.append(_Pub(settings=design.settings, seeds=seeds, metadata=metadata))
    if sources is not None:
        members["circuits.qpy"] = sources.circuits
    manifest = _Manifest(
        format=FORMAT,
        version=VERSION,
        written_by=__version__,
        job_id=job_id,
        backend=run.backend_name,
        calibration_id=run.calibration_id,
        options=run.options.model_dump(mode="json", exclude_defaults=True, exclude={KEPT}),
        complete=complete,
        pubs=pubs,
        parts=parts,
    )
    return {MANIFEST: manifest.model_dump_json().encode(), **members}


def _read_manifest(members: Members, path: object) -> tuple[_Manifest, ICZNEOptions]:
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
        manifest = _Manifest.model_validate(raw)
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


def _plausible(profile: Profile | None) -> bool:
    if profile is None:
        return True
    start, stop = profile.skeleton or (0, 1)
    shares = 0 <= profile.late_start < math.inf and 0 <= profile.largest_layer <= 1
    return (
        shares and 0 < profile.rate < math.inf and 0 <= start < stop <= profile.depth < _MAX_INDEX
    )


def _read_design(members: Members, prefix: str, settings: Settings, index: int) -> Design:
    factors, width = settings.noise_factors, len(settings.qubits)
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
    exposure = None
    if settings.dynamic and len(terms) and set_of.size:
        shapes = {"readings": terms.shape, "others": (len(terms),), "reported": (width,)}
        arrays = {n: members.array(f"{prefix}exposure_{n}", "<f8", s) for n, s in shapes.items()}
        exposure = Exposure(**arrays)
    recalled = _read_recalled(members, prefix, settings)
    return Design(settings, observables, cones, set_of, observable_of, exposure, recalled)


def _read_recalled(members: Members, prefix: str, settings: Settings) -> Samples | None:
    if f"{prefix}recalled_rows.npy" not in members:
        return None
    runs, kinds, factors, sets, bases = members.indices(
        f"{prefix}recalled_rows", 0, _MAX_INDEX, (None, 5)
    ).T
    shape = len(runs), settings.shots_per_twirl, -(-len(settings.qubits) // 8)
    bits = members.array(f"{prefix}recalled_bits", "u1", shape)
    for (kind, factor), _ in group_by(kinds, factors):
        shared = kind in (CircuitKind.CALIBRATION, CircuitKind.SKELETON)
        if not shared or factor not in settings.factors_of(CircuitKind(kind)):
            raise members.damaged("a recalled row belongs to no circuit")
    return Samples(sets, kinds, factors, bases, runs, np.full(len(runs), NO_JOB), bits)


def _read_blocks(members: Members, designs: list[Design], version: int) -> list[Block]:
    table = members.indices("blocks", 0, _MAX_INDEX, (None, 6 if version == 1 else 8))
    sets = members.indices("row_sets", 0, _MAX_INDEX, (int(table[:, -1].sum()),))
    bases = members.indices("row_bases", -2 if version == 1 else 0, _MAX_INDEX, sets.shape)
    blocks, start = [], 0
    stray = members.damaged("a block belongs to no circuit")
    for pub, round_, batch, cycle, *template, size in table.tolist():
        rows, start = slice(start, start + size), start + size
        if not size or pub >= len(designs) or (version > 1 and template[0] >= len(CircuitKind)):
            raise stray
        if version == 1:
            block = block_of_format_1(
                pub, round_, batch, cycle, template[0], sets[rows], bases[rows]
            )
        else:
            kind, factor, variant = CircuitKind(template[0]), template[1], template[2]
            block = Block(pub, round_, batch, cycle, kind, factor, variant, sets[rows], bases[rows])
        if block.factor not in designs[pub].settings.factors_of(block.kind):
            raise stray
        blocks.append(block)
    return blocks


def _read_result(members: Members, prefix: str, design: Design, metadata: Any) -> PubResult:
    if not isinstance(metadata.get("reasons"), list):
        raise members.damaged("a result has no reasons")
    shape, settings = design.set_of.shape, design.settings
    data = {
        name: members.array(prefix + name, "?" if name == "reliable" else "<f8", (*shape, *axes))
        for name, axes in field_shapes(settings, settings.method).items()
        if "resilience" in metadata or name in FIELDS_OF_FORMAT_1
    }
    return EstimatorPubResult(DataBin(**data, shape=shape), metadata)


def read(path: str | os.PathLike[str] | io.BytesIO) -> tuple[Run, str]:
    """Return a saved run, not yet attached to a service, and its job id."""
    members = Members(path)
    manifest, options = _read_manifest(members, path)
    pubs = {f"pub{i}/": pub for i, pub in enumerate(manifest.pubs)}
    designs = [_read_design(members, key, pubs[key].settings, i) for i, key in enumerate(pubs)]
    ledger = Ledger(designs, _read_blocks(members, designs, manifest.version))
    listed = [index for part in manifest.parts for index in part.blocks]
    if listed != list(range(len(ledger.blocks))) or not all(part.blocks for part in manifest.parts):
        raise members.damaged("its jobs and blocks do not match")
    shapes = {
        i: ledger.bits_shape(i) for part in manifest.parts if part.sampled for i in part.blocks
    }
    bits, start = members.array("bits", "u1", (None,)), 0
    if (claimed := sum(map(math.prod, shapes.values()))) != len(bits):
        raise members.damaged(
            f"it claims a size of {claimed:,} bytes of samples, and has {len(bits):,}"
        )
    for index, shape in shapes.items():
        ledger.bits[index] = bits[start : (start := start + math.prod(shape))].reshape(shape)

    finished = manifest.complete and len(shapes) == len(ledger.blocks)
    sources = _PackedSources(b"", [], [])
    if not finished:
        values = [members.array(key + "values", "<f8", (None, None)) for key in pubs]
        if None in (seeds := [pub.seeds for pub in manifest.pubs]):
            raise members.damaged("an unfinished PUB has no seeds")
        sources = _PackedSources(members.raw("circuits.qpy"), values, seeds)
    run = Run(ledger, options, sources, manifest.backend, manifest.calibration_id)
    run.complete = manifest.complete
    run.parts = [Part(part.blocks, part.job_id, part.tag) for part in manifest.parts]
    if finished and all(pub.metadata is not None for pub in manifest.pubs):
        pairs = zip(pubs.items(), designs, strict=True)
        results = [_read_result(members, key, design, pub.metadata) for (key, pub), design in pairs]
        run.result = primitive_result(results)
    return run, manifest.job_id
