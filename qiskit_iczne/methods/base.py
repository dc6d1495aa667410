"""What a method is. Its defaults are the paper's: fold single gates, and share shots equally."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np

from ..analysis.doubts import BROKEN, with_doubts
from ..analysis.fit import (
    Fit,
    NoiseCurve,
    mean_of_factors,
    with_common_flags,
    with_events,
    with_flags,
)
from ..analysis.samples import PubSamples
from ..analysis.values import ErrorLayout, NoisyValues, ValuesByFactor
from ..calibration.mid_circuit import doubts_of_resets
from ..calibration.readout import READOUT
from ..circuits.segments import folds_of_segments
from ..data import (
    EXPECTATION,
    INVERTED,
    Budget,
    CircuitForm,
    CircuitKey,
    MidCircuitErrors,
    Plan,
    Rows,
)
from ..options import ICZNEOptions
from ..options.own import EXTRAPOLATES
from ..passes.fold import count_folds, realised_factor
from ..planning.costs import JobRules
from ..planning.kinds import (
    KINDS,
    Calibration,
    calibrations_of,
    check_array,
    list_circuits,
    register,
)
from ..planning.pub import Pub, check_limit, for_each_pub, plain_json
from ..planning.shots import Proposal, check_spending, equal_twirls, plain_spending
from ..readout_errors import choose_readout
from .circuits import ExpectationCircuit

#: Every method, by the value of the option ``method`` that chooses it.
METHODS: dict[str, Method] = {}
#: The measured noise at each factor, its errors, the noise that ZNE assumes, and the axis label.
NoiseScaling = tuple[np.ndarray, np.ndarray, np.ndarray, str]
PAPER_FACTORS = (1.0, 3.0, 5.0)
#: How much an observable's sensitivity differs between successive gates of a pair, relatively.
_GATE_VARIATION = 0.2


class Method(ABC):
    """A way to get mitigated values. Defining a subclass with a `name` makes it a choice.

    A method answers four questions:

    1. Which circuits do I need? See `circuits`, `calibrations` and `form`.
    2. How many shots does each get? See `budgets` and `propose`.
    3. Do I want another round? See `next_round`, which is asked if a budget has a cap.
    4. What is the fit? See `fit`, which alone has no default.

    The methods after `fit` adjust the flags, the result and the plots, and can be left as they are.

    Attributes:
        name: The value of the option ``method``.
        circuits: The numbers of the kinds of circuit that each parameter set may run.
        calibrations: The numbers of the calibrations that it may use.
        least_factors: The fewest noise factors that it can fit. It is 1 if it does not extrapolate.
        lowest_factors: The lowest factors that it may choose by itself. With them, a circuit that
            is too long is refused before all of it has been read.
        title: The title of its plot.
        axis_label: What the horizontal axis of that plot shows.
    """

    name: ClassVar[str]
    circuits: ClassVar[tuple[int, ...]] = (ExpectationCircuit.number,)
    calibrations: ClassVar[tuple[int, ...]] = (READOUT,)
    least_factors: ClassVar[int] = 2
    lowest_factors: ClassVar[tuple[float, ...]] = (1.0,)
    title: ClassVar[str] = ""
    axis_label: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            register(cls, cls.name, METHODS)
            EXTRAPOLATES[cls.name] = cls.least_factors > 1

    # Circuits and shots.

    def form(self, options: ICZNEOptions) -> CircuitForm:
        """Return the settings of the passes, or raise `ValueError` if the options do not suit."""
        if options.adaptive:
            raise ValueError(
                f"adaptive=True steers the default method, not method={self.name!r}. Use "
                "method='auto'; job.reanalyze can fit the same samples by another method."
            )
        return CircuitForm(
            layers=False,
            uniform=False,
            twirl=options.twirls_gates,
            neighbors=options.twirls_gates and bool(options.twirl_neighbors),
            keep_padding=not options.twirls_gates,  # Untwirled copies are the circuit itself.
            seed=options.seed or 0,
        )

    def form_for(self, pub: Pub, options: ICZNEOptions) -> CircuitForm:
        """Return the `form` with the settings that depend on a PUB's circuit and device."""
        if not pub.circuit.dynamic:
            return pub.form
        wanted = options.dynamical_decoupling.enable or pub.circuit.padding.decoupled
        sequence = options.dynamical_decoupling.sequence_type if wanted else None
        return replace(pub.form, branches=True, decoupling=sequence)

    def reuse_seconds(self, options: ICZNEOptions) -> float:
        """Return for how long later calls reuse its calibrations. An adaptive run has its own."""
        return 0 if options.adaptive else options.reuse_seconds

    def noise_factors(self, pub: Pub, options: ICZNEOptions) -> tuple[tuple[float, ...], list[str]]:
        """Return the user's factors or the paper's, as folding reaches them, and any warning."""
        if pub.steps == 0:
            return (1.0,), []
        asked = PAPER_FACTORS if options.noise_factors == "auto" else options.noise_factors
        if pub.form.events:
            return _odd_factors(asked)
        factors = tuple(sorted({reached_factor(pub, factor) for factor in asked}))
        text = (
            f"With {pub.steps} two-qubit gates, noise_factors={asked} round to the same circuits: "
            f"only {factors} are distinct. Space them at least {2 / pub.steps:.3g} apart."
        )
        if len(factors) == 1:
            raise ValueError(text)
        return factors, [text] * (len(factors) < len(asked))

    def fewest_copies(self, options: ICZNEOptions) -> float:
        """Return how many copies of each gate count towards ``limits.gates`` at the least."""
        if options.noise_factors == "auto" or self.least_factors == 1:
            return self._count_copies(self.lowest_factors)
        # Folding may round a factor down, but never below the odd integer under it.
        return self._count_copies({2 * ((f - 1) // 2) + 1 for f in options.noise_factors})

    def _count_copies(self, factors: Collection[float]) -> float:
        return sum(factors) * (3 if INVERTED in self.circuits else 1)

    def budgets(self, pubs: Sequence[Pub], options: ICZNEOptions, rules: JobRules) -> list[Budget]:
        """Return each PUB's budget. Every circuit gets N shots."""
        return for_each_pub(lambda pub: self._equal_budget(pub, options), pubs)

    def _equal_budget(self, pub: Pub, options: ICZNEOptions) -> Budget:
        counts = count_circuits(pub, self.circuits, self.noise_factors(pub, options)[0])
        most = max(counts.values())
        spending = plain_spending(pub.precision, options, multiple=most, circuits=most)
        check_spending(spending, options, most)
        twirls, each = equal_twirls(spending._replace(total=most * spending.shots), options, most)
        return spending.budget(each, {bases: twirls * n for bases, n in counts.items()})

    def propose(self, pub: Pub, budget: Budget, seed: int, options: ICZNEOptions) -> Proposal:
        """Return a PUB's plan, and each circuit's claim on its budget. All claims are equal."""
        factors = self.noise_factors(pub, options)[0]
        plan = self.plan(pub, budget, seed, options, factors)

        def claims(bases: Mapping[int, float], sharing: int) -> dict[CircuitKey, float]:
            return dict.fromkeys(list_circuits(plan.circuits, factors, list(bases)), 1.0)

        return Proposal(pub, plan, budget, claims)

    def plan(
        self, pub: Pub, budget: Budget, seed: int, options: ICZNEOptions, factors: tuple[float, ...]
    ) -> Plan:
        """Return the plan that runs all its circuits at these factors, and check it."""
        gates = round(pub.steps * self._count_copies(factors))
        check_limit(gates, "gates", "two-qubit gates in its folded circuits", options)
        points = options.extrapolated_noise_factors
        named = options.runtime_options.get("resilience.zne.extrapolator")
        plan = Plan(
            method=self.name,
            details={},
            form=pub.form,
            circuits=self.circuits,
            calibrations={},
            qubits=pub.qubits,
            noise_factors=factors,
            fold_errors=tuple(fold_error(pub, factor) for factor in factors),
            precision=budget.precision,
            shots=budget.shots,
            shots_per_twirl=budget.shots_per_twirl,
            paired=True,
            shot_cap=budget.cap,
            seed=seed,
            readout=choose_readout(options.readout, len(pub.qubits)),
            drop_bursts=options.drop_bursts,
            dynamic=pub.circuit.dynamic,
            extrapolated_noise_factors=None if points == "auto" else points,
            extrapolators=1 if isinstance(named, str | None) else len(named),
            circuit_metadata=plain_json(pub.source.metadata),
            observables=pub.observables,
            light_cones=pub.light_cones,
            set_of=pub.set_of.copy(),
            observable_of=pub.observable_of.copy(),
            mid_circuit=_mid_circuit_errors(pub) if self.least_factors > 1 else None,
            arrays={BROKEN: pub.sensitivity.broken} if pub.broken.affects_terms else {},
        )
        for number in self.calibrations if pub.num_sets else ():
            plan = cast(Calibration, KINDS[number]).join(plan, pub, budget, options)
        self.check_can_fit(plan)
        return plan

    # Further rounds.

    def next_round(
        self, pub: Pub, samples: PubSamples, rounds: int, options: ICZNEOptions
    ) -> tuple[Plan, list[Rows]]:
        """Return a PUB's plan after `rounds` rounds, and the rows of the next. No rows end it."""
        return samples.plan, []

    # The fit.

    def check_can_fit(self, plan: Plan) -> None:
        """Raise `ValueError` unless it can fit the samples of a plan, which may be another's."""
        ran, factors = METHODS[plan.method], plan.noise_factors
        if self.least_factors > 1 and ran.least_factors == 1:
            raise ValueError(
                f"method={self.name!r} needs amplified circuits, and this run had ZNE off. "
                "Run it again."
            )
        if INVERTED in self.circuits and INVERTED not in ran.circuits:
            raise ValueError(
                f"method={self.name!r} needs inverted circuits, and a run with method={ran.name!r} "
                "has none. Run it again with this method."
            )
        if 1 < len(factors) < self.least_factors:
            raise ValueError(
                f"method={self.name!r} fits {self.least_factors} parameters, so it needs as many "
                f"distinct noise_factors, not {factors}. Add one, or use method='auto'."
            )

    def check_saved(self, plan: Plan) -> None:
        """Raise `ValueError` or `TypeError` if a plan from a file cannot be one of its own."""
        if not {*plan.circuits} <= {*self.circuits} or not {*plan.calibrations} <= {
            *self.calibrations
        }:
            raise ValueError("The plan has circuits that its method does not run.")
        if BROKEN in plan.arrays:
            check_array(plan, BROKEN, len(plan.observables.terms))
        for calibration in calibrations_of(plan):
            calibration.check_saved(plan)

    def correct(self, noisy: NoisyValues) -> NoisyValues:
        """Apply the method's own calibrations to one parameter set's values, before the fit."""
        return replace(noisy, doubts=(*noisy.doubts, *doubts_of_resets(noisy)))

    def pool(self, sets: list[NoisyValues]) -> list[NoisyValues]:
        """Let sets of equal observables inform each other, through `NoisyValues.pooled`."""
        return sets

    @abstractmethod
    def fit(self, noisy: NoisyValues) -> Fit:
        """Return a parameter set's values at zero noise, from two or more noise factors."""

    def mitigate(self, noisy: NoisyValues) -> Fit:
        """Return the `fit`, with the flags and the wider bars that every method has."""
        folded = len(noisy.factors) > 1
        fit = self.fit(noisy) if folded else mean_of_factors(noisy)
        if noisy.event_losses is not None:
            fit = with_events(fit, noisy)
        fit = with_doubts(fit, noisy)
        if noisy.plan.adaptive:
            fit = with_flags(fit, precision_not_reached=np.sqrt(fit.variances) > noisy.precisions)
        witness = self.noise_witness(noisy) if folded else None
        return with_common_flags(fit, noisy, self.unreadable(noisy), witness)

    def unreadable(self, noisy: NoisyValues) -> np.ndarray:
        """Tell which observables have a qubit in their light cone whose readout is faulty."""
        return np.asarray(abs(noisy.observables.coefficients) @ (noisy.cones @ noisy.faulty) > 0)

    def noise_witness(self, noisy: NoisyValues) -> tuple[ValuesByFactor, ErrorLayout] | None:
        """Return the values that show how the noise grew, in which M3 must not be biased."""
        return (noisy.inverted_bits, noisy.layout) if noisy.plan.runs(INVERTED) else None

    # The result, and its plots.

    def p0(self, noisy: NoisyValues) -> np.ndarray | None:
        """Return the P0 that the result reports, if it reports one."""
        return noisy.p0.values if noisy.plan.runs(INVERTED) else None

    def own_fields(self, plan: Plan) -> dict[str, tuple[int, ...]]:
        """Return the result's fields that not every method has, each with its further axes."""
        curves = plan.extrapolators, len(plan.curve_factors)
        return dict.fromkeys(("evs_extrapolated", "stds_extrapolated"), curves)

    def resilience_metadata(self, plan: Plan) -> dict[str, Any]:
        """Return what Runtime's plots read. Its versions differ in the name of the last entry."""
        zne = {
            "noise_factors": sorted(plan.noise_factors),
            "extrapolated_noise_factors": list(plan.curve_factors),
            "extrapolators": [f"iczne_{self.name}"] * plan.extrapolators,
            "extrapolator": [f"iczne_{self.name}"] * plan.extrapolators,
        }
        return {"zne": zne}

    def curve(self, noisy: NoisyValues) -> NoiseCurve:
        """Return the fit along its own axis of noise, for `plot_extrapolation`."""
        raise ValueError(f"method={self.name!r} has no fit to draw.")

    def noise_scaling(self, noisy: NoisyValues, observable: int, grid: np.ndarray) -> NoiseScaling:
        """Return what `plot_noise_scaling` draws, with the assumed noise at the factors `grid`."""
        raise ValueError(f"method={self.name!r} has no fit to draw.")

    def compared(self) -> tuple[str, str]:
        """Return the two methods that `plot_comparison` draws for a run of this one."""
        return "standard", self.name if INVERTED in self.circuits else "auto"


def count_circuits(pub: Pub, kinds: Collection[int], factors: Sequence[float]) -> dict[int, int]:
    """Return the circuits of a parameter set, for each number of bases that a set needs."""
    numbers = {len(bases) for bases, _ in pub.sets_by_bases} or {1}
    return {bases: len(list_circuits(kinds, factors, range(bases))) for bases in sorted(numbers)}


def _odd_factors(asked: Sequence[float]) -> tuple[tuple[float, ...], list[str]]:
    """Return the nearest distinct odd integers, and a warning if those are other factors."""
    odd: list[float] = []
    for factor in sorted(asked):
        odd.append(max(2.0 * (factor // 2) + 1, odd[-1] + 2 if odd else 1))
    text = (
        "A dynamic circuit's measurements can only be repeated an odd number of times, so "
        f"noise_factors={tuple(asked)} run as {tuple(odd)}."
    )
    return tuple(odd), [text] * (odd != sorted(asked))


def reached_factor(pub: Pub, factor: float) -> float:
    """Return the noise factor nearest to `factor` that folding can reach in a PUB's form."""
    if pub.form.segment:
        return float(1 + 2 * folds_of_segments(factor))
    return realised_factor(pub.steps, factor)


def fold_error(pub: Pub, factor: float) -> float:
    """Return the standard error of a factor at which some steps are folded more than others."""
    if not pub.steps or pub.form.segment or pub.form.events:
        return 0.0
    variants = KINDS[EXPECTATION].variants(pub, factor)
    share = variants * count_folds(pub.steps, factor) % pub.steps / pub.steps
    near = pub.steps * min(1, 4 / len(pub.qubits))  # The steps that a local term feels.
    return float(2 * _GATE_VARIATION * np.sqrt(share * (1 - share) / near) / variants)


def _mid_circuit_errors(pub: Pub) -> MidCircuitErrors | None:
    """Return the effect of the events that a PUB's circuits do not repeat, if there are any."""
    if not pub.circuit.dynamic or not pub.num_sets:
        return None
    return pub.exposure.if_repeated if pub.form.events else pub.exposure.if_not_repeated
