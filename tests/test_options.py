import dataclasses
from operator import attrgetter

import numpy as np
import pytest
from helpers import assert_close, bell
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.executor_estimator import Estimator
from qiskit_ibm_runtime.options import EstimatorOptions as LegacyOptions
from qiskit_ibm_runtime.options_models import EstimatorOptions

from qiskit_iczne import ICZNEEstimator, ICZNEOptions, ICZNEWarning

BAD = [
    ("method", "best"),
    ("noise_factors", (1,)),
    ("noise_factors", (0.5, 2)),
    ("noise_factors", (1, float("nan"))),
    ("num_twirls", 0),
    ("num_twirls", 2.5),
    ("num_twirls", True),
    ("readout", "trex"),
    ("default_precision", 0),
    ("default_shots", -1),
    ("total_shots", 0),
    ("seed", -1),
    ("dynamical_decoupling", {"sequence_type": "ZZ"}),
    ("limits", {"shoots": 1}),
]


@pytest.mark.parametrize(("name", "value"), BAD)
def test_bad_values_are_refused_at_once(name, value):
    with pytest.raises(ValueError, match=name):
        ICZNEEstimator(AerSimulator(), {name: value})
    options = ICZNEOptions()
    with pytest.raises(ValueError, match=name):
        setattr(options, name, value)
    with pytest.raises(ValueError, match=name):
        options.update(twirl=False, **{name: value})
    assert options == ICZNEOptions()


def test_an_unknown_option_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'num_twirls'"):
        ICZNEEstimator(AerSimulator(), {"num_twirl": 3})
    with pytest.raises(ValueError, match="Did you mean 'seed'"):
        ICZNEOptions().sed = 1
    with pytest.raises(ValueError, match=r"resilience\.zne\.factors"):
        ICZNEOptions().resilience.zne.factors = (1, 3)
    with pytest.raises(TypeError, match="dict or ICZNEOptions"):
        ICZNEEstimator(AerSimulator(), 3)


def test_letter_case_and_numpy_values():
    options = ICZNEOptions(readout="M3", num_twirls="Auto", seed=np.int64(3))
    options.noise_factors = np.array([1, 3])
    assert (options.readout, options.num_twirls, options.seed) == ("m3", "auto", 3)
    assert options.noise_factors == (1, 3)


def test_runtimes_names_in_every_form():
    nested = {
        "resilience_level": 2,
        "resilience": {"zne_mitigation": True, "zne": {"noise_factors": (1, 2, 3)}},
        "twirling": {"num_randomizations": 8},
        "simulator": {"seed_simulator": 5},
        "dynamical_decoupling": {"enable": True},
    }
    by_attribute = ICZNEEstimator(AerSimulator()).options
    by_attribute.resilience_level = 2
    by_attribute.resilience.zne.noise_factors = (1, 2, 3)
    by_attribute.twirling.num_randomizations = 8
    by_attribute.simulator.seed_simulator = 5
    by_attribute.dynamical_decoupling.enable = True
    updated = ICZNEOptions()
    updated.update(**nested)
    given = [nested, EstimatorOptions(**nested), by_attribute, updated]
    for options in (ICZNEEstimator(AerSimulator(), form).options for form in given):
        assert (options.noise_factors, options.num_twirls, options.seed) == ((1, 2, 3), 8, 5)
        assert options.twirling.num_randomizations == 8
        assert options.dynamical_decoupling.enable
    assert not ICZNEOptions().dynamical_decoupling.enable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resilience_level": 3}, "resilience_level=3"),
        ({"resilience": {"zne": {"extrapolator": "linaer"}}}, "extrapolator='linaer'"),
        ({"resilience": {"zne": {"amplifer": "pea"}}}, "Did you mean 'resilience.zne.amplifier'"),
        ({"resilience": {"pec_mitigation": True}}, "no PEC.*method="),
        ({"resilience": True}, "group of options"),
        ({"seed": 1, "simulator": {"seed_simulator": 2}}, "seed is given twice"),
    ],
)
def test_mistakes_and_pec_are_errors(options, message):
    with pytest.raises(ValueError, match=message):
        ICZNEOptions(**options)


