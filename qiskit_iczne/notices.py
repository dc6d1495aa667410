"""What a user is told when a request does less, or something else, than it seems to ask."""

from __future__ import annotations

from .circuits.template_set import TemplateSet
from .execution.modes import Mode
from .execution.simulators.aer import AerRunner
from .execution.simulators.local import simulate_statevector
from .methods import METHODS
from .options import ICZNEOptions
from .options.runtime import replaced
from .passes.rules.gate_set import OpenTarget
from .passes.rules.operations import Kind, distinct_ops, is_event
from .planning.plan import RunPlan


def option_notices(options: ICZNEOptions, mode: Mode) -> list[str]:
    """Return the notices for the options as the user set them."""
    notices = []
    lines = replaced(options.runtime_options)
    noise = options.runtime_options.get("simulator.noise_model")
    if noise is not None and not isinstance(mode.simulate, AerRunner):
        lines.append("simulator.noise_model: it applies only on Aer and on fake backends.")
    if lines:
        heading = "Some options choose how Runtime would work. This is what happens in their place:"
        notices.append("\n- ".join([heading, *lines]))
    if METHODS[options.method].amplifies and not options.extrapolates:
        notices.append(
            "ZNE is off, as resilience_level or resilience.zne_mitigation asks, so the values keep "
            "their gate noise. Set resilience_level=2 for IC-ZNE."
        )
    return notices


def _unreported_events(templates: TemplateSet) -> set[str]:
    """Return the measurements and resets whose noise a circuit's target says nothing of."""
    gates = templates.gates
    events = [op for op in distinct_ops(templates.ops, gates.wires) if is_event(op)]
    if isinstance(gates.target, OpenTarget):  # It has no time, and readout errors are calibrated.
        return {op.name for op in events} & gates.target.noisy - {"measure"}
    timed = (op for op in events if op.kind is not Kind.BRANCH)
    return {op.name for op in timed if gates.durations.reported(op.name, op.qubits) is None}


def event_notices(plan: RunPlan, mode: Mode) -> list[str]:
    """Say so if the target leaves out what the bar of a dynamic circuit is taken from."""
    if not METHODS[plan.options.method].amplifies or mode.simulate is simulate_statevector:
        return []
    families = {builder.templates for builder in plan.builders if builder.templates.dynamic}
    names = sorted(set().union(*map(_unreported_events, families)))
    text = (
        f"The target does not report the noise of {names}, which folding cannot amplify. The error "
        "bars allow only for the calibrated readout errors. Give a target that reports it."
    )
    return [text] if names else []
