"""The physical devices of the benchmark against density matrices, and its bookkeeping."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from physical import noise as model
from physical import report, runs, suite
from physical.clifford import CliffordDevice
from physical.exact import ExactDevice
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import CPhaseGate, CZGate, RXGate, RZGate, RZZGate
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    Pauli,
    SuperOp,
    average_gate_fidelity,
)
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error

PAIRS = [second + first for first, second in product("IXYZ", repeat=2)]


def loud(kind=ExactDevice, coherent=True):
    """A line of three qubits on which every kind of noise is large."""
    rng = np.random.default_rng(0)
    pulses = {"sx": 0.01, "x": 0.02, "rx": 0.015}
    qubits = [
        model.Qubit(t1, t2, detuning, preparation, (0, 0), excess, pulses)
        for t1, t2, detuning, preparation, excess in [
            (2e-5, 1e-5, 3e5, 0.02, 0.03),
            (3e-5, 4e-5, -2e5, 0.05, -0.02),
            (1e-5, 1.5e-5, 1e5, 0.03, 0.04),
        ]
    ]
    gates = {
        (name, a, a + 1): model.Gate(0.05, (0.1, -0.06), np.r_[0, rng.exponential(0.002, 15)])
        for name, a in product(["cz", "rzz"], [0, 1])
    }
    noise = model.Noise(qubits, gates, {(0, 1): 5e4, (1, 2): -3e4})
    target = model.reported_target("FakeBoston", [0, 1, 2], fractional=True)
    return kind(target, np.zeros((3, 2)), noise if coherent else noise.incoherent())


def idle(qubit, seconds):
    decay = SuperOp(thermal_relaxation_error(qubit.t1, qubit.t2, seconds))
    return decay.compose(RZGate(qubit.detuning * seconds))


def noisy_gate(noise, name, qubits, angle=None):
    if len(qubits) == 1:
        qubit = noise.qubits[qubits[0]]
        turn = RXGate((model.PULSES[name] if angle is None else angle) * (1 + qubit.excess))
        return SuperOp(turn).compose(depolarizing_error(-np.expm1(-qubit.depolarizing[name]), 1))
    gate = noise.gates[name, *qubits]
    if name == "cz":
        channel = SuperOp(CZGate()).compose(RZZGate(-np.pi / 2 * gate.excess))
    else:
        channel = SuperOp(RZZGate(angle * (1 + gate.excess)))
    channel = channel.compose(Operator(RZGate(gate.phases[0])).expand(RZGate(gate.phases[1])))
    for label, flip in zip(PAIRS, -np.expm1(-2 * gate.rates) / 2, strict=True):
        error = Kraus([(1 - flip) ** 0.5 * np.eye(4), flip**0.5 * Pauli(label).to_matrix()])
        channel = channel.compose(error)
    return channel


def density_matrix(device, circuit):
    """Evolve a bound circuit on Qiskit's own schedule, with static ZZ acting at all times."""
    noise, target = device.noise, device.target
    manager = PassManager(ALAPScheduleAnalysis(target=target))
    manager.run(circuit)
    events, starts, busy = [], {}, []
    for node, start in manager.property_set["node_start_time"].items():
        qubits = sorted(circuit.find_bit(qubit).index for qubit in node.qargs)
        if node.name not in ("barrier", "delay", "id"):
            ticks = target[node.name][tuple(qubits)].duration / target.dt
            events.append((start + ticks / 2, node._node_id, node.op, qubits))
            busy += [(start, start + ticks, tuple(qubits))]
            for qubit in qubits * (node.name != "rz"):
                starts[qubit] = min(starts.get(qubit, np.inf), start)
    end = max(stop for _, stop, _ in busy)
    events += [(time, -1, None, []) for span in busy for time in span[:2]]
    events.sort(key=lambda event: event[:2])
    mixed = [np.diag([1 - qubit.preparation, qubit.preparation]) for qubit in noise.qubits]
    state = DensityMatrix(np.kron(mixed[2], np.kron(mixed[1], mixed[0])))
    now = 0
    for time, _, gate, qubits in [*events, (end, 0, None, [])]:
        if time > now:
            seconds = (time - now) * target.dt
            for i, qubit in enumerate(noise.qubits):
                if starts[i] <= now:
                    state = state.evolve(idle(qubit, seconds), [i])
            for pair, hertz in noise.static_zz.items():
                if not any(on == pair and start <= now < stop for start, stop, on in busy):
                    state = state.evolve(CPhaseGate(-2 * np.pi * hertz * seconds), list(pair))
            now = time
        if gate is not None:
            noisy = (
                gate if gate.name == "rz" else noisy_gate(noise, gate.name, qubits, *gate.params)
            )
            state = state.evolve(noisy, qubits)
    return state


