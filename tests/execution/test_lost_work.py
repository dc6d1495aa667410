"""Single ways of losing money or samples. test_recovery.py mixes them."""

import logging
import math
import shutil
from types import SimpleNamespace

import pytest
from helpers import (
    ADAPTIVE,
    BELL_PUB,
    SMALL,
    SPLIT,
    Spy,
    assert_close,
    assert_same,
    bell,
    finish,
    isa_bell,
)
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend
from service import Server, Service, wait_until

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError, ICZNEWarning
from qiskit_iczne.execution import followed_file
from qiskit_iczne.execution.backends import BackendJob
from qiskit_iczne.storage.reading import read_run

PRIVATE = {"environment": {"private": True}}
IMPATIENT = SMALL | {"limits": {"retry_seconds": 0}}


def no_answer():
    return [RequestsApiError("No answer.", -1)]


def statuses(server):
    return [job["status"] for job in server.jobs.values()]


def test_drift_is_measured_again_after_the_batch_has_closed(server, backend):
    with Batch(backend) as batch:
        estimator = ICZNEEstimator(batch, {"seed": 0})
        estimator.run([BELL_PUB]).result()
        server.noise_model, server.hold = NoiseModel(), True
        server.noise_model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.1, 0.9]]))
        job = estimator.run([BELL_PUB])
    finish(job, server)
    assert [each["session_id"] for each in server.jobs.values()] == [*["session-0"] * 2, None]


def test_a_run_is_in_its_file_before_it_is_sent(server, backend, tmp_path):
    accept, server.hold = server.program_run, True

    def die_before_the_answer(**request):
        shutil.copy(tmp_path / "run", tmp_path / "as it was")
        return accept(**request)

    server.program_run = die_before_the_answer
    ICZNEEstimator(backend, SMALL | {"save_to": tmp_path / "run"}).run([BELL_PUB])
    finish(ICZNEJob.load(tmp_path / "as it was", Service(server)), server)
    assert len(server.jobs) == 1


def test_an_old_file_finds_the_rounds_that_were_sent_after_it(server, backend, tmp_path):
    server.hold = True
    job = ICZNEEstimator(backend, ADAPTIVE).run([BELL_PUB])
    job.save(tmp_path / "run")
    finish(job, server)
    paid = len(server.jobs)
    assert_same(ICZNEJob.load(tmp_path / "run", Service(server)).result(), job.result())
    assert len(server.jobs) == paid > 1


@pytest.mark.parametrize("name", ["", "missing/run"])
def test_a_path_that_cannot_be_written_is_refused_before_sending(server, backend, tmp_path, name):
    with pytest.raises(ValueError, match=r"Cannot save to .* nothing was sent"):
        ICZNEEstimator(backend, SMALL | {"save_to": tmp_path / name}).run([BELL_PUB])
    assert not server.jobs


def test_an_unfinished_run_is_moved_aside_and_not_overwritten(server, backend, tmp_path):
    server.hold = True
    estimator = ICZNEEstimator(backend, SMALL | PRIVATE | {"save_to": tmp_path / "run.iczne"})
    first, second = estimator.run([BELL_PUB]), estimator.run([BELL_PUB])
    for job, name in ((first, f"run-{first.job_id()}"), (second, "run")):
        assert ICZNEJob.load(tmp_path / f"{name}.iczne", Service(server)).job_id() == job.job_id()
    finish(first, server)
    finish(second, server)
    for job, name in ((first, f"run-{first.job_id()}"), (second, "run")):
        assert_same(ICZNEJob.load(tmp_path / f"{name}.iczne").result(), job.result())


def test_a_failed_run_takes_the_samples_of_a_copy_that_was_resumed(server, backend, tmp_path):
    server.failures[0] = "Internal error."
    job = ICZNEEstimator(backend, SMALL | PRIVATE | {"save_to": tmp_path / "run"}).run([BELL_PUB])
    with pytest.raises(ICZNEJobError):
        job.result()
    result = ICZNEJob.load(tmp_path / "run", Service(server)).resume().result()
    assert_same(job.result(), result)
    assert_same(ICZNEJob.load(tmp_path / "run").result(), result)
    assert len(server.jobs) == 2


