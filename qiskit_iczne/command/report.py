"""What the command prints about a run, as text or as JSON."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit.primitives import PrimitiveResult

from ..execution.backends import is_real, is_simulated
from ..storage.format import SavedRun
from ..summary import to_rows
from .problem import LABELS

Report = dict[str, Any]
#: The most values that are printed as text.
_MOST_VALUES = 40
#: The library's advice, and the same in the command's terms.
_ADVICE = {
    r"job\.resume\(max_qpu_seconds=(\d+)\)": r"iczne resume FILE --max-qpu-seconds \1",
    r"job\.resume\(\)": "iczne resume FILE",
    r"\bmax_qpu_seconds=": "--max-qpu-seconds ",
    r"\btotal_shots=": "--shots ",
    "a smaller precision, or a larger total_shots": "a larger --shots",
}


def in_command_terms(text: str) -> str:
    """Return a message of the library with the command's options in place of the library's."""
    for advice, own in _ADVICE.items():
        text = re.sub(advice, own, text)
    return text


def describe(
    run: SavedRun,
    result: PrimitiveResult | None,
    compared: Mapping[str, Sequence[float] | None] | None = None,
) -> Report:
    """Return a run's report. `compared` has further columns, such as the exact values."""
    messages: dict[str, list[str]] = {}
    for pub in result or ():
        for reason in pub.metadata["reasons"]:
            messages.setdefault(reason["code"], []).append(reason["message"])
    on_service = [job for job in run.jobs if job.job_id and job.tag]  # No other job gets a tag.
    return {
        "job_id": run.job_id,
        "device": run.backend_name,
        "simulated": is_simulated(run.backend_name),
        "state": "finished" if result is not None else _state(run),
        "sampler_jobs": [job.job_id for job in on_service],
        "values": _values(result, compared or {}) if result is not None else [],
        "flags": {code: " ".join(dict.fromkeys(texts)) for code, texts in messages.items()},
        "failures": [job.failure for job in run.jobs if job.failure],
        "cost": _cost(run),
    }


def _state(run: SavedRun) -> str:
    """Return the state of a run without a result, as of when it was saved."""
    missing = [job for job in run.jobs if not job.sampled]
    if run.cancelled:
        return "cancelled"
    if any(job.failure for job in missing):
        return "failed"
    return "submitted" if missing and all(job.job_id for job in missing) else "unfinished"


def _values(
    result: PrimitiveResult, compared: Mapping[str, Sequence[float] | None]
) -> list[dict[str, Any]]:
    labels = result[0].metadata["circuit_metadata"].get(LABELS) if len(result) == 1 else None
    return [
        {
            "observable": labels[number] if labels else f"PUB {row['pub']} [{row['index']}]",
            **{name: float(column[number]) for name, column in compared.items() if column},
            "before_zne": _finite(row["ev_before_zne"]),
            "mitigated": _finite(row["ev"]),
            "std": _finite(row["std"]),
            "reliable": row["reliable"],
            "flags": row["flags"].split(),
        }
        for number, row in enumerate(to_rows(result))
    ]


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _cost(run: SavedRun) -> dict[str, Any]:
    """Return the shots and the QPU seconds. A figure that the file does not have is None."""
    # The `earlier` submissions of a job failed or were cancelled, and may have been charged too.
    sent = [each for job in run.jobs for each in (*job.earlier, job) if each.job_id]
    return {
        "shots": run.run_data.shots(),
        "sampled_shots": sum(math.prod(bits.shape[:2]) for bits in run.run_data.bits.values()),
        "estimated_qpu_seconds": _total([job.seconds for job in run.jobs]),
        "charged_qpu_seconds": _total([each.charged for each in sent]),
        "max_qpu_seconds": run.options.max_qpu_seconds,
    }


def _total(amounts: Sequence[float | None]) -> float | None:
    known = [amount for amount in amounts if amount is not None]
    return round(sum(known), 2) if known and len(known) == len(amounts) else None


def as_json(report: Report) -> str:
    """Return a report as one JSON object."""
    return json.dumps(report, indent=2, allow_nan=False)


def as_text(report: Report) -> str:
    """Return a report as lines of a name and a value."""
    device = f"{report['device'] or 'a sampler'}{' (simulated)' * report['simulated']}"
    lines = [("device", device), ("state", report["state"]), ("cost", _cost_text(report))]
    if report["state"] != "finished":
        lines += [("sampler job", job_id) for job_id in report["sampler_jobs"]]
        lines += [("failure", " ".join(text.split())) for text in report["failures"]]
    for value in report["values"][:_MOST_VALUES]:
        lines += [("", ""), *_value_lines(value)]
    if (more := len(report["values"]) - _MOST_VALUES) > 0:
        lines += [("", ""), ("...", f"and {more:,} more values, which --json prints")]
    for code, message in report["flags"].items():
        lines += [("", ""), ("flag", f"{code}: {in_command_terms(message)}")]
    return "\n".join(f"{name:<13}{text}".rstrip() for name, text in lines)


def _cost_text(report: Report) -> str:
    cost = report["cost"]
    parts = [f"{cost['shots']:,} shots with the calibrations"]
    if cost["sampled_shots"] < cost["shots"]:
        parts.append(f"of which {cost['sampled_shots']:,} are sampled")
    if cost["charged_qpu_seconds"] is not None:
        parts.append(f"charged as {cost['charged_qpu_seconds']:,.1f} s of QPU time")
    elif cost["estimated_qpu_seconds"] is not None:
        where = "of QPU time" if is_real(report["device"]) else "on a QPU"
        parts.append(f"about {cost['estimated_qpu_seconds']:,.0f} s {where}")
    return ", ".join(parts)


def _value_lines(value: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = [("observable", value["observable"])]
    lines += [(name, _number(value[name])) for name in ("exact", "unmitigated") if name in value]
    if "unmitigated" not in value:
        lines.append(("before ZNE", _number(value["before_zne"])))
    doubt = "" if value["reliable"] else f" (not reliable: {', '.join(value['flags'])})"
    mitigated = f"{_number(value['mitigated'])} +/- {_number(value['std'])}{doubt}"
    return [*lines, ("mitigated", mitigated)]


def _number(number: float | None) -> str:
    return "nan" if number is None else f"{number:z.4f}"
