"""Loops and switches are written with if, and stretches are taken out."""

import numpy as np
import pytest
from helpers import Spy, assert_close, estimate
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import CASE_DEFAULT, Parameter
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import XGate
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.transpiler.passes import scheduling

from qiskit_iczne import FoldGates, ICZNEEstimator, ICZNEJob, ICZNEWarning, TwirlGates
from qiskit_iczne.circuits.control_flow import every_instruction, with_only_ifs
from qiskit_iczne.planning.user_circuit import read_circuit

TARGET = FakeManilaV2().target


def names(circuit):
    return {item.name for item in every_instruction(circuit)}


def nests(circuit):
    branches = [item.operation for item in circuit.data if item.is_control_flow()]
    return any(block.has_control_flow_op() for each in branches for block in each.blocks)


def test_nested_loops_are_unrolled_with_their_parameters_and_phases():
    angle = Parameter("a")
    circuit, expected = QuantumCircuit(2), QuantumCircuit(2)
    with circuit.for_loop(range(1, 6, 2)) as i:
        circuit.rx(angle * i, 1)
        with circuit.for_loop([2, 7]) as j:
            circuit.cry(i + 0.1 * j, 1, 0)
            circuit.global_phase += 0.2
        with circuit.for_loop(range(0)):
            circuit.x(0)
    for i in (1, 3, 5):
        expected.rx(0.3 * i, 1)
        for j in (2, 7):
            expected.cry(i + 0.1 * j, 1, 0)
            expected.global_phase += 0.2
    assert Operator(with_only_ifs(circuit).assign_parameters([0.3])) == Operator(expected)


def test_a_loop_whose_body_has_bits_of_its_own():
    body = QuantumCircuit(QuantumRegister(2, "inner"), ClassicalRegister(1, "read"))
    body.measure(0, 0)
    with body.if_test((body.cregs[0], 1)):
        body.ry(0.4, 1)
    circuit = QuantumCircuit(2, 2)
    circuit.x(1)
    circuit.for_loop(range(3), Parameter("unused"), body, [1, 0], [1])
    assert_close(estimate(AerSimulator(), circuit, "IZ", default_shots=500).data, np.cos(1.2))


@pytest.mark.parametrize("sizes", [[10**7], [10**12], [2000, 2000], [101] * 3])
def test_a_huge_loop_is_refused_before_it_is_built(sizes):
    body = QuantumCircuit(1)
    body.x(0)
    for size in sizes:
        body, inner = QuantumCircuit(1), body
        body.for_loop(range(size), None, inner, [0], [])
    with pytest.raises(ValueError, match=r"'for_loop'.*1,000,000"):
        ICZNEEstimator(Spy()).run([(body, "Z")])


def switched(target, cases, overwrite=None):
    """Three random bits choose a case. Case k flips the qubit 3 + k, and may clear all three."""
    kept, tested = ClassicalRegister(3, "kept"), ClassicalRegister(3, "tested")
    flipped = ClassicalRegister(len(cases), "flipped")
    circuit = QuantumCircuit(QuantumRegister(3 + len(cases)), kept, tested, flipped)
    circuit.h(range(3))
    circuit.measure(range(3), kept)
    circuit.measure(range(3), tested)
    with circuit.switch(target(tested)) as case:
        for k, labels in enumerate(cases):
            with case(*labels):
                circuit.x(3 + k)
                if k == overwrite:
                    circuit.reset(range(3))
                    circuit.measure(range(3), tested)
    circuit.measure(range(3, circuit.num_qubits), flipped)
    return circuit


@pytest.mark.parametrize("overwrite", [None, 0, 1])
@pytest.mark.parametrize(
    ("target", "value", "cases"),
    [
        (lambda c: c, lambda n: n, [(5,), (1, 2, 7), (0,)]),
        (lambda c: c, lambda n: n, [(5,), (1, 2), (3,), (4, CASE_DEFAULT)]),
        (lambda c: c, lambda n: n, [(3, 6), (CASE_DEFAULT,)]),
        (lambda c: c, lambda n: n, [(CASE_DEFAULT,)]),
        (lambda c: c[1], lambda n: n >> 1 & 1, [(True,), (False,)]),
        (lambda c: c[1], lambda n: n >> 1 & 1, [(0, 1), (CASE_DEFAULT,)]),
        (lambda c: expr.bit_and(c, 6), lambda n: n & 6, [(2,), (4, 1), (CASE_DEFAULT,)]),
        (lambda c: expr.bit_xor(c[0], c[2]), lambda n: (n ^ n >> 2) & 1, [(1,), (0,)]),
    ],
)
def test_a_switch_runs_exactly_the_case_that_matches(target, value, cases, overwrite):
    circuit = with_only_ifs(switched(target, cases, overwrite))
    assert "switch_case" not in names(circuit)
    assert overwrite is not None or not nests(circuit)
    counts = AerSimulator().run(circuit, shots=200, seed_simulator=0).result().get_counts()
    found = {(int(key.split()[2], 2), int(key.split()[0], 2)) for key in counts}

    def flipped(number):
        chosen = (k for k, own in enumerate(cases) if value(number) in own or CASE_DEFAULT in own)
        return next((2**k for k in chosen), 0)

    assert found == {(number, flipped(number)) for number in range(8)}


