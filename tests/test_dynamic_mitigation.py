"""The default method removes the error of mid-circuit measurements, resets and waits."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from feedforward import suite
from feedforward.noise import Strengths, small_noise
from feedforward.sampler import DynamicSampler
from helpers import Spy, assert_close, assert_same, codes, estimate
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeFez
from test_dynamic import simulator

from qiskit_iczne import FoldGates, ICZNEEstimator, ICZNEJob, ICZNEWarning

DECOUPLED = {"dynamical_decoupling": {"enable": True}}


def on_device(case, noise, shots=30_000, **options):
    """The result of one of the benchmark's circuits, and its exact values."""
    task = suite.small_task(case, noise)
    sampler, options = task.sampler(1), {"total_shots": shots} | options
    result = estimate(sampler, task.circuit, task.observables, target=sampler.target, **options)
    return result, task.exact


def only(**strengths):
    return small_noise(Strengths.only(**strengths))


def corrected_bit(condition=lambda register: (register[0], 1)):
    """Qubit 1 gets a random bit, which an if takes back. Its ⟨Z⟩ is 1 - 2m for a misread m."""
    circuit = QuantumCircuit(2, 1)
    circuit.sx(0)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    with circuit.if_test(condition(circuit.cregs[0])):
        circuit.x(1)
    return circuit


@pytest.mark.parametrize(
    "strengths",
    [{"readout": 1.5}, {"reset": 2}, {"relaxation": 3}, {"dephasing": 3}, {"detuning": 6}],
    ids=str,
)
def test_each_kind_of_noise_is_removed(strengths):
    noise = only(**strengths)
    plain, exact = on_device("teleportation", noise, method="none")
    result, _ = on_device("teleportation", noise, 60_000)
    assert np.abs(plain.data.evs - exact).max() > 0.06
    assert_close(result.data, exact, sigmas=3, max_std=0.035)
    assert result.data.reliable.all()


def test_reported_errors_are_not_trusted():
    noise = replace(small_noise(), reported=0.1)
    result, exact = on_device("cnot", noise, 60_000)
    assert_close(result.data, exact, sigmas=3, max_std=0.03)


def test_the_instruction_that_the_circuit_uses_is_the_one_that_is_calibrated():
    noise = only(readout=0.1, gates=1)
    worse = {"misread": {"measure": (0.001, 0.001), "measure_2": (0.03, 0.03)}}
    worse["left_excited"] = {"reset": (0, 0), "reset_2": (0.03, 0.03)}
    noise = replace(noise, qubits=[replace(qubit, **worse) for qubit in noise.qubits])
    result, exact = on_device("teleportation", noise, 250_000)
    assert np.all(result.data.evs_noise_factors[:, 0] < 0.9 * exact)
    assert_close(result.data, exact, sigmas=3, max_std=0.025)


def test_waits_that_grow_less_than_the_factor_are_measured():
    # Only the first if after a measurement has any latency, so its copies add no wait.
    noise = replace(only(relaxation=3, dephasing=3), latency=4e-6, chained_latency=0.0)
    result, exact = on_device("cnot", noise, 150_000)
    assert_close(result.data, exact, sigmas=3, max_std=0.05)
    # An exponential through the nominal factors would stop far short of the exact value.
    values, top = result.data.evs_noise_factors[0], result.metadata["noise_factors"][-1]
    assert values[0] * (values[0] / values[-1]) ** (1 / (top - 1)) < exact[0] - 0.1


@pytest.mark.parametrize(
    "condition",
    [
        lambda register: (register[0], 1),
        lambda register: (register, 1),
        lambda register: expr.index(register, 0),
        lambda register: expr.greater(register, 0),
    ],
)
def test_a_misread_bit_is_amplified_and_removed_on_aer(condition):
    result = estimate(simulator(readout=0.04), corrected_bit(condition), "ZI", total_shots=8000)
    data, factors = result.data, np.array(result.metadata["noise_factors"])
    assert np.all(np.abs(data.evs_noise_factors - 0.92**factors) < 4 * data.stds_noise_factors)
    assert_close(data, 1, sigmas=3, max_std=0.03)


