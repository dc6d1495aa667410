"""What Runtime's jobs tell about themselves, over several sampler jobs."""

import pytest
from helpers import BELL_PUB, SMALL, SPLIT, finish
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch

from qiskit_iczne import ICZNEEstimator, ICZNEJob


def test_on_the_service(server, backend, tmp_path):
    server.hold, batch = True, Batch(backend)
    job = ICZNEEstimator(batch, SPLIT | {"environment": {"job_tags": ["a"]}}).run([BELL_PUB])
    assert job.metrics()["timestamps"]["finished"] is None
    assert (job.tags, job.update_tags(["b"]), job.tags) == (["a"], ["b"], ["b"])
    for sent in server.jobs.values():
        assert [tag[:6] for tag in sorted(sent["job_tags"])] == ["b", "iczne-"]
    finish(job, server)
    job.save(tmp_path / "run")
    seconds, last = sum(sent["seconds"] for sent in server.jobs.values()), len(server.jobs) - 1
    assert last > 0
    for each in (job, ICZNEJob.load(tmp_path / "run", backend.service)):
        assert (each.backend().name, each.session_id) == (backend.name, batch.session_id)
        metrics = each.metrics()
        assert metrics["usage"]["qpu_charge_time_seconds"] == pytest.approx(seconds)
        assert each.usage(partial=True) == each.usage_estimation["quantum_seconds"] > 0
        assert metrics["timestamps"]["created"] == "2026-01-01T00:00:00Z"
        assert metrics["timestamps"]["finished"] == f"2026-01-01T00:{last:02}:02Z"
        assert list(metrics["sampler_jobs"]) == each.sampler_job_ids
        assert each.logs().count("The log of") == last + 1
        assert (each.tags, each.private) == (["b"], False)


def test_on_a_simulator():
    simulator = AerSimulator()
    job = ICZNEEstimator(simulator, SMALL).run([BELL_PUB])
    job.result()
    assert (job.backend(), job.session_id, job.tags, job.logs()) == (simulator, None, [], "")
    assert job.metrics()["timestamps"]["finished"] > job.metrics()["timestamps"]["created"]
    assert (job.inputs["options"]["seed"], job.creation_date.tzinfo is not None) == (0, True)
