import numpy as np
import pytest
from helpers import Scripted, Spy, assert_close, chain, codes, estimate, noisy, on_device
from simulator.primitives import finished

from qiskit_iczne import ICZNEWarning, summarize


@pytest.mark.parametrize("method", ["auto", "fidelity"])
@pytest.mark.parametrize(("start", "end"), [(0.0, 0.2), (0.3, 0.55), (0.5, 1.0)])
def test_a_burst_is_reported_and_can_be_left_out(method, start, end):
    estimator, pub, exact = on_device(
        "grover", burst=(start, end, 6), method=method, total_shots=60_000
    )
    job = estimator.run([pub])
    with pytest.warns(ICZNEWarning, match="drop_bursts"):
        kept = job.result()[0]
    (burst,) = kept.metadata["bursts"]
    assert (burst["start"], burst["end"]) == pytest.approx((start, end), abs=0.14)
    assert "burst" in codes(kept)
    assert "Burst from" in summarize(kept)
    dropped = job.reanalyze(drop_bursts=True)[0]
    assert dropped.metadata["bursts"] == [burst]
    assert dropped.data.stds < kept.data.stds
    assert_close(dropped.data, exact)


@pytest.mark.parametrize("kind", ["depolarizing", "coherent"])
def test_a_burst_is_found_where_few_circuits_have_two_twirls_in_a_cycle(kind):
    for seed in range(6):
        estimator, pub, _ = on_device(
            "grover", kind, seed=seed, burst=(0.3, 0.5, 5), drop_bursts=True, total_shots=60_000
        )
        (burst,) = estimator.run([pub]).result()[0].metadata["bursts"]
        assert (burst["start"], burst["end"]) == pytest.approx((0.3, 0.5), abs=0.14)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(?s).*outside the observable's range")
@pytest.mark.parametrize(
    ("family", "kind", "shots"),
    [
        ("grover", "depolarizing", None),
        ("grover", "coherent", None),
        ("ghz", "biased", 60_000),
        ("ghz", "coherent", 120_000),  # Its skeleton scatters far more than its echo does.
    ],
)
def test_a_steady_device_loses_nothing(family, kind, shots):
    for seed in range(15):
        estimator, pub, _ = on_device(family, kind, seed=seed, drop_bursts=True, total_shots=shots)
        assert estimator.run([pub]).result()[0].metadata["bursts"] == []


def test_the_observable_is_never_the_judge():
    calls = iter(np.r_[np.full(6, 0.5), np.full(99, 0.05)])
    sampler = Scripted(lambda gates: next(calls) if gates % 2 else 0.01 * gates)
    assert (
        estimate(sampler, chain(1), "IZ", readout="none", drop_bursts=True).metadata["bursts"] == []
    )


class WithReadoutBurst(Spy):
    """Flips a tenth of the bits in the fourth and fifth eighths of a job."""

    def run(self, pubs, *, shots=None):
        results, rng = self.inner.run(pubs).result(), np.random.default_rng(0)
        edges = np.cumsum([0, *(pub.size for pub in pubs)])
        for start, result in zip(edges, results, strict=False):
            (bits,) = result.data.values()
            hit = abs((start + np.arange(bits.size)) / edges[-1] - 0.5) < 1 / 8
            flips = rng.random((bits.size, bits.num_shots, bits.num_bits)) < 0.1
            bits.array[...] ^= np.packbits(flips & hit[:, None, None], -1, bitorder="little")
        return finished(results)


def test_a_dropped_burst_leaves_the_readout_calibration_too():
    device, circuit = noisy(4), chain(15, 4)
    options = {"default_shots": 40_000, "drop_bursts": True, "target": device.device.target}
    result = estimate(WithReadoutBurst(device), circuit, "ZZZI", **options)
    assert len(result.metadata["bursts"]) == 1
    assert_close(result.data, 1, max_std=0.02)
