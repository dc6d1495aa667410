"""An in-process stand-in for IBM's service, behind Runtime's real client classes.

It replaces only the HTTP client, and opens no connection. It decodes the payload that Runtime
encodes, and behaves as IBM's guides say: it runs a job shot by shot across its rows, enforces the
ISA and the limits on executions, instructions, time, size and rate, and injects the real errors.
It also enforces the rules for dynamic circuits, with a count of broadcasts of its own.
"""

import json
import math
import threading
import time
from collections import Counter
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from ibm_quantum_schemas.executor.version_2_0 import QuantumProgramResultModel, models
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

INSTANCE = "crn:stand-in"
CONVERTER = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "rx": 2, "barrier": 0}
INSTRUCTIONS |= {"measure": 10, "reset": 17}
INIT, JOB_SECONDS, SHOT_OVERHEAD, LONGEST_JOB = 50, 2.0, 100e-6, 10_800
SUBMISSIONS_A_MINUTE, RAN_TOO_LONG = 5, 1305


class Clock:
    """The service's time. It passes when the client pauses, which conftest.py makes instant."""

    now = 0.0

    @classmethod
    def pause(cls, seconds):
        cls.now += seconds
        time.sleep(min(seconds, 0.002))


def _without_branches(circuit):
    """Qiskit gives an if no duration."""
    plain = circuit.copy()
    if circuit.has_control_flow_op():
        plain.data = [step for step in circuit.data if not step.is_control_flow()]
    return plain


def _for_aer(circuit):
    """Aer knows measure_2 and reset_2 only as measure and reset."""
    plain = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name.startswith(("measure_", "reset_")):
            if step.clbits:
                plain.measure(step.qubits, step.clbits)
            if "reset" in step.name:
                plain.reset(step.qubits)
        else:
            plain.append(step, copy=False)
    return plain


def _steps(circuit, qubits):
    """Yield each instruction, those in branches too, with its qubits and its depth."""
    for step in circuit.data:
        own = tuple(qubits[circuit.find_bit(qubit).index] for qubit in step.qubits)
        yield step, own, 0
        for block in step.operation.blocks if step.is_control_flow() else ():
            yield from ((inner, on, depth + 1) for inner, on, depth in _steps(block, own))


def _operands(condition):
    """Return the bits of each operand of a condition, and the names of its operators."""
    if isinstance(condition, tuple | expr.Var):
        bits = condition[0] if isinstance(condition, tuple) else condition.var
        return [[bits] if isinstance(bits, Clbit) else list(bits)], set()
    if isinstance(condition, expr.Index) and isinstance(condition.index, expr.Value):
        return [[condition.target.var[condition.index.value]]], set()
    found, operators = [], {condition.op.name} if hasattr(condition, "op") else set()
    for name in ("left", "right", "operand", "target", "index"):
        if hasattr(condition, name):
            inner, more = _operands(getattr(condition, name))
            found, operators = found + inner, operators | more
    return found, operators


def broadcast_widths(circuit):
    """Return the bits of each broadcast: of each distinct choice of readings that is tested."""
    readings, tested = Counter(), set()
    for step in circuit.data:
        if step.name == "if_else":
            operands = _operands(step.operation.condition)[0]
            tested.add(frozenset((bit, readings[bit]) for bits in operands for bit in bits))
        else:
            readings.update(step.clbits)
    return [len(bits) for bits in tested if bits]


def _dynamic_refusal(step, depth):
    if step.name in ("for_loop", "while_loop", "switch_case"):
        return f"{step.name} is not supported."
    if depth and step.name.startswith(("if_else", "measure", "reset")):
        return f"{step.name} is not supported inside a conditional."
    if step.name == "if_else":
        operands, operators = _operands(step.operation.condition)
        if any(len(bits) > 32 for bits in operands):
            return "An operand has more than 32 bits."
        if operators & {"ADD", "SUB", "MUL", "DIV", "NEGATE"}:
            return "Arithmetic is not supported."
    return None


