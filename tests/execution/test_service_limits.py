"""Jobs are planned so that IBM's service, or its stand-in, runs them to the end."""

from collections import Counter
from functools import cache

import numpy as np
import pytest
from helpers import BELL_PUB, SMALL, WHOLE, Spy, assert_close, chain, codes, finish, isa_bell
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.executor_sampler import Sampler
from qiskit_ibm_runtime.executor_sampler.prepare import prepare as prepare_sampler
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2, FakeMiami
from qiskit_ibm_runtime.options_models import SamplerOptions
from service import Server, Service

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError, ICZNEWarning


def line(gates):
    circuit = QuantumCircuit(5)
    circuit.x(0)
    return circuit.compose(chain(gates, 3), range(3))


def test_each_circuit_is_sent_once_in_one_job_whatever_the_precisions(server, backend):
    precisions = [0.06, 0.055, 0.05, 0.045, 0.04, 0.03]
    pubs = [(line(1 + i % 2), "IIIIZ", None, precision) for i, precision in enumerate(precisions)]
    results = ICZNEEstimator(backend, {"seed": 0}).run(pubs).result()
    (sent,) = server.jobs.values()
    circuits = [
        str([(i.name, i.qubits, i.params) for i in item.circuit]) for item in sent["program"].items
    ]
    assert len(set(circuits)) == len(circuits)
    for result, precision in zip(results, precisions, strict=True):
        assert result.metadata["total_shots"] == pytest.approx(3 / precision**2, rel=0.02)
        assert_close(result.data, -1)


def test_pubs_that_differ_only_in_angles_share_their_circuits(server, backend, tmp_path):
    def turned(angle):
        circuit = QuantumCircuit(5)
        circuit.sx(0)
        circuit.rz(angle, 0)
        circuit.sx(0)
        return circuit.compose(chain(1), range(2)), "IIIZI"

    angles = np.array([0.3, 1.0, 2.0, 2.8])
    estimator, server.hold = ICZNEEstimator(backend, SMALL | {"num_twirls": 2}), True
    estimator.run(map(turned, angles)).save(tmp_path / "run")
    assert len(server.jobs["job-0"]["program"].items) == len(
        estimator.prepare([turned(1)]).sampler_pubs
    )
    server.release()
    for result, angle in zip(
        ICZNEJob.load(tmp_path / "run", Service(server)).result(), angles, strict=True
    ):
        assert_close(result.data, -np.cos(angle), max_std=0.07)


def test_a_job_is_not_shared_at_the_price_of_a_huge_payload():
    pubs = [(chain(300), "ZZ", None, 0.002), (chain(1), "ZZ", None, 0.1)]
    assert len(ICZNEEstimator(Spy()).prepare(pubs).batches) == 2


@pytest.mark.parametrize(
    ("limits", "room_for_turns"),
    [({}, True), ({"job_executions": 12_000}, True), ({"job_executions": 5000}, False)],
)
def test_only_a_sampler_that_runs_row_by_row_gets_a_circuit_twice(backend, limits, room_for_turns):
    def repeats(mode, **options):
        experiment = ICZNEEstimator(
            mode, {"limits": limits, "extra_calibrations": False, **options}
        ).prepare([BELL_PUB])
        jobs = [[id(experiment.sampler_pubs[i].circuit) for i in b] for b in experiment.batches]
        assert len(jobs) > 1 if limits else len(jobs) == 1
        return any(len(set(job)) < len(job) for job in jobs)

    assert not any([repeats(backend), repeats(FakeManilaV2()), repeats(Spy(), interleave=False)])
    # One turn of all circuits takes over 3,000 executions, so a job of 5,000 cannot hold two.
    assert repeats(Spy()) == room_for_turns


def test_the_estimate_follows_the_backends_pause_and_gates(server, backend):
    circuit = line(60)
    circuit.delay(1_600_000, 0)
    estimator = ICZNEEstimator(backend, SMALL | {"execution": {"rep_delay": 4e-4}})
    estimate = estimator.prepare([(circuit, "IIIIZ")]).estimated_seconds
    estimator.run([(circuit, "IIIIZ")])
    assert estimate == pytest.approx(server.jobs["job-0"]["seconds"], rel=0.01)


def test_a_slow_device_gets_jobs_that_end_within_three_hours():
    backend, circuit = FakeMiami(), QuantumCircuit(2)
    circuit.cz(0, 1)
    experiment = ICZNEEstimator(backend, {"default_shots": 900_000}).prepare([(circuit, "ZZ")])
    shots = [pub.size * pub.shots for pub in experiment.sampler_pubs]
    assert experiment.estimated_seconds > 4e-3 * experiment.total_shots > 14_000
    assert (
        max(sum(shots[i] for i in batch) for batch in experiment.batches) * 4.1e-3 < 0.85 * 10_800
    )


