"""The ready function under the real qiskit-serverless package, offline."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ADAPTIVE, BELL_PUB, assert_close, assert_narrow, isa_bell
from pages import run_page
from qiskit.circuit import Parameter
from qiskit.primitives import PrimitiveResult
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from service import Server, Service

from qiskit_iczne import ICZNEEstimator, ICZNEJob, serverless

OPTIONS = {"seed": 2, "default_shots": 1024, "num_twirls": 4}


@pytest.fixture
def package(monkeypatch):
    monkeypatch.delenv("ENV_JOB_GATEWAY_TOKEN", raising=False)  # Without it, nothing is sent.
    return pytest.importorskip("qiskit_serverless", "0.37")


def run_offline(working_dir, entrypoint, arguments):
    """Run the entry point as the gateway's worker does, with nothing of ours on its path."""
    from qiskit_serverless.serializers import program_serializers as codec

    paths = {"ARGUMENTS_PATH": f"{working_dir}/in.json", "RESULTS_PATH": f"{working_dir}/out.json"}
    with open(paths["ARGUMENTS_PATH"], "w", encoding="utf-8") as file:
        json.dump(arguments, file, cls=codec.QiskitObjectsEncoder)
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | paths
    subprocess.run([sys.executable, entrypoint], cwd=working_dir, env=env, check=True)
    with open(paths["RESULTS_PATH"], encoding="utf-8") as file:
        return json.load(file, cls=codec.QiskitObjectsDecoder)


def test_every_field_survives(package, tmp_path):
    circuit = isa_bell()
    circuit.rz(Parameter("a"), 0)
    circuit.metadata = {"step": 1}
    pubs = [
        (circuit, [[SparsePauliOp("IIIXX"), {"III00": 1}]], np.array([[[0.0]], [[1.0]]])),
        (isa_bell(), "IIIZZ", None, 0.05),
        (isa_bell(), "IIIII"),
    ]
    folder, kept = serverless.assemble_working_dir(tmp_path / "function"), str(tmp_path / "run")
    arguments = {"pubs": pubs, "backend_name": "fake_manila", "options": OPTIONS, "save_to": kept}
    remote = run_offline(folder, serverless.ENTRYPOINT, arguments)
    assert isinstance(remote, PrimitiveResult)
    for expected in (ICZNEJob.load(kept), ICZNEEstimator(FakeManilaV2(), OPTIONS).run(pubs)):
        for first, second in zip(remote, expected.result(), strict=True):
            assert (first.metadata, first.data.shape) == (second.metadata, second.data.shape)
            for name, values in second.data.items():
                np.testing.assert_array_equal(first.data[name], values, strict=True)


def test_stages_are_reported_and_a_lost_result_raises(package, monkeypatch):
    server, stages = Server(), []
    server.hold = True

    def update_status(stage):
        stages.append(stage)
        for job in server.jobs.values():
            job["status"] = "RUNNING" if stage == "WAITING_QPU" else "COMPLETED"
        raise ConnectionError("The gateway is down.")

    arguments = {"pubs": [(isa_bell(), "IIIZZ")], "backend_name": "ibm_x", "options": OPTIONS}
    monkeypatch.setattr(package, "get_runtime_service", lambda: Service(server))
    monkeypatch.setattr(package, "update_status", update_status)
    monkeypatch.setattr(package, "get_arguments", lambda: arguments)
    monkeypatch.setattr(package, "save_result", lambda result: False)
    with pytest.raises(RuntimeError, match="could not save"):
        serverless.main()
    assert stages == ["OPTIMIZING_HARDWARE", "WAITING_QPU", "EXECUTING_QPU", "POST_PROCESSING"]
    with pytest.raises(ValueError, match="no fake backend"):
        serverless.run_function([], "fake_atlantis")


def test_the_manuals_page(package, monkeypatch, tmp_path):
    class Client:
        def upload(self, function):
            def run(**arguments):
                result = run_offline(function.working_dir, function.entrypoint, arguments)
                return SimpleNamespace(result=lambda: result)

            return SimpleNamespace(run=run)

    monkeypatch.setattr(package, "IBMServerlessClient", Client)
    monkeypatch.chdir(tmp_path)
    data = run_page("docs/serverless.md")["result"][0].data
    assert_narrow(data.stds)
    assert data.evs == pytest.approx(1, abs=4 * data.stds)


def test_the_working_dir_is_refreshed_but_a_checkout_is_never_touched(tmp_path):
    folder = serverless.assemble_working_dir(tmp_path / "function")
    (folder / "mine.txt").touch()
    (folder / "qiskit_iczne" / "stale.py").touch()
    serverless.assemble_working_dir(folder)
    assert (folder / "mine.txt").exists()
    assert (folder / "qiskit_iczne" / "estimator.py").exists()
    assert not (folder / "qiskit_iczne" / "stale.py").exists()
    (tmp_path / "qiskit_iczne").mkdir()
    with pytest.raises(ValueError, match="Choose a new folder"):
        serverless.assemble_working_dir(tmp_path)


def test_the_function_outlasts_an_outage_and_saves_each_round(
    server, backend, monkeypatch, tmp_path
):
    monkeypatch.setattr(serverless, "_backend", lambda *_: backend)
    monkeypatch.setattr(serverless, "_report", lambda stage: None)
    path, saved, accept = tmp_path / "run", [], server.program_run

    def look_at_the_file(**request):
        if server.jobs:
            saved.append(ICZNEJob.load(path, Service(server)).sampler_job_ids)
        else:
            server.hold = True
        return accept(**request)

    def poll(job_id, real=server.job_get, **options):
        if path.exists() and server.hold:  # The outage begins once the function has saved.
            server.hold = False
            server.faults["job_get"] = [RequestsApiError("Down.", 503) for _ in range(20)]
            server.release()
        return real(job_id, **options)

    server.program_run, server.job_get = look_at_the_file, poll
    options = ADAPTIVE | {"default_precision": 0.005}
    result = serverless.run_function([BELL_PUB], "ibm_stand_in", options, save_to=str(path))
    assert_close(result[0].data, [1, 0])
    assert saved
    assert saved == [list(server.jobs)[: count + 1] for count in range(len(saved))]
