import numpy as np
import pytest
from helpers import WHOLE, Spy, chain
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliList

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.observables import group_terms
from qiskit_iczne.planning.shots import apportion

ALL_CIRCUITS = {1, 3, 5, 2, 6, 10}


def swept():
    circuit = chain(1)
    circuit.rz(Parameter("a"), 0)
    return circuit


def test_circuits_are_interleaved_in_one_job():
    spy = Spy()
    ICZNEEstimator(spy, {"default_shots": 1024}).run([(chain(1), "ZZ")]).result()
    (pubs,) = spy.jobs
    kinds = np.repeat([pub.circuit.num_nonlocal_gates() for pub in pubs], [p.size for p in pubs])
    times = np.linspace(0, 1, len(kinds))
    for kind in (0, *ALL_CIRCUITS):
        assert times[kinds == kind].mean() == pytest.approx(0.5, abs=0.1)


def test_pubs_on_the_same_qubits_share_one_calibration():
    experiment = ICZNEEstimator(Spy(), {"extra_calibrations": False}).prepare(
        [(chain(1), "ZZ"), (chain(2), "XX"), (chain(2, 3), "ZZZ")]
    )
    assert experiment.calibration_shots == 2 * 4096


@pytest.mark.slow
@settings(max_examples=25)
@given(
    limit=st.sampled_from(
        [("job_executions", 9000), ("job_instructions", 9000), ("job_seconds", 3)]
    ),
    sets=st.integers(1, 9),
    method=st.sampled_from(["auto", "fidelity"]),
    precisions=st.lists(st.sampled_from([0.011, 0.02, 0.1]), min_size=1, max_size=3),
)
def test_jobs_fit_the_limits_and_hold_every_circuit(limit, sets, method, precisions):
    options = {"method": method, "limits": dict([limit]), "extra_calibrations": False}
    estimator = ICZNEEstimator(Spy(), WHOLE | options)
    pubs = [(swept(), "ZZ", np.ones((sets, 1)), precision) for precision in precisions]
    if (limit[0], method, min(precisions)) == ("job_seconds", "fidelity", 0.011):
        # Its 16 twirls have 517 shots each, and one of each circuit is too long for such a job.
        with pytest.raises(ValueError, match=r"One twirl of each circuit.*limits\.job_seconds"):
            estimator.prepare(pubs)
        return
    experiment = estimator.prepare(pubs)
    assert experiment.batches
    assert [i for batch in experiment.batches for i in batch] == list(
        range(len(experiment.sampler_pubs))
    )
    for batch in ([experiment.sampler_pubs[i] for i in batch] for batch in experiment.batches):
        assert len({pub.shots for pub in batch}) == 1
        assert {pub.circuit.num_nonlocal_gates() for pub in batch} >= (
            ALL_CIRCUITS if method == "fidelity" else {1, 3, 5}
        )
        costs = {"rz": 1, "sx": 2, "cx": 5, "measure": 10, "barrier": 0}
        used = {
            "job_executions": sum(pub.size * pub.shots for pub in batch),
            "job_seconds": sum(pub.size * pub.shots * 250e-6 for pub in batch),
            "job_instructions": sum(
                pub.size * costs[item.name]
                for pub in batch
                for item in pub.circuit.data
                if pub.circuit.qubits[0] in item.qubits
            ),
        }
        assert used[limit[0]] <= limit[1]


def test_the_default_limit_splits_at_ten_million():
    experiment = ICZNEEstimator(Spy(), {"default_shots": 6_000_000}).prepare([(chain(1), "ZZ")])
    shots = [pub.size * pub.shots for pub in experiment.sampler_pubs]
    assert max(sum(shots[i] for i in batch) for batch in experiment.batches) <= 10**7 < sum(shots)
    with pytest.raises(ValueError, match="num_twirls"):
        ICZNEEstimator(Spy(), {"default_shots": 6_000_000, "num_twirls": 1}).prepare(
            [(chain(1), "ZZ")]
        )


@given(st.lists(st.floats(1e-3, 1), min_size=1, max_size=9), st.integers(0, 2), st.integers(0, 500))
def test_apportion(weights, least, spare):
    rows = apportion(least * len(weights) + spare, np.array(weights), least)
    assert rows.sum() == least * len(weights) + spare
    assert rows.min() >= least


@given(st.lists(st.text("IXYZ", min_size=4, max_size=4), min_size=1, max_size=30, unique=True))
def test_terms_of_a_basis_commute_qubit_by_qubit(labels):
    terms = np.array([["IZXY".index(letter) for letter in label] for label in labels], np.uint8)
    bases = group_terms(terms)
    assert len(bases) == len(labels)
    for basis in set(bases):
        members = PauliList([label for label, b in zip(labels, bases, strict=True) if b == basis])
        assert len(members.group_qubit_wise_commuting()) == 1


def test_a_long_heisenberg_chain_needs_three_bases():
    terms = np.array(
        [np.roll([axis, axis] + [0] * 298, q) for q in range(299) for axis in (1, 2, 3)]
    )
    assert group_terms(np.random.default_rng(0).permutation(terms).astype(np.uint8)).max() == 2
