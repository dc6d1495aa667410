"""All that exists only for older releases: their saved runs, their pickles and their module paths.

tests/older_releases has fixtures that those releases made.
"""

import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .data import EXPECTATION, INVERTED, Block, CircuitForm, Plan, RunData, Share, TemplateKey

# Saved runs.

#: The numbers that formats 1 and 2 knew their kinds of circuit by.
_READOUT, _SKELETON, _ECHO = 2, 3, 4
#: The columns of the table of blocks in format 1.
BLOCK_COLUMNS_1 = ("pub", "round", "batch", "cycle", "factor", "rows")
#: How the names of a result's fields begin, in formats 1 and 2. No other array's name does so.
_FIELDS = ("evs", "stds", "reliable", "p0", "error_strengths", "ensemble_")
#: The settings that were added after the first release, with the values that it worked by.
_LATER_SETTINGS = {
    "dry_run": False,
    "dynamic": False,
    "extrapolated_noise_factors": None,
    "extrapolators": 1,
}


def upgrade_manifest(
    manifest: dict[str, Any], members: Callable[[str], list[str]]
) -> dict[str, Any]:
    """Return a manifest with its PUBs as format 3 has them. `members` lists a folder's arrays."""
    if (version := manifest.get("version")) not in (1, 2):
        return manifest
    pubs = [
        {
            "settings": _upgrade_settings(
                pub["settings"], i, pub["seeds"], manifest["options"], version
            ),
            "fields": [n for n in members(f"pub{i}/") if n.startswith(_FIELDS)],
            "metadata": pub["metadata"],
        }
        for i, pub in enumerate(manifest["pubs"])
    ]
    return manifest | {"pubs": pubs}


def _upgrade_settings(
    saved: dict[str, Any], index: int, seeds: Any, options: dict[str, Any], version: int
) -> dict[str, Any]:
    """Return the settings of PUB `index`, with all that once followed from its method's name."""
    old: dict[str, Any] = _LATER_SETTINGS | saved
    seed, readout_seed = seeds or (0, 0)
    default, profile = old["method"] == "auto", dict(old.pop("profile", None) or {})
    # Format 2 had no profile if nothing was folded, or if the run had begun in format 1.
    layers = default and (bool(profile) or (version == 2 and len(old["noise_factors"]) == 1))
    twirl = options.get("twirl", True)
    form = {
        "layers": layers,
        "uniform": default,
        "twirl": twirl,
        "neighbors": twirl and options.get("twirl_neighbors", True),
        "keep_padding": not layers and (default or not twirl or version == 1),
        "seed": 0 if layers else options.get("seed") or 0,
    }
    inverted = (
        profile.pop("inverted", True)
        and old["method"] in ("auto", "fidelity")
        and not old["dynamic"]
    )
    circuits = [EXPECTATION, INVERTED] if old.pop("has_inverted", inverted) else [EXPECTATION]
    calibrations = {}
    if (owner := old.pop("calibration")) is not None:
        calibrations[_READOUT] = {"owner": None if owner == index else owner, "seed": readout_seed}
    share = {
        "owner": old.pop("skeleton_owner", None),
        "shots_elsewhere": old.pop("shots_elsewhere", 0),
    }
    if (window := profile.pop("skeleton", None)) is not None:
        calibrations[_SKELETON] = share | {"setup": window, "seed": seed}
        circuits += [] if old["dynamic"] else [_ECHO]
    new = {"details": profile, "form": form, "circuits": circuits, "calibrations": calibrations}
    return {"paired": not default} | old | new | {"seed": seed}


def block_of(pub: int, factor: int, bases: np.ndarray, batch: int, **rest: Any) -> Block:
    """Return a block from its columns in any format. Format 1 told kinds by a negative basis."""
    kind = rest.pop("kind", {-1: INVERTED, -2: _READOUT}.get(bases.min(initial=0), EXPECTATION))
    variant = rest.pop("variant", 0)
    return Block(
        TemplateKey(pub, kind, factor, variant), job=batch, bases=np.maximum(bases, 0), **rest
    )


