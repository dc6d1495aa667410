"""One Estimator PUB, and the checks that it passes before any shot is spent."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from numbers import Real
from operator import or_
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import EstimatorPub
from qiskit.transpiler import Target

from ..circuits.exposure import Exposure, predict_exposure
from ..circuits.flat import FlatCircuit, without_garbage_collection
from ..circuits.light_cones import within_light_cone
from ..circuits.operations import (
    Kind,
    Op,
    foldable,
    is_event,
    is_inline_noise,
    qubits_in_use,
    wires_of,
)
from ..circuits.parameters import Bindings
from ..circuits.prediction import ReportedNoise
from ..circuits.sensitivity import Broken, Sensitivity, find_broken, predict_sensitivity
from ..data import CircuitForm, Plan
from ..exceptions import CircuitError
from ..observables import Observables, basis_shares, read_observables
from ..options import ICZNEOptions
from ..passes.fold import FoldGates, realised_factor
from .user_circuit import on_qubits, read_circuit, read_ending

T = TypeVar("T")
_SHAPE = "A PUB is (circuit, observables), optionally followed by parameter values and a precision."
#: The end of a long circuit that is checked first has this multiple of the gates that are allowed.
_ENDING = 1.2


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


def requested_shots(precision: float | None, options: ICZNEOptions) -> tuple[float, int]:
    """Return the precision and N, in Runtime's order of precedence."""
    if precision is None and options.default_shots is not None:
        precision = 1 / math.sqrt(min(options.default_shots, 2**200))
        shots = options.default_shots
    else:
        precision = float(options.default_precision if precision is None else precision)
        # The margin keeps a rounding error from adding a shot.
        shots = math.ceil((1 - 1e-12) / min(max(precision, 1e-30), 1.0) ** 2)
    return precision, shots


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


@dataclass(frozen=True, eq=False)
class Pub:
    """What the user asked for in one PUB. The method's answer to it is a `Plan`.

    Attributes:
        source: The user's circuit, which an unfinished run saves.
        bindings: The values of its parameters in each parameter set.
        precision: The precision that was asked for, if any was.
        circuit: The user's circuit as the passes take it.
        form: The settings of the passes.
        qubits: See `Plan`, as for `observables`, `set_of` and `observable_of`.
    """

    source: QuantumCircuit
    bindings: Bindings
    precision: float | None
    circuit: FlatCircuit
    form: CircuitForm
    qubits: tuple[int, ...]
    observables: Observables
    set_of: np.ndarray
    observable_of: np.ndarray

    @cached_property
    def steps(self) -> int:
        """How many of the circuit's gates, delays and events are folded."""
        return FoldGates(1, layers=self.form.layers, events=self.form.events).count_steps(
            self.circuit
        )

    @cached_property
    def needs(self) -> list[tuple[Observables, list[int]]]:
        """Each distinct choice of observables that needs shots, with the sets that have it."""
        sets, which = _pairings(self.set_of, self.observable_of)
        chosen = (self.observables.select(row).normalized()[0] for row in which)
        return [need for need in zip(chosen, sets.tolist(), strict=True) if len(need[0].terms)]

    @cached_property
    def sets_by_bases(self) -> list[tuple[dict[int, float], list[int]]]:
        """The parameter sets that need shots, grouped by the share that each basis should get.

        It is empty if all observables are multiples of the identity.
        """
        return [(basis_shares(observables), sets) for observables, sets in self.needs]

    @property
    def num_sets(self) -> int:
        """How many parameter sets need shots."""
        return sum(len(sets) for _, sets in self.needs)

    @cached_property
    def light_cones(self) -> np.ndarray:
        """Shape (qubits, qubits): row q marks the qubits that gates and bits link to q's end."""
        ops, qubits = self.circuit.ops, self.qubits
        reach = {qubit: 1 << bit for bit, qubit in enumerate(qubits)}
        links = {op for op in set(ops) if is_event(op) or is_inline_noise(op)}
        links.update(ops[position] for position in foldable(ops, self.circuit.gates.wires))
        for op in filter(links.__contains__, ops):
            wires = wires_of(op)
            reach |= dict.fromkeys(wires, reduce(or_, (reach.get(wire, 0) for wire in wires)))
        bits = [[reach[qubit] >> bit & 1 for bit in range(len(qubits))] for qubit in qubits]
        return np.array(bits, bool).reshape(len(qubits), len(qubits))

    @cached_property
    def noise(self) -> ReportedNoise:
        """The errors that the device reports."""
        return ReportedNoise(self.circuit.gates, max(self.qubits, default=0) + 1)

    @cached_property
    def broken(self) -> Broken:
        """The broken gates and qubits in the observables' light cone."""
        measured = np.array(self.qubits, int)[self.observables.terms.any(axis=0)]
        return find_broken(self.circuit, measured.tolist(), self.noise)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """How each term depends on the errors that folding does not repeat."""
        return predict_sensitivity(
            self.circuit,
            self.observables.terms,
            self.qubits,
            self.noise,
            self.bindings,
            self.broken,
        )

    @cached_property
    def exposure(self) -> Exposure:
        """How each term depends on the measurements, resets and waits of a dynamic circuit."""
        terms = self.observables.terms
        return predict_exposure(self.circuit, terms, self.qubits, self.noise, self.bindings)

    @cached_property
    def digest(self) -> bytes:
        """A hash of the circuit that is the same in every process, from which seeds are made."""
        numbers: dict[Op, int] = {}
        order = [numbers.setdefault(op, len(numbers)) for op in self.circuit.ops]
        names = [
            (op.name, op.qubits, *map(str, () if op.kind is Kind.BRANCH else op.item.params))
            for op in numbers
        ]
        return hashlib.blake2b(repr(names).encode() + np.array(order, np.int32).tobytes()).digest()