def loop_and_switch():
    """Qubit 1 turns by 0.2 + 0.4 if qubit 0 reads 1, and else by 2 x 0.9, in each of two rounds."""
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1.0, 0)
    with circuit.for_loop(range(2)):
        circuit.measure(0, 0)
        with circuit.switch(circuit.cregs[0]) as case:
            with case(1), circuit.for_loop([1, 2]) as i:
                circuit.ry(0.2 * i, 1)
            with case(case.DEFAULT):
                circuit.ry(1.8, 1)
    return circuit, np.sin(0.5) ** 2 * np.cos(1.2) + np.cos(0.5) ** 2 * np.cos(3.6)


@pytest.mark.filterwarnings("ignore:The target does not report")
@pytest.mark.parametrize("listed", [["if_else"], ["if_else", "for_loop", "switch_case"]])
def test_loops_and_switches_run_whether_the_target_lists_them_or_not(listed):
    circuit, exact = loop_and_switch()
    target = type(TARGET).from_configuration(["ry", "rz", "sx", "cx", "measure", "reset"], 2)
    for name in listed:
        target.add_instruction(TARGET.operation_from_name(name), name=name)
    assert_close(estimate(AerSimulator(), circuit, "ZI", target=target).data, exact)


@pytest.mark.filterwarnings("ignore:Nothing was folded")
@pytest.mark.parametrize("rewrite", [FoldGates(3), TwirlGates(seed=0)])
def test_the_passes_take_loops_and_switches(rewrite):
    circuit, exact = loop_and_switch()
    circuit = rewrite(circuit)
    assert names(circuit).isdisjoint({"for_loop", "switch_case"})
    circuit.measure(1, 0)
    counts = AerSimulator().run(circuit, shots=4000, seed_simulator=0).result().get_counts()
    assert (counts["0"] - counts["1"]) / 4000 == pytest.approx(exact, abs=4 / 4000**0.5)


def with_while(circuit):
    with circuit.for_loop(range(2)), circuit.while_loop((0, 1)):
        circuit.measure(0, 0)


def with_jump(circuit, name):
    with circuit.for_loop(range(2)), circuit.if_test((0, 1)):
        getattr(circuit, name)()


def with_counter(circuit):
    counter = expr.Var.new("counter", types.Uint(2))
    with circuit.for_loop(range(2), counter), circuit.if_test(expr.equal(counter, 1)):
        circuit.x(0)


def with_input(circuit):
    with circuit.switch(circuit.add_input("given", types.Bool())) as case, case(True):
        circuit.x(0)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (with_while, "while_loop"),
        (lambda circuit: with_jump(circuit, "break_loop"), "break_loop"),
        (lambda circuit: with_jump(circuit, "continue_loop"), "continue_loop"),
        (lambda circuit: circuit.store(circuit.clbits[0], True), "store"),
        (with_counter, "counter"),
        (with_input, "given"),
    ],
)
def test_other_classical_control_is_refused_by_name(change, name):
    circuit = QuantumCircuit(1, 1)
    change(circuit)
    with pytest.raises(ValueError, match=f"'{name}'"):
        ICZNEEstimator(Spy()).run([(circuit, "Z")])


def test_a_loop_variable_that_nothing_reads_is_dropped():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(3), expr.Var.new("counter", types.Uint(2))):
        circuit.x(0)
    unrolled = with_only_ifs(circuit)
    assert (unrolled.count_ops(), unrolled.num_vars) == ({"x": 3}, 0)


def fill(circuit, steps, qubit=1):
    """Append gates by name, and delays: s and t are stretches, and 2s is twice as long."""
    stretches = {}
    for step in steps.split():
        if step[-1] in "st":
            if step[-1] not in stretches:
                stretches[step[-1]] = circuit.add_stretch(f"{step[-1]}{qubit}")
            length = stretches[step[-1]]
            circuit.delay(expr.mul(length, 2) if step[0] == "2" else length, qubit)
        elif step == "y":
            circuit.rz(np.pi, qubit)
            circuit.x(qubit)
        else:
            getattr(circuit, step)(qubit)


def corrected_pair(steps=""):
    """Qubit 1 waits while its partner is measured, and ends in |0⟩."""
    circuit = QuantumCircuit(5, 1)
    circuit.sx(0)
    circuit.cx(0, 1)
    circuit.barrier(0, 1)
    circuit.measure(0, 0)
    fill(circuit, steps)
    circuit.barrier(0, 1)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    return circuit


