"""A good line of FakeKingston, as a device whose true noise is what the backend reports."""

from __future__ import annotations

from functools import cache

import numpy as np
from physical.noise import decay_error
from qiskit_ibm_runtime.fake_provider import FakeKingston

from feedforward.noise import LATENCY, Coupler, Noise, Qubit

#: The search for a line keeps this many of the best paths of each length.
_PATHS_KEPT = 2000


@cache
def _backend() -> FakeKingston:
    return FakeKingston()


@cache
def good_path(width: int) -> tuple[int, ...]:
    """Return a path on which a teleported CNOT has a low sum of reported errors.

    Each link counts with its cz, and each inner qubit with its `measure_2`. The two ends count with
    their final readout, and with their wait for that `measure_2` and two `if`s.
    """
    target = _backend().target
    neighbours = target.build_coupling_map().neighbors
    inner, ends = {}, {}
    for qubit, times in enumerate(target.qubit_properties):
        if times.t1 and times.t2:
            read = target["measure_2"][qubit,]
            waiting = decay_error(times.t1, times.t2, read.duration + 2 * LATENCY)
            inner[qubit], ends[qubit] = read.error, waiting + target["measure"][qubit,].error
    paths = [(cost, (qubit,)) for qubit, cost in ends.items()]
    for costs in [*[inner] * (width - 2), ends]:
        longer = [
            (cost + costs[qubit] + target["cz"][path[-1], qubit].error, (*path, qubit))
            for cost, path in paths
            for qubit in neighbours(path[-1])
            if qubit in costs and qubit not in path
        ]
        paths = sorted(longer)[:_PATHS_KEPT]
    if not paths:
        raise ValueError(f"No line of {width} qubits was found on FakeKingston.")
    return min(paths)[1]


def _qubit(index: int) -> Qubit:
    target, known = _backend().target, _backend().properties().qubit_property(index)
    t1 = target.qubit_properties[index].t1
    t2 = min(target.qubit_properties[index].t2, 2 * t1)
    names = ("rz", "id", "sx", "x", "measure", "measure_2", "reset")
    seconds = {name: target[name][index,].duration for name in names}
    pulse = max(3 / 2 * target["sx"][index,].error - decay_error(t1, t2, seconds["sx"]), 0)
    # A reported readout error includes the relaxation before the projection. That of `measure_2`
    # is one mean, so what relaxation leaves of it is given to 0 and 1 alike.
    lost, lost_2 = (-np.expm1(-seconds[name] / 2 / t1) for name in ("measure", "measure_2"))
    # The errors of 0 and 1 need not average to the target's error, and give only their ratio.
    split = np.array([known["prob_meas1_prep0"][0], known["prob_meas0_prep1"][0]])
    up, down = target["measure"][index,].error * split / split.mean()
    both = max(target["measure_2"][index,].error - lost_2 / 2, 0) / (1 - lost_2)
    misread = {
        "measure": (up, max(down - lost * (1 - up), 0) / (1 - lost)),
        "measure_2": (both, both),
    }
    # No error is reported for a reset. It is taken to be a measurement, and an x if that gave 1.
    return Qubit(t1, t2, 0.0, 0.0, pulse, misread, {"reset": misread["measure"]}, seconds)


@cache
def kingston_noise(width: int) -> Noise:
    """Return the noise of `good_path`, whose qubits are numbered along it."""
    path = good_path(width)
    qubits, couplers = [_qubit(index) for index in path], []
    for i in range(width - 1):
        cz = _backend().target["cz"][path[i : i + 2]]
        decay = sum(decay_error(q.t1, q.t2, cz.duration) for q in qubits[i : i + 2])
        couplers.append(Coupler(max(5 / 4 * cz.error - decay, 0), 0.0, cz.duration))
    return Noise(qubits, couplers)