def test_each_call_can_have_a_file_of_its_own(tmp_path):
    estimator = ICZNEEstimator(AerSimulator(), SMALL | {"save_to": tmp_path / "{job_id}.iczne"})
    for job in [estimator.run([BELL_PUB]) for _ in range(2)]:
        result = job.result()
        assert_same(ICZNEJob.load(tmp_path / f"{job.job_id()}.iczne").result(), result)


@pytest.mark.parametrize("with_service", [False, True])
@pytest.mark.parametrize("cancelled", [False, True])
def test_a_run_whose_only_job_ended_badly_resumes(
    server, backend, tmp_path, cancelled, with_service
):
    server.hold, server.failures = cancelled, {} if cancelled else {0: "Internal error."}
    job = ICZNEEstimator(backend, SMALL).run([BELL_PUB])
    assert not cancelled or job.cancel()
    job.save(tmp_path / "run")
    job = ICZNEJob.load(tmp_path / "run", Service(server) if with_service else None)
    assert job.status() == ("CANCELLED" if cancelled else "ERROR")
    finish(job.resume(None if with_service else backend), server)
    assert len(server.jobs) == 2


def test_a_loaded_run_cancels_a_job_whose_answer_was_lost(server, backend, tmp_path):
    server.hold, server.faults["answer"] = True, no_answer()
    ICZNEEstimator(backend, IMPATIENT).run([BELL_PUB]).save(tmp_path / "run")
    with pytest.raises(ICZNEJobError, match="service="):
        ICZNEJob.load(tmp_path / "run").cancel()
    assert ICZNEJob.load(tmp_path / "run", Service(server)).cancel()
    assert statuses(server) == ["CANCELLED"]


def test_a_lost_answer_is_found_while_another_instance_is_active(server, backend):
    server.hold, server.faults["answer"], server.repeats = True, [None, *no_answer()], 1
    job = ICZNEEstimator(backend, IMPATIENT).run([BELL_PUB])
    other = backend.service._active_api_client = Server()
    other._instance = "crn:another"
    assert job.cancel()
    assert statuses(server) == ["CANCELLED"] * 2


def test_a_request_that_runtime_repeats_runs_once(server, backend):
    server.hold, server.repeats = True, 1
    finish(ICZNEEstimator(backend, SMALL).run([BELL_PUB]), server)
    assert statuses(server) == ["CANCELLED", "COMPLETED"]


class OwnJob:
    def __init__(self, result):
        self._result = result

    def job_id(self):
        return "own"

    def status(self):
        return "RUNNING" if self._result is None else "DONE"

    def result(self):
        return self._result


class OwnSampler(BaseSamplerV2):
    """Its jobs are of a class of its own, and only the first few ever finish."""

    def __init__(self, finishing):
        self.finishing, self.jobs = finishing, 0

    def run(self, pubs, *, shots=None):
        self.jobs += 1
        result = StatevectorSampler().run(pubs).result()
        return OwnJob(result if self.jobs <= self.finishing else None)


def test_a_run_on_a_sampler_with_its_own_jobs_loads_with_its_samples(tmp_path):
    first, second = OwnSampler(finishing=2), OwnSampler(finishing=9)
    ICZNEEstimator(first, SPLIT).run([(isa_bell(), "IIIZZ")]).save(tmp_path / "run")
    assert_close(ICZNEJob.load(tmp_path / "run").resume(second).result()[0].data, 1)
    assert second.jobs == first.jobs - 2 > 0