class Server:
    """The API client's methods.

    Attributes:
        hold: New jobs stay queued until `release`.
        faults: For a method's name, a list with an exception or None for each coming call.
        failures: For a job's number, the reason it fails with.
        unlisted: So many coming listings miss the newest job.
        burst: ``(start, end, noise_model)``: the noise between these shares of each job's time.
        slowness: The device takes this multiple of the time that IBM's formula gives.
        rounds_up: Whether charges are rounded up to whole seconds.
        repeats: So many coming submissions make two jobs, as when Runtime repeats a request.
        open_plan: Sessions are refused, and batches are not.

    The faults of ``"answer"`` strike after a job has been accepted.
    """

    _instance = INSTANCE

    def __init__(self, device=FakeManilaV2, noise_model=None):
        self.device, self.noise_model = device(), noise_model
        self.jobs, self.sessions, self.faults, self.failures = {}, {}, {}, {}
        self.hold, self.max_executions, self.max_instructions = False, 10_000_000, 26_800_000
        self.max_bytes, self.max_broadcasts, self.submitted = 300_000_000, 2400, []
        self.unlisted, self.burst, self.open_plan = 0, None, False
        self.slowness, self.rounds_up, self.repeats = 1.0, False, 0
        self._numbers, self._lock = count(), threading.Lock()

    def _fault(self, method):
        if self.faults.get(method) and (error := self.faults[method].pop(0)):
            raise error

    def _file(self, name):
        return json.loads(Path(self.device.dirname, name).read_text())

    def backend_configuration(self, backend_name, **_):
        return self._file(self.device.conf_filename) | {"backend_name": backend_name}

    def backend_properties(self, name, **_):
        return self._file(self.device.props_filename)

    def backend_status(self, name):
        status = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return status | {"backend_name": name, "backend_version": "1"}

    def create_session(self, backend, instance, max_time, mode, **_):
        if self.open_plan and mode == "dedicated":
            raise RequestsApiError("Sessions are not available on the Open Plan.", 400)
        key = f"session-{len(self.sessions)}"
        self.sessions[key] = {"id": key, "backend_name": backend, "mode": mode, "state": "open"}
        return self.sessions[key]

    def session_details(self, key):
        return self.sessions[key]

    def close_session(self, key):
        self.sessions[key]["state"] = "closed"

    def _seconds(self, program, options):
        """The QPU time of a job."""
        target, total = self.device.target, JOB_SECONDS
        pause = options.execution.rep_delay or self.device.configuration().default_rep_delay
        for item in program.items:
            length = _without_branches(item.circuit).estimate_duration(target)
            total += program.shots * item.size() * (pause + SHOT_OVERHEAD + length)
        return total * self.slowness

    def _refusal(self, program, options):
        target, load = self.device.target, Counter()
        low, high = self.device.configuration().rep_delay_range
        if not low <= (options.execution.rep_delay or low) <= high:
            return "The rep_delay is out of range."
        for item in program.items:
            bound = item.circuit.assign_parameters(item.circuit_arguments[0])
            load.update(dict.fromkeys(range(bound.num_qubits), item.size() * INIT))
            for step, qubits, depth in _steps(bound, range(bound.num_qubits)):
                if refusal := _dynamic_refusal(step, depth):
                    return refusal
                angles = None if step.is_control_flow() else step.params
                native = target.instruction_supported(step.name, qubits, parameters=angles)
                if step.name != "barrier" and not native:
                    return f"{step.name} on {qubits} is not supported by the target."
                each = INSTRUCTIONS.get(step.name.partition("_")[0], 5)  # measure_2 is a measure.
                load.update(dict.fromkeys(qubits, item.size() * each))
        circuits = [item.circuit for item in program.items]
        asked = (program.passthrough_data or {}).get("post_processor", {}).get("options", {})
        if asked.get("dynamical_decoupling", {}).get("enable") and any(
            circuit.has_control_flow_op() for circuit in circuits
        ):
            return "Dynamical decoupling is not compatible with dynamic circuits."
        # The memory holds 2,400 broadcasts of one bit, or 300 of 60 bits.
        widths = [width for circuit in circuits for width in broadcast_widths(circuit)]
        if sum((52 + 7 * width) / 59 for width in widths) > self.max_broadcasts:
            return "The job has too many broadcasts."
        if program.shots * sum(item.size() for item in program.items) > self.max_executions:
            return "The job has too many executions."
        if max(load.values()) > self.max_instructions:
            return "The job has too many instructions."
        return None

    def program_run(self, *, backend_name, params, session_id, **request):
        if self.repeats:
            self.repeats -= 1
            self._accept(backend_name, params, session_id, request)
        return self._accept(backend_name, params, session_id, request)

    def _accept(self, backend_name, params, session_id, request):
        self._fault("program_run")
        if session_id and self.sessions[session_id]["state"] == "closed":
            raise RequestsApiError("The session is closed.", 409)
        text = json.dumps(params)
        if len(text) > self.max_bytes:
            raise RequestsApiError("The payload is too large.", 413)
        model = CONVERTER.model.model_validate_json(text)
        program, options = CONVERTER.decoder(model)  # A program has one number of shots.
        with self._lock:
            if sum(Clock.now - then < 60 for then in self.submitted) >= SUBMISSIONS_A_MINUTE:
                raise RequestsApiError("Too many requests.", 429)
            self.submitted.append(Clock.now)
            number = next(self._numbers)
            job = request | {
                "backend": backend_name,
                "session_id": session_id,
                "model": model.quantum_program,
                "program": program,
                "options": options,
                "bytes": len(text),
                "status": "QUEUED",
                "end": "COMPLETED",
                "reason": self.failures.get(number) or self._refusal(program, options),
                "seconds": 0,
                "seed": number,
            }
            allowed = min(request["max_execution_time"] or LONGEST_JOB, LONGEST_JOB)
            if job["reason"]:
                job["end"] = "FAILED"
            elif not backend_name.startswith("mock"):
                job["seconds"] = self._seconds(program, options)
            if job["seconds"] > allowed:  # Billed, with no results.
                job |= {"end": "CANCELLED", "reason": "Ran too long.", "seconds": allowed}
            self.jobs[f"job-{number}"] = job | {"status": "QUEUED" if self.hold else job["end"]}
        self._fault("answer")
        return {"id": f"job-{number}", "backend": backend_name}

    def release(self, *keys):
        for key in keys or list(self.jobs):
            if self.jobs[key]["status"] == "QUEUED":
                self.jobs[key]["status"] = self.jobs[key]["end"]

    def _describe(self, job_id):
        job = self.jobs[job_id]
        state = {"status": job["status"], "reason": job["status"] == job["end"] and job["reason"]}
        if job["status"] == job["end"] == "CANCELLED":
            state["reason_code"] = RAN_TOO_LONG
        about = {"id": job_id, "backend": job["backend"], "session_id": job["session_id"]}
        about |= {"tags": job["job_tags"], "private": job["private"]}
        about["estimated_running_time_seconds"] = job.get("seconds")
        return about | {"state": state, "program": {"id": "executor"}}

    def job_get(self, job_id, **_):
        self._fault("job_get")
        return self._describe(job_id)

    def jobs_get(self, job_tags, **_):
        self._fault("jobs_get")
        listed = list(self.jobs)[: -1 if self.unlisted else None]
        self.unlisted = max(self.unlisted - 1, 0)
        found = [key for key in listed if set(job_tags) <= set(self.jobs[key]["job_tags"])]
        return {"jobs": list(map(self._describe, found)), "count": len(found)}

    def job_cancel(self, job_id):
        self._fault("job_cancel")
        if self.jobs[job_id]["status"] != "QUEUED":
            raise RequestsApiError("The job has ended.", 409)
        self.jobs[job_id]["status"] = "CANCELLED"

    def job_metadata(self, job_id):
        job = self.jobs[job_id]
        seconds = job["seconds"] * (job["status"] == job["end"])
        seconds = math.ceil(seconds) if self.rounds_up else seconds
        stages = ["created", "running", "finished"][: 3 if job["status"] == job["end"] else 1]
        times = {s: f"2026-01-01T00:{job['seed']:02}:0{i}Z" for i, s in enumerate(stages)}
        usage = {"status": "complete", "qpu_charge_time_seconds": seconds}
        return {"usage": usage, "timestamps": times}

    def job_logs(self, job_id):
        return f"The log of {job_id}."

    def update_tags(self, job_id, tags):
        self.jobs[job_id]["job_tags"] = tags
        return SimpleNamespace(status_code=204)

    def job_results(self, job_id):
        self._fault("job_results")
        job = self.jobs[job_id]
        if job["status"] != "COMPLETED":
            return ""
        with self._lock:
            if job["private"] and job.get("read"):
                raise RequestsApiError("The results of a private job were deleted.", 404)
            if "results" not in job:
                job["results"] = self._execute(job)
            job["read"] = True
        return job["results"]

    def _sample(self, job, noise_model):
        """Return each item's bits, shape (rows, shots, clbits)."""
        items, shots = job["program"].items, job["program"].shots
        binds = [dict(zip(i.circuit.parameters, i.circuit_arguments.T, strict=True)) for i in items]
        simulator = AerSimulator(method="density_matrix", noise_model=noise_model)
        run = simulator.run(
            [_for_aer(item.circuit) for item in items],
            parameter_binds=binds,
            shots=shots,
            memory=True,
            seed_simulator=10**9 * job["seed"],
        )
        rows, data = iter(run.result().results), []
        for item in items:
            width = item.circuit.num_clbits
            texts = [text for _ in range(item.size()) for text in next(rows).data.memory]
            digits = "".join(f"{int(text, 16):0{width}b}"[::-1] for text in texts)
            bits = np.frombuffer(digits.encode(), np.uint8) == ord("1")
            data.append(bits.reshape(item.size(), shots, width))
        return data

    def _execute(self, job):
        samples = self._sample(job, self.noise_model)
        if self.burst:  # Shot 0 of every row runs first, so a stretch of time is one of shots.
            start, end, noise_model = self.burst
            shots = slice(*(round(share * job["program"].shots) for share in (start, end)))
            for bits, worse in zip(samples, self._sample(job, noise_model), strict=True):
                bits[:, shots] = worse[:, shots]
        data = [
            {
                "results": {
                    register.name: models.CompressedTensorModel.from_numpy(
                        bits[..., [item.circuit.find_bit(bit).index for bit in register]]
                    )
                    for register in item.circuit.cregs
                },
                "metadata": {},
            }
            for item, bits in zip(job["program"].items, samples, strict=True)
        ]
        return QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": []},
            passthrough_data=job["model"].passthrough_data,
            semantic_role=job["model"].semantic_role,
        ).model_dump_json()


class Service(QiskitRuntimeService):
    """Runtime's service, logged in to a `Server`."""

    def __init__(self, server):
        self._channel, self._active_api_client = "ibm_quantum_platform", server
        self._api_clients, self._backend_configs = {INSTANCE: server}, {}
        self._backend_instance_groups, self._backends_info_per_instance = [], {}

    def usage(self):
        return {}

    def backend(self, name="ibm_stand_in", use_fractional_gates=False, calibration_id=None, **_):
        return self._create_backend_obj(name, INSTANCE, use_fractional_gates, calibration_id)

    def least_busy(self, **_):
        return self.backend()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
