"""What the options of Runtime's Estimator mean here. Each is named by its dotted path."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import reduce
from typing import Any

from pydantic import BaseModel, ValidationError
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.options_models import EstimatorOptions

#: The field of `ICZNEOptions` that stores the Runtime options which are not in `ALIASES`.
KEPT = "runtime_options"
#: Runtime's options that are ours under another name.
ALIASES = {
    "resilience.zne.noise_factors": "noise_factors",
    "resilience.zne.extrapolated_noise_factors": "extrapolated_noise_factors",
    "twirling.num_randomizations": "num_twirls",
    "twirling.shots_per_randomization": "shots_per_twirl",
    "twirling.enable_gates": "twirl",
    "simulator.seed_simulator": "seed",
}
#: The Runtime options that we obey, each with the value that describes our default behaviour.
_READ = {
    "resilience_level": 2,
    "resilience.zne_mitigation": True,
    "resilience.measure_mitigation": True,
    "resilience.pec_mitigation": False,
    "simulator.noise_model": None,
    "seed_estimator": None,
}
#: Values that ask for what we do anyway.
_HARMLESS = {
    "resilience.zne.amplifier": "gate_folding",
    "twirling.enable_measure": False,
    "twirling.group": "pauli",
    "experimental": {},
}
_LEARNING = "inverted circuits measure the noise, and no model is learned or used"
_READOUT = "readout errors are calibrated and inverted, as the option readout says"
#: What we do in place of each remaining Runtime option, by the start of the option's path.
_INSTEAD = {
    "resilience.zne.extrapolator": (
        "the option method chooses the fit, whose curve fills each extrapolator's place in "
        "evs_extrapolated"
    ),
    "resilience.zne.amplifier": "gates are folded, evenly over the circuit",
    "resilience.measure_noise_learning": _READOUT,
    "resilience.layer_noise": _LEARNING,
    "resilience.pec": "there is no PEC",
    "twirling.enable_measure": _READOUT,
    "twirling": "gates and their idle neighbours get random Paulis, as twirl_neighbors says",
    "simulator": "the simulator that is the mode runs, with its own noise",
    "": "it has no effect",
}
#: The options that only Runtime's legacy Estimator has.
_LEGACY = (
    "seed_estimator",
    "simulator.noise_model",
    "simulator.coupling_map",
    "simulator.basis_gates",
    "resilience.measure_noise_learning.shots_per_randomization",
    "resilience.layer_noise_learning.max_layers_to_learn",
    "resilience.layer_noise_learning.shots_per_randomization",
    "resilience.layer_noise_learning.num_randomizations",
    "resilience.layer_noise_learning.layer_pair_depths",
)
#: The groups and options that we have under the same name.
_SHARED = (
    "default_precision",
    "default_shots",
    "dynamical_decoupling",
    "environment",
    "execution",
    "max_execution_time",
)


def _leaves(group: BaseModel, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in type(group).model_fields:
        if isinstance(value := getattr(group, name), BaseModel):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


#: Every Runtime option that we do not have under the same name, with Runtime's default.
_DEFAULTS = dict.fromkeys(_LEGACY) | {
    path: value for path, value in _leaves(EstimatorOptions()) if not path.startswith(_SHARED)
}


def is_group(path: str) -> bool:
    """Tell whether a dotted path holds further Runtime options."""
    return any(known.startswith(path + ".") for known in _DEFAULTS)


def is_runtime_option(path: str) -> bool:
    """Tell whether a dotted path names an option that only Runtime has, or a group of them."""
    return path in _DEFAULTS or is_group(path)


def chosen(options: BaseModel) -> dict[str, Any]:
    """Return the options that were set, or changed in place, with each group as a dict."""
    defaults = type(options)()
    found = {}
    for name in type(options).model_fields:
        value = getattr(options, name)
        if isinstance(value, BaseModel):
            if (inner := chosen(value)) or name in options.model_fields_set:
                found[name] = inner
        elif name in options.model_fields_set or value != getattr(defaults, name):
            found[name] = value
    return found


def changed(options: BaseModel) -> dict[str, Any]:
    """Return the options that differ from their defaults, with each group as a dict."""
    defaults = type(options)()
    return {
        name: changed(value) if isinstance(value, BaseModel) else value
        for name, value in options
        if value != getattr(defaults, name)
    }


def as_dict(options: Any) -> Any:
    """Return what was set in one of Runtime's option objects, new or legacy, as nested dicts."""
    if isinstance(options, BaseModel):
        return chosen(options)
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


