"""Mid-circuit measurement, reset and if, against exact density matrices."""

import numpy as np
import pytest
from cases import dynamic_circuits
from exact import exact_value
from helpers import Spy, assert_close, assert_narrow, codes, estimate
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Clbit, IfElseOp, Measure, Parameter, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CXGate, RZGate, SXGate, XGate
from qiskit.primitives import StatevectorEstimator
from qiskit.providers import QubitProperties
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties, PassManager, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error

from qiskit_iczne import (
    AppendInverse,
    FoldGates,
    ICZNEEstimator,
    ICZNEJob,
    ICZNEWarning,
    TwirlGates,
)

BASIS = ["rz", "sx", "x", "cx", "reset", "if_else"]
TELEPORTED = ["XII", "ZII"], [np.sin(0.8), np.cos(0.8)]


def native(circuit):
    return transpile(circuit, basis_gates=BASIS, optimization_level=1)


def simulator(gate=0.0, readout=0.0, reset=0.0):
    model = NoiseModel(BASIS[:4])
    model.add_all_qubit_quantum_error(depolarizing_error(gate, 2), "cx")
    model.add_all_qubit_quantum_error(pauli_error([("X", reset), ("I", 1 - reset)]), "reset")
    if readout:
        model.add_all_qubit_readout_error(ReadoutError(readout + np.eye(2) * (1 - 2 * readout)))
    return AerSimulator(noise_model=model)


def device(readout=0.0, reset=0.0, seconds=1e-9, coherence=1e-4):
    """The target of three qubits that report these errors."""
    target = Target(num_qubits=3, qubit_properties=[QubitProperties(coherence, coherence)] * 3)
    events = (Measure(), readout), (Reset(), reset)
    for gate, error in [(RZGate(Parameter("a")), 0), (SXGate(), 0), (XGate(), 0), *events]:
        known = InstructionProperties(seconds * (gate.name in ("measure", "reset")), error)
        target.add_instruction(gate, {(q,): known for q in range(3)})
    target.add_instruction(CXGate(), {(a, b): None for a in range(3) for b in range(3) if a != b})
    target.add_instruction(IfElseOp, name="if_else")
    return target


def random_dynamic(seed, nested=True):
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(2, "meas"), [Clbit()])

    def fill(count, depth):
        for kind in rng.integers(6 if depth else 5, size=count):
            a, b, _ = rng.permutation(3).tolist()
            if kind < 2:
                circuit.u(*rng.uniform(0, 3, 3), a)
                circuit.cx(a, b) if kind else circuit.ry(1.0, b)
            elif kind < 5:
                [lambda a, b: circuit.reset(a), circuit.measure, circuit.measure][kind - 2](a, b)
                circuit.ry(0.7, a)
            else:
                with circuit.if_test((circuit.cregs[0], a) if b else (a, 1)) as otherwise:
                    fill(2, depth - 1)
                with otherwise:
                    fill(1, 0)

    circuit.h([0, 1, 2])
    circuit.measure([0, 1], [0, 2])
    fill(9, 1 + nested)
    circuit.cx([0, 1], [1, 2])
    return circuit


def test_the_exact_values_are_the_closed_forms():
    for label, value in zip(*TELEPORTED, strict=True):
        assert exact_value(dynamic_circuits.teleportation(), label) == pytest.approx(value)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_passes_keep_what_a_circuit_does(seed):
    circuit = random_dynamic(seed)
    changed = TwirlGates(seed=seed)(FoldGates(2.5, seed=seed)(circuit))
    probe = SparsePauliOp(["ZII", "IXI", "IIZ", "XZY"], [1, 0.37, 0.71, 1.3])
    assert exact_value(changed, probe) == pytest.approx(exact_value(circuit, probe), abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("events", [False, True])
def test_every_twirl_of_a_template_does_what_the_circuit_does(seed, events):
    circuit = random_dynamic(seed, nested=seed % 2)
    manager = PassManager(
        [FoldGates(3, layers=True, events=events), TwirlGates(parametric=True, seed=seed)]
    )
    template = manager.run(circuit)
    probe = SparsePauliOp(["ZII", "IXI", "IIZ", "XZY"], [1, 0.37, 0.71, 1.3])
    for twirled in manager.property_set["draw_twirls"](2).bind_all(template):
        assert exact_value(twirled, probe) == pytest.approx(exact_value(circuit, probe), abs=1e-9)


def test_the_passes_reach_into_branches():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 0)):
        circuit.cx(0, 1)
    assert FoldGates(5)(circuit).data[-1].params[0].count_ops()["cx"] == 5
    assert len({str(TwirlGates(seed=s)(circuit).data[-1].params[0]) for s in range(4)}) > 1


