"""The iczne command."""

import codecs
import io
import json
import subprocess
import sys

import pytest
import qiskit_ibm_runtime
from helpers import BELL_PUB, SMALL
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from service import Service

from qiskit_iczne import ICZNEEstimator, ICZNEJob
from qiskit_iczne.command.exact import count_branchings
from qiskit_iczne.command.main import main

GHZ = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[3];\nh q[0];\ncx q[0],q[1];\ncx q[1],q[2];\n'
RUN = "run ghz.qasm --observable XXX --shots 3000"
REAL = f"{RUN} --device ibm_stand_in"


@pytest.fixture
def iczne(tmp_path, monkeypatch, capsys, server):
    """Run a command line, and return its status, its output and its lines on standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: Service(server))
    (tmp_path / "ghz.qasm").write_text(GHZ)

    def call(line, typed=""):
        monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        return status, printed.out, printed.err.splitlines()

    return call


def assert_right(values, exact):
    assert len(values) == len(exact)
    for value, expected in zip(values, exact, strict=True):
        assert value["reliable"]
        assert abs(value["mitigated"] - expected) < 4 * value["std"] < 0.3


def test_several_observables_are_run_saved_drawn_and_shown(iczne, tmp_path):
    line = (
        "run ghz.qasm --observable XXX YYX --observable 111 --save run.iczne --plot fit.png --json"
    )
    status, out, err = iczne(line)
    report = json.loads(out)
    assert (status, err, report["device"], report["simulated"]) == (0, [], "fake_manila", True)
    assert [value["exact"] for value in report["values"]] == pytest.approx([1, -1, 0.5])
    assert_right(report["values"], [1, -1, 0.5])
    assert 0.6 < report["values"][0]["unmitigated"] < 0.9
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    shown = json.loads(iczne("show run.iczne --json")[1])
    for value in report["values"]:
        del value["exact"], value["unmitigated"]
    assert shown == report
    text = iczne("show run.iczne")[1]
    assert f"mitigated    {report['values'][1]['mitigated']:.4f} +/- " in text
    assert "observable   YYX" in text
    assert iczne("resume run.iczne")[1] == text


def test_a_flag_is_printed_with_advice_in_the_commands_terms(iczne):
    status, out, _ = iczne("run ghz.qasm --observable XXX --shots 40")
    assert status == 0
    assert "(not reliable: too_few_shots)" in out
    assert "a larger --shots" in out


def test_a_file_with_a_byte_order_mark_and_windows_lines_gives_the_same(iczne, tmp_path):
    plain = iczne(RUN)
    (tmp_path / "ghz.qasm").write_bytes(codecs.BOM_UTF8 + GHZ.replace("\n", "\r\n").encode())
    assert iczne(RUN) == plain
    assert "exact        1.0000" in plain[1]


def test_a_block_comment_separates_words(iczne, tmp_path):
    plain = iczne(RUN)
    (tmp_path / "ghz.qasm").write_text(GHZ.replace("qreg q", "qreg/* three qubits */q"))
    assert iczne(RUN) == plain


def test_measurements_inside_an_if_count_towards_the_work_of_an_exact_value():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.reset([0, 1])
    with otherwise:
        circuit.measure(1, 0)
    assert count_branchings(circuit) == 3


@pytest.mark.parametrize("typed", ["", "n\n", "\n"])
def test_a_real_device_shows_the_cost_and_sends_nothing_without_a_yes(iczne, server, typed):
    status, out, err = iczne(REAL, typed)
    assert (status, out, server.jobs) == (1, "", {})
    assert any("estimated QPU time" in line for line in err)


@pytest.mark.parametrize(("flag", "typed"), [("", "y\n"), ("--yes", "")])
def test_a_real_device_is_billed_what_was_shown_and_no_more(iczne, server, tmp_path, flag, typed):
    status, out, err = iczne(f"{REAL} --json {flag}", typed)
    report, (job,) = json.loads(out), server.jobs.values()
    assert (status, report["simulated"]) == (0, False)
    assert_right(report["values"], [1])
    assert "unmitigated" not in report["values"][0]
    assert f"  estimated QPU time: {job['seconds']:.0f} s" in err
    (path,) = tmp_path.glob("ghz-*.iczne")
    cost = json.loads(iczne(f"show {path.name} --json")[1])["cost"]
    assert cost["charged_qpu_seconds"] == pytest.approx(job["seconds"], abs=0.01)


def test_a_cap_is_spent_or_refuses_the_shots(iczne, server):
    line = "run ghz.qasm --observable XXX --device ibm_stand_in --yes --max-qpu-seconds 6"
    status, _, err = iczne(f"{line} --shots 100000")
    assert (status, len(err), server.jobs) == (1, 1, {})
    assert "--max-qpu-seconds 6" in err[0]
    assert iczne(line)[0] == 0
    assert 4 < server.jobs["job-0"]["seconds"] <= 0.8 * 6


def test_a_failed_run_is_shown_and_resumed(iczne, server):
    server.failures[0] = "Internal error."
    status, _, err = iczne(f"{REAL} --yes --save run.iczne")
    assert status == 1
    assert all(part in err[-1] for part in ("Internal error.", "iczne resume", "run.iczne"))
    assert "state        failed" in iczne("show run.iczne")[1]
    assert len(server.jobs) == 1
    assert_right(json.loads(iczne("resume run.iczne --json")[1])["values"], [1])
    assert "state        finished" in iczne("show run.iczne")[1]
    assert len(server.jobs) == 2


def test_a_queued_run_of_the_library_is_collected_without_a_new_job(iczne, server, backend):
    server.hold = True
    ICZNEEstimator(backend, SMALL).run([BELL_PUB]).save("run.iczne")
    assert "state        submitted" in iczne("show run.iczne")[1]
    server.release()
    assert_right(json.loads(iczne("resume run.iczne --json")[1])["values"], [1, 0])
    assert len(server.jobs) == 1


def test_a_simulated_run_that_was_cut_off_is_resumed(iczne):
    job = ICZNEEstimator(FakeManilaV2(), {"seed": 0}).run([BELL_PUB])
    job._run.save("run.iczne", follow=False)  # Unlike job.save, this does not wait for samples.
    assert "state        unfinished" in iczne("show run.iczne")[1]
    assert_right(json.loads(iczne("resume run.iczne --json")[1])["values"], [1, 0])
    assert ICZNEJob.load("run.iczne").done()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required"),
        ("run ghz.qasm", "--observable"),
        ("run missing.qasm --observable Z", "missing.qasm: No such file"),
        ("run . --observable Z", "directory"),
        ("run ghz.qasm --observable ZZ", "needs 3 letters"),
        ("run ghz.qasm --observable ZZQ", "not 'ZZQ'"),
        (f"{RUN} --device torino", "no fake backend 'torino'"),
        (f"{RUN} --device fake_armonk", "has 3 qubits"),
        (f"{RUN} --shots 0", "from 1 up"),
        (f"{RUN} --shots 2", "--shots 2"),
        (f"{RUN} --max-qpu-seconds nan", "positive number"),
        (f"{REAL} --yes --save missing/run.iczne", "Cannot write"),
        (f"{REAL} --yes --save ghz.qasm", "own file"),
        (f"{REAL} --yes --plot fit.txt", ".png"),
        (f"{REAL} --yes --save both.png --plot both.png", "the file of --save"),
        ("show ghz.qasm", "not a saved IC-ZNE run"),
        ("resume missing.iczne", "No such file"),
    ],
)
def test_an_error_is_one_line_and_costs_nothing(iczne, server, line, words):
    status, out, err = iczne(line)
    assert (status > 0, out, len(err), server.jobs) == (True, "", 1, {})
    assert err[0].startswith("iczne: error: ")
    assert words in err[0]


def test_the_package_runs_as_the_command():
    command = [sys.executable, "-m", "qiskit_iczne", "show", "missing.iczne"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr == "iczne: error: missing.iczne: No such file or directory.\n"
