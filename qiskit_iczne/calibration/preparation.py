"""The preparation calibration, which measures the chance p that each qubit starts in |1⟩.

The readout calibration cannot tell p from a readout error. A CX can, because it copies a wrong
start of its control onto its target. After a CX on |00⟩, both qubits read 1 together with the
chance p, whereas readout errors strike each qubit by itself.

The gate's own errors flip both qubits too, so the CX is also folded, and extrapolated to no gate
error. A third circuit has no gate, and shows any crosstalk between the two readouts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, product
from math import pi

import numpy as np
from qiskit.circuit import Gate

from ..circuits.gate_set import GateSet, OpenTarget
from ..circuits.one_qubit import PAULIS, STANDARD_GATES
from ..circuits.operations import ROTATIONS, Kind, Op, distinct_ops
from ..circuits.sensitivity import BROKEN_GATE, BROKEN_READOUT
from ..circuits.template import ENDINGS
from ..circuits.twirling import TwirledCircuit
from ..data import Budget, CircuitKey, Plan, Samples, Share, join_samples, unpack
from ..observables import is_projector
from ..options import ICZNEOptions
from ..planning.kinds import check_array, fold, only_final_slots, twirl
from ..planning.pub import Pub
from ..planning.shots import apportion
from ..readout_errors import ReadoutErrors
from .angles import ANGLES, MOST_ANGLE_SHARE
from .pairs import (
    MOST_SHARE,
    Pair,
    PairCalibration,
    affordable_rows,
    circuit_of,
    count_settings,
    first_free_setting,
    setup_of,
)
from .statistics import Pooled, change_chance, count_ones, pool

PREPARATION = 5
#: The entry of `Plan.arrays` that holds `Sensitivity.start_weights`.
START_WEIGHTS = "start_weights"
#: The noise factors of the three circuits. The one at factor 0 has no gate.
_FACTORS = {0: 0.0, 1: 1.0, 2: 5.0}
#: Each circuit's weight in p, which extrapolates to no gate error and subtracts the crosstalk.
_WEIGHTS = np.array([-1.0, 1.25, -0.25])
#: Each circuit's share of the shots, in proportion to what it adds to the error of p.
_SHARES = np.array([0.1, 0.62, 0.28])
#: The calibration's share of the shots is this times the root of `dependence`. That minimises the
#: sum of its variance and that of the extrapolation, at the errors of today's devices.
_SHARE_OF_ONE_QUBIT = 0.08
#: The part of that share which is left in a dynamic circuit.
_SHARE_BESIDE_EVENTS = 1 / 3
#: The most settings. A qubit that is the control in none of them gets the mean of the others.
_MOST_SETTINGS = 4
#: The preparation error of today's devices, which is the scale of the prior.
TYPICAL_WRONG_START = 0.002
#: The gates that can copy a flip as a CX does, the preferred ones first. Rotations run at π/2.
_GATES = ("cz", "cx", "ecr", "cy", *ROTATIONS, "iswap")
#: The six one-qubit Clifford gates that turn ±Z, ±X and ±Y to Z.
_TO_Z = [flip @ turn for turn in ENDINGS[1:4] for flip in PAULIS[:2]]


def end_weights(terms: np.ndarray) -> np.ndarray:
    """Return the share of each term that changes its sign with each qubit's measured bit."""
    return np.where(is_projector(terms), 0.5, terms > 0)


def dependence(pub: Pub) -> float:
    """Return on about how many qubits a PUB's observables feel a preparation error.

    The readout correction takes p out at the end. That is right where a term has the same weight on
    a qubit at the start and at the end, so the squared differences of those weights are summed.
    """
    weights = pub.sensitivity.start_weights + (pub.exposure.wrong_starts if pub.form.events else 0)
    by_term = ((weights - end_weights(pub.observables.terms)) ** 2).sum(axis=1)
    sizes = abs(pub.observables.coefficients)
    return float((sizes @ by_term / (sizes.sum(axis=1) + 1e-300)).max())


def most_preparation_share(plan: Plan) -> float:
    """Return the calibration's greatest share of the shots, beside any angle calibration."""
    return MOST_SHARE - MOST_ANGLE_SHARE * plan.runs(ANGLES)


