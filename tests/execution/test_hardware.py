"""The hardware path: Runtime's real client against an in-process stand-in for its service."""

import _thread
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import ADAPTIVE, SMALL, SPLIT, WHOLE, finish, isa_bell
from helpers import BELL_PUB as PUB
from qiskit.circuit import Parameter
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import Batch, IBMRuntimeError, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.executor_estimator import Estimator
from qiskit_ibm_runtime.executor_sampler import Sampler
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend
from service import Server, Service, wait_until

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError, ICZNEWarning


def test_run_returns_at_once_and_reports_its_state(server, backend):
    server.hold = True
    job = ICZNEEstimator(backend, SMALL).run([PUB])
    assert job.sampler_job_ids == ["job-0"]
    assert job.status() == "QUEUED" == job.status().name
    assert JobStatus.QUEUED == job.status() != JobStatus.DONE
    assert not any([job.done(), job.running(), job.cancelled(), job.in_final_state()])
    for wait in (job.result, job.wait_for_final_state):
        with pytest.raises(TimeoutError):
            wait(timeout=0.05)
    finish(job, server)
    assert (job.done(), job.in_final_state(), job.cancel()) == (True, True, False)
    assert (len(server.jobs), job.error_message()) == (1, None)
    assert job.usage() == server.jobs["job-0"]["seconds"] > 2


def test_the_stand_in_enforces_the_isa_and_the_limits(server, backend):
    server.max_executions = 600
    with pytest.raises(ICZNEJobError, match="too many executions"):
        ICZNEEstimator(backend, SMALL).run([PUB]).result()
    job = ICZNEEstimator(backend, SPLIT).run([PUB])
    finish(job, server)
    assert len(job.sampler_job_ids) == 3
    assert job.usage() == sum(sent["seconds"] for sent in server.jobs.values())
    wrong = ICZNEEstimator(backend, SPLIT | WHOLE, target=FakeFractionalBackend().target)
    circuit = isa_bell()
    circuit.rzz(0.1, 0, 1)
    with pytest.raises(ICZNEJobError, match=r"(rx|rzz) .*not supported"):
        wrong.run([(circuit, "IIIZZ")]).result()


@pytest.mark.parametrize("kind", [Session, Batch])
@pytest.mark.parametrize("passed", ["nothing", "session", "backend", "estimator"])
def test_an_open_session_is_used_and_never_closed(server, backend, kind, passed):
    with kind(backend) as session:
        mode = {"nothing": None, "session": session, "backend": backend, "estimator": Estimator()}
        finish(ICZNEEstimator(mode[passed], SMALL).run([PUB]), server)
        assert server.jobs["job-0"]["session_id"] == session.session_id
        assert server.sessions[session.session_id]["state"] == "open"


@pytest.mark.parametrize("through", [None, Sampler, Estimator])
def test_sampler_options_pass_through_and_its_twirling_stays_off(server, backend, through):
    options = {
        "dynamical_decoupling": {"enable": True, "sequence_type": "XY4"},
        "environment": {"job_tags": ["mine"]},
        "execution": {"rep_delay": 3e-4},
        "max_execution_time": 99,
    }
    circuit = isa_bell()
    circuit.cx(1, 2)
    if through is None:
        estimator = ICZNEEstimator(backend, SMALL | options)
    else:
        estimator = ICZNEEstimator(
            through(backend, options | {"twirling": {"enable_gates": True}}), SMALL
        )
    finish(estimator.run([(circuit, PUB[1])]), server)
    sent = server.jobs["job-0"]
    assert (sent["job_tags"][:-1], sent["max_execution_time"]) == (["mine"], 99)
    assert sent["options"].execution.rep_delay == 3e-4
    assert any("x" in item.circuit.count_ops() for item in sent["program"].items)
    assert not any(hasattr(item, "samplex") for item in sent["program"].items)


