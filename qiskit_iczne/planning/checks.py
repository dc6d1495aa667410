"""Checks on the arguments of ``run``, which are made before any shot is spent."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import EstimatorPub

from ..circuits.flat import FlatCircuit
from ..circuits.parameters import Bindings
from ..exceptions import CircuitError
from ..options import ICZNEOptions

T = TypeVar("T")
_SHAPE = "A PUB is (circuit, observables), optionally followed by parameter values and a precision."


@contextmanager
def naming_pub(index: int) -> Iterator[None]:
    """Put a PUB's number in front of the input errors raised inside."""
    try:
        yield
    except (ValueError, TypeError, QiskitError) as error:
        kind = next((k for k in (CircuitError, TypeError) if isinstance(error, k)), ValueError)
        raise kind(f"PUB {index}: {error}") from error


def for_each_pub(work: Callable[[Any], T], pubs: Iterable[Any]) -> list[T]:
    """Return the outcome of some work for each PUB. An input error names the PUB."""
    found = []
    for index, pub in enumerate(pubs):
        with naming_pub(index):
            found.append(work(pub))
    return found


def list_pubs(pubs: Iterable[Any]) -> list[Any]:
    """Return the PUBs as a list."""
    if isinstance(pubs, QuantumCircuit | EstimatorPub) or not isinstance(pubs, Iterable):
        raise TypeError(f"pubs must be a list, as in run([(circuit, observable)]). {_SHAPE}")
    return list(pubs)


def check_precision(precision: Any) -> None:
    """Raise unless a precision is None or a positive number."""
    if precision is None:
        return
    if isinstance(precision, bool) or not isinstance(precision, float | Real):
        raise TypeError(f"precision must be a number such as 0.01, not {precision!r}.")
    if not 0 < float(precision) < math.inf:
        raise ValueError(
            f"precision must be positive and finite, not {precision}. Sampling is never exact: "
            "give a value such as 0.01, or None for the default."
        )


def coerce_pub(pub: Any, precision: float | None) -> tuple[EstimatorPub, np.ndarray]:
    """Return a checked PUB, and its parameter values with shape (sets, parameters)."""
    if not isinstance(pub, EstimatorPub | QuantumCircuit):
        if not isinstance(pub, tuple | list) or not pub or not isinstance(pub[0], QuantumCircuit):
            raise TypeError(f"It does not start with a QuantumCircuit. {_SHAPE}")
        if len(pub) > 2 and not isinstance(pub[2], Mapping) and np.iscomplexobj(pub[2]):
            raise ValueError("The parameter values are complex. Give real numbers.")
    try:
        pub = EstimatorPub.coerce(pub, precision)
    except ValueError as error:
        if "number of qubits of the circuit" not in str(error):
            raise
        remedy = "Map it to the circuit with observable.apply_layout(circuit.layout)."
        raise ValueError(f"{error} {remedy}") from error
    check_precision(pub.precision)
    # Gates are shared with the cache and handed to simulators, so they must not be the caller's.
    pub = EstimatorPub(
        pub.circuit.copy(), pub.observables, pub.parameter_values, pub.precision, validate=False
    )
    parameters, bindings = pub.circuit.parameters, pub.parameter_values
    values = bindings.as_array(parameters).reshape(bindings.size, len(parameters)).copy()
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        bad = "NaN" if np.isnan(values[row, column]) else "infinite"
        raise ValueError(
            f"The parameter {parameters[int(column)].name} is {bad} in parameter set {row}. "
            "Give finite values."
        )
    return pub, values


def check_limit(amount: float, name: str, what: str, options: ICZNEOptions) -> None:
    """Raise `ValueError` if an amount is past the option ``limits.<name>``. `what` is its unit."""
    limit = getattr(options.limits, name)
    if amount > limit:
        raise ValueError(
            f"The request has {min(amount, 10**99):,.9g} {what}, past the limit of {limit:,.0f}. "
            f"Ask for less, or raise the option limits.{name}."
        )


def check_options(options: ICZNEOptions) -> None:
    """Raise `ValueError` if an option is past one of the limits, whatever the PUBs are."""
    if options.noise_factors != "auto":
        check_limit(max(options.noise_factors), "noise_factor", "as a noise factor", options)
    if options.num_twirls != "auto":
        check_limit(options.num_twirls, "twirls", "twirls of a circuit", options)


def check_device(circuit: FlatCircuit, qubits: Sequence[int], bindings: Bindings) -> None:
    """Raise `CircuitError` for an angle outside the device's range, or a qubit without readout."""
    target = circuit.gates.target
    for op in dict.fromkeys(circuit.ops):
        if op.item.is_standard_gate() and op.item.is_parameterized():
            angles = np.array([bindings[angle] for angle in op.item.params])
            if target is None or not target.gate_has_angle_bounds(op.name) or not angles.size:
                continue
            for ends in (angles.min(axis=1).tolist(), angles.max(axis=1).tolist()):
                if not target.instruction_supported(op.name, op.qubits, parameters=ends):
                    raise CircuitError(
                        f"The parameter values give '{op.name}' the angle {ends}, outside the "
                        "target's range. Change them, or bind them before you transpile."
                    )
    if target is not None and "measure" in target.operation_names:
        for qubit in qubits:
            if not target.instruction_supported("measure", (qubit,)):
                raise CircuitError(f"The target cannot measure qubit {qubit}. Use other qubits.")


def plain_json(value: Any) -> Any:
    """Return a copy made of JSON values, with the ``repr`` of anything that has no such form."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_json(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(inner) for inner in value]
    if value is None or isinstance(value, str | int):
        return value
    return value if isinstance(value, float) and math.isfinite(value) else repr(value)