class PreparationCalibration(PairCalibration):
    """Its pairs have the control first. Its estimate is each qubit's p, as a `Pooled`."""

    number = PREPARATION

    def join(self, plan: Plan, pub: Pub, budget: Budget, options: ICZNEOptions) -> Plan:
        """Run if the observables depend on p. Without the room to run, add only their weights."""
        if not options.extra_calibrations or options.readout == "none" or not pub.steps:
            return plan
        if not dependence(pub) and not pub.form.events:
            return plan
        plan = replace(plan, arrays=plan.arrays | {START_WEIGHTS: pub.sensitivity.start_weights})
        pairs = _choose_pairs(pub) if dependence(pub) else []
        joined = replace(
            plan, calibrations=plan.calibrations | {PREPARATION: Share(setup_of(pairs))}
        )
        return joined if pairs and self.rows(pub, joined, budget) else plan

    def check_saved(self, plan: Plan) -> None:
        """Check the start weights too."""
        super().check_saved(plan)
        check_array(plan, START_WEIGHTS, *plan.observables.terms.shape)

    def factors(self, noise_factors: Sequence[float]) -> dict[int, float]:
        """Return its own three factors."""
        return _FACTORS

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Return the CX gates of the setting `variant`, folded and twirled."""
        gates = pub.circuit.gates
        if not noise_factor:
            return only_final_slots(pub, plan)
        pairs = [pair for pair in self.pairs(plan) if pair.setting == variant]
        before, steps, after = zip(*(_copy_flip(pair, gates) for pair in pairs), strict=True)
        circuit = circuit_of(pub, [*chain(*before)], [steps], [*chain(*after)])
        return twirl(fold(circuit, plan.form, noise_factor), plan)

    def rows(self, pub: Pub, plan: Plan, budget: Budget) -> dict[CircuitKey, int]:
        """Return more rows the more the observables depend on p. Few rows get few settings."""
        share = _SHARE_OF_ONE_QUBIT * dependence(pub) ** 0.5
        if pub.form.events:  # The errors of the events weigh more, and need the shots.
            share *= _SHARE_BESIDE_EVENTS
        wanted, most = affordable_rows(pub, budget, share, most_preparation_share(plan))
        settings = min(count_settings(plan.calibrations[PREPARATION].setup), (most - 1) // 2)
        if settings < 1:
            return {}
        shares = {CircuitKey(PREPARATION, 0, 0): _SHARES[0] * settings}
        for factor, setting in product((1, 2), range(settings)):
            shares[CircuitKey(PREPARATION, factor, setting)] = _SHARES[factor]
        rows = apportion(max(wanted, len(shares)), np.array([*shares.values()]), 1)
        return dict(zip(shares, rows.tolist(), strict=True))

    def estimate(
        self, recalled: Samples, fresh: Samples, plan: Plan, readout: ReadoutErrors
    ) -> Pooled:
        """Return each qubit's chance of starting in |1⟩."""
        rows = join_samples([recalled, fresh])
        pairs = [pair for pair in self.pairs(plan) if pair.setting in rows.bases]
        bits = np.searchsorted(plan.qubits, [(pair.first, pair.second) for pair in pairs])
        usable = ~readout.faulty[bits].any(axis=1)
        settings, bits = np.array([pair.setting for pair in pairs])[usable], bits[usable]
        measured, stds = np.zeros(len(plan.qubits)), np.ones(len(plan.qubits))
        if len(bits):
            counts = _count_outcomes(rows, settings, bits, len(plan.qubits))
            chances, variances = _both_flipped(counts, readout.inverses[bits])
            measured[bits[:, 0]] = _WEIGHTS @ chances
            stds[bits[:, 0]] = np.sqrt(_WEIGHTS**2 @ variances)
        return pool(measured, stds, TYPICAL_WRONG_START)

    def check_rows(self, plan: Plan, rows: float, call: int) -> dict[CircuitKey, int]:
        """Return one row. A change in p also shows in the check of the readout calibration."""
        return {CircuitKey(PREPARATION, 1, 0): 1}

    def change_chances(self, rows: Samples, recent: np.ndarray, width: int) -> list[float]:
        """Test for a change in the flipped bits."""
        return [change_chance(count_ones(rows), rows, recent)]


def _count_outcomes(
    rows: Samples, settings: np.ndarray, bits: np.ndarray, width: int
) -> np.ndarray:
    """Count each pair's outcomes, shape (factors, pairs, 2, 2), by its first and second bit."""
    counts = np.zeros((len(_FACTORS), len(bits), 4))
    for factor, setting in product(_FACTORS, np.unique(settings)):
        own = (rows.factors == factor) & (rows.bases == (setting if factor else 0))
        shots = unpack(rows.bits[own], width).reshape(-1, width)
        first, second = bits[settings == setting].T
        outcomes = 2 * shots[:, first] + shots[:, second]
        counts[factor, settings == setting] = np.transpose(
            [(outcomes == k).sum(0) for k in range(4)]
        )
    return counts.reshape(len(_FACTORS), -1, 2, 2)


