"""Inputs that an ordinary program gives: copied options, Aer's instructions, a refreshed target."""

import pickle
import time

import numpy as np
import pytest
from helpers import Spy, assert_same, bell, chain
from qiskit.quantum_info import SparsePauliOp, random_pauli_list
from qiskit_aer import AerSimulator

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
