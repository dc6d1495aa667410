"""The baseline: the circuit as it is, without extrapolation."""

from __future__ import annotations

from ..analysis.method import Method, at_lowest_factor

NONE = Method(name="none", fit=at_lowest_factor)
