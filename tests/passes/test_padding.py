"""Scheduled circuits keep their length, and the experiment's own delays stay."""

import warnings
from functools import cache

import numpy as np
import pytest
from helpers import WHOLE, assert_close, by_template, estimate
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RZGate, XGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import (
    ALAPScheduleAnalysis,
    ASAPScheduleAnalysis,
    PadDelay,
    PadDynamicalDecoupling,
)
from qiskit_ibm_runtime.fake_provider import FakeKolkataV2, FakeManilaV2, FakeSherbrooke, FakeTorino

from qiskit_iczne import ICZNEEstimator, ICZNEWarning, TwirlGates

XY4 = [XGate(), RZGate(np.pi / 2), XGate(), RZGate(-np.pi / 2)] * 2
device = cache(lambda kind: kind())


def ladder(backend, width=5, measure=False, wait=0):
    """Two staircases of CX, which leave most qubits idle most of the time."""
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    if wait:
        circuit.barrier()
        circuit.delay(wait, range(width))
        circuit.barrier()
    circuit.ry(0.4, range(width))
    circuit.cx(range(width - 1), range(1, width))
    if measure:
        circuit.measure_all()
    return transpile(circuit, backend, optimization_level=1, seed_transpiler=0)


def pad(circuit, target, how):
    analysis = ASAPScheduleAnalysis if how == "asap" else ALAPScheduleAnalysis
    sequence = {"xx": [XGate()] * 2, "xy4": XY4}.get(how)
    padding = PadDynamicalDecoupling(target=target, dd_sequence=sequence) if sequence else None
    return PassManager([analysis(target=target), padding or PadDelay(target=target)]).run(circuit)


def lengths(circuit, backend, method):
    # A decoupled circuit is folded by single layers, so the plain one is folded in that way too.
    options = {"noise_factors": (1, 3), "num_twirls": 1, "twirl_neighbors": True}
    estimator = ICZNEEstimator(backend, options | {"method": method})
    pubs = by_template(estimator.prepare([(circuit, "Z" + "I" * (circuit.num_qubits - 1))]))
    return {key: pub.circuit.estimate_duration(backend.target) for key, pub in pubs.items()}


@pytest.mark.parametrize("how", ["alap", "asap", "xx", "xy4"])
@pytest.mark.parametrize(
    ("kind", "measure"), [(FakeKolkataV2, False), (FakeSherbrooke, True), (FakeTorino, True)]
)
def test_padding_makes_no_circuit_longer(kind, measure, how):
    backend = device(kind)
    plain = ladder(backend, 8, measure)
    padded = pad(plain, backend.target, how)
    for method in ("auto", "fidelity"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = lengths(padded, backend, method)
        assert any("decoupling" in str(w.message) for w in caught) == (how in ("xx", "xy4"))
        assert found == pytest.approx(lengths(plain, backend, method), rel=0.1)
    twirled, reference = (
        PassManager(TwirlGates(target=backend.target, seed=0)).run(c) for c in (padded, plain)
    )
    assert twirled.estimate_duration(backend.target) < 1.1 * reference.estimate_duration(
        backend.target
    )


@pytest.mark.parametrize("how", ["xx", "xy4"])
def test_the_pass_puts_the_users_decoupling_back(how):
    backend = device(FakeManilaV2)
    plain = ladder(backend)
    twirl = lambda c: PassManager(TwirlGates(target=backend.target, seed=0)).run(c)  # noqa: E731
    twirled = twirl(pad(plain, backend.target, how))
    added = twirled.count_ops()["x"] - twirl(plain).count_ops().get("x", 0)
    assert added > 0
    assert added % {"xx": 2, "xy4": 4}[how] == 0
    assert Operator(twirled).equiv(plain)


def test_the_service_decouples_in_the_users_place(server, backend):
    padded = pad(ladder(backend, 3), backend.target, "xx")
    server.hold = True
    with pytest.warns(ICZNEWarning, match="XX sequence runs in its place"):
        ICZNEEstimator(backend, {"num_twirls": 1}).run([(padded, "IIZZZ")])
    assert any("x" in item.circuit.count_ops() for item in server.jobs["job-0"]["program"].items)


@pytest.mark.parametrize("how", [None, "alap", "asap"])
def test_a_delay_of_the_experiment_stays(how):
    backend, wait = device(FakeManilaV2), 96_000
    circuit = ladder(backend, wait=wait)
    circuit = pad(circuit, backend.target, how) if how else circuit
    for method in ("auto", "fidelity"):
        found, plain = (
            lengths(c, backend, method)["expectation", 1]
            for c in (circuit, ladder(backend, wait=16))
        )
        assert found - plain == pytest.approx(wait * backend.dt, rel=0.02)
    twirled = PassManager(TwirlGates(target=backend.target)).run(circuit)
    length = circuit.estimate_duration(backend.target)
    assert twirled.estimate_duration(backend.target) == pytest.approx(length, rel=0.05)


def test_an_unscheduled_circuit_keeps_a_delay_that_others_outlast():
    backend, circuit = device(FakeManilaV2), QuantumCircuit(5)
    circuit.cx([0, 2, 2, 2], [1, 3, 3, 3])
    circuit.delay(320, 1)
    circuit.cx(1, 2)
    assert PassManager(TwirlGates(target=backend.target)).run(circuit).count_ops()["delay"] == 1


@pytest.mark.slow
def test_a_simulator_still_sees_the_idle_noise():
    backend, circuit = device(FakeManilaV2), QuantumCircuit(5)
    circuit.x(4)
    circuit.cx(3, 4)
    circuit.barrier()
    circuit.cx([0] * 60, [1] * 60)
    padded = pad(circuit, backend.target, "alap")
    data = estimate(backend, padded, "ZIIII", num_twirls=2, **WHOLE).data
    decayed = 2 * np.exp(-padded.estimate_duration(backend.target) / backend.qubit_properties(4).t1)
    assert 1 - decayed > -1 + 0.1
    assert data.evs_noise_factors[0] > -0.92
    assert_close(data, -1, 3, max_std=0.07)


def test_padding_that_cannot_be_told_is_named():
    backend = device(FakeManilaV2)
    with pytest.warns(ICZNEWarning, match="give target="):
        PassManager(TwirlGates()).run(pad(ladder(backend), backend.target, "alap"))
