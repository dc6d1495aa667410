"""Dynamic circuits keep to the rules of IBM's service, which its stand-in enforces."""

import logging
from functools import reduce

import numpy as np
import pytest
from helpers import SMALL, Spy, assert_close, isa_bell
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMInputValueError
from qiskit_ibm_runtime.executor_sampler import Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from service import Service, broadcast_widths

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError
from qiskit_iczne.planning.service_rules import check_for_service, count_broadcasts

# The stand-in has no noise, and the device that it stands for reports much.
pytestmark = pytest.mark.filterwarnings("ignore:Some values should not be trusted")
DECOUPLED = SMALL | {"dynamical_decoupling": {"enable": True}}
#: With this method a PUB has one circuit for each of its three noise factors.
STANDARD = SMALL | {"method": "standard", "num_twirls": 2}


def corrected(rounds=1, bits=1):
    """In each round qubit 1 gets a random bit, which an if takes back. It ends in |0⟩."""
    circuit = QuantumCircuit(5, bits)
    for _ in range(rounds):
        circuit.sx(0)
        circuit.cx(0, 1)
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(1)
    return circuit


def submit(backend, *circuits, rows=1, options=None):
    """Send circuits straight to the service, and wait for them."""
    pubs = []
    for circuit in circuits:
        circuit = circuit.copy()
        circuit.rz(Parameter("a"), 0)
        pubs.append((circuit, np.zeros((rows, 1))))
    return Sampler(backend, options).run(pubs, shots=2).result()


def inside(change):
    circuit = corrected()
    with circuit.if_test((0, 0)) as otherwise:
        circuit.x(1)
    with otherwise:
        circuit.cx(0, 1)
        change(circuit)
    return circuit


