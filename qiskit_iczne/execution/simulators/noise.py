"""Noise models for Aer that cover only the qubits in use."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel

from .channels import Error, GateErrors

_STANDARD_NAMES = frozenset(get_standard_gate_name_mapping())


class _Patch(BackendV2):
    """A few qubits of a device, for Aer to build their noise from. Equal patches share it."""

    def __init__(self, whole: Target, qubits: frozenset[int]) -> None:
        super().__init__()
        properties = whole.qubit_properties
        self._target = Target(num_qubits=whole.num_qubits, dt=whole.dt, qubit_properties=properties)
        content: list[Any] = [whole.dt, whole.num_qubits]
        content += [repr(properties[q]) for q in sorted(qubits)] if properties else []
        for name in sorted(whole.operation_names):
            kept = {q: copy.copy(p) for q, p in whole[name].items() if q and qubits.issuperset(q)}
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
        """Those that follow gates."""
        return GateErrors(self.errors)

    def for_aer(self, circuit: QuantumCircuit, more: Sequence[Error] = ()) -> NoiseModel:
        """Return a model with `more` errors, and without those of gates that a circuit lacks."""
        absent = _STANDARD_NAMES.difference(circuit.count_ops())
        kept = [e for e in self.errors if not absent.issuperset(e["operations"])]
        return ListedNoise(self.model, [*kept, *more])


@lru_cache(maxsize=16)
def _noise_of(patch: _Patch) -> LocalNoise:
    return LocalNoise.of(NoiseModel.from_backend(patch))


def device_noise(target: Target, qubits: frozenset[int]) -> LocalNoise:
    """Return Aer's model of some of a device's qubits."""
    return _noise_of(_Patch(target, qubits))
