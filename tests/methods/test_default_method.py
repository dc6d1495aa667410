"""The default method on noise with closed forms, and on the benchmark's simulated devices."""

import numpy as np
import pytest
from cases import laptop_cases, small_circuits
from cases.layer_devices import uniform
from cases.wide_circuits import kicked_ising
from helpers import WHOLE, Scripted, assert_close, assert_narrow, chain, codes, estimate, on_device
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEWarning
from qiskit_iczne.methods import DefaultMethod

FACTORS = (1, 3, 5)


def scripted(values, levels=FACTORS, rate=0.08, observable="IZ", width=2, shots=10**6):
    """One CX whose circuits give these values, and whose inverted circuits these noise levels."""
    z = dict(zip(FACTORS, values, strict=True))
    z |= {2 * f: np.exp(-2 * rate * level) for f, level in zip(FACTORS, levels, strict=True)}
    sampler = Scripted(lambda gates: (1 - z[gates]) / 2)
    options = {"readout": "none", "default_shots": shots, "light_cones": False}
    return estimate(sampler, chain(1, width), observable, **options)


@pytest.mark.parametrize("levels", [(1, 3, 5), (1, 2, 3), (1, 5, 9), (1, 2.2, 2.8)])
@pytest.mark.parametrize("value", [0.9, -0.4])
def test_an_exponential_in_the_true_noise_is_recovered(levels, value):
    data = scripted(value * np.exp(-0.1 * np.array(levels)), levels).data
    assert data.stds < 0.01
    assert_close(data, value, 3)


def test_a_sign_change():
    levels = np.array(FACTORS)
    values = 0.3 * np.exp(-0.1 * levels) - 0.27 * np.exp(-0.06 * levels)
    assert values[0] > 0 > values[-1]
    assert scripted(values).data.evs == pytest.approx(0.03, abs=0.004)


def test_terms_of_opposite_sign_and_different_rates():
    result = scripted(np.exp(-0.1 * np.array(FACTORS)), observable={"IZ": 1, "ZZ": -1})
    assert result.data.evs_noise_factors[0] > 0.08
    assert result.data.evs == pytest.approx(0, abs=0.004)


def test_noise_outside_the_light_cone_is_ignored():
    def script(gates):
        factor, inverted = (gates // 4, 2) if gates % 4 == 0 else (gates // 2, 1)
        levels = np.array([factor, factor, factor**2, factor**2])
        return (1 - np.exp(-0.05 * inverted * levels)) / 2

    circuit = chain(1, 4)
    circuit.cx(2, 3)
    options = {"readout": "none", "default_shots": 200_000, "light_cones": False}
    assert_close(estimate(Scripted(script), circuit, ["IIIZ", "ZIII"], **options).data, [1, 1])


@pytest.mark.parametrize(
    ("values", "levels", "code"),
    [
        ((0.8, 0.8, 0.8), (1, 1, 1), "not_amplified"),
        ((0.8, 0.3, 0.6), FACTORS, "contradiction"),
        (1.3 * np.exp(-0.3 * np.array(FACTORS)), FACTORS, "out_of_range"),
        ((0.3, 0.0, 0.0), (1, 99, 99), "contradiction"),
    ],
)
def test_doubtful_values_are_flagged_with_one_warning(values, levels, code):
    with pytest.warns(ICZNEWarning) as caught:
        result = scripted(values, levels, shots=20_000)
    assert not result.data.reliable
    assert code in codes(result)
    assert len(caught) == 1
    assert caught[0].filename.endswith("helpers.py")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["depolarizing", "coherent", "unamplified"])
def test_error_bars_cover_the_exact_value(kind):
    scores = []
    for seed in range(30):
        options = {"readout": "tensored", "total_shots": 60_000}
        estimator, pub, exact = on_device("grover", kind, seed=seed, **options)
        data = estimator.run([pub]).result()[0].data
        assert_narrow(data.stds)
        scores.append((data.evs - exact) / data.stds)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.4  # 1 ± 0.13 if the bars are exact.


def test_a_sweep_through_zero():
    estimator, pub, exact = on_device("sweep", total_shots=30_000)
    data = estimator.run([pub]).result()[0].data
    assert small_circuits.problem("sweep").exact.min() < 0 < exact.max()
    assert data.stds.max() < 0.03
    assert_close(data, exact)


@pytest.mark.slow
def test_a_wide_circuit_whose_p0_is_gone():
    circuit, device = kicked_ising(60, 6), uniform(60, 0.005, 0.01)
    stabilizers = SparsePauliOp(Clifford(circuit).to_labels(mode="S")) / 60
    sampler = DeviceSampler(device, 0)
    options = WHOLE | {"num_twirls": 4, "total_shots": 30_000, "target": device.target}
    data = estimate(sampler, circuit, stabilizers[20:21] * 60, **options).data
    assert data.p0[-1] < 0.002
    assert data.evs_noise_factors[0] < 1 - 5 * data.stds
    assert_close(data, 1)


@pytest.mark.slow
def test_a_heavy_term_that_has_vanished_is_not_called_zero():
    circuit, device = kicked_ising(30, 14), uniform(30, 0.015, 0.0)
    heaviest = max(Clifford(circuit).to_labels(mode="S"), key=lambda label: -label.count("I"))
    with pytest.warns(ICZNEWarning, match="lost in noise"):
        estimate(DeviceSampler(device, 0), circuit, SparsePauliOp(heaviest), num_twirls=2)


def test_one_pub_that_cannot_be_fitted_spoils_nothing(monkeypatch):
    estimator, pub, exact = on_device("grover")
    job, real = estimator.run([(pub[0], "ZZZ"), pub]), DefaultMethod.fit

    def fragile(method, measured):
        return real(method, measured) if len(measured.cones) > 1 else 1 / 0

    monkeypatch.setattr(DefaultMethod, "fit", fragile)
    with pytest.warns(ICZNEWarning, match="PUB 0.*ZeroDivision"):
        broken, whole = job.result()
    monkeypatch.undo()
    assert np.isnan(broken.data.evs)
    assert not broken.data.reliable
    assert_close(whole.data, exact)
    assert_close(job.reanalyze()[0].data, 1)


@pytest.mark.slow
def test_a_rotation_that_noise_freezes_is_covered():
    """Noise holds ⟨Z⟩ of qubit 0 up against its rotations: 0.07 becomes 0.14, and then 0.25."""
    circuit = laptop_cases.ladder(3, 20)
    backend, pub = laptop_cases.laid_out(FakeManilaV2(), circuit, [SparsePauliOp("IIZ")])
    exact = Statevector(circuit).expectation_value(SparsePauliOp("IIZ")).real
    runs = [estimate(backend, *pub, seed=seed).data for seed in range(5)]
    assert all(data.evs_noise_factors[0, -1] > exact + 0.1 for data in runs)
    # Values that rise and level off may hide a fast part, so these bars are wide.
    for data in runs:
        assert_close(data, exact, sigmas=2, max_std=0.25)
    # A run scatters by 0.035, so the mean of five by 0.016.
    assert np.mean([data.evs for data in runs]) == pytest.approx(exact, abs=0.05)
