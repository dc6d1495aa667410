"""The default method's first round, planned from the errors that the device reports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..analysis import constants
from ..analysis.decay.pooling import pools_sets
from ..circuits.layer_templates import LayerTemplateSet
from ..circuits.prediction import Paths, start_paths, trace_paths
from ..circuits.products import Bindings
from ..circuits.reported_noise import ReportedNoise
from ..data import CircuitProfile, Observables, evenly
from ..options import ICZNEOptions
from ..passes.fold import realised_factor
from .allocation import (
    CANDIDATES,
    INVERTED_SHARE,
    SKELETON_INFORMATION,
    TYPICAL_VALUE,
    Allocation,
    TypicalTerm,
    allocate,
)

#: A prediction follows so many paths from each of so many terms, or qubits.
_PATHS = 8
_TERMS = 32
#: The factor by which rates may be off, where the device reports its errors and where it does not.
_REPORTED_UNCERTAINTY = 1.4
_GUESSED_UNCERTAINTY = 2.0
#: A factor that is no odd integer needs layers of which none holds more of the decay than this.
_EVEN_LAYERS = 0.12
#: The skeleton reads best where its amplified bits decay by about exp(-this).
_SKELETON_DECAY = 1.1
#: A wide skeleton reads well enough long before that, and every gate of it has to be sent.
_MAX_SKELETON_LAYERS = 200
_MAX_SKELETON_GATES = 400
#: More qubits than this read the skeleton no better, since each light cone is checked by itself.
_SKELETON_QUBITS = 16
#: The first candidate within this factor of the least variance is taken.
_AS_GOOD = 1.04
#: From so many gates, a circuit's copies take long to send.
_LARGE = 2000
#: The candidate with the fewest copies is then taken within this larger factor.
_AS_GOOD_IF_LARGE = 1.15
#: And these pairs of noise factors are candidates too.
_PAIRS = ((1.0, 3.0), (1.0, 5.0))


@dataclass(frozen=True)
class FirstRound:
    """The default method's factors and circuits, and the term that they were chosen for."""

    factors: tuple[float, ...]
    profile: CircuitProfile
    term: TypicalTerm

    def allocation(self, shots: int, bases: int, sharing: int) -> Allocation:
        """Return a set's allocation, given its shots, its bases, and the sets with its skeleton."""
        skeleton_information = self.term.skeleton_information / self.term.sharing * sharing
        term = replace(
            self.term,
            shot_variance=bases,
            skeleton_information=skeleton_information,
            sharing=sharing,
        )
        return _allocate(term, self.factors, shots)


@lru_cache(maxsize=256)
def _allocate(term: TypicalTerm, factors: tuple[float, ...], shots: int) -> Allocation:
    return allocate(term, factors, [shots])[0]


def candidate_factors(
    steps: int, profile: CircuitProfile, options: ICZNEOptions
) -> list[tuple[float, ...]]:
    """Return the sets of factors that suit a circuit and keep within the limits."""
    limits, fitting = options.limits, []
    for factors in CANDIDATES:
        whole = all(factor % 2 == 1 for factor in factors)
        within = factors[-1] <= limits.noise_factor and 3 * steps * sum(factors) <= limits.gates
        if within and (whole or profile.largest_layer <= _EVEN_LAYERS):
            fitting.append(tuple(realised_factor(steps, factor) for factor in factors))
    return fitting or [(1.0, 3.0)]


def _skeleton_window(
    templates: LayerTemplateSet, noise: ReportedNoise, bindings: Bindings, factor: float
) -> tuple[int, int]:
    """Return a stretch of layers that reads `factor` well, and has gates on the most qubits."""
    layers = templates.skeleton
    used = np.array(sorted(templates.first_layers))
    chosen = used[evenly(len(used), _TERMS)]
    paulis = np.zeros((len(noise.slots), 3 * len(chosen)), int)
    paulis[np.repeat(chosen, 3), np.arange(paulis.shape[1])] = [1, 2, 3] * len(chosen)
    decays = trace_paths(layers[:_MAX_SKELETON_LAYERS][::-1], paulis, noise, bindings, 0).decays
    left = np.exp(-2 * factor * np.cumsum(decays, axis=0)).mean(axis=1)
    affordable = _MAX_SKELETON_GATES * len(layers) // templates.step_count
    length = min(max(min(int((left > np.exp(-_SKELETON_DECAY)).sum()), affordable), 2), len(layers))

    def covered(start: int) -> int:
        return len(
            {step.qubits for layer in layers[start : start + length] for step in layer.steps}
        )

    start = max(evenly(len(layers) - length + 1, _TERMS).tolist(), key=covered)
    return start, start + length