def scrambler():
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(3)
    circuit.sx([0, 1])
    circuit.rz(a, 0)
    circuit.cz(1, 0)
    circuit.rx(2 * b - 0.3, 2)
    circuit.delay(2000, 0, "ns")
    circuit.rzz(a * b, 1, 2)
    circuit.x(0)
    circuit.barrier()
    circuit.sx(1)
    circuit.rz(0.8, 1)
    circuit.sx(1)
    circuit.id(2)
    circuit.delay(500, 2)
    circuit.rzz(0.7, 0, 1)
    circuit.cz(1, 2)
    circuit.rz(b, [0, 1, 2])
    circuit.sx([0, 1, 2])
    return circuit


def measured(circuit, qubits):
    result = QuantumCircuit(circuit.num_qubits, len(qubits)).compose(circuit)
    result.measure(qubits, range(len(qubits)))
    return result


@pytest.mark.parametrize(("static_zz", "tolerance"), [(False, 2e-6), (True, 2e-3)])
def test_a_patch_matches_a_density_matrix(static_zz, tolerance):
    """A run of two pulses moves static ZZ by 16 ns, which is 2.5 mrad at these 50 kHz."""
    device, circuit = loud(), scrambler()
    if static_zz:  # The simulator lets it commute with relaxation.
        device.noise.qubits[:] = [replace(qubit, t1=1.0) for qubit in device.noise.qubits]
    quiet = replace(device, noise=replace(device.noise, static_zz={}))
    device, other = (device, quiet) if static_zz else (quiet, device)
    values = np.random.default_rng(1).uniform(0.2, 1.2, (11, 2))
    found, without = (
        each.probabilities(each.program(measured(circuit, [2, 0])), values)
        for each in (device, other)
    )
    for row in (0, 10):
        expected = density_matrix(device, circuit.assign_parameters(values[row]))
        assert found[row] == pytest.approx(expected.probabilities([2, 0]), abs=tolerance)
    assert abs(found - without).max() > 0.01


def test_clifford_rows_match_the_exact_simulator():
    """Without coherent errors and with a long T1, the noise is its own Pauli twirl."""
    devices = [loud(kind, coherent=False) for kind in (ExactDevice, CliffordDevice)]
    for device in devices:
        device.noise.qubits[:] = [replace(q, t1=1.0, t2=4e-6) for q in device.noise.qubits]
    angles = iter(ParameterVector("a", 100))
    circuit = QuantumCircuit(3)
    for layer in range(4):
        for qubit in range(3):
            circuit.rx(next(angles), qubit)
            circuit.rz(next(angles), qubit)
            for _ in range((layer + qubit) % 3):
                circuit.sx(qubit)
        circuit.cz(1, 0) if layer % 2 else circuit.rzz(next(angles), 1, 2)
    circuit = measured(circuit, [2, 0, 1])
    rng, shots = np.random.default_rng(2), 20_000
    values = np.pi / 2 * rng.integers(-2, 3, (40, circuit.num_parameters))
    values = np.r_[values, values + np.pi * rng.integers(2, size=values.shape)]
    expected = devices[0].probabilities(devices[0].program(circuit), values)
    outcomes = devices[1].sample(circuit, values, shots, rng) @ [1, 2, 4]
    found = np.array([np.bincount(row, minlength=8) for row in outcomes]) / shots
    assert expected.max() > 1 / 4  # Far from uniform outcomes.
    assert np.all(abs(found - expected) < 4.5 * np.sqrt(expected * (1 - expected) / shots))


