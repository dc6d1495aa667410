"""Measurement bases that do not fit one job are spread over several, and are drawn job by job."""

from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from helpers import WHOLE, Spy, assert_close, codes
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error
from service import Server, Service

from qiskit_iczne import ICZNEEstimator, ICZNEWarning
from qiskit_iczne.data import EXPECTATION, INVERTED, RunData
from qiskit_iczne.planning import jobs
from qiskit_iczne.planning.building import TemplateCache, template_keys
from qiskit_iczne.planning.drawing import draw_rows

METHODS = ["auto", "standard", "fidelity"]
#: No two of these commute qubit by qubit, so each is a basis of its own.
LABELS = ["III" + "".join(letters) for letters in product("XYZ", repeat=2)]


def entangled(angle=0.9):
    circuit = QuantumCircuit(5)
    for qubit, turn in [(0, angle), (1, 2.1), (0, 0.5)]:
        circuit.sx(qubit)
        circuit.rz(turn, qubit)
        circuit.sx(qubit)
        circuit.rz(0.4, qubit)
        circuit.cx(0, 1)
    return circuit


EXACT = np.array(
    [Statevector(entangled()).expectation_value(SparsePauliOp(p)).real for p in LABELS]
)
#: Its first term takes most of the shots, and the other bases have few rows.
UNEVEN = SparsePauliOp(LABELS, [3, *[0.2] * 8])


def cut(mode, pubs, **options):
    """The blocks of each job, and a function that draws some blocks."""
    first = ICZNEEstimator(mode, {"seed": 0} | WHOLE | options)._plan(pubs, None)
    rows, given = dict(enumerate(first.rows)), (first.pubs, first.plans)
    templates = TemplateCache().build(template_keys(rows, *given), *given)
    blocks = jobs.cut_into_jobs(rows, templates, *given, first.rules)
    asked = sum(entry.number for own in first.rows for entry in own)
    assert sum(len(block.sets) for block in blocks) == asked
    by_job = [[blocks[i] for i in batch] for batch in RunData(first.plans, blocks).batches()]
    return by_job, lambda some: draw_rows(some, templates, *given)


def factors_by_basis(blocks):
    found = defaultdict(set)
    for block in (block for block in blocks if block.template.kind == EXPECTATION):
        for key in zip(block.sets, block.bases, strict=True):
            found[block.template.pub, *key].add(block.template.factor)
    return found


def values_of(pub):
    return pub.parameter_values.as_array(pub.circuit.parameters)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("row_by_row", [False, True])
@pytest.mark.parametrize("executions", [1500, 4000, 20_000])
def test_each_basis_of_a_job_has_all_its_noise_factors(backend, method, row_by_row, executions):
    pubs = [(entangled(Parameter("a")), UNEVEN, [[0.3], [0.9]]), (entangled(), UNEVEN)]
    options = {"method": method, "default_shots": 1024, "noise_factors": (1, 3, 5)}
    options |= {"limits": {"job_executions": executions}}
    by_job, draw = cut(Spy() if row_by_row else backend, pubs, **options)
    sizes = [sum(pub.size * pub.shots for pub in draw(blocks)) for blocks in by_job]
    assert max(sizes) <= executions < 2 * np.mean(sizes)
    for blocks in by_job:
        assert all(factors == {0, 1, 2} for factors in factors_by_basis(blocks).values())


def test_a_basis_that_does_not_fit_by_itself_is_refused(backend):
    options = {"method": "standard", "default_shots": 1600, "limits": {"job_executions": 299}}
    with pytest.raises(ValueError, match=r"takes 300 executions.*limits\.job_executions"):
        cut(backend, [(entangled(), UNEVEN)], **options)


def test_a_job_has_no_more_parameter_values_than_memory_allows(backend, monkeypatch):
    monkeypatch.setattr(jobs, "JOB_ANGLES", 100_000)
    by_job, draw = cut(backend, [(entangled(), UNEVEN)], default_shots=80_000)
    sizes = [sum(values_of(pub).size for pub in draw(blocks)) for blocks in by_job]
    assert max(sizes) <= 100_000 < sum(sizes)


@pytest.mark.parametrize("method", METHODS)
def test_jobs_that_are_drawn_one_by_one_get_twirls_of_their_own(backend, method):
    circuit = entangled().compose(entangled()).compose(entangled())
    options = {"method": method, "default_shots": 1024, "limits": {"job_executions": 2000}}
    by_job, draw = cut(backend, [(circuit, "IIIZZ")], **options)
    rows = [
        row.tobytes()
        for blocks in by_job
        for block, pub in zip(blocks, draw(blocks), strict=True)
        if block.template.kind in (EXPECTATION, INVERTED)
        for row in values_of(pub)
    ]
    assert len(by_job) > 1
    assert len(set(rows)) == len(rows) > 40


