"""The methods. Nothing outside this folder asks which of them is running."""

from .auto.method import DefaultMethod
from .base import METHODS, Method
from .paper import FidelityMethod, NoExtrapolation, StandardMethod

__all__ = [
    "METHODS",
    "DefaultMethod",
    "FidelityMethod",
    "Method",
    "NoExtrapolation",
    "StandardMethod",
]