def test_clifford_noise_twirls_the_phases_of_a_wait():
    device, seconds, shots = loud(CliffordDevice), 2e-6, 100_000
    pulses = dict.fromkeys(model.PULSES, 0.0)
    ideal = {"t1": 1.0, "t2": 1.0, "preparation": 0.0, "excess": 0.0, "depolarizing": pulses}
    device.noise.qubits[:] = [replace(qubit, **ideal) for qubit in device.noise.qubits]
    circuit = QuantumCircuit(3, 2)
    circuit.sx(0)
    circuit.delay(seconds - 32e-9, 0, "s")
    circuit.sx(0)
    circuit.measure([0, 1], [0, 1])
    bits = device.sample(circuit, np.zeros((1, 0)), shots, np.random.default_rng(3))
    zz = np.pi * 5e4 * seconds
    contrast = np.cos(3e5 * seconds - zz) * np.cos(zz)
    assert 2 * bits[0, :, 0].mean() - 1 == pytest.approx(contrast, abs=4 * (0.2 / shots) ** 0.5)


def test_a_clifford_qubit_relaxes_from_1_and_not_from_0():
    """The circuit entangles two qubits, undoes that, and lets them wait in each basis state."""
    devices, shots = [loud(kind, coherent=False) for kind in (ExactDevice, CliffordDevice)], 50_000
    circuit = QuantumCircuit(3)
    circuit.rx(np.pi / 2, [0, 1])
    circuit.cz([0, 0], [1, 1])
    for qubit, angle in enumerate(ParameterVector("a", 2)):
        circuit.rx(angle, qubit)
    circuit.delay(5e-6, [0, 1], "s")
    circuit = measured(circuit, [0, 1])
    values = np.pi / 2 * np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
    expected = devices[0].probabilities(devices[0].program(circuit), values)
    outcomes = devices[1].sample(circuit, values, shots, np.random.default_rng(5)) @ [1, 2]
    found = np.array([np.bincount(row, minlength=4) for row in outcomes]) / shots
    assert expected[0, 0] > expected[3, 3] + 0.1
    assert np.all(abs(found - expected) < 4.5 * np.sqrt(expected * (1 - expected) / shots))


def test_a_whole_device_refuses_other_angles():
    circuit = QuantumCircuit(3)
    circuit.rx(0.3, 0)
    with pytest.raises(ValueError, match="only Clifford"):
        loud(CliffordDevice).sample(
            measured(circuit, [0]), np.zeros((1, 0)), 1, np.random.default_rng(0)
        )


def test_a_wide_circuit_of_few_qubits_reads_the_calibrated_error():
    whole = suite.device("berlin", whole=True)
    device, shots = ExactDevice(whole.target, whole.readout, whole.noise), 400_000
    circuit = measured(QuantumCircuit(120), [3])
    bits = device.sample(circuit, np.zeros((1, 0)), shots, np.random.default_rng(4))
    expected = model._backend("FakeBerlin").properties().qubit_property(3, "prob_meas1_prep0")[0]
    assert bits.mean() == pytest.approx(expected, abs=4 * (expected / shots) ** 0.5)


