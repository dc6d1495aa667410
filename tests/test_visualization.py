import copy
import io
import logging
import sys

import numpy as np
import pytest
from helpers import assert_narrow, chain, noisy, on_device
from matplotlib.figure import Figure
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties

from qiskit_iczne import ICZNEEstimator, ICZNEJob, progress, summarize
from qiskit_iczne.data import EXPECTATION
from qiskit_iczne.visualization import plot_comparison, plot_extrapolation, plot_noise_scaling


def curve(ax, label):
    (line,) = (line for line in ax.lines if line.get_label().startswith(label))
    return line.get_xydata()


@pytest.mark.parametrize("method", ["auto", "fidelity", "standard"])
def test_the_curve_ends_in_the_result_live_or_saved(method, tmp_path):
    estimator, (circuit, observable, _), _ = on_device("grover", method=method, num_twirls=16)
    job = estimator.run([(circuit, [["ZZZ", observable + 2 * observable.from_list([("III", 1)])]])])
    data = job.result()[0].data
    # The default method moves rows between its kinds of circuit.
    ran = sum(len(b.sets) for b in job._run.run_data.blocks if b.template.kind == EXPECTATION)
    job.save(tmp_path / "run")
    for source in (job, ICZNEJob.load(tmp_path / "run")):
        ax = Figure().subplots()
        assert plot_extrapolation(source, ax, index=(0, 1)) is ax
        assert curve(ax, "fit")[0] == pytest.approx([0, data.evs[0, 1]])
        twirls = [np.asarray(points.get_offsets())[:, 1] for points in ax.collections[:3]]
        assert [part.mean() for part in twirls] == pytest.approx(data.evs_noise_factors[0, 1])
        assert sum(map(len, twirls)) == (ran if method == "auto" else 48)


@pytest.mark.filterwarnings("ignore::qiskit_iczne.ICZNEWarning")
def test_a_plot_prints_the_value_and_the_bar_of_the_result():
    device = noisy(2)
    target = copy.deepcopy(device.device.target)
    target["cx"][0, 1] = InstructionProperties(error=1.0)  # It widens the bar, but not the fit.
    job = ICZNEEstimator(device, {"seed": 1}, target=target).run([(chain(3), "ZI")])
    for method, ax in zip(("standard", "auto"), plot_comparison(job), strict=True):
        data = job.reanalyze(method)[0].data
        label = f"mitigated: {data.evs.item():.3f} ± {data.stds.item():.3f}"
        assert label in ax.get_legend_handles_labels()[1]


def test_comparison_and_scaling():
    estimator, pub, _ = on_device("grover", "unamplified", total_shots=60_000)
    job = estimator.run([pub])
    left, right = plot_comparison(job)
    assert curve(left, "fit")[0, 1] < 0.96 < curve(right, "fit")[0, 1]
    for method in ("auto", "fidelity"):
        ax = plot_noise_scaling(job, Figure().subplots(), method=method)
        measured, assumed = ax.containers[0][0].get_xydata(), curve(ax, "assumed")
        assert [*measured[0], *assumed[0]] == pytest.approx([1] * 4)
        assert measured[-1, 1] < 0.8 * assumed[-1, 1]


@pytest.mark.parametrize("layout", ["constrained", None])
def test_a_legend_stays_on_the_page_and_off_the_data_if_there_is_room(layout):
    estimator, pub, _ = on_device("grover", num_twirls=16)
    job = estimator.run([pub])
    figure = Figure(figsize=(10, 4), layout=layout)
    left, right = figure.subplots(1, 2)
    plot_extrapolation(job, left, exact=1.0)
    plot_noise_scaling(job, right)
    figure.draw_without_rendering()
    for ax in (left, right):
        legend = ax.get_legend().get_window_extent()
        assert all(figure.bbox.contains(*corner) for corner in legend.corners())
        assert legend.overlaps(ax.bbox) == (layout is None)


def test_what_cannot_be_drawn():
    estimator, (circuit, _, _), _ = on_device("grover", method="standard")
    job = estimator.run([(circuit, ["ZZZ", "III"])])
    for call, message in [
        (lambda: plot_extrapolation(job, index=1), "constant"),
        (lambda: plot_extrapolation(job, index=2), r"shape \(2,\)"),
        (lambda: plot_extrapolation(job, pub=1), "1 PUB"),
        (lambda: plot_noise_scaling(job), "inverted circuits"),
        (lambda: plot_comparison(job.result()), "need the job"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_long_summary_is_cut():
    estimator, pub, _ = on_device("sweep", default_shots=1024)
    result = estimator.run([pub]).result()
    text = summarize(result, max_rows=2)
    assert f"{result[0].data.evs[1]:.4f} ± {result[0].data.stds[1]:.4f}" in text
    assert text.endswith("and 3 more")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, caplog, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", 0)
    estimator, pub, _ = on_device("grover")
    with caplog.at_level(logging.INFO, "qiskit_iczne"):
        estimator.run([pub]).result()
    assert ("Sampling" in stream.getvalue()) == bool(stream.getvalue()) == terminal
    assert "Submitted sampler job" in caplog.text


@pytest.mark.parametrize("method", ["auto", "fidelity", "standard"])
def test_runtimes_own_plots_draw_our_curve(method):
    pytest.importorskip("plotly")
    points = np.linspace(0, 5, 6)
    estimator, pub, _ = on_device("grover", method=method, noise_factors=(1, 3, 5))
    estimator.options.resilience.zne.extrapolated_noise_factors = points
    observable = pub[1] + 2 * SparsePauliOp("I" * pub[0].num_qubits)
    results = estimator.run([(pub[0], [observable])]).result()
    data, zne = results[0].data, results.metadata["resilience"]["zne"]
    assert zne["extrapolated_noise_factors"] == points.tolist()
    assert (data.evs_extrapolated[0, 0, 0], data.stds_extrapolated[0, 0, 0]) == (
        *data.evs,
        *data.stds,
    )
    misses = data.evs_extrapolated[0, 0, 1::2] - data.evs_noise_factors[0]
    assert_narrow(data.stds_noise_factors[0], 0.055)
    assert np.all(np.abs(misses) < 4 * data.stds_noise_factors[0])
    for figure in (results[0].draw_zne_evs(), results[0].draw_zne_extrapolators()):
        assert any(np.array_equal(line.y, data.evs_extrapolated[0, 0]) for line in figure.data)
