"""The angle calibration, which measures how far rzz and the other two-qubit rotations overturn.

The inverse of a gate that turns too far undoes its error, so no folded circuit shows that error,
and no twirl removes it. Repeating the gate without inverses adds it up instead. With one qubit
along the gate's axis, the other precesses by θ + δ in each gate, and its phase gives δ.

The error δ is measured at two angles, and taken to be linear in θ. The user's angles are then sent
with that error taken off.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from math import pi
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.circuit import Parameter

from ..arrays import group_by
from ..circuits.gate_set import GateSet
from ..circuits.one_qubit import STANDARD_GATES, gate_matrices
from ..circuits.operations import ROTATIONS, Op
from ..circuits.parameters import Bindings
from ..circuits.prediction import TYPICAL_ERROR
from ..circuits.sensitivity import Rotation, has_free_angle, list_rotations
from ..circuits.template import ENDINGS
from ..circuits.twirling import TwirledCircuit
from ..data import Budget, CircuitKey, Plan, Samples, Share, join_samples, unpack
from ..options import ICZNEOptions
from ..planning.kinds import check_array, twirl
from ..planning.pub import Pub
from ..planning.shots import apportion
from ..planning.tuning import Tuning
from ..readout_errors import ReadoutErrors
from .pairs import (
    Pair,
    PairCalibration,
    affordable_rows,
    circuit_of,
    count_settings,
    first_free_setting,
    setup_of,
)
from .statistics import Pooled, change_chance, pool

ANGLES = 6
#: The entries of `Plan.arrays` with `Sensitivity.angles`, and with four angles for each rotation:
#: the least and the greatest that the circuit has, and the least and the greatest that may be sent.
SENSITIVITIES, RANGES = "angle_sensitivities", "angle_ranges"
#: The calibration's greatest share of the shots.
MOST_ANGLE_SHARE = 0.2
#: Its share for each unit of sensitivity. That minimises the sum of its variance and that of the
#: extrapolation, at the errors of today's devices.
_SHARE_OF_ONE_GATE = 0.04
#: An adaptive run is likely to spend at least this multiple of N shots.
_LIKELY_SHOTS = 3
#: The *knots*: the two angles at which the error is measured. Their rows' factors are 0 and 1.
_KNOTS = np.array([pi / 8, 3 * pi / 8])
#: The gate is repeated 32, 16 or 8 times: as often as its reported errors add up to less than this.
_REPEATS, _MOST_ERROR = (32, 16, 8), 0.5
#: The shares of the rows that measure the sine of the phase, and its cosine.
_QUADRATURES = (0.7, 0.3)
#: A row's basis is its setting times this, plus 0 for the sine or 1 for the cosine.
_BASES = len(_QUADRATURES)
#: A typical relative error of the angle, which is the scale of the prior.
TYPICAL_OVERTURN = 0.01
#: A phase counts as measured if the precessing qubit keeps this many standard errors of signal.
_SEEN = 4.0
#: The share of a correction that may be wrong, because the error is not quite linear in the angle.
_NONLINEAR = 0.05
#: For X, Z and Y, numbered as in `PAULIS`: a Clifford gate that turns Z to that axis.
_FROM_Z = {1: ENDINGS[2].conj().T, 2: ENDINGS[1], 3: ENDINGS[3].conj().T}
_NAMES = list(ROTATIONS)
#: Each PUB's circuit with a parameter as the angle of each rotation, and the angles it had.
_FREED: WeakKeyDictionary[Pub, tuple[Pub, np.ndarray, np.ndarray]] = WeakKeyDictionary()


def _knot_weights(angles: np.ndarray) -> np.ndarray:
    """Return the weights of the two knots in a straight line through them, on a new last axis."""
    second = (angles - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
    return np.stack([1 - second, second], axis=-1)


def error_at(angles: np.ndarray, at_knots: np.ndarray) -> np.ndarray:
    """Return δ at these angles, from its values at the two knots on the last axis of `at_knots`."""
    return (_knot_weights(angles) * at_knots).sum(axis=-1)


def angle_to_send(angles: np.ndarray, at_knots: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Solve sent + δ(sent) = `angles`, within the `limits` that are on that array's last axis."""
    slope = np.diff(at_knots)[..., 0] / (_KNOTS[1] - _KNOTS[0])
    sent = angles - error_at(angles, at_knots) / np.maximum(1 + slope, 0.5)
    return np.clip(sent, limits[..., 0], limits[..., 1])


