"""Inputs that broke other tools. The cases about passes alone are in tests/passes."""

import warnings

import numpy as np
import pytest
from cases.layer_devices import uniform
from helpers import (
    WHOLE,
    Scripted,
    assert_close,
    assert_narrow,
    bell,
    chain,
    codes,
    estimate,
    isa_bell,
    noisy,
    on_device,
)
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2, FakeSherbrooke
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

every_method = pytest.mark.parametrize("method", ["auto", "fidelity", "standard"])


def with_readout_errors(flips):
    model = NoiseModel()
    for qubit, p in flips.items():
        model.add_readout_error(ReadoutError([[1 - p, p], [p, 1 - p]]), [qubit])
    return AerSimulator(noise_model=model)


def test_realised_factors_are_reported_and_used():
    sampler = Scripted(lambda gates: (1 - np.exp(-0.02 * gates)) / 2)
    options = {"noise_factors": (1, 1.5), "readout": "none", "default_shots": 10**6}
    result = estimate(sampler, chain(3), "IZ", **options)
    assert result.metadata["noise_factors"] == pytest.approx([1, 5 / 3])
    assert result.data.evs == pytest.approx(1, abs=0.006)  # Factor 1.5 would give 1.02.


def test_factors_that_round_to_the_same_circuit():
    with pytest.raises(ValueError, match="same circuits"):
        estimate(AerSimulator(), bell(), "ZZ", noise_factors=(1, 1.2))
    with pytest.warns(ICZNEWarning, match="same circuits"):
        result = estimate(AerSimulator(), bell(), "ZZ", noise_factors=(1, 1.2, 3))
    assert result.metadata["noise_factors"] == [1, 3]


@pytest.mark.parametrize("registers", [[], ["c"], ["meas"]])
def test_final_measurements_and_unused_registers(registers):
    circuit = isa_bell(2)
    for name in registers:
        circuit.add_register(ClassicalRegister(3, name))
    if not registers:
        circuit.measure_all()
    assert (
        estimate(noisy(2), circuit, "XX").data.evs == estimate(noisy(2), isa_bell(2), "XX").data.evs
    )


@pytest.mark.slow
def test_delays_keep_their_noise_and_the_default_method_mitigates_it():
    circuit = QuantumCircuit(5)
    circuit.rz(np.pi / 2, 0)
    circuit.sx(0)
    circuit.rz(np.pi / 2, 0)
    circuit.barrier()
    circuit.delay(90_000, range(5))
    backend = FakeManilaV2()
    decayed = np.exp(-90_000 * backend.dt / backend.qubit_properties(0).t2)
    for mode in (backend, AerSimulator.from_backend(backend)):
        data = estimate(mode, circuit, "IIIIX", num_twirls=4).data
        assert decayed < 1 - 4 * data.stds
        assert_narrow(data.stds_noise_factors[0])
        assert abs(data.evs_noise_factors[0] - decayed) < 4.5 * data.stds_noise_factors[0]
        assert_close(data, 1, 3, max_std=0.055)
        assert_close(estimate(mode, circuit, "IIIIX", method="standard").data, decayed)


@every_method
def test_no_two_qubit_gate(method):
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    result = estimate(with_readout_errors({0: 0.1, 1: 0.2}), circuit, "ZY", method=method)
    assert result.metadata["noise_factors"] == [1]
    assert result.data.stds < 0.05
    assert_close(result.data, -1)


@every_method
def test_noiseless_backend(method):
    data = estimate(AerSimulator(), bell(), "ZZ", method=method).data
    assert data.evs == pytest.approx(1, abs=1e-6)
    assert 0 < data.stds < 0.01
    assert data.reliable


@pytest.mark.slow
@every_method
def test_100_shots_on_a_value_near_zero(method):
    estimator = ICZNEEstimator(noisy(2), {"method": method, "default_shots": 100})
    estimator.options.readout = "tensored"
    values = []
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        for estimator.options.seed in range(200):
            values.append(estimator.run([(isa_bell(2), "ZI")]).result()[0].data.evs)
    # The line through 100 shots at each of 1, 3 and 5 has a standard error of 0.12.
    assert np.abs(values).max() < 5 * 0.13
    assert np.std(values) < 1.25 * 0.13


@every_method
@pytest.mark.parametrize("value", [0.7, -0.7])
def test_flat_data(method, value):
    sampler = Scripted(lambda gates: (1 - value) / 2 if gates % 2 else 0.01 * gates)
    data = estimate(sampler, chain(1), "IZ", method=method, readout="none", **WHOLE).data
    assert data.stds < 0.03
    assert_close(data, value)


@every_method
def test_so_deep_that_nothing_is_left(method):
    with pytest.warns(ICZNEWarning, match="lost in noise") as caught:
        result = estimate(noisy(2, 0.3), chain(30), "ZZ", method=method, num_twirls=4)
    assert len(caught) == 1
    assert not result.data.reliable
    assert np.isfinite(result.data.evs)