def test_the_stand_in_kills_and_bills_a_job_that_runs_too_long(server, backend):
    pubs = ICZNEEstimator(backend).prepare([BELL_PUB]).sampler_pubs
    job = Sampler(backend, {"max_execution_time": 4}).run(pubs)
    with pytest.raises(Exception, match="Ran too long"):
        job.result()
    assert job.usage() == 4


@pytest.mark.parametrize("method", ["auto", "fidelity"])
def test_work_is_split_at_the_users_time_limit(server, backend, method):
    options = {"method": method, "max_execution_time": 3, "default_shots": 2000, "seed": 0}
    with pytest.warns(ICZNEWarning, match="Set max_qpu_seconds"):
        job = ICZNEEstimator(backend, options).run([BELL_PUB])
    finish(job, server, max_std=0.025)
    assert len(server.jobs) > 3


@pytest.mark.parametrize("sequence", [None, "XX", "XY4"])
def test_work_is_split_at_the_instruction_limit(server, backend, sequence):
    server.max_instructions = 30_000
    options = SMALL | {"num_twirls": 4, "limits": {"job_instructions": 30_000}} | WHOLE
    if sequence:
        options["dynamical_decoupling"] = {"enable": True, "sequence_type": sequence}
    pubs = [(line(2), "IIIIZ"), (line(6 if sequence is None else 3), "IIIIZ")]
    first, second = ICZNEEstimator(backend, options).run(pubs).result()
    for result in (first, second):
        assert_close(result.data, -1)
    assert len(server.jobs) > 1


def three_times(name):
    def add(circuit):
        operation = kingston().target.operation_from_name(name)
        for _ in range(3):
            circuit.append(operation, [1], range(operation.num_clbits))

    return add


def waits(circuit):
    for _ in range(6):
        circuit.delay(800, 1)
        circuit.sx(1)


def branch(circuit):
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.x([1] * 3)
        circuit.cz(1, 2)
    with otherwise:
        circuit.sx(1)


@cache
def kingston():
    """FakeKingston, which has measure_2, with a reset_2 too."""
    device = FakeKingston()
    device.target.add_instruction(Instruction("reset_2", 1, 0, []), dict(device.target["reset"]))
    return device


def control_instructions(circuit):
    """The count of IBM's guide for each qubit of one row, with 5 for a gate that it leaves out."""
    costs = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2}
    costs |= {"measure": 10, "measure_2": 10, "reset": 17, "reset_2": 17}
    counts = Counter()
    for item in circuit.data:
        counts.update(dict.fromkeys(item.qubits, costs.get(item.name, 5)))
        for block in item.operation.blocks if item.is_control_flow() else ():
            inner = control_instructions(block)
            counts.update({q: inner[own] for q, own in zip(item.qubits, block.qubits, strict=True)})
    return counts


@pytest.mark.filterwarnings("ignore::qiskit_iczne.ICZNEWarning")
@pytest.mark.parametrize("method", ["auto", "standard"])
@pytest.mark.parametrize("step", ["reset", "reset_2", "measure", "measure_2", waits, branch])
def test_no_instruction_is_counted_too_low(step, method):
    circuit = QuantumCircuit(3, 1)
    circuit.cz(0, 1)
    for _ in range(40):
        (three_times(step) if isinstance(step, str) else step)(circuit)
    circuit.cz(1, 2)
    limit, decoupling = 1_000_000, {"enable": True, "sequence_type": "XY4"}
    options = {"method": method, "limits": {"job_instructions": limit}, "num_twirls": 300}
    options |= {"dynamical_decoupling": decoupling} | WHOLE
    experiment = ICZNEEstimator(kingston(), options).prepare([(circuit, "ZZZ")])
    pubs = [experiment.sampler_pubs[i] for i in experiment.batches[0]]
    # The estimator decouples a dynamic circuit itself, and the Sampler decouples any other.
    sampler_options = SamplerOptions(dynamical_decoupling=decoupling | {"enable": step is waits})
    load = Counter()
    for item in prepare_sampler(pubs, sampler_options, backend=kingston())[0].items:
        counts = control_instructions(item.circuit)
        load.update({i: item.size() * (50 + counts[q]) for i, q in enumerate(item.circuit.qubits)})
    assert len(experiment.batches) > 1
    # The Sampler decouples few of the windows that the estimate must allow for.
    assert (0.15 if step is waits else 0.4) * limit < max(load.values()) <= 0.8 * limit


