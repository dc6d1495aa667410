"""The EstimatorV2 contract."""

import copy
import json
import pickle
import warnings

import numpy as np
import pytest
from helpers import GATE_SETS, Spy, assert_close, bell, estimate, one_way_line, random_native
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from qiskit_iczne import ICZNEEstimator, ICZNEWarning, error_strength, summarize

#: The widest bar of a unit coefficient, times the root of the shots. Those are shared among bases
#: and factors, which gives up to 2.3.
SHOT_NOISE = 3.5


def rotated():
    circuit = bell()
    circuit.ry(Parameter("a"), 0)
    return circuit


@pytest.mark.slow
@settings(max_examples=40)
@given(
    gate_set=st.sampled_from(sorted(GATE_SETS)),
    seed=st.integers(0, 10**6),
    shapes=mutually_broadcastable_shapes(num_shapes=2, max_dims=2, max_side=2),
    options=st.fixed_dictionaries(
        {},
        optional={
            "method": st.sampled_from(["auto", "Fidelity", "STANDARD"]),
            "noise_factors": st.sampled_from([(1, 2, 3), (5, 3, 1), (3, 5, 7)]),
            "twirl": st.booleans(),
            "twirl_neighbors": st.booleans(),
            "readout": st.sampled_from(["auto", "tensored", "none"]),
            "total_shots": st.integers(500, 5000),
        },
    ),
)
def test_without_noise_it_agrees_with_the_statevector(gate_set, seed, shapes, options):
    rng = np.random.default_rng(seed)
    circuit = random_native(gate_set, seed, width=3, free=True)
    values = rng.uniform(0.1, 1.5, (*shapes.input_shapes[0], circuit.num_parameters))
    observables = np.empty(shapes.input_shapes[1], object)
    for index in np.ndindex(observables.shape):
        labels = ["".join(rng.choice(list("IIXYZ01+-rl"), 3)) for _ in range(2)]
        observables[index] = dict(zip(labels, rng.normal(size=2), strict=True))
    paulis = np.frompyfunc(
        lambda terms: dict(
            SparsePauliOp.from_sparse_observable(SparseObservable.from_list(list(terms.items())))
            .simplify()
            .to_list()
        ),
        1,
        1,
    )(observables)
    exact = StatevectorEstimator().run([(circuit, np.array(paulis).tolist(), values)]).result()[0]
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        result = estimate(
            AerSimulator(),
            circuit,
            observables.tolist(),
            values,
            target=one_way_line(gate_set, 3),
            default_shots=1024,
            num_twirls=2,
            **options,
        )
    assert result.data.evs.shape == result.data.reliable.shape == exact.data.evs.shape
    assert result.data.p0.shape == (*exact.data.evs.shape, len(result.metadata["noise_factors"]))
    assert result.metadata["total_shots"] <= options.get("total_shots", np.inf) * np.prod(
        values.shape[:-1]
    )
    sizes = np.vectorize(lambda terms: sum(map(abs, terms.values())), [float])(observables)
    shots = min(options.get("total_shots", np.inf), 3 * 1024)
    assert_close(result.data, exact.data.evs, 5, max_std=SHOT_NOISE * sizes / np.sqrt(shots))


@pytest.mark.parametrize("method", ["auto", "fidelity", "standard"])
def test_result_fields_and_metadata(method):
    circuit = bell()
    circuit.metadata = {"step": np.int64(3), "odd": {1, 2}}
    result = estimate(AerSimulator(), circuit, ["ZZ", "XX"], method=method, precision=0.05)
    data, metadata = result.data, result.metadata
    assert data.evs_noise_factors == pytest.approx(np.ones((2, 3)))
    assert data.stds_noise_factors.shape == (2, 3)
    assert data.reliable.dtype == bool
    expected = np.full((2, 3), np.nan if method == "standard" else 1.0)
    assert data.p0 == pytest.approx(expected, nan_ok=True)
    assert data.error_strengths == pytest.approx(error_strength(expected, 2), nan_ok=True, abs=1e-6)
    assert json.loads(json.dumps(metadata)) == metadata
    assert (metadata["target_precision"], metadata["shots"]) == (0.05, 400)
    assert metadata["total_shots"] == {"auto": 6, "fidelity": 9, "standard": 6}[method] * 400
    assert (metadata["method"], metadata["noise_factors"]) == (method, [1, 3, 5])
    assert metadata["circuit_metadata"] == {"step": 3, "odd": "{1, 2}"}
    assert "1.0000 ±" in summarize(result)


