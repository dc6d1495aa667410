"""The reasons behind ``reliable``, and the warning that gives them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

from qiskit.primitives import PubResult

from ..exceptions import ICZNEWarning

#: Each code, with what it means and what to try.
REASONS = {
    "signal_lost": (
        "The signal is lost in noise. Use a shallower circuit, better qubits, or many more shots."
    ),
    "too_few_shots": (
        "The signal is there, but the error bar spans much of the observable's range. "
        "Use more shots: a smaller precision, or a larger total_shots."
    ),
    "p0_lost": (
        "P0 is lost in noise, near 2^-n, so the error strength cannot be measured. Use "
        "method='auto', which does not rest on P0, or a shallower circuit."
    ),
    "zero_or_lost": (
        "The amplified values are lost in noise, and standard ZNE cannot tell a true zero from "
        "a signal that has decayed. Use method='auto', which measures the noise."
    ),
    "not_amplified": (
        "Folding did not amplify the noise. Check that nothing optimises the circuits on their "
        "way to the device, and that readout correction and twirling are on."
    ),
    "contradiction": (
        "The values at the noise factors contradict the decay model. Try smaller noise_factors "
        "and more twirls, and compare with a second run."
    ),
    "out_of_range": (
        "The value lies well outside the observable's range. Try smaller noise_factors, "
        "or a shallower circuit."
    ),
    "methods_disagree": (
        "This fit disagrees with the default fit of the same samples, so its model does not suit "
        "the circuit. Use method='auto'; job.reanalyze(method='auto') costs no shots."
    ),
    "mid_circuit_error": (
        "Most of the error bar is that of mid-circuit measurements and resets, and of waiting for "
        "them, which ZNE does not remove. More shots will not help: use qubits with better "
        "readout and coherence, or fewer rounds of measurement."
    ),
    "faulty_readout": (
        "The readout of qubits {qubits} is near random, and cannot be corrected. "
        "Lay the circuit out on other qubits."
    ),
    "m3_bias": (
        "M3 is biased on a register this wide. Use readout='tensored'; "
        "job.reanalyze(readout='tensored') costs no shots."
    ),
    "burst": (
        "The device had a burst of noise during the run. Leave it out with drop_bursts=True "
        "(job.reanalyze(drop_bursts=True) costs no shots), or run again if too little is left."
    ),
    "precision_not_reached": (
        "The run stopped short of the precision. Reaching it would take about {shots:,} shots a "
        "parameter set, or more. Raise total_shots, or ask for less precision."
    ),
    "dry_run": "The service accepted the jobs in a dry run, which gives no values.",
    "analysis_failed": "The analysis failed ({error}). The samples are kept: see job.save.",
}


def warn_if_unreliable(results: Iterable[PubResult], stacklevel: int) -> None:
    """Issue one `ICZNEWarning` for all values that should not be trusted."""
    pubs_by_message: dict[str, list[int]] = {}
    for index, result in enumerate(results):
        for reason in result.metadata["reasons"]:
            pubs_by_message.setdefault(reason["message"], []).append(index)
    lines = [
        f"PUB {', '.join(map(str, pubs[:8]))}{', ...' * (len(pubs) > 8)}: {message}"
        for message, pubs in pubs_by_message.items()
    ]
    if lines:
        text = "\n".join(["Some values should not be trusted; see data.reliable.", *lines])
        warnings.warn(text, ICZNEWarning, stacklevel=stacklevel + 1)
