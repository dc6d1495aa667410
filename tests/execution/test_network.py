"""Runs survive the network, pay once, and stay in their session and calibration."""

import pytest
from helpers import ADAPTIVE, BELL_PUB, SMALL, SPLIT, finish
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.executor_estimator import Estimator
from service import Clock, Service, wait_until

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError, ICZNEOptions

PRIVATE = {"environment": {"private": True}}


def outage(count, status=-1):
    return [RequestsApiError("The line is down.", status) for _ in range(count)]


@pytest.mark.parametrize("status", [-1, 429, 500, 503])
@pytest.mark.parametrize("method", ["program_run", "job_get", "job_results"])
def test_transient_errors_are_tried_again(server, backend, method, status):
    server.faults[method] = [None, *outage(4, status)]
    finish(ICZNEEstimator(backend, SPLIT).run([BELL_PUB]), server)
    assert (len(server.jobs), server.faults[method]) == (3, [])


def test_pauses_grow_and_patience_ends(server, backend):
    estimator = ICZNEEstimator(backend, SMALL | {"limits": {"retry_seconds": 200}})
    job, start = estimator.run([BELL_PUB]), Clock.now
    server.faults["job_get"] = outage(100)
    with pytest.raises(RequestsApiError):
        job.result()
    assert Clock.now - start >= 199.9
    assert 10 < 100 - len(server.faults["job_get"]) < 16
    server.faults.clear()
    finish(job, server)


def test_a_failed_poll_does_not_end_an_adaptive_run(server, backend):
    server.faults = {
        "job_get": outage(3),
        "job_results": outage(2),
        "program_run": [None, *outage(2)],
    }
    job = ICZNEEstimator(backend, ADAPTIVE).run([BELL_PUB])
    job.wait_for_final_state(60)
    assert job.status() == "DONE"
    assert list(server.jobs) == job.sampler_job_ids
    assert len(server.jobs) > 1


def test_the_rate_limit_is_waited_out(server, backend):
    job = ICZNEEstimator(backend, SMALL | {"limits": {"job_executions": 200}}).run([BELL_PUB])
    assert len(job.sampler_job_ids) == len(server.jobs) > 5
    assert server.submitted[5] - server.submitted[0] >= 60
    finish(job, server)


@pytest.mark.parametrize("unlisted", [0, 1])
def test_a_submission_whose_answer_was_lost_is_found_by_its_tag(server, backend, unlisted):
    server.faults, server.unlisted = {"answer": [None, *outage(1)], "jobs_get": outage(2)}, unlisted
    job = ICZNEEstimator(backend, SPLIT).run([BELL_PUB])
    finish(job, server)
    assert job.sampler_job_ids == list(server.jobs) == ["job-0", "job-1", "job-2"]
    assert len({tag for sent in server.jobs.values() for tag in sent["job_tags"]}) == 3


def test_one_that_turns_up_late_is_cancelled(server, backend):
    server.hold, server.unlisted, server.faults = True, 2, {"answer": outage(1)}
    job = ICZNEEstimator(backend, SMALL).run([BELL_PUB])
    assert [sent["status"] for sent in server.jobs.values()] == ["CANCELLED", "QUEUED"]
    finish(job, server)


@pytest.mark.parametrize("then", ["resume", "load", "cancel"])
def test_a_lost_answer_outlasts_the_patience(server, backend, tmp_path, then):
    server.hold, server.faults = True, {"answer": outage(1), "jobs_get": outage(99)}
    job = ICZNEEstimator(backend, SMALL).run([BELL_PUB])
    with pytest.raises(ICZNEJobError, match=r"tag iczne-\w+ got no answer"):
        job.result()
    job.save(tmp_path / "run")
    server.faults.clear()
    if then == "cancel":
        job.cancel()
        assert server.jobs["job-0"]["status"] == "CANCELLED"
    else:
        finish(
            (job if then == "resume" else ICZNEJob.load(tmp_path / "run")).resume(backend), server
        )
    assert len(server.jobs) == 1