@pytest.mark.parametrize("angles", ["alike", "random"])
def test_work_is_split_at_the_payload_cap(server, backend, angles):
    circuit, rng = QuantumCircuit(5), np.random.default_rng(0)
    for _ in range(12):
        for qubit in (0, 1):
            circuit.rz(Parameter(f"a{circuit.num_parameters:02}"), qubit)
            circuit.sx(qubit)
            circuit.rz(0.3, qubit)
            circuit.sx(qubit)
        circuit.cx(0, 1)
    values = rng.random((8, circuit.num_parameters)) * (angles == "random")
    server.hold, server.max_bytes = True, 250_000
    ICZNEEstimator(backend, {"limits": {"job_bytes": 250_000}}).run([(circuit, "IIIZZ", values)])
    sizes = [sent["bytes"] for sent in server.jobs.values()]
    assert len(sizes) > 1
    assert np.mean(sizes) > server.max_bytes / 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_execution_time": 1}, "seconds, and the option max_execution_time"),
        ({"limits": {"job_bytes": 9000}}, r"bytes, and the option limits\.job_bytes"),
        ({"limits": {"job_instructions": 500}}, r"limits\.job_instructions"),
        ({"execution": {"rep_delay": 0.5}}, "rep_delay=0.5 is outside"),
        ({"execution": {"rep_delay": -1e-6}}, "rep_delay.* is outside"),
    ],
)
def test_what_cannot_run_is_refused_before_anything_is_sent(server, backend, options, message):
    with pytest.raises(ValueError, match=message):
        ICZNEEstimator(backend, options).run([BELL_PUB])
    assert server.jobs == {}


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_dry_run_is_free_and_gives_no_values(server, backend, adaptive, tmp_path):
    pytest.importorskip("qiskit_ibm_runtime", minversion="0.52")
    job = ICZNEEstimator(backend, SMALL | {"adaptive": adaptive}).run([BELL_PUB], dry_run=True)
    with pytest.warns(ICZNEWarning, match="dry run"):
        (result,) = job.result()
    assert np.isnan(result.data.evs).tolist() == [True, True]
    assert codes(result) == ["dry_run"]
    assert ([sent["backend"] for sent in server.jobs.values()], job.usage()) == (
        ["mock_stand_in"],
        0,
    )
    job.save(tmp_path / "run")
    with pytest.warns(ICZNEWarning, match="dry run"):
        ICZNEJob.load(tmp_path / "run").reanalyze()
    server.max_executions = 10
    with pytest.raises(ICZNEJobError, match="too many executions"):
        ICZNEEstimator(backend, SMALL).run([BELL_PUB], dry_run=True).result()


def test_a_dry_run_never_reaches_a_sampler_that_would_really_run():
    spy = Spy()
    with pytest.raises(ValueError, match="dry run needs an IBM backend"):
        ICZNEEstimator(spy).run([(isa_bell(2), "ZZ")], dry_run=True)
    assert spy.jobs == []


def cx_noise(error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cx")
    return model


@pytest.mark.parametrize("method", ["auto", "fidelity"])
def test_a_burst_in_the_services_order_is_found_and_left_out(method):
    server = Server(noise_model=cx_noise(0.01))
    server.burst = 0.25, 0.5, cx_noise(0.12)
    options = {"method": method, "seed": 0, "default_shots": 8000, "num_twirls": 4} | WHOLE
    job = ICZNEEstimator(Service(server).backend(), options).run([(line(6), "IIIIZ")])
    with pytest.warns(ICZNEWarning, match="drop_bursts"):
        (kept,) = job.result()
    (burst,) = kept.metadata["bursts"]
    assert (burst["start"], burst["end"]) == pytest.approx((0.25, 0.5), abs=0.07)
    assert (burst["cycles"], burst["rise"] > 2) == ([0], True)
    (dropped,) = job.reanalyze(drop_bursts=True)
    # Qubit 0 has three of the gates.
    assert dropped.data.evs_noise_factors[0] == pytest.approx(-(0.99**3), abs=0.013)
    assert kept.data.evs_noise_factors[0] > -0.92
    assert_close(dropped.data, -1)


def test_a_bad_job_among_good_ones_is_found_and_left_out():
    server = Server(noise_model=cx_noise(0.01))
    server.hold = True
    options = {"seed": 0, "default_shots": 8000, "limits": {"job_executions": 11_000}} | WHOLE
    job = ICZNEEstimator(Service(server).backend(), options).run([(line(6), "IIIIZ")])
    server.release()
    server.noise_model = cx_noise(0.08)
    server.job_results("job-1")
    server.noise_model = cx_noise(0.01)
    with pytest.warns(ICZNEWarning, match="drop_bursts"):
        assert [burst["cycles"] for burst in job.result()[0].metadata["bursts"]] == [[1]]
    assert_close(job.reanalyze(drop_bursts=True)[0].data, -1)
