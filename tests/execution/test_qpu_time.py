"""The option max_qpu_seconds caps what a call is billed."""

import re

import numpy as np
import pytest
from helpers import ADAPTIVE, BELL_PUB, SMALL, assert_close, codes, finish, isa_bell
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2
from service import Server, Service

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError, ICZNEWarning
from qiskit_iczne.planning.building import TemplateCache

ignoring_flags = pytest.mark.filterwarnings("ignore:Some values should not be trusted")


def billed(server):
    return sum(job["seconds"] for job in server.jobs.values() if job["status"] == job["end"])


def time_limits(server):
    return [job["max_execution_time"] for job in server.jobs.values()]


@pytest.mark.parametrize(
    "options", [{}, {"method": "fidelity"}, {"method": "none"}, {"max_execution_time": 8}], ids=str
)
def test_without_a_precision_the_cap_is_spent_but_for_its_headroom(server, backend, options):
    job = ICZNEEstimator(backend, {"max_qpu_seconds": 30, "seed": 0} | options).run([BELL_PUB])
    finish(job, server, max_std=0.02)
    assert sum(time_limits(server)) <= 30
    assert 0.72 * 30 < billed(server) == job.usage()
    assert all(job["seconds"] <= 0.8 * job["max_execution_time"] for job in server.jobs.values())
    assert max(time_limits(server)) <= options.get("max_execution_time", 30)


@pytest.mark.parametrize("cap", [4, 7.5, 60, 600])
def test_pubs_with_their_own_precision_keep_it_and_the_others_share_the_rest(backend, cap):
    circuit = isa_bell()
    circuit.rz(Parameter("a"), 0)
    pubs = [(*BELL_PUB, None, 0.1), (circuit, "IIIXX", np.zeros((3, 1)))]
    experiment = ICZNEEstimator(backend, {"max_qpu_seconds": cap}).prepare(pubs)
    assert 0.8 * cap - 3 < experiment.estimated_seconds <= 0.8 * cap
    assert experiment._run_data.plans[0].precision == 0.1


@pytest.mark.parametrize(
    ("options", "precision"),
    [({}, 0.002), ({"default_shots": 250_000}, None), ({"total_shots": 750_000}, None)],
)
def test_a_request_that_does_not_fit_is_refused_with_its_time(server, backend, options, precision):
    seconds = ICZNEEstimator(backend, options).prepare([BELL_PUB], precision).estimated_seconds
    with pytest.raises(ValueError, match=f"about {seconds:,.0f} s .* max_qpu_seconds=60"):
        ICZNEEstimator(backend, options | {"max_qpu_seconds": 60}).run(
            [BELL_PUB], precision=precision
        )
    assert not server.jobs


def test_a_large_circuit_that_cannot_fit_is_refused_before_it_is_built(backend, monkeypatch):
    monkeypatch.setattr(TemplateCache, "build", lambda *_: pytest.fail("It was built."))
    circuit = QuantumCircuit(5)
    circuit.cx([0] * 600, [1] * 600)
    with pytest.raises(ValueError, match=r"over \d+ s of QPU time"):
        ICZNEEstimator(backend, {"max_qpu_seconds": 9}).run([(circuit, "IIIZZ")], precision=0.005)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_cap_below_the_time_of_one_job_is_refused(server, backend, adaptive):
    with pytest.raises(ValueError, match="Even with the fewest shots"):
        ICZNEEstimator(backend, {"max_qpu_seconds": 2, "adaptive": adaptive}).run([BELL_PUB])
    assert not server.jobs


def test_a_request_that_fits_gets_no_more_shots_than_it_asked_for(server, backend):
    capped, free = (
        ICZNEEstimator(backend, SMALL | options).run([BELL_PUB]).result()[0]
        for options in ({"max_qpu_seconds": 600}, {})
    )
    assert capped.metadata["total_shots"] == free.metadata["total_shots"]


@ignoring_flags
@pytest.mark.parametrize("slowness", [0.5, 1, 1.2])
def test_an_adaptive_run_stops_at_what_the_service_has_charged(server, backend, slowness):
    server.slowness = slowness
    options = ADAPTIVE | {"default_precision": 0.002, "max_qpu_seconds": 40}
    job = ICZNEEstimator(backend, options).run([BELL_PUB])
    result = job.result()[0]
    assert codes(result) == ["precision_not_reached"]
    assert_close(result.data, [1, 0], max_std=0.02)
    assert 0.6 * 40 < billed(server) <= 40
    assert slowness < 1 or sum(time_limits(server)) <= 40
    charges = np.cumsum([0] + [each["seconds"] for each in server.jobs.values()])
    assert np.all(charges[:-1] + time_limits(server) <= 40)


@ignoring_flags
def test_a_new_cap_lets_an_adaptive_run_go_on(server, backend):
    options = ADAPTIVE | {"default_precision": 0.005, "max_qpu_seconds": 15}
    job = ICZNEEstimator(backend, options).run([BELL_PUB])
    before, spent = job.result()[0].data.stds[1], billed(server)
    assert job.resume().result()[0].data.stds[1] == before
    assert billed(server) == spent
    assert job.resume(max_qpu_seconds=40).result()[0].data.stds[1] < 0.8 * before
    assert billed(server) <= 40