def gates_before_the_last_layer(pub, row, count):
    bound = pub.circuit.assign_parameters(values_of(pub)[row])
    stop = [i for i, item in enumerate(bound.data) if item.name == "cx"][count - 1]
    return tuple((item.name, item.qubits, *np.round(item.params, 9)) for item in bound.data[:stop])


@pytest.mark.parametrize("executions", [1000, 5000])
def test_the_papers_circuits_share_their_twirls_across_jobs(backend, executions):
    options = {"method": "fidelity", "num_twirls": 4, "default_shots": 256}
    options |= {"limits": {"job_executions": executions}}
    by_job, draw = cut(backend, [(entangled(), UNEVEN)], **options)
    twirls = defaultdict(list)  # For each circuit of the factor 3, in the order of its rows.
    for blocks in by_job:
        for block, pub in zip(blocks, draw(blocks), strict=True):
            for row, basis in enumerate(block.bases if block.template.factor == 1 else []):
                twirls[block.template.kind, basis].append(gates_before_the_last_layer(pub, row, 9))
    assert len(twirls) == 10
    assert len(set(twirls[INVERTED, 0])) == 4
    assert all(own == twirls[INVERTED, 0] for own in twirls.values())


def cx_noise(error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cx")
    return model


def submit(method, twirls=4):
    """A noisy run whose jobs have room for about half of the bases."""
    server = Server(noise_model=cx_noise(0.02))
    server.hold, server.max_executions = True, 16_000
    options = {"method": method, "seed": 0, "default_shots": 4000, "num_twirls": twirls}
    options |= {"limits": {"job_executions": 16_000}, "extra_calibrations": False}
    job = ICZNEEstimator(Service(server).backend(), options | WHOLE).run([(entangled(), LABELS)])
    server.release()
    return server, job


@pytest.mark.filterwarnings("ignore:Some values should not be trusted")
@pytest.mark.parametrize("method", METHODS)
def test_jobs_with_some_of_the_bases_give_the_exact_values(method):
    server, job = submit(method)
    (result,) = job.result()
    assert len(server.jobs) >= 8
    assert result.metadata["bursts"] == []
    assert_close(result.data, EXACT, max_std=0.1)
    # Each of the three gates keeps 98% of every Pauli.
    kept = 0.98 ** (3 * np.array(result.metadata["noise_factors"]))
    misses = (
        result.data.evs_noise_factors - np.outer(EXACT, kept)
    ) / result.data.stds_noise_factors
    assert 0.6 < np.sqrt(np.mean(misses**2)) < 1.4


@pytest.mark.parametrize("method", ["auto", "fidelity"])
@pytest.mark.parametrize("within_the_job", [False, True])
def test_a_bad_job_with_some_of_the_bases_is_found_and_left_out(method, within_the_job):
    server, job = submit(method, twirls=16 if method == "auto" else 4)
    inverted = [
        key
        for key, sent in server.jobs.items()
        if any(item.circuit.count_ops().get("cx") == 6 for item in sent["program"].items)
    ]
    if within_the_job:
        server.burst = 0.0, 0.625, cx_noise(0.2)
    else:
        server.noise_model = cx_noise(0.2)
    server.job_results(inverted[1])
    server.noise_model, server.burst = cx_noise(0.02), None
    with pytest.warns(ICZNEWarning, match="drop_bursts"):
        (kept,) = job.result()
    assert len(kept.metadata["bursts"]) == 1
    (dropped,) = job.reanalyze(drop_bursts=True)
    assert not {"burst", "analysis_failed"} & set(codes(dropped))
    assert_close(dropped.data, EXACT, max_std=0.1)


def test_a_bad_job_that_has_all_rows_of_a_basis_stays_flagged():
    server, job = submit("auto")  # Each basis has one row at the higher factors.
    server.noise_model = cx_noise(0.2)
    server.job_results("job-3")
    server.noise_model = cx_noise(0.02)
    with pytest.warns(ICZNEWarning, match="drop_bursts"):
        job.result()
    with pytest.warns(ICZNEWarning, match="too little is left"):
        assert not job.reanalyze(drop_bursts=True)[0].data.reliable.any()


@pytest.mark.filterwarnings("ignore:Some values should not be trusted")
@pytest.mark.parametrize("method", METHODS)
def test_drift_from_job_to_job_leaves_the_values_right(method):
    server, job = submit(method)
    for key, error in zip(server.jobs, np.linspace(0.01, 0.03, len(server.jobs)), strict=True):
        server.noise_model = cx_noise(error)
        server.job_results(key)
    # The exponential has three free parameters, so the scatter between jobs widens its bars most.
    assert_close(job.result()[0].data, EXACT, 3, max_std=0.32 if method == "standard" else 0.1)
