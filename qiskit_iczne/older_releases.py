"""All that exists only for older releases: their saved runs, pickles and module paths.

tests/older_releases has fixtures that those releases made.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .data import CircuitKind, PubInfo, PubSettings, RowBlock, RunData

# Saved runs.

#: Format 1 told these kinds of circuit by a negative basis.
_KIND_OF_BASIS = {-1: CircuitKind.INVERTED, -2: CircuitKind.CALIBRATION}
#: The fields that a result had before it had Runtime's too.
_FIRST_FIELDS = {
    "evs",
    "stds",
    "reliable",
    "evs_noise_factors",
    "stds_noise_factors",
    "p0",
    "error_strengths",
}


class BlockTable(NamedTuple):
    """How a format keeps its blocks: the columns of its table, and how a line becomes a block."""

    columns: tuple[str, ...]
    lowest_basis: int
    make_block: Callable[..., RowBlock]


def _block_of_format_1(bases: np.ndarray, **others: Any) -> RowBlock:
    kind = _KIND_OF_BASIS.get(int(bases[0]), CircuitKind.EXPECTATION)
    return RowBlock(kind=kind, variant=0, bases=np.maximum(bases, 0), **others)


#: Those of earlier formats, by their version.
BLOCK_TABLES = {
    1: BlockTable(("pub", "round", "batch", "cycle", "factor", "rows"), -2, _block_of_format_1)
}


def upgrade_settings(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a PUB's settings, with those that once followed from the name of its method."""
    method, profile = saved.get("method"), saved.get("profile")
    inverted = method in ("auto", "fidelity") and not saved.get("dynamic")
    if isinstance(profile, dict):
        inverted = inverted and profile.get("inverted", False)
    return {"has_inverted": inverted, "paired": method != "auto"} | saved


def has_field(metadata: dict[str, Any], name: str) -> bool:
    """Tell whether a saved result, which has these metadata, is recent enough to have a field."""
    return "resilience" in metadata or name in _FIRST_FIELDS


def keeps_its_padding(settings: PubSettings) -> bool:
    """A default run of format 1 goes on with the circuits that it began with."""
    return settings.method == "auto" and settings.profile is None


# Pickles. Each function takes the state of one, and returns that of today's class.


def upgrade_options(state: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Add the options that came later."""
    return state | {"__dict__": defaults | state["__dict__"]}


def upgrade_estimator(state: dict[str, Any], new_memory: Callable[[], Any]) -> dict[str, Any]:
    """Add what an estimator keeps between calls."""
    return {"_told": set(), "_memory": new_memory()} | state


def upgrade_experiment(state: dict[str, Any]) -> dict[str, Any]:
    """Rebuild the record of its circuits."""
    if (old := state.pop("_ledger", None)) is None:
        return state
    infos = [
        PubInfo(**vars(info) | {"settings": PubSettings(**upgrade_settings(vars(info.settings)))})
        for info in old.designs
    ]
    blocks = [_block_of_format_1(**vars(block)) for block in old.blocks]
    return state | {"_run_data": RunData(infos, blocks)}


# Module paths.

#: The modules that have moved, and those that hold their contents now.
_MOVED = {
    "analysis.bursts": ["analysis.noise.bursts"],
    "analysis.design": ["data"],
    "analysis.fidelity": ["methods.fidelity"],
    "analysis.fit": ["analysis.method"],
    "analysis.measured": ["analysis.noisy_values", "analysis.readout.sample_reader"],
    "analysis.methods": ["analysis.mitigation"],
    "analysis.noise_axis": ["analysis.noise.levels"],
    "analysis.standard": ["methods.standard"],
    "analysis.strength": ["analysis.noise.strength"],
    "analysis.terms": ["analysis.readout.terms"],
    "execution.archive": ["storage.archive"],
    "execution.local": ["execution.simulators.local", "execution.simulators.aer"],
    "execution.noise": ["execution.simulators.noise"],
    "execution.saved": ["storage.saved_run"],
    "experiment.adaptive": ["planning.adaptive"],
    "experiment.allocation": ["planning.allocation"],
    "experiment.budget": ["planning.budget"],
    "experiment.checks": ["planning.checks"],
    "experiment.family": ["circuits.template_set", "circuits.cache"],
    "experiment.ledger": ["data"],
    "experiment.observables": ["circuits.observables"],
    "experiment.planning": ["planning.plan"],
    "experiment.products": ["circuits.products"],
    "experiment.recipe": ["circuits.builder"],
    "experiment.schedule": ["planning.schedule"],
    "experiment.template": ["circuits.template"],
    "passes.gate_set": ["passes.rules.gate_set"],
    "passes.inverses": ["passes.rules.inverses"],
    "passes.one_qubit": ["passes.rules.one_qubit"],
    "passes.operations": ["passes.rules.operations"],
    "passes.twirl_plan": ["passes.rules.twirl_plan"],
    "passes.twirl_sets": ["passes.rules.twirl_sets"],
    "runtime_options": ["options.runtime"],
}
#: The classes that pickles know by another name.
_RENAMED = {
    "Block": "RowBlock",
    "Design": "PubInfo",
    "FamilyCache": "TemplateCache",
    "Ledger": "RunData",
    "Settings": "PubSettings",
}


def alias_moved_modules() -> None:
    """Let imports and pickles find things under their earlier paths."""
    for path, successors in _MOVED.items():
        alias = ModuleType(f"{__package__}.{path}")
        for successor in successors:
            contents = vars(import_module(f"{__package__}.{successor}"))
            vars(alias).update({name: it for name, it in contents.items() if name[0] != "_"})
        vars(alias).update(
            {old: getattr(alias, new) for old, new in _RENAMED.items() if hasattr(alias, new)}
        )
        sys.modules[alias.__name__] = alias
        parent, _, name = alias.__name__.rpartition(".")
        setattr(sys.modules[parent], name, alias)
