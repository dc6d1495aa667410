"""Inputs that an ordinary program gives: copied options, Aer's instructions, a refreshed target."""

import io
import pickle
import time

import numpy as np
import pytest
from helpers import Spy, assert_close, assert_same, bell, by_template, chain, estimate, isa_bell
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli, SparsePauliOp, random_pauli_list
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    PauliLindbladError,
    amplitude_damping_error,
    depolarizing_error,
)
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_iczne import ICZNEEstimator, ICZNEOptions
from qiskit_iczne.circuits.operations import AT_REST, BOUNDARY

# Equal options.

MANY_BASES = SparsePauliOp(random_pauli_list(5, 60, seed=1, phase=False), 0.5 ** np.arange(60))


def copies(options):
    """Equal options, in which other fields count as set."""
    found = [
        ICZNEOptions(**options.model_dump()),
        ICZNEOptions(**options.model_dump(exclude_defaults=True)),
        ICZNEOptions.model_validate_json(options.model_dump_json()),
        pickle.loads(pickle.dumps(options)),
    ]
    assert all(each == options for each in found)
    return found


@pytest.mark.filterwarnings("ignore:ZNE is off")
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"default_precision": 1 / 64},
        {"total_shots": 10**6, "method": "fidelity"},
        {"method": "none"},
        {"method": "none", "twirl": True},
        {"resilience_level": 1},
    ],
    ids=str,
)
def test_equal_options_send_the_same_circuits_and_shots(given):
    def sent(options):
        experiment = ICZNEEstimator(Spy(), options).prepare([(chain(4, 5), MANY_BASES)])
        return [(p.shots, p.parameter_values.as_array().tobytes()) for p in experiment.sampler_pubs]

    options = ICZNEOptions(seed=1, **given)
    expected = sent(options)
    assert all(sent(each) == expected for each in copies(options))


@pytest.mark.parametrize(
    ("given", "left_open"),
    [
        ({}, True),
        ({"total_shots": 100, "max_qpu_seconds": 5, "num_twirls": 4}, True),
        ({"default_precision": 0.02}, False),
        ({"default_shots": 4096}, False),
        ({"num_twirls": 4, "shots_per_twirl": 8}, False),
    ],
)
def test_whether_the_options_leave_the_shots_open(given, left_open):
    options = ICZNEOptions(**given)
    assert {each.leaves_shots_open for each in (options, *copies(options))} == {left_open}


@pytest.mark.parametrize(
    ("given", "twirled"),
    [({}, False), ({"twirl": True}, True), ({"twirling": {"enable_gates": True}}, True)],
)
def test_without_zne_gates_are_twirled_only_if_asked(given, twirled):
    options = ICZNEOptions(method="none", readout="none", seed=1, **given)
    for each in (options, *copies(options)):
        (pub,) = ICZNEEstimator(Spy(), each).prepare([(chain(3), "ZZ")]).sampler_pubs
        assert (len(np.unique(pub.parameter_values.as_array(), axis=0)) > 1) == twirled
        assert each.twirling.enable_gates is twirled


def test_equal_options_take_the_same_over_from_the_mode():
    mode, options = AerSimulator(seed_simulator=7), ICZNEOptions(num_twirls=4)
    assert {ICZNEEstimator(mode, each).options.seed for each in (options, *copies(options))} == {7}
    assert ICZNEEstimator(mode, {"seed": None}).options.seed is None


def test_equal_options_reuse_a_seeded_calibration_equally_long(monkeypatch):
    def second_call(options):
        estimator = ICZNEEstimator(AerSimulator(), options)
        estimator.run([(bell(), "ZZ")]).result()
        later = time.time() + 10**5
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: later)
            return estimator.run([(bell(), "XX")]).result()

    options = ICZNEOptions(seed=1, default_shots=200)
    assert_same(second_call(options), second_call(ICZNEOptions(**options.model_dump())))


# A refreshed target.


class Refreshed(GenericBackendV2):
    """A device whose target can be replaced, as ``IBMBackend.refresh`` replaces it."""

    def __init__(self):
        super().__init__(3, coupling_map=[[0, 1], [1, 2]], seed=1)
        self.current = super().target

    @property
    def target(self):
        return vars(self).get("current") or super().target


def report(name, **changes):
    def change(target):
        for qubits, old in list(target[name].items()):
            new = InstructionProperties(**{"duration": old.duration, "error": old.error} | changes)
            target.update_instruction_properties(name, qubits, new)

    return change


CHANGES = {
    "gate errors": report("cx", error=0.1),
    "gate durations": report("cx", duration=2e-6),
    "readout duration": report("measure", duration=1e-4),
    "sample time": lambda target: setattr(target, "dt", target.dt / 2),
    "alignment": lambda target: setattr(target, "pulse_alignment", 64),
}