def _unknown(path: str) -> str:
    close = difflib.get_close_matches(path, _DEFAULTS, 1, cutoff=0.8)
    return f"Unknown option {path}." + (f" Did you mean {close[0]!r}?" if close else "")


def _checked(path: str, value: Any) -> Any:
    """Validate and convert a value as Runtime's own options would."""
    if path == "resilience.pec_mitigation" and value:
        raise ValueError(
            "Runtime's option resilience.pec_mitigation=True does not apply here: there is no PEC. "
            "Leave it out, and choose a fit with method='auto', 'fidelity' or 'standard'."
        )
    if path == "simulator.noise_model" and not isinstance(value, NoiseModel):
        raise ValueError(f"{path} must be a NoiseModel of Aer, not {type(value).__name__}.")
    if path.endswith("layer_noise_model"):
        return list(value) if isinstance(value, Iterator) else value
    if path in _LEGACY:
        return value
    *groups, name = path.split(".")
    group = reduce(getattr, groups, EstimatorOptions())
    try:
        setattr(group, name, value)
    except ValidationError as error:
        raise ValueError(
            f"Runtime's option {path}={value!r}: {error.errors()[0]['msg']}."
        ) from None
    return getattr(group, name)


def translate(path: str, value: Any) -> dict[str, Any]:
    """Return the options of ours that a Runtime option, or a group of them, sets.

    Raises:
        ValueError: For an unknown option, a value that Runtime refuses, or PEC.
    """
    if is_group(path) and isinstance(group := as_dict(value), Mapping):
        parts = [translate(f"{path}.{name}", inner) for name, inner in group.items()]
        kept = {key: inner for part in parts for key, inner in part.pop(KEPT, {}).items()}
        own = {name: inner for part in parts for name, inner in part.items()}
        return own | ({KEPT: kept} if kept else {})
    if is_group(path):
        raise ValueError(f"{path} is a group of options. Give a dict, not {value!r}.")
    if path not in _DEFAULTS:
        raise ValueError(_unknown(path))
    if path in ALIASES:
        return {} if value is None and ALIASES[path] != "seed" else {ALIASES[path]: value}
    return {KEPT: {path: None if value is None else _checked(path, value)}}


def replaced(kept: Mapping[str, Any]) -> list[str]:
    """Return lines that say what we do in place of those `kept` options that we do not obey."""
    paths: dict[str, list[str]] = {}
    for path, value in sorted(kept.items()):
        if path not in _READ and value is not None and value != _HARMLESS.get(path):
            instead = next(text for start, text in _INSTEAD.items() if path.startswith(start))
            paths.setdefault(instead, []).append(path)
    return [f"{', '.join(names)}: {instead}." for instead, names in paths.items()]


def look_up(path: str, options: Any) -> Any:
    """Return a Runtime option's value, or an object that stands for its group."""
    if is_group(path):
        return _Group(path, options)
    if path == "twirling.enable_gates":  # Runtime's option is never "auto".
        return options.twirls_gates
    if path in ALIASES:
        return getattr(options, ALIASES[path])
    if path not in _DEFAULTS:
        raise AttributeError(_unknown(path))
    if (value := getattr(options, KEPT).get(path)) is not None:
        return value
    switches = {
        "resilience.zne_mitigation": options.extrapolates,
        "resilience.measure_mitigation": options.corrects_readout,
    }
    return (_DEFAULTS | _HARMLESS | _READ | switches)[path]


class _Group:
    """Lets ``options.resilience.zne.noise_factors = ...`` reach our own options."""

    def __init__(self, path: str, options: Any) -> None:
        vars(self).update(_path=path, _options=options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return look_up(f"{self._path}.{name}", self._options)

    def __setattr__(self, name: str, value: Any) -> None:
        self.update(**{name: value})

    def __repr__(self) -> str:
        prefix = f"{self._path}."
        names = sorted({p[len(prefix) :].split(".")[0] for p in _DEFAULTS if p.startswith(prefix)})
        return f"{self._path}({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def update(self, **options: Any) -> None:
        """Set several options of the group."""
        self._options.update(**translate(self._path, options))

    def set_backend(self, backend: Any) -> None:
        """Simulate a device's noise, as this method of Runtime's legacy simulator options does."""
        self.update(noise_model=NoiseModel.from_backend(backend))
