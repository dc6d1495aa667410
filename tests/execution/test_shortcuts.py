"""The shortcuts around Aer, each against an exact density matrix."""

import numpy as np
import pytest
from helpers import (
    WHOLE,
    assert_close,
    assert_narrow,
    by_template,
    estimate,
    isa_bell,
    random_native,
)
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import PTM, DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
    pauli_error,
    thermal_relaxation_error,
)

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.execution.simulators.aer import AerRunner
from qiskit_iczne.execution.simulators.merging import merge_runs
from qiskit_iczne.execution.simulators.noise import LocalNoise, transfer_matrix
from qiskit_iczne.planning.drawing import REPEATS_ADD

BIASED = pauli_error([("XZ", 0.05), ("IY", 0.02), ("II", 0.93)])
DAMPING = amplitude_damping_error(0.02).tensor(amplitude_damping_error(0.01))
COHERENT = coherent_unitary_error(RZZGate(0.03).to_matrix())


def model(gate_error, pulse_error=None):
    noise = NoiseModel(["rz", "sx", "x", "cx"])
    noise.add_all_qubit_quantum_error(gate_error, "cx")
    if pulse_error:
        noise.add_all_qubit_quantum_error(pulse_error, "sx")
        noise.add_quantum_error(depolarizing_error(0.04, 1), "sx", [1], warnings=False)
    return noise


def state(circuit, noise):
    circuit = circuit.remove_final_measurements(inplace=False)
    circuit.save_density_matrix()
    simulator = AerSimulator(method="density_matrix", noise_model=noise)
    return DensityMatrix(simulator.run(circuit, shots=1).result().data()["density_matrix"])


def chances(pub, rows, noise):
    """The exact outcomes of each row."""
    bound = (pub.circuit.assign_parameters(row) for row in rows)
    return np.array([state(circuit, noise).probabilities() for circuit in bound])


@pytest.mark.parametrize("error", [BIASED, DAMPING, COHERENT, thermal_relaxation_error(5, 3, 1)])
def test_transfer_matrices(error):
    expected = PTM(error.to_quantumchannel()).data.real
    np.testing.assert_allclose(
        transfer_matrix(error.to_dict(), error.num_qubits), expected, atol=1e-12
    )


@pytest.mark.parametrize("kind", ["expectation", "inverted"])
def test_under_pauli_noise_all_twirls_have_the_same_outcomes(kind):
    noise = model(BIASED, pauli_error([("X", 0.03), ("Z", 0.01), ("I", 0.96)]))
    estimator = ICZNEEstimator(
        AerSimulator(noise_model=noise), {"seed": 0, "noise_factors": (1, 3)}
    )
    pub = by_template(estimator.prepare([(random_native("cx", 1, 3), "XYZ")]))[kind, 3]
    rows = pub.parameter_values.as_array(pub.circuit.parameters)[:4]
    assert len(np.unique(rows, axis=0)) > 1
    assert np.ptp(chances(pub, rows, noise), axis=0).max() < 1e-12
    assert AerRunner(estimator.backend()).twirl_variance(pub.circuit) == (0, 0)


@pytest.fixture
def simulated(monkeypatch):
    """The circuit, rows and shots of each call to the simulator."""
    calls, real = [], AerRunner.__call__

    def spy(runner, circuit, values, shots, rng):
        calls.append((circuit, np.array([values[p.name] for p in circuit.parameters]).T, shots))
        return real(runner, circuit, values, shots, rng)

    monkeypatch.setattr(AerRunner, "__call__", spy)
    return calls


