"""The cases, methods and tables of the dynamic benchmark, against closed forms and Stim."""

import sys
from collections import Counter
from dataclasses import replace

import dynamic
import numpy as np
import pytest
import stim
from cases import dynamic_circuits
from exact import exact_values
from feedforward import report, runs, suite
from feedforward.kingston import good_path, kingston_noise
from feedforward.noise import Noise, Strengths, small_noise
from harness import commands
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit_ibm_runtime.fake_provider import FakeKingston

NOISELESS = small_noise(Strengths.only())


def test_the_circuits_do_what_they_are_named_for():
    bloch = [np.sin(1) * np.cos(0.7), np.sin(1) * np.sin(0.7), np.cos(1)]
    assert suite.small_task("teleportation").exact == pytest.approx(bloch)
    assert suite.small_task("parity").exact == pytest.approx([np.sin(1), 1, np.cos(1), np.cos(1)])
    cnot, ghz = QuantumCircuit(6), QuantumCircuit(6)
    cnot.ry(1.0, 0)
    cnot.ry(0.6, 5)
    cnot.cx(0, 5)
    ghz.h(0)
    ghz.cx(0, [1, 2, 3, 4])
    ghz.ry(0.6, 0)
    ghz.ry(-0.5, 4)
    for name, unitary in (("cnot", cnot), ("ghz", ghz)):
        task = suite.small_task(name)
        assert task.exact == pytest.approx(exact_values(unitary, task.observables))
    # If the phase has three digits, qubit 0 ends as the first of them wherever qubit 1 is 1.
    for eighths in range(8):
        circuit = dynamic_circuits.phase_estimation(eighths / 8)
        assert exact_values(circuit, ["ZZ" if eighths >= 4 else "IZ"]) == pytest.approx([1])


@pytest.mark.parametrize("name", suite.SMALL)
def test_without_noise_the_native_circuits_give_their_exact_values(name):
    task = suite.small_task(name, NOISELESS)
    assert 0.5 < np.abs(task.exact).min() < 0.9
    found = runs.unmitigated(task, 1, 0)["evs"][0]
    assert found == pytest.approx(task.exact, abs=4 / np.sqrt(task.shots / 3))


def test_readout_correction_removes_the_error_of_the_final_readout():
    noise = small_noise(Strengths.only(readout=5))
    misread = [q.misread | {"measure_2": (0, 0)} for q in noise.qubits]
    qubits = [replace(q, misread=m) for q, m in zip(noise.qubits, misread, strict=True)]
    task = suite.small_task("cnot", replace(noise, qubits=qubits))
    raw, corrected = (runs.unmitigated(task, 16, 0, c)["evs"] - task.exact for c in (False, True))
    assert np.all(np.abs(corrected.mean(axis=0)) < corrected.std(axis=0))  # 4 standard errors.
    up, down = qubits[0].misread["measure"]
    z = task.labels.index("ZI")
    bias = down - up - (up + down) * task.exact[z]
    assert raw[:, z].mean() == pytest.approx(bias, abs=raw[:, z].std())


def test_our_runs_keep_to_the_shots_with_their_calibrations():
    task = replace(suite.small_task("parity"), shots=20_000)
    record = runs.ours(task, 2, 0, {})
    assert all(0.95 * task.shots < shots <= task.shots for shots in record["shots"])
    assert not np.array_equal(*record["evs"])


def test_the_tables_score_known_values():
    def outcome(case, error):
        ours = {
            "evs": 0.5 + error * np.array([[1, -1], [1, 1]]),
            "stds": error * np.array([[1, 0.5], [2, 0.1]]),
            "reliable": np.array([[True, True], [True, False]]),
            "flags": [Counter(), Counter(drift=1)],
        }
        plain = ({"evs": np.full((1, 2), value)} for value in (0.3, 0.4))
        return report.Outcome(case, False, ["X", "Z"], np.full(2, 0.5), *plain, ours)

    found = [outcome("cnot", 0.01), outcome("ghz", 0.04)]
    lines = report.summary(found).splitlines()
    assert lines[-2].startswith("| held-out circuits | 0.2000 | 0.1000 | 0.0400 | 5.0 | 2.5 |")
    errors = "| **all** | 0.2000 | 0.1000 | 0.0200 | 10.0 | 5.0 |"
    assert lines[-1] == errors + " 75% | 67% | 0.015 | 0.080 |"
    row = report.by_observable(found).splitlines()[-1]
    assert row.endswith("0.0000 ± 0.0400 | 0.0400 | 50% | 0% | 0.012 | 0.020 | `drift` 1 |")


