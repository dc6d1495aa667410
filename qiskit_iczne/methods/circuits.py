"""The paper's two kinds of circuit, which every method draws on."""

from collections.abc import Sequence

import numpy as np

from ..calibration.skeleton import SKELETON
from ..circuits.segments import folds_of_segments
from ..circuits.twirling import TwirledCircuit
from ..data import EXPECTATION, INVERTED, Plan
from ..observables import ZERO, Observables, Z
from ..passes.append_inverse import AppendInverse
from ..passes.fold import count_folds, count_variants
from ..planning.kinds import CircuitKind, fold, twirl
from ..planning.pub import Pub


class ExpectationCircuit(CircuitKind):
    """The user's circuit U, folded and twirled. It gives the observables at each noise factor."""

    number = EXPECTATION

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Fold and twirl."""
        return twirl(fold(pub.circuit, plan.form, noise_factor, variant), plan)

    def variants(self, pub: Pub, noise_factor: float, setup: tuple[int, ...] = ()) -> int:
        """Where whole layers are folded, vary which of them take the extra folds."""
        if pub.form.segment:
            return folds_of_segments(noise_factor).denominator
        folds = count_folds(pub.steps, noise_factor)
        return count_variants(pub.steps, folds) if pub.form.layers else 1

    def variant_of(self, ranks: np.ndarray, bases: np.ndarray, variants: int) -> np.ndarray:
        """Let the variants take turns, from another one in each basis, which may have few rows."""
        return (ranks + bases) % variants

    def twirls_from(self, plan: Plan) -> int | None:
        """As in the paper, U has the same twirl here as in the inverted circuit of the same row."""
        return INVERTED if plan.paired and plan.runs(INVERTED) else None


class InvertedCircuit(CircuitKind):
    """The folded circuit followed by its inverse. It gives P0, the chance of all zeros."""

    number = INVERTED
    returns_to_zero = True

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Fold, append the inverse, and twirl."""
        append_inverse = AppendInverse(trim=plan.form.has_slots)
        return twirl(append_inverse.rewrite(fold(pub.circuit, plan.form, noise_factor)), plan)

    def bases(self, needed: Sequence[int]) -> Sequence[int]:
        """Return one basis, whatever the observables need."""
        return [0]

    def terms(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        """Return each qubit's Z, and last the projector on all zeros."""
        width = observables.terms.shape[1]
        terms = np.vstack([Z * np.eye(width, dtype=np.uint8), np.full(width, ZERO, np.uint8)])
        return terms, np.zeros(width + 1, int)

    def is_essential(self, plan: Plan) -> bool:
        """Beside a skeleton it only reports P0, which the fit does not use."""
        return not plan.runs(SKELETON)
