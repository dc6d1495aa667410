"""The byte-table readout correction, against matrices and mthree used the slow way."""

import sys
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from cases.layer_devices import uniform
from cases.wide_circuits import kicked_ising
from helpers import Spy, assert_close, assert_narrow, bell, codes, estimate, isa_bell, noisy
from qiskit.primitives import BitArray, DataBin, SamplerPubResult, StatevectorSampler
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEWarning, readout_errors
from qiskit_iczne.readout_errors import ReadoutErrors, TermReader

needs_m3 = pytest.mark.skipif(not readout_errors.has_m3(), reason="mthree is not installed")
DIAGONALS = {0: [1, 1], 1: [1, -1], 5: [0, 1], 9: [1, 0]}


def example(width, shots=50):
    rng = np.random.default_rng(width)
    flips = rng.uniform(0.01, 0.1, (width, 2))
    terms = rng.choice([0, 1, 5, 9], (6, width), p=[0.4, 0.4, 0.1, 0.1]).astype(np.uint8)
    terms[:, 0] = 1
    bits = BitArray.from_bool_array(rng.random((3, shots, width)) < 0.2, order="little")
    return ReadoutErrors(flips, np.full((width, 2), 1e-6), np.zeros(width, bool)), terms, bits


def slow(calibration, terms, bits):
    counts = np.zeros(2**bits.num_bits)
    for outcome, count in bits.get_int_counts().items():
        counts[outcome] = count
    corrected = np.linalg.solve(reduce(np.kron, calibration.matrices[::-1]), counts / counts.sum())
    return np.array(
        [reduce(np.kron, [DIAGONALS[t] for t in term[::-1]]) @ corrected for term in terms]
    )


@pytest.mark.parametrize("batch", [1, 600, 10**5])
@pytest.mark.parametrize("width", [1, 5, 8, 9])
def test_values_and_their_slopes_in_the_calibration(width, batch, monkeypatch):
    monkeypatch.setattr(readout_errors, "_BATCH", batch)
    calibration, terms, bits = example(width)
    averages = TermReader(terms, calibration).read(bits.array)
    for row in range(3):
        assert averages.by_row[:, row] == pytest.approx(slow(calibration, terms, bits[row]))
    for index in (0, 2 * width - 1):
        flips = calibration.flips + 1e-6 * np.eye(2 * width)[index].reshape(width, 2)
        moved = slow(replace(calibration, flips=flips), terms, bits) - slow(
            calibration, terms, bits
        )
        assert averages.calibration_errors[:, index] == pytest.approx(moved, rel=1e-3, abs=1e-12)


@needs_m3
@pytest.mark.parametrize("width", [2, 6])
def test_m3_is_the_exact_inverse_on_a_narrow_register(width):
    calibration, terms, bits = example(width)
    averages = TermReader(terms, replace(calibration, m3=True)).read(bits.array)
    assert averages.by_row.mean(axis=1) == pytest.approx(slow(calibration, terms, bits), abs=1e-5)
    assert averages.m3_shift.any()  # Its float32 shows that mthree did the work.


@needs_m3
def test_m3_on_a_wide_register_is_mthrees_own_answer():
    from mthree import M3Mitigation

    calibration, _, bits = example(10)
    mitigation = M3Mitigation()
    mitigation.cals_from_matrices(
        [np.array(m, np.float32, order="C") for m in calibration.matrices]
    )
    quasi = mitigation.apply_correction(bits.get_counts(0), range(10), distance=10)
    parity = np.array([[1, 0] * 5], np.uint8)
    averages = TermReader(parity, replace(calibration, m3=True)).read(bits.array)
    assert averages.by_row[0, 0] == pytest.approx(quasi.expval("IZ" * 5), abs=1e-5)


@needs_m3
def test_auto_keeps_m3_to_where_it_is_unbiased_and_its_bias_is_flagged():
    assert estimate(noisy(2), isa_bell(2), "ZZ").metadata["readout"] == "m3"
    device = uniform(30, 0.001, 0.03)
    estimator = ICZNEEstimator(DeviceSampler(device, 0), {"seed": 0, "num_twirls": 16})
    job = estimator.run([(kicked_ising(30, 1, 0.0), "0" * 30)])
    assert job.result()[0].metadata["readout"] == "tensored"
    assert_close(job.result()[0].data, 1, max_std=0.055)
    with pytest.warns(ICZNEWarning, match="tensored"):
        assert "m3_bias" in codes(job.reanalyze(readout="m3")[0])


def test_when_mthree_does_not_import(monkeypatch, request):
    monkeypatch.setitem(sys.modules, "mthree", None)
    readout_errors.has_m3.cache_clear()
    request.addfinalizer(readout_errors.has_m3.cache_clear)
    assert estimate(noisy(2), isa_bell(2), "ZZ").metadata["readout"] == "tensored"
    with pytest.raises(ValueError, match="readout='tensored'"):
        estimate(noisy(2), isa_bell(2), "ZZ", readout="m3")


def test_both_the_value_and_p0_are_corrected():
    sampler = noisy(2, error=1e-9)
    job = ICZNEEstimator(sampler, {"seed": 0, "default_shots": 40_000}).run([(isa_bell(2), "ZZ")])
    assert_close(job.result()[0].data, 1)
    assert job.result()[0].data.p0 == pytest.approx(1, abs=0.01)
    with pytest.warns(ICZNEWarning, match="did not amplify"):
        raw = job.reanalyze(readout="none")[0].data
    assert raw.p0 == pytest.approx(np.prod(1 - sampler.device.readout[:, 0]), abs=0.01)


@pytest.mark.slow
def test_a_sampler_that_reuses_its_seed_gets_honest_error_bars():
    runs = [
        estimate(
            Spy(StatevectorSampler(seed=seed)), bell(), "ZI", default_shots=256, readout="none"
        ).data
        for seed in range(25)
    ]
    assert np.std([run.evs for run in runs]) > 2 / np.sqrt(3 * 256)
    # All rows repeat the same few shots, so the bar is wide.
    assert_narrow([run.stds for run in runs], 0.57)
    assert 0.6 < np.mean([run.stds for run in runs]) / np.std([run.evs for run in runs]) < 1.6


def test_shots_that_arrive_sorted_do_not_inflate_the_error_bar():
    experiment = ICZNEEstimator(noisy(2), {"seed": 0}).prepare([(isa_bell(2), "ZI")])
    results = noisy(2).run(experiment.sampler_pubs).result()
    ordered = [
        SamplerPubResult(
            DataBin(meas=BitArray(np.sort(r.data.meas.array, axis=1), 2), shape=r.data.shape)
        )
        for r in results
    ]
    plain, sorted_ = (experiment.analyze(samples)[0].data for samples in (results, ordered))
    assert_narrow(plain.stds)
    assert sorted_.evs == pytest.approx(plain.evs, abs=0.2 * plain.stds)
    assert sorted_.stds == pytest.approx(plain.stds, rel=0.4)