@pytest.mark.slow
@pytest.mark.parametrize("twirls", [1, 2, 16])
@pytest.mark.parametrize("method", ["auto", "fidelity"])
def test_stds_match_the_scatter(method, twirls):
    estimator, pub, _ = on_device("grover", method=method, num_twirls=twirls, readout="tensored")
    runs = []
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        for estimator.options.seed in range(180 if (method, twirls) == ("auto", 16) else 60):
            runs.append(estimator.run([pub]).result()[0].data)
    assert_narrow([run.stds for run in runs])
    ratio = np.mean([run.stds for run in runs]) / np.std([run.evs for run in runs], ddof=1)
    # The scatter of 60 runs is uncertain by 9%, and that of 180 by 5%. The default's bar also holds
    # what its model leaves open, which with 16 twirls makes it 1.45 times the scatter.
    assert 0.72 < ratio < (1.7 if method == "auto" else 1.5)


@every_method
@pytest.mark.filterwarnings("ignore:(?s).*true zero")
def test_errors_include_the_covariance_of_terms(method):
    observables = [SparsePauliOp(["ZI", "IZ"], [1, sign]) for sign in (1, -1)]
    options = {"method": method, "default_shots": 16_000, "readout": "tensored"}
    data = estimate(AerSimulator(), bell(), observables, **options).data
    assert [data.evs[1], data.stds[1]] == pytest.approx([0, 0], abs=1e-7)
    if method != "auto":  # With equal shots at each factor, the variance has a closed form.
        assert np.mean(data.stds_noise_factors[0] ** 2) == pytest.approx(4 / 16_000, rel=0.4)


@every_method
def test_identity_terms(method):
    result = estimate(Scripted(None), chain(1, 3), {"III": 2.5}, method=method)
    assert (result.data.evs, result.data.stds, result.metadata["total_shots"]) == (2.5, 0, 0)
    observables = [{"ZZ": 1}, {"ZZ": 1, "II": 100}, {"II": 2.5}]
    data = estimate(noisy(2, 0.05), isa_bell(2), observables, method=method).data
    assert data.evs[1] - data.evs[0] == pytest.approx(100, abs=1e-12)
    assert (data.stds[1], data.evs[2], data.stds[2]) == (data.stds[0], 2.5, 0)


def test_projectors():
    estimator, (circuit, _, _), _ = on_device("grover")
    assert_close(estimator.run([(circuit, {"110": 1, "011": 1})]).result()[0].data, 1)
    ghz = QuantumCircuit(40)
    ghz.h(0)
    ghz.cx(range(39), range(1, 40))
    device = uniform(40, 0.002, 0.01)
    isa = transpile(ghz, target=device.target, initial_layout=range(40), optimization_level=0)
    data = estimate(
        DeviceSampler(device, 0), isa, "1" * 40, num_twirls=8, target=device.target
    ).data
    assert data.stds < 0.05
    assert_close(data, 0.5)


def test_three_qubits_on_a_127_qubit_device():
    backend = FakeSherbrooke()
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, [1, 2])
    isa = transpile(circuit, backend, initial_layout=[60, 61, 62], seed_transpiler=0)
    pub = (isa, SparsePauliOp("XXX").apply_layout(isa.layout))
    estimator = ICZNEEstimator(backend, {"seed": 0})
    assert {p.circuit.num_clbits for p in estimator.prepare([pub]).sampler_pubs} == {3}
    result = estimator.run([pub]).result()[0]
    assert result.metadata["qubits"] == [60, 61, 62]
    assert_close(result.data, 1)
    p0 = result.data.p0
    assert result.data.error_strengths == pytest.approx(
        (1 - np.sqrt(p0 - (1 - p0) / 8)) / (1 + 1 / 8)
    )


def test_rzz_on_a_fractional_device():
    circuit = QuantumCircuit(5)
    circuit.sx([0, 1])
    circuit.rzz(Parameter("a"), 0, 1)
    assert_close(estimate(FakeFractionalBackend(), circuit, "IIIIY", [0.9]).data, -np.cos(0.9))


def test_broadcasting():
    circuit = bell()
    circuit.ry(Parameter("a"), 0)
    angles = np.array([0.0, 1.0, 2.0]).reshape(3, 1, 1)
    data = estimate(AerSimulator(), circuit, [["ZZ", "ZX"]], angles, num_twirls=4).data
    assert data.shape == (3, 2)
    assert_close(data, np.hstack([np.cos(angles[:, 0]), np.sin(angles[:, 0])]))


@pytest.mark.parametrize("twirl", [True, False])
def test_equal_rows_are_independent_and_a_seed_repeats_them(twirl):
    circuit = bell()
    circuit.ry(Parameter("a"), 0)
    first, again, other = (
        estimate(
            AerSimulator(), circuit, "ZZ", [[1.5]] * 8, seed=seed, twirl=twirl, num_twirls=4
        ).data
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first.evs, again.evs)
    assert len({*first.evs, *other.evs}) == 16
    assert_narrow(first.stds)
    assert 0.4 < np.std([first.evs, other.evs], ddof=1) / first.stds.mean() < 1.7


@every_method
@pytest.mark.parametrize("qubit", [0, 1])
def test_half_readout_error(method, qubit):
    assert_close(estimate(with_readout_errors({2: 0.5}), isa_bell(3), "IZZ", method=method).data, 1)
    with pytest.warns(ICZNEWarning, match=rf"qubits \[{qubit}\]"):
        result = estimate(with_readout_errors({qubit: 0.5}), isa_bell(3), "IZZ", method=method)
    assert not result.data.reliable
    assert "faulty_readout" in codes(result)
