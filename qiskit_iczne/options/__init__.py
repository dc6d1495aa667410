"""The estimator's options, and the translation of Runtime's Estimator options into them."""

from .own import SAMPLER_OPTIONS, ICZNEOptions, Limits, coerce_options, in_own_terms, merge_options

__all__ = [
    "SAMPLER_OPTIONS",
    "ICZNEOptions",
    "Limits",
    "coerce_options",
    "in_own_terms",
    "merge_options",
]
