"""What the options of Runtime's Estimator mean here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from pydantic import BaseModel

#: Runtime's options that are ours under another name.
ALIASES = {
    "resilience.zne.noise_factors": "noise_factors",
    "twirling.num_randomizations": "num_twirls",
    "twirling.enable_gates": "twirl",
    "simulator.seed_simulator": "seed",
}
_METHOD = "choose the extrapolation with method='auto', 'fidelity' or 'standard'"
_ALWAYS = "ZNE is always on, and data.evs_noise_factors holds the values before it; " + _METHOD
_READOUT = "readout is corrected by calibration; set readout='auto', 'm3', 'tensored' or 'none'"
#: Runtime's other options: the values that ask for what we do anyway, and our equivalent.
_FIXED: dict[str, tuple[tuple[Any, ...], str]] = {
    "resilience_level": ((2,), _ALWAYS + ", and the readout correction with readout"),
    "resilience.zne_mitigation": ((True,), _ALWAYS),
    "resilience.measure_mitigation": ((True,), _READOUT),
    "resilience.measure_noise_learning": ((), _READOUT),
    "resilience.pec_mitigation": ((False,), "there is no PEC; " + _METHOD),
    "resilience.pec": ((), "there is no PEC; " + _METHOD),
    "resilience.layer_noise_learning": ((), "inverted circuits measure the noise; " + _METHOD),
    "resilience.layer_noise_model": ((), "inverted circuits measure the noise; " + _METHOD),
    "resilience.zne.extrapolator": ((), _METHOD),
    "resilience.zne.extrapolated_noise_factors": (("auto",), "plot_extrapolation draws the fit"),
    "resilience.zne.amplifier": (("gate_folding",), "gates are folded at noise_factors"),
    "twirling.enable_measure": ((False,), _READOUT),
    "twirling.shots_per_randomization": (("auto",), "set num_twirls and default_shots"),
    "twirling.strategy": ((), "set twirl_neighbors"),
    "twirling.group": (("pauli",), "twirl=True twirls with Paulis"),
    "simulator.noise_model": ((), "pass AerSimulator(noise_model=...) as the mode"),
    "simulator.layer_noise_model": ((), "pass AerSimulator(noise_model=...) as the mode"),
    "seed_estimator": ((), "set seed"),
}
_PATHS = (*ALIASES, *_FIXED)


def is_group(path: str) -> bool:
    """Tell whether a dotted path holds further Runtime options."""
    return any(known.startswith(path + ".") for known in _PATHS)


def is_runtime_option(path: str) -> bool:
    """Tell whether a dotted path is an option of Runtime's alone, or a group of them."""
    return path in _PATHS or is_group(path)


def as_dict(options: Any) -> Any:
    """Return what was set in one of Runtime's option objects, new or legacy, as nested dicts."""
    if isinstance(options, BaseModel):
        return options.model_dump(exclude_defaults=True)
    if not is_dataclass(options):
        return options
    values = {field.name: as_dict(getattr(options, field.name)) for field in fields(options)}
    return {
        name: value
        for name, value in values.items()
        if not name.startswith("_")
        and value is not None
        and type(value).__name__ != "UnsetType"
        and not (isinstance(value, dict) and not value)
    }


def translate(path: str, value: Any) -> dict[str, Any]:
    """Return the options of ours that a Runtime option sets.

    Raises:
        ValueError: If it conflicts with IC-ZNE. The message names our equivalent.
    """
    value = as_dict(value)
    if is_group(path) and isinstance(value, Mapping):
        parts = [translate(f"{path}.{name}", inner) for name, inner in value.items()]
        return {name: inner for part in parts for name, inner in part.items()}
    if path not in _PATHS:
        raise ValueError(f"Unknown option {path}={value!r}. See ICZNEOptions for the choices.")
    if value is None and ALIASES.get(path) != "seed":
        return {}
    if path in ALIASES:
        return {ALIASES[path]: value}
    harmless, equivalent = _FIXED[path]
    if value not in harmless:
        raise ValueError(f"Runtime's option {path}={value!r} does not apply here: {equivalent}.")
    return {}


def look_up(path: str, options: Any, update: Callable[..., None]) -> Any:
    """Return a Runtime option's value, or an object that stands for its group."""
    if is_group(path):
        return _Group(path, options, update)
    if path in ALIASES:
        return getattr(options, ALIASES[path])
    if path in _FIXED:
        return next(iter(_FIXED[path][0]), None)
    raise AttributeError(f"Unknown option {path}.")


class _Group:
    """Lets ``options.resilience.zne.noise_factors = ...`` reach our own options."""

    def __init__(self, path: str, options: Any, update: Callable[..., None]) -> None:
        vars(self).update(_path=path, _options=options, _update=update)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return look_up(f"{self._path}.{name}", self._options, self._update)

    def __setattr__(self, name: str, value: Any) -> None:
        self._update(**translate(f"{self._path}.{name}", value))
