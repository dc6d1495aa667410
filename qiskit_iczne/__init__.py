"""Inverted-circuit zero-noise extrapolation for Qiskit."""

from ._version import __version__
from .exceptions import ICZNEWarning
from .passes.append_inverse import AppendInverse
from .passes.fold import FoldGates
from .passes.pipeline import LayoutPassManager, generate_iczne_pass_manager
from .passes.twirl import TwirlGates