def stim_signs(task, basis, shots):
    """Sample a wide task in Stim, with only Pauli errors of gates and symmetric readout errors."""
    lines, order = [], []
    for item in task.circuit.data:
        on = [task.circuit.find_bit(qubit).index for qubit in item.qubits]
        qubit = task.noise.qubits[on[0]]
        if item.name == "rz":
            lines += [f"S {on[0]}"] * (round(item.params[0] / (np.pi / 2)) % 4)
        elif item.name == "sx":
            lines += [f"SQRT_X {on[0]}", f"DEPOLARIZE1({qubit.pulse_error}) {on[0]}"]
        elif item.name == "cz":
            error = task.noise.couplers[min(on)].pauli_error
            lines += [f"{gate} {on[0]} {on[1]}" for gate in ("CZ", f"DEPOLARIZE2({error})")]
        elif item.name == "measure_2":
            lines.append(f"M({qubit.misread['measure_2'][0]}) {on[0]}")
            order.append(item.clbits[0])
        elif item.name == "if_else":
            gate = "CX" if "x" in item.operation.blocks[0].count_ops() else "CZ"
            for bit in expr.iter_vars(item.operation.condition):
                lines.append(f"{gate} rec[{order.index(bit.var) - len(order)}] {on[0]}")
        else:
            assert item.name == "barrier"
    lines.append(f"M{basis} 0 {suite.WIDTH - 1}")
    bits = stim.Circuit("\n".join(lines)).compile_sampler(seed=1).sample(shots)
    return 1 - 2 * (bits[:, -1] ^ bits[:, -2])


def test_the_teleported_cnot_agrees_with_stim():
    task = suite.wide_task()
    qubits = [
        replace(q, t1=np.inf, t2=np.inf, misread=q.misread | {"measure": (0, 0)})
        for q in task.noise.qubits
    ]
    for end in (0, -1):  # Stim cannot add an error to a pulse inside a block.
        qubits[end] = replace(qubits[end], pulse_error=0)
    task = replace(task, noise=replace(task.noise, qubits=qubits), shots=400_000)
    for basis, found in zip("XZ", runs.unmitigated(task, 1, 0)["evs"][0], strict=True):
        signs = stim_signs(task, basis, task.shots // 2)
        assert 0.5 < found < 0.95
        assert found == pytest.approx(signs.mean(), abs=4 * signs.std() * np.sqrt(2 / len(signs)))


def test_without_noise_the_teleported_cnot_gives_a_bell_pair():
    perfect = Noise([NOISELESS.qubits[0]] * suite.WIDTH, [NOISELESS.couplers[0]] * suite.WIDTH)
    task = replace(suite.wide_task(), noise=perfect, shots=1000)
    assert runs.unmitigated(task, 1, 0)["evs"][0].tolist() == task.exact.tolist()


def test_the_line_of_kingston_has_the_errors_that_the_backend_reports():
    real, path = FakeKingston().target, good_path(suite.WIDTH)
    ours = kingston_noise(suite.WIDTH).target()
    assert len(set(path)) == suite.WIDTH
    for name in ("sx", "cz", "measure", "measure_2"):
        for on, found in ours[name].items():
            reported = real[name][tuple(path[qubit] for qubit in on)]
            assert found.duration == reported.duration
            # Where T1 and T2 alone give more than the reported error, they prevail.
            assert found.error > 0.999 * reported.error
        ratios = [
            p.error / real[name][tuple(path[q] for q in on)].error for on, p in ours[name].items()
        ]
        assert np.median(ratios) == pytest.approx(1, abs=1e-3)


def run_command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["dynamic.py", "--processes", "1", *arguments])
    dynamic.main()


def test_only_a_full_run_writes_its_tables(monkeypatch, tmp_path, capsys):
    def outcome(args, work):
        ours = {name: np.ones((1, 1)) for name in ("evs", "stds")}
        ours |= {"reliable": np.ones((1, 1), bool), "flags": [Counter()]}
        return report.Outcome(*work, ["Z"], np.full(1, 0.123), ours, ours, ours)

    sources = commands.RESULTS / "README.md", commands.ROOT / "docs/dynamic.md"
    before = "".join(source.read_text(encoding="utf-8") for source in sources)
    (page := tmp_path / "README.md").write_text(before, encoding="utf-8")
    monkeypatch.setattr(commands, "ROOT", tmp_path)
    monkeypatch.setattr(commands, "RESULTS", tmp_path / "none")
    monkeypatch.setattr(dynamic, "_run", outcome)
    for trial in (["--quick"], ["--runs", "20"], ["--cases", "held-out"], ["--decoupling", "on"]):
        run_command(monkeypatch, *trial)
        assert "0.8770" in capsys.readouterr().out
        assert page.read_text(encoding="utf-8") == before
    run_command(monkeypatch)
    rows = ["| **all**, decoupled | 0.8770", "| ghz | Z | 0.123", "| 30 qubits | Z | 0.123"]
    assert all(row in page.read_text(encoding="utf-8") for row in rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--runs", "0"], "at least 1"),
        (["--options", "[]"], "JSON object"),
        (["--options", '{"total_shots": 5}'], "sets total_shots itself"),
        (["--options", '{"dynamical_decoupling": {"enable": true}}'], "with --decoupling"),
    ],
)
def test_the_command_refuses_what_it_would_ignore(monkeypatch, capsys, arguments, message):
    with pytest.raises(SystemExit):
        run_command(monkeypatch, *arguments)
    assert message in capsys.readouterr().err
