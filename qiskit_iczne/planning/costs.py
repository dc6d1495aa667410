"""What rows cost on IBM's service, and how much one sampler job may hold."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from ..circuits.conditions import bits_read
from ..circuits.control_flow import every_instruction
from ..circuits.parameters import Bindings
from ..circuits.template import Template
from ..data import Block, Plan, TemplateKey
from ..options import ICZNEOptions

#: IBM's usual pause between shots, in seconds.
USUAL_PAUSE = 250e-6
#: The seconds that IBM's own quick estimate adds to each shot.
SHOT_OVERHEAD = 100e-6
#: IBM's estimate of the QPU time that loading a job takes.
JOB_SECONDS = 2.0
#: A job is filled to this share of a limit that we can only estimate.
HEADROOM = 0.8
#: The control instructions that prepare a qubit for each row.
_INIT = 50
#: The control instructions that the service may put in one idle window, by decoupling sequence.
_WINDOW = {None: 1, "XX": 7, "XpXm": 11, "XY4": 25}
#: The encoded bytes of a circuit, of each instruction and parameter in it, and of a number.
_CIRCUIT_BYTES = 2000
_INSTRUCTION_BYTES = 3
_PARAMETER_BYTES = 6
_NUMBER_BYTES = 11
#: The further bytes of each block of an ``if``, which is encoded as a circuit of its own, and of
#: each bit in its condition.
_BLOCK_BYTES = 25
_TESTED_BIT_BYTES = 4
#: zlib looks back over this many numbers, so a sample a few times as long shows what it saves.
_ZLIB_WINDOW = 4096


class Load(NamedTuple):
    """What counts towards a job's limits. Arrays of loads have these fields on their last axis."""

    executions: float
    instructions: float
    seconds: float
    bytes: float


@dataclass(frozen=True)
class JobRules:
    """How the sampler runs a job.

    Attributes:
        limit: The most that one job is given, with headroom.
        limit_names: For each field of `limit`, the option that sets it.
        pause: The seconds between shots.
        decoupling: The service's decoupling sequence, if that is on.
        row_by_row: Whether rows run one after another, so that circuits must take turns. IBM's
            service runs shot by shot across all rows, and a simulator has no time.
        queues: Whether each job waits in a queue, so that saving a job is worth more rows.
        on_service: Whether jobs go to IBM's service, whose rules for dynamic circuits then hold.
        broadcasts: The most broadcasts that a job on the service is given, with headroom. They are
            no part of a `Load`, because they are counted for each circuit and not for each row.
    """

    limit: Load
    limit_names: tuple[str, ...]
    pause: float
    decoupling: str | None
    row_by_row: bool
    queues: bool
    on_service: bool
    broadcasts: float

    def for_plan(self, plan: Plan) -> "JobRules":
        """Return the rules for one PUB's jobs. The service does not decouple a dynamic PUB."""
        return replace(self, decoupling=None) if plan.dynamic else self

    def most_shots_per_twirl(self, circuits: int) -> int:
        """Return the most shots of a row at which a job still holds a few rows of each circuit."""
        shots = min(self.limit.executions, self.limit.seconds / (self.pause + SHOT_OVERHEAD))
        return max(int(shots / (4 * circuits)), 1)

    def row_load(self, template: Template, shots: int, number_bytes: float = _NUMBER_BYTES) -> Load:
        """Return the load of one row."""
        size = template.built
        instructions = _INIT + size.control_instructions + size.windows * _WINDOW[self.decoupling]
        seconds = shots * (self.pause + SHOT_OVERHEAD + size.seconds)
        return Load(shots, instructions, seconds, number_bytes * len(template.built.names))

    def circuit_bytes(self, template: Template) -> float:
        """Return a bound on the bytes of a circuit, which is sent with each block of its rows."""
        size, circuit = template.built, template.built.circuit
        # Each qubit in use is measured into a bit, and any other has one long idle window.
        windows = circuit.num_clbits * size.windows + circuit.num_qubits
        added = windows * _WINDOW[self.decoupling] * bool(self.decoupling)
        return (
            _CIRCUIT_BYTES
            + _branch_bytes(circuit)
            + _INSTRUCTION_BYTES * (len(circuit.data) + added)
            + _PARAMETER_BYTES * len(template.built.names)
            + _NUMBER_BYTES * size.fixed_angles
        )


