"""Programs in the manner of IBM's pages. Each runs with Runtime's Estimator and with ours."""

import re
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit.library import XGate, real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.executor_estimator import Estimator as RuntimeEstimator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.options_models import EstimatorOptions
from scipy.optimize import minimize

from qiskit_iczne import ICZNEEstimator, ICZNEWarning


def laid_out(circuit, labels, backend):
    isa = generate_preset_pass_manager(1, backend, seed_transpiler=0).run(circuit)
    return isa, [SparsePauliOp(label).apply_layout(isa.layout) for label in labels]


def kicked_pair(kicks):
    """A Bell pair, after some steps that do nothing but add noise."""
    circuit = QuantumCircuit(2)
    circuit.h(0)
    for _ in range(2 * kicks + 1):
        circuit.cx(0, 1)
        circuit.barrier()
    return circuit


def hello_world(estimator_class):
    backend = FakeManilaV2()
    estimator = estimator_class(mode=backend)
    estimator.options.resilience_level = 1
    estimator.options.default_shots = 3000
    job = estimator.run([laid_out(kicked_pair(0), ["IZ", "XX", "ZZ"], backend)])
    assert job.backend().name == "fake_manila"
    data = job.result()[0].data
    assert job.metrics()["usage"]["qpu_charge_time_seconds"] == 0
    assert set(job.metrics()["timestamps"]) == {"created", "running", "finished"}
    assert data.stds.shape == data.ensemble_standard_error.shape == (3,)
    return data.evs, [0, 1, 1], 0.1


def setting_options(estimator_class):
    backend = FakeManilaV2()
    options = EstimatorOptions(resilience_level=2, default_shots=1000)
    options.twirling.strategy = "active"
    estimator = estimator_class(backend, options=options)
    estimator.options.resilience.zne.noise_factors = [1, 3, 5]
    estimator.options.resilience.zne.extrapolator = "linear"
    estimator.options.twirling.update(num_randomizations=8, shots_per_randomization=250)
    estimator.options.update(environment={"job_tags": ["mine"]}, max_execution_time=600)
    assert estimator.options.resilience.zne.extrapolator == "linear"
    assert estimator.options.twirling.strategy == "active"
    result = estimator.run([laid_out(kicked_pair(1), ["ZZ"], backend)]).result()
    return result[0].data.evs, [1], 0.12


def combining_techniques(estimator_class):
    backend, jobs = FakeManilaV2(), []
    pub = laid_out(kicked_pair(8), ["ZZ"], backend)
    with Batch(backend=backend) as batch:
        estimator = estimator_class(mode=batch)
        estimator.options.default_shots = 4000
        estimator.options.resilience_level = 0
        jobs.append(estimator.run([pub]))
        estimator.options.resilience.measure_mitigation = True
        jobs.append(estimator.run([pub]))
        estimator.options.twirling.enable_gates = True
        estimator.options.twirling.num_randomizations = "auto"
        jobs.append(estimator.run([pub]))
        estimator.options.resilience.zne_mitigation = True
        estimator.options.resilience.zne.noise_factors = (1, 3, 5)
        estimator.options.resilience.zne.extrapolator = ("exponential", "linear")
        jobs.append(estimator.run([pub]))
    raw, corrected, twirled, mitigated = (job.result()[0].data.evs[0] for job in jobs)
    assert raw + 0.02 < corrected < 0.95
    return [twirled, mitigated], [corrected, 1], 0.12


def error_amplification(estimator_class):
    backend, points = FakeManilaV2(), np.linspace(0, 3, 7)
    pub = laid_out(kicked_pair(5), ["ZZ", "XX"], backend)
    zne = {"noise_factors": (1, 2, 3), "extrapolator": ("exponential", "linear")}
    options = {
        "resilience": {"zne_mitigation": True, "zne": zne},
        "twirling": {"enable_gates": True},
    }
    estimator = estimator_class(backend, options)
    estimator.options.resilience.zne.amplifier = "gate_folding_front"
    estimator.options.resilience.zne.extrapolated_noise_factors = points.tolist()
    assert len(estimator.find_unique_layers([pub])) == 1
    data = estimator.run([pub]).result()[0].data
    assert data.evs_extrapolated.shape == data.stds_extrapolated.shape == (2, 2, 7)
    assert data.ensemble_stds_noise_factors.shape == (2, 3)
    curve = data.evs_extrapolated[:, 0]
    return [*curve[:, 0], *curve[:, 2::2].flat], [1, 1, *data.evs_noise_factors.flat], 0.12


def vqe_with_decoupling(estimator_class):
    backend, ansatz = FakeManilaV2(), real_amplitudes(3, reps=1)
    energy = SparsePauliOp(["ZZI", "IZZ"], [0.5, 0.5])
    manager = generate_preset_pass_manager(1, backend, seed_transpiler=0)
    pulses = PadDynamicalDecoupling(target=backend.target, dd_sequence=[XGate(), XGate()])
    manager.scheduling = PassManager([ALAPScheduleAnalysis(target=backend.target), pulses])
    isa, found, exact = manager.run(ansatz), [], []

    def cost(angles):
        pub = isa, [energy.apply_layout(isa.layout)], [angles]
        found.append(estimator.run(pubs=[pub]).result()[0].data.evs[0])
        exact.append(Statevector(ansatz.assign_parameters(angles)).expectation_value(energy).real)
        return found[-1]

    with Session(backend=backend) as session:
        estimator = estimator_class(mode=session)
        estimator.options.default_shots = 1000
        minimize(cost, np.full(6, 0.4), method="Nelder-Mead", options={"maxfev": 3})
    return found, exact, 0.15


@pytest.mark.slow
@pytest.mark.parametrize("estimator_class", [RuntimeEstimator, ICZNEEstimator])
@pytest.mark.parametrize(
    ("program", "notices"),
    [
        (hello_world, ["ZNE is off"]),
        (setting_options, ["extrapolator.*\n.*twirling.strategy"]),
        (combining_techniques, ["ZNE is off", "extrapolator"]),
        (error_amplification, ["amplifier.*\n.*extrapolator"]),
        (vqe_with_decoupling, ["own dynamical decoupling"]),
    ],
)
def test_only_the_constructor_differs(program, notices, estimator_class):
    def seeded(*args, **kwargs):
        estimator = estimator_class(*args, **kwargs)
        estimator.options.simulator.seed_simulator = 7
        return estimator

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, expected, margin = program(seeded)
    np.testing.assert_allclose(found, expected, atol=margin)
    ours = [str(warning.message) for warning in caught if warning.category is ICZNEWarning]
    if estimator_class is ICZNEEstimator:
        assert len(ours) == len(notices), ours
        assert all(map(re.search, notices, ours)), ours
