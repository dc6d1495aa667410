"""What a file holds of a run, and how a run is written to one."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_type_hints

import numpy as np
from pydantic import BaseModel, create_model
from qiskit import QuantumCircuit, qpy
from qiskit.primitives import PrimitiveResult

from .._version import __version__
from ..data import Plan, RunData
from ..options import ICZNEOptions
from ..options.runtime import KEPT
from .archive import MANIFEST, append_members, pack_members, write_members

FORMAT = "qiskit_iczne.run"
VERSION = 3
#: The columns of the table of blocks.
BLOCK_COLUMNS = ("pub", "round", "batch", "cycle", "kind", "factor", "variant", "rows")
#: The columns of the table of rows that a PUB recalled from earlier calls.
RECALLED_COLUMNS = ("cycles", "kinds", "factors", "sets", "bases")
#: The fields of a `Plan` that are saved as arrays. The others are its settings in the manifest.
ARRAY_FIELDS = (
    "observables",
    "light_cones",
    "set_of",
    "observable_of",
    "mid_circuit",
    "arrays",
    "recalled",
)
#: Stands before the name of each of `Plan.arrays`.
ARRAY_PREFIX = "array_"
#: Checks and converts those settings.
Settings = create_model(  # type: ignore[call-overload]
    "Settings",
    **{
        name: (kind, ...) for name, kind in get_type_hints(Plan).items() if name not in ARRAY_FIELDS
    },
)


class SavedPub(BaseModel):
    """One PUB in the manifest. Once there is a result, it has that result's fields and metadata."""

    settings: Settings  # type: ignore[valid-type]
    fields: list[str]
    metadata: dict[str, Any] | None


class SavedSubmission(BaseModel):
    """One request to run a sampler job. `Submission` describes the fields."""

    tag: str | None = None
    job_id: str | None
    allowed: int | None = None
    charged: float | None = None
    failure: str | None = None


class SavedJob(SavedSubmission):
    """One sampler job, with the fields of its latest submission. See `SamplerJob` for the rest."""

    blocks: list[int]
    sampled: bool
    seconds: float | None = None
    earlier: list[SavedSubmission] = []
    attempts: int = 0


class SavedPlace(BaseModel):
    """Where on IBM's service a run's jobs go.

    Attributes:
        instance: The IBM Cloud instance.
        session_id: The session or batch, if there is one.
        fractional_gates: Whether the backend was fetched with them.
    """

    instance: str | None
    session_id: str | None
    fractional_gates: bool


class JobUpdate(NamedTuple):
    """The news of one sampler job: its place among the run's, its state, and any samples."""

    number: int
    job: SavedJob
    bits: Sequence[np.ndarray]


class Manifest(BaseModel):
    """The JSON member of a file."""

    format: str
    version: int
    written_by: str
    job_id: str
    backend: str | None
    calibration_id: str | None = None
    place: SavedPlace | None = None
    options: dict[str, Any]
    complete: bool
    cancelled: bool = False
    pubs: list[SavedPub]
    parts: list[SavedJob]


@dataclass(frozen=True)
class PackedPubs:
    """The user's circuits in QPY, and their parameter values. Only a resumed run decodes them."""

    circuits: bytes
    values: list[np.ndarray]

    @classmethod
    def of(cls, sources: Sequence[tuple[QuantumCircuit, np.ndarray]]) -> PackedPubs:
        """Pack each PUB's circuit and values."""
        circuits = [circuit.copy() for circuit, _ in sources]
        for circuit in circuits:
            circuit.metadata = {}  # QPY takes JSON only, and the plan has a copy.
        qpy.dump(circuits, buffer := io.BytesIO())
        return cls(buffer.getvalue(), [values for _, values in sources])

    def unpack(self) -> list[tuple[QuantumCircuit, np.ndarray]]:
        """Return each PUB's circuit and values."""
        return list(zip(qpy.load(io.BytesIO(self.circuits)), self.values, strict=True))


@dataclass(eq=False, kw_only=True)
class SavedRun:
    """A run as plain data.

    Attributes:
        job_id: The id of its `ICZNEJob`.
        backend_name: The device that it must stay on, if that has a name.
        calibration_id: The calibration of the backend that it runs with, if one was chosen.
        place: Where it runs on the service. None elsewhere, and in the files of older releases.
        cancelled: Whether the user has cancelled it, and not resumed it since.
        complete: Whether no further round will follow.
        packed: What is needed to build the remaining circuits. None once every shot is in.
        result: None until it has been computed.
    """

    job_id: str
    backend_name: str | None
    calibration_id: str | None
    options: ICZNEOptions
    run_data: RunData
    complete: bool
    place: SavedPlace | None = None
    cancelled: bool = False
    jobs: Sequence[SavedJob] = ()
    packed: PackedPubs | None = None
    result: PrimitiveResult | None = None


