"""What was written against commit 7d1e972, or saved by it. That commit made every fixture here."""

import inspect
import json
import pickle
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_close, assert_fixtures_open, assert_same, bell
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_iczne import ICZNEJob

DATA = Path(__file__).with_name("data")
API = json.loads((DATA / "api-v1.json").read_text())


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


def test_a_finished_and_an_unfinished_run():
    assert_fixtures_open(DATA, version=1)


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
