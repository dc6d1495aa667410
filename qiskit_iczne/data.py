"""The values that the stages hand each other. docs/glossary.md defines their names.

A `Plan` says how one PUB is sampled. Its rows are sent in `Block`s, and come back as `Samples`.
`RunData` holds all three for a whole run, and is what gets saved.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .arrays import group_by
from .observables import Observables

#: The numbers of the paper's two kinds of circuit, whose values every result reports: the folded
#: circuit U, which gives the observables, and U followed by U†, which gives P0.
EXPECTATION, INVERTED = 0, 1
#: The job number of a row that an earlier call to ``run`` sampled.
NO_JOB = -1


class CircuitKey(NamedTuple):
    """One circuit that is sampled: a kind of circuit, at one noise factor, in one basis.

    Attributes:
        kind: The number of a `CircuitKind`.
        factor: The key under which that kind's `factors` has the noise factor.
        basis: The number of the measurement basis.
    """

    kind: int
    factor: int
    basis: int


class Rows(NamedTuple):
    """A request for `number` rows of one circuit. `parameter_set` is the first row's `sets`."""

    parameter_set: int
    circuit: CircuitKey
    number: int


@dataclass(frozen=True)
class CircuitForm:
    """The settings of the passes that build a PUB's circuits.

    They are saved with a run, so that a resumed run never pools circuits of different noise.

    Attributes:
        layers: `FoldGates` folds whole layers, and not single gates.
        uniform: `TwirlGates` adds the pulses that make their number grow exactly by the factor.
        twirl: The rows get random Paulis. Otherwise all rows of a circuit are equal.
        neighbors: `TwirlGates` also twirls the idle neighbours of each gate.
        keep_padding: The delays that a scheduler added to the user's circuit stay in it.
        seed: Fixes which gates take the extra folds, where single gates are folded.
        segment: The most layers that are folded as one segment, whose twirl is then lean. With 0,
            each layer is folded by itself, and every slot has pulses.
        light_cone: The gates that no observable depends on are dropped before the passes run.
        events: `FoldGates` also repeats mid-circuit measurements, resets and branches.
        branches: The gates within an ``if`` are twirled. Older releases left them as they were.
        decoupling: The sequence of pulses that qubits get while they wait for those, if any.
    """

    layers: bool
    uniform: bool
    twirl: bool
    neighbors: bool
    keep_padding: bool
    seed: int
    segment: int = 0
    light_cone: bool = False
    events: bool = False
    branches: bool = False
    decoupling: str | None = None

    @property
    def has_slots(self) -> bool:
        """Whether the one-qubit gates become slots. Otherwise they stay as the user wrote them."""
        return self.twirl or self.layers


@dataclass(frozen=True)
class Budget:
    """The shots that a method grants one PUB in its first round.

    Attributes:
        precision: The precision that was asked for, or that `shots` stands for.
        shots: Runtime's N, which is 1 / precision².
        shots_per_twirl: The shots of every row.
        rows: The rows of a parameter set, by the number of bases that the set needs.
        calibration_shots: The shots that a calibration may take in addition to those rows.
        cap: The most that a parameter set may spend over all rounds. None if the method wants one.
    """

    precision: float
    shots: int
    shots_per_twirl: int
    rows: dict[int, int]
    calibration_shots: int
    cap: int | None = None


@dataclass(frozen=True)
class Share:
    """A PUB's part in a calibration that several PUBs may use.

    Attributes:
        setup: The choices that the calibration's circuits are built from, such as a skeleton's
            first and last layer.
        owner: The earlier PUB that runs the calibration's rows. None if this PUB runs them.
        seed: Fixes the calibration's twirls and simulated samples.
        shots_elsewhere: The shots that this PUB paid for and its owner runs. For the owner it is
            negative: minus the shots that the other PUBs paid for.
    """

    setup: tuple[int, ...] = ()
    owner: int | None = None
    seed: int = 0
    shots_elsewhere: int = 0


@dataclass(frozen=True)
class MidCircuitErrors:
    """The predicted effect of a dynamic circuit's measurements, resets and branches on each term.

    Attributes:
        readings: Shape (terms, qubits): how many readings of each qubit the term depends on.
        others: Shape (terms,): the exponent of all other losses, such as that of waiting.
        reported: Shape (qubits,): the chance of a wrong reading that the target reports, or 0.
    """

    readings: np.ndarray
    others: np.ndarray
    reported: np.ndarray

    def losses(self, calibrated: np.ndarray) -> np.ndarray:
        """Return the u for which each term keeps exp(-u), given the measured readout errors."""
        return self.others + 2 * self.readings @ np.maximum(self.reported, calibrated)


