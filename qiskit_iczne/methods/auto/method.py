"""The default method, which takes its shots, its rounds and its fit from the files beside this."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...analysis.fit import Fit, NoiseCurve
from ...analysis.samples import PubSamples
from ...analysis.values import ErrorLayout, NoisyValues, ValuesByFactor
from ...calibration.angles import ANGLES
from ...calibration.mid_circuit import MID_CIRCUIT
from ...calibration.preparation import PREPARATION
from ...calibration.readout import READOUT
from ...calibration.skeleton import SKELETON
from ...data import EXPECTATION, INVERTED, Budget, CircuitForm, Plan, Rows, Share
from ...options import ICZNEOptions
from ...planning.costs import JobRules
from ...planning.pub import Pub, for_each_pub
from ...planning.shots import Proposal
from ..base import Method, NoiseScaling
from . import constants, flags
from .budget import common_shots_per_twirl, default_budget
from .echo import ECHO, profile_of
from .first_round import first_round
from .lean import segment_length
from .levels import noise_levels
from .posterior import DecayFit, fit_default, pool_sets
from .rounds import further_round
from .unfolded import FLIPPED, correct_unrepeated_errors


class DefaultMethod(Method):
    """Folds whole layers, measures the noise with a skeleton and an echo, and fits a decay."""

    name = "auto"
    circuits = (EXPECTATION, INVERTED, ECHO, FLIPPED)
    calibrations = (READOUT, SKELETON, ANGLES, PREPARATION, MID_CIRCUIT)
    lowest_factors = constants.PAIRS[0]
    title = "IC-ZNE"
    axis_label = "measured noise (circuit as given = 1)"

    def form(self, options: ICZNEOptions) -> CircuitForm:
        """Fold whole layers, and give all slots equal pulses, so that all noise scales alike."""
        neighbors = options.twirls_gates and bool(options.twirl_neighbors)
        return CircuitForm(
            layers=True,
            uniform=True,
            twirl=options.twirls_gates,
            neighbors=neighbors,
            keep_padding=False,
            seed=0,
            light_cone=options.light_cones,
        )

    def form_for(self, pub: Pub, options: ICZNEOptions) -> CircuitForm:
        """Repeat a dynamic circuit's events too, or fold segments where those add less noise."""
        form = replace(super().form_for(pub, options), events=pub.circuit.dynamic)
        segment = segment_length(pub, options)
        return replace(form, segment=segment, neighbors=False) if segment else form

    def budgets(self, pubs: Sequence[Pub], options: ICZNEOptions, rules: JobRules) -> list[Budget]:
        """Give each parameter set 3N shots for each basis, in many rows of few shots."""

        def budget_of(pub: Pub, shots_per_twirl: int | None = None) -> Budget:
            factors = self.noise_factors(pub, options)[0]
            return default_budget(pub, factors, options, rules, shots_per_twirl)

        budgets = for_each_pub(budget_of, pubs)
        if not rules.queues or options.num_twirls != "auto":
            return budgets
        return list(map(budget_of, pubs, common_shots_per_twirl(pubs, budgets, options)))

    def propose(self, pub: Pub, budget: Budget, seed: int, options: ICZNEOptions) -> Proposal:
        """Predict the decay, and choose by it the factors, the circuits and their claims."""
        factors = self.noise_factors(pub, options)[0]
        make_plan = partial(self.plan, pub, budget, seed, options)
        return first_round(pub, budget, factors, options, make_plan)

    def next_round(
        self, pub: Pub, samples: PubSamples, rounds: int, options: ICZNEOptions
    ) -> tuple[Plan, list[Rows]]:
        """Ask for the shots that should reach the precision, by the decay that was seen."""
        if rounds >= constants.MAX_ROUNDS:
            return samples.plan, []
        return further_round(pub, samples, options, self.unreadable)

    def check_saved(self, plan: Plan) -> None:
        """Check the profile and the skeleton's window too."""
        super().check_saved(plan)
        profile = profile_of(plan)
        start, stop = plan.calibrations.get(SKELETON, Share((0, 1))).setup
        if profile is not None and not (
            0 <= profile.late_start < math.inf
            and 0 <= profile.largest_layer <= 1
            and 0 < profile.rate < math.inf
            and 0 <= start < stop <= profile.depth < 2**31
        ):
            raise ValueError("The profile of the circuit is impossible.")

    def correct(self, noisy: NoisyValues) -> NoisyValues:
        """Take out the errors of preparation and resets, and note what is left of other errors."""
        return correct_unrepeated_errors(noisy)

    def pool(self, sets: list[NoisyValues]) -> list[NoisyValues]:
        """Let the sets of a long sweep inform each other's decay."""
        return pool_sets(sets)

    def fit(self, noisy: NoisyValues) -> Fit:
        """Return the decay model's posterior at zero noise."""
        return fit_default(noisy)

    def mitigate(self, noisy: NoisyValues) -> Fit:
        """Flag values outside their range more strictly, and clip flagged values to the range."""
        return flags.bounded(super().mitigate(noisy), noisy)

    def unreadable(self, noisy: NoisyValues) -> np.ndarray:
        """Tell which observables are harmed by a qubit whose readout is faulty."""
        return flags.unreadable(noisy)

    def noise_witness(self, noisy: NoisyValues) -> tuple[ValuesByFactor, ErrorLayout] | None:
        """Return the skeleton's bits along Z, if there is a skeleton."""
        if (skeleton := noisy.estimates.get(SKELETON)) is None:
            return super().noise_witness(noisy)
        return skeleton.by_kind[SKELETON].select(slice(noisy.width)), skeleton.layout

    def curve(self, noisy: NoisyValues) -> NoiseCurve:
        """Return the posterior against the measured noise level."""
        fit = DecayFit(noisy)
        return NoiseCurve(fit.levels.mean, fit.at)

    def noise_scaling(self, noisy: NoisyValues, observable: int, grid: np.ndarray) -> NoiseScaling:
        """Return the noise level of each factor, with no pull towards the factor itself."""
        levels = noise_levels(noisy, miss_chance=1.0)
        stds = np.sqrt(np.diagonal(levels.covariance, 0, 1, 2))
        mean, stds = (
            noisy.observables.over_terms(observable, part) for part in (levels.mean, stds)
        )
        return (mean, stds, grid, "noise (circuit as given = 1)")
