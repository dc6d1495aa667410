"""What the stages hand each other: what was asked for, what is to run, and what came back."""

from .grouping import evenly, group_by
from .observables import ZERO, Observables, Z, axes_of, is_projector
from .pub import (
    SKELETON_BASES,
    CircuitProfile,
    MidCircuitErrors,
    PubInfo,
    PubInput,
    PubSettings,
    skeleton_factors,
)
from .run import RowBlock, RunData, TemplateKey
from .samples import NO_JOB, CircuitKind, Samples, calibration_patterns, join_samples, unpack

__all__ = [
    "NO_JOB",
    "SKELETON_BASES",
    "ZERO",
    "CircuitKind",
    "CircuitProfile",
    "MidCircuitErrors",
    "Observables",
    "PubInfo",
    "PubInput",
    "PubSettings",
    "RowBlock",
    "RunData",
    "Samples",
    "TemplateKey",
    "Z",
    "axes_of",
    "calibration_patterns",
    "evenly",
    "group_by",
    "is_projector",
    "join_samples",
    "skeleton_factors",
    "unpack",
]
