"""Inputs that an ordinary program gives: copied options, Aer's instructions, a refreshed target."""

import pickle
import time

import numpy as np
import pytest
from helpers import Spy, assert_same, bell, chain
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, random_pauli_list
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_iczne import ICZNEEstimator, ICZNEOptions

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