def _both_flipped(counts: np.ndarray, inverses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance c of an error that flips both qubits of a pair, and its variance.

    Errors of one qubit cancel in ⟨Z⟩⟨Z⟩ / ⟨ZZ⟩ = (1 - 2c)². `counts` are as `_count_outcomes` gives
    them, and `inverses`, shape (pairs, 2, 2, 2), correct the readout of each pair's two qubits.
    """
    shots = np.maximum(counts.sum(axis=(-2, -1)), 1)
    first, second = np.array([1, -1]) @ inverses.swapaxes(0, 1)  # Each bit's corrected Z.
    z_first = np.einsum("fpab,pa->fp", counts, first) / shots
    z_second = np.einsum("fpab,pb->fp", counts, second) / shots
    zz = np.maximum(np.einsum("fpab,pa,pb->fp", counts, first, second) / shots, 1e-3)
    chances = (1 - np.sqrt(np.maximum(z_first * z_second, 0) / zz)) / 2
    # A variance that followed a pair's own few counts would give the low estimates more weight.
    own = counts[..., 1, 1]
    usual = shots * ((own.sum(axis=1) + 0.5) / shots.sum(axis=1))[:, None]
    gain = np.diff(first)[:, 0] * np.diff(second)[:, 0] / (4 * zz)
    return chances, np.maximum(usual, own - 2 * np.sqrt(own)) * (gain / shots) ** 2


def _gate(number: int) -> Gate:
    """Return the gate that a `Pair` has this number for, whichever way round its qubits are."""
    name = _GATES[number // 2]
    return STANDARD_GATES[name].base_class(*[pi / 2] * (name in ROTATIONS))


def _gate_on(number: int, qubits: tuple[int, int], gates: GateSet) -> Op:
    """Return a gate by the number that a `Pair` has for it. An odd number reverses the qubits."""
    return gates.op(_gate(number), qubits[::-1] if number % 2 else qubits)


def _links(pub: Pub) -> Iterator[tuple[float, tuple[int, int], int]]:
    """Yield each coupled pair of qubits in use, with the error and the number of a native gate."""
    gates, used, noise = pub.circuit.gates, set(pub.qubits), pub.noise
    ops = distinct_ops(pub.circuit.ops, gates.wires)
    linked = {(a, b) for a in used for b in gates.coupled.get(a, ()) if a < b and b in used}
    wide = (sorted(op.qubits) for op in ops if op.kind is Kind.OPAQUE)
    linked.update((qubits[0], other) for qubits in wide for other in qubits[1:])
    numbers = [n for n in range(2 * len(_GATES)) if _GATES[n // 2] in gates.names]
    if isinstance(gates.target, OpenTarget):  # Its noise may be only on the gates that are in use.
        names = {op.name for op in ops}
        numbers.sort(key=lambda n: _GATES[n // 2] not in names)
    for qubits in sorted(linked):
        native = (n for n in numbers if gates.supports(_gate_on(n, qubits, gates)))
        if (number := next(native, None)) is not None:
            error = noise.reported_error(_gate_on(number, qubits, gates)) or 0.0
            of_qubits = (noise.pulses[[*qubits]] >= BROKEN_GATE) | (
                noise.readout[[*qubits]] >= BROKEN_READOUT
            )
            if error < BROKEN_GATE and not of_qubits.any():
                yield error, qubits, number


def _choose_pairs(pub: Pub) -> list[Pair]:
    """Make each qubit the control of a pair, with the best gates first."""
    links = sorted(_links(pub))
    pairs: list[Pair] = []
    busy: list[set[int]] = []
    controls: set[int] = set()
    # Links between two new qubits come first, because two settings serve all of those.
    for new_qubits, (_, (a, b), number) in product((2, 1), links):
        if len({a, b} - controls) == new_qubits:
            for control, other, gate in ((a, b, number), (b, a, number ^ 1)):
                if control not in controls:
                    pairs.append(Pair(first_free_setting(busy, (a, b)), control, other, gate))
                    controls.add(control)
    return sorted(pair for pair in pairs if pair.setting < _MOST_SETTINGS)


def _copy_flip(pair: Pair, gates: GateSet) -> tuple[list[Op], Op, list[Op]]:
    """Return a pair's native gate, and the one-qubit gates around it that make it act as a CX."""
    qubits = pair.first, pair.second
    before, after = (
        [op for turn, q in zip(turns, qubits, strict=True) for op in gates.one_qubit(turn, q)[0]]
        for turns in _turns(pair.gate)
    )
    return before, _gate_on(pair.gate, qubits, gates), after


@lru_cache
def _turns(number: int) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """Return Clifford gates before and after a gate, with which it keeps |00⟩ and copies a flip."""
    gate, backwards = _gate(number).to_matrix(), number % 2
    if backwards:
        gate = gate[np.ix_([0, 2, 1, 3], [0, 2, 1, 3])]
    for before in product([turn.conj().T for turn in ENDINGS[1:4]], repeat=2):
        for after in product(_TO_Z, repeat=2):
            whole = np.kron(*after[::-1]) @ gate @ np.kron(*before[::-1])
            if np.allclose(abs(whole[[0b00, 0b11], [0b00, 0b01]]), 1):
                return before, after
    raise AssertionError(f"No Clifford gates make '{_gate(number).name}' copy a flip.")
