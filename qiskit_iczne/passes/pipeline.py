"""Pass managers that keep a circuit's layout."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager, PropertySet, Target

from .append_inverse import AppendInverse
from .fold import FoldGates
from .twirl import TwirlGates


class LayoutPassManager(PassManager):
    """A ``PassManager`` whose output keeps the ``layout`` of its input.

    A plain one drops it, and ``observable.apply_layout`` needs it. A list of circuits runs in this
    process, so seeded passes give distinct results that can be repeated.
    """

    def run(
        self,
        circuits: Any,
        output_name: str | None = None,
        callback: Callable[..., Any] | None = None,
        num_processes: int | None = None,
        *,
        property_set: dict[str, object] | None = None,
    ) -> Any:
        """Run the passes on a circuit, or on each of a list in turn."""
        if not isinstance(circuits, QuantumCircuit):
            return [
                self.run(circuit, output_name, callback, property_set=property_set)
                for circuit in circuits
            ]
        properties = PropertySet(property_set or {})
        if circuits.layout is not None:
            circuits.layout.write_into_property_set(properties)
        return super().run(circuits, output_name, callback, property_set=properties)


def generate_iczne_pass_manager(
    noise_factor: float,
    *,
    target: Target | None = None,
    inverse: bool = True,
    twirl: bool = True,
    neighbors: bool = True,
    measure: bool = False,
    seed: int | None = None,
) -> LayoutPassManager:
    """Return a pass manager that folds, appends the inverse and twirls, and keeps the layout.

    Twirling comes last, so every folded copy, and U and U†, are twirled independently.

    Args:
        noise_factor: See `FoldGates`.
        target: The device.
        inverse: False leaves the inverse out, which gives the circuit for an expectation value.
        twirl: False leaves twirling out.
        neighbors: See `TwirlGates`.
        measure: See `AppendInverse`. It needs `inverse`.
        seed: Fixes the folds and the twirls.

    Raises:
        ValueError: For a bad factor, or `measure` without `inverse`.
    """
    if measure and not inverse:
        raise ValueError(
            "measure=True measures the inverted circuit, so it needs inverse=True. "
            "Add your own measurements to a circuit that is not inverted."
        )
    folds, twirls = (None, None) if seed is None else np.random.default_rng(seed).spawn(2)
    passes = [FoldGates(noise_factor, target=target, seed=folds)]
    if inverse:
        passes.append(AppendInverse(measure=measure, target=target))
    if twirl:
        passes.append(TwirlGates(neighbors=neighbors, target=target, seed=twirls))
    return LayoutPassManager(passes)
