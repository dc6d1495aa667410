"""Our options, and those of Runtime's Estimator in our terms."""

from .own import SAMPLER_OPTIONS, ICZNEOptions, Limits, coerce_options, in_own_terms, merge_options

__all__ = [
    "SAMPLER_OPTIONS",
    "ICZNEOptions",
    "Limits",
    "coerce_options",
    "in_own_terms",
    "merge_options",
]
