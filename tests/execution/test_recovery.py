"""Any mix of failures leaves a run that can be finished, and that is paid for once.

A state machine plays the service, the disk and the user. The run's background thread is replaced by
plain calls, so that a seed fixes the order of all events.
"""

import re
import shutil
import tempfile
import warnings
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import Batch, IBMRuntimeError, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from service import Clock, Server, Service

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError, ICZNEWarning
from qiskit_iczne.execution import followed_file, job, network
from qiskit_iczne.storage.reading import read_run

CIRCUIT = QuantumCircuit(5)
CIRCUIT.sx(0)
CIRCUIT.cx(0, 1)
OBSERVABLES, EXACT = ["IIIZZ", "IIIIZ"], [1, 0]
#: Options for a run of three jobs, and for one of several rounds.
PLANS = [
    {"method": "standard", "num_twirls": 3, "default_shots": 300, "readout": "none"},
    {"adaptive": True, "default_precision": 0.03, "shots_per_twirl": 100},
]
OUTAGE = RequestsApiError("No answer.", -1)


class Killed(BaseException):
    """The process has died."""


class StillQueued(BaseException):
    """The process would have to wait for a job that the service holds."""


class World(Server):
    """The service and the disk. Each request and each write is a step, at which a process can die.

    Attributes:
        steps_left: The steps that the process has before it dies.
        unsaved: The jobs whose results were read after the last write that succeeded.
    """

    def __init__(self):
        super().__init__()
        self.hold, self.disk_works, self.steps_left, self.unsaved = True, True, float("inf"), set()

    def _fault(self, method):
        self.steps_left -= 1
        if self.steps_left < 0:
            raise Killed
        super()._fault(method)

    def job_results(self, job_id):
        results = super().job_results(job_id)
        self.unsaved.add(job_id)
        return results

    def writer(self, write, *, appends):
        def faulty(content, path):
            if appends and (self.steps_left == 0 or not self.disk_works):  # Half of it gets there.
                size = path.stat().st_size
                write(content, path)
                path.write_bytes(path.read_bytes()[: (size + path.stat().st_size) // 2])
            self._fault("write")
            if not self.disk_works:
                raise OSError("No space left on device.")
            write(content, path)
            self.unsaved.clear()

        return faulty

    def queued(self):
        return [key for key, each in self.jobs.items() if each["status"] == "QUEUED"]


def pause(seconds):
    if seconds < network.FIRST_PAUSE * 0.8:  # Only a poll is that short.
        raise StillQueued
    Clock.now += seconds


class Recovery(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.world, self.folder = World(), Path(tempfile.mkdtemp())
        self.path, self.job, self.session = self.folder / "run", None, None
        self.lost_with_their_process = set()
        self.patches = patches = pytest.MonkeyPatch()
        patches.setattr(network, "pause", pause)
        patches.setattr(job._Attempt, "start", job._Attempt.run)
        for name in ("write_run", "append_update"):
            write = self.world.writer(getattr(followed_file, name), appends="append" in name)
            patches.setattr(followed_file, name, write)

    def attempt(self, action):
        """Do what a user might, and return its answer, or None if it raised as it may."""
        answer = None
        with suppress(Killed, StillQueued, ICZNEJobError, IBMRuntimeError, RequestsApiError):
            answer = action()
        if self.world.steps_left < 0:
            self.restart(with_service=True)
        return answer

    @initialize(
        plan=st.sampled_from(PLANS),
        kind=st.sampled_from([None, Batch, Session]),
        saving=st.sampled_from(["save_to", "follow", "once"]),
        private=st.booleans(),
        cap=st.sampled_from([None, 40]),
        steps=st.sampled_from([float("inf"), *range(1, 14)]),
        answers=st.lists(st.sampled_from([None, OUTAGE]), max_size=3),
    )
    def run(self, plan, kind, saving, private, cap, steps, answers):
        world, self.cap, self.follows = self.world, cap, saving != "once" or private
        backend = Service(world).backend()
        self.session = kind(backend) if kind else None
        limits = {"retry_seconds": 0, "job_executions": 300 if "method" in plan else 10**7}
        options = plan | {"seed": 1, "limits": limits, "environment": {"private": private}}
        options |= {"max_qpu_seconds": cap, "save_to": self.path if saving == "save_to" else None}
        world.faults["answer"] = answers
        world.steps_left = steps if saving == "save_to" else float("inf")
        estimator = ICZNEEstimator(self.session or backend, options)
        self.attempt(lambda: estimator.run([(CIRCUIT, OBSERVABLES)]))
        self.job = self.job or estimator.last_job
        if saving != "save_to":
            self.job.save(self.path, follow=saving == "follow")

    # What the service and the machine do.

    @rule(count=st.sampled_from([1, 9]), reason=st.sampled_from([None, None, "Internal error."]))
    def jobs_end(self, count, reason):
        for key in self.world.queued()[:count]:
            if reason:
                self.world.jobs[key] |= {"end": "FAILED", "reason": reason, "seconds": 1}
            self.world.release(key)
        Clock.now += 60

    @rule(method=st.sampled_from(["answer", "program_run", "job_get", "jobs_get", "job_cancel"]))
    def a_request_will_get_no_answer(self, method):
        self.world.faults.setdefault(method, []).append(OUTAGE)

    @rule()
    def the_session_closes(self):
        if self.session is not None:
            self.session.close()

    @rule()
    def the_disk_fails_or_recovers(self):
        self.world.disk_works = not self.world.disk_works

    @rule(steps=st.integers(0, 12))
    def the_process_will_die(self, steps):
        self.world.steps_left = steps

    @rule(with_service=st.booleans())
    def restart(self, with_service):
        """Lose the process, and load the file in a new one."""
        world, self.job = self.world, None
        self.lost_with_their_process |= world.unsaved
        world.steps_left, self.follows = float("inf"), False
        while self.job is None:
            try:
                self.job = ICZNEJob.load(self.path, Service(world) if with_service else None)
            except ValueError as error:
                if with_service or "service=" not in str(error):
                    raise
                with_service = True
            except (IBMRuntimeError, RequestsApiError):  # The user tries again after an outage.
                continue

    # What the user does.

    @rule()
    def result(self):
        read, self.world.unsaved = self.world.unsaved, set()
        self.attempt(self.job.result)
        if self.follows and self.world.disk_works and self.world.unsaved:
            saved = {each.job_id for each in read_run(self.path).jobs if each.sampled}
            completed = {k for k in self.world.unsaved if self.world.jobs[k]["end"] == "COMPLETED"}
            assert completed <= saved
        self.world.unsaved |= read

    @rule(with_mode=st.booleans())
    def resume(self, with_mode):
        self.attempt(lambda: self.job.resume(Service(self.world).backend() if with_mode else None))

    @rule()
    def cancel(self):
        if self.attempt(self.job.cancel):
            assert not self.world.queued()

    @rule(follow=st.booleans())
    def save(self, follow):
        with suppress(OSError):
            self.attempt(lambda: self.job.save(self.path, follow=follow))

    # What must hold.

    @invariant()
    def no_row_is_billed_twice(self):
        by_rows = defaultdict(list)
        for key, each in self.world.jobs.items():
            # Private results that a process had read, and had not written when it died, are gone.
            gone = each["private"] and key in self.lost_with_their_process
            if each["status"] in ("QUEUED", "COMPLETED") and not gone:
                items = each["program"].items
                by_rows[b"".join(item.circuit_arguments.tobytes() for item in items)].append(key)
        assert all(len(keys) == 1 for keys in by_rows.values()), list(by_rows.values())

    @invariant()
    def the_cap_holds(self):
        world = self.world
        billed = sum(
            each["seconds"] for each in world.jobs.values() if each["status"] == each["end"]
        )
        if self.cap is not None:
            promised = sum(world.jobs[key]["max_execution_time"] for key in world.queued())
            assert billed + promised <= self.cap

    def follow_the_advice(self):
        """Return the result that a user gets who does what each error says."""
        for _ in range(12):
            Clock.now += 60
            try:
                return self.job.result()
            except (StillQueued, IBMRuntimeError, RequestsApiError):  # From before the calm.
                continue
            except ICZNEJobError as error:
                advice = str(error)
            with suppress(ICZNEJobError):
                if "service=" in advice:
                    self.restart(with_service=True)
                elif more := re.search(r"resume\(max_qpu_seconds=(\d+)\)", advice):
                    self.cap = int(more[1])
                    self.job.resume(max_qpu_seconds=self.cap)
                else:
                    assert re.search(r"job\.resume\((mode)?\)", advice), advice
                    self.job.resume(Service(self.world).backend() if "(mode)" in advice else None)
        raise AssertionError(f"The advice leads nowhere: {advice}")

    def teardown(self):
        try:
            if self.job is not None:
                world = self.world
                world.faults, world.hold, world.disk_works = {}, False, True
                world.steps_left = float("inf")
                world.release()
                data = self.follow_the_advice()[0].data
                assert data.stds.max() < 0.2
                assert all(abs(data.evs - EXACT) < 5 * data.stds + 1e-6)
                self.no_row_is_billed_twice()
                self.the_cap_holds()
        finally:
            self.patches.undo()
            shutil.rmtree(self.folder)


@pytest.mark.parametrize("examples", [10, pytest.param(70, marks=pytest.mark.slow)])
def test_any_mix_of_failures_ends_in_a_result_that_is_paid_for_once(server, examples):
    with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
        chosen = settings(max_examples=examples, stateful_step_count=20)
        run_state_machine_as_test(Recovery, settings=chosen)