@pytest.mark.parametrize("name", ["sx", "x", "cz", "rzz"])
def test_a_gate_has_its_calibrated_error_in_all(name):
    properties = model._backend("FakeBoston").properties()
    noise, qubits = model.true_noise("FakeBoston"), [67, 68][: 2 if "z" in name else 1]
    seconds = properties.gate_length(name, qubits)
    halves = [idle(noise.qubits[qubit], seconds / 2) for qubit in qubits]
    half = halves[0].expand(halves[1]) if len(qubits) == 2 else halves[0]
    gate = noisy_gate(noise, name, qubits, np.pi / 2 if name == "rzz" else None)
    ideal = {"cz": CZGate(), "rzz": RZZGate(np.pi / 2)}.get(name) or RXGate(model.PULSES[name])
    error = 1 - average_gate_fidelity(half.compose(gate).compose(half), Operator(ideal))
    assert error == pytest.approx(properties.gate_error(name, qubits), rel=0.02)


@pytest.mark.parametrize(
    "name",
    ["qaoa/kingston-fractional/shallow", "heisenberg/berlin/shallow", "strings/berlin/whole"],
)
def test_a_case_gives_its_exact_values_without_noise(name):
    task, shots = suite.load(suite.Case(*name.split("/"))), 4000
    noise = task.device.noise.incoherent()
    pulses = dict.fromkeys(model.PULSES, 0.0)
    ideal = {"t1": 1e3, "t2": 1e3, "preparation": 0.0, "depolarizing": pulses}
    noise.qubits[:] = [replace(qubit, **ideal) for qubit in noise.qubits]
    noise.gates.update({key: replace(g, rates=np.zeros(16)) for key, g in noise.gates.items()})
    device = replace(task.device, noise=noise, readout=0 * task.device.readout)
    (found,) = runs.unmitigated(replace(task, device=device), shots, 1, 5)["evs"]
    assert np.all(abs(found - task.exact) <= 4 * np.sqrt((1 - task.exact**2) / shots))


def test_a_fractional_case_keeps_to_the_range_of_rzz():
    case = suite.Case("qft", "kingston-fractional", "shallow")
    angles = [item.params[0] for item in suite.load(case).circuit.data if item.name == "rzz"]
    assert 0 < min(angles) < max(angles) <= np.pi / 2
    assert "rzz" not in suite.load(case.in_cz).circuit.count_ops()


def test_both_sides_spend_the_same_shots_with_their_calibrations():
    task, shots = suite.load(suite.Case("adder", "boston", "shallow")), 40_000
    counted = []
    sample = task.device.sample
    task.device.sample = lambda *given: counted.append(len(given[1]) * given[2]) or sample(*given)
    assert runs.runtime(task, shots, 1, (1, 3))["shots"] == [sum(counted)] == [shots]
    counted.clear()
    assert runs.ours(task, shots, 1, 6, {})["shots"] == [sum(counted)]
    assert 0.98 * shots <= sum(counted) <= shots


def test_the_table_of_a_case_worked_by_hand():
    case = suite.Case("qft", "boston", "deep")
    shared = {"exact": [0.5, 0.9, 0.5], "shots": [100]}
    plain = shared | {"evs": [[0.3, 0.7, 0.3]], "signal": [0.6, 0.8, 0.1], "gates": 7}
    runtime = [
        shared | {"factors": [1, 3, 5], "evs": [[0.7, 0.8, 0.7]]},
        shared | {"factors": [1, 3], "evs": [[0.6, 1.5, 0.6]]},
    ]
    ours = {"evs": [[0.55, 0.95, 0.45]], "stds": [[0.05, 0.01, 1]], "reliable": [[1, 1, 0]]}
    records = {"unmitigated": [plain], "runtime": runtime, "ours": [shared | ours]}
    found = report.outcomes([case], {method: {case.name: r} for method, r in records.items()})
    assert report.summary(found).splitlines()[-1] == (
        "| **all** | 7 | 50% | 0.2000 | 0.1000 | 0.0500 | 2.00 (1 of 1) | 67% | 100% "
        "| 50.0% ± 0.0 | 5.0 | 0.60 |"
    )


def test_an_overshoot_of_a_stabilizer_counts_as_an_error():
    assert report.rmse({"evs": [[1.1, -1.1]], "exact": [1.0, -1.0]}) == pytest.approx(0.1)