def _pairings(set_of: np.ndarray, observable_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two tables: each set in a row of the first has the observables in that of the second.

    Both arguments are numbers broadcast to the PUB's shape. The tables have a row for each position
    on the axes along which both vary. The whole shape, which can be huge, is never gone through.
    """
    if not set_of.size:
        return np.zeros((0, 0), int), np.zeros((0, 0), int)
    tables = _before_broadcasting(set_of), _before_broadcasting(observable_of)
    shared = [axis for axis in range(set_of.ndim) if min(t.shape[axis] for t in tables) > 1]
    rows = math.prod(set_of.shape[axis] for axis in shared)
    sets, which = (np.moveaxis(t, shared, range(len(shared))).reshape(rows, -1) for t in tables)
    return sets, which


def _before_broadcasting(numbers: np.ndarray) -> np.ndarray:
    """Return broadcast numbers with the length 1 on each axis along which they are repeated."""
    corner = numbers[(slice(2),) * numbers.ndim]
    varies = (np.diff(corner, axis=axis).any() for axis in range(numbers.ndim))
    return np.asarray(numbers[tuple(slice(None if each else 1) for each in varies)])


def _qubits_of(circuit: FlatCircuit) -> set[int]:
    """Return the qubits that a gate, a measurement or a reset acts on."""
    return qubits_in_use(circuit.ops).union(*(op.qubits for op in set(circuit.ops) if is_event(op)))


def on_needed_qubits(pubs: Sequence[Pub]) -> list[Pub]:
    """Return the PUBs without the qubits that are outside their light cones.

    PUBs that had the same qubits keep the same ones, so that they can still share calibrations.
    """
    needed: dict[tuple[int, ...], set[int]] = defaultdict(set)
    for pub in pubs:
        measured = np.array(pub.qubits, int)[pub.observables.terms.any(axis=0)]
        needed[pub.qubits].update(_qubits_of(pub.circuit), measured.tolist())
    narrowed = []
    for pub in pubs:
        if len(qubits := tuple(sorted(needed[pub.qubits]))) < len(pub.qubits):
            terms = pub.observables.terms[:, np.searchsorted(pub.qubits, qubits)]
            pub = replace(
                pub,
                circuit=on_qubits(pub.circuit, qubits),
                qubits=qubits,
                observables=replace(pub.observables, terms=np.ascontiguousarray(terms)),
            )
        narrowed.append(pub)
    return narrowed


def _count_factors(circuit: FlatCircuit, options: ICZNEOptions) -> int:
    """Return how many of the user's own noise factors give distinct circuits.

    A light cone with very few gates cannot reach them all, and the whole circuit then runs.
    """
    if options.noise_factors == "auto":
        return 0
    if circuit.dynamic:  # Each of its factors becomes another odd integer.
        return len(options.noise_factors)
    steps = FoldGates(1, layers=True).count_steps(circuit)
    return len({realised_factor(steps, factor) for factor in options.noise_factors})


def _check_gates(circuit: FlatCircuit, copies: float, options: ICZNEOptions) -> None:
    gates = copies * len(foldable(circuit.ops, circuit.gates.wires))
    check_limit(round(gates), "gates", "or more two-qubit gates in its folded circuits", options)


def _check_last_gates(
    pub: EstimatorPub,
    target: Target | None,
    form: CircuitForm,
    copies: float,
    options: ICZNEOptions,
) -> None:
    """Refuse a circuit whose end alone is past ``limits.gates``, without reading all of it.

    A light cone grows from the end, so the gates that it keeps there do not depend on the rest.
    """
    ending = read_ending(pub.circuit, target, _ENDING * options.limits.gates / copies)
    if ending is None:
        return
    if form.light_cone:
        observables, qubits = read_observables(pub.observables, ())
        ending = within_light_cone(ending, observables.terms, qubits)
    _check_gates(ending, copies, options)


def _check_sets(pub: Pub, options: ICZNEOptions) -> None:
    """Refuse a sweep that is past ``limits.shots`` even at half of N shots for each set."""
    if options.adaptive or options.max_qpu_seconds is not None:  # Those may spend far less than N.
        return
    shots = min(requested_shots(pub.precision, options)[1], options.total_shots or math.inf) // 2
    sets = len(pub.bindings.values)
    if sets > 1 and sets * shots > options.limits.shots:  # One set is checked with its budget.
        check_limit(pub.num_sets * shots, "shots", "shots or more", options)


@without_garbage_collection()
def check_pub(
    given: Any,
    precision: float | None,
    target: Target | None,
    form: CircuitForm,
    options: ICZNEOptions,
    copies: float,
) -> Pub:
    """Read one of the PUBs that ``run`` was given, or raise an error that says what is wrong.

    The method's circuits have at least `copies` copies of each gate between them.
    """
    pub, values = coerce_pub(given, precision)
    _check_last_gates(pub, target, form, copies, options)
    circuit = whole = read_circuit(
        pub.circuit,
        target,
        keep_padding=form.keep_padding,
        init_qubits=options.execution.init_qubits,
    )
    observables, qubits = read_observables(pub.observables, _qubits_of(whole))
    if form.light_cone:
        circuit = within_light_cone(whole, observables.terms, qubits)
    _check_gates(circuit, copies, options)
    if form.light_cone and _count_factors(circuit, options) < _count_factors(whole, options):
        circuit, form = whole, replace(form, light_cone=False)
    set_of, observable_of = (
        np.broadcast_to(np.arange(part.size).reshape(part.shape), pub.shape)
        for part in (pub.parameter_values, pub.observables)
    )
    checked = Pub(
        pub.circuit,
        Bindings(pub.circuit.parameters, values),
        pub.precision,
        on_qubits(circuit, qubits),
        form,
        qubits,
        observables,
        set_of,
        observable_of,
    )
    _check_sets(checked, options)
    check_device(whole, qubits, checked.bindings)
    return checked


def restore_pub(
    source: QuantumCircuit, values: np.ndarray, plan: Plan, target: Target | None
) -> Pub:
    """Return the PUB that a plan was made for, from its saved circuit and parameter values."""
    circuit = read_circuit(source, target, keep_padding=plan.form.keep_padding, init_qubits=True)
    if plan.form.light_cone:
        circuit = within_light_cone(circuit, plan.observables.terms, plan.qubits)
    return Pub(
        source,
        Bindings(source.parameters, values),
        plan.precision,
        on_qubits(circuit, plan.qubits),
        plan.form,
        plan.qubits,
        plan.observables,
        plan.set_of,
        plan.observable_of,
    )
