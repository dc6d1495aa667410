"""One skeleton for many sets and PUBs, and one calibration for many calls."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from cases import layer_devices
from helpers import BELL_PUB, WHOLE, assert_close, assert_narrow, isa_bell, turned
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, random_pauli_list
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEJob
from qiskit_iczne.calibration.readout import READOUT, ReadoutCalibration, patterns
from qiskit_iczne.calibration.skeleton import SKELETON
from qiskit_iczne.data import Samples
from qiskit_iczne.planning import memory

SWEEP = turned(Parameter("a"))


def on(device, **options):
    options = {"seed": 0} | WHOLE | options
    return ICZNEEstimator(DeviceSampler(device, 0), options, target=device.target)


def mis_scaling():
    device = layer_devices.uniform(2, 0.015, 0.02)
    device.growth = 1.15
    return device


def test_sets_and_pubs_of_one_layout_pay_for_one_skeleton():
    estimator, angles = on(mis_scaling(), noise_factors=(1, 3, 5)), np.linspace(0, 3, 6)
    alone = estimator.prepare([(turned(0.0), "IZ")])._run_data
    pubs = [(SWEEP, "IZ", angles[:3, None]), *((turned(a), "IZ") for a in angles[3:])]
    job = estimator.run([*pubs, (turned(0.0, 6), "IZ")])
    results, blocks = job.result(), job._run.run_data.blocks
    assert {block.template.pub for block in blocks if block.template.kind == SKELETON} == {0, 4}
    assert [result.metadata["total_shots"] for result in results] == [3 * 12288] + [12288] * 4
    one = 64 * sum(len(block.sets) for block in alone.blocks if block.template.kind == SKELETON)
    assert one <= sum(result.metadata["skeleton_shots"] for result in results[:4]) < 6 * one
    for result, exact in zip(results, [-np.cos(angles[:3]), *-np.cos(angles[3:]), -1], strict=True):
        assert_close(result.data, exact, sigmas=3.5)


def steps(estimator, count, first=0):
    jobs = []
    for step in range(first, first + count):
        jobs.append(estimator.run([(SWEEP, "IZ", [0.01 * step])]))
        jobs[-1].result()
    return jobs


def overhead(jobs):
    metadata = [job.result()[0].metadata for job in jobs]
    shared = sum(m["calibration_shots"] + m["skeleton_shots"] for m in metadata)
    return shared / sum(m["calibration_shots"] + m["total_shots"] for m in metadata)


@pytest.mark.slow
def test_fifty_steps_spend_a_twentieth_on_what_they_share(tmp_path):
    jobs = steps(on(layer_devices.uniform(2, 0.015, 0.02)), 50)
    assert overhead(jobs) <= 0.05
    assert_narrow([job.result()[0].data.stds for job in jobs], 0.06)
    scores = [
        (job.result()[0].data.evs + np.cos(0.01 * step)) / job.result()[0].data.stds
        for step, job in enumerate(jobs)
    ]
    assert np.mean(np.abs(scores) < 1.96) >= 0.86  # Three deviations below 95% of 50.
    jobs[-1].save(tmp_path / "run")
    refitted = ICZNEJob.load(tmp_path / "run").reanalyze()[0]
    assert refitted.data.evs == jobs[-1].result()[0].data.evs
    assert refitted.metadata["reused_shots"] > 4096


@pytest.mark.parametrize("part", ["readout", "gate"])
def test_drift_is_measured_again_within_the_same_job(part):
    device = layer_devices.uniform(2, 0.01, 0.02)
    estimator = on(device)
    assert [len(job.sampler_job_ids) for job in steps(estimator, 3)] == [1, 1, 1]
    setattr(device, part, 3 * getattr(device, part))
    device._known.clear()
    hit, after = steps(estimator, 2, first=3)
    assert (len(hit.sampler_job_ids), hit.result()[0].metadata["reused_shots"]) == (2, 0)
    assert_close(hit.result()[0].data, -np.cos(0.03), sigmas=3.5, max_std=0.065)
    assert (len(after.sampler_job_ids), overhead([after]) < 0.05) == (1, True)


def calibration_history(errors, rng):
    """A full calibration of three qubits, and a check for each later entry of `errors`."""
    runs = np.repeat(np.arange(len(errors)), [64] + [4] * (len(errors) - 1))
    numbers = np.arange(len(runs))
    wrong = rng.random((len(runs), 64, 3)) < np.array(errors)[runs, None]
    bits = np.packbits(wrong ^ patterns(numbers, 3)[:, None], -1, "little")
    return Samples(numbers, 0 * runs + READOUT, 0 * runs, 0 * runs, runs, runs, bits)


@pytest.mark.slow
def test_checks_add_up_and_rarely_cry_wolf():
    rng, steady, worse = np.random.default_rng(0), [0.02] * 3, [0.02, 0.02, 0.04]
    assert (
        sum(
            memory.has_drifted([ReadoutCalibration()], calibration_history([steady] * 9, rng), 3)
            for _ in range(150)
        )
        <= 4
    )
    found = [
        memory.has_drifted(
            [ReadoutCalibration()], calibration_history([steady] * 4 + [worse] * 16, rng), 3
        )
        for _ in range(20)
    ]
    assert sum(found) >= 14


def reused(estimator, step):
    return steps(estimator, 1, step)[0].result()[0].metadata["reused_shots"] > 0


def test_what_ends_the_reuse(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(memory, "time", SimpleNamespace(time=lambda: clock.now))
    estimator = on(mis_scaling(), reuse_seconds=60, default_shots=500)
    for clock.now, expected in [(0, False), (59, True), (61, False), (62, True)]:
        assert reused(estimator, int(clock.now)) == expected
    assert not reused(copy.deepcopy(estimator), 1)
    estimator.options.execution.rep_delay = 1e-4
    assert [reused(estimator, step) for step in (2, 3)] == [False, True]
    estimator.options.reuse_seconds = 0
    assert [reused(estimator, step) for step in (4, 5)] == [False, False]


@pytest.mark.slow
def test_a_seeded_program_repeats_and_a_new_noise_model_starts_afresh():
    simulator = AerSimulator()

    def program(estimator):
        return [
            job.result()[0].data.evs for job in steps(estimator, 3, 50) + steps(estimator, 2, 50)
        ]

    first, second = (ICZNEEstimator(simulator, {"seed": 0, "default_shots": 300}) for _ in "ab")
    values = program(first)
    assert (program(second), values[3:]) == (values, values[:2])
    assert reused(first, 7)
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.01, 0.99]]))
    simulator.set_options(noise_model=noise)
    assert not reused(first, 8)


def test_a_queued_run_that_reuses_is_complete_in_its_file(server, backend, tmp_path):
    estimator = ICZNEEstimator(backend, {"seed": 0, "default_shots": 300})
    estimator.run([BELL_PUB]).result()
    server.hold = True
    job = estimator.run([(isa_bell(), "IIIXX")])
    job.save(tmp_path / "run")
    server.release()
    result = ICZNEJob.load(tmp_path / "run", backend.service).result()[0]
    assert result.metadata["reused_shots"] > result.metadata["calibration_shots"]
    assert_close(result.data, 1)


def test_a_large_hamiltonian_gets_the_shots_that_its_coefficients_need():
    paulis = random_pauli_list(6, 120, seed=0, phase=False)
    skewed = SparsePauliOp(paulis, np.r_[1, np.full(119, 0.01)])
    circuit, bases = QuantumCircuit(6), len(paulis.group_qubit_wise_commuting())
    circuit.cx(0, 1)

    def shots(observable, precision=None):
        experiment = ICZNEEstimator(AerSimulator()).prepare([(circuit, observable)], precision)
        assert f"terms: {len(observable.simplify())}, measured in" in str(experiment)
        return experiment.total_shots - experiment.calibration_shots

    assert shots(skewed) == pytest.approx(8 * 12288, rel=0.01)
    assert shots(skewed, 1 / 64) == pytest.approx(bases * 12288, rel=0.1)
