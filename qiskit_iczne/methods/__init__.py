"""The methods, one a file. A new one is a `Method`, and an entry in `METHODS`."""

from __future__ import annotations

from ..analysis.method import Method
from ..data import PubSettings
from .auto import AUTO
from .fidelity import FIDELITY
from .none import NONE
from .standard import STANDARD

METHODS = {method.name: method for method in (AUTO, FIDELITY, STANDARD, NONE)}


def check_method(method: Method, settings: PubSettings) -> None:
    """Raise `ValueError` unless a method can fit the samples of a PUB."""
    ran = METHODS[settings.method]
    chosen = f"method={method.name!r}"
    factors = settings.noise_factors
    if method.amplifies and not ran.amplifies:
        raise ValueError(
            f"{chosen} needs amplified circuits, and this run had ZNE off. Run it again."
        )
    if method.rests_on_p0 and settings.dynamic:
        raise ValueError(
            f"{chosen} needs the circuit's inverse, and a dynamic circuit has none. Use "
            "method='auto'."
        )
    if method.runs_inverted and not ran.runs_inverted:
        raise ValueError(
            f"{chosen} needs inverted circuits, and a run with method={ran.name!r} has none. Run "
            "it again with this method."
        )
    if 1 < len(factors) < method.least_factors:
        raise ValueError(
            f"{chosen} fits {method.least_factors} parameters, so it needs as many distinct "
            f"noise_factors, not {factors}. Add one, or use method='auto'."
        )
