"""What a file holds of a run, and the layout of its manifest and tables."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel, field_validator
from qiskit import qpy
from qiskit.primitives import PrimitiveResult

from .. import older_releases
from ..data import PubInput, PubSettings, RunData
from ..options import ICZNEOptions

FORMAT = "qiskit_iczne.run"
VERSION = 2
#: The columns of the table of blocks, and of the table of recalled rows.
BLOCK_COLUMNS = ("pub", "round", "batch", "cycle", "kind", "factor", "variant", "rows")
RECALLED_COLUMNS = ("cycles", "kinds", "factors", "sets", "bases")


class SavedPub(BaseModel):
    """One PUB in the manifest. It has `seeds` until it is finished, and then `metadata`."""

    settings: PubSettings
    seeds: tuple[int, int] | None
    metadata: dict[str, Any] | None

    @field_validator("settings", mode="before")
    @classmethod
    def _upgraded(cls, settings: Any) -> Any:
        return older_releases.upgrade_settings(settings) if isinstance(settings, dict) else settings


class SavedJob(BaseModel):
    """One sampler job in the manifest. A `tag` without a `job_id` got no answer."""

    blocks: list[int]
    job_id: str | None
    sampled: bool
    tag: str | None = None


class Manifest(BaseModel):
    """The JSON member of a file."""

    format: str
    version: int
    written_by: str
    job_id: str
    backend: str | None
    calibration_id: str | None = None
    options: dict[str, Any]
    complete: bool
    pubs: list[SavedPub]
    parts: list[SavedJob]


@dataclass(frozen=True)
class PackedInputs:
    """What the user gave, with the circuits still in QPY. Only a resumed run decodes them."""

    circuits: bytes
    values: list[np.ndarray]
    seeds: list[Any]

    @classmethod
    def of(cls, pub_inputs: Sequence[PubInput]) -> PackedInputs:
        """Pack the inputs of a run."""
        circuits = [pub_input.circuit.copy() for pub_input in pub_inputs]
        buffer = io.BytesIO()
        for circuit in circuits:
            circuit.metadata = {}  # QPY takes JSON only, and the settings have a copy.
        qpy.dump(circuits, buffer)
        seeds = [(pub_input.seed, pub_input.calibration_seed) for pub_input in pub_inputs]
        return cls(buffer.getvalue(), [pub_input.values for pub_input in pub_inputs], seeds)

    def __call__(self) -> list[PubInput]:
        """Unpack them."""
        pubs = zip(qpy.load(io.BytesIO(self.circuits)), self.values, self.seeds, strict=True)
        return [PubInput(circuit, values, *seeds) for circuit, values, seeds in pubs]


@dataclass(frozen=True, kw_only=True)
class SavedRun:
    """A run as plain data.

    Attributes:
        complete: Whether no further round will follow.
        inputs: None once every shot is in.
        result: None until it has been computed.
    """

    job_id: str
    backend_name: str | None
    calibration_id: str | None
    options: ICZNEOptions
    run_data: RunData
    jobs: list[SavedJob]
    complete: bool
    inputs: PackedInputs | None
    result: PrimitiveResult | None
