"""What other Estimators run: other gate sets, providers, instructions and simulators."""

import copy
import pickle

import numpy as np
import pytest
from foreign import GPI, GPI2, AddsErrors, CountsOnly, MemoryInBits, target_of
from helpers import BELL_PUB, SMALL, Spy, assert_close, assert_narrow, assert_native, bell, estimate
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Duration, Gate, Parameter
from qiskit.circuit import library as gates
from qiskit.circuit.classical import expr
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_iczne import ICZNEEstimator, ICZNEJobError, generate_iczne_pass_manager

A, B = Parameter("a"), Parameter("b")
FEW = {"default_shots": 500, "num_twirls": 2}
GATE_SETS = {
    "rx ry": (gates.RXGate(A), gates.RYGate(A), gates.RXXGate(A)),
    "h rz": (gates.HGate(), gates.RZGate(A), gates.CXGate()),
    "ion trap": (GPI(A), GPI2(A), gates.RXXGate(A)),
    "quarter turns": (GPI2(A), gates.CZGate()),
    "rx at one angle": (gates.RXGate(np.pi / 2), gates.RZGate(A), gates.iSwapGate()),
    "by synthesis": (gates.HGate(), gates.PhaseGate(A), gates.CZGate()),
}


def native_circuit(names):
    """Each gate three times, with a free angle in the second round."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(3)
    for round_ in range(3):
        for gate in GATE_SETS[names]:
            for low in range(4 - gate.num_qubits):
                angle = B + low if round_ == 1 else rng.uniform(0.2, 1.4)
                placed = gate.base_class(angle) if gate.is_parameterized() else gate
                circuit.append(placed, range(low, low + gate.num_qubits))
    return circuit


@pytest.mark.parametrize(
    "options", [{}, {"method": "fidelity"}, {"method": "none", "twirl": False, "readout": "none"}]
)
@pytest.mark.parametrize("names", GATE_SETS)
def test_any_universal_gate_set(names, options):
    circuit, labels = native_circuit(names), ["ZZI", "IIZ"] + ["XIY"] * ("twirl" not in options)
    backend, state = (
        CountsOnly(target_of(*GATE_SETS[names])),
        Statevector(circuit.assign_parameters([0.7])),
    )
    options = {
        "default_shots": 1500,
        "num_twirls": 1,
        "noise_factors": (1, 3),
        "readout": "none",
    } | options
    data = estimate(backend, circuit, labels, [0.7], **options).data
    assert_close(data, [state.expectation_value(SparsePauliOp(label)).real for label in labels])


@pytest.mark.parametrize("names", GATE_SETS)
def test_the_passes_stay_within_any_gate_set(names):
    target, circuit = target_of(*GATE_SETS[names]), native_circuit(names)
    for inverse in (False, True):
        manager = generate_iczne_pass_manager(3, target=target, inverse=inverse, seed=0)
        result = manager.run(circuit).assign_parameters([0.7])
        assert_native(result, target)
        expected = np.eye(8) if inverse else circuit.assign_parameters([0.7])
        assert Operator(result) == Operator(expected)


def clifford_t():
    circuit = QuantumCircuit(3)
    for low in (0, 1, 0):
        circuit.h(low)
        circuit.t(low)
        circuit.h(low)
        circuit.cx(low, low + 1)
        circuit.t(low + 1)
    return circuit


def exact_values(circuit, labels):
    return [Statevector(circuit).expectation_value(SparsePauliOp(label)).real for label in labels]


@pytest.mark.parametrize("method", ["auto", "fidelity"])
@pytest.mark.parametrize("own_sampler", [False, True])
def test_clifford_and_t_gates_alone(own_sampler, method):
    target, labels = target_of(gates.HGate(), gates.TGate(), gates.CXGate()), ["IZZ", "XXY"]
    mode = Spy() if own_sampler else CountsOnly(target)
    options = {"method": method, "noise_factors": (1, 3), "num_twirls": 1, "readout": "none"}
    data = estimate(mode, clifford_t(), labels, target=target, **options).data
    assert_close(data, exact_values(clifford_t(), labels))
    for pub in mode.jobs[0] if own_sampler else ():
        assert_native(pub.circuit, target)


def test_the_noise_of_t_gates_is_removed_too():
    names, circuit = ["h", "s", "sdg", "t", "tdg", "x", "z", "cx"], clifford_t()
    backend, model = GenericBackendV2(3, names, noise_info=False), NoiseModel(names)
    model.add_all_qubit_quantum_error(depolarizing_error(0.04, 1), ["t", "tdg"])
    options = {"simulator": {"noise_model": model}, "num_twirls": 2, "default_shots": 5000}
    data = estimate(backend, circuit, "IZI", light_cones=False, **options).data
    (exact,) = exact_values(circuit, ["IZI"])
    assert abs(data.evs_noise_factors[0] - exact) > 3 * data.stds_noise_factors[0]
    assert_close(data, exact, 2.5)


@pytest.mark.parametrize("inverse", [False, True])
def test_the_passes_keep_to_clifford_and_t_gates(inverse):
    target = target_of(gates.HGate(), gates.TGate(), gates.CXGate())
    result = generate_iczne_pass_manager(3, target=target, inverse=inverse, seed=0).run(
        clifford_t()
    )
    assert_native(result, target)
    assert Operator(result) == Operator(np.eye(8) if inverse else clifford_t())


def test_a_gate_set_that_is_not_universal_is_refused():
    with pytest.raises(ValueError, match="universal set of gates"):
        estimate(CountsOnly(target_of(gates.HGate(), gates.CXGate())), bell(), "ZZ")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:qiskit_braket_provider")
def test_a_vendors_real_provider():
    backend = pytest.importorskip("qiskit_braket_provider").BraketLocalBackend()
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.ry(A, 2)
    circuit.cx(0, 1)
    isa = transpile(circuit, backend)
    labels = [SparsePauliOp(label).apply_layout(isa.layout) for label in ("IZI", "ZII", "XII")]
    options = {"method": "fidelity", "num_twirls": 1, "noise_factors": (1, 3)}
    estimator = ICZNEEstimator(backend, options | {"default_shots": 1000})
    data = estimator.run([(isa, labels, [0.6])]).result()[0].data
    # It takes no seed, so the margin is one that chance exceeds once in a billion runs.
    assert np.all(np.abs(data.evs_noise_factors.T - [-1, np.cos(0.6), np.sin(0.6)]) < 0.19)


@pytest.mark.parametrize("backend", [CountsOnly, MemoryInBits])
def test_results_in_other_forms(backend):
    circuit = QuantumCircuit(4)
    circuit.u(np.pi, 0, 0, 1)
    circuit.cx(1, 3)
    data = estimate(backend(), circuit, ["IIIZ", "IIZI", "IZII", "ZIII"], **FEW).data
    assert data.evs == pytest.approx([1, -1, 1, -1], abs=1e-5)


def cx_noise(error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cx")
    return model


def test_a_subclass_keeps_its_own_errors_and_those_of_its_model():
    data = estimate(AddsErrors(noise_model=cx_noise(0.05)), bell(), "XX", num_twirls=2).data
    assert_narrow(data.stds_noise_factors[0])
    assert data.evs_noise_factors[0] == pytest.approx(
        0.9 * 0.95, abs=4 * data.stds_noise_factors[0]
    )
    assert_close(data, 1)


def test_an_untranspiled_circuit_gets_only_the_noise_that_aer_would_give_it():
    circuit = bell()
    circuit.cz(0, 1)
    circuit.swap(0, 1)
    data = estimate(AerSimulator(noise_model=cx_noise(0.1)), circuit, "YY").data
    assert_narrow(data.stds_noise_factors[0])
    assert data.evs_noise_factors[0] == pytest.approx(0.9, abs=4 * data.stds_noise_factors[0])
    assert_close(data, 1)


@pytest.mark.parametrize("name", ["cry", "crx", "cu"])
def test_controlled_rotations_are_bound(name):
    gate = gates.get_standard_gate_name_mapping()[name]
    gate, circuit = gate.base_class(A, *[0] * (len(gate.params) - 1)), QuantumCircuit(2)
    circuit.x(0)
    circuit.append(gate, [0, 1], copy=False)
    assert estimate(AerSimulator(), circuit, "ZI", [np.pi], **FEW).data.evs == pytest.approx(-1)
    assert gate.params[0] == A


@pytest.mark.parametrize("method", ["auto", "fidelity"])
@pytest.mark.parametrize("mode", [AerSimulator, StatevectorEstimator, FakeManilaV2])
def test_initialize(mode, method):
    circuit, mode, label = QuantumCircuit(2), mode(), "XX"
    circuit.initialize([0.8, 0, 0, 0.6])
    if isinstance(mode, FakeManilaV2):
        circuit, label = transpile(circuit, mode, optimization_level=0), "IIIXX"
    assert_close(estimate(mode, circuit, label, method=method, **FEW).data, 0.96, max_std=0.055)


def test_opening_resets_need_initialised_qubits():
    circuit = QuantumCircuit(2)
    circuit.reset(0)
    with pytest.raises(ValueError, match="init_qubits"):
        estimate(AerSimulator(), circuit, "ZZ", execution={"init_qubits": False})


@pytest.mark.parametrize("mode", [AerSimulator, StatevectorSampler])
def test_boxes_cliffords_and_gates_of_ones_own(mode):
    circuit, own = QuantumCircuit(3), QuantumCircuit(2)
    with circuit.box():
        circuit.append(Clifford(bell()), [0, 1])
        with circuit.box():
            circuit.x(2)
    own.cry(A, 0, 1)
    circuit.append(own.to_gate(), [2, 0])
    circuit.append(gates.SGate().control(1, annotated=True), [2, 1])
    data = estimate(mode(), circuit, ["IYX", "ZII"], [0.5], **FEW).data
    assert_close(data, [np.cos(0.5), -1])


def test_a_box_on_a_device():
    circuit = QuantumCircuit(5)
    with circuit.box():
        circuit.x(0)
        circuit.cx(0, 1)
    assert_close(estimate(FakeManilaV2(), circuit, "IIIZI", **FEW).data, -1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda circuit: circuit.delay(expr.lift(Duration.dt(8)), 0), "'delay'.*expression"),
        (lambda circuit: circuit.append(Gate("mystery", 2, []), [0, 1]), "'mystery'"),
        (lambda circuit: circuit.set_statevector([0, 1, 0, 0]), "'set_statevector'"),
    ],
)
@pytest.mark.parametrize("mode", [Spy, AerSimulator])
def test_what_cannot_run_is_refused_by_name(mode, change, message):
    circuit = bell()
    change(circuit)
    with pytest.raises(ValueError, match=message):
        ICZNEEstimator(mode()).run([(circuit, "ZZ")])


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


def test_a_matrix_product_state_is_wider_than_its_target_says():
    simulator, label = AerSimulator(method="matrix_product_state"), "Z" + "I" * 68 + "Z"
    options = {"method": "none", "default_shots": 16, "num_twirls": 2, "readout": "none"}
    assert estimate(simulator, ghz(70), label, **options).data.evs == 1


@pytest.mark.slow
def test_a_circuit_too_wide_to_simulate_says_what_can_hold_it():
    backend = FakeFez()
    isa = transpile(ghz(45), backend, optimization_level=1, seed_transpiler=0)
    observable = SparsePauliOp("Z" * 45).apply_layout(isa.layout)
    with pytest.raises(ICZNEJobError, match="cannot hold") as caught:
        estimate(backend, isa, observable, method="none", num_twirls=1)
    assert "matrix_product_state" in str(caught.value)
    assert "resume" not in str(caught.value)


@pytest.mark.parametrize("options", [{}, {"method": "standard"}, {"adaptive": True}])
@pytest.mark.parametrize("size", [1e200, 1e-6])
def test_a_coefficient_only_scales_the_value(size, options):
    simulator, precision = AerSimulator(noise_model=cx_noise(0.05)), 1 / 16
    observable = SparsePauliOp(["ZZ", "XX"], [size, size / 2])
    adaptive = {"precision": size * precision, "total_shots": 9000} if "adaptive" in options else {}
    data = estimate(simulator, bell(), observable, default_shots=1000, **options | adaptive).data
    assert abs(data.evs / size - 1.5) < 4 * data.stds / size < 0.4


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda job: pickle.loads(pickle.dumps(job))])
def test_a_finished_job_can_be_copied(clone, server, backend):
    server.hold = True
    job = ICZNEEstimator(backend, SMALL).run([BELL_PUB])
    with pytest.raises(TypeError, match=r"job\.save"):
        clone(job)
    server.release()
    for original in (job, ICZNEEstimator(AerSimulator(), SMALL).run([BELL_PUB])):
        twin = clone(original)
        assert twin.job_id() == original.job_id()
        for result in (twin.result(), twin.reanalyze()):
            np.testing.assert_array_equal(result[0].data.evs, original.result()[0].data.evs)
