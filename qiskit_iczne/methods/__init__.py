"""The methods. Nothing outside this folder asks which of them is running."""

from .auto.method import DefaultMethod
from .base import METHODS, Method
from .paper import StandardMethod

__all__ = ["METHODS", "DefaultMethod", "Method", "StandardMethod"]
