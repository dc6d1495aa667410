"""Wide circuits, deep ones, noise outside the two-qubit gates, and few shots."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from cases.deep_circuits import quench
from cases.gate_devices import translate
from cases.layer_devices import uneven, uniform
from cases.wide_circuits import ghz
from helpers import assert_close, codes, estimate, noisy
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEWarning


def on(device, circuit, observables, **options):
    native = translate(circuit, device.target)
    return estimate(DeviceSampler(device, 0), native, observables, target=device.target, **options)


def exact_values(circuit, observables):
    state = Statevector(circuit)
    return np.array([state.expectation_value(observable).real for observable in observables])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qiskit_iczne.ICZNEWarning")
def test_a_ghz_state_on_100_qubits():
    circuit, observables, _ = ghz(100)
    data = on(uniform(100, 0.004, 0.01), circuit, observables, default_shots=1000).data
    assert data.evs_noise_factors[0, 0] < 0.6
    assert data.reliable.mean() > 0.8
    # 1,000 shots, and the heaviest term has lost half of its signal.
    assert_close(data, 1, 2.5, max_std=0.33)


@pytest.mark.parametrize("noisy_gates", [["x"], ["x", "sx"]])
@pytest.mark.parametrize("entangled", [False, True])
def test_pulses_between_barriers(entangled, noisy_gates):
    circuit, model = QuantumCircuit(2), NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.005, 1), noisy_gates)
    for _ in range(40):
        circuit.x(0)
        circuit.barrier()
    if entangled:
        circuit.cx(0, 1)
    data = estimate(AerSimulator(noise_model=model), circuit, "IZ", light_cones=False).data
    assert data.evs_noise_factors[0] < 1 - 4 * data.stds
    assert_close(data, 1, 2.5)


@pytest.mark.slow
def test_a_long_delay():
    circuit = QuantumCircuit(5)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.delay(40, [0, 1], "us")
    circuit.cx(1, 2)
    data = estimate(FakeManilaV2(), circuit, "IIZII").data
    assert data.evs_noise_factors[0] > -0.8
    assert data.evs == pytest.approx(-1, abs=0.12)
    assert_close(data, -1, 2.5, max_std=0.27)


@pytest.mark.parametrize(
    "change", [{"idle": np.tile([0, 0.004, 0.004, 0.01], (5, 1))}, {"growth": 1.2}]
)
@pytest.mark.parametrize("neighbors", ["auto", True], ids=["segments", "single layers"])
def test_waiting_qubits_and_folds_that_overshoot(change, neighbors, segments):
    circuit, observables = quench(6, 5)
    options = {"total_shots": 60_000, "twirl_neighbors": neighbors}
    data = on(replace(uneven(5), **change), circuit, observables, **options).data
    exact = exact_values(circuit, observables)
    assert np.all(data.evs_noise_factors[:, 0] < exact - 5 * data.stds)
    assert_close(data, exact, 3)


@pytest.mark.slow
@pytest.mark.parametrize(("error", "max_std"), [(0.012, 0.65), (0.05, 1)])
def test_a_signal_that_is_nearly_or_wholly_lost_stays_in_range(error, max_std):
    circuit, observables = quench(20, 5)
    with pytest.warns(ICZNEWarning, match="lost in noise"):
        data = on(uniform(5, error, 0.01), circuit, observables).data
    assert np.all(np.abs(data.evs) <= 1)
    assert_close(data, exact_values(circuit, observables), 3, max_std=max_std)


def sweep(precision, seed):
    circuit, sampler = QuantumCircuit(3), noisy(3, 0.01, seed=seed)
    circuit.ry(Parameter("a"), 0)
    circuit.cx([0, 1], [1, 2])
    angles, target = np.linspace(0, np.pi, 40), sampler.device.target
    options = {"precision": precision, "target": target, "seed": seed, "readout": "tensored"}
    return estimate(sampler, translate(circuit, target), "ZII", angles[:, None], **options), np.cos(
        angles
    )


@pytest.mark.slow
def test_few_shots_are_no_worse_than_factor_1():
    ours, plain = [], []
    for seed in range(4):
        result, exact = sweep(0.1, seed)
        ours.append(result.data.evs - exact)
        plain.append(result.data.evs_noise_factors[:, 0] - exact)
    # Both share most of their shots, so the ratio of 160 pairs is uncertain by about 3%.
    assert np.linalg.norm(ours) < 1.08 * np.linalg.norm(plain)


def test_too_few_shots_are_not_taken_for_a_lost_signal():
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        result, _ = sweep(0.4, 0)
    assert "too_few_shots" in codes(result)
    assert "signal_lost" not in codes(result)
