"""An experiment draws its twirls only when they are read, and a large one job by job."""

import gc
import pickle
import weakref

import numpy as np
import pytest
from helpers import BELL_PUB, Spy, assert_close, bell
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_iczne import ICZNEEstimator, experiment
from qiskit_iczne.planning import lazy_pubs

ANGLES = np.array([[0.4], [1.1]])


def prepare(angles=ANGLES):
    circuit = bell()
    circuit.rz(Parameter("a"), 0)
    options = {"seed": 0, "default_shots": 2000, "limits": {"job_executions": 6000}}
    return ICZNEEstimator(Spy(), options).prepare([(circuit, [["XX"], ["XY"]], angles)])


def values(pubs):
    return [pub.parameter_values.as_array().tolist() for pub in pubs]


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(experiment, "_ANGLES_KEPT", 100)


def test_the_summary_and_the_batches_draw_nothing(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lazy_pubs, "draw_rows", lambda *_: pytest.fail("It drew twirls."))
        prepared = prepare()
        summary, batches = prepared.summary(), prepared.batches
    pubs = prepared.sampler_pubs
    assert type(pubs) is list
    assert [i for batch in batches for i in batch] == list(range(len(pubs)))
    circuits, rows = {id(pub.circuit) for pub in pubs}, sum(pub.size for pub in pubs)
    assert f"circuits: {len(circuits)}, run as {rows:,} twirls" in summary


def test_a_large_experiment_keeps_one_job_at_a_time(large):
    prepared, results, earlier = prepare(), [], []
    for batch in prepared.batches:
        pubs = [prepared.sampler_pubs[i] for i in batch]
        gc.collect()
        assert all(array() is None for array in earlier)
        earlier += [weakref.ref(*pub.parameter_values.data.values()) for pub in pubs]
        results.append(Spy().run(pubs).result())
    assert len(results) > 3
    assert_close(prepared.analyze(results)[0].data, [np.cos(ANGLES[:, 0]), np.sin(ANGLES[:, 0])])


def test_a_large_experiments_pubs_read_like_a_list(request):
    expected = values(prepare().sampler_pubs)
    request.getfixturevalue("large")
    pubs = prepare().sampler_pubs
    assert not isinstance(pubs, list)
    assert values(pubs) == values(reversed(pubs))[::-1] == expected
    assert values([pubs[-1], pubs[np.int64(1)]]) == [expected[-1], expected[1]]
    assert values(pubs[3:40:7]) == expected[3:40:7]
    assert values(pubs[:1] + pubs + []) == expected[:1] + expected
    with pytest.raises(IndexError):
        pubs[len(expected)]


@pytest.mark.parametrize("is_large", [False, True])
def test_a_pickled_experiment_has_the_same_pubs(request, is_large):
    if is_large:
        request.getfixturevalue("large")
    prepared = prepare()
    copy = pickle.loads(pickle.dumps(prepared))
    assert values(copy.sampler_pubs) == values(prepared.sampler_pubs)
    assert (copy.batches, copy.summary()) == (prepared.batches, prepared.summary())


def test_a_large_experiment_is_pickled_without_its_backend(large, backend):
    pickled = pickle.dumps(ICZNEEstimator(backend).prepare([BELL_PUB]))
    assert b"IBMBackend" not in pickled
    assert FakeManilaV2.__name__.encode() not in pickled


def test_changing_the_parameter_values_afterwards_changes_nothing():
    angles = ANGLES.copy()
    prepared = prepare(angles)
    angles += 1
    assert values(prepared.sampler_pubs) == values(prepare().sampler_pubs)