def test_ctrl_c_after_the_job_was_accepted(server, backend):
    estimator, server.faults = ICZNEEstimator(backend, SMALL), {"answer": [KeyboardInterrupt()]}
    with pytest.raises(KeyboardInterrupt):
        estimator.run([BELL_PUB])
    finish(estimator.last_job.resume(), server)
    assert len(server.jobs) == 1


def test_every_round_runs_in_the_session_that_was_open_at_run(server, backend):
    with Batch(backend):
        from_a_closed_one = ICZNEEstimator(backend, ADAPTIVE)
    for estimator in (ICZNEEstimator(backend, ADAPTIVE), from_a_closed_one):
        with Session(backend) as session:
            job = estimator.run([BELL_PUB])
            finish(job, server, max_std=0.025)
        assert len(job.sampler_job_ids) > 1
        assert {server.jobs[i]["session_id"] for i in job.sampler_job_ids} == {session.session_id}


def test_a_run_does_not_join_a_session_that_opened_later(server, backend):
    server.failures[0] = "Lost."
    job = ICZNEEstimator(backend, SMALL).run([BELL_PUB])
    with Session(backend):
        finish(job.resume(), server)
    assert server.jobs["job-1"]["session_id"] is None


@pytest.mark.parametrize("given", ["nothing", "backend"])
def test_resuming_keeps_the_calibration(server, backend, tmp_path, given):
    service, server.failures[1] = Service(server), "Lost."
    estimator = ICZNEEstimator(service.backend(calibration_id="tuned"), SPLIT)
    estimator.run([BELL_PUB]).save(tmp_path / "run")
    loaded = ICZNEJob.load(tmp_path / "run", service)
    with pytest.raises(ValueError, match="calibration_id='tuned'"):
        loaded.resume(service.backend(calibration_id="other"))
    finish(loaded.resume(backend if given == "backend" else None), server)
    assert [sent["calibration_id"] for sent in server.jobs.values()] == ["tuned"] * 4


@pytest.mark.parametrize("way", ["dict", "object", "attribute", "update"])
def test_adding_a_tag_keeps_a_run_private(server, backend, way):
    tags = {"environment": {"job_tags": ["mine"]}}
    given = {"dict": SMALL | tags, "object": ICZNEOptions(**SMALL, **tags)}.get(way, SMALL)
    estimator = ICZNEEstimator(Estimator(backend, PRIVATE), given)
    if way == "attribute":
        estimator.options.environment = tags["environment"]
    elif way == "update":
        estimator.options.update(**tags)
    estimator.run([BELL_PUB])
    assert (server.jobs["job-0"]["private"], server.jobs["job-0"]["job_tags"][0]) == (True, "mine")


@pytest.mark.parametrize("first", ["job", "copy"])
def test_private_results_reach_both_a_job_and_its_saved_copy(server, backend, tmp_path, first):
    server.hold, path = True, tmp_path / "run"
    job = ICZNEEstimator(backend, SPLIT | PRIVATE).run([BELL_PUB])
    job.save(path)
    copy = ICZNEJob.load(path, Service(server))
    for reader in (job, copy) if first == "job" else (copy, job):
        finish(reader, server)
    finish(ICZNEJob.load(path), server)
    assert job.result()[0].data.evs.tolist() == copy.result()[0].data.evs.tolist()
    assert len(server.jobs) == 3


def test_private_results_that_were_read_elsewhere(server, backend):
    job = ICZNEEstimator(backend, SMALL | PRIVATE).run([BELL_PUB])
    server.job_results("job-0")
    with pytest.raises(ICZNEJobError, match="read once already"):
        job.result()
    finish(job.resume(), server)


def test_a_followed_file_has_every_round_and_another_run_in_it_is_left_alone(
    server, backend, tmp_path
):
    server.hold, path, other = True, tmp_path / "run", tmp_path / "other"
    job = ICZNEEstimator(backend, ADAPTIVE).run([BELL_PUB])
    job.save(path, follow=True)
    job.save(other, follow=True)
    other.write_text("notes")
    server.release()
    wait_until(lambda: ICZNEJob.load(path, Service(server)).sampler_job_ids == ["job-0", "job-1"])
    finish(job, server, max_std=0.025)
    wait_until(lambda: ICZNEJob.load(path, Service(server)).done())
    assert other.read_text() == "notes"