@dataclass(frozen=True)
class Samples:
    """Rows of one PUB, in the order in which they ran. All arrays have the rows first.

    Attributes:
        sets: The parameter set that paid for the row. No set pays for a calibration on top of the
            budget, so there it is a serial number instead, which goes on in later rounds and calls.
        kinds: See `CircuitKey`, as for `factors` and `bases`.
        cycles: The cycle that the row ran in. For rows that are kept between calls it is the
            number of the call: 0 for the whole calibration, and 1, 2 and so on for its checks.
        jobs: The number of the sampler job.
        bits: Shape (rows, shots, bytes), packed as in ``BitArray``.
    """

    sets: np.ndarray
    kinds: np.ndarray
    factors: np.ndarray
    bases: np.ndarray
    cycles: np.ndarray
    jobs: np.ndarray
    bits: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> Samples:
        return Samples(*(column[rows] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.sets)

    def of_kinds(self, *kinds: int) -> Samples:
        """Return the rows of these kinds of circuit."""
        return self[np.isin(self.kinds, kinds)]


def join_samples(parts: Iterable[Samples]) -> Samples:
    """Return the rows of all parts, one part after another."""
    return Samples(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def unpack(bits: np.ndarray, width: int) -> np.ndarray:
    """Turn packed bytes on the last axis into one bit for each qubit, the lowest qubit first."""
    return np.unpackbits(bits[..., ::-1], axis=-1, count=width, bitorder="little")


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How one PUB is sampled. With the samples, it is all that the analysis needs.

    Attributes:
        method: The name of the method that made the plan.
        details: What that method wants to remember for its fit. Only the method reads it.
        form: The settings of the passes.
        circuits: The numbers of the kinds of circuit that each parameter set runs.
        calibrations: The PUB's part in each calibration that it uses, by the calibration's number.
        qubits: The qubits in use, in the order of their bits.
        noise_factors: The factors that folding reached, in the order in which they came into use.
        fold_errors: The standard error of each factor, from the choice of gates that were folded.
        precision: See `Budget`, as for `shots` and `shots_per_twirl`.
        paired: Whether all circuits have equally many rows, so that their i-th rows go together.
        shot_cap: See `Budget.cap`.
        shots_needed: The latest forecast of the shots that reach the precision, or 0.
        seed: Fixes the twirls and the simulated samples.
        readout: The option of that name, with ``"auto"`` resolved.
        drop_bursts: The option of that name.
        dry_run: Whether the service only checks the jobs, and makes its samples up.
        dynamic: Whether the circuit has a mid-circuit measurement, a reset or an ``if``.
        extrapolated_noise_factors: Where the result gives the fitted curve. None for the default.
        extrapolators: How many of Runtime's extrapolators the user named.
        circuit_metadata: The metadata of the user's circuit, as JSON values.
        observables: The PUB's observables, on the qubits in use.
        light_cones: Shape (qubits, qubits): row q marks the qubits whose gates can reach q.
        set_of: In the PUB's shape: the parameter set of each entry of the result.
        observable_of: In the PUB's shape: the observable of each entry.
        mid_circuit: None unless the circuit is dynamic and extrapolated.
        arrays: Further arrays by name, such as a prediction that a calibration made for its
            correction. Whoever adds one says what it holds, and checks it in a saved run.
        recalled: The rows of calibrations that earlier calls sampled, if this PUB reuses any.
    """

    method: str
    details: dict[str, Any]
    form: CircuitForm
    circuits: tuple[int, ...]
    calibrations: dict[int, Share]
    qubits: tuple[int, ...]
    noise_factors: tuple[float, ...]
    fold_errors: tuple[float, ...]
    precision: float
    shots: int
    shots_per_twirl: int
    paired: bool
    shot_cap: int | None
    shots_needed: int = 0
    seed: int
    readout: str
    drop_bursts: bool
    dry_run: bool = False
    dynamic: bool = False
    extrapolated_noise_factors: tuple[float, ...] | None = None
    extrapolators: int = 1
    circuit_metadata: dict[str, Any]
    observables: Observables
    light_cones: np.ndarray
    set_of: np.ndarray
    observable_of: np.ndarray
    mid_circuit: MidCircuitErrors | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    recalled: Samples | None = None

    def runs(self, kind: int) -> bool:
        """Tell whether the PUB has a kind of circuit, of its own or as a calibration."""
        return kind in self.circuits or kind in self.calibrations

    @property
    def adaptive(self) -> bool:
        """Whether the method is asked for further rounds, which it is if the budget has a cap."""
        return self.shot_cap is not None

    @property
    def curve_factors(self) -> tuple[float, ...]:
        """The noise factors at which the result gives the fitted curve."""
        return self.extrapolated_noise_factors or (0.0, *sorted(self.noise_factors))

    @property
    def row_shape(self) -> tuple[int, int]:
        """The shots of one row, and the bytes of each shot."""
        return self.shots_per_twirl, -(-len(self.qubits) // 8)


class TemplateKey(NamedTuple):
    """What tells the templates of a run apart.

    Attributes:
        pub: The number of the Estimator PUB.
        kind: See `CircuitKey`, as for `factor`.
        variant: Which layers take the extra folds of a factor that is no odd integer.
    """

    pub: int
    kind: int
    factor: int
    variant: int


@dataclass(frozen=True)
class Block:
    """Rows of one template that run together in one sampler job.

    Attributes:
        template: The template whose parameters the rows set.
        round: The round of the run, counted from 0.
        job: The number of the sampler job.
        cycle: The cycle of the PUB.
        sets: Shape (rows,): see `Samples`.
        bases: Shape (rows,): the measurement basis of each row.
    """

    template: TemplateKey
    round: int
    job: int
    cycle: int
    sets: np.ndarray
    bases: np.ndarray


@dataclass
class RunData:
    """Everything that a run's result follows from. It grows as rounds are added and sampled.

    Attributes:
        plans: One for each Estimator PUB.
        blocks: In the order in which they run.
        bits: The samples of each block that has run, by the block's index.
    """

    plans: list[Plan]
    blocks: list[Block] = field(default_factory=list)
    bits: dict[int, np.ndarray] = field(default_factory=dict)

    def bits_shape(self, index: int) -> tuple[int, int, int]:
        """Return the rows, shots and bytes of a block's samples."""
        block = self.blocks[index]
        return len(block.sets), *self.plans[block.template.pub].row_shape

    def shots(self, kinds: Collection[int] | None = None) -> int:
        """Return the shots of all blocks, or of those with these kinds of circuit."""
        return sum(
            len(block.sets) * self.plans[block.template.pub].shots_per_twirl
            for block in self.blocks
            if kinds is None or block.template.kind in kinds
        )

    def batches(self) -> list[list[int]]:
        """Return the indices of the blocks of each sampler job."""
        return [where.tolist() for _, where in group_by(np.array([b.job for b in self.blocks]))]

    def finished_rounds(self) -> RunData:
        """Return the data without the rounds that still lack samples, and without their factors."""
        lacking = [block.round for i, block in enumerate(self.blocks) if i not in self.bits]
        if not lacking:
            return RunData(list(self.plans), list(self.blocks), dict(self.bits))
        blocks = [block for block in self.blocks if block.round < lacking[0]]
        counts = [1] * len(self.plans)
        for pub, kind, factor, _ in (block.template for block in blocks):
            if kind == EXPECTATION:
                counts[pub] = max(counts[pub], factor + 1)
        plans = [
            replace(plan, noise_factors=plan.noise_factors[:n], fold_errors=plan.fold_errors[:n])
            for plan, n in zip(self.plans, counts, strict=True)
        ]
        return RunData(plans, blocks, dict(self.bits))

    def samples(self) -> list[Samples]:
        """Return the rows of each PUB. Every block must have been sampled."""
        own: list[list[int]] = [[] for _ in self.plans]
        for index, block in enumerate(self.blocks):
            own[block.template.pub].append(index)
        return [self._samples(plan, indices) for plan, indices in zip(self.plans, own, strict=True)]

    def _samples(self, plan: Plan, indices: list[int]) -> Samples:
        blocks = [self.blocks[i] for i in indices]
        labels = [(b.template.kind, b.template.factor, b.cycle, b.job) for b in blocks]
        sizes = [len(block.sets) for block in blocks]
        kinds, factors, cycles, jobs = np.array(labels, int).reshape(-1, 4).repeat(sizes, axis=0).T
        sets = np.concatenate([np.zeros(0, int), *(block.sets for block in blocks)])
        bases = np.concatenate([np.zeros(0, int), *(block.bases for block in blocks)])
        nothing = np.zeros((0, *plan.row_shape), np.uint8)
        bits = np.concatenate([nothing, *(self.bits[i] for i in indices)])
        return Samples(sets, kinds, factors, bases, cycles, jobs, bits)