def errors_left(plan: Plan, estimate: Sequence[Pooled]) -> tuple[np.ndarray, np.ndarray]:
    """Return the error that is known to be left in each rotation's angle, and its deviations.

    Both are those at the worse end of the rotation's angles. An error is left if the circuit ran
    before the calibration, or if the corrected angle would be out of range.
    """
    wanted, limits = np.split(plan.arrays[RANGES], 2, axis=1)
    corrections = plan.arrays[AngleCalibration.array][:, None]
    measured = np.transpose([each.values for each in estimate])[:, None]
    sent = angle_to_send(wanted, corrections, limits[:, None])
    left = np.hypot(sent + error_at(sent, measured) - wanted, _NONLINEAR * (sent - wanted))
    weights = np.abs(_knot_weights(sent)).max(axis=1)
    deviations = [each.deviations * weights[:, [knot]] for knot, each in enumerate(estimate)]
    return left.max(axis=1), np.hstack(deviations)


class AngleCalibration(PairCalibration, Tuning):
    """Its pairs are the PUB's `list_rotations`. Its estimate is a `Pooled` δ for each knot.

    A pair's gate is i + len(ROTATIONS) · j. Here i is the place of its name in `ROTATIONS`, and j
    is the place in `_REPEATS` of the number of times that the calibration repeats it.
    """

    number = ANGLES
    array = "angle_corrections"

    def join(self, plan: Plan, pub: Pub, budget: Budget, options: ICZNEOptions) -> Plan:
        """Run if an observable depends on an angle. Without room to run, add only the arrays."""
        gates, rotations = pub.circuit.gates, list_rotations(pub.circuit)
        knots = [_rotation(each, knot, gates) for each in rotations for knot in _KNOTS]
        if not options.extra_calibrations or not knots or not pub.sensitivity.angles.any():
            return plan
        error = float(np.median([pub.noise.reported_error(op) or TYPICAL_ERROR for op in knots]))
        repeats_index = min(
            sum(count * error > _MOST_ERROR for count in _REPEATS), len(_REPEATS) - 1
        )
        busy: list[set[int]] = []
        pairs = [
            Pair(
                first_free_setting(busy, (a, b)),
                a,
                b,
                _NAMES.index(name) + len(_NAMES) * repeats_index,
            )
            for name, (a, b), _ in rotations
        ]
        arrays = {
            SENSITIVITIES: pub.sensitivity.angles,
            RANGES: _angle_ranges(pub),
            self.array: np.zeros((len(pairs), len(_KNOTS))),
        }
        share = {ANGLES: Share(setup_of(pairs))}
        joined = replace(plan, calibrations=plan.calibrations | share, arrays=plan.arrays | arrays)
        can_run = all(map(gates.accepts, knots)) and self.rows(pub, joined, budget)
        return joined if can_run else replace(joined, calibrations=plan.calibrations)

    def check_saved(self, plan: Plan) -> None:
        """Check its arrays too."""
        super().check_saved(plan)
        count = len(self.pairs(plan))
        check_array(plan, SENSITIVITIES, len(plan.observables.terms), count)
        check_array(plan, RANGES, count, 4)
        check_array(plan, self.array, count, len(_KNOTS))

    def sharing_key(self, pub: Pub, plan: Plan) -> Hashable:
        """Add the rotations' labels, which the setup does not hold."""
        return super().sharing_key(pub, plan), *list_rotations(pub.circuit)

    def factors(self, noise_factors: Sequence[float]) -> dict[int, float]:
        """Return the two knots, which stand in the place of noise factors."""
        return dict(enumerate(_KNOTS.tolist()))

    def variant_of(self, ranks: np.ndarray, bases: np.ndarray, variants: int) -> np.ndarray:
        """Return each row's setting."""
        return bases // _BASES

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Repeat the gates of the setting `variant`, at the knot that `noise_factor` stands for.

        Each pair's first qubit ends along X if its gate has no error.
        """
        gates, before, steps, after = pub.circuit.gates, [], [], []
        pairs = self.pairs(plan)
        angle, repeats = noise_factor, _repeats(pairs[0])
        for pair, rotation in zip(pairs, list_rotations(pub.circuit), strict=True):
            if pair.setting != variant:
                continue
            first, second = (_FROM_Z[axis] for axis in ROTATIONS[rotation.name])
            turn_back = gate_matrices("rz", -repeats * angle) @ first.conj().T
            before += gates.one_qubit(first @ _FROM_Z[1], pair.first)[0]
            before += gates.one_qubit(second, pair.second)[0]
            steps.append(_rotation(rotation, angle, gates))
            after += gates.one_qubit(turn_back, pair.first)[0]
            after += gates.one_qubit(second.conj().T, pair.second)[0]
        return twirl(circuit_of(pub, before, [steps] * repeats, after), plan)

    def _probes(self, plan: Plan, bases: np.ndarray) -> np.ndarray:
        """Return which qubits precess in each row, shape (rows, qubits)."""
        setup = plan.calibrations[ANGLES].setup
        probes = np.zeros((count_settings(setup), len(plan.qubits)), np.uint8)
        settings, firsts, *_ = np.transpose(self.pairs(plan))
        probes[settings, np.searchsorted(plan.qubits, firsts)] = 1
        return probes[bases // _BASES]

    def starts(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Flip the precessing qubits in every other row, so that readout errors cancel."""
        return self._probes(plan, bases) * _is_flipped(sets).astype(np.uint8)

    def endings(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Measure the precessing qubits along Y for the sine, and along X for the cosine."""
        return self._probes(plan, bases) * (3 - bases[:, None] % _BASES)

    def rows(self, pub: Pub, plan: Plan, budget: Budget) -> dict[CircuitKey, int]:
        """Return whole pairs of rows, more of them the more the observables depend on angles."""
        if budget.cap is not None:  # It runs once, for all the rounds that are likely to follow.
            rows = min(_LIKELY_SHOTS * budget.shots, budget.cap) // budget.shots_per_twirl
            budget = replace(budget, rows={n: max(own, rows) for n, own in budget.rows.items()})
        sensitivity = np.linalg.norm(plan.arrays[SENSITIVITIES], axis=1).max()
        wanted, most = affordable_rows(
            pub, budget, _SHARE_OF_ONE_GATE * sensitivity, MOST_ANGLE_SHARE
        )
        affordable = most // (2 * len(_KNOTS) * _BASES)
        settings = min(count_settings(plan.calibrations[ANGLES].setup), affordable)
        if not settings:
            return {}
        shares = {
            CircuitKey(ANGLES, knot, basis): _QUADRATURES[basis % _BASES]
            for knot, basis in product(range(len(_KNOTS)), range(settings * _BASES))
        }
        halves = apportion(max(wanted // 2, len(shares)), np.array([*shares.values()]), 1)
        return dict(zip(shares, (2 * halves).tolist(), strict=True))

    def estimate(
        self, recalled: Samples, fresh: Samples, plan: Plan, readout: ReadoutErrors | None = None
    ) -> list[Pooled]:
        """Return each rotation's δ at the two knots. It needs no readout correction."""
        rows, pairs = join_samples([recalled, fresh]), self.pairs(plan)
        (small, small_stds), (large, large_stds) = (
            _phases(rows[rows.factors == knot], pairs, plan.qubits) for knot in range(len(_KNOTS))
        )
        # The larger angle's phase is the same as the smaller one's if δ is constant, and three
        # times that if δ is in proportion. Either way it lies within π of twice that.
        large += 2 * pi * np.round((2 * small - large) / (2 * pi))
        repeats = _repeats(pairs[0])
        return [
            pool(small / repeats, small_stds / repeats, TYPICAL_OVERTURN * _KNOTS[0]),
            pool(large / repeats, large_stds / repeats, TYPICAL_OVERTURN * _KNOTS[1]),
        ]

    def corrections(self, rows: Samples, plan: Plan) -> np.ndarray:
        """Return each rotation's δ at the two knots, shape (rotations, 2)."""
        return np.transpose([each.values for each in self.estimate(rows[:0], rows, plan)])

    def apply(self, pub: Pub, plan: Plan) -> Pub:
        """Give each rotation's angle a parameter, whose values are the corrected angles."""
        if pub not in _FREED:
            _FREED[pub] = _with_free_angles(pub)
        freed, numbers, wanted = _FREED[pub]
        corrections, limits = plan.arrays[self.array][numbers], plan.arrays[RANGES][numbers, 2:]
        parameters = [*pub.source.parameters, *map(_angle_parameter, range(len(numbers)))]
        values = np.hstack([pub.bindings.values, angle_to_send(wanted, corrections, limits)])
        return replace(freed, bindings=Bindings(parameters, values))

    def check_rows(self, plan: Plan, rows: float, call: int) -> dict[CircuitKey, int]:
        """Return one pair of rows for each setting, of the sine at the larger angle."""
        settings = range(count_settings(plan.calibrations[ANGLES].setup))
        return {CircuitKey(ANGLES, 1, _BASES * setting): 2 for setting in settings}

    def change_chances(self, rows: Samples, recent: np.ndarray, width: int) -> list[float]:
        """Test for a change in the phases: of all qubits together, and of any one."""
        phases = unpack(rows.bits, width).astype(float)
        circuits = [where for _, where in group_by(rows.factors, rows.bases)]
        for where in circuits:
            phases[where] -= phases[where].mean(axis=(0, 1))
        phases *= 1 - 2 * _is_flipped(rows.sets)[..., None]
        alone = []
        for where in circuits:
            if recent[where].any():
                own, by_qubit = rows[where], np.moveaxis(phases[where], -1, 0)
                alone += [change_chance(each, own, recent[where]) for each in by_qubit]
        together = change_chance(phases.sum(axis=-1), rows, recent)
        return [together, min(alone, default=1.0) * max(len(alone), 1)]


def _is_flipped(serial_numbers: np.ndarray) -> np.ndarray:
    """Return 1 for every other row, shape (rows, 1). A calibration's `sets` number its rows."""
    return serial_numbers[:, None] % 2


def _repeats(pair: Pair) -> int:
    return _REPEATS[pair.gate // len(_NAMES)]


def _rotation(rotation: Rotation, angle: float | Parameter, gates: GateSet) -> Op:
    gate = STANDARD_GATES[rotation.name].base_class(angle, label=rotation.label or None)
    return gates.op(gate, rotation.qubits)


def _phases(
    rows: Samples, pairs: Sequence[Pair], qubits: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's phase at one knot, and its standard error, which is huge if it is lost."""
    means, variances = np.zeros((_BASES, len(pairs))), np.ones((_BASES, len(pairs)))
    signs = 1 - 2 * _is_flipped(rows.sets)
    by_row = signs * (1 - 2 * unpack(rows.bits, len(qubits)).mean(axis=1))
    for (i, pair), quadrature in product(enumerate(pairs), range(_BASES)):
        own = by_row[rows.bases == _BASES * pair.setting + quadrature, qubits.index(pair.first)]
        if len(own) > 1:
            means[quadrature, i] = own.mean()
            shot_noise = (1 - own.mean() ** 2 + 1 / rows.bits.shape[1]) / rows.bits.shape[1]
            variances[quadrature, i] = max(own.var(ddof=1), shot_noise) / len(own)
    sine, cosine = means
    signal = np.hypot(sine, cosine) + 1e-12
    stds = np.sqrt(cosine**2 * variances[0] + sine**2 * variances[1]) / signal**2
    seen = signal > _SEEN * np.sqrt(variances.mean(axis=0))
    return np.arctan2(sine, cosine) * seen, np.where(seen, stds, 1e3)


@cache
def _angle_parameter(number: int) -> Parameter:
    """Return the same object in every call, so that templates are found in the cache."""
    return Parameter(f"_angle{number}")


def _free_ops(pub: Pub) -> tuple[list[Op], np.ndarray, np.ndarray]:
    """Return the ops with a free angle, each one's rotation, and the angles, shape (sets, ops)."""
    numbers = {rotation: i for i, rotation in enumerate(list_rotations(pub.circuit))}
    ops = [op for op in dict.fromkeys(pub.circuit.ops) if has_free_angle(op)]
    angles = np.transpose([pub.bindings[op.item.params[0]] for op in ops])
    return ops, np.array([numbers[Rotation.of(op, pub.circuit)] for op in ops]), angles


def _with_free_angles(pub: Pub) -> tuple[Pub, np.ndarray, np.ndarray]:
    """Return the PUB with a new parameter in each of `_free_ops`, and the rest of that result."""
    ops, numbers, angles = _free_ops(pub)
    freed = {
        op: _rotation(
            Rotation(op.name, op.qubits, op.item.label or ""),
            _angle_parameter(i),
            pub.circuit.gates,
        )
        for i, op in enumerate(ops)
    }
    circuit = replace(pub.circuit, ops=[freed.get(op, op) for op in pub.circuit.ops])
    return replace(pub, circuit=circuit), numbers, angles


def _angle_ranges(pub: Pub) -> np.ndarray:
    """Return the `RANGES`. IBM's rzz takes 0 to π/2, which not every target says."""
    gates, (_, numbers, angles) = pub.circuit.gates, _free_ops(pub)
    ranges = []
    for number, rotation in enumerate(list_rotations(pub.circuit)):
        low, high = (pick(angles[:, numbers == number]) for pick in (np.min, np.max))
        inside = low >= 0 and high <= pi / 2
        limits = (0.0, pi / 2) if inside else (low - pi / 2, high + pi / 2)
        ends = zip(limits, (low, high), strict=True)
        ranges.append(
            [
                low,
                high,
                *(
                    far if gates.accepts(_rotation(rotation, far, gates)) else near
                    for far, near in ends
                ),
            ]
        )
    return np.array(ranges)
