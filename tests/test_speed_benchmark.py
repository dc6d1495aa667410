"""What the speed benchmark stores, and the samples that it makes up. Nothing is timed."""

import numpy as np
import speed
from cases import speed_cases
from cases.wide_circuits import kicked_ising
from harness import commands
from qiskit.primitives import StatevectorSampler


def test_runtime_runs_only_if_its_figures_are_missing_or_asked_for(monkeypatch, tmp_path):
    ran = []

    def measure(case, who, *size):
        ran.append((who, *size))
        return dict.fromkeys(("seconds", "peak", "megabytes", "jobs"), 1.0)

    def run(chosen, peer=False, machine="here"):
        ran.clear()
        monkeypatch.setattr(speed, "_setting", lambda: {"machine": machine, "versions": ""})
        table = speed._submit(speed.Store(quick=False, peer=peer), speed.ROWS, chosen)
        return [who for who, *_ in ran], table

    monkeypatch.setattr(commands, "RESULTS", tmp_path)
    monkeypatch.setattr(speed, "_typical", measure)
    assert run(["p0"])[0] == ["ours", "runtime"]
    assert ran[1] == ("runtime", *speed.ROWS["wide"].size)
    assert run(["wide", "p0"])[0] == ["ours", "ours"]
    assert run(["wide", "p0"], peer=True)[0] == ["ours", "runtime", "ours"]
    wide, p0 = run(["wide"], machine="elsewhere")[1].splitlines()[2:]
    assert "another machine" in wide
    assert "another machine" not in p0


def test_the_made_up_calibration_flips_the_bits_that_its_circuits_flip():
    pubs = [(kicked_ising(4, 2, 0.3), speed_cases._local_terms(4, 4))]
    experiment = speed_cases._ours(4, seed=0).prepare(pubs)
    bare = [pub for pub in experiment.sampler_pubs if "cz" not in pub.circuit.count_ops()]
    assert bare
    for pub in bare:
        (result,) = StatevectorSampler().run([(pub.circuit, pub.parameter_values, 1)]).result()
        exact = result.data.meas.to_bool_array(order="little")[:, 0]
        assert np.array_equal(speed_cases._flipped_qubits(pub), exact)