@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("change", CHANGES)
def test_after_a_refresh_an_estimator_sends_what_a_new_one_does(change, in_place):
    def sent(estimator):
        experiment = estimator.prepare([(circuit, "ZZZ")])
        pubs = experiment.sampler_pubs
        gates = [
            [(i.name, *map(str, i.params)) for i in pub.circuit.data] + [pub.size] for pub in pubs
        ]
        return gates, experiment.estimated_seconds

    backend = Refreshed()
    circuit = transpile(chain(6, 3), backend, optimization_level=0, scheduling_method="alap")
    estimator = ICZNEEstimator(backend, {"seed": 1, "light_cones": False})
    before = sent(estimator)
    backend.current = backend.target if in_place else Refreshed().target
    CHANGES[change](backend.target)
    assert sent(estimator) == sent(ICZNEEstimator(backend, estimator.options)) != before


def test_an_inverse_gets_the_noise_that_a_simulator_has_gained():
    circuit = QuantumCircuit(2)
    for _ in range(4):
        circuit.t(0)
        circuit.cx(0, 1)
    noise = NoiseModel(["rz", "sx", "t", "tdg", "cx"])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.03, 2), "cx")
    simulator = AerSimulator(noise_model=noise)
    options = {"seed": 1, "method": "fidelity", "twirl": False, "readout": "none"}
    estimator = ICZNEEstimator(simulator, options)
    estimator.prepare([(circuit, "ZZ")])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 1), "t")
    again, new = (
        each.run([(circuit, "ZZ")]).result()
        for each in (estimator, ICZNEEstimator(simulator, options))
    )
    assert_same(again, new)


# Aer's own instructions.

METHODS = ["auto", "fidelity", "standard", "none"]
OBSERVABLES = ["ZZ", "XX", "00"]


def nested(circuit):
    inner = QuantumCircuit(2, name="inner")
    inner.cx(0, 1)
    inner.save_probabilities()
    inner.append(amplitude_damping_error(0.3), [1])
    inner.cx(0, 1)
    circuit.append(inner.to_instruction(), [0, 1])


def in_a_loop(circuit):
    with circuit.for_loop(range(3)):
        circuit.append(depolarizing_error(0.1, 1), [0])


ADDITIONS = {
    "save_statevector": lambda c: c.save_statevector(),
    "save_expval": lambda c: c.save_expectation_value(Pauli("Z"), [0], label="z"),
    "save_density_matrix": lambda c: c.save_density_matrix([1]),
    "quantum_channel": lambda c: c.append(depolarizing_error(0.3, 2), [0, 1]),
    "kraus": lambda c: c.append(Kraus(amplitude_damping_error(0.4)), [0]),
    "lindblad": lambda c: c.append(PauliLindbladError(["XI", "ZZ"], [0.1, 0.2]), [0, 1]),
    "nested": nested,
    "loop": in_a_loop,
}


def with_addition(name, width=2):
    circuit = isa_bell(width)
    ADDITIONS[name](circuit)
    circuit.cx(0, 1)
    circuit.rz(0.4, 0)
    circuit.cx(0, 1)
    return circuit


def aer_values(circuit):
    """The exact values of Aer's estimator, which needs composite instructions taken apart."""
    method = "statevector" if "save_statevector" in circuit.count_ops() else "density_matrix"
    estimator = AerEstimator(options={"backend_options": {"method": method}})
    zeros = SparsePauliOp(["II", "IZ", "ZI", "ZZ"]) / 4
    pub = circuit.decompose("inner"), ["ZZ", "XX", zeros]
    return estimator.run([pub]).result()[0].data.evs


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ADDITIONS)
def test_aers_instructions_give_the_value_of_aers_estimator(name, method):
    circuit = with_addition(name)
    data = estimate(AerSimulator(), circuit, OBSERVABLES, method=method, num_twirls=8).data
    assert_close(data, aer_values(circuit))
    assert data.reliable.all()


@pytest.mark.parametrize("method", ["auto", "fidelity"])
def test_the_noise_model_is_mitigated_and_inline_noise_stays(method):
    circuit = QuantumCircuit(2)
    circuit.x(0)
    for _ in range(6):
        circuit.cx(0, 1)
        circuit.append(Kraus(amplitude_damping_error(0.05)), [0])
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.03, 2), "cx")
    exact = [DensityMatrix(circuit).expectation_value(Pauli(label)).real for label in ("IZ", "ZI")]
    options = {"method": method, "num_twirls": 16, "default_shots": 40_000}
    data = estimate(AerSimulator(noise_model=noise), circuit, ["IZ", "ZI"], **options).data
    assert_close(data, exact, sigmas=3, max_std=0.02)
    assert np.all(abs(data.evs_noise_factors[:, 0] - exact) > 0.06)


@pytest.mark.parametrize("options", [{}, {"method": "fidelity"}, {"twirl": False}], ids=str)
def test_inline_noise_runs_once_at_each_factor_and_never_in_an_inverted_circuit(options):
    estimator = ICZNEEstimator(AerSimulator(), {"noise_factors": (1, 3, 5), **options})
    experiment = estimator.prepare([(with_addition("quantum_channel"), OBSERVABLES)])
    for (kind, factor), pub in by_template(experiment).items():
        counts = pub.circuit.count_ops()
        assert counts.get("quantum_channel", 0) == (kind in ("expectation", "flipped"))
        assert kind != "expectation" or counts["cx"] == 3 * factor


