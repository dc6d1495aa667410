"""What was written against a release, or saved by one: 7d1e972 is v1, and 331f27b is v2."""

import inspect
import json
import pickle
import warnings
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_close, assert_fixtures_open, assert_narrow, assert_same, bell
from make_fixtures import BACKEND, EXACT, Flaky, fingerprint, ghz
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import qiskit_iczne
from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEOptions, LayoutPassManager

DATA = Path(__file__).with_name("data")
API = json.loads((DATA / "api-v1.json").read_text())
HALF_SAMPLED = sorted(DATA.glob("half-*.iczne"))


def test_every_module_path_imports():
    for path in API["modules"]:
        parent, _, name = path.rpartition(".")
        assert import_module(path) is getattr(import_module(parent), name)


def test_every_public_name_keeps_its_path_and_its_arguments():
    for key, arguments in API["names"].items():
        module, _, name = key.partition(":")
        found = reduce(getattr, name.split("."), import_module(module))
        if arguments and hasattr(found, "model_fields"):
            assert set(arguments) <= set(found.model_fields), key
        elif arguments:
            assert list(inspect.signature(found).parameters)[: len(arguments)] == arguments, key


def test_public_names_import_from_the_modules_of_the_second_release():
    for path, name in [
        ("analysis.noise.strength", "error_strength"),
        ("experiment.experiment", "Experiment"),
        ("execution.job", "ICZNEJob"),
        ("options.own", "ICZNEOptions"),
    ]:
        assert getattr(import_module(f"qiskit_iczne.{path}"), name) is getattr(qiskit_iczne, name)


@pytest.mark.parametrize("version", [1, 2])
def test_a_finished_and_an_unfinished_run(version):
    assert_fixtures_open(DATA, version)


def test_a_run_that_shares_reuses_and_is_dynamic():
    job = ICZNEJob.load(DATA / "shared-v2.iczne")
    # The bar of the dynamic circuit holds its mid-circuit errors.
    expected = [(1, 0.05), (1, 0.05), (np.cos(0.8), 0.17)]
    for results in (job.result(), job.reanalyze()):
        for result, (exact, max_std) in zip(results, expected, strict=True):
            assert result.metadata["reused_shots"] > 0
            assert_close(result.data, exact, max_std=max_std)


def test_no_half_sampled_run_is_missing():
    assert {path.stem for path in HALF_SAMPLED} == {
        f"half-{name}-v{version}"
        for version in (1, 2)
        for name in json.loads((DATA / f"half-circuits-v{version}.json").read_text())
    }


@pytest.mark.parametrize("path", HALF_SAMPLED, ids=lambda path: path.stem)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_run_goes_on_with_the_circuits_that_it_began_with(path, saved_again, tmp_path):
    _, name, version = path.stem.split("-")
    began_with = json.loads((DATA / f"half-circuits-{version}.json").read_text())[name]
    if saved_again:
        ICZNEJob.load(path).save(path := tmp_path / "run")
    sampler = Flaky()
    with warnings.catch_warnings(action="ignore", category=qiskit_iczne.ICZNEWarning):
        results = ICZNEJob.load(path).resume(sampler).result()
    sent = set(map(fingerprint, sampler.circuits))
    assert sent <= set(began_with)
    assert len(sent) >= len(began_with) - 2  # A circuit with one row may have run already.
    assert len(results) > 0
    for result in results:
        # The bar of a dynamic circuit holds errors that the target reports and this sampler lacks.
        assert abs(result.data.evs - EXACT) < 0.15


@pytest.fixture(params=[1, 2])
def pickled(request):
    return pickle.loads((DATA / f"objects-v{request.param}.pickle").read_bytes())


def test_pickled_options(pickled):
    assert pickled["options"] == ICZNEOptions(seed=5, default_shots=400, limits={"shots": 10**6})
    assert ICZNEEstimator(BACKEND, pickled["options"]).prepare([ghz()]).total_shots > 1200


def test_a_pickled_experiment_of_two_pubs(pickled):
    experiment = pickled["experiment"]
    first, second = experiment.analyze(Flaky().run(experiment.sampler_pubs).result())
    for result in (first, second):
        assert abs(result.data.evs - EXACT) < 0.15
    assert f"shots: {experiment.total_shots:,}" in experiment.summary()


def test_pickled_passes(pickled):
    inverted = LayoutPassManager(pickled["passes"]).run(bell())
    assert inverted.count_ops()["cx"] == 6
    assert Operator(inverted) == Operator(np.eye(4))


def test_a_pickled_job_and_estimator_of_the_second_release():
    pickled = pickle.loads((DATA / "objects-v2.pickle").read_bytes())
    assert_same(pickled["job"].result(), pickled["result"])
    kept, refitted = pickled["result"][0].data, pickled["job"].reanalyze()[0].data
    assert_narrow(kept.stds, 0.1)
    assert refitted.evs == pytest.approx(kept.evs, abs=kept.stds / 2)
    assert pickled["estimator"].run([(bell(), "XX")]).result()[0].data.evs == pytest.approx(1)


def test_an_adaptive_run_of_format_1_goes_on_and_is_saved_whole(tmp_path):
    model = NoiseModel(["rz", "sx", "x", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    job = ICZNEJob.load(DATA / "adaptive-v1.iczne").resume(AerSimulator(noise_model=model))
    data = job.result()[0].data
    assert data.stds <= 0.02
    assert_close(data, -1)
    job.save(tmp_path / "run")
    assert_same(ICZNEJob.load(tmp_path / "run").reanalyze(), job.result())


def test_a_pickled_experiment():
    experiment = pickle.loads((DATA / "experiment-v1.pickle").read_bytes())
    results = (
        StatevectorSampler(seed=np.random.default_rng(0)).run(experiment.sampler_pubs).result()
    )
    assert experiment.analyze(results)[0].data.evs == pytest.approx(-1, abs=1e-6)
    assert f"shots: {experiment.total_shots:,}" in experiment.summary()


def test_a_pickled_estimator():
    estimator = pickle.loads((DATA / "estimator-v1.pickle").read_bytes())
    assert (estimator.options.limits.shots, estimator.options.reuse_seconds) == (10**6, 1800)
    result = estimator.run([(bell(), "XX")]).result()[0]
    assert (result.metadata["method"], result.data.evs) == ("fidelity", pytest.approx(1))