@pytest.mark.parametrize("method", ["job_get", "job_results"])
@pytest.mark.parametrize("error", [ConnectionError, RequestsApiError, KeyboardInterrupt])
def test_a_fault_that_is_not_tried_again_loses_nothing(server, backend, method, error):
    estimator = ICZNEEstimator(backend, SPLIT)
    estimator.options.limits.retry_seconds = 0
    job = estimator.run([PUB])
    server.faults[method] = [None, error("dropped")]
    with pytest.raises(error):
        job.result()
    finish(job, server)
    assert len(server.jobs) == 3


@pytest.mark.skipif(
    threading.current_thread() is not threading.main_thread(), reason="needs SIGINT"
)
def test_ctrl_c_loses_nothing(server, backend, request):
    # A shell starts its background jobs with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    server.hold = True
    job = ICZNEEstimator(backend, SMALL).run([PUB])
    with pytest.raises(KeyboardInterrupt):  # noqa: PT012
        threading.Timer(0.1, _thread.interrupt_main).start()
        job.result(60)
    finish(job, server)
    assert len(server.jobs) == 1


def test_a_failed_job_gives_its_reason_and_only_it_runs_again(server, backend):
    server.failures[1] = "The fridge warmed up."
    job = ICZNEEstimator(backend, SPLIT).run([PUB])
    for _ in range(2):
        with pytest.raises(ICZNEJobError, match=r"(?s)job-1 failed.*fridge.*1 of 3.*resume"):
            job.result()
    assert job.status() == "ERROR"
    assert "fridge" in job.error_message()
    assert len(server.jobs) == 3
    finish(job.resume(), server)
    assert job.sampler_job_ids == ["job-0", "job-3", "job-2"]
    job.resume()
    assert len(server.jobs) == 4


def test_submission_fails(server, backend):
    estimator = ICZNEEstimator(backend, SPLIT)
    server.faults["program_run"] = [
        RequestsApiError("No quota.", 403),
        None,
        RequestsApiError("Busy.", 403),
    ]
    with pytest.raises(IBMRuntimeError, match="No quota"):
        estimator.run([PUB])
    job = estimator.run([PUB])
    with pytest.raises(ICZNEJobError, match=r"not submitted.*Busy"):
        job.result()
    assert len(server.jobs) == 1
    finish(job.resume(), server)
    assert len(server.jobs) == 3