def _p0_within_reach(templates: LayerTemplateSet, noise: ReportedNoise, shots: int) -> bool:
    """Tell whether the inverted circuit may return all zeros once, if the device has a good day."""
    steps = [step for layer in templates.layers for step in layer.steps]
    errors = sum(noise.of(step).rate for step in steps)
    errors += 0.75 * noise.slots[[qubit for step in steps for qubit in step.qubits]].sum()
    return not noise.reported or bool(
        2 * errors / _REPORTED_UNCERTAINTY < np.log(50 + INVERTED_SHARE * shots)
    )


def _rounded(number: float) -> float:
    """Two digits are all that a prediction has, and let similar circuits share an allocation."""
    return float(f"{number:.2g}")


def _predicted_rates(paths: Paths) -> np.ndarray:
    """Return each term's k, for which its echo would return with exp(-2k)."""
    echoes = np.exp(-2 * paths.decays.sum(axis=0)).reshape(-1, _PATHS).mean(axis=1)
    return np.clip(-np.log(echoes + 1e-300) / 2, 1e-3, 5)


def _first_good_choice(
    term: TypicalTerm, choices: Sequence[tuple[float, ...]], shots: int, margin: float
) -> Allocation:
    """Return the first of the sets of factors whose variance is within a factor of the least."""
    allocations = [_allocate(term, choice, shots) for choice in choices]
    enough = margin * min(each.variance for each in allocations)
    return next(each for each in allocations if each.variance <= enough)


def plan_first_round(
    templates: LayerTemplateSet,
    observables: Observables,
    qubits: Sequence[int],
    bindings: Bindings,
    options: ICZNEOptions,
    *,
    factors: tuple[float, ...] | None,
    shots: int,
    sets: int,
    no_skeleton: bool,
) -> FirstRound:
    """Predict the decay, and choose by it what the user has not.

    Args:
        templates: A circuit with at least one step.
        observables: They have at least one term.
        qubits: The qubits in use.
        bindings: At least one parameter set. The one in the middle stands for all.
        options: The estimator's.
        factors: The user's, or None.
        shots: Those of a parameter set.
        sets: How many there are.
        no_skeleton: There are too few for a skeleton and an echo.
    """
    noise = ReportedNoise(templates.gates, qubits[-1] + 1)
    followed = observables.terms[evenly(len(observables.terms), _TERMS)]
    paulis = start_paths(followed, qubits, noise, _PATHS)
    paths = trace_paths(templates.layers, paulis, noise, bindings, len(bindings.values) // 2)
    rates = _predicted_rates(paths)
    by_layer = paths.decays.sum(axis=1) + 1e-12
    fixed = not bindings.values.size and not templates.dynamic
    profile = CircuitProfile(
        rate=_rounded(np.median(rates)),
        clifford=paths.clifford and options.twirl and fixed,
        depth=len(templates.skeleton),
        late_start=_rounded(paths.late_start),
        largest_layer=_rounded(by_layer.max() / by_layer.sum()),
        skeleton=None,
        inverted=not templates.dynamic
        and (no_skeleton or _p0_within_reach(templates, noise, shots)),
    )

    single = profile.clifford and options.readout != "none" and bool(observables.is_pauli.all())
    uncertainty = _REPORTED_UNCERTAINTY if noise.reported else _GUESSED_UNCERTAINTY
    # The terms that decay fastest have the largest errors, so they count most.
    likely = np.quantile(rates, [0.5, 0.7, 0.9]) * [1 / uncertainty, 1, uncertainty]
    sharing = 1 if no_skeleton else sets
    term = TypicalTerm(
        value=1.0 if single else TYPICAL_VALUE,
        rates=tuple(map(_rounded, likely)),
        single=single,
        terms=min(len(observables.terms), constants.INDEPENDENT_TERMS),
        shot_variance=observables.num_bases,
        skeleton_information=SKELETON_INFORMATION * min(len(qubits), _SKELETON_QUBITS) * sharing,
        profile=None if no_skeleton or templates.dynamic else profile,
        sets=sets if pools_sets(sets, len(observables.terms)) else 1,
        sharing=sharing,
    )
    choices = [factors] if factors else candidate_factors(templates.step_count, profile, options)
    if not noise.reported:  # The widest factors pay only if the noise is known to be weak.
        choices = [choice for choice in choices if choice[-1] <= 5] or choices
    large = templates.step_count > _LARGE
    if large and not factors:
        choices = [*(pair for pair in _PAIRS if any(pair[1] <= c[-1] for c in choices)), *choices]
    best = _first_good_choice(term, choices, shots, _AS_GOOD_IF_LARGE if large else _AS_GOOD)
    if not no_skeleton:
        top = np.average(np.maximum(best.factors[1:], 3), weights=best.shots.by_factor[1:])
        window = _skeleton_window(
            templates, noise, bindings, float(top * uncertainty / _REPORTED_UNCERTAINTY)
        )
        profile = replace(profile, skeleton=window)
    return FirstRound(best.factors, profile, term)
