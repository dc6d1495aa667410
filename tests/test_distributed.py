"""A real Ray with two workers, on loopback."""

import os

import numpy as np
import pytest
from helpers import isa_bell
from pages import run_page
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError
from qiskit_iczne.distributed import run_on_ray, sample_on_ray
from qiskit_iczne.visualization import plot_extrapolation

# Ray reads these on import. The second keeps it to 127.0.0.1.
os.environ |= {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
ray = pytest.importorskip("ray")


@pytest.mark.slow
def test_on_two_workers(monkeypatch, tmp_path):
    circuit = isa_bell()
    circuit.rz(Parameter("a"), 0)
    pubs = [(circuit, ["IIIXX", "IIIZZ"], [angle]) for angle in (0.0, 0.0, 1.0, 2.0, 3.0)]
    estimator = ICZNEEstimator(FakeManilaV2(), {"seed": 3, "default_shots": 1024, "num_twirls": 3})
    with pytest.raises(ValueError, match=r"ray\.init"):
        run_on_ray(estimator, pubs)

    class Fussy(StatevectorSampler):
        def run(self, pubs, *, shots=None):
            (tmp_path / str(os.getpid())).touch()
            if pubs[0].circuit.num_qubits == 3:
                raise OSError("Out of quota.")
            return super().run(pubs)

    ray.init("local", num_cpus=2, include_dashboard=False, object_store_memory=2**27)
    try:
        assert ray.util.get_node_ip_address() == "127.0.0.1"
        sample_on_ray(estimator, pubs).save(tmp_path / "run")
        job, serial = ICZNEJob.load(tmp_path / "run"), estimator.run(pubs)
        (tmp_path / "run").unlink()
        spread = job.result()
        pairs = (
            (spread, serial.result()),
            (job.reanalyze(readout="none"), serial.reanalyze(readout="none")),
        )
        for first, second in (pair for both in pairs for pair in zip(*both, strict=True)):
            assert first.metadata == second.metadata
            for name, values in first.data.items():
                np.testing.assert_array_equal(values, second.data[name])
        assert plot_extrapolation(job, pub=4).lines
        assert spread[0].data.evs[0] != spread[1].data.evs[0]

        fussy = lambda: ICZNEEstimator(Fussy(), {"num_twirls": 1})  # noqa: E731
        with pytest.raises(ValueError, match="PUB 1"):
            run_on_ray(fussy, [(isa_bell(2), "ZZ"), (isa_bell(2), "ZZZ")])
        assert not list(tmp_path.iterdir())
        with pytest.raises(ICZNEJobError, match="Out of quota") as failure:
            run_on_ray(fussy, [(isa_bell(2), "ZZ"), (isa_bell(3), "IZZ")])
        assert failure.value.results[0].data.evs == pytest.approx(1)
        assert failure.value.results[1] is None
        assert [share.done() for share in failure.value.jobs] == [True]
        assert str(os.getpid()) not in {file.name for file in tmp_path.iterdir()}

        monkeypatch.setattr(ray, "init", lambda: None)
        assert len(run_page("docs/ray.md")["result"]) == 4
    finally:
        ray.shutdown()
