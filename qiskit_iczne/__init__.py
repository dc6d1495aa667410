"""Inverted-circuit zero-noise extrapolation for Qiskit."""

from . import older_releases as _older_releases
from ._version import __version__
from .analysis.fit import error_strength
from .estimator import ICZNEEstimator
from .exceptions import ICZNEJobError, ICZNEWarning
from .execution.job import ICZNEJob
from .experiment import Experiment
from .metadata import Burst, PubMetadata, Reason
from .options import ICZNEOptions, Limits
from .passes.append_inverse import AppendInverse
from .passes.fold import FoldGates
from .passes.pipeline import LayoutPassManager, generate_iczne_pass_manager
from .passes.twirl import TwirlGates
from .summary import ResultRow, summarize, to_rows

_older_releases.alias_moved_modules()

__all__ = [
    "AppendInverse",
    "Burst",
    "Experiment",
    "FoldGates",
    "ICZNEEstimator",
    "ICZNEJob",
    "ICZNEJobError",
    "ICZNEOptions",
    "ICZNEWarning",
    "LayoutPassManager",
    "Limits",
    "PubMetadata",
    "Reason",
    "ResultRow",
    "TwirlGates",
    "__version__",
    "error_strength",
    "generate_iczne_pass_manager",
    "summarize",
    "to_rows",
]
