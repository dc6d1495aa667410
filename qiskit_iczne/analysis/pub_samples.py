"""One PUB's rows: with its calibration, its skeleton, and its bursts found or left out."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from operator import itemgetter

import numpy as np

from ..data import CircuitKind, PubInfo, PubSettings, RunData, Samples, group_by, join_samples
from .decay.pooling import pool_sets
from .noise.bursts import find_bursts
from .noise.drift import readout_drift
from .noise.shot_bursts import ShotBurst, describe, find_shot_bursts, without_shot_bursts
from .noisy_values import NoisyValues, SkeletonValues
from .readout.calibration import Calibration, choose_readout, has_m3
from .readout.sample_reader import SampleReader

logger = logging.getLogger(__name__)
#: A pool has at most so many sets times terms, which bounds its memory.
_POOL_ITEMS = 5000


@dataclass(frozen=True)
class ParameterSet:
    """One parameter set's values, or the error that came in their place.

    Attributes:
        entries: Its flat entries of the PUB.
        burst: Whether its rows include one.
    """

    number: int
    entries: np.ndarray
    outcome: NoisyValues | Exception
    burst: bool

    @property
    def noisy(self) -> NoisyValues:
        """Its values."""
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


def _informed(sets: list[ParameterSet]) -> list[ParameterSet]:
    """Return the sets, each with what all those say that could be measured."""
    good = [i for i, each in enumerate(sets) if isinstance(each.outcome, NoisyValues)]
    try:
        informed = pool_sets([sets[i].noisy for i in good]) if good else []
    except Exception:  # Each is then fitted alone, which shows the one at fault.
        logger.debug("The parameter sets could not be fitted together.", exc_info=True)
        return sets
    found = dict(zip(good, informed, strict=True))
    return [replace(each, outcome=found.get(i, each.outcome)) for i, each in enumerate(sets)]


class PubSamples:
    """One PUB's samples.

    Args:
        info: What was asked for. Its settings choose the readout correction.
        samples: The rows that it ran, with any calibration and skeleton that it runs for others.
        shot_bursts: The bursts within each job of the run.
        earlier: The PUBs before it, one of which may hold its calibration or its skeleton.
    """

    def __init__(
        self,
        info: PubInfo,
        samples: Samples,
        shot_bursts: Mapping[int, Sequence[ShotBurst]],
        earlier: Sequence[PubSamples],
    ) -> None:
        self.info, self._all, self._shot_bursts = info, samples, shot_bursts
        settings = info.settings

        def pub(index: int | None) -> PubSamples:
            return self if index in (None, len(earlier)) else earlier[index or 0]

        self._calibrator = None if settings.calibration is None else pub(settings.calibration)
        self._skeleton_owner = pub(settings.skeleton_owner)
        self._samples = samples = samples[samples.kinds != CircuitKind.CALIBRATION]
        self._rows = {key[0]: rows for key, rows in group_by(samples.sets)}
        whole = find_bursts(without_shot_bursts(samples, shot_bursts))
        self._bad_cycles = [cycle for burst in whole for cycle in burst["cycles"]]
        self.bursts = sorted([*whole, *describe(samples, shot_bursts)], key=itemgetter("start"))

    def _fresh(self, kind: CircuitKind) -> Samples:
        return self._all[self._all.kinds == kind]

    def _recalled(self, kind: CircuitKind) -> Samples:
        recalled = self.info.recalled
        return self._all[:0] if recalled is None else recalled[recalled.kinds == kind]

    def _shots(self, rows: Samples) -> int:
        return len(rows.sets) * self.info.settings.shots_per_twirl

    @property
    def set_count(self) -> int:
        """How many parameter sets were sampled."""
        return len(self._rows)

    @property
    def total_shots(self) -> int:
        """The shots on its account, calibration apart."""
        return self._shots(self._samples) + self.info.settings.shots_elsewhere

    @property
    def calibration_shots(self) -> int:
        """The shots that this run spent on its readout calibration."""
        owner = self._calibrator
        return self._shots(owner._fresh(CircuitKind.CALIBRATION)) if owner else 0

    @property
    def skeleton_shots(self) -> int:
        """The part of `total_shots` that went to the skeleton."""
        return self._shots(self._fresh(CircuitKind.SKELETON)) + self.info.settings.shots_elsewhere

    @property
    def reused_shots(self) -> int:
        """The shots of earlier runs in its calibration and its skeleton."""
        owners = {
            CircuitKind.CALIBRATION: self._calibrator,
            CircuitKind.SKELETON: self._skeleton_owner,
        }
        return sum(self._shots(owner._recalled(kind)) for kind, owner in owners.items() if owner)

    @cached_property
    def _reader(self) -> SampleReader:
        settings, owner = self.info.settings, self._calibrator
        if owner is None or settings.readout == "none":
            return SampleReader(self.info, Calibration.perfect(len(settings.qubits)))
        recalled = owner._recalled(CircuitKind.CALIBRATION)
        fresh = owner._fresh(CircuitKind.CALIBRATION)
        width = len(settings.qubits)
        rows = join_samples([recalled, fresh])
        drift = readout_drift(recalled, fresh, width) if len(recalled.sets) else 0.0
        rows = without_shot_bursts(rows, self._shot_bursts if settings.drop_bursts else {})
        m3 = settings.readout == "m3"
        return SampleReader(self.info, Calibration.measure(rows, width, m3=m3, drift=drift))

    @cached_property
    def _skeleton(self) -> tuple[SkeletonValues | None, bool]:
        """Its skeleton, and whether that includes a burst."""
        if not self.info.settings.has_skeleton:
            return None, False
        owner = self._skeleton_owner
        rows, burst = owner._clean(owner._fresh(CircuitKind.SKELETON))
        recalled = owner._recalled(CircuitKind.SKELETON)
        recalled = replace(recalled, bits=recalled.bits[:, : rows.bits.shape[1]])
        return self._reader.skeleton(join_samples([recalled, rows])), burst

    def sets(self, *, pooled: bool = True) -> Iterator[ParameterSet]:
        """Yield each sampled set. If `pooled`, those of the same observables inform each other."""
        groups: dict[bytes, list[tuple[int, np.ndarray]]] = {}
        observable_of = self.info.observable_of.ravel()
        for number, entries in self.info.entries_by_set().items():
            if number in self._rows:
                groups.setdefault(observable_of[entries].tobytes(), []).append((number, entries))
        for members in groups.values():
            observables = observable_of[members[0][1]]
            items = len(members) * len(self.info.observables.terms_of(observables))
            count = min(-(-items // _POOL_ITEMS), len(members))
            if not count:  # These observables are constants.
                continue
            for start, stop in pairwise(i * len(members) // count for i in range(count + 1)):
                found = [self._measure(*member, observables) for member in members[start:stop]]
                yield from _informed(found) if pooled else found

    def _own(self, number: int) -> Samples:
        rows = self._rows[number]
        return self._samples[rows[self._samples.kinds[rows] != CircuitKind.SKELETON]]

    def spent(self, number: int) -> int:
        """Return the shots that a parameter set has spent."""
        return len(self._rows[number]) * self.info.settings.shots_per_twirl

    def shots(self, number: int) -> list[tuple[tuple[int, ...], float]]:
        """Return each kind, factor and basis of a set, with its shots or its share of them."""
        each = self.info.settings.shots_per_twirl
        parts = (self._own(number), 1), (self._fresh(CircuitKind.SKELETON), self.set_count)
        return [
            (key, len(where) * each / sharing)
            for rows, sharing in parts
            for key, where in group_by(rows.kinds, rows.factors, rows.bases)
        ]

    def _measure(self, number: int, entries: np.ndarray, observables: np.ndarray) -> ParameterSet:
        try:
            samples, burst = self._clean(self._own(number))
            skeleton, its_burst = self._skeleton
            noisy = self._reader.measure(samples, observables, skeleton)
        except Exception as error:  # The other sets were paid for too.
            return ParameterSet(number, entries, error, burst=False)
        return ParameterSet(number, entries, noisy, burst or its_burst)

    def _clean(self, samples: Samples) -> tuple[Samples, bool]:
        """Return the rows to use, and whether they include a burst."""
        if not self.info.settings.drop_bursts:
            in_cycles = np.isin(samples.cycles, self._bad_cycles).any()
            return samples, bool(in_cycles or np.isin(samples.jobs, [*self._shot_bursts]).any())
        clean = self._without_bad_cycles(samples)
        kept = without_shot_bursts(samples if clean is None else clean, self._shot_bursts)
        return kept, clean is None

    def _without_bad_cycles(self, samples: Samples) -> Samples | None:
        """Return the rows of the good cycles, or None if that leaves a circuit without any."""
        bad = np.isin(samples.cycles, self._bad_cycles)
        for (kind, *_), rows in group_by(samples.kinds, samples.factors, samples.bases):
            if bad[rows].all():
                if kind != CircuitKind.INVERTED or not self.info.settings.has_skeleton:
                    return None
                bad[rows] = False  # These few rows give P0, which the default fit does not use.
        return samples[~bad]


def _chosen_settings(
    settings: PubSettings, samples: Samples, readout: str | None, drop_bursts: bool | None
) -> PubSettings:
    if readout is not None:
        if readout != "none" and settings.calibration is None and len(samples.sets):
            raise ValueError(f"readout={readout!r} needs a calibration, and none was run.")
        settings = replace(settings, readout=choose_readout(readout, len(settings.qubits)))
    elif settings.readout == "m3" and not has_m3():  # The run was saved on another machine.
        settings = replace(settings, readout="tensored")
    return settings if drop_bursts is None else replace(settings, drop_bursts=drop_bursts)


def split_by_pub(
    run_data: RunData, readout: str | None = None, drop_bursts: bool | None = None
) -> list[PubSamples]:
    """Return each PUB's rows for analysis, optionally with other settings than it ran with."""
    samples = run_data.samples()
    widths = (len(info.settings.qubits) for info in run_data.infos)
    bursts = find_shot_bursts(zip(samples, widths, strict=True))
    pubs: list[PubSamples] = []
    for info, own in zip(run_data.infos, samples, strict=True):
        settings = _chosen_settings(info.settings, own, readout, drop_bursts)
        pubs.append(PubSamples(replace(info, settings=settings), own, bursts, pubs))
    return pubs