def test_saving_goes_on_after_the_folder_was_away(server, backend, tmp_path, caplog):
    (folder := tmp_path / "folder").mkdir()
    server.hold = True
    job = ICZNEEstimator(backend, SPLIT | PRIVATE).run([BELL_PUB])
    job.save(folder / "run", follow=True)
    folder.rename(tmp_path / "away")
    server.release("job-0")
    with caplog.at_level(logging.WARNING):
        with pytest.raises(TimeoutError):
            job.result(timeout=0)
        wait_until(lambda: "out of date" in caplog.text)
    (tmp_path / "away").rename(folder)
    finish(job, server)
    assert_same(ICZNEJob.load(folder / "run").result(), job.result())


def test_a_full_disk_does_not_cost_the_result(server, backend, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device.")

    server.hold = True
    job = ICZNEEstimator(backend, SMALL | {"save_to": tmp_path / "run"}).run([BELL_PUB])
    for name in ("write_run", "append_update"):
        monkeypatch.setattr(followed_file, name, fail)
    finish(job, server)


def test_a_followed_file_is_written_whole_only_a_few_times(server, backend, tmp_path, monkeypatch):
    whole, write = [], followed_file.write_run
    monkeypatch.setattr(followed_file, "write_run", lambda *given: whole.append(write(*given)))
    options = SPLIT | PRIVATE | {"save_to": tmp_path / "run"}
    result = ICZNEEstimator(backend, options).run([BELL_PUB] * 4).result()
    assert len(server.jobs) > 5
    assert len(whole) == 2  # At the start, and with the result.
    assert_same(ICZNEJob.load(tmp_path / "run").result(), result)


def test_a_file_that_is_cut_off_in_an_update_still_opens(server, backend, tmp_path):
    server.hold = True
    job = ICZNEEstimator(backend, SPLIT).run([BELL_PUB])
    job.save(path := tmp_path / "run", follow=True)
    size = path.stat().st_size
    server.release("job-0")
    job.save(tmp_path / "other")  # That collects the first job.
    content = path.read_bytes()
    for end in [*range(size, len(content), 97), len(content)]:
        (tmp_path / "cut").write_bytes(content[:end])
        loaded = ICZNEJob.load(tmp_path / "cut", Service(server))
        assert len(loaded._run.pending()) == len(server.jobs) - (end == len(content))


def test_a_loaded_run_with_rzz_in_a_box_resumes(tmp_path):
    server, circuit = Server(FakeFractionalBackend), QuantumCircuit(5)
    circuit.x(0)
    with circuit.box():
        circuit.rzz(0.6, 0, 1)
    server.failures[0] = "Internal error."
    backend = Service(server).backend(use_fractional_gates=True)
    ICZNEEstimator(backend, SMALL).run([(circuit, "IIIIZ")]).save(tmp_path / "run")
    job = ICZNEJob.load(tmp_path / "run", Service(server)).resume()
    assert_close(job.result()[0].data, -1)


def test_saving_says_that_it_drops_a_noise_model(tmp_path):
    options = SMALL | {"simulator": {"noise_model": NoiseModel()}}
    job = ICZNEEstimator(AerSimulator(), options).run([BELL_PUB])
    with pytest.warns(ICZNEWarning, match="does not hold the option simulator.noise_model"):
        job.save(tmp_path / "run")


@pytest.mark.parametrize("limit", ["max_instructions", "max_bytes"])
def test_resuming_is_not_advised_for_a_job_that_the_service_refuses(server, backend, limit):
    server.faults["program_run"] = [None, RequestsApiError("Too large.", 413)] * (
        limit == "max_bytes"
    )
    server.max_instructions = 10 if limit == "max_instructions" else 10**9
    with pytest.raises(ICZNEJobError, match="would fail in the same way") as caught:
        ICZNEEstimator(backend, SPLIT).run([BELL_PUB]).result()
    assert "resume" not in str(caught.value)


def test_the_jobs_of_a_seeded_backend_do_not_share_their_seed(monkeypatch):
    seeds, start = [], BackendJob.__init__

    def note_the_seed(job, sampler, pubs, seed, patience):
        seeds.append(seed)
        start(job, sampler, pubs, seed, patience)

    monkeypatch.setattr(BackendJob, "__init__", note_the_seed)
    ICZNEEstimator(BasicSimulator(), SPLIT).run([BELL_PUB]).result()
    assert len(set(seeds)) == len(seeds) > 1


def test_an_interrupt_before_sending_does_not_leave_the_job_of_an_earlier_call(server, backend):
    def interrupted():
        raise KeyboardInterrupt
        yield

    estimator = ICZNEEstimator(backend, SMALL)
    earlier = estimator.run([BELL_PUB])
    with pytest.raises(ValueError, match="PUB 0"):
        estimator.run([(isa_bell(), "Z")])
    assert estimator.last_job is earlier
    with pytest.raises(KeyboardInterrupt):
        estimator.run(interrupted())
    assert (estimator.last_job, len(server.jobs)) == (None, 1)


def test_a_dropped_connection_to_another_vendor_costs_no_shots(monkeypatch):
    backend, sent, faults = BasicSimulator(), [], [ConnectionError("Dropped.")]
    run = backend.run

    def run_with_a_fault(circuits, **options):
        sent.append(len(circuits) * options["shots"])
        job = run(circuits, **options)

        def result():
            if faults:
                raise faults.pop()
            return job.result()

        return SimpleNamespace(result=result)

    monkeypatch.setattr(backend, "run", run_with_a_fault)
    job = ICZNEEstimator(backend, SMALL).run([(bell(), "ZZ")])
    result = job.result()[0]
    assert result.data.evs == pytest.approx(1)
    assert sum(sent) == result.metadata["total_shots"] + result.metadata["calibration_shots"]
    assert not faults


def test_a_run_that_was_half_submitted_saves_the_samples_that_it_has(tmp_path):
    class WithQuota(Spy):
        def run(self, pubs, *, shots=None):
            if len(self.jobs) == 2:
                raise RuntimeError("The quota is used up.")
            (job := super().run(pubs)).result()
            return job

    path, second = tmp_path / "run.iczne", Spy()
    with pytest.raises(ICZNEJobError, match="1 of 3"):
        ICZNEEstimator(WithQuota(), SPLIT | {"save_to": path}).run([BELL_PUB]).result()
    assert_close(ICZNEJob.load(path).resume(second).result()[0].data, [1, 0], max_std=0.1)
    assert len(second.jobs) == 1


def test_a_followed_file_gets_its_samples_although_nobody_waits(server, backend, tmp_path):
    server.hold = True
    job = ICZNEEstimator(backend, SMALL).run([BELL_PUB])
    job.save(tmp_path / "run.iczne", follow=True)
    server.release()
    wait_until(lambda: read_run(tmp_path / "run.iczne").result is not None)
    assert_same(ICZNEJob.load(tmp_path / "run.iczne").result(), job.result())


def test_a_devices_samples_are_not_mixed_with_those_of_an_exact_simulator(server, backend):
    server.failures[1] = "Internal error."
    job = ICZNEEstimator(backend, SPLIT).run([BELL_PUB])
    with pytest.raises(ICZNEJobError):
        job.result()
    with pytest.raises(ValueError, match="samples of an exact simulator cannot be mixed"):
        job.resume(StatevectorSampler())
    finish(job.resume(), server)


def test_a_dry_run_is_not_resumed_on_a_sampler_that_would_run_it(server, backend):
    server.failures[0], spy = "Internal error.", Spy()
    job = ICZNEEstimator(backend, SMALL).run([BELL_PUB], dry_run=True)
    with pytest.raises(ValueError, match="dry run"):
        job.resume(spy)
    assert not spy.jobs


def test_a_run_that_retries_for_ever_can_be_loaded(tmp_path):
    options = SMALL | {"limits": {"retry_seconds": math.inf}}
    job = ICZNEEstimator(StatevectorSampler(), options).run([BELL_PUB])
    job.save(tmp_path / "run.iczne")
    loaded = ICZNEJob.load(tmp_path / "run.iczne")
    assert loaded.inputs["options"]["limits"]["retry_seconds"] == math.inf
    assert_same(loaded.result(), job.result())
