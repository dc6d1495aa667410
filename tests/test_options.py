import numpy as np
import pytest
from helpers import bell
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.options_models import EstimatorOptions

from qiskit_iczne import ICZNEEstimator, ICZNEOptions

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
    ("options", "equivalent"),
    [
        ({"resilience_level": 1}, "method="),
        ({"resilience": {"zne": {"extrapolator": "linear"}}}, "method="),
        ({"resilience": {"zne": {"amplifier": "pea"}}}, "noise_factors"),
        ({"resilience": {"pec_mitigation": True}}, "method="),
        ({"resilience": {"measure_mitigation": False}}, "readout="),
        ({"twirling": {"shots_per_randomization": 10}}, "num_twirls"),
        ({"seed": 1, "simulator": {"seed_simulator": 2}}, "seed is given twice"),
    ],
)
def test_conflicts_name_our_equivalent(options, equivalent):
    with pytest.raises(ValueError, match=equivalent):
        ICZNEOptions(**options)


def test_a_job_keeps_the_options_it_started_with():
    options = ICZNEOptions(method="fidelity", default_shots=64)
    estimator = ICZNEEstimator(AerSimulator(), options)
    job = estimator.run([(bell(), "ZZ")])
    estimator.options.method = "standard"
    assert job.result()[0].metadata["method"] == options.method == "fidelity"
