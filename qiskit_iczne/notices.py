"""What a user is told when a request does less, or something else, than it seems to ask."""

from __future__ import annotations

from .circuits.family import Family
from .execution.aer import AerRunner
from .execution.local import simulate_statevector
from .execution.modes import Mode
from .options import ICZNEOptions
from .passes.gate_set import OpenTarget
from .passes.operations import Kind, distinct_ops, is_event
from .planning.plan import Plan
from .runtime_options import replaced


def option_notices(options: ICZNEOptions, mode: Mode) -> list[str]:
    """Return the notices for the options as the user set them."""
    notices, lines = [], replaced(options.runtime_options)
    noise = options.runtime_options.get("simulator.noise_model")
    if noise is not None and not isinstance(mode.simulate, AerRunner):
        lines.append("simulator.noise_model: it applies only on Aer and on fake backends.")
    if lines:
        heading = "Some options choose how Runtime would work. This is what happens in their place:"
        notices.append("\n- ".join([heading, *lines]))
    if options.method != "none" and not options.extrapolates:
        notices.append(
            "ZNE is off, as resilience_level or resilience.zne_mitigation asks, so the values keep "
            "their gate noise. Set resilience_level=2 for IC-ZNE."
        )
    return notices


def _unreported_events(family: Family) -> set[str]:
    """Return the measurements and resets whose noise a circuit's target says nothing of."""
    gates = family.gates
    events = [op for op in distinct_ops(family.ops, gates.wires) if is_event(op)]
    if isinstance(gates.target, OpenTarget):  # It has no time, and readout errors are calibrated.
        return {op.name for op in events} & gates.target.noisy - {"measure"}
    timed = (op for op in events if op.kind is not Kind.BRANCH)
    return {op.name for op in timed if gates.durations.reported(op.name, op.qubits) is None}


def event_notices(plan: Plan, mode: Mode) -> list[str]:
    """Say so if the target leaves out what the bar of a dynamic circuit is taken from."""
    if plan.options.method == "none" or mode.simulate is simulate_statevector:
        return []
    families = {recipe.family for recipe in plan.recipes if recipe.family.dynamic}
    names = sorted(set().union(*map(_unreported_events, families)))
    text = (
        f"The target does not report the noise of {names}, which folding cannot amplify. The error "
        "bars allow only for the calibrated readout errors. Give a target that reports it."
    )
    return [text] if names else []
