"""The noiseless value of an observable after a small circuit, as the command line computes it."""

from qiskit_iczne.command.exact import evaluate, exact_value, exact_values

__all__ = ["evaluate", "exact_value", "exact_values"]
