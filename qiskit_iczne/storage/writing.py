"""From a run to the members of its file."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._version import __version__
from ..data import PubInfo, RunData
from ..options.runtime import KEPT
from .archive import MANIFEST
from .saved_run import (
    BLOCK_COLUMNS,
    FORMAT,
    RECALLED_COLUMNS,
    VERSION,
    Manifest,
    SavedPub,
    SavedRun,
)


def _integers(parts: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *parts]).astype("<i8")


def _pub_members(info: PubInfo) -> dict[str, np.ndarray]:
    observables = info.observables
    matrix = info.observables.coefficients.tocoo()
    mid_circuit = {} if info.mid_circuit is None else vars(info.mid_circuit)
    optional = {f"exposure_{name}": array.astype("<f8") for name, array in mid_circuit.items()}
    if (rows := info.recalled) is not None:
        table = np.column_stack([getattr(rows, name) for name in RECALLED_COLUMNS])
        optional |= {"recalled_rows": table.astype("<i8"), "recalled_bits": rows.bits}
    return optional | {
        "terms": observables.terms,
        "bases": observables.bases.astype("<i8"),
        "coefficients": matrix.data.astype("<f8"),
        "coefficient_observables": matrix.row.astype("<i8"),
        "coefficient_terms": matrix.col.astype("<i8"),
        "constants": observables.constants.astype("<f8"),
        "light_cones": info.light_cones,
        "set_of": info.set_of.astype("<i8"),
        "observable_of": info.observable_of.astype("<i8"),
    }


def _block_members(run_data: RunData) -> dict[str, np.ndarray]:
    lines = (vars(block) | {"rows": len(block.sets)} for block in run_data.blocks)
    table = [[line[name] for name in BLOCK_COLUMNS] for line in lines]
    bits = [run_data.bits[i].ravel() for i in sorted(run_data.bits)]
    return {
        "blocks": np.array(table, "<i8").reshape(-1, len(BLOCK_COLUMNS)),
        "row_sets": _integers(block.sets for block in run_data.blocks),
        "row_bases": _integers(block.bases for block in run_data.blocks),
        "bits": np.concatenate([np.zeros(0, np.uint8), *bits]),
    }


def _manifest(run: SavedRun) -> Manifest:
    pubs = [
        SavedPub(
            settings=info.settings,
            seeds=None if run.inputs is None else run.inputs.seeds[i],
            metadata=None if run.result is None else run.result[i].metadata,
        )
        for i, info in enumerate(run.run_data.infos)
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
        pubs=pubs,
        parts=run.jobs,
    )


def members_of(run: SavedRun) -> dict[str, bytes | np.ndarray]:
    """Return the members of a run's file."""
    members: dict[str, bytes | np.ndarray] = {MANIFEST: _manifest(run).model_dump_json().encode()}
    members |= _block_members(run.run_data)
    for i, info in enumerate(run.run_data.infos):
        arrays = _pub_members(info)
        if run.result is not None:
            arrays |= dict(run.result[i].data.items())
        if run.inputs is not None:
            arrays["values"] = run.inputs.values[i].astype("<f8")
        members |= {f"pub{i}/{name}": array for name, array in arrays.items()}
    if run.inputs is not None:
        members["circuits.qpy"] = run.inputs.circuits
    return members
