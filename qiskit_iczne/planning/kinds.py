"""The two things that can be added to a method: a kind of circuit, and a calibration.

A subclass of either has a `number`, by which plans, rows and saved runs refer to it. Defining the
subclass puts its one instance into `KINDS`, and the rest of the package finds it there.
"""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np

from ..circuits.events import decoupled
from ..circuits.flat import FlatCircuit
from ..circuits.slots import without_twirls
from ..circuits.twirling import Sites, TwirledCircuit
from ..data import Budget, CircuitForm, CircuitKey, Plan, Samples, Share
from ..observables import Observables, Z, axes_of, axes_of_bases
from ..options import ICZNEOptions
from ..passes.fold import FoldGates
from ..passes.twirl import TwirlGates
from ..readout_errors import ReadoutErrors
from .pub import Pub

#: Every kind of circuit, by its number.
KINDS: dict[int, CircuitKind] = {}


def register(cls: type, key: Any, registry: dict[Any, Any]) -> None:
    """Put an instance of a new class into a registry, unless it is abstract or its key is taken."""
    if key in registry and repr(type(registry[key])) != repr(
        cls
    ):  # A notebook may define it again.
        raise ValueError(f"{cls.__name__} has the key {key!r} of {type(registry[key]).__name__}.")
    if missing := [
        n for n in dir(cls) if getattr(getattr(cls, n, None), "__isabstractmethod__", False)
    ]:
        raise TypeError(f"{cls.__name__} must define {' and '.join(missing)}.")
    registry[key] = cls()


