import numpy as np
import pytest
from helpers import Spy, assert_close, bell, chain, codes, estimate, noisy, on_device
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import ObservablesArray, StatevectorSampler
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from scipy.optimize import least_squares

from qiskit_iczne import ICZNEEstimator, ICZNEWarning, error_strength
from qiskit_iczne.methods.paper import bounded_exponential
from qiskit_iczne.observables import read_observables, spectra


@pytest.mark.parametrize("qubits", [1, 3, 2000])
def test_error_strength(qubits):
    mixed = 0.5**qubits
    # The paper's relation between P0 and ε, which its formula inverts.
    strengths = np.linspace(0, 0.99 * (1 - mixed) / (1 + mixed), 9)
    p0 = (1 - strengths) ** 2 + mixed * strengths**2
    assert error_strength(p0, qubits) == pytest.approx(strengths)
    assert error_strength(mixed / 2, qubits) == pytest.approx((2 - mixed) / (2 + mixed))
    assert error_strength([[1.01, -0.01]], qubits).tolist() == [[0, 1]]
    with pytest.raises(ValueError, match="num_qubits"):
        error_strength(0.5, 0)


@pytest.mark.filterwarnings("ignore:(?s).*disagrees")
def test_fidelity_is_the_line_through_all_48_points():
    _, (circuit, _, _), _ = on_device("grover")
    options = {"method": "fidelity", "readout": "none", "default_shots": 10_000, "seed": 0}
    experiment = ICZNEEstimator(Spy(), options).prepare([(circuit, {"110": 1, "011": 1})])
    results = noisy(3, kind="coherent").run(experiment.sampler_pubs).result()
    counts = {}
    for pub, result in zip(experiment.sampler_pubs, results, strict=True):
        assert pub.shots == 625
        rows = counts.setdefault(pub.circuit.count_ops()["cx"], [])
        rows += [result.data.meas.get_counts(i) for i in range(pub.size)]
    x = [error_strength(c["000"] / 625, 3) for f in (1, 3, 5) for c in counts[20 * f]]
    y = [(c["110"] + c["011"]) / 625 for f in (1, 3, 5) for c in counts[10 * f]]
    assert len(x) == len(y) == 48
    assert experiment.analyze(results)[0].data.evs == pytest.approx(
        np.polyfit(x, y, 1)[1], abs=1e-12
    )


def test_fidelity_is_flagged_where_its_line_overshoots():
    estimator, pub, exact = on_device("ising", error=0.015, method="fidelity", total_shots=60_000)
    job = estimator.run([pub])
    with pytest.warns(ICZNEWarning, match="disagrees"):
        result = job.result()[0]
    assert "methods_disagree" in codes(result)
    assert result.data.evs > exact + 0.1
    assert job.reanalyze("auto")[0].data.evs == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("seed", range(12))
def test_bounded_exponential_against_scipy(seed):
    rng, factors = np.random.default_rng(seed), np.array([1.0, 3, 5])
    low = -(seed % 2)
    y = 0.7 * np.exp(-rng.uniform(0.05, 0.4) * factors) + 0.2 + rng.normal(0, 0.01, 3)
    fits = [
        least_squares(
            lambda a: a[0] * np.exp(-a[1] * factors) + a[2] - y,
            [0.5, start, 0.1],
            bounds=([low, 0, low], [1, 3, 1]),
            ftol=1e-14,
            gtol=1e-14,
        )
        for start in (0.02, 0.2, 1)
    ]
    best = min(fits, key=lambda fit: fit.cost).x
    assert bounded_exponential(factors, y[None], low, 1) == pytest.approx(
        best[0] + best[2], abs=2e-4
    )


def test_standard_samples_cannot_be_refitted_by_the_other_methods():
    estimator, pub, _ = on_device("grover", method="standard", readout="none")
    job = estimator.run([pub])
    with pytest.raises(ValueError, match="needs inverted circuits"):
        job.reanalyze("auto")
    with pytest.raises(ValueError, match="needs a calibration"):
        job.reanalyze(readout="tensored")


def spectrum_of(terms):
    observables, _ = read_observables(ObservablesArray([terms]), [0])
    return spectra(observables)[0] + observables.constants


@given(
    st.dictionaries(
        st.text("IXYZ01+l", min_size=3, max_size=3),
        st.floats(0.1, 2) | st.floats(-2, -0.1),
        min_size=1,
    )
)
def test_spectrum(terms):
    matrix = SparsePauliOp.from_sparse_observable(SparseObservable.from_list(list(terms.items())))
    assert spectrum_of(terms) == pytest.approx(
        np.linalg.eigvalsh(matrix.to_matrix())[[0, -1]], abs=1e-9
    )


def test_a_wide_observable_gets_a_cheap_bound():
    assert spectrum_of({"X" * 40: 1, "Z" * 40: -2, "0" * 40: 0.5}).tolist() == [-3, 3.5]


def test_standard_zne_follows_a_projector_that_noise_raises():
    observables = [SparseObservable("I1"), SparsePauliOp(["II", "IZ"], [0.5, -0.5])]
    data = estimate(
        noisy(2), chain(10), observables, target=noisy(2).device.target, method="standard"
    ).data
    assert data.evs_noise_factors[0, -1] > 0.15
    assert_close(data, 0, max_std=0.02)
    assert data.evs[0] == pytest.approx(data.evs[1])


def test_an_amplified_value_is_not_passed_off_as_the_unmitigated_one():
    estimator, pub, _ = on_device("grover", noise_factors=(3, 5))
    with pytest.raises(ValueError, match="needs the noise factor 1"):
        estimator.run([pub]).reanalyze("none")


def test_terms_that_never_varied_do_not_cancel_their_error_bars():
    difference = SparsePauliOp(["ZI", "IZ"], [1, -1])
    options = {"method": "none", "readout": "none", "default_shots": 256}
    data = estimate(StatevectorSampler(), chain(1), difference, **options).data
    assert (data.evs, data.stds) == pytest.approx((0, np.sqrt(2) * 2 / 256))


def test_rows_of_one_shot_have_the_ensemble_error_of_a_coin():
    options = {"method": "none", "twirl": True, "shots_per_twirl": 1, "num_twirls": 200}
    data = estimate(Spy(), bell(), "ZI", readout="none", **options).data
    assert data.ensemble_standard_error == pytest.approx(np.sqrt((1 - data.evs**2) / 199))
