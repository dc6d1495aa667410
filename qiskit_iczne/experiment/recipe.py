"""One PUB, checked and ready to be turned into rows."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BindingsArray, SamplerPub
from qiskit.transpiler import Target

from ..analysis.design import CALIBRATION, INVERTED, Design, calibration_patterns, group_by
from ..options import ICZNEOptions
from .family import TYPICAL_SECONDS, Family, Style
from .ledger import Block
from .products import Bindings
from .template import FLIP, Template

#: IBM's default pause between shots, the readout, and the pulses of a slot.
_REP_DELAY, _READOUT_SECONDS, _SLOT_SECONDS = 250e-6, 2e-6, 7e-8


def derive_seed(*parts: object) -> int:
    """Return a seed that depends on all the parts, and is the same in every process."""
    digest = hashlib.blake2b(digest_size=8)
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return int.from_bytes(digest.digest()) >> 1


def make_style(qubits: tuple[int, ...], axes: np.ndarray, options: ICZNEOptions) -> Style:
    """Return the style of a PUB's templates, given the axes of its bases."""
    final = qubits
    if not options.twirl and options.readout == "none":
        # Nothing calibrates a slot's noise away, so add only those that turn a qubit.
        final = tuple(np.array(qubits, int)[(axes > 1).any(axis=0)].tolist())
    uniform = options.method == "auto"
    return Style(qubits, final, options.twirl, options.twirl_neighbors, uniform, options.seed or 0)


@dataclass
class Source:
    """What the user gave for a PUB. An unfinished run saves it, to build the rest from.

    Attributes:
        values: Shape (sets, parameters).
        seed: Fixes its twirls and simulated samples.
        calibration_seed: The same for its calibration, which does not depend on the circuit.
    """

    circuit: QuantumCircuit
    values: np.ndarray
    seed: int
    calibration_seed: int


@dataclass
class Recipe:
    """Builds the sampler PUBs of one PUB."""

    source: Source
    family: Family
    target: Target | None
    options: ICZNEOptions

    @cached_property
    def bindings(self) -> Bindings:
        """The user's parameter values."""
        return Bindings(self.source.circuit.parameters, self.source.values)

    @cached_property
    def _layer_seconds(self) -> float:
        return self.family.mean_property(self.target, "duration", TYPICAL_SECONDS) + _SLOT_SECONDS

    def template(self, design: Design, factor: int, basis: int) -> Template:
        """Return the template for the rows of a factor and basis."""
        if basis == CALIBRATION:
            return self.family.calibration()
        return self.family.template(design.settings.noise_factors[factor], basis == INVERTED)

    def row_cost(self, design: Design, factor: int, basis: int) -> np.ndarray:
        """Return one row's executions, control instructions and estimated seconds."""
        template, shots = self.template(design, factor, basis), design.settings.shots_per_twirl
        pause = (self.options.execution.rep_delay or _REP_DELAY) + _READOUT_SECONDS
        seconds = shots * (pause + template.depth * self._layer_seconds)
        return np.array([shots, template.instructions, seconds])

    def seed_of(self, block: Block) -> int:
        """Return the seed that a template's blocks share within one round."""
        base = self.source.calibration_seed if block.kind == CALIBRATION else self.source.seed
        return derive_seed(base, block.round, block.factor, block.kind)

    def sampler_pubs(
        self, design: Design, blocks: Sequence[Block], salt: int = 0
    ) -> list[SamplerPub]:
        """Return the sampler PUB of each block, which must all belong to one round."""
        axes, settings = design.observables.axes, design.settings
        pubs: dict[int, SamplerPub] = {}
        shared: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        factors, kinds = np.array([(block.factor, block.kind) for block in blocks]).T
        # A factor's inverted circuit sorts before its expectation circuit.
        for (factor, kind), members in group_by(factors, kinds):
            template = self.template(design, factor, kind)
            sets = np.concatenate([blocks[i].sets for i in members])
            bases = np.concatenate([blocks[i].bases for i in members])
            rng = np.random.default_rng([self.seed_of(blocks[members[0]]), salt])
            drawn = template.sites.sample(len(sets), rng)
            if kind == CALIBRATION:
                endings = FLIP * calibration_patterns(sets, len(settings.qubits))
                sets = np.zeros_like(sets)
            elif kind == INVERTED:
                endings = np.zeros((len(sets), len(settings.qubits)), np.uint8)
                shared[factor] = sets, drawn
            else:
                endings = axes[bases]
                if settings.method == "fidelity":
                    drawn = _twirls_of_inverted(sets, bases, *shared[factor])
            values = template.values(self.bindings, sets, endings, drawn)
            edges = np.cumsum([len(blocks[i].sets) for i in members])[:-1]
            for i, part in zip(members.tolist(), np.split(values, edges), strict=True):
                bound = BindingsArray({template.names: part}, shape=len(part))
                pubs[i] = SamplerPub(template.circuit, bound, settings.shots_per_twirl)
        return [pubs[i] for i in range(len(blocks))]


def _twirls_of_inverted(
    sets: np.ndarray, bases: np.ndarray, inverted_sets: np.ndarray, drawn: np.ndarray
) -> np.ndarray:
    """Give row i of each basis the twirl of U in row i of the inverted circuit, as in the paper.

    U's layers come first in the inverted circuit, so its draws are the first columns.
    """
    rows_of = dict(group_by(inverted_sets))
    partner = np.empty(len(sets), int)
    for (number, _), rows in group_by(sets, bases):
        partner[rows] = rows_of[number,]
    return drawn[partner]