def test_an_interrupted_submission_can_be_found_again(server, backend):
    estimator = ICZNEEstimator(backend, SPLIT)
    server.faults["program_run"] = [None, KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        estimator.run([PUB])
    finish(estimator.last_job.resume(), server)
    assert len(server.jobs) == 3


def test_cancelling_cancels_all_and_keeps_what_finished(server, backend):
    server.hold = True
    job = ICZNEEstimator(backend, SPLIT).run([PUB])
    server.release("job-0")
    server.faults["job_cancel"] = [None, RequestsApiError("Dropped.", 403)]
    with pytest.raises(IBMRuntimeError, match="Dropped"):
        job.cancel()
    assert server.jobs["job-2"]["status"] == "CANCELLED"
    assert job.cancel()
    assert [sent["status"] for sent in server.jobs.values()] == ["COMPLETED", *["CANCELLED"] * 2]
    assert job.cancelled()
    with pytest.raises(ICZNEJobError, match="cancelled"):
        job.result()
    finish(job.resume(), server)
    assert len(server.jobs) == 5


def test_threads(server, backend):
    server.hold = True
    estimator = ICZNEEstimator(backend, SMALL)
    with ThreadPoolExecutor(8) as pool:
        jobs = list(pool.map(lambda _: estimator.run([PUB]), range(4)))
        waiting = [pool.submit(jobs[0].result, 60) for _ in range(4)]
        list(pool.map(lambda call: call(), [jobs[0].status, jobs[0].resume] * 4))
        server.release()
        assert len({id(future.result()) for future in waiting}) == 1
    for job in jobs:
        finish(job, server)
    assert len(server.jobs) == 4


REATTACH = """
import pickle, sys
from service import Server, Service
from qiskit_iczne import ICZNEJob
server = Server()
server.jobs = pickle.load(open(sys.argv[1] + ".server", "rb"))
print(ICZNEJob.load(sys.argv[1], Service(server)).result()[0].data.evs.tolist())
"""


@pytest.mark.slow
def test_a_queued_run_reattaches_from_another_process(server, backend, tmp_path):
    server.hold = True
    job, path = ICZNEEstimator(backend, SPLIT).run([PUB]), tmp_path / "run"
    server.release("job-0")
    job.save(path)
    with pytest.raises(ValueError, match=r"\['job-1', 'job-2'\].*service="):
        ICZNEJob.load(path)
    finish(job, server)
    fields = ("backend", "session_id", "status", "end", "reason", "results", "job_tags", "private")
    state = {key: {name: server.jobs[key][name] for name in fields} for key in ("job-1", "job-2")}
    Path(f"{path}.server").write_bytes(pickle.dumps(state))
    command = [sys.executable, "-c", REATTACH, path]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.stdout.strip() == str(job.result()[0].data.evs.tolist()), done.stderr


@pytest.mark.parametrize("method", ["auto", "fidelity"])
def test_a_loaded_run_submits_just_its_missing_part(tmp_path, method):
    server = Server(FakeFractionalBackend)
    service, server.failures[1] = Service(server), "Lost."
    circuit = isa_bell()
    circuit.rzz(Parameter("a"), 0, 1)
    options = SPLIT | {"method": method, "default_shots": 128, "noise_factors": (1, 2, 3)}
    estimator = ICZNEEstimator(service.backend(use_fractional_gates=True), options)
    estimator.run([(circuit, PUB[1], [0.3])]).save(tmp_path / "run")
    count, loaded = len(server.jobs), ICZNEJob.load(tmp_path / "run", service)
    with pytest.raises(ICZNEJobError, match="Lost"):
        loaded.result()
    with pytest.raises(ValueError, match="cannot be mixed"):
        loaded.resume(service.backend("ibm_other"))
    finish(loaded.resume(), server)
    assert len(server.jobs) == count + 1
    old, new = (server.jobs[key]["program"].items for key in ("job-1", f"job-{count}"))
    assert [[i.name for i in item.circuit.data] for item in old] == [
        [i.name for i in item.circuit.data] for item in new
    ]


def test_adaptive_rounds_run_in_the_session_without_being_waited_for(server, backend):
    with Session(backend) as session:
        job = ICZNEEstimator(session, ADAPTIVE).run([PUB])
        wait_until(lambda: len(server.jobs) > 1)
        job.wait_for_final_state(60)
    assert np.all(job.result()[0].data.stds <= 0.015)
    assert {sent["session_id"] for sent in server.jobs.values()} == {session.session_id}


@pytest.mark.parametrize("kind", [Session, Batch])
def test_cancel_save_and_resume_between_rounds(server, backend, tmp_path, kind):
    server.hold = True
    job = ICZNEEstimator(kind(backend), ADAPTIVE).run([PUB])
    server.release()
    wait_until(lambda: len(job.sampler_job_ids) == 2)
    job.cancel()
    assert server.jobs["job-1"]["status"] == "CANCELLED"
    with pytest.warns(ICZNEWarning, match="short of the precision"):
        assert job.reanalyze()[0].metadata["total_shots"] <= 3000
    job.save(tmp_path / "run")
    server.hold = False
    loaded = ICZNEJob.load(tmp_path / "run", Service(server)).resume()
    finish(loaded, server, max_std=0.025)
    assert loaded.sampler_job_ids[:2] == ["job-0", "job-2"]
    assert {sent["session_id"] for sent in server.jobs.values()} == {"session-0"}


def test_a_session_that_closes_between_rounds(server, backend):
    server.hold = True
    with Session(backend):
        job = ICZNEEstimator(options=ADAPTIVE).run([PUB])
    server.hold = False
    server.release()
    with pytest.raises(ICZNEJobError, match="session is closed"):
        job.result()
    finish(job.resume(backend), server, max_std=0.025)
    assert job.sampler_job_ids[0] == "job-0"