# Pickles. Each function takes the state of a pickled object, and returns that of today's class.


def upgrade_options(state: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Add the options that came later, and renew the defaults that have changed."""
    renewed = {"twirl", "twirl_neighbors"} - state["__pydantic_fields_set__"]
    values = {name: value for name, value in state["__dict__"].items() if name not in renewed}
    return state | {"__dict__": defaults | values}


def upgrade_pass(state: dict[str, Any]) -> dict[str, Any]:
    """Add the settings that came later."""
    later = {
        "_barriers": True,
        "_layers": False,
        "_variant": 0,
        "_trim": False,
        "_parametric": False,
        "_segment": None,
        "_lean": False,
        "_events": False,
        "_seed": None,
        "_home_process": None,
    }
    return later | state


def upgrade_estimator(state: dict[str, Any], new_memory: Callable[[], Any]) -> dict[str, Any]:
    """Add what an estimator keeps between calls."""
    return {"_told": set(), "_memory": new_memory()} | state


def upgrade_experiment(state: dict[str, Any]) -> dict[str, Any]:
    """Rebuild the plans and blocks. An experiment builds no more circuits, so it needs no form."""
    old = state.pop("_ledger", state.get("_run_data"))
    if not isinstance(old, SimpleNamespace):
        return state
    plans = []
    for index, info in enumerate(vars(old).get("designs") or vars(old).get("infos", ())):
        arrays = dict(vars(info))
        saved = vars(arrays.pop("settings"))
        saved["profile"] = saved.get("profile") and vars(saved["profile"])
        new = _upgrade_settings(saved, index, None, {}, version=2)
        new["calibrations"] = {
            number: Share(**share) for number, share in new["calibrations"].items()
        }
        new["form"] = CircuitForm(**new["form"])
        plans.append(Plan(**new, **arrays))
    return state | {"_run_data": RunData(plans, [block_of(**vars(block)) for block in old.blocks])}


# Module paths.

#: The modules that are gone: all of the first release, and those of the second that pickles or
#: public names refer to. Parents come before their children.
_GONE = {
    "": "runtime_options",
    "analysis": "decay design diagnostics fidelity measured methods noise "
    "noise.strength noise_axis readout results spectrum standard strength terms",
    "circuits": "cache",
    "data": "observables pub run samples",
    "execution": "archive local noise saved",
    "experiment": "adaptive allocation budget checks experiment family ledger "
    "observables planning products recipe schedule template",
    "passes": "gate_set inverses one_qubit operations twirl_plan twirl_sets",
}
#: The classes whose pickles `upgrade_experiment` reads as plain attributes.
_PLAIN = "Block CircuitProfile Design Ledger PubInfo PubSettings RowBlock RunData Settings"
_REPLACED = dict.fromkeys(_PLAIN.split(), SimpleNamespace) | {"CircuitKind": int}


def _find(name: str) -> Any:
    """Return what a module that is gone had under a name, wherever in the package that is now."""
    name = "TemplateCache" if name == "FamilyCache" else name
    modules = (it for path, it in list(sys.modules.items()) if path.startswith(f"{__package__}."))
    for place in (_REPLACED, *map(vars, modules)):
        if name in place and not name.startswith("_"):
            return place[name]
    raise AttributeError(f"{name} is no longer part of {__package__}.")


def alias_moved_modules() -> None:
    """Let imports and pickles find things under their earlier paths."""
    for folder, names in _GONE.items():
        for name in names.split():
            alias = ModuleType(".".join(filter(None, (__package__, folder, name))))
            vars(alias)["__getattr__"] = _find
            sys.modules[alias.__name__] = alias
            parent, _, last = alias.__name__.rpartition(".")
            setattr(sys.modules[parent], last, alias)
