"""Where on IBM's service a run's jobs go, in a form that can be saved and found again."""

from collections.abc import Iterable
from typing import Any

from qiskit import QuantumCircuit
from qiskit_ibm_runtime import Batch, IBMBackend, IBMInputValueError, Session

from ..circuits.control_flow import every_instruction
from ..storage.format import SavedPlace
from .modes import Mode

_FRACTIONAL = {"rx", "rzz"}


def place_of(mode: Mode) -> SavedPlace | None:
    """Return the place of a mode, or None if we do not submit its jobs to the service."""
    if not mode.on_service or mode.backend is None:
        return None
    return SavedPlace(
        instance=getattr(mode.backend, "_instance", None),  # A backend has no public way to it.
        session_id=getattr(mode.session, "session_id", None),
        fractional_gates=not _FRACTIONAL.isdisjoint(mode.backend.target.operation_names),
    )


def likely_place(circuits: Iterable[QuantumCircuit], job: Any) -> SavedPlace:
    """Return the place of a run that did not save one, from its circuits and any of its jobs."""
    names = {item.name for circuit in circuits for item in every_instruction(circuit)}
    return SavedPlace(
        instance=None,
        session_id=getattr(job, "session_id", None),
        fractional_gates=not _FRACTIONAL.isdisjoint(names),
    )


def open_place(
    service: Any, place: SavedPlace, backend_name: str, calibration_id: str | None
) -> IBMBackend | Session:
    """Return the session, batch or backend of a place."""
    choices: dict[str, Any] = {"use_fractional_gates": place.fractional_gates}
    choices |= {"calibration_id": calibration_id} if calibration_id else {}
    if not place.session_id:
        choices |= {"instance": place.instance} if place.instance else {}
        return service.backend(backend_name, **choices)
    try:
        return Session.from_id(place.session_id, service, **choices)
    except IBMInputValueError:  # The id is a batch's.
        return Batch.from_id(place.session_id, service, **choices)
