"""The default method's first round, which is planned from the errors that the device reports."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import lru_cache, partial

import numpy as np

from ...arrays import evenly
from ...calibration.skeleton import SKELETON, bare_layers
from ...circuits.layers import stepped_qubits
from ...circuits.prediction import ReportedNoise, start_paths, trace_paths
from ...circuits.segments import segment_starts
from ...data import EXPECTATION, INVERTED, Budget, CircuitKey, Plan, Share
from ...options import ICZNEOptions
from ...planning.kinds import KINDS
from ...planning.pub import Pub
from ...planning.shots import Proposal
from ..base import fold_error, reached_factor
from . import constants
from .allocation import Allocation, TypicalTerm, allocate, claims_without_folding, shots_of_circuits
from .budget import has_room_for_skeleton
from .echo import ECHO, CircuitProfile
from .posterior import pools_sets
from .unfolded import FLIPPED, flipped_claims, needs_flipped_starts


def first_round(
    pub: Pub,
    budget: Budget,
    asked: tuple[float, ...],
    options: ICZNEOptions,
    make_plan: Callable[[tuple[float, ...]], Plan],
) -> Proposal:
    """Predict a PUB's decay, and choose by it whatever the user has not.

    `asked` are the user's noise factors, or else the paper's. `make_plan` gives the plan that
    runs all circuits at some factors.
    """
    if not pub.steps or not pub.num_sets:
        inverted = () if pub.circuit.dynamic else (INVERTED,)
        plan = replace(make_plan(asked), circuits=(EXPECTATION, *inverted), paired=False)
        return Proposal(pub, plan, budget, partial(claims_without_folding, plan))
    noise = pub.noise
    rates, profile = _predict(pub, noise)
    shots = max(budget.rows.values()) * budget.shots_per_twirl
    with_skeleton = has_room_for_skeleton(pub, asked, options) and profile.depth > 0
    circuits = [EXPECTATION]
    if not pub.circuit.dynamic:  # A dynamic circuit has no inverse.
        circuits += [INVERTED] * (not with_skeleton or _p0_within_reach(pub, noise, shots))
        circuits += [ECHO] * with_skeleton

    sharing = pub.num_sets if with_skeleton else 1
    term = _typical_term(
        pub, rates * _uncertainty(noise) ** np.array([-1, 0, 1]), profile, sharing, options
    )
    term = replace(term, profile=profile if ECHO in circuits else None)
    choices = _choices(pub, profile, noise, options) if options.noise_factors == "auto" else [asked]
    allocations = [_allocate(term, choice, shots) for choice in choices]
    margin = constants.AS_GOOD_IF_LARGE if pub.steps > constants.LARGE else constants.AS_GOOD
    enough = margin * min(each.variance for each in allocations)
    best = next(each for each in allocations if each.variance <= enough)

    plan = make_plan(best.factors)
    circuits += [FLIPPED] * needs_flipped_starts(pub, plan, budget)
    skeleton = {SKELETON: Share(_skeleton_window(pub, noise, best))} if with_skeleton else {}
    plan = replace(
        plan,
        details=asdict(replace(profile, depth=max(profile.depth, 1))),
        circuits=tuple(circuits),
        calibrations=plan.calibrations | skeleton,
        fold_errors=fold_errors(pub, best.factors, profile),
        paired=False,
    )
    return Proposal(pub, plan, budget, partial(_claims, term, plan, budget))


def _uncertainty(noise: ReportedNoise) -> float:
    return constants.REPORTED_UNCERTAINTY if noise.reported else constants.GUESSED_UNCERTAINTY


def _typical_term(
    pub: Pub, rates: np.ndarray, profile: CircuitProfile, sharing: int, options: ICZNEOptions
) -> TypicalTerm:
    """Return the term that the shots are planned for, if `sharing` sets pay for the skeleton."""
    observables, terms = pub.observables, len(pub.observables.terms)
    one_decay = profile.clifford and options.readout != "none" and bool(observables.is_pauli.all())
    if pub.form.events:
        one_decay = (
            options.twirls_gates and options.readout != "none" and bool(pub.exposure.single.all())
        )
    useful_qubits = min(len(pub.qubits), constants.SKELETON_QUBITS)
    information = constants.SKELETON_INFORMATION * useful_qubits
    if pub.form.events:  # The skeleton's error matters only as far as the noise is that of gates.
        information /= _rounded(np.clip(np.median(pub.exposure.gates) / profile.rate, 0.03, 1)) ** 2
    return TypicalTerm(
        value=1.0
        if one_decay and (not pub.form.events or pub.sensitivity.clifford)
        else constants.TYPICAL_VALUE,
        rates=tuple(map(_rounded, rates)),
        single=one_decay,
        terms=min(terms, constants.INDEPENDENT_TERMS),
        shot_variance=observables.num_bases,
        skeleton_information=information * sharing,
        profile=profile,
        sets=pub.num_sets if pools_sets(pub.num_sets, terms) else 1,
        sharing=sharing,
    )


def _claims(
    term: TypicalTerm, plan: Plan, budget: Budget, bases: Mapping[int, float], sharing: int
) -> dict[CircuitKey, float]:
    """Return each circuit's claim on a set's shots, if `sharing` sets pay for the skeleton."""
    information = term.skeleton_information / term.sharing * sharing
    term = replace(
        term, shot_variance=len(bases), skeleton_information=information, sharing=sharing
    )
    shots = budget.rows[len(bases)] * budget.shots_per_twirl
    claims = shots_of_circuits(_allocate(term, plan.noise_factors, shots), plan, bases)
    return claims | (flipped_claims(bases, shots) if plan.runs(FLIPPED) else {})


def _predict(pub: Pub, noise: ReportedNoise) -> tuple[np.ndarray, CircuitProfile]:
    """Return three likely rates of a term, and the profile, both in the middle parameter set."""
    terms, bindings = pub.observables.terms, pub.bindings
    layers = pub.circuit.timed_layers if pub.form.segment else pub.circuit.layers
    followed = terms[evenly(len(terms), constants.PREDICTED_TERMS)]
    paulis = start_paths(followed, pub.qubits, noise, constants.PATHS)
    paths = trace_paths(layers, paulis, noise, bindings, len(bindings.values) // 2)
    # A term's rate k is the one for which its echo would return with exp(-2k).
    echoes = np.exp(-2 * paths.decays.sum(axis=0)).reshape(-1, constants.PATHS).mean(axis=1)
    rates = np.clip(-np.log(echoes + 1e-300) / 2, 1e-3, 5)
    by_layer = paths.decays.sum(axis=1)[::-1] + 1e-12
    if pub.form.segment:
        by_layer = np.add.reduceat(by_layer, segment_starts(len(by_layer) - 1, pub.form.segment))
    fixed = not bindings.values.size and not pub.circuit.dynamic
    # The terms that decay fastest have the largest errors, so they count most.
    return np.quantile(rates, [0.5, 0.7, 0.9]), CircuitProfile(
        rate=_rounded(np.median(rates)),
        clifford=paths.clifford and pub.form.twirl and fixed,
        depth=len(bare_layers(pub.circuit)),
        late_start=_rounded(paths.late_start),
        largest_layer=_rounded(by_layer.max() / by_layer.sum()),
    )


def _rounded(number: float) -> float:
    """Round to two digits. A prediction has no more, and like circuits then share an allocation."""
    return float(f"{number:.2g}")


@lru_cache(maxsize=256)
def _allocate(term: TypicalTerm, factors: tuple[float, ...], shots: int) -> Allocation:
    return allocate(term, factors, [shots])[0]


def candidate_factors(
    pub: Pub, profile: CircuitProfile, options: ICZNEOptions
) -> list[tuple[float, ...]]:
    """Return the `constants.CANDIDATES` that suit a circuit and keep within the limits."""
    limits, steps, fitting = options.limits, pub.steps, []
    for factors in constants.CANDIDATES:
        whole = all(factor % 2 == 1 for factor in factors)
        within = factors[-1] <= limits.noise_factor and 3 * steps * sum(factors) <= limits.gates
        even = profile.largest_layer <= constants.EVEN_LAYERS and not pub.form.events
        if within and (whole or even):
            fitting.append(tuple(reached_factor(pub, factor) for factor in factors))
    return fitting or [constants.PAIRS[0]]


def _choices(
    pub: Pub, profile: CircuitProfile, noise: ReportedNoise, options: ICZNEOptions
) -> list[tuple[float, ...]]:
    """Return the sets of factors for a first round, the preferred ones first."""
    choices = candidate_factors(pub, profile, options)
    if not noise.reported:  # The widest factors pay only if the noise is known to be weak.
        choices = [choice for choice in choices if choice[-1] <= 5] or choices
    top = max(choice[-1] for choice in choices)
    pairs = [pair for pair in constants.PAIRS if pub.steps > constants.LARGE and pair[1] <= top]
    return [*pairs, *choices]


def fold_errors(
    pub: Pub, factors: Sequence[float], profile: CircuitProfile | None
) -> tuple[float, ...]:
    """Return each factor's `fold_error`, and more if the factor has several variants.

    Variants that differ much in noise decay more slowly, together, than their mean noise would.
    """
    mixing = profile.rate * profile.largest_layer**2 / 2 if profile else 0
    several = (KINDS[EXPECTATION].variants(pub, factor) > 1 for factor in factors)
    return tuple(
        math.hypot(fold_error(pub, f), mixing * mixed)
        for f, mixed in zip(factors, several, strict=True)
    )


def _skeleton_window(pub: Pub, noise: ReportedNoise, allocation: Allocation) -> tuple[int, int]:
    """Return a stretch of layers that reads the amplified factors well, and has the most pairs."""
    amplified = np.average(
        np.maximum(allocation.factors[1:], 3), weights=allocation.shots.by_factor[1:]
    )
    factor = amplified * _uncertainty(noise) / constants.REPORTED_UNCERTAINTY
    layers = bare_layers(pub.circuit)
    used = np.array(stepped_qubits(pub.circuit.layers))
    chosen = used[evenly(len(used), constants.PREDICTED_TERMS)]
    paulis = np.zeros((len(noise.slots), 3 * len(chosen)), int)
    paulis[np.repeat(chosen, 3), np.arange(paulis.shape[1])] = [1, 2, 3] * len(chosen)
    backwards = layers[: constants.MAX_SKELETON_LAYERS][::-1]
    decays = trace_paths(backwards, paulis, noise, pub.bindings, 0).decays
    left = np.exp(-2 * factor * np.cumsum(decays, axis=0)).mean(axis=1)
    deep_enough = int((left > np.exp(-constants.SKELETON_DECAY)).sum())
    affordable = constants.MAX_SKELETON_GATES * len(layers) // pub.steps
    length = min(max(min(deep_enough, affordable), 2), len(layers))
    # The skeleton scales as the circuit does only if it is made of the circuit's own segments.
    edges = np.array([*segment_starts(len(layers), pub.form.segment or 1), len(layers)])
    count = min(max(length * (len(edges) - 1) // len(layers), 2), len(edges) - 1)
    starts = evenly(len(edges) - count, constants.PREDICTED_TERMS)
    windows = zip(edges[starts].tolist(), edges[starts + count].tolist(), strict=True)

    def pairs(window: tuple[int, int]) -> int:
        return len({step.qubits for layer in layers[slice(*window)] for step in layer.steps})

    return max(windows, key=pairs)


def _p0_within_reach(pub: Pub, noise: ReportedNoise, shots: int) -> bool:
    """Tell whether the inverted circuit may return all zeros once, if the device has a good day."""
    steps = [step for layer in pub.circuit.layers for step in layer.steps]
    errors = sum(noise.of(step)[0] for step in steps)
    errors += 0.75 * noise.slots[[qubit for step in steps for qubit in step.qubits]].sum()
    reach = np.log(50 + constants.INVERTED_SHARE * shots)
    return not noise.reported or bool(2 * errors / constants.REPORTED_UNCERTAINTY < reach)