def reused_qubit():
    """Its ⟨ZI⟩ is 1 - 2r for a reset that leaves |1⟩ with the chance r."""
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.reset(0)
    circuit.cx(0, 1)
    return circuit


def test_a_faulty_reset_is_removed():
    data = estimate(simulator(reset=0.04), reused_qubit(), "ZI", total_shots=8000).data
    assert_close(data, 1, sigmas=3, max_std=0.025)


def test_without_readout_correction_a_faulty_reset_stays_in_the_bar():
    with pytest.warns(ICZNEWarning, match="could not remove their error"):
        data = estimate(simulator(reset=0.04), reused_qubit(), "ZI", readout="none").data
    assert data.evs == pytest.approx(0.92, abs=0.03)
    assert data.stds == pytest.approx(0.08, rel=0.3)


def test_a_circuit_with_nothing_but_events_is_mitigated():
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    result = estimate(simulator(readout=0.04), circuit, "ZI", total_shots=8000)
    assert_close(result.data, -1, sigmas=3, max_std=0.03)


def test_a_measurement_within_a_branch_stays_in_the_bar():
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    with circuit.if_test((1, 0)):
        circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    data = estimate(simulator(readout=0.04), circuit, "ZI", total_shots=4000).data
    assert data.evs == pytest.approx(-0.92, abs=0.04)
    assert data.stds_floor == pytest.approx(0.08, rel=0.4)


@pytest.mark.slow
def test_one_measurement_and_one_if_on_a_fake_backend():
    circuit = transpile(corrected_bit(), backend := FakeFez(), initial_layout=[0, 1])
    result = estimate(backend, circuit, "ZI".rjust(backend.num_qubits, "I"), total_shots=6000)
    assert_close(result.data, 1, sigmas=3, max_std=0.03)
    assert codes(result) == []


def test_a_sweep_shares_one_calibration():
    angle, circuit = Parameter("a"), corrected_bit()
    circuit.ry(angle, 1)
    angles, noise = np.linspace(0, 3, 5), only(readout=3, gates=1)
    sampler, circuit = DynamicSampler(noise, 1), suite.native(circuit, noise)
    swept, single = (
        estimate(sampler, circuit, "IIIIZI", values[:, None], target=sampler.target)
        for values in (angles, angles[:1])
    )
    assert_close(swept.data, np.cos(angles), sigmas=3.5, max_std=0.04)
    assert swept.metadata["calibration_shots"] < 2.5 * single.metadata["calibration_shots"]


def test_an_adaptive_run_reaches_its_precision():
    task = suite.small_task("parity")
    sampler, pub = task.sampler(1), (task.circuit, task.observables)
    result = estimate(sampler, *pub, target=sampler.target, adaptive=True, precision=0.02)
    assert_close(result.data, task.exact, sigmas=3, max_std=0.021)


def test_a_second_call_reuses_the_calibration():
    task = suite.small_task("parity")
    sampler, pubs = task.sampler(1), [(task.circuit, task.observables)]
    options = {"seed": 1, "reuse_seconds": 600, "total_shots": 40_000}
    estimator = ICZNEEstimator(sampler, options, target=sampler.target)
    first, second = (estimator.run(pubs).result()[0] for _ in range(2))
    assert second.metadata["calibration_shots"] < first.metadata["calibration_shots"] / 3
    assert_close(second.data, task.exact, sigmas=3.5)


@pytest.mark.parametrize("options", [{}, DECOUPLED])
def test_a_saved_run_gives_the_same_values(options, tmp_path):
    task = suite.small_task("teleportation")
    sampler, options = task.sampler(1), {"seed": 1} | options
    estimator = ICZNEEstimator(sampler, options, target=sampler.target)
    job = estimator.run([(task.circuit, task.observables)])
    result = job.result()
    job.save(tmp_path / "run")
    assert_same(result, ICZNEJob.load(tmp_path / "run").reanalyze())


def test_other_factors_become_odd_ones():
    with pytest.warns(ICZNEWarning, match=r"odd number of times.*\(1\.0, 3\.0, 5\.0\)"):
        result = estimate(AerSimulator(), corrected_bit(), "ZI", noise_factors=(1, 2, 3))
    assert list(result.metadata["noise_factors"]) == [1, 3, 5]
    with pytest.raises(ValueError, match="odd"):
        FoldGates(2, layers=True, events=True)


