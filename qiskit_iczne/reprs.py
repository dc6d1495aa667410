"""The ``repr`` of a pass, which is the call that makes it."""

import inspect
from typing import Any

from qiskit.transpiler import Target


def call_repr(instance: object, **arguments: Any) -> str:
    """Return a call of the instance's class with those `arguments` that are not the defaults."""
    parameters = inspect.signature(type(instance).__init__).parameters
    shown = [
        f"{name}={_short(value)}"
        for name, value in arguments.items()
        if name not in parameters or not _is_default(value, parameters[name].default)
    ]
    return f"{type(instance).__name__}({', '.join(shown)})"


def _is_default(value: Any, default: Any) -> bool:
    return value is None if default is None else bool(value == default)


def _short(value: Any) -> str:
    return f"<Target of {value.num_qubits} qubits>" if isinstance(value, Target) else repr(value)