def test_aers_instructions_on_a_simulated_device():
    circuit = with_addition("kraus", width=5)
    exact = DensityMatrix(circuit).expectation_value(Pauli("IIIIZ")).real
    circuit.save_statevector()
    backend = FakeManilaV2()
    data = estimate(AerSimulator.from_backend(backend), circuit, "IIIIZ", num_twirls=8).data
    assert_close(data, exact, max_std=0.06)
    assert "kraus" not in backend.target


def test_aers_instructions_in_a_dynamic_circuit():
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.append(amplitude_damping_error(0.3), [0])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
        circuit.save_statevector()
    assert_close(estimate(AerSimulator(), circuit, "ZI", num_twirls=8).data, 0.3 - 0.7)
    with circuit.if_test((0, 1)):
        circuit.append(amplitude_damping_error(0.3), [1])
    with pytest.raises(ValueError, match="An 'if' holds the noise 'quantum_channel'"):
        ICZNEEstimator(AerSimulator()).run([(circuit, "ZI")])


@pytest.mark.parametrize("name", ["save_statevector", "save_expval", "quantum_channel", "kraus"])
def test_aers_instructions_survive_the_file_of_an_unfinished_run(name):
    file = io.BytesIO()
    qpy.dump(circuit := with_addition(name), file)
    (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    data = estimate(AerSimulator(), loaded, OBSERVABLES, method="none").data
    assert_close(data, aer_values(circuit))


@pytest.mark.parametrize("name", ["save_statevector", "save_expval", "quantum_channel", "kraus"])
@pytest.mark.parametrize("mode", [Spy, StatevectorSampler, FakeManilaV2])
def test_other_modes_refuse_aers_instructions(mode, name):
    estimator = ICZNEEstimator(mode())
    with pytest.raises(ValueError, match=f"PUB 0: .*'{name}', which only Aer runs"):
        estimator.run([(with_addition(name), "ZZ")])
    assert estimator.last_job is None


@pytest.mark.parametrize("in_place", [True, False])
def test_calibrations_are_measured_again_after_a_refresh(in_place):
    def run(estimator, observable):
        return estimator.run([(chain(6, 3), observable)]).result()

    backend, options = Refreshed(), {"seed": 1, "default_shots": 500, "light_cones": False}
    estimator = ICZNEEstimator(backend, options)
    run(estimator, "ZZZ")
    backend.current = backend.target if in_place else Refreshed().target
    report("cx", error=0.005)(backend.target)
    assert_same(run(estimator, "ZZI"), run(ICZNEEstimator(backend, options), "ZZI"))


# Names, labels and bits that look alike.


@pytest.mark.parametrize("name", ["reset_to_one", "measure_and_flip"])
def test_a_sub_circuit_is_not_judged_by_its_name(name):
    part = QuantumCircuit(1, name=name)
    part.reset(0)
    part.x(0)
    circuit = QuantumCircuit(2)
    circuit.append(part, [0])
    circuit.cx(0, 1)
    assert_close(estimate(AerSimulator(), circuit, "ZI").data, -1)


@pytest.mark.parametrize("label", ["layer", "end of layer", "segment", BOUNDARY, AT_REST])
def test_the_label_of_a_barrier_changes_no_value(label):
    circuit = QuantumCircuit(3)
    for qubit in range(3):
        circuit.barrier(label="end of layer")
        circuit.ry(0.4 + qubit, qubit)
        circuit.barrier(label=label)
        circuit.barrier(label="layer")
        circuit.cx(qubit, (qubit + 1) % 3)
    exact = DensityMatrix(circuit).expectation_value(Pauli("IXZ")).real
    assert_close(estimate(AerSimulator(), circuit, "IXZ").data, exact)


def test_circuits_that_differ_only_in_the_bits_that_an_if_writes_are_kept_apart():
    reading = QuantumCircuit(1, 1)
    reading.measure(0, 0)

    def pub(of_one, of_zero):
        circuit = QuantumCircuit(4, 3)
        circuit.x([0, 1])
        circuit.measure(0, 0)
        circuit.if_test((circuit.clbits[0], 1), reading, [1], [of_one])
        circuit.if_test((circuit.clbits[0], 1), reading, [3], [of_zero])
        with circuit.if_test((circuit.cregs[0], 0b011)):
            circuit.x(2)
        return circuit, "IZII"

    results = ICZNEEstimator(AerSimulator(), {"seed": 1}).run([pub(1, 2), pub(2, 1)]).result()
    assert [float(result.data.evs) for result in results] == pytest.approx([-1, 1])


def test_qubits_outside_the_light_cone_get_no_padding():
    backend, circuit = FakeManilaV2(), QuantumCircuit(5)
    for _ in range(3):
        circuit.sx([0, 3])
        circuit.cx([0, 3], [1, 4])
    circuit = transpile(circuit, backend, optimization_level=0, scheduling_method="alap")
    for pub in ICZNEEstimator(backend).prepare([(circuit, "IIIXZ")]).sampler_pubs:
        assert {pub.circuit.find_bit(q).index for i in pub.circuit for q in i.qubits} == {0, 1}
