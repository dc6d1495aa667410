"""From one PUB's blocks of rows to sampler PUBs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BindingsArray, SamplerPub
from qiskit.transpiler import Target

from ..data import (
    CircuitKind,
    PubInfo,
    PubInput,
    RowBlock,
    TemplateKey,
    calibration_patterns,
    group_by,
)
from ..methods import METHODS
from ..options import ICZNEOptions
from ..passes.rules.padding import Padding
from .products import Bindings
from .repeats import TwirlVariance, repeat_twirls
from .seeds import derive_seed
from .template import FLIP, Template
from .template_set import TemplateOptions, TemplateSet


def template_options(
    qubits: tuple[int, ...],
    axes: np.ndarray,
    options: ICZNEOptions,
    padding: Padding,
    *,
    layered: bool,
) -> TemplateOptions:
    """Return the options of a PUB's templates, given the axes of its bases."""
    final = qubits
    if not options.twirl and options.readout == "none":
        # Nothing calibrates a slot's noise away, so add only those that turn a qubit.
        final = tuple(np.array(qubits, int)[(axes > 1).any(axis=0)].tolist())
    return TemplateOptions(
        qubits=qubits,
        final=qubits if layered else final,
        twirl=options.twirl,
        neighbors=options.twirl and options.twirl_neighbors,
        uniform=METHODS[options.method].models_decay,
        layered=layered,
        seed=0 if layered else options.seed or 0,
        padding=padding,
    )


@dataclass
class PubBuilder:
    """Builds the sampler PUBs of one PUB.

    Attributes:
        twirl_variance: On a simulator, tells how much a circuit's twirls differ.
    """

    pub_input: PubInput
    templates: TemplateSet
    target: Target | None
    options: ICZNEOptions
    twirl_variance: Callable[[QuantumCircuit], TwirlVariance] | None = None

    @cached_property
    def bindings(self) -> Bindings:
        """The user's parameter values."""
        return Bindings(self.pub_input.circuit.parameters, self.pub_input.values)

    def template(self, info: PubInfo, kind: CircuitKind, factor: int, variant: int) -> Template:
        """Return the template of a `RowBlock`."""
        settings = info.settings
        noise_factor = settings.factors_of(kind)[factor]
        return self.templates.template(kind, noise_factor, variant, settings.profile)

    def seed_of(self, block: RowBlock) -> int:
        """Return the seed that a template's blocks share within one round."""
        calibrates = block.kind is CircuitKind.CALIBRATION
        base = self.pub_input.calibration_seed if calibrates else self.pub_input.seed
        if block.kind is CircuitKind.SKELETON:
            base = self.pub_input.skeleton_seed or base
        variant = [block.variant] if block.variant else []
        return derive_seed(base, block.round, block.factor, -block.kind, *variant)

    def _repeated(
        self, drawn: np.ndarray, info: PubInfo, block: RowBlock, circuits: np.ndarray
    ) -> np.ndarray:
        """Return the twirls of the rows of a block's template, repeated if a simulator allows."""
        settings = info.settings
        template = self.template(info, *block.template)
        if self.twirl_variance is None or not self.options.twirl:
            return drawn
        variance = self.twirl_variance(template.circuit)
        if variance.single and (settings.paired or self.options.num_twirls != "auto"):
            return drawn  # These twirls were asked for.
        start_matters = {
            CircuitKind.ECHO: not (settings.profile and settings.profile.clifford),
            CircuitKind.SKELETON: not template.sites.complete,
        }.get(block.kind, False)
        shots = settings.shots_per_twirl
        return repeat_twirls(
            drawn, template.sites, circuits, shots, variance, start_matters=start_matters
        )

    def sampler_pubs(
        self, info: PubInfo, blocks: Sequence[RowBlock], salt: int = 0
    ) -> list[SamplerPub]:
        """Return the sampler PUB of each block, which must all belong to one round."""
        axes, settings = info.observables.axes, info.settings
        pubs: dict[int, SamplerPub] = {}
        shared: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        members_of: dict[TemplateKey, list[int]] = {}
        for i, block in enumerate(blocks):
            members_of.setdefault(block.template, []).append(i)
        # An inverted circuit draws before the expectation circuit that may share its twirls.
        for (kind, factor, variant), members in sorted(members_of.items(), reverse=True):
            template = self.template(info, kind, factor, variant)
            sets = np.concatenate([blocks[i].sets for i in members])
            bases = np.concatenate([blocks[i].bases for i in members])
            if kind is CircuitKind.SKELETON:  # It is the same for every set.
                sets = np.zeros_like(sets)
            rng = np.random.default_rng([self.seed_of(blocks[members[0]]), salt])
            drawn = template.sites.sample(len(sets), rng) * self.options.twirl
            drawn = self._repeated(drawn, info, blocks[members[0]], np.array([sets, bases]))
            endings = np.zeros((len(sets), len(settings.qubits)), np.uint8)
            if kind is CircuitKind.CALIBRATION:
                endings += FLIP * calibration_patterns(sets, len(settings.qubits))
                sets = np.zeros_like(sets)
            elif kind is CircuitKind.INVERTED:
                shared[factor] = sets, drawn
            elif kind is CircuitKind.SKELETON:
                endings = endings + bases[:, None] + 1  # Its bases are the three axes.
            else:
                endings = axes[bases]
                if METHODS[settings.method].rests_on_p0:
                    drawn = _twirls_of_inverted(sets, bases, *shared[factor])
            values = template.values(self.bindings, sets, endings, drawn)
            edges = np.cumsum([len(blocks[i].sets) for i in members])[:-1]
            for i, part in zip(members, np.split(values, edges), strict=True):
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