def write_run(run: SavedRun, path: str | os.PathLike[str] | io.BytesIO) -> None:
    """Write a run to a file, atomically."""
    members: dict[str, bytes | np.ndarray] = {MANIFEST: _manifest(run).model_dump_json().encode()}
    members |= _block_members(run.run_data)
    for i, plan in enumerate(run.run_data.plans):
        arrays = _plan_members(plan)
        if run.result is not None:
            arrays |= dict(run.result[i].data.items())
        if run.packed is not None:
            arrays["values"] = run.packed.values[i].astype("<f8")
        members |= {f"pub{i}/{name}": array for name, array in arrays.items()}
    if run.packed is not None:
        members["circuits.qpy"] = run.packed.circuits
    if isinstance(path, io.BytesIO):
        pack_members(members, path)
    else:
        write_members(members, path)


def append_update(update: JobUpdate, path: str | os.PathLike[str]) -> None:
    """Add the news of one sampler job to the end of a saved run, and leave the rest as it is."""
    members: dict[str, bytes | np.ndarray] = {
        MANIFEST: update.job.model_dump_json().encode(),
        "number": np.array(update.number, "<i8"),
        "bits": _joined_bits(update.bits),
    }
    append_members(members, path)


def _joined_bits(blocks: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.uint8), *(bits.ravel() for bits in blocks)])


def _manifest(run: SavedRun) -> Manifest:
    pubs = [
        SavedPub(
            settings={name: it for name, it in vars(plan).items() if name not in ARRAY_FIELDS},
            fields=[] if run.result is None else list(run.result[i].data),
            metadata=None if run.result is None else run.result[i].metadata,
        )
        for i, plan in enumerate(run.run_data.plans)
    ]
    return Manifest(
        format=FORMAT,
        version=VERSION,
        written_by=__version__,
        job_id=run.job_id,
        backend=run.backend_name,
        calibration_id=run.calibration_id,
        options=run.options.model_dump(mode="json", exclude_defaults=True, exclude={KEPT}),
        complete=run.complete,
        place=run.place,
        cancelled=run.cancelled,
        pubs=pubs,
        parts=list(run.jobs),
    )


def _integers(parts: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *parts]).astype("<i8")


def _plan_members(plan: Plan) -> dict[str, np.ndarray]:
    observables = plan.observables
    matrix = plan.observables.coefficients.tocoo()
    mid_circuit = {} if plan.mid_circuit is None else vars(plan.mid_circuit)
    optional = {f"exposure_{name}": array.astype("<f8") for name, array in mid_circuit.items()}
    optional |= {ARRAY_PREFIX + name: array.astype("<f8") for name, array in plan.arrays.items()}
    if (rows := plan.recalled) is not None:
        table = np.column_stack([getattr(rows, name) for name in RECALLED_COLUMNS])
        optional |= {"recalled_rows": table.astype("<i8"), "recalled_bits": rows.bits}
    return optional | {
        "terms": observables.terms,
        "bases": observables.bases.astype("<i8"),
        "coefficients": matrix.data.astype("<f8"),
        "coefficient_observables": matrix.row.astype("<i8"),
        "coefficient_terms": matrix.col.astype("<i8"),
        "constants": observables.constants.astype("<f8"),
        "light_cones": plan.light_cones,
        "set_of": plan.set_of.astype("<i8"),
        "observable_of": plan.observable_of.astype("<i8"),
    }


def _block_members(run_data: RunData) -> dict[str, np.ndarray]:
    lines = (
        vars(block) | block.template._asdict() | {"batch": block.job, "rows": len(block.sets)}
        for block in run_data.blocks
    )
    table = [[line[name] for name in BLOCK_COLUMNS] for line in lines]
    return {
        "blocks": np.array(table, "<i8").reshape(-1, len(BLOCK_COLUMNS)),
        "row_sets": _integers(block.sets for block in run_data.blocks),
        "row_bases": _integers(block.bases for block in run_data.blocks),
        "bits": _joined_bits(run_data.bits[i] for i in sorted(run_data.bits)),
    }