class CircuitKind(ABC):
    """A kind of circuit that each parameter set runs: how it is built, and what it measures.

    A subclass needs only `number` and `build`. It then runs at every noise factor and in every
    measurement basis, and measures the observables' terms.

    Attributes:
        number: Tells it from all other kinds, for good. The package uses those below 100.
        returns_to_zero: Whether the circuit gives all zeros without noise, so that its flipped bits
            can show a burst.
        fewest_rows: The rows that each of its circuits gets at least, if the budget has plenty.
            Two rows show how much the twirls scatter.
        same_circuit_as: The number of a kind whose `build` gives the same circuits, if there is
            one. The two kinds then share their templates.
    """

    number: ClassVar[int]
    returns_to_zero: ClassVar[bool] = False
    fewest_rows: ClassVar[int] = 2
    same_circuit_as: ClassVar[int | None] = None

    def __init_subclass__(cls) -> None:
        if "number" in vars(cls):
            register(cls, cls.number, KINDS)

    @abstractmethod
    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Run the passes that make the circuit.

        The result is cached. It may depend on the PUB's circuit, on the plan's form and qubits,
        and for a calibration on its own setup. It must depend on nothing else.
        """

    def factors(self, noise_factors: Sequence[float]) -> dict[int, float]:
        """Return the noise factors that it runs at, rising, each under a key for its rows."""
        return dict(sorted(enumerate(noise_factors), key=itemgetter(1)))

    def bases(self, needed: Sequence[int]) -> Sequence[int]:
        """Return the bases that it runs in, given those that the observables need."""
        return needed

    def terms(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms that are read from its samples, and the basis that gives each."""
        return observables.terms, observables.bases

    def endings(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Return what each row does to each qubit just before it is measured, shape (rows, qubits).

        That is 2 or 3 to turn X or Y to Z, `FLIP` to flip the qubit, and 0 or 1 for nothing.
        """
        return axes_of_bases(*self.terms(plan.observables))[bases]

    def starts(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray | None:
        """Return which qubits each row starts in |1⟩, shape (rows, qubits), or None if none."""
        return None

    def variants(self, pub: Pub, noise_factor: float, setup: tuple[int, ...] = ()) -> int:
        """Return how many templates share a noise factor's rows. `setup` is a calibration's."""
        return 1

    def variant_of(self, ranks: np.ndarray, bases: np.ndarray, variants: int) -> np.ndarray:
        """Return the variant of rows with these ranks among their circuit's. They take turns."""
        return ranks % variants

    def count_steps(self, pub: Pub, plan: Plan, noise_factor: float) -> float:
        """Estimate the circuit's steps without building it, so that limits are checked first."""
        return pub.steps * noise_factor * (2 if self.returns_to_zero else 1)

    def twirls_from(self, plan: Plan) -> int | None:
        """Return the kind, of a higher number, whose twirls its rows repeat. None draws its own."""
        return None

    def start_matters(self, plan: Plan, sites: Sites) -> bool:
        """Tell whether the twirl picks a starting state on which the outcomes depend."""
        return False

    def is_essential(self, plan: Plan) -> bool:
        """Tell whether the fit needs it. If not, its rows may stay in a burst that is left out."""
        return True


class Calibration(CircuitKind):
    """A kind of circuit that measures the device, and does not depend on parameter values.

    A subclass says which circuits measure it (`build`), how many rows it needs (`rows`), what the
    estimate is (`estimate`), and whether an earlier estimate is still good (`check_rows` and
    `change_chances`). In return it is shared between PUBs and saved, and for as long as
    `Method.reuse_seconds` allows, it is reused between calls and checked for drift. A method uses
    it by listing it in `Method.calibrations`.

    Unless the subclass says otherwise, a calibration has one circuit, which is not folded.

    Attributes:
        in_budget: False if its `rows` come on top of the PUB's shots. True if the parameter sets
            pay for it out of their own shots, as they do for the skeleton. The method must then
            give it a setup and a claim on those shots, and can have only one such calibration.
        enough_to_reuse: An earlier call's rows are reused if they are at least this share of the
            rows that a PUB asks for. Below 1 it suits a calibration whose size follows the circuit.
    """

    in_budget: ClassVar[bool] = False
    enough_to_reuse: ClassVar[float] = 1.0

    def setup(self, pub: Pub, options: ICZNEOptions) -> tuple[int, ...] | None:
        """Return the `Share.setup` for a PUB, or None if the PUB does not need the calibration."""
        return ()

    def join(self, plan: Plan, pub: Pub, budget: Budget, options: ICZNEOptions) -> Plan:
        """Return the plan with its part in the calibration, and with any `Plan.arrays` for it."""
        if (setup := self.setup(pub, options)) is None:
            return plan
        return replace(plan, calibrations=plan.calibrations | {self.number: Share(setup)})

    def check_saved(self, plan: Plan) -> None:
        """Raise `ValueError` or `KeyError` if the setup or the arrays in a file are impossible."""

    def sharing_key(self, pub: Pub, plan: Plan) -> Hashable:
        """Return a key that is equal for PUBs which can share it, given the same qubits."""
        factors = tuple(self.factors(plan.noise_factors).items())
        form = replace(
            plan.form, segment=min(plan.form.segment, 1)
        )  # Any length of segment will do.
        return plan.calibrations[self.number].setup, form, factors

    def rows(self, pub: Pub, plan: Plan, budget: Budget) -> dict[CircuitKey, int]:
        """Return the rows of each circuit that a PUB needs on top of its own."""
        return {CircuitKey(self.number, 0, 0): -(-budget.calibration_shots // plan.shots_per_twirl)}

    @abstractmethod
    def estimate(
        self, recalled: Samples, fresh: Samples, plan: Plan, readout: ReadoutErrors
    ) -> Any:
        """Return what the rows of earlier calls and of this call say together.

        The fit finds the estimate in `NoisyValues.estimates`. Calibrations are estimated in the
        order of their numbers. An estimate that is a `ReadoutErrors` becomes the `readout` of all
        later ones, and the correction of every value.
        """

    def check_rows(self, plan: Plan, rows: float, call: int) -> dict[CircuitKey, int]:
        """Return about `rows` rows that check it for drift. `call` counts the calls since then."""
        return {CircuitKey(self.number, 0, 0): max(round(rows), 1)}

    @abstractmethod
    def change_chances(self, rows: Samples, recent: np.ndarray, width: int) -> list[float]:
        """Test whether the `recent` rows differ from the others, and return each test's p-value."""

    def factors(self, noise_factors: Sequence[float]) -> dict[int, float]:
        """Return the factor 1 alone."""
        return {0: 1.0}

    def bases(self, needed: Sequence[int]) -> Sequence[int]:
        """Return one basis, whatever the observables need."""
        return [0]

    def terms(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        """Return each qubit's Z."""
        width = observables.terms.shape[1]
        return Z * np.eye(width, dtype=np.uint8), np.zeros(width, int)

    def count_steps(self, pub: Pub, plan: Plan, noise_factor: float) -> float:
        """Return 0, for a circuit that is small beside the PUB's own."""
        return 0


def calibrations_of(plan: Plan) -> list[Calibration]:
    """Return the calibrations that a plan uses, by rising number."""
    kinds = (KINDS[number] for number in sorted(plan.calibrations))
    return [kind for kind in kinds if isinstance(kind, Calibration)]


def check_array(plan: Plan, name: str, *shape: int) -> None:
    """Raise `ValueError` or `KeyError` unless one of `Plan.arrays` is finite and has this shape."""
    if plan.arrays[name].shape != shape or not np.isfinite(plan.arrays[name]).all():
        raise ValueError(f"The array {name} does not fit the plan.")


def is_calibration(number: int, *, in_budget: bool | None = None) -> bool:
    """Tell whether a kind is a calibration, and if `in_budget` is given, one of that sort."""
    kind = KINDS[number]
    return isinstance(kind, Calibration) and in_budget in (None, kind.in_budget)


def list_circuits(
    kinds: Iterable[int], noise_factors: Sequence[float], bases: Sequence[int]
) -> list[CircuitKey]:
    """Return all circuits of these kinds, for a parameter set that needs these bases."""
    return [
        CircuitKey(kind, factor, basis)
        for kind in sorted(kinds)
        for factor in KINDS[kind].factors(noise_factors)
        for basis in KINDS[kind].bases(bases)
    ]


def fold(
    circuit: FlatCircuit, form: CircuitForm, noise_factor: float, variant: int = 0
) -> FlatCircuit:
    """Run `FoldGates` with the settings of a form. The estimator has limits of its own."""
    return FoldGates(
        noise_factor,
        layers=form.layers,
        segment=form.segment or None,
        events=form.events and circuit.dynamic,
        variant=variant,
        seed=form.seed,
        barriers=form.layers or not form.twirl,
        max_gates=sys.maxsize,
    ).rewrite(circuit)


def twirl(circuit: FlatCircuit, plan: Plan) -> TwirledCircuit:
    """Run `TwirlGates` with the settings of a plan's form, and measure the plan's qubits."""
    form = plan.form
    if form.decoupling is not None:
        circuit = decoupled(circuit, form.decoupling)
    if not form.has_slots:  # The paper's untwirled circuits stay as they are.
        return without_twirls(circuit, plan.qubits, final_qubits(plan))
    return TwirlGates(
        parametric=True,
        measure=plan.qubits,
        neighbors=form.neighbors,
        uniform=form.uniform,
        lean=form.segment > 0,
    ).rewrite(circuit, form.branches)


def only_final_slots(pub: Pub, plan: Plan) -> TwirledCircuit:
    """Return a circuit that has nothing but the slots in which all of a plan's circuits end."""
    empty = without_twirls(FlatCircuit([], pub.circuit.gates), plan.qubits, plan.qubits)
    return replace(empty, lean=plan.form.segment > 0)


def final_qubits(plan: Plan) -> tuple[int, ...]:
    """Return the qubits that end in a slot.

    If nothing twirls and nothing calibrates a slot's noise away, only the qubits that some basis
    has to turn get one.
    """
    if plan.form.has_slots or plan.readout != "none":
        return plan.qubits
    return tuple(
        np.array(plan.qubits, int)[(axes_of(plan.observables.terms) > 1).any(axis=0)].tolist()
    )
