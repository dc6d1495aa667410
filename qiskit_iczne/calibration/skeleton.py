"""The skeleton, which measures how much folding really amplifies the noise.

It is some of the circuit's layers without their one-qubit gates, folded, and followed by their
inverse. It starts from eigenstates of X, Y or Z, and each bit then decays as a single exponential.
Its noise does not depend on the user's parameter values, so all parameter sets can share it.
"""

import math
from collections.abc import Hashable, Sequence
from math import pi

import numpy as np

from ..analysis.values import Readings, RowReader
from ..circuits.flat import FlatCircuit
from ..circuits.gate_set import GateSet
from ..circuits.layers import Layer, Step, Wait, count_steps, read_layers
from ..circuits.one_qubit import STANDARD_GATES
from ..circuits.operations import ROTATIONS, Kind, distinct_ops, make
from ..circuits.twirling import Sites, TwirledCircuit
from ..data import CircuitKey, Plan, Samples, join_samples
from ..observables import Observables
from ..options import ICZNEOptions
from ..passes.append_inverse import AppendInverse
from ..planning.kinds import Calibration, fold, twirl
from ..planning.pub import Pub
from ..readout_errors import ReadoutErrors
from .statistics import change_chance, count_ones

SKELETON = 3
#: The skeleton runs from eigenstates of Z, X and Y. They are its bases.
SKELETON_BASES = 3


class Skeleton(Calibration):
    """Its setup is the window of `bare_layers` that it runs: the first, and one past the last."""

    number = SKELETON
    returns_to_zero = True
    in_budget = True
    enough_to_reuse = 0.5

    def setup(self, pub: Pub, options: ICZNEOptions) -> None:
        """Return None. A method that wants a skeleton adds it to the plan, with its own window."""

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Fold, invert and twirl the window of layers."""
        window = pub.circuit.with_layers(_window(pub, plan)).changed(from_eigenstates=True)
        inverted = AppendInverse().rewrite(fold(window, plan.form, noise_factor))
        return twirl(inverted.changed(from_eigenstates=True), plan)

    def sharing_key(self, pub: Pub, plan: Plan) -> Hashable:
        """Return what is equal for circuits that differ only in their one-qubit gates."""

        def content(step: Step) -> Hashable:
            ops = step.ops if isinstance(step, Wait) else [step]
            return step.qubits, *(op.signature for op in ops)

        layers = tuple(frozenset(map(content, layer.steps)) for layer in bare_layers(pub.circuit))
        return layers, plan.form, pub.circuit.padding, tuple(self.factors(plan.noise_factors))

    def factors(self, noise_factors: Sequence[float]) -> dict[int, float]:
        """Return 1 and the odd factors that enclose the given ones, by their numbers of folds."""
        folds = {whole((f - 1) / 2) for f in noise_factors for whole in (math.floor, math.ceil)}
        return {count: 2.0 * count + 1 for count in sorted({0, *folds})}

    def bases(self, needed: Sequence[int]) -> Sequence[int]:
        """Return the three axes, whatever the observables need."""
        return range(SKELETON_BASES)

    def terms(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        """Return each qubit's Z, then each qubit's X, and then each qubit's Y."""
        width, axes = observables.terms.shape[1], np.arange(SKELETON_BASES, dtype=np.uint8)
        return np.kron(axes[:, None] + 1, np.eye(width, dtype=np.uint8)), axes.repeat(width)

    def count_steps(self, pub: Pub, plan: Plan, noise_factor: float) -> float:
        """Count the window's steps, folded and inverted."""
        return 2 * noise_factor * count_steps(_window(pub, plan))

    def start_matters(self, plan: Plan, sites: Sites) -> bool:
        """It matters unless all gates are Clifford gates."""
        return not sites.complete

    def estimate(
        self, recalled: Samples, fresh: Samples, plan: Plan, readout: ReadoutErrors
    ) -> Readings:
        """Return each qubit's value at each factor. The method turns those into noise levels."""
        reader = RowReader({SKELETON: self.terms(plan.observables)}, plan, readout)
        return reader.read(join_samples([recalled, fresh]))

    def check_rows(self, plan: Plan, rows: float, call: int) -> dict[CircuitKey, int]:
        """Return up to six rows of every factor, in bases that take turns from call to call."""
        factors = self.factors(plan.noise_factors)
        each = min(max(round(rows / len(factors)), 1), 2 * SKELETON_BASES)
        by_basis = np.bincount((call + np.arange(each)) % SKELETON_BASES).tolist()
        return {
            CircuitKey(SKELETON, factor, basis): count
            for factor in factors
            for basis, count in enumerate(by_basis)
        }

    def change_chances(self, rows: Samples, recent: np.ndarray, width: int) -> list[float]:
        """Test for a change in the flipped bits, at all factors together or at any one."""
        return [change_chance(count_ones(rows), rows, recent)]


def bare_layers(circuit: FlatCircuit) -> list[Layer]:
    """Return a circuit's steps alone, with Clifford angles where the device allows them."""
    gates = circuit.gates
    layers = [static for layer in circuit.layers for static in _unconditional(layer, gates)]
    bare = {
        step: _at_quarter_turn(step, gates) for step in {s for layer in layers for s in layer.steps}
    }
    return [Layer([], [bare[step] for step in layer.steps]) for layer in layers if layer.steps]


def _window(pub: Pub, plan: Plan) -> list[Layer]:
    return bare_layers(pub.circuit)[slice(*plan.calibrations[SKELETON].setup)]


def _unconditional(layer: Layer, gates: GateSet) -> list[Layer]:
    """Return a layer, or in place of a wave the layers of the gates within its branches."""
    if not layer.is_wave:
        return [layer]
    inside = distinct_ops(layer.events, gates.wires)
    ops = [
        make(op.item, op.qubits, gates.wires) for op in inside if op.kind in (Kind.TWO, Kind.OPAQUE)
    ]
    return read_layers(ops, gates)


def _at_quarter_turn(step: Step, gates: GateSet) -> Step:
    """Return a rotation at the angle π/2, where it is a Clifford gate with much the same noise."""
    if isinstance(step, Wait) or step.name not in ROTATIONS:
        return step
    quarter = gates.op(
        STANDARD_GATES[step.name].base_class(pi / 2, label=step.item.label), step.qubits
    )
    return quarter if gates.supports(quarter) else step
