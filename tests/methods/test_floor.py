"""`stds_floor`, the part of the error bar that more shots would not shrink."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import bell, estimate, on_device
from qiskit.primitives import DataBin, PubResult
from qiskit_aer import AerSimulator

from qiskit_iczne import summarize
from qiskit_iczne.analysis.fit import Fit, with_systematic_error
from qiskit_iczne.methods import DefaultMethod


def run(family, shots, error=0.04, **options):
    estimator, pub, _ = on_device(
        family, error=error, total_shots=shots, num_twirls=4, readout="tensored", **options
    )
    return estimator.run([pub]).result()[0]


def test_it_foretells_the_bar_of_a_run_with_very_many_shots():
    # With few shots the prior caps the rest of the bar, which so falls more slowly than 1 / √shots.
    # The second run therefore has enough shots for that rest to be small beside the floor.
    few, many = (run("grover", shots).data for shots in (20_000, 15_000_000))
    assert few.stds_floor < few.stds / 2
    foretold = np.sqrt(few.stds_floor**2 + (few.stds**2 - few.stds_floor**2) / 750)
    assert many.stds == pytest.approx(foretold, rel=0.3)
    assert many.stds > 1.5 * few.stds / np.sqrt(750)  # The plain law of shot noise fails.


@pytest.mark.filterwarnings("ignore:Some values should not be trusted")
@pytest.mark.parametrize("method", ["fidelity", "standard", "none"])
def test_the_bars_of_the_other_methods_are_all_shot_noise(method):
    few, many = (run("grover", shots, 0.01, method=method).data for shots in (6000, 600_000))
    assert few.stds_floor.shape == few.stds.shape
    assert not few.stds_floor.any()
    assert many.stds == pytest.approx(few.stds / 10, rel=0.5)


def test_it_scales_with_the_observable_and_is_nan_where_the_fit_fails(monkeypatch):
    estimator, (circuit, *_), _ = on_device("grover")
    job = estimator.run([(circuit, [[{"ZZZ": 1}], [{"ZZZ": -5}], [{"III": 2}]])])
    floor = job.result()[0].data.stds_floor
    assert floor[0] > 0
    assert floor == pytest.approx(floor[0] * np.array([[1], [5], [0]]))
    monkeypatch.setattr(DefaultMethod, "fit", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="ZeroDivision"):
        assert np.isnan(job.reanalyze()[0].data.stds_floor).all()


def test_a_systematic_error_enters_the_bar_the_floor_and_the_curve():
    point = Fit(np.zeros(1), np.array([1.0]), {})
    fit = with_systematic_error(replace(point, curve=lambda _: point, floor=0.5), np.array([2.0]))
    assert (fit.variances, fit.floor, fit.curve(3).variances) == (3, 2.5, 3)


def test_the_summary_shows_it_and_does_without_it():
    result = run("grover", 6000)
    header, row = (line.split() for line in summarize(result).splitlines()[1:3])
    assert (header[2], row[4]) == ("floor", f"{result.data.stds_floor.item():.4f}")
    result = estimate(AerSimulator(), bell(), "ZZ")
    older = DataBin(**{name: it for name, it in result.data.items() if name != "stds_floor"})
    assert summarize(PubResult(older, result.metadata)).splitlines()[2].split()[4] == "-"