def test_precision_precedence_and_shots():
    estimator = ICZNEEstimator(AerSimulator(), {"default_shots": 300, "num_twirls": 2})
    assert isinstance(estimator, BaseEstimatorV2)
    pubs = [(bell(), "ZZ"), (bell(), "ZZ", None, 0.1)]
    assert [r.metadata["shots"] for r in estimator.run(pubs).result()] == [300, 100]
    assert [r.metadata["shots"] for r in estimator.run(pubs, precision=0.05).result()] == [400, 100]
    default = ICZNEEstimator(AerSimulator(), {"extra_calibrations": False}).prepare(pubs[:1])
    assert (default.total_shots, default.calibration_shots) == (4 * 4096, 4096)


@pytest.mark.parametrize("method", ["auto", "fidelity", "standard"])
@pytest.mark.parametrize("precision", [None, 0.001])
def test_total_shots_is_spent_and_never_passed(method, precision):
    estimator = ICZNEEstimator(Spy(), {"method": method, "total_shots": 60_000})
    experiment = estimator.prepare([(rotated(), ["ZZ", "XX"], [[[0.1]], [[0.2]]])], precision)
    assert 0.99 * 120_000 <= experiment.total_shots - experiment.calibration_shots <= 120_000
    assert experiment.total_shots == sum(pub.size * pub.shots for pub in experiment.sampler_pubs)


def test_each_parameter_set_runs_only_the_bases_it_needs():
    result = estimate(AerSimulator(), rotated(), ["ZZ", "XX", "II"], [[0.0]] * 3, precision=0.1)
    assert result.metadata["total_shots"] == pytest.approx(2 * 300, rel=0.1)
    assert result.data.evs == pytest.approx([1, 1, 1])


def test_stages_are_separate_and_an_experiment_is_picklable():
    spy = Spy()
    experiment = ICZNEEstimator(spy, {"num_twirls": 2}).prepare([(rotated(), "ZZ", [0.7])])
    assert spy.jobs == []
    assert f"shots: {experiment.total_shots:,}" in str(experiment)
    assert experiment.estimated_seconds == pytest.approx(
        2 + experiment.total_shots * 352e-6, rel=0.02
    )
    experiment = pickle.loads(pickle.dumps(experiment))
    samples = spy.run(experiment.sampler_pubs).result()
    for method in ("auto", "fidelity", "standard"):
        assert_close(experiment.analyze(samples, method)[0].data, np.cos(0.7))
    with pytest.raises(ValueError, match="Expected"):
        experiment.analyze(list(samples)[1:])
    with pytest.raises(ValueError, match="rows, shots, bits"):
        experiment.analyze(
            spy.run([(p.circuit, p.parameter_values, 3) for p in experiment.sampler_pubs]).result()
        )


def test_empty_input():
    estimator = ICZNEEstimator(Spy())
    assert len(estimator.run([]).result()) == 0
    assert estimator.run([(rotated(), "ZZ", np.zeros((0, 1)))]).result()[0].data.evs.shape == (0,)


def test_wider_and_custom_gates_without_a_target():
    inner = QuantumCircuit(1)
    inner.ry(2 * Parameter("a"), 0)
    circuit = QuantumCircuit(3)
    circuit.append(inner.to_gate(), [0])
    circuit.h(1)
    circuit.ccx(0, 1, 2)
    circuit.cp(0.4, 2, 0)
    result = estimate(StatevectorSampler(), circuit, "ZII", [0.6], num_twirls=2)
    exact = Statevector(circuit.assign_parameters([0.6])).expectation_value(SparsePauliOp("ZII"))
    assert_close(result.data, exact.real)
    assert result.data.p0 == pytest.approx([1, 1, 1])


def test_input_is_not_changed_and_the_estimator_can_be_copied():
    circuit = rotated()
    circuit.measure_all()
    before = circuit.copy()
    estimator = ICZNEEstimator(AerSimulator(), {"seed": 3, "num_twirls": 2})
    first = estimator.run([(circuit, "ZZ", [0.4])]).result()[0].data.evs
    assert circuit == before
    assert copy.deepcopy(estimator).run([(circuit, "ZZ", [0.4])]).result()[0].data.evs == first