@pytest.mark.filterwarnings("ignore:Some values should not be trusted")
@pytest.mark.parametrize(("seed", "method"), [*enumerate(["auto", "auto", "standard", "none"])])
def test_without_noise_every_factor_gives_the_exact_value(seed, method):
    circuit, labels = random_dynamic(seed), ["ZII", "IIZ", "IXI"]
    twirls = 20 if method == "none" else 2  # Its narrow bound needs a steady variance.
    options = {"method": method, "default_shots": 400, "num_twirls": twirls}
    data = estimate(AerSimulator(), circuit, labels, **options).data
    exact = np.array([exact_value(circuit, label) for label in labels])
    # 400 shots give 0.05, and the default method leaves some factors far fewer.
    assert_narrow(data.stds_noise_factors, {"auto": 0.32, "standard": 0.1, "none": 0.075}[method])
    assert np.all(np.abs(data.evs_noise_factors.T - exact) < 5 * data.stds_noise_factors.T + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "standard"])
def test_gate_noise_is_removed_from_a_teleportation(method):
    circuit = native(dynamic_circuits.teleportation(2))
    data = estimate(simulator(0.05), circuit, TELEPORTED[0], method=method, default_shots=1500).data
    assert_close(data, TELEPORTED[1], sigmas=3, max_std={"auto": 0.11, "standard": 0.16}[method])
    assert np.all(TELEPORTED[1] - data.evs_noise_factors[:, 0] > 0.1)
    assert data.p0.shape == data.evs_noise_factors.shape
    assert np.isnan(data.p0).all()


