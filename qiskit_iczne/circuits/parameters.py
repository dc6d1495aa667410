"""The user's parameter values, and runs of one-qubit gates multiplied out for many sets of them."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.quantum_info import Operator

from .one_qubit import gate_matrices, pulse_of
from .operations import Op


class Bindings:
    """A PUB's parameter values, which gives the value of any angle in each parameter set.

    Args:
        parameters: The circuit's parameters.
        values: Shape (sets, parameters).
    """

    def __init__(self, parameters: Sequence[Parameter], values: np.ndarray) -> None:
        self.values = values
        self._parameters = list(parameters)
        self._known: dict[Any, np.ndarray] = dict(zip(self._parameters, values.T, strict=True))

    @cached_property
    def _rows(self) -> list[dict[Parameter, float]]:
        return [dict(zip(self._parameters, row, strict=True)) for row in self.values.tolist()]

    def __getitem__(self, angle: ParameterExpression | float) -> np.ndarray:
        """Return an angle in each parameter set."""
        if not isinstance(angle, ParameterExpression):
            return np.full(len(self.values), angle, dtype=float)
        if angle not in self._known:
            try:
                column = np.array([angle.bind_all(row) for row in self._rows], dtype=complex)
            except (ZeroDivisionError, RuntimeError):
                column = np.array([np.nan])
            if not np.isfinite(column).all() or column.imag.any():
                raise ValueError(
                    f"The angle {angle} is not a finite real number for some of the parameter "
                    "values. Change them, or the expression."
                )
            self._known[angle] = column.real
        return self._known[angle]


class Products:
    """Multiplies out several runs of one-qubit gates, each of which is given in time order."""

    def __init__(self, runs: Sequence[Sequence[Op]]) -> None:
        numbers: dict[Hashable, int] = {}
        ops = dict.fromkeys(op for run in runs for op in run)
        number = {op: numbers.setdefault(op.signature, len(numbers)) for op in ops}
        self._fixed = np.zeros((len(numbers), 2, 2), complex)
        self._unbound: dict[str, list[tuple[int, list[Any]]]] = {}
        for i, op in {i: op for op, i in number.items()}.items():
            if op.item.is_parameterized() and (pulse := pulse_of(op.item.operation)):
                angles = [pulse.turn, pulse.scale * op.item.params[0]]
                self._unbound.setdefault("r", []).append((i, angles))
            elif op.item.is_parameterized():
                self._unbound.setdefault(op.name, []).append((i, op.item.params))
            elif op.item.is_standard_gate():
                self._fixed[i] = op.item.matrix
            else:
                self._fixed[i] = Operator(op.item.operation).data
        # Step k multiplies the k-th gate onto every run that has one.
        steps: list[list[tuple[int, int]]] = [[] for _ in range(max(map(len, runs), default=0))]
        for i, run in enumerate(runs):
            for step, op in zip(steps, run, strict=False):
                step.append((i, number[op]))
        self._steps = [np.array(step).T for step in steps]
        self._count = len(runs)

    def matrices(self, bindings: Bindings, sets: np.ndarray) -> np.ndarray:
        """Return the products in these parameter sets, shape (sets, runs, 2, 2)."""
        gates = np.tile(self._fixed, (len(sets), 1, 1, 1))
        for name, uses in self._unbound.items():
            angles = np.array([[bindings[p][sets] for p in params] for _, params in uses])
            gates[:, [i for i, _ in uses]] = gate_matrices(name, *angles.transpose(1, 2, 0))
        # The axes of a matrix come first here, because NumPy is slow on a short last axis.
        gates = gates.transpose(2, 3, 0, 1)
        result = np.zeros((2, 2, len(sets), self._count), complex)
        result[0, 0] = result[1, 1] = 1
        for runs, which in self._steps:
            later, earlier = gates.take(which, axis=-1), result.take(runs, axis=-1)
            result[..., runs] = np.einsum("ijsr,jksr->iksr", later, earlier)
        return result.transpose(2, 3, 0, 1)
