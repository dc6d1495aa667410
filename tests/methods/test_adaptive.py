import warnings

import numpy as np
import pytest
from cases.layer_devices import uniform
from cases.wide_circuits import kicked_ising
from helpers import WHOLE, Spy, assert_close, bell, codes, estimate, noisy, on_device
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEWarning
from qiskit_iczne.data import EXPECTATION
from qiskit_iczne.observables import Z, axes_of_bases


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["depolarizing", "unamplified"])
def test_the_precision_is_delivered(kind):
    errors = []
    for seed in range(20):
        estimator, pub, exact = on_device("grover", kind, seed=seed, adaptive=True)
        data = estimator.run([pub], precision=0.015).result()[0].data
        assert data.stds <= 0.015
        errors.append(data.evs - exact)
    # The RMSE of 20 runs is uncertain by 16%.
    assert np.sqrt(np.mean(np.square(errors))) < 0.015 * (1 + 3 * 0.16)


@pytest.mark.slow
def test_strong_noise_that_was_not_reported_brings_in_smaller_factors():
    estimator, pub, exact = on_device("ising", error=0.05, adaptive=True, total_shots=10**6)
    result = estimator.run([pub], precision=0.05).result()[0]
    assert result.metadata["noise_factors"][1] < 3
    assert_close(result.data, exact, max_std=0.07)


@pytest.mark.slow
def test_the_precision_is_reached_where_little_signal_is_left():
    circuit, device = kicked_ising(5, 24), uniform(5, 0.012, 0.01)
    options = WHOLE | {"adaptive": True, "total_shots": 10**6, "target": device.target}
    data = estimate(DeviceSampler(device, 0), circuit, "IIIIZ", precision=0.02, **options).data
    assert data.evs_noise_factors[0] == pytest.approx(0.4, abs=0.03)
    assert data.stds <= 0.02
    assert_close(data, 1, 3)


def test_every_round_counts_and_each_set_stops_on_its_own():
    estimator, (circuit, observable, _), _ = on_device("sweep", adaptive=True, light_cones=False)
    spy = Spy(noisy(4, 0.004))
    estimator = ICZNEEstimator(spy, estimator.options)
    pubs = [
        (circuit, [observable, 0.01 * observable], [[0.0], [0.5]]),
        (circuit, observable, [0.0], 0.2),
    ]
    first, second = estimator.run(pubs, precision=0.01).result()
    assert (first.data.stds <= 0.01).all()
    assert len(spy.jobs) > 2
    spent = sum(
        r.metadata["total_shots"] + r.metadata["calibration_shots"] for r in (first, second)
    )
    assert spent == sum(pub.size * pub.shots for job in spy.jobs for pub in job)
    assert second.metadata["total_shots"] <= 3000


def test_shots_go_where_the_variance_is():
    circuit = bell()
    circuit.ry(np.pi / 2, 0)  # Now XZ is certain, and ZZ is a coin toss.
    options = {"adaptive": True, "noise_factors": (1, 3), "readout": "none", "seed": 1}
    job = ICZNEEstimator(AerSimulator(), options).run([(circuit, {"XZ": 1, "ZZ": 1}, None, 0.01)])
    assert_close(job.result()[0].data, -1)
    assert job.result()[0].metadata["noise_factors"] == [1, 3]
    run_data = job._run.run_data
    later = [b.bases for b in run_data.blocks if b.round and b.template.kind == EXPECTATION]
    observables = run_data.plans[0].observables
    is_toss = (axes_of_bases(observables.terms, observables.bases) == Z).all(axis=1)
    assert is_toss[np.concatenate(later)].mean() > 0.9


@pytest.mark.parametrize("cap", [30, 5000, 40_000])
def test_it_stops_early_with_an_estimate(cap):
    estimator, pub, _ = on_device("grover", adaptive=True, total_shots=cap)
    with pytest.warns(ICZNEWarning, match=r"would take about [\d,]+ shots"):
        result = estimator.run([pub], precision=0.002).result()[0]
    assert not result.data.reliable
    assert result.metadata["total_shots"] <= max(cap // 4, 19)  # A shot for each circuit.
    assert result.metadata["shots_needed"] > cap


def test_the_estimate_is_enough():
    estimator, pub, _ = on_device("grover", adaptive=True, total_shots=20_000)
    with pytest.warns(ICZNEWarning):
        needed = estimator.run([pub], precision=0.004).result()[0].metadata["shots_needed"]
    estimator.options.total_shots = 2 * needed
    result = estimator.run([pub], precision=0.004).result()[0]
    assert needed / 8 < result.metadata["total_shots"] <= 2 * needed


def test_a_circuit_too_noisy_to_mitigate():
    estimator, pub, _ = on_device("qaoa", error=0.1, adaptive=True)
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        result = estimator.run([pub], precision=0.01).result()[0]
    assert {"signal_lost", "precision_not_reached"} <= set(codes(result))
    assert result.metadata["total_shots"] <= 6000


def test_without_gates_to_fold():
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    data = estimate(noisy(1), circuit, [{"Z": 3}, {"I": 1}], precision=0.02, adaptive=True).data
    assert data.stds[0] <= 0.02
    assert_close(data, [0, 1])


def test_shots_cannot_buy_a_precision_that_the_model_lacks():
    # Left to run, this case settles 0.024 from the exact value, whatever its shots.
    estimator, pub, _ = on_device("w_state", error=0.04, adaptive=True)
    with pytest.warns(ICZNEWarning, match="short of the precision"):
        result = estimator.run([pub], precision=0.008).result()[0]
    assert result.metadata["total_shots"] < 200_000