def test_gate_noise_within_a_branch_is_amplified():
    circuit = QuantumCircuit(3, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
        circuit.cx([1] * 9, [2] * 9)
    data = estimate(simulator(0.02), circuit, "ZII").data
    assert_narrow(data.stds_noise_factors[0])
    assert data.evs_noise_factors[0] == pytest.approx(
        -(0.98**9), abs=5 * data.stds_noise_factors[0]
    )
    assert_close(data, -1, sigmas=3, max_std=0.06)
    assert data.stds < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("target", [None, device(readout=0.04)])
def test_standard_zne_has_a_misread_bit_in_the_bar_of_the_terms_that_rest_on_it(target):
    circuit = QuantumCircuit(3, 1)
    circuit.sx(0)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    mode = simulator(0.01, readout=0.04)
    result = estimate(mode, circuit, ["IZI", "ZII"], target=target, method="standard")
    assert result.data.evs[0] == pytest.approx(0.92, abs=0.05)
    assert result.data.stds[0] == pytest.approx(0.08, rel=0.4)
    assert result.data.stds_floor[0] == pytest.approx(0.08, rel=0.4)
    assert codes(result) == []  # The bar holds the error.
    assert result.data.stds[1] < 0.03
    assert_narrow(result.data.stds_extrapolated[0], 0.15)
    assert result.data.stds_extrapolated[0].min() > 0.05  # At every point of the curve.


def test_standard_zne_has_a_faulty_reset_and_the_wait_for_it_in_the_bar():
    circuit = QuantumCircuit(3)
    circuit.x([0, 1])
    circuit.cx(0, 1)
    circuit.reset(0)
    target = device(reset=0.05, seconds=2e-5)
    mode = simulator(reset=0.05)
    data = estimate(mode, circuit, ["IIZ", "IZI"], target=target, method="standard").data
    assert data.evs[0] == pytest.approx(0.9, abs=0.03)
    assert_narrow(data.stds[0], 0.15)
    assert data.stds[0] > 0.1
    assert data.stds[1] == pytest.approx(np.expm1(0.2), rel=0.1)


def test_standard_zne_flags_a_wait_that_spoils_much_of_the_signal():
    circuit = QuantumCircuit(3)
    circuit.x([0, 1])
    circuit.cx(0, 1)
    circuit.reset(0)
    target = device(seconds=4e-5)
    with pytest.warns(ICZNEWarning, match="Mid-circuit measurements"):
        result = estimate(simulator(), circuit, ["IIZ", "IZI"], target=target, method="standard")
    assert (codes(result), result.data.reliable.tolist()) == (["mid_circuit_error"], [True, False])


def test_noise_that_the_target_does_not_report_is_named():
    estimator = ICZNEEstimator(simulator(reset=0.05), {"method": "standard"})
    with pytest.warns(ICZNEWarning, match=r"does not report the noise of \['reset'\]"):
        estimator.prepare([(dynamic_circuits.qubit_reuse(), "IZ")])


@pytest.mark.parametrize("mode", [AerSimulator(), StatevectorEstimator()])
def test_parameters_and_expressions_in_branches(mode):
    angle, circuit = Parameter("a"), QuantumCircuit(2, 2)
    circuit.ry(angle, 0)
    circuit.measure(0, 1)
    with circuit.if_test(expr.greater(circuit.cregs[0], 1)):
        circuit.ry(2 * angle, 1)
    angles = np.array([0.9, 2.0])
    data = estimate(mode, circuit, "ZI", angles[:, None], default_shots=500).data
    assert_close(data, np.cos(angles / 2) ** 2 + np.sin(angles / 2) ** 2 * np.cos(2 * angles))


def test_measurements_that_can_run_together_share_one_wait():
    circuit = QuantumCircuit(3, 2)
    circuit.cx([0, 1], [1, 2])
    circuit.measure([0, 1], [0, 1])
    circuit.cx([0, 0, 0, 1], [2, 2, 2, 2])
    names = [item.name for item in FoldGates(3, layers=True, events=True)(circuit).data]
    first, *_, last = (place for place, name in enumerate(names) if name == "measure")
    assert names.count("measure") == 6
    assert "cx" not in names[first:last]


@pytest.mark.filterwarnings("ignore::qiskit_iczne.ICZNEWarning")
def test_on_the_service_adaptive_and_through_a_file(server, backend, tmp_path):
    circuit = transpile(dynamic_circuits.teleportation(), backend, initial_layout=[0, 1, 2])
    options = {"seed": 0, "adaptive": True, "total_shots": 3000}
    server.hold = True
    ICZNEEstimator(backend, options).run([(circuit, "IIZII")]).save(tmp_path / "run")
    server.hold = False
    server.release()
    job = ICZNEJob.load(tmp_path / "run", backend.service)
    # 3,000 shots, and the device's mid-circuit errors.
    assert_close(job.result()[0].data, np.cos(0.8), sigmas=2, max_std=0.23)
    job.save(tmp_path / "run")
    assert ICZNEJob.load(tmp_path / "run").reanalyze()[0].data.stds == job.result()[0].data.stds
    with pytest.raises(ValueError, match="dynamic circuit has none"):
        job.reanalyze("fidelity")


def with_hidden_loop(circuit):
    with circuit.if_test((0, 1)), circuit.while_loop((0, 1)):
        circuit.measure(0, 0)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (with_hidden_loop, "while_loop"),
        (lambda circuit: circuit.add_var("flag", False), "store"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(change, name):
    circuit, spy = dynamic_circuits.teleportation(), Spy()
    change(circuit)
    for attempt in (FoldGates(3), TwirlGates(), lambda c: ICZNEEstimator(spy).run([(c, "ZII")])):
        with pytest.raises(ValueError, match=f"'{name}'"):
            attempt(circuit)
    assert not spy.jobs


def test_what_needs_an_inverse_refuses_a_dynamic_circuit():
    circuit = dynamic_circuits.teleportation()
    with pytest.raises(ValueError, match="'if_else' and a mid-circuit 'measure'"):
        AppendInverse()(circuit)
    with pytest.raises(ValueError, match="'if_else' and a mid-circuit 'measure'"):
        estimate(AerSimulator(), circuit, "ZII", method="fidelity")