def ladder():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.cx([0, 1] * 3, [1, 0] * 3)
    return circuit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "least", "most"), [(BIASED, 1, 1), (DAMPING, 2, 8), (COHERENT, 9, 32)]
)
def test_repeated_twirls_add_little_to_the_shot_noise(simulated, error, least, most):
    noise, circuit, shifts = model(error), ladder(), []
    circuit.sx([0, 1])
    circuit.cx(0, 1)
    for seed in range(4):
        simulated.clear()
        estimate(
            AerSimulator(noise_model=noise), circuit, "XI", seed=seed, default_shots=400, **WHOLE
        )
        ((template, rows, shots),) = (c for c in simulated if c[0].count_ops().get("cx") == 7)
        bound = (template.assign_parameters(row) for row in rows)
        shifts.append(np.mean([state(each, noise).probabilities([1]) @ [1, -1] for each in bound]))
        assert least <= len(rows) <= most
    # With three degrees of freedom, a variance is rarely four times its true value.
    assert np.var(shifts, ddof=1) < 4 * REPEATS_ADD / (len(rows) * shots) + 1e-20


def test_an_opposite_twirl_cancels_amplitude_damping(simulated):
    noise = model(amplitude_damping_error(0.004).tensor(amplitude_damping_error(0.004)))
    values = []
    for seed in range(3):
        simulated.clear()
        options = {"seed": seed, "default_shots": 4000}
        estimate(AerSimulator(noise_model=noise), ladder(), "IZ", **options)
        ((template, rows, _),) = (c for c in simulated if c[0].count_ops().get("cx") == 6)
        bound = (template.assign_parameters(row) for row in rows)
        values.append([state(each, noise).probabilities([0]) @ [1, -1] for each in bound])
    assert np.shape(values) == (3, 2)
    assert np.ptp(np.mean(values, axis=1)) < np.ptp(values) / 20


def test_equal_rows_get_independent_shots(simulated):
    job = ICZNEEstimator(AerSimulator(), {"method": "none", "seed": 0}).run([(isa_bell(2), "IZ")])
    job.result()
    assert [len(rows) for circuit, rows, _ in simulated if "cx" in circuit.count_ops()] == [1]
    (samples,) = job._run.run_data.samples()
    rows = samples.bits[samples.kinds == 0][..., 0] & 1
    assert np.abs(np.corrcoef(rows) - np.eye(16)).max() < 5 / np.sqrt(rows.shape[1])


@pytest.mark.parametrize("clifford", [False, True])
@pytest.mark.parametrize(
    "pulse", [depolarizing_error(0.05, 1), pauli_error([("X", 0.1), ("I", 0.9)])]
)
def test_merged_runs_leave_the_same_state(pulse, clifford):
    noise, circuit = LocalNoise.of(model(BIASED, pulse)), random_native("cx", 2, 3)
    circuit.barrier()
    circuit.sx([0, 1, 1])
    circuit.measure_all()
    for number, item in enumerate(circuit.data):
        if clifford and item.name == "rz":
            circuit.data[number] = item.replace(operation=type(item.operation)(np.pi / 2))
    merged, errors = merge_runs(circuit, noise.gate_errors)
    assert merged.size() < circuit.size()
    found = state(merged, noise.for_aer(merged, errors))
    np.testing.assert_allclose(found.data, state(circuit, noise.model).data, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["stabilizer", "matrix_product_state", "automatic"])
def test_a_wide_circuit_meets_its_noise(method):
    circuit = QuantumCircuit(12)
    circuit.x(0)
    circuit.cx(range(11), range(1, 12))
    simulator = AerSimulator(method=method, noise_model=model(depolarizing_error(0.02, 2)))
    data = estimate(simulator, circuit, "Z" + "I" * 11, default_shots=500).data
    assert_narrow(data.stds_noise_factors[0])
    assert data.evs_noise_factors[0] == pytest.approx(
        -(0.98**11), abs=4 * data.stds_noise_factors[0]
    )
    # 500 shots, and a fifth of the signal to restore.
    assert_close(data, -1, max_std=0.13)


def test_a_run_that_moves_to_another_simulator_is_twirled_in_full(simulated):
    job = ICZNEEstimator(AerSimulator(), {"seed": 0}).run([(ladder(), "ZZ")], precision=0.05)
    job.result()
    run = job._run
    run.result, run.run_data.bits = None, {}
    run.sampler_jobs[0].latest = None
    simulated.clear()
    job.resume(AerSimulator(noise_model=model(COHERENT))).result()
    assert max(len(rows) for circuit, rows, _ in simulated if "cx" in circuit.count_ops()) > 10
