"""Aer's noise on the qubits in use, and what twirling does to it.

A whole device's noise model is slow to build and to read, so only the errors of the qubits in use
are kept. They are turned into Pauli transfer matrices, which show how much twirls can differ.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Reset
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import PTM, Kraus, Pauli, SuperOp
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel

from ...circuits.one_qubit import STANDARD_GATES
from ...planning.drawing import UNKNOWN, TwirlVariance

_PAULI_NAMES = {"id", "x", "y", "z", "pauli"}
#: One entry of ``NoiseModel.to_dict()["errors"]``.
Error = Mapping[str, Any]


def _embedded(channel: Any, qubits: Sequence[int], width: int) -> np.ndarray:
    return np.asarray(PTM(SuperOp(np.eye(4**width)).compose(channel, list(qubits))).data.real)


@lru_cache(maxsize=1024)
def _named(name: str, params: tuple[Any, ...], qubits: tuple[int, ...], width: int) -> np.ndarray:
    if name == "pauli":
        return _embedded(Kraus(Pauli(*params).to_matrix()), qubits, width)
    gate = Reset() if name == "reset" else STANDARD_GATES[name].base_class(*params)
    return _embedded(SuperOp(gate), qubits, width)


def transfer_matrix(error: Error, width: int) -> np.ndarray:
    """Return the transfer matrix of an error on `width` qubits, in the order I, X, Y, Z."""
    known: dict[Any, np.ndarray] = {}  # A composed error repeats its Kraus maps in each outcome.
    total = np.zeros((4**width, 4**width))
    for chance, steps in zip(error["probabilities"], error["instructions"], strict=True):
        product = np.eye(4**width)
        for step in steps:
            qubits = tuple(step["qubits"])
            params = step.get("params", ())
            if step["name"] in ("kraus", "unitary"):
                if (key := (qubits, np.array(params).tobytes())) not in known:
                    known[key] = _embedded(Kraus(list(params)), qubits, width)
                product = known[key] @ product
            else:
                product = _named(step["name"], tuple(params), qubits, width) @ product
        total += chance * product
    return total


class _Effect(NamedTuple):
    """What an error does to a Pauli, on average over the Paulis.

    Attributes:
        mixing: The squared weight that it mixes in from other Paulis. Twirls flip the signs.
        unpaired: The part of `mixing` whose sign is not flipped by an X on each of its qubits.
        decay: The share of its value that the Pauli loses.
    """

    mixing: float
    unpaired: float
    decay: float


def _effect(error: Error) -> _Effect:
    steps = [step for outcome in error["instructions"] for step in outcome]
    names = {step["name"] for step in steps}
    width = 1 + max(max(s["qubits"]) for s in steps)
    if names <= _PAULI_NAMES:
        return _Effect(0.0, 0.0, 0.0)
    if width > 3 or not names <= {*STANDARD_GATES, *_PAULI_NAMES, "kraus", "unitary"}:
        return _Effect(np.inf, np.inf, 0.0)
    matrix = transfer_matrix(error, width)
    squares = (matrix - np.diag(matrix.diagonal())) ** 2 / (len(matrix) - 1)
    squares[squares < 1e-26] = 0
    signs = reduce(np.kron, [np.array([1, 1, -1, -1])] * width)  # Each Pauli's sign under X.
    # The frame within a run of one-qubit gates is not ours to choose.
    unpaired = squares[np.outer(signs, signs) > 0].sum() if width == 2 else squares.sum()
    return _Effect(squares.sum(), unpaired, 1 - matrix.diagonal()[1:].mean())


class GateErrors:
    """The errors that follow gates, picked from a list of a noise model's `errors`."""

    def __init__(self, errors: Sequence[Error]) -> None:
        self._errors = [error for error in errors if error["type"] == "qerror"]
        self._effects: dict[str, _Effect] = {}
        self._names = {name for error in self._errors for name in error["operations"]}

    def _worst(self, name: str) -> _Effect:
        """Return the most mixing and the least decay among the errors of a name or label."""
        if name not in self._effects:
            effects = [_effect(error) for error in self._errors if name in error["operations"]]
            mixing, unpaired, decay = zip(*effects, strict=True)
            self._effects[name] = _Effect(max(mixing), max(unpaired), min(decay))
        return self._effects[name]

    def twirl_variance(self, counts: Mapping[str, int]) -> TwirlVariance:
        """Return the variance between the twirls of a circuit with these gate `counts`.

        Let V be the gates' summed mixing and K their summed decay. A Pauli that passes through a
        share f of the gates has the variance f V exp(-2 f K). In a pair of opposite twirls, the
        mixing whose sign flips cancels to first order, and only its square remains.
        """
        labels = self._names - STANDARD_GATES.keys()
        gates = self._names & counts.keys() - {"measure", "reset"}
        # A labelled error may follow any gate, and an r gate does not map Paulis to Paulis.
        if "r" in gates or any(self._worst(label).mixing for label in labels):
            return UNKNOWN
        effects = [np.multiply(counts[name], self._worst(name)) for name in gates]
        mixing, unpaired, decay = np.sum([np.zeros(3), *effects], axis=0)
        share = 1 / max(2 * decay, 1)
        left = np.exp(-2 * share * decay)
        return TwirlVariance(
            left * share * mixing, left * (share * unpaired + (share * mixing) ** 2)
        )

    @cached_property
    def _by_place(self) -> dict[tuple[str, tuple[int, ...] | None], Error]:
        return {
            (name, qubits and tuple(qubits)): error
            for error in self._errors
            for name in error["operations"]
            for qubits in error.get("gate_qubits", [None])
        }

    def after(self, name: str, qubit: int) -> np.ndarray:
        """Return the transfer matrix of a one-qubit gate's error, preferring the qubit's own."""
        error = self._by_place.get((name, (qubit,))) or self._by_place.get((name, None))
        return np.eye(4) if error is None else transfer_matrix(error, 1)


