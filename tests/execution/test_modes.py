import numpy as np
import pytest
from helpers import assert_close, assert_narrow, bell, estimate, isa_bell
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import (
    BackendEstimatorV2,
    BackendSamplerV2,
    BaseEstimatorV2,
    StatevectorEstimator,
    StatevectorSampler,
)
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, EstimatorV2, SamplerV2, Session
from qiskit_ibm_runtime.executor_estimator import Estimator
from qiskit_ibm_runtime.executor_sampler import Sampler
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.execution.simulators.aer import AerRunner

NOISE = NoiseModel()
NOISE.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
TAKERS = {
    "backend": lambda backend: backend,
    "session": Session,
    "batch": Batch,
    "runtime sampler": Sampler,
    "runtime estimator": Estimator,
    "top-level sampler": SamplerV2,
    "top-level estimator": EstimatorV2,
    "estimator in a session": lambda backend: Estimator(Session(backend)),
    "backend sampler": lambda backend: BackendSamplerV2(backend=backend),
    "backend estimator": lambda backend: BackendEstimatorV2(backend=backend),
    "aer sampler": AerSampler.from_backend,
    "aer estimator": AerEstimator.from_backend,
    "aer options": lambda _: AerEstimator(options={"backend_options": {"noise_model": NOISE}}),
    "aer run options": lambda _: AerSampler(options={"run_options": {"noise_model": NOISE}}),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("taker", TAKERS)
def test_the_noise_is_taken_over(taker):
    mode = TAKERS[taker](AerSimulator(noise_model=NOISE))
    data = estimate(mode, isa_bell(2), "ZZ", num_twirls=4).data
    # The factor with the fewest shots has only a few hundred.
    assert_narrow(data.stds_noise_factors, 0.09)
    assert np.all(
        np.abs(data.evs_noise_factors - 0.9 ** np.array([1, 3, 5])) < 5 * data.stds_noise_factors
    )
    assert_close(data, 1)


@pytest.mark.parametrize(
    "mode",
    [StatevectorSampler(seed=1), StatevectorEstimator(), BasicSimulator(), AerSampler(seed=1)],
)
def test_ideal_modes_give_independent_factors(mode):
    data = estimate(mode, bell(), "ZI", method="fidelity", num_twirls=2).data
    assert len(set(data.evs_noise_factors)) > 1
    assert_close(data, 0)


def test_a_simulators_seed_is_taken_over_unless_overridden():
    for mode in (
        AerSimulator(seed_simulator=4),
        StatevectorSampler(seed=4),
        Estimator(FakeManilaV2(), {"simulator": {"seed_simulator": 4}}),
    ):
        assert ICZNEEstimator(mode).options.seed == 4
        assert ICZNEEstimator(mode, {"seed": 5}).options.seed == 5


def test_no_mode_means_the_open_session():
    with Session(FakeManilaV2()) as session:
        estimator = ICZNEEstimator()
    assert (estimator.mode, estimator.backend().name) == (session, "fake_manila")
    with pytest.raises(ValueError, match="No Session or Batch is open"):
        ICZNEEstimator()


class Foreign(BaseEstimatorV2):
    def run(self, pubs, *, precision=None):
        raise AssertionError("It cannot sample.")


@pytest.mark.parametrize("mode", ["ibm_fez", 3, Foreign(), FakeManilaV2])
def test_modes_that_cannot_sample(mode):
    with pytest.raises(TypeError, match="mode must be a backend"):
        ICZNEEstimator(mode)


def sample(backend, circuit, rows, shots):
    circuit = circuit.copy()
    circuit.rz(Parameter("a"), circuit.data[0].qubits[0])
    circuit.measure_active()
    return AerRunner(backend)(circuit, {"a": np.zeros(rows)}, shots, np.random.default_rng(0))[
        ..., 0
    ]


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 2000])  # Trajectories, and the density matrix.
@pytest.mark.parametrize("device", [FakeLimaV2, lambda: GenericBackendV2(5, seed=1)])
def test_the_noise_of_a_patch_is_that_of_the_whole_device(device, shots):
    backend, circuit = device(), QuantumCircuit(5)
    circuit.x([1, 3, 4])
    for _ in range(6):
        circuit.cx([3, 3], [4, 1])
    measured = circuit.copy()
    measured.measure_active()
    whole = AerSimulator.from_backend(backend)
    run = whole.run(measured, shots=100_000, seed_simulator=0, method="density_matrix")
    expected = run.result().get_counts()["111"] / 1e5
    for source in (backend, whole):
        found = np.mean(sample(source, circuit, 2000 // shots, shots) == 7)
        assert found == pytest.approx(expected, abs=4.5 * np.sqrt(expected * (1 - expected) / 2000))


def test_a_changed_device_is_noticed():
    backend, circuit = FakeManilaV2(), QuantumCircuit(5)
    circuit.x(0)
    assert sample(backend, circuit, 1, 500).mean() > 0.9
    backend.target["measure"][0,].error = 0.5
    assert sample(backend, circuit, 1, 500).mean() < 0.6


def test_long_rows_do_not_share_random_numbers():
    first, second = sample(
        AerSimulator(method="statevector", noise_model=NOISE), isa_bell(2), 2, 3000
    )
    assert np.mean(first[2113:] == second[:-2113]) < 0.6
