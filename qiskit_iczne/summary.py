"""A result as a text table, and as plain rows."""

from itertools import islice
from typing import TypedDict

import numpy as np
from qiskit.primitives import PrimitiveResult, PubResult


def _lines(result: PubResult, title: str, max_rows: int) -> list[str]:
    data, metadata = result.data, result.metadata
    factors = ", ".join(f"{factor:.3g}" for factor in metadata["noise_factors"])
    lines = [
        f"{title}: method {metadata['method']}, noise factors {factors}, "
        f"{metadata['total_shots']:,} shots (+{metadata['calibration_shots']:,} for calibration)",
        f"  {'entry':<9}{'mitigated':>21}{'floor':>9}{'before ZNE':>12}  "
        f"{'reliable':<10}error strengths",
    ]
    for index in islice(np.ndindex(data.shape), max_rows):
        value = f"{np.asarray(data.evs)[index]:.4f} ± {np.asarray(data.stds)[index]:.4f}"
        reliable = "yes" if np.asarray(data.reliable)[index] else "NO"
        strengths = " ".join(f"{e:.3f}" for e in data.error_strengths[index] if not np.isnan(e))
        entry = ",".join(map(str, index)) or "-"
        before = data.evs_noise_factors[index][0]
        # A result that an older release saved has no floor.
        floor = f"{np.asarray(data.stds_floor)[index]:.4f}" if "stds_floor" in data else "-"
        lines.append(
            f"  {entry:<9}{value:>21}{floor:>9}{before:>12.4f}  {reliable:<10}{strengths or '-'}"
        )
    if data.size > max_rows:
        lines.append(f"  ... and {data.size - max_rows:,} more")
    lines += [
        f"  Burst from {burst['start']:.0%} to {burst['end']:.0%} of the run: "
        f"{burst['rise']:.1f} times the usual bit flips."
        for burst in metadata["bursts"]
    ]
    return lines + [f"  Not reliable: {reason['message']}" for reason in metadata["reasons"]]


def summarize(result: PrimitiveResult | PubResult, *, max_rows: int = 12) -> str:
    """Return a text table of each PUB's values, headed by its method, noise factors and shots.

    A row gives the mitigated value with its standard error, the floor of that error (the part that
    more shots would not shrink), the value before ZNE (at the first noise factor), whether the
    value is reliable, and any measured error strengths. Bursts of noise and the reasons for
    unreliable values are listed under the table.

    Args:
        result: A result of `ICZNEEstimator`, or the result of one of its PUBs.
        max_rows: The most values to show for each PUB.
    """
    if isinstance(result, PubResult):
        return "\n".join(_lines(result, "PUB", max_rows))
    return "\n".join("\n".join(_lines(pub, f"PUB {i}", max_rows)) for i, pub in enumerate(result))


class ResultRow(TypedDict):
    """One value of a result, as `to_rows` gives it.

    Attributes:
        pub: The index of the PUB.
        index: The value's index within the PUB's shape, such as ``"2,0"``. A scalar has ``""``.
        ev: The mitigated value.
        std: Its standard error.
        std_floor: The part of `std` that more shots would not shrink. It is NaN for a result that
            was saved without one.
        ev_before_zne: The value at the lowest noise factor, with its readout corrected.
        reliable: Whether the value has no flag.
        flags: The codes of its flags, with spaces between them.
        method: The method that was fitted.
    """

    pub: int
    index: str
    ev: float
    std: float
    std_floor: float
    ev_before_zne: float
    reliable: bool
    flags: str
    method: str


def to_rows(result: PrimitiveResult | PubResult) -> list[ResultRow]:
    """Return a dict of plain numbers and text for each value, for pandas or a CSV file.

    Args:
        result: A result of `ICZNEEstimator`, or the result of one of its PUBs.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.primitives import StatevectorSampler
        >>> from qiskit_iczne import ICZNEEstimator
        >>> job = ICZNEEstimator(StatevectorSampler()).run([(QuantumCircuit(1), ["I", "Z"])])
        >>> [(row["index"], round(row["ev"], 3), row["reliable"]) for row in to_rows(job.result())]
        [('0', 1.0, True), ('1', 1.0, True)]
    """
    pubs = [result] if isinstance(result, PubResult) else result
    return [row for number, pub in enumerate(pubs) for row in _rows(pub, number)]


def _rows(result: PubResult, number: int) -> list[ResultRow]:
    data, metadata = result.data, result.metadata
    flags: list[list[str]] = [[] for _ in range(data.size)]
    for reason in metadata["reasons"]:
        for entry in reason["entries"]:
            flags[entry].append(reason["code"])
    floors = data.stds_floor if "stds_floor" in data else np.full(data.shape, np.nan)
    return [
        ResultRow(
            pub=number,
            index=",".join(map(str, index)),
            ev=float(np.asarray(data.evs)[index]),
            std=float(np.asarray(data.stds)[index]),
            std_floor=float(np.asarray(floors)[index]),
            ev_before_zne=float(data.evs_noise_factors[index][0]),
            reliable=bool(np.asarray(data.reliable)[index]),
            flags=" ".join(codes),
            method=metadata["method"],
        )
        for index, codes in zip(np.ndindex(data.shape), flags, strict=True)
    ]