def seconds_of_jobs(
    blocks: Iterable[Block],
    templates: Mapping[TemplateKey, Template],
    plans: Sequence[Plan],
    rules: JobRules,
) -> list[float]:
    """Return the estimated QPU time of each sampler job that the blocks belong to."""
    seconds: dict[int, float] = defaultdict(lambda: JOB_SECONDS)
    for block in blocks:
        row = rules.row_load(templates[block.template], plans[block.template.pub].shots_per_twirl)
        seconds[block.job] += len(block.sets) * row.seconds
    return list(seconds.values())


def needed_seconds(estimate: float) -> int:
    """Return the time limit that leaves a job of this estimated time its headroom."""
    return math.ceil(estimate / HEADROOM)


def _branch_bytes(circuit: QuantumCircuit) -> int:
    """Return a bound on the bytes of the conditions and blocks of a circuit's ``if``."""
    if not circuit.has_control_flow_op():
        return 0
    total = 0
    for branch in (item.operation for item in circuit.data if item.is_control_flow()):
        total += _TESTED_BIT_BYTES * len(bits_read(branch.condition))
        total += _BLOCK_BYTES * len(branch.blocks)
        for item in (item for block in branch.blocks for item in every_instruction(block)):
            total += _INSTRUCTION_BYTES + _NUMBER_BYTES * len(item.params)
    return total


def measured_number_bytes(bindings: Bindings, template: Template) -> float:
    """Return the bytes that each of a template's parameter values takes once it is compressed."""
    sets = np.unique(np.linspace(0, len(bindings.values) - 1, 3).astype(int))
    drawn = template.sites.sample(len(sets), np.random.default_rng(0))
    endings = np.ones((len(sets), template.built.circuit.num_clbits), np.uint8)
    rates = []
    for row in template.values(bindings, sets, endings, drawn):
        stretches = np.array_split(row, max(len(row) // (4 * _ZLIB_WINDOW), 1))
        sample = stretches[:: max(len(stretches) // 8, 1)]
        rates.append(np.mean([len(zlib.compress(part.tobytes())) / len(part) for part in sample]))
    return float(min(1.5 * max(rates), _NUMBER_BYTES))  # Base64 adds a third.


def _pause(backend: BackendV2 | None, asked: float | None) -> float:
    """Return the pause between shots, or raise if the backend does not allow the one asked for."""
    device = backend.configuration() if hasattr(backend, "configuration") else None  # type: ignore[union-attr]
    usual = getattr(device, "default_rep_delay", None) or USUAL_PAUSE
    if asked is None:
        return usual
    low, high = getattr(device, "rep_delay_range", None) or (0.0, np.inf)
    adjustable = getattr(device, "dynamic_reprate_enabled", True)
    if hasattr(device, "default_rep_delay") and not adjustable:
        low = high = usual
    if not low * (1 - 1e-9) <= asked <= high * (1 + 1e-9):
        raise ValueError(
            f"execution.rep_delay={asked:g} is outside the backend's range of {low:g} to {high:g} "
            f"seconds. Choose one inside it, or None for its usual {usual:g}."
        )
    return asked


def job_rules(
    backend: BackendV2 | None,
    options: ICZNEOptions,
    *,
    row_by_row: bool,
    queues: bool,
    on_service: bool,
) -> JobRules:
    """Return the rules for a backend, within the user's limits.

    Raises:
        ValueError: For a ``rep_delay`` that the backend does not allow.
    """
    limits, decoupling = options.limits, options.dynamical_decoupling
    own_time = options.job_time_limit or np.inf
    seconds, time_name = min(
        (limits.job_seconds, "limits.job_seconds"), (own_time, "max_execution_time")
    )
    return JobRules(
        Load(
            limits.job_executions,
            HEADROOM * limits.job_instructions,
            max(HEADROOM * (seconds - JOB_SECONDS), 0),
            HEADROOM * limits.job_bytes,
        ),
        ("limits.job_executions", "limits.job_instructions", time_name, "limits.job_bytes"),
        _pause(backend, options.execution.rep_delay),
        decoupling.sequence_type if decoupling.enable else None,
        row_by_row if options.interleave == "auto" else options.interleave,
        queues,
        on_service,
        HEADROOM * limits.job_broadcasts,
    )
