"""One PUB's samples: with the calibrations that it shares, and with its bursts found."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np

from ..arrays import group_by
from ..data import CircuitKey, Plan, RunData, Samples
from ..metadata import ShotCounts
from ..planning.kinds import KINDS, calibrations_of, is_calibration
from ..readout_errors import ReadoutErrors, has_m3
from .bursts import (
    ShotBurst,
    describe_shot_bursts,
    find_cycle_bursts,
    find_shot_bursts,
    without_shot_bursts,
)
from .values import NoisyValues, RowReader

logger = logging.getLogger(__name__)
#: The most parameter sets times terms that are analysed together, which bounds the memory.
_POOL_ITEMS = 5000
#: Takes the values of one parameter set. See `Method.correct`.
Correct = Callable[[NoisyValues], NoisyValues]
#: Takes the values of parameter sets that have the same observables. See `Method.pool`.
Pool = Callable[[list[NoisyValues]], list[NoisyValues]]


@dataclass(frozen=True)
class ParameterSet:
    """One parameter set's values, or the error that came in their place.

    Attributes:
        entries: The flat indices of its entries in the PUB's result.
    """

    number: int
    entries: np.ndarray
    outcome: NoisyValues | Exception

    @property
    def noisy(self) -> NoisyValues:
        """The values. If there are none, this raises the error."""
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


class PubSamples:
    """One PUB's rows, which it turns into the values of each parameter set.

    Args:
        plan: The PUB's plan, which also chooses the readout correction.
        samples: The rows that it ran, with those of the calibrations that it owns.
        shot_bursts: The bursts within each job of the run.
        earlier: The PUBs before it, which may own its calibrations.

    Attributes:
        bursts: The bursts that hit it, in the form of ``metadata["bursts"]``.
    """

    def __init__(
        self,
        plan: Plan,
        samples: Samples,
        shot_bursts: Mapping[int, Sequence[ShotBurst]],
        earlier: Sequence[PubSamples],
    ) -> None:
        self.plan, self._all, self._shot_bursts = plan, samples, shot_bursts
        self._owners = {
            number: self if share.owner is None else earlier[share.owner]
            for number, share in plan.calibrations.items()
        }
        self._in_budget = [n for n in plan.calibrations if is_calibration(n, in_budget=True)]
        self._paid = paid = samples.of_kinds(*plan.circuits, *self._in_budget)
        self._rows_of_set = {key[0]: rows for key, rows in group_by(paid.sets)}
        in_cycles = find_cycle_bursts(without_shot_bursts(paid, shot_bursts))
        self._bad_cycles = [cycle for burst in in_cycles for cycle in burst["cycles"]]
        in_jobs = describe_shot_bursts(paid, shot_bursts)
        self.bursts = sorted([*in_cycles, *in_jobs], key=itemgetter("start"))

    @property
    def num_sets(self) -> int:
        """How many parameter sets were sampled."""
        return len(self._rows_of_set)

    def calibration_rows(self, number: int) -> tuple[Samples, Samples]:
        """Return the rows of one of its calibrations: those of earlier calls, and of this one."""
        owner = self._owners[number]
        recalled = owner._all[:0] if owner.plan.recalled is None else owner.plan.recalled
        return recalled.of_kinds(number), owner._all.of_kinds(number)

    def shot_counts(self) -> ShotCounts:
        """Return the entries of the result's metadata that say where the shots went."""
        each = self.plan.shots_per_twirl
        elsewhere = sum(share.shots_elsewhere for share in self.plan.calibrations.values())
        rows = {number: self.calibration_rows(number) for number in self._owners}
        on_top = sum(len(fresh) for n, (_, fresh) in rows.items() if n not in self._in_budget)
        return {
            "total_shots": len(self._paid) * each + elsewhere,
            "calibration_shots": on_top * each,
            "skeleton_shots": len(self._paid.of_kinds(*self._in_budget)) * each + elsewhere,
            "reused_shots": sum(len(recalled) for recalled, _ in rows.values()) * each,
        }

    def spent(self, number: int) -> int:
        """Return the shots that a parameter set has paid for."""
        return len(self._rows_of_set[number]) * self.plan.shots_per_twirl

    def shots(self, number: int) -> dict[CircuitKey, float]:
        """Return a set's shots of each circuit, with its part of those that the sets share."""
        parts = (self._own(number), 1), (self._paid.of_kinds(*self._in_budget), self.num_sets)
        return {
            CircuitKey(*key): len(where) * self.plan.shots_per_twirl / sharing
            for rows, sharing in parts
            for key, where in group_by(rows.kinds, rows.factors, rows.bases)
        }

    def sets(self, correct: Correct, pool: Pool) -> Iterator[ParameterSet]:
        """Yield each sampled parameter set, corrected, and pooled with those of its observables."""
        groups = defaultdict(list)
        observable_of = self.plan.observable_of.ravel()
        for (number,), entries in group_by(self.plan.set_of.ravel()):
            if number in self._rows_of_set:
                groups[observable_of[entries].tobytes()].append((number, entries))
        for members in groups.values():
            which = observable_of[members[0][1]]
            items = len(members) * len(self.plan.observables.terms_of(which))
            pools = min(-(-items // _POOL_ITEMS), len(members))  # None for multiples of identity.
            reader = cache(partial(self._reader, which))
            for i in range(pools):
                part = members[i * len(members) // pools : (i + 1) * len(members) // pools]
                found = []
                for number, entries in part:
                    try:
                        noisy = correct(reader()(self._own(number)))
                        found.append(ParameterSet(number, entries, noisy))
                    except Exception as error:  # The other sets were paid for too.
                        found.append(ParameterSet(number, entries, error))
                yield from _pooled(found, pool)

    def _own(self, number: int) -> Samples:
        return self._paid[self._rows_of_set[number]].of_kinds(*self.plan.circuits)

    @cached_property
    def _estimates(self) -> tuple[dict[int, Any], ReadoutErrors, bool]:
        """Each calibration's estimate, the readout errors, and whether they include a burst."""
        estimates, any_burst = {}, False
        readout = ReadoutErrors.perfect(len(self.plan.qubits))
        for calibration in calibrations_of(self.plan):
            recalled, fresh = self.calibration_rows(calibration.number)
            fresh, burst = self._owners[calibration.number]._clean(fresh)
            any_burst |= burst
            recalled = replace(recalled, bits=recalled.bits[:, : fresh.bits.shape[1]])
            found = calibration.estimate(recalled, fresh, self.plan, readout)
            estimates[calibration.number] = found
            readout = found if isinstance(found, ReadoutErrors) else readout
        return estimates, readout, any_burst

    def _reader(self, which: np.ndarray) -> Callable[[Samples], NoisyValues]:
        """Return the function that reads the observables `which` from one set's rows."""
        plan = self.plan
        estimates, readout, in_calibrations = self._estimates
        observables, scales = plan.observables.select(which).normalized()
        reader = RowReader({n: KINDS[n].terms(observables) for n in plan.circuits}, plan, readout)
        cones = (observables.terms > 0).astype(np.float32) @ plan.light_cones > 0
        numbers, losses = plan.observables.terms_of(which), None
        if plan.mid_circuit is not None:
            wrong = np.where(readout.faulty, 0.5, readout.flips.mean(axis=1))
            losses = plan.mid_circuit.losses(wrong)[numbers]

        def read(rows: Samples) -> NoisyValues:
            rows, burst = self._clean(rows)
            found = reader.read(rows), estimates, cones, readout.faulty, losses
            return NoisyValues(plan, observables, scales, numbers, *found, burst or in_calibrations)

        return read

    def _clean(self, rows: Samples) -> tuple[Samples, bool]:
        """Return the rows to use, and whether those include a burst."""
        bad = np.isin(rows.cycles, self._bad_cycles)
        if not self.plan.drop_bursts:
            return rows, bool(bad.any() or np.isin(rows.jobs, [*self._shot_bursts]).any())
        for (kind, *_), circuit in group_by(rows.kinds, rows.factors, rows.bases):
            if bad[circuit].all() and KINDS[kind].is_essential(self.plan):
                return without_shot_bursts(rows, self._shot_bursts), True
            bad[circuit] &= not bad[circuit].all()
        return without_shot_bursts(rows[~bad], self._shot_bursts), False


def _pooled(sets: list[ParameterSet], pool: Pool) -> list[ParameterSet]:
    """Return the sets, with the values of those that could be measured pooled."""
    good = [i for i, each in enumerate(sets) if isinstance(each.outcome, NoisyValues)]
    try:
        found = dict(zip(good, pool([sets[i].noisy for i in good]) if good else [], strict=True))
    except Exception:  # Each set is then fitted alone, which shows the one at fault.
        logger.debug("The parameter sets could not be fitted together.", exc_info=True)
        return sets
    return [replace(each, outcome=found.get(i, each.outcome)) for i, each in enumerate(sets)]


def split_by_pub(run_data: RunData) -> list[PubSamples]:
    """Return the samples of each PUB of a run."""
    samples = run_data.samples()
    widths = (len(plan.qubits) for plan in run_data.plans)
    bursts = find_shot_bursts(zip(samples, widths, strict=True))
    pubs: list[PubSamples] = []
    for plan, own in zip(run_data.plans, samples, strict=True):
        if plan.readout == "m3" and not has_m3():  # The run was saved on another machine.
            plan = replace(plan, readout="tensored")
        pubs.append(PubSamples(plan, own, bursts, pubs))
    return pubs