def as_read(circuit):
    flat = read_circuit(circuit, TARGET, keep_padding=False, init_qubits=True)
    return [(op.signature, op.qubits) for op in flat.ops], flat.padding.decoupled


@pytest.mark.parametrize(
    ("steps", "left", "decoupled"),
    [
        ("s x 2s x s", "", (1,)),
        ("s x s s x s", "", (1,)),
        ("s x 2s y 2s x 2s y s", "", (1,)),
        ("s x s y s x s y sx", "sx", (1,)),
        ("sx x s x s", "sx", (1,)),
        ("s x t x t", "", (1,)),
        ("sx s x 2s x s sx t x 2t x t x", "sx sx x", (1,)),
        ("s", "", ()),
        ("s sx t", "sx", ()),
    ],
)
def test_the_windows_of_stretches_are_taken_out(steps, left, decoupled):
    assert as_read(corrected_pair(steps)) == (as_read(corrected_pair(left))[0], decoupled)


@pytest.mark.parametrize("steps", ["s x s", "s x 2s y s", "s sx s sx s"])
def test_a_window_that_is_not_the_identity_is_refused(steps):
    with pytest.raises(
        ValueError, match=r"stretch 's1' on qubit 1 do not multiply to the identity"
    ):
        ICZNEEstimator(Spy()).run([(corrected_pair(steps), "IIIZI")])


def test_stretches_within_loops_and_branches():
    def build(steps):
        circuit = corrected_pair()
        circuit.cx(2, 3)
        outer = circuit.add_stretch("outer")
        with circuit.for_loop(range(2)):
            circuit.measure(0, 0)
            fill(circuit, steps, 2)
            with circuit.switch(circuit.clbits[0]) as case, case(1):
                circuit.sx([1, 3])
                fill(circuit, steps, 3)
                if steps:
                    circuit.delay(outer, 1)
        return circuit

    assert as_read(build("s x 2s x s")) == (as_read(build(""))[0], (2, 3))


def test_a_decoupled_dynamic_circuit_runs_on_the_service_and_through_a_file(
    server, backend, tmp_path
):
    circuit = transpile(corrected_pair("s x 2s x s"), backend, initial_layout=range(5))
    server.failures[0] = "The device went down."
    with pytest.warns(ICZNEWarning, match="the estimator puts the XX sequence"):
        job = ICZNEEstimator(backend, {"seed": 0, "default_shots": 300}).run([(circuit, "IIIZI")])
    job.save(tmp_path / "run")
    loaded = ICZNEJob.load(tmp_path / "run", backend.service)
    loaded.resume(backend)
    assert_close(loaded.result()[0].data, 1, max_std=0.3)


def test_stretches_in_a_static_circuit_turn_on_the_services_decoupling(server, backend):
    circuit = QuantumCircuit(5)
    circuit.cx(0, 1)
    fill(circuit, "s x 2s x s")
    with pytest.warns(ICZNEWarning, match="On IBM's service, its XX sequence"):
        ICZNEEstimator(backend, {"default_shots": 100}).prepare([(circuit, "IIIZI")])


@pytest.mark.filterwarnings("ignore::qiskit_iczne.ICZNEWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("pulses", [False, True])
def test_a_dynamic_circuit_that_runtimes_passes_padded(pulses):
    pad = scheduling.PadDelay(target=TARGET)
    if pulses:
        pad = scheduling.PadDynamicalDecoupling(target=TARGET, dd_sequences=[XGate(), XGate()])
    passes = PassManager([scheduling.ALAPScheduleAnalysis(target=TARGET), pad])
    circuit = passes.run(corrected_pair())
    assert "delay" in names(circuit)
    assert as_read(circuit)[1] == ((1,) if pulses else ())
    observable = SparsePauliOp("IIIZI")
    result = estimate(AerSimulator(), circuit, observable, target=TARGET, default_shots=200)
    assert result.data.evs_noise_factors == pytest.approx(1)
    assert result.metadata["qubits"] == [0, 1]


@pytest.mark.parametrize(("samples", "decoupled"), [(4000, (1,)), (40_000, ())])
def test_fixed_delays_with_pulses_are_decoupling_only_if_they_fit_the_wait(samples, decoupled):
    """A measurement lasts 24,080 samples. A longer echo is the experiment's own."""
    circuit, echo = corrected_pair(), QuantumCircuit(5)
    for length in (samples, 2 * samples):
        echo.delay(length, 1)
        echo.x(1)
    echo.delay(samples, 1)
    circuit.data = [*circuit.data[:3], *echo.data, *circuit.data[3:]]
    ops, found = as_read(circuit)
    assert (found, len(ops)) == (decoupled, len(circuit.data) - 5 * len(decoupled))