def nested(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(1)


def on_condition(condition, bits):
    circuit = corrected(bits=bits)
    with circuit.if_test(condition(circuit.cregs[0])):
        circuit.x(1)
    return circuit


FORBIDDEN = [
    (inside(nested), "nested 'if'", "if_else is not supported inside"),
    (inside(lambda c: c.measure(1, 0)), "'measure' inside an 'if'", "measure is not supported"),
    (inside(lambda c: c.reset(1)), "'reset' inside an 'if'", "reset is not supported"),
    (on_condition(lambda c: (c, 1), 33), "register 'c' of 33 bits", "more than 32 bits"),
    (on_condition(lambda c: expr.less(c, 2), 33), "register 'c' of 33 bits", "more than 32 bits"),
    (on_condition(lambda c: expr.equal(expr.add(c, 1), 2), 2), "'expr.add'", "Arithmetic"),
]


@pytest.mark.parametrize(("circuit", "ours", "theirs"), FORBIDDEN)
def test_what_the_service_forbids_is_refused_before_it_is_sent(
    server, backend, circuit, ours, theirs
):
    pubs = [(isa_bell(), "IIIZZ"), (circuit, "IIIZI")]
    for attempt in (ICZNEEstimator(backend).run, ICZNEEstimator(backend).prepare):
        with pytest.raises(ValueError, match=f"PUB 1: IBM's service does not run .*{ours}"):
            attempt(pubs)
    assert not server.jobs
    with pytest.raises(Exception, match=theirs):
        submit(backend, circuit)


@pytest.mark.filterwarnings("ignore:The target does not report")
@pytest.mark.parametrize("mode", [FakeManilaV2, AerSimulator, Spy])
def test_the_rules_hold_nowhere_else(mode):
    estimator = ICZNEEstimator(mode(), STANDARD | {"limits": {"job_broadcasts": 1}})
    assert len(estimator.prepare([(case[0], "IIIZI") for case in FORBIDDEN]).batches) == 1


def test_one_bit_of_a_wide_register_and_a_register_of_32_bits_are_allowed(backend):
    circuits = [on_condition(lambda c: (c[70], 1), 80), on_condition(lambda c: (c, 2**31), 32)]
    for result in ICZNEEstimator(backend, STANDARD).run((c, "IIIZI") for c in circuits).result():
        assert result.data.evs_noise_factors == pytest.approx(1)
    check_for_service(on_condition(lambda c: expr.index(c, 70), 80))


def test_broadcasts_are_counted_as_in_ibms_guide():
    small, other, wide, wider = (ClassicalRegister(size) for size in (3, 5, 30, 30))
    circuit = QuantumCircuit(QuantumRegister(1), small, other, wide, wider)

    def test(*conditions):
        for condition in conditions:
            with circuit.if_test(condition):
                circuit.x(0)
        widths = sorted(broadcast_widths(circuit))
        assert count_broadcasts(circuit) == pytest.approx(np.interp(widths, [1, 60], [1, 8]).sum())
        return widths

    assert test((small, 1), (small, 3), (other[2], 1)) == [1, 3]
    circuit.measure(0, other[1])
    assert test((other[2], 0), expr.equal(small, 2)) == [1, 3]
    circuit.measure(0, small[1])
    assert test((small, 1)) == [1, 3, 3]
    assert test(*[reduce(expr.bit_xor, other)] * 3) == [1, 3, 3, 5]
    assert test(expr.equal(expr.bit_xor(wide, wider), 1)) == [1, 3, 3, 5, 60]


def test_the_stand_in_counts_the_broadcasts_of_each_circuit_and_not_of_each_row(server, backend):
    server.max_broadcasts = 5
    assert len(submit(backend, corrected(2), corrected(3), rows=4)) == 2
    with pytest.raises(Exception, match="too many broadcasts"):
        submit(backend, corrected(3), corrected(3))


def broadcasts_of(experiment):
    return [len(broadcast_widths(pub.circuit)) for pub in experiment.sampler_pubs]


@pytest.mark.parametrize("interleave", [False, True])
def test_jobs_are_split_at_the_limit_on_broadcasts(server, backend, interleave):
    pubs = [(corrected(rounds), "IIIZI") for rounds in (3, 2, 3)]
    largest = broadcasts_of(ICZNEEstimator(backend, STANDARD).prepare(pubs[:1]))
    server.max_broadcasts = limit = int(1.5 * sum(largest))
    options = STANDARD | {"limits": {"job_broadcasts": limit}, "interleave": interleave}
    for result in ICZNEEstimator(backend, options).run(pubs).result():
        assert result.data.evs_noise_factors == pytest.approx(1)
    assert len(server.jobs) > 1


def test_pubs_that_share_their_circuits_share_their_broadcasts(backend):
    pubs = [(corrected(3), "IIIZI")] * 4
    alone = sum(broadcasts_of(ICZNEEstimator(backend, STANDARD).prepare(pubs[:1])))
    options = STANDARD | {"num_twirls": 50, "limits": {"job_broadcasts": int(1.5 * alone)}}
    assert len(ICZNEEstimator(backend, options).prepare(pubs).batches) == 1


@pytest.mark.parametrize("options", [STANDARD, SMALL])
def test_the_circuits_of_one_pub_are_spread_over_jobs_if_they_must_be(server, backend, options):
    pubs = [(corrected(4), "IIIZI")]
    most = max(broadcasts_of(ICZNEEstimator(backend, options).prepare(pubs)))
    server.max_broadcasts = limit = 2 * most
    job = ICZNEEstimator(backend, options | {"limits": {"job_broadcasts": limit}}).run(pubs)
    assert job.result()[0].data.evs_noise_factors == pytest.approx(1)
    assert len(server.jobs) > 1
    with pytest.raises(ValueError, match=r"PUB 0: One circuit takes .* limits\.job_broadcasts"):
        ICZNEEstimator(backend, options | {"limits": {"job_broadcasts": most - 1}}).run(pubs)


def test_the_stand_in_counts_resets_and_what_is_in_branches(server, backend):
    circuit = QuantumCircuit(5, 1)
    circuit.reset(1)
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.x([1] * 4)
    server.max_instructions = 50 + 17 + 10 + 5 + 4 * 2
    assert len(submit(backend, circuit)) == 1
    server.max_instructions -= 1
    with pytest.raises(Exception, match="too many instructions"):
        submit(backend, circuit)


def test_many_branches_stay_within_the_limit_on_bytes(server, backend):
    circuit, rng = corrected(), np.random.default_rng(0)
    for angle in rng.uniform(0, 3, 150):
        with circuit.if_test((0, 1)):
            circuit.rz(angle, 1)
    server.hold = True
    ICZNEEstimator(backend, STANDARD).run([(circuit, "IIIXI")]).cancel()
    size = server.jobs["job-0"]["bytes"]
    for limit, fits in [(size, False), (6 * size, True)]:
        estimator = ICZNEEstimator(backend, STANDARD | {"limits": {"job_bytes": limit}})
        try:
            jobs = len(estimator.prepare([(circuit, "IIIXI")]).batches)
        except ValueError:
            jobs = None
        assert (jobs == 1) == fits


def decoupling_of(server):
    """For each job: whether it has an if, and whether the Sampler decoupled it."""
    programs = [job["program"] for job in server.jobs.values()]
    return [
        (
            any(item.circuit.has_control_flow_op() for item in program.items),
            program.passthrough_data["post_processor"]["options"]["dynamical_decoupling"]["enable"],
        )
        for program in programs
    ]


def test_only_static_pubs_get_the_samplers_decoupling(server, backend):
    with pytest.raises(IBMInputValueError, match="not compatible with dynamic circuits"):
        submit(backend, corrected(), options={"dynamical_decoupling": {"enable": True}})
    pubs = [(corrected(), "IIIZI"), (isa_bell(), "IIIZZ"), (corrected(2), "IIIZI")]
    for result in ICZNEEstimator(backend, DECOUPLED).run(pubs).result():
        assert_close(result.data, 1, max_std=0.6)
    assert sorted(decoupling_of(server)) == [(False, True), (True, False)]
    assert len(ICZNEEstimator(backend, SMALL).prepare(pubs).batches) == 1


def test_the_samplers_decoupling_stays_off_after_loading(server, backend, tmp_path):
    server.failures = dict.fromkeys(range(2), "The device went down.")
    job = ICZNEEstimator(backend, DECOUPLED).run([(isa_bell(), "IIIZZ"), (corrected(), "IIIZI")])
    with pytest.raises(ICZNEJobError):
        job.result()
    job.save(tmp_path / "run")
    loaded = ICZNEJob.load(tmp_path / "run", Service(server))
    loaded.resume()
    assert_close(loaded.result()[1].data, 1, max_std=0.6)
    assert sorted(decoupling_of(server)[2:]) == [(False, True), (True, False)]


def test_a_dynamic_circuits_own_decoupling_leaves_the_samplers_off(server, backend):
    circuit = corrected()
    stretch = circuit.add_stretch("s")
    for _ in range(2):
        circuit.delay(stretch, 1)
        circuit.x(1)
    with pytest.warns(match="the estimator puts"):
        ICZNEEstimator(backend, SMALL).run([(circuit, "IIIZI"), (isa_bell(), "IIIZZ")]).result()
    assert not any(decoupled for _, decoupled in decoupling_of(server))


@pytest.mark.parametrize("dynamic", [False, True])
def test_decoupling_is_logged_as_unused_only_if_it_is(caplog, dynamic):
    with caplog.at_level(logging.WARNING):
        circuit = corrected() if dynamic else isa_bell()
        ICZNEEstimator(AerSimulator(), DECOUPLED).run([(circuit, "IIIZZ")]).result()
    assert ("apply on IBM's service only" in caplog.text) != dynamic