class _Patch(BackendV2):
    """A few qubits of a device, as a backend for Aer to model. Equal patches share one model."""

    def __init__(self, whole: Target, qubits: frozenset[int]) -> None:
        super().__init__()
        properties = whole.qubit_properties
        self._target = Target(num_qubits=whole.num_qubits, dt=whole.dt, qubit_properties=properties)
        content: list[Any] = [whole.dt, whole.num_qubits]
        content += [repr(properties[q]) for q in sorted(qubits)] if properties else []
        for name in sorted(whole.operation_names):
            kept = {q: copy.copy(p) for q, p in whole[name].items() if q and qubits.issuperset(q)}
            for reported in filter(None, kept.values()) if name.startswith("measure_") else ():
                reported.error = (
                    None  # It is a chance of misreading, and Aer takes it for a gate's.
                )
            if kept:
                self._target.add_instruction(whole.operation_from_name(name), kept, name=name)
                content += [(name, q, p and (p.error, p.duration)) for q, p in kept.items()]
        self._content = tuple(content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Patch) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __str__(self) -> str:
        return "in use"  # Aer's warnings begin "Qiskit backend {backend} has no".

    @property
    def target(self) -> Target:
        return self._target

    @property
    def max_circuits(self) -> None:
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        raise TypeError("A patch describes noise, and runs nothing.")


class ListedNoise(NoiseModel):
    """A model that hands Aer's engine a given list of `errors`, in the form of ``to_dict``."""

    def __init__(self, model: NoiseModel, errors: Sequence[Error]) -> None:
        self.__dict__.update(vars(model))
        self._listed = list(errors)

    def to_dict(self, serializable: bool = False) -> dict[str, Any]:
        """Return what Aer's engine reads."""
        return {"errors": self._listed}


@dataclass(frozen=True)
class LocalNoise:
    """A noise model, and those of its errors that act on the qubits in use."""

    model: NoiseModel
    errors: list[Error]

    @classmethod
    def of(cls, model: NoiseModel) -> LocalNoise:
        """Read all of a model's errors, which is slow for a large device."""
        return cls(model, model.to_dict()["errors"])

    def on(self, qubits: frozenset[int]) -> LocalNoise:
        """Return the errors that are within these qubits."""
        kept = [e for e in self.errors if all(map(qubits.issuperset, e.get("gate_qubits", ())))]
        return LocalNoise(self.model, kept)

    @cached_property
    def gate_errors(self) -> GateErrors:
        """The errors that follow gates, as opposed to readout errors."""
        return GateErrors(self.errors)

    def for_aer(self, circuit: QuantumCircuit, more: Sequence[Error] = ()) -> NoiseModel:
        """Return a model with `more` errors, and without those of gates that a circuit lacks."""
        absent = STANDARD_GATES.keys() - circuit.count_ops().keys()
        kept = [e for e in self.errors if not absent.issuperset(e["operations"])]
        return ListedNoise(self.model, [*kept, *more])


@lru_cache(maxsize=16)
def _noise_of(patch: _Patch) -> LocalNoise:
    return LocalNoise.of(NoiseModel.from_backend(patch))


def device_noise(target: Target, qubits: frozenset[int]) -> LocalNoise:
    """Return Aer's model of some of a device's qubits."""
    return _noise_of(_Patch(target, qubits))
