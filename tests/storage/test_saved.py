import io
import json
import os
import pickle
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same, bell, on_device
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_aer import AerSimulator

from qiskit_iczne import ICZNEEstimator, ICZNEJob
from qiskit_iczne.execution.simulators import local
from qiskit_iczne.storage.archive import MANIFEST

DATA = Path(__file__).parents[1] / "older_releases" / "data"
FINISHED, UNFINISHED = DATA / "finished-v2.iczne", DATA / "unfinished-v2.iczne"


@pytest.mark.parametrize(
    "options", [{}, {"method": "fidelity"}, {"method": "standard"}, {"adaptive": True}]
)
def test_a_finished_run_reloads_to_identical_values(tmp_path, options):
    estimator, pub, _ = on_device("grover", **options)
    job = estimator.run([pub, (pub[0], [["ZZZ"], ["III"]], None, 0.03), (pub[0], "III")])
    result = job.result()
    job.save(tmp_path / "run")
    loaded = ICZNEJob.load(tmp_path / "run")
    assert (loaded.job_id(), loaded.done()) == (job.job_id(), True)
    assert_same(loaded.result(), result)
    assert_same(loaded.reanalyze(), result)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "run").read_bytes()


def test_saving_waits_for_a_local_simulation(tmp_path):
    job = ICZNEEstimator(AerSimulator(), {"seed": 0}).run([(bell(), "ZI")])
    job.save(tmp_path / "run")
    assert_same(ICZNEJob.load(tmp_path / "run").result(), job.result())


def test_a_cancelled_simulation_resumes_to_the_same_values(monkeypatch):
    estimator, gate = ICZNEEstimator(AerSimulator(), {"seed": 0}), threading.Event()
    real = local.AerRunner.__call__
    monkeypatch.setattr(local.AerRunner, "__call__", lambda *a: gate.wait() and real(*a))
    job = estimator.run([(bell(), "ZI")])
    assert job.running()
    assert job.cancel()
    gate.set()
    assert_same(job.resume().result(), estimator.run([(bell(), "ZI")]).result())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "run").write_bytes(b"old")

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        ICZNEJob.load(FINISHED).save(tmp_path / "run")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("run", b"old")]
    with pytest.raises(FileNotFoundError, match="folder"):
        ICZNEJob.load(FINISHED).save(tmp_path / "nowhere" / "run")


def members(source=FINISHED):
    with zipfile.ZipFile(source) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(content, compression=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, member in content.items():
            archive.writestr(name, member)
    return buffer.getvalue()


def with_manifest(change):
    manifest = json.loads(members()[MANIFEST])
    change(manifest)
    return zipped(members() | {MANIFEST: json.dumps(manifest)})


def with_array(shape, descr="|u1"):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        buffer, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return zipped(members() | {"bits.npy": buffer.getvalue() + bytes(8)})


def load(content, folder):
    (folder / "run").write_bytes(content)
    return ICZNEJob.load(folder / "run")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"", "truncated"),
        (lambda: FINISHED.read_bytes()[:-30], "truncated"),
        (lambda: b'{"evs": [1.0]}', "not a saved"),
        (lambda: pickle.dumps({"evs": 1}), "not a saved"),
        (lambda: zipped({"notes.txt": "hello"}), "not a saved"),
        (lambda: with_manifest(lambda m: m.update(format="other")), "not a saved"),
        (lambda: with_manifest(lambda m: m.update(version=4, pubs=None)), "version 4.*newer"),
        (
            lambda: with_manifest(
                lambda m: m["pubs"][0]["settings"].update(shots_per_twirl=10**15)
            ),
            "absurd size",
        ),
        (lambda: with_array((10**15,)), "absurd size"),
        (lambda: with_array((1,), "|O"), "wrong type"),
        (lambda: zipped(members(), zipfile.ZIP_DEFLATED), "compressed"),
    ],
)
def test_bad_files_say_what_is_wrong(tmp_path, make, message):
    with pytest.raises(ValueError, match=message):
        load(make(), tmp_path)


@settings(max_examples=150)
@given(place=st.floats(0, 1, exclude_max=True), flip=st.integers(0, 255))
def test_damage_is_refused_or_harmless(tmp_path, place, flip):
    content = bytearray(FINISHED.read_bytes())
    position = int(place * len(content))
    content[position] ^= flip
    try:
        job = load(content if flip else content[:position], tmp_path)
    except ValueError:
        return
    assert_same(job.result(), ICZNEJob.load(FINISHED).result())


@settings(max_examples=150)
@given(data=st.data(), source=st.sampled_from(sorted(DATA.glob("*.iczne"))))
def test_an_edited_manifest_raises_nothing_but_value_errors(tmp_path, data, source):
    content = members(source)
    node = manifest = json.loads(content[MANIFEST])
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 5))):
            break
        node = node[key]
    node[key] = data.draw(st.sampled_from([None, -1, 0, 10**30, 0.5, "x", [], {}, [[]], True]))
    try:
        job = load(zipped(content | {MANIFEST: json.dumps(manifest)}), tmp_path)
    except ValueError:
        return
    assert job.status() in ("DONE", "ERROR", "RUNNING")
