"""The types of a result's metadata. They are plain dicts, which editors and mypy can check."""

from typing import Any, NotRequired, TypedDict


class Reason(TypedDict):
    """A flag, which is a reason not to trust some of a PUB's values.

    Attributes:
        code: A short name that programs can test, such as ``"signal_lost"``.
        message: What happened, and what to do about it.
        entries: The flagged values, as indices into ``data.evs.ravel()``.
    """

    code: str
    message: str
    entries: list[int]


class Burst(TypedDict):
    """A stretch of a run in which the device was much noisier than in the rest.

    Attributes:
        start: Where it began, as a share of the PUB's run.
        end: Where it ended, likewise.
        rise: The bit flips in it, as a multiple of the usual number.
        cycles: The cycles that it touched. A cycle is one turn of all of a PUB's circuits.
        shots: For a burst within one job, the first shot that it hit and the one after its last.
    """

    start: float
    end: float
    rise: float
    cycles: list[int]
    shots: NotRequired[list[int]]


class ShotCounts(TypedDict):
    """Where a PUB's shots went.

    Attributes:
        total_shots: The shots of its own circuits, with its part of the skeleton's.
        calibration_shots: The shots of the calibrations that it uses, which come on top of
            `total_shots`. PUBs that share a calibration each report all of its shots.
        skeleton_shots: The part of `total_shots` that measured how the noise grows.
        reused_shots: The shots that it took over from earlier calls, and did not pay for again.
    """

    total_shots: int
    calibration_shots: int
    skeleton_shots: int
    reused_shots: int


class PubMetadata(ShotCounts):
    """The ``metadata`` of one PUB's result. It also has the keys of `ShotCounts`.

    Attributes:
        target_precision: The precision that was asked for, or that `shots` stands for.
        shots: Runtime's N, which is 1 / precision².
        shots_per_twirl: The shots of each random twirl of a circuit.
        method: The method that was fitted.
        readout: How the readout was corrected: ``"m3"``, ``"tensored"`` or ``"none"``.
        noise_factors: The noise factors that ran, in rising order.
        qubits: The device's qubits that were measured.
        circuit_metadata: The ``metadata`` of the PUB's circuit.
        resilience: The settings of the extrapolation, in the form that Runtime's plots read.
        bursts: The bursts of noise that were found.
        reasons: The flags. There are none if every value is reliable.
        shots_needed: Only if an adaptive run stopped short: about how many shots a parameter set
            would need to reach the precision.
    """

    target_precision: float
    shots: int
    shots_per_twirl: int
    method: str
    readout: str
    noise_factors: list[float]
    qubits: list[int]
    circuit_metadata: dict[str, Any]
    resilience: dict[str, Any]
    bursts: list[Burst]
    reasons: list[Reason]
    shots_needed: NotRequired[int]