@pytest.mark.parametrize("loaded", [False, True])
def test_resuming_counts_against_the_same_cap(server, backend, loaded, tmp_path):
    server.hold = True
    job = ICZNEEstimator(backend, {"max_qpu_seconds": 10, "seed": 0}).run([BELL_PUB])
    server.jobs["job-0"] |= {"end": "FAILED", "reason": "Internal error.", "seconds": 4}
    server.release()
    if loaded:
        job.save(tmp_path / "run")
        job = ICZNEJob.load(tmp_path / "run", Service(server))
    with pytest.raises(ICZNEJobError, match=r"only 6 s .*resume\(max_qpu_seconds=14\)"):
        job.resume()
    assert len(server.jobs) == 1
    finish(job.resume(max_qpu_seconds=14), server)
    assert billed(server) == job.usage() <= 14


def test_a_job_that_failed_for_free_is_resumed_within_the_cap(server, backend):
    server.failures[0] = "Internal error."
    job = ICZNEEstimator(backend, {"max_qpu_seconds": 10, "seed": 0}).run([BELL_PUB])
    finish(job.resume(), server)
    assert billed(server) <= 10


@pytest.mark.parametrize("option", ["max_qpu_seconds", "max_execution_time"])
def test_after_an_overrun_the_advice_is_more_time(server, backend, option):
    server.slowness = 1.7
    job = ICZNEEstimator(backend, {option: 10, "default_shots": 3500, "seed": 0}).run([BELL_PUB])
    with pytest.raises(ICZNEJobError, match=rf"job\.resume\({option}=") as caught:
        job.result()
    assert "resume()" not in str(caught.value)
    finish(
        job.resume(**{option: int(re.search(r"resume\(\w+=(\d+)", str(caught.value))[1])}), server
    )


def test_a_generous_cap_leaves_a_slow_device_its_time(server, backend):
    server.slowness = 4
    finish(ICZNEEstimator(backend, SMALL | {"max_qpu_seconds": 600}).run([BELL_PUB]), server)


def test_a_new_cap_says_that_it_cannot_bind_jobs_that_were_sent(server, backend):
    server.hold = True
    job = ICZNEEstimator(backend, SMALL).run([BELL_PUB])
    with pytest.raises(ICZNEJobError, match="sent already"):
        job.resume(max_qpu_seconds=1)
    assert job.cancel()


def run_with_a_tuning(server, cap):
    backend, circuit = Service(server).backend(use_fractional_gates=True), QuantumCircuit(2)
    circuit.h(0)
    circuit.rzz(0.6, 0, 1)
    circuit = transpile(circuit, backend, initial_layout=[0, 1])
    return ICZNEEstimator(backend, {"max_qpu_seconds": cap, "seed": 0}).run([(circuit, "IIIIX")])


@pytest.mark.parametrize(("slowness", "rounds_up"), [(1.1, False), (1.0, True)])
def test_a_tuning_that_is_charged_a_little_more_does_not_stop_a_capped_run(slowness, rounds_up):
    server = Server(FakeFractionalBackend)
    server.slowness, server.rounds_up = slowness, rounds_up
    assert_close(run_with_a_tuning(server, 30).result()[0].data, np.cos(0.6))
    assert sum(time_limits(server)) <= 30


def test_a_capped_run_stops_after_a_tuning_that_shows_that_the_rest_would_overrun():
    server = Server(FakeFractionalBackend)
    server.slowness = 1.3
    job = run_with_a_tuning(server, 30)
    with pytest.raises(ICZNEJobError, match="The rest of the run needs"):
        job.result()
    assert len(server.jobs) == 1


def test_the_round_of_a_tuning_counts_towards_the_cap():
    server = Server(FakeFractionalBackend)
    job = run_with_a_tuning(server, 15)
    assert_close(job.result()[0].data, np.cos(0.6))
    assert len(server.jobs) == 2
    assert 10 < billed(server) <= 0.8 * 15
    assert sum(time_limits(server)) <= 15


@pytest.mark.parametrize(("cap", "reuses"), [(7, False), (20, True)])
def test_a_calibration_is_reused_only_if_the_cap_has_room_to_replace_it(backend, cap, reuses):
    estimator = ICZNEEstimator(backend, {"max_qpu_seconds": cap, "default_shots": 2000, "seed": 0})
    _, second = (estimator.run([BELL_PUB]).result()[0] for _ in range(2))
    assert (second.metadata["reused_shots"] > 0) == reuses


def test_a_fake_backend_rehearses_the_plan_of_the_device(backend):
    options = {"max_qpu_seconds": 8, "seed": 0}
    result = ICZNEEstimator(FakeManilaV2(), options).run([BELL_PUB]).result()[0]
    shots = result.metadata["total_shots"] + result.metadata["calibration_shots"]
    planned = ICZNEEstimator(backend, options).prepare([BELL_PUB]).total_shots
    assert shots == pytest.approx(planned, rel=0.05)


def test_max_execution_time_alone_warns_with_the_total_before_sending(server, backend):
    estimator = ICZNEEstimator(backend, {"max_execution_time": 20})
    with pytest.raises(ICZNEWarning, match="max_qpu_seconds") as caught:  # Warnings are errors.
        estimator.run([BELL_PUB], precision=0.002)
    assert not server.jobs
    assert int(re.search(r"about (\d+) s", str(caught.value))[1]) > 300
