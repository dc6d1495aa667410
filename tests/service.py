"""An in-process stand-in for IBM's service, behind Runtime's real client classes.

It replaces only the HTTP client. It decodes the payload that Runtime encodes, enforces the ISA and
the job limits, samples without noise, and injects faults. It opens no connection.
"""

import json
import threading
from collections import Counter
from itertools import count
from pathlib import Path

import numpy as np
from ibm_quantum_schemas.executor.version_2_0 import QuantumProgramResultModel, models
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

INSTANCE = "crn:stand-in"
CONVERTER = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "rx": 2, "measure": 10, "barrier": 0}


class Server:
    """The API client's methods.

    Attributes:
        hold: New jobs stay queued until `release`.
        faults: For a method's name, a list with an exception or None for each coming call.
        failures: For a job's number, the reason it fails with.
    """

    _instance = INSTANCE

    def __init__(self, device=FakeManilaV2, noise_model=None):
        self.device, self.noise_model = device(), noise_model
        self.jobs, self.sessions, self.faults, self.failures = {}, {}, {}, {}
        self.hold, self.max_executions, self.max_instructions = False, 10_000_000, 26_800_000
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
        key = f"session-{len(self.sessions)}"
        self.sessions[key] = {"id": key, "backend_name": backend, "mode": mode, "state": "open"}
        return self.sessions[key]

    def session_details(self, key):
        return self.sessions[key]

    def close_session(self, key):
        self.sessions[key]["state"] = "closed"

    def _refusal(self, program):
        target, load = self.device.target, Counter()
        for item in program.items:
            bound = item.circuit.assign_parameters(item.circuit_arguments[0])
            for step in bound.data:
                qubits = tuple(bound.find_bit(q).index for q in step.qubits)
                native = target.instruction_supported(step.name, qubits, parameters=step.params)
                if step.name != "barrier" and not native:
                    return f"{step.name} on {qubits} is not supported by the target."
                load.update(dict.fromkeys(qubits, item.size() * INSTRUCTIONS.get(step.name, 5)))
        if program.shots * sum(item.size() for item in program.items) > self.max_executions:
            return "The job has too many executions."
        if max(load.values()) > self.max_instructions:
            return "The job has too many instructions."
        return None

    def program_run(self, *, backend_name, params, session_id, **request):
        self._fault("program_run")
        if session_id and self.sessions[session_id]["state"] == "closed":
            raise RequestsApiError("The session is closed.", 409)
        model = CONVERTER.model.model_validate_json(json.dumps(params))
        program, options = CONVERTER.decoder(model)  # A program has one number of shots.
        with self._lock:
            number = next(self._numbers)
            reason = self.failures.get(number) or self._refusal(program)
            self.jobs[f"job-{number}"] = request | {
                "backend": backend_name,
                "session_id": session_id,
                "model": model.quantum_program,
                "program": program,
                "options": options,
                "status": "QUEUED" if self.hold else "FAILED" if reason else "COMPLETED",
                "reason": reason,
                "seed": number,
            }
        return {"id": f"job-{number}", "backend": backend_name}

    def release(self, *keys):
        for key in keys or list(self.jobs):
            if self.jobs[key]["status"] == "QUEUED":
                self.jobs[key]["status"] = "FAILED" if self.jobs[key]["reason"] else "COMPLETED"

    def job_get(self, job_id, **_):
        self._fault("job_get")
        job = self.jobs[job_id]
        state = {"status": job["status"], "reason": job["status"] == "FAILED" and job["reason"]}
        about = {"id": job_id, "backend": job["backend"], "session_id": job["session_id"]}
        return about | {"state": state, "program": {"id": "executor"}}

    def job_cancel(self, job_id):
        self._fault("job_cancel")
        if self.jobs[job_id]["status"] != "QUEUED":
            raise RequestsApiError("The job has ended.", 409)
        self.jobs[job_id]["status"] = "CANCELLED"

    def job_metadata(self, job_id):
        seconds = 3 * (self.jobs[job_id]["status"] == "COMPLETED")
        return {"usage": {"status": "complete", "qpu_charge_time_seconds": seconds}}

    def job_results(self, job_id):
        self._fault("job_results")
        job = self.jobs[job_id]
        if job["status"] != "COMPLETED":
            return ""
        if "results" not in job:
            job["results"] = self._execute(job)
        return job["results"]

    def _execute(self, job):
        items, shots = job["program"].items, job["program"].shots
        binds = [dict(zip(i.circuit.parameters, i.circuit_arguments.T, strict=True)) for i in items]
        simulator = AerSimulator(method="density_matrix", noise_model=self.noise_model)
        run = simulator.run(
            [item.circuit for item in items],
            parameter_binds=binds,
            shots=shots,
            memory=True,
            seed_simulator=10**9 * job["seed"],
        )
        rows, data = iter(run.result().results), []
        for item in items:
            numbers = [[int(m, 16) for m in next(rows).data.memory] for _ in range(item.size())]
            bits = np.array(numbers)[..., None] >> np.arange(item.circuit.num_clbits) & 1
            tensor = models.CompressedTensorModel.from_numpy(bits.astype(bool))
            data.append({"results": {item.circuit.cregs[0].name: tensor}, "metadata": {}})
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

    def backend(self, name="ibm_stand_in", use_fractional_gates=False, **_):
        return self._create_backend_obj(name, INSTANCE, use_fractional_gates)
