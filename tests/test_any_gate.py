"""Circuits of all of Qiskit's standard gates, through every kind of local mode."""

import copy

import numpy as np
import pytest
from foreign import AddsErrors, CountsOnly
from helpers import assert_narrow
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeLimaV2

from qiskit_iczne import ICZNEEstimator

GATES = {n: g for n, g in get_standard_gate_name_mapping().items() if isinstance(g, Gate)}
ON_AER = sorted(set(GATES) & set(AerSimulator().target.operation_names))
WIDTH = 4
pytestmark = pytest.mark.filterwarnings("ignore:Some values should not be trusted")


def random_pub(names, seed, letters="XYZ"):
    """The gates in random places, with angles that are numbers, parameters or expressions."""
    rng, a, b = np.random.default_rng(seed), Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(WIDTH)
    for qubit in range(WIDTH):
        circuit.u(*rng.uniform(0.5, 2.5, 3), qubit)
    for gate in map(GATES.get, names):
        angles = [[rng.uniform(0, 3), a, 2 * b - a][rng.integers(3)] for _ in gate.params]
        circuit.append(gate.base_class(*angles), rng.permutation(WIDTH)[: gate.num_qubits].tolist())
    axes = rng.choice(list(letters), WIDTH)
    supports = [[q] for q in range(WIDTH)] + [[0, 1], [2, 3]]
    terms = [("".join(axes[qubits]), qubits, 1) for qubits in supports]
    observables = [[SparsePauliOp.from_sparse_list([term], WIDTH)] for term in terms]
    return circuit, observables, rng.uniform(0.5, 3, (2, circuit.num_parameters))


def for_target(pub, target):
    circuit = transpile(pub[0], target=target, optimization_level=0, seed_transpiler=0)
    return circuit, [[o.apply_layout(circuit.layout)] for (o,) in pub[1]], pub[2]


def run_and_compare_the_callers_objects(mode, pub, **options):
    gates = [item.operation for item in pub[0].data]
    before = copy.deepcopy((pub, [gate.params for gate in gates]))
    result = ICZNEEstimator(mode, {"seed": 0} | options).run([pub]).result()[0]
    assert (pub[:2], [gate.params for gate in gates]) == (before[0][:2], before[1])
    np.testing.assert_array_equal(pub[2], before[0][2])
    return result.data


def assert_agree(first, second, variance):
    # The 2,500 shots of `QUICK` give bars of up to 0.046, once they are shared among the factors.
    assert_narrow(np.sqrt(variance), 0.07)
    assert np.all(np.abs(first - second) < 5 * np.sqrt(variance) + 1e-6), (first, second)


#: Each mode, and whether it is a device that needs a transpiled circuit.
IDEAL = {
    "aer": (AerSimulator, False),
    "density matrix": (lambda: AerSimulator(method="density_matrix"), False),
    "mps": (lambda: AerSimulator(method="matrix_product_state"), False),
    "aer sampler": (AerSampler, False),
    "aer estimator": (AerEstimator, False),
    "statevector sampler": (StatevectorSampler, False),
    "statevector estimator": (StatevectorEstimator, False),
    "session": (lambda: Session(AerSimulator()), False),
    "backend estimator": (lambda: BackendEstimatorV2(backend=AerSimulator()), False),
    "generic": (lambda: GenericBackendV2(WIDTH, noise_info=False), True),
    "basic": (BasicSimulator, True),
    "counts only": (CountsOnly, True),
}
#: Few rows, since some modes bind and simulate each in Python.
QUICK = {"default_shots": 2500, "num_twirls": 1, "noise_factors": (1, 3), "readout": "none"}


@pytest.mark.parametrize("names", np.array_split(sorted(GATES), 9), ids=lambda names: names[0])
def test_each_gate_unbound_on_aer(names):
    circuit, observables, _ = random_pub([], 0)
    for gate in map(GATES.get, names):
        angles = [Parameter(f"{gate.name}_{i}") for i in range(len(gate.params))]
        circuit.append(gate.base_class(*angles), range(gate.num_qubits))
    pub = circuit, observables, np.random.default_rng(0).uniform(1, 3, (2, circuit.num_parameters))
    data = run_and_compare_the_callers_objects(AerSimulator(), pub, **QUICK)
    exact = StatevectorEstimator().run([pub]).result()[0].data.evs
    assert_agree(data.evs_noise_factors, exact[..., None], data.stds_noise_factors**2)
    assert_agree(data.evs, exact, data.stds**2)


@pytest.mark.parametrize("kind", IDEAL)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_without_noise_the_value_is_exact(kind, seed):
    rng = np.random.default_rng([seed, list(IDEAL).index(kind)])
    make, device = IDEAL[kind]
    mode, pub = make(), random_pub(rng.choice(sorted(GATES), 2 if device else 4), rng)
    exact = StatevectorEstimator().run([pub]).result()[0].data.evs
    pub = for_target(pub, mode.target) if device else pub
    method = rng.choice(["auto", "fidelity", "none"])
    data = run_and_compare_the_callers_objects(mode, pub, method=method, **QUICK)
    assert_agree(data.evs_noise_factors, exact[..., None], data.stds_noise_factors**2)


def model(pauli):
    """Errors on every gate of two qubits, and unless they must be Pauli errors, on all others."""
    noise, by_width = NoiseModel(ON_AER), lambda n: [g for g in ON_AER if GATES[g].num_qubits == n]
    noise.add_all_qubit_quantum_error(depolarizing_error(0.15, 2), by_width(2))
    if not pauli:
        turn = coherent_unitary_error(GATES["rx"].base_class(0.2).to_matrix())
        noise.add_all_qubit_quantum_error(amplitude_damping_error(0.1).compose(turn), by_width(1))
        noise.add_readout_error(ReadoutError([[0.9, 0.1], [0.2, 0.8]]), [1])
    return noise


NOISY = {
    "pauli": lambda: AerSimulator(noise_model=model(pauli=True)),
    "any noise": lambda: AerSimulator(noise_model=model(pauli=False)),
    "trajectories": lambda: AerSimulator(noise_model=model(pauli=False), method="statevector"),
    "subclass": lambda: AddsErrors(noise_model=model(pauli=True)),
    "fake": FakeLimaV2,
    "from a fake": lambda: AerSimulator.from_backend(FakeLimaV2()),
    "generic": lambda: GenericBackendV2(WIDTH, seed=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISY)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_with_noise_factor_1_is_the_same_simulator_run_plainly(kind, seed):
    rng, backend = np.random.default_rng([seed, list(NOISY).index(kind)]), NOISY[kind]()
    names = [name for name in ON_AER if GATES[name].num_qubits <= 2]
    pub = for_target(random_pub(rng.choice(names, 6), rng, "Z"), backend.target)
    plainly = BackendEstimatorV2(backend=NOISY[kind](), options={"seed_simulator": 1})
    expected = plainly.run([pub], precision=0.02).result()[0].data.evs
    # Only Z is measured, since each estimator turns a basis with gates of its own choice.
    # Twirls leave depolarizing noise as it is. Any other noise they change, and are meant to.
    twirled = kind in ("pauli", "subclass")
    options = {"method": "auto" if twirled else "fidelity", "twirl": twirled}
    data = run_and_compare_the_callers_objects(backend, pub, **QUICK | options)
    assert_agree(
        data.evs_noise_factors[..., 0], expected, 0.02**2 + data.stds_noise_factors[..., 0] ** 2
    )