@pytest.mark.parametrize("method", ["auto", "none"])
@pytest.mark.parametrize(("sequence", "pulses"), [("XX", 2), ("XpXm", 2), ("XY4", 4)])
def test_waiting_qubits_get_pulses_that_fill_the_measurement(method, sequence, pulses):
    noise = small_noise()
    target, circuit = noise.target(), suite.native(corrected_bit(), noise)
    options = {"dynamical_decoupling": {"enable": True, "sequence_type": sequence}}
    estimator = ICZNEEstimator(Spy(), options | {"method": method}, target=target)
    pubs = estimator.prepare([(circuit, "IIIIZI")]).sampler_pubs
    sent = next(pub.circuit for pub in pubs if pub.circuit.count_ops().get("if_else") == 1)
    names = [item.name for item in sent.data]
    start = max(i for i in range(names.index("measure")) if names[i] == "barrier")
    wave = sent.data[start + 1 : names.index("barrier", start + 1)]
    waits = [item for item in wave if item.qubits == (sent.qubits[1],)]
    assert sum(item.name == "x" for item in waits) == pulses
    seconds = target.dt * sum(item.params[0] for item in waits if item.name == "delay")
    seconds += pulses * target["x"][(1,)].duration
    assert seconds == pytest.approx(target["measure"][(0,)].duration, rel=0.1)


def test_decoupling_undoes_the_precession_of_waiting_qubits():
    noise, losses = only(detuning=12), []
    for options in ({}, DECOUPLED):
        result, exact = on_device("cnot", noise, method="none", **options)
        losses.append(np.abs(result.data.evs - exact).max())
    assert losses[0] > 0.15
    assert losses[1] < losses[0] / 3


@pytest.mark.filterwarnings("ignore::qiskit_iczne.ICZNEWarning")
def test_the_service_gets_pulses_in_place_of_the_option(server, backend):
    circuit = transpile(corrected_bit(), backend, initial_layout=[0, 1])
    result = estimate(backend, circuit, "IIIZI", total_shots=3000, **DECOUPLED)
    assert_close(result.data, 1, sigmas=3, max_std=0.1)


def test_a_coherent_error_within_a_branch_is_twirled():
    circuit = QuantumCircuit(6, 1)
    circuit.sx([1, 2])
    circuit.measure(0, 0)
    with circuit.if_test((0, 0)):
        circuit.cz([1] * 8, [2] * 8)
    sampler = DynamicSampler(noise := only(coherent=3), 1)
    run = partial(estimate, sampler, circuit, "IIIIYI", target=sampler.target)
    added_up = (1 + np.cos(8 * noise.couplers[1].phase)) / 2
    assert added_up < 0.8
    assert_close(run(method="none", twirl=False).data, -added_up)
    assert_close(run(total_shots=30_000).data, -1, sigmas=3)


def test_an_adaptive_run_leaves_room_for_the_events_that_it_cannot_repeat():
    noise, circuit = NoiseModel(), QuantumCircuit(3, 2)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    noise.add_all_qubit_readout_error(ReadoutError([[0.993, 0.007], [0.007, 0.993]]))
    circuit.ry(0.9, 0)
    circuit.cx(0, 1)
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.x(2)
        circuit.measure(2, 1)
    result = estimate(
        AerSimulator(noise_model=noise), circuit, "ZII", precision=0.03, adaptive=True
    )
    assert result.data.stds_floor > 0.015
    assert_close(result.data, np.cos(0.9), max_std=0.03)


def test_a_run_without_any_circuit_that_measures_noise_is_still_extrapolated():
    noise, circuit = NoiseModel(), QuantumCircuit(2, 1)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.03, 1), ["x", "sx"])
    with circuit.if_test((0, 0)):
        circuit.x(1)
    data = estimate(AerSimulator(noise_model=noise), circuit, "ZI").data
    assert data.evs < data.evs_noise_factors[0] < data.evs_noise_factors[-1]
