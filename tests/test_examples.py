import codecs
import re
import runpy
import sys

import mitigate_qasm
import pytest
from helpers import MAX_STD, assert_narrow
from pages import ROOT

SHARED = ROOT.parent / "shared" / "circuits"
QASM2 = """// Grüße: a Bell pair
OPENQASM 2.0;
include "qelib1.inc";
qreg q[3];
creg c[3];
h q[0];
cx q[0], q[2];
x q[1];
barrier q;
measure q -> c;
"""
QASM3 = """OPENQASM 3.0;
include "stdgates.inc";
/* A Bell pair */
qubit[3] q;
bit[3] c;
h q[0];
cx q[0], q[2];
x q[1];
c = measure q;
"""


def printed(capsys):
    lines = re.findall(r"^(\w+) +(-?\d\S*)(?: \+/- (\S+))?", capsys.readouterr().out, re.MULTILINE)
    return {name: (float(value), float(std or 0)) for name, value, std in lines}


def assert_mitigated(values, max_std=MAX_STD):
    (exact, _), (mitigated, std) = values["exact"], values["mitigated"]
    assert_narrow(std, max_std)
    assert abs(mitigated - exact) < 4 * std + 1e-4
    return abs(mitigated - exact), abs(values["unmitigated"][0] - exact)


@pytest.mark.slow
@pytest.mark.parametrize("script", ["quickstart.py", "vqe_h2.py"])
def test_scripts_beat_no_mitigation(script, capsys):
    runpy.run_path(str(ROOT / "examples" / script))
    ours, raw = assert_mitigated(printed(capsys))
    assert ours < raw / 3


def test_plot_run(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["plot_run.py", str(tmp_path / "run.png")])
    runpy.run_path(str(ROOT / "examples" / "plot_run.py"))
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("text", [QASM2, QASM3], ids=["qasm2", "qasm3"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r").rstrip().encode("cp1252"),
    ],
)
def test_files_as_users_save_them(tmp_path, text, save):
    (tmp_path / "plain.qasm").write_text(text, encoding="utf-8")
    (tmp_path / "saved.qasm").write_bytes(save(text))
    circuit = mitigate_qasm.load(tmp_path / "saved.qasm")
    assert circuit == mitigate_qasm.load(tmp_path / "plain.qasm")
    assert circuit.count_ops() == {"h": 1, "cx": 1, "x": 1}


@pytest.mark.parametrize(("label", "exact"), [("XZX", -1), ("YIY", -1), ("+1+", 0.5), ("r1l", 0.5)])
def test_observables(tmp_path, capsys, label, exact):
    (tmp_path / "bell.qasm").write_text(QASM3, encoding="utf-8")
    mitigate_qasm.main([str(tmp_path / "bell.qasm"), "--observable", label])
    values = printed(capsys)
    assert values["exact"][0] == exact
    assert 0.7 < values["unmitigated"][0] / exact < 1
    assert_mitigated(values)


@pytest.mark.parametrize(
    ("text", "label", "message"),
    [
        (QASM2, "ZZ", "3 letters"),
        ("hello", "Z", "not valid OpenQASM"),
        ("", "Z", "no statements"),
    ],
)
def test_bad_files(tmp_path, text, label, message):
    (tmp_path / "bad.qasm").write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit, match=message):
        mitigate_qasm.main([str(tmp_path / "bad.qasm"), "--observable", label])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some values.*\\n.*mid-circuit measurements")
@pytest.mark.parametrize("path", sorted(SHARED.glob("*.qasm")), ids=lambda path: path.stem)
def test_public_circuits(path, capsys):
    width = int(path.stem.rpartition("_n")[2])
    arguments = [str(path), "--observable", "I" * (width - 2) + "ZZ", "--shots", "1500"]
    mitigate_qasm.main(arguments)
    # 1,500 shots give up to 0.08. The bar of ipea_n2 holds the errors of its many measurements.
    assert_mitigated(printed(capsys), max_std=0.8 if path.stem == "ipea_n2" else 0.12)
