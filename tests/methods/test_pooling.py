"""Parameter sets inform each other's decay, as far as their data agree."""

from dataclasses import replace

import numpy as np
import pytest
from cases import layer_devices
from helpers import assert_narrow
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.methods.auto import constants, method, posterior
from qiskit_iczne.methods.auto.echo import echo_rate, pooled_echo


def run(circuit, device, values, seed=0, shots=12288):
    options = {"seed": seed, "total_shots": shots, "noise_factors": (1, 3, 5)}
    estimator = ICZNEEstimator(DeviceSampler(device, seed), options, target=device.target)
    job = estimator.run([(circuit, "IZ", values)])
    job.result()
    return job


def turn(circuit, angle):
    """A rotation about y that starts from |0⟩ at the angle 0."""
    circuit.sx(0)
    circuit.rz(angle + np.pi, 0)
    circuit.sx(0)
    circuit.rz(np.pi, 0)


@pytest.mark.slow
def test_a_sweep_through_zero_gains_from_its_pool(monkeypatch):
    circuit, angles = QuantumCircuit(2), np.linspace(0, np.pi, 24)
    turn(circuit, Parameter("a"))
    circuit.cz([0] * 16, [1] * 16)
    job = run(circuit, layer_devices.uniform(2, 0.02, 0.01), angles[:, None])
    together = job.result()[0].data
    monkeypatch.setattr(constants, "FEWEST_SETS", 100)
    monkeypatch.setattr(constants, "INDEPENDENT_TERMS", 100)
    alone = job.reanalyze()[0].data
    errors = [np.std(data.evs - np.cos(angles)) for data in (together, alone)]
    assert errors[0] < 0.9 * errors[1]
    assert_narrow(alone.stds, 0.07)
    assert np.all(together.stds[10:14] < 0.85 * alone.stds[10:14])
    assert_narrow(together.stds, 0.055)
    assert np.mean(np.abs(together.evs - np.cos(angles)) < 1.96 * together.stds) >= 0.83


@pytest.mark.slow
def test_an_outlier_keeps_its_own_rate():
    """Qubit 0 dephases. One set holds it along x while the gates run, and the others along z."""
    device = layer_devices.uniform(2, 0.004, 0.01)
    device.gate[0, 3] += 0.012
    angle, circuit = Parameter("a"), QuantumCircuit(2)
    turn(circuit, angle)
    circuit.cz([0] * 16, [1] * 16)
    turn(circuit, -angle)
    angles = np.r_[np.linspace(0, 0.05, 23), np.pi / 2]
    data = run(circuit, device, angles[:, None]).result()[0].data
    assert data.evs_noise_factors[-1, 0] < data.evs_noise_factors[0, 0] - 0.2
    assert abs(data.evs[-1] - 1) < 3 * data.stds[-1] < 0.25


@pytest.mark.slow
def test_the_error_of_what_is_shared_stays_in_each_bar():
    circuit, device = QuantumCircuit(2), layer_devices.uniform(2, 0.02, 0.05)
    turn(circuit, Parameter("a"))
    circuit.cz([0] * 16, [1] * 16)
    runs = [
        run(circuit, device, np.zeros((12, 1)), seed, 3000).result()[0].data for seed in range(8)
    ]
    common = np.array([np.mean(data.evs) - 1 for data in runs])
    own, bars = (
        np.mean([np.var(data.evs) for data in runs]),
        np.mean([data.stds**2 for data in runs]),
    )
    # Each set has 3,000 shots, and readout errors of 5%.
    assert_narrow([data.stds for data in runs], 0.18)
    assert bars > own + np.mean(common**2) / 2.5  # Eight runs give a variance within that factor.


def test_echoes_are_drawn_together_only_as_far_as_they_agree():
    rng, std = np.random.default_rng(0), np.full(200, 0.03)
    for spread, gain in [(0.0, 0.5), (0.6, 1.0)]:
        rates = 0.3 * np.exp(spread * rng.normal(size=200))
        z = np.exp(-2 * rates) + std * rng.normal(size=200)
        alone = echo_rate(z, std, 0.2)
        together = echo_rate(z, std, *pooled_echo(*alone))
        errors = [np.std(found[0] - np.log(rates)) for found in (together, alone)]
        assert errors[0] / errors[1] == pytest.approx(gain, abs=0.25 if spread == 0 else 0.1)


def short_sweep():
    circuit = QuantumCircuit(2)
    turn(circuit, Parameter("a"))
    circuit.cz([0] * 8, [1] * 8)
    return run(circuit, layer_devices.uniform(2, 0.02, 0.01), np.linspace(0, 3, 6)[:, None])


def test_the_evidence_that_pooling_keeps_is_what_each_fit_would_find(monkeypatch):
    def without_own(sets):
        pooled = posterior.pool_sets(sets)
        assert all(each.pooled.own for each in pooled)
        return [replace(each, pooled=each.pooled._replace(own=None)) for each in pooled]

    job = short_sweep()
    monkeypatch.setattr(method, "pool_sets", without_own)
    monkeypatch.setattr("qiskit_iczne.analysis.samples.logger.debug", pytest.fail)
    kept, again = job.result()[0].data, job.reanalyze()[0].data
    assert again.evs == pytest.approx(kept.evs)
    assert again.stds == pytest.approx(kept.stds)


def test_the_curve_has_no_step_at_the_measured_levels(monkeypatch):
    job, place = short_sweep(), posterior.place_on_axis
    monkeypatch.setattr(posterior, "place_on_axis", lambda *args: place(*args) + 1e-9)
    at, beside = job.result()[0].data, job.reanalyze()[0].data
    assert not np.array_equal(at.evs_extrapolated, beside.evs_extrapolated)
    assert at.evs_extrapolated == pytest.approx(beside.evs_extrapolated, abs=1e-7)
    assert at.stds_extrapolated == pytest.approx(beside.stds_extrapolated, abs=1e-7)