def test_every_option_of_runtimes_is_taken():
    legacy = LegacyOptions(seed_estimator=3)
    legacy.simulator.seed_simulator, legacy.simulator.basis_gates = 4, ["cx"]
    legacy.resilience.layer_noise_learning.layer_pair_depths = [0, 1]
    legacy.resilience.measure_noise_learning.num_randomizations = 10
    for given in (EstimatorOptions().model_dump(), legacy):
        estimator = ICZNEEstimator(AerSimulator(), given)
        with pytest.warns(ICZNEWarning):
            assert estimator.run([(bell(), "ZZ")]).result()[0].data.evs == pytest.approx(1)

    def paths(group):
        for field in dataclasses.fields(group):
            if dataclasses.is_dataclass(inner := getattr(group, field.name)):
                yield from (f"{field.name}.{path}" for path in paths(inner))
            elif not field.name.startswith("_"):
                yield field.name

    assert len(attrgetter(*paths(legacy))(ICZNEOptions())) > 30


def test_what_only_chooses_runtimes_way_gives_one_warning_once():
    estimator = ICZNEEstimator(AerSimulator(), {"default_shots": 64})
    estimator.options.resilience.zne.amplifier = "pea"
    estimator.options.resilience.layer_noise_learning.max_layers_to_learn = 3
    estimator.options.twirling.enable_measure = True
    with pytest.warns(ICZNEWarning) as caught:
        results = [estimator.run([(bell(), "ZZ")]).result()[0] for _ in range(2)]
    (warning,) = caught
    for said in ("amplifier: gates are folded", "learn: inverted", "enable_measure: readout"):
        assert said in str(warning.message)
    assert (warning.filename, results[1].metadata["method"]) == (__file__, "auto")


def noise():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    model.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.05, 0.95]]))
    return model


@pytest.mark.parametrize("form", [dict, EstimatorOptions, LegacyOptions])
@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"resilience_level": 0}, 0.9 * 0.81),
        ({"resilience_level": 1}, 0.9),
        ({"resilience": {"zne_mitigation": False}}, 0.9),
        ({"resilience_level": 0, "resilience": {"measure_mitigation": True}}, 0.9),
    ],
)
def test_the_baselines(form, options, value):
    estimator = ICZNEEstimator(AerSimulator(noise_model=noise(), seed_simulator=0), form(**options))
    with pytest.warns(ICZNEWarning, match="ZNE is off"):
        estimator.run([(bell(), "ZZ")])
    job = estimator.run([(bell(), "ZZ")])
    assert_close(job.result()[0].data, value, sigmas=3.5)
    assert job.result()[0].metadata["total_shots"] == 4096
    with pytest.raises(ValueError, match="had ZNE off"):
        job.reanalyze("auto")


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (lambda simulator: Estimator(simulator, {"resilience_level": 0}), None),
        (lambda simulator: simulator, EstimatorOptions()),
        (
            lambda simulator: simulator,
            {"resilience_level": 1, "resilience": {"zne_mitigation": True}},
        ),
    ],
)
def test_zne_stays_on_unless_it_is_turned_off(mode, options):
    estimator = ICZNEEstimator(mode(AerSimulator(noise_model=noise())), options)
    estimator.options.update(seed=0, default_shots=1000)
    job = estimator.run([(bell(), "ZZ")])
    assert_close(job.result()[0].data, 1, sigmas=3.5, max_std=0.085)
    assert job.reanalyze("none")[0].data.evs == job.result()[0].data.evs_noise_factors[0]


@pytest.mark.parametrize(("method", "rows"), [("auto", 3 * 8), ("standard", 3 * 8), ("none", 8)])
def test_the_shots_of_a_twirl(method, rows):
    twirling = {"num_randomizations": 8, "shots_per_randomization": 50}
    estimator = ICZNEEstimator(AerSimulator(), {"method": method, "twirling": twirling})
    experiment = estimator.prepare([(bell(), "ZZ")])
    assert {pub.shots for pub in experiment.sampler_pubs} == {50}
    assert experiment.total_shots - experiment.calibration_shots == 50 * rows


def test_the_legacy_simulator_options_take_effect():
    options = {"simulator": {"noise_model": noise()}, "seed_estimator": 1, "method": "none"}
    first, second = (
        ICZNEEstimator(AerSimulator(), options).run([(bell(), "ZZ")]).result()[0] for _ in "ab"
    )
    assert_close(first.data, 0.9)
    assert first.data.evs == second.data.evs < 0.95


def test_a_job_keeps_the_options_it_started_with():
    options = ICZNEOptions(method="fidelity", default_shots=64)
    estimator = ICZNEEstimator(AerSimulator(), options)
    job = estimator.run([(bell(), "ZZ")])
    estimator.options.method = "standard"
    assert job.result()[0].metadata["method"] == options.method == "fidelity"
