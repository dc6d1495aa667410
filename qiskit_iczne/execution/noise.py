"""Noise models for Aer that cover only the qubits in use."""

from __future__ import annotations

import copy
from functools import lru_cache
from typing import Any

from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel


class _Patch(BackendV2):
    """A few qubits of a device, for Aer to build their noise from. Equal patches share it."""

    def __init__(self, whole: Target, qubits: set[int]) -> None:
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


@lru_cache(maxsize=16)
def _noise_model(patch: _Patch) -> NoiseModel:
    return NoiseModel.from_backend(patch)


def device_noise(target: Target, qubits: set[int]) -> NoiseModel:
    """Return Aer's model of some of a device's qubits."""
    return _noise_model(_Patch(target, qubits))


class NarrowedNoise(NoiseModel):
    """A model whose `errors`, from its ``to_dict``, reach the simulator for these qubits only."""

    def __init__(self, model: NoiseModel, errors: list[dict[str, Any]], qubits: set[int]) -> None:
        self.__dict__.update(vars(model))
        self._kept = [e for e in errors if all(map(qubits.issuperset, e.get("gate_qubits", ())))]

    def to_dict(self, serializable: bool = False) -> dict[str, Any]:
        """Return what Aer's engine reads."""
        return {"errors": self._kept}
