"""The devices of the dynamic benchmark against density matrices and closed forms."""

from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from cases import dynamic_circuits
from exact import evaluate, exact_values
from feedforward import runs, suite
from feedforward.noise import DT, LATENCY, Coupler, Noise, Qubit, Strengths, small_noise
from feedforward.program import schedule
from feedforward.sampler import DynamicSampler
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import CPhaseGate, RZGate, XGate
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SuperOp
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error
from qiskit_ibm_runtime.circuit import MidCircuitMeasure, MidCircuitReset
from scipy.stats import chi2

NOISELESS = small_noise(Strengths.only())


def loud():
    """A line of three qubits on which every kind of noise is large."""
    seconds = {"rz": 0, "id": 1e-7, "sx": 1e-7, "x": 2e-7}
    seconds |= {"measure": 2e-6, "measure_2": 1e-6, "reset": 1.5e-6, "reset_2": 8e-7}
    misread = {"measure": (0.02, 0.06), "measure_2": (0.08, 0.03)}
    failures = {"reset": (0.03, 0.12), "reset_2": (0.09, 0.2)}
    qubits = [
        Qubit(t1, t2, detuning, preparation, 0.01, misread, failures, seconds)
        for t1, t2, detuning, preparation in [
            (2e-5, 3e-5, 2e5, 0.02),
            (3e-5, 2e-5, -1e5, 0.05),
            (1.5e-5, 2.5e-5, 1.5e5, 0.03),
        ]
    ]
    return Noise(qubits, [Coupler(0.03, 0.3, 2e-7), Coupler(0.05, -0.2, 3e-7)])


class Densities:
    """A density matrix for each record of bits, with one instruction at a time on the device."""

    def __init__(self, noise):
        self.noise = noise
        state = DensityMatrix([[1]])
        for qubit in noise.qubits:
            state = state.expand(np.diag([1 - qubit.preparation, qubit.preparation]))
        self.states = {(): state}

    def apply(self, channel, qubits):
        channel = SuperOp(channel)
        self.states = {bits: state.evolve(channel, qubits) for bits, state in self.states.items()}

    def wait(self, seconds, but=None):
        for i, q in enumerate(self.noise.qubits):
            if i != but:
                self.apply(thermal_relaxation_error(q.t1, q.t2, seconds), [i])
                self.apply(RZGate(q.detuning * seconds), [i])

    def seconds(self, name, on):
        if name == "cz":
            return self.noise.couplers[min(on)].seconds
        return self.noise.qubits[on[0]].seconds[name]

    def gate(self, operation, on):
        self.wait(self.seconds(operation.name, on) / 2)
        if operation.name == "cz":
            coupler = self.noise.couplers[min(on)]
            self.apply(CPhaseGate(np.pi + coupler.phase), on)
            self.apply(depolarizing_error(16 / 15 * coupler.pauli_error, 2), on)
        else:
            self.apply(operation, on)
            if operation.name != "rz":
                self.apply(depolarizing_error(4 / 3 * self.noise.qubits[on[0]].pulse_error, 1), on)
        self.wait(self.seconds(operation.name, on) / 2)

    def measure(self, name, on):
        self.wait(self.seconds(name, on) / 2)
        before, self.states = self.states, {}
        up, down = self.noise.qubits[on[0]].misread[name]
        for (bits, state), bit in product(before.items(), (0, 1)):
            zero, one = np.sqrt([up, 1 - down] if bit else [1 - up, down])
            recorded = Kraus([np.diag([zero, 0]), np.diag([0, one])])
            self.states[*bits, bit] = state.evolve(recorded, on)
        self.wait(self.seconds(name, on) / 2)

    def reset(self, name, on):
        moves = []
        for before, excited in enumerate(self.noise.qubits[on[0]].left_excited[name]):
            for after, chance in enumerate([1 - excited, excited]):
                moves.append(np.sqrt(chance) * np.outer(np.eye(2)[after], np.eye(2)[before]))
        self.apply(Kraus(moves), on)
        self.wait(self.seconds(name, on), but=on[0])

    def branch(self, operation, on, clbits):
        self.wait(self.noise.latency)
        blocks = [
            [(i.operation, [on[b.find_bit(q).index] for q in i.qubits]) for i in b.data]
            for b in operation.blocks
        ] + [[]]
        blocks = [[gate for gate in block if gate[0].name != "barrier"] for block in blocks]
        lengths = [sum(self.seconds(g.name, qubits) for g, qubits in block) for block in blocks]
        groups, done = defaultdict(dict), {}
        for bits, state in self.states.items():
            read = dict(zip(clbits, bits, strict=False)).get
            groups[1 - evaluate(operation.condition, read)][bits] = state
        for which, self.states in groups.items():
            for gate in blocks[which]:
                self.gate(*gate)
            self.wait(max(lengths) - lengths[which])
            done |= self.states
        self.states = done

    def chances(self, circuit):
        """Return the probability of each record. The bits must be measured in their order."""
        for item in circuit.data:
            on = [circuit.find_bit(qubit).index for qubit in item.qubits]
            if item.name == "if_else":
                self.branch(item.operation, on, circuit.clbits)
            elif item.name.startswith(("measure", "reset")):
                getattr(self, item.name.removesuffix("_2"))(item.name, on)
            elif item.name == "delay":
                self.wait(item.params[0] * DT)
            elif item.name != "barrier":
                self.gate(item.operation, on)
        return np.array([self.states[b].trace().real for b in sorted(self.states)])


def one_at_a_time(circuit):
    """Put a barrier after every instruction, so that `Densities` has the same schedule."""
    spaced = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "if_else":
            blocks = map(one_at_a_time, item.operation.blocks)
            item = item.replace(operation=item.operation.replace_blocks(blocks))
        spaced.append(item)
        spaced.barrier()
    return spaced


def started_together(circuit):
    """Give all qubits an instruction at time 0, since a qubit's decay starts with its first."""
    first = circuit.copy_empty_like()
    first.sx(first.qubits)
    first.barrier()
    return first.compose(one_at_a_time(circuit))


def exact_chances(circuit, noise):
    """Return the probabilities of the records of `started_together(circuit)`."""
    densities = Densities(noise)
    for i, qubit in enumerate(noise.qubits):
        densities.apply(Operator([[1, -1j], [-1j, 1]]) / np.sqrt(2), [i])
        densities.apply(depolarizing_error(4 / 3 * qubit.pulse_error, 1), [i])
    densities.wait(noise.qubits[0].seconds["sx"] / 2)
    return densities.chances(circuit)


def counts(bit_array):
    """Count the records of each row, in the order of `Densities.chances`."""
    bits = bit_array.to_bool_array(order="little")
    numbers = bits @ (1 << np.arange(bit_array.num_bits))[::-1]
    rows = numbers.reshape(-1, bit_array.num_shots)
    return np.array([np.bincount(row, minlength=2**bit_array.num_bits) for row in rows])


def assert_drawn_from(counted, chances):
    expected = counted.sum() * chances
    assert chi2.sf(np.sum((counted - expected) ** 2 / expected), len(chances) - 1) > 1e-4


def ones(circuit, noise, shots=200_000):
    """Return the share of shots in which each bit is 1."""
    result = DynamicSampler(noise, 1).run([circuit], shots=shots).result()[0]
    return result.join_data().to_bool_array(order="little").mean(axis=0)


def near(chance, shots=200_000):
    return pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / shots) + 1e-12)


def test_trajectories_agree_with_density_matrices():
    angles = ParameterVector("a", 4)
    circuit = QuantumCircuit(3, 5)
    circuit.rz(angles[0], 0)
    circuit.sx(0)
    circuit.cz(0, 1)
    circuit.sx(1)
    circuit.append(MidCircuitMeasure(), [1], [0])
    circuit.x(2)
    circuit.delay(300, 2)
    circuit.append(MidCircuitReset(), [1])
    with circuit.if_test((0, 1)) as otherwise:
        circuit.rz(angles[1], 2)
        circuit.sx(2)
        circuit.sx(1)
        circuit.cz(2, 1)
    with otherwise:
        circuit.x(1)
    circuit.rz(2 * angles[2] + 0.3, 0)
    circuit.sx(0)
    circuit.measure(0, 1)
    with circuit.if_test(expr.bit_xor(*circuit.clbits[:2])):
        circuit.rz(angles[3], 2)
    circuit.reset(0)
    circuit.sx(2)
    circuit.measure([0, 1, 2], [2, 3, 4])
    values = np.random.default_rng(0).uniform(-3, 3, (2, 4))
    job = DynamicSampler(loud(), 1).run([(started_together(circuit), values)], shots=500_000)
    for row, counted in zip(values, counts(job.result()[0].data.c), strict=True):
        assert_drawn_from(counted, exact_chances(circuit.assign_parameters(row), loud()))


@pytest.mark.parametrize("echo", [False, True])
def test_a_qubit_precesses_while_another_is_measured_unless_it_is_refocused(echo):
    noise = small_noise(Strengths.only(detuning=20))
    seconds = noise.qubits[0].seconds
    circuit = QuantumCircuit(2, 2)
    circuit.sx(0)
    circuit.barrier()
    circuit.measure(1, 1)
    if echo:
        circuit.delay(round((seconds["measure"] - seconds["x"]) / 2 / DT), 0)
        circuit.x(0)
    circuit.barrier()
    circuit.sx(0)
    circuit.measure(0, 0)
    angle = noise.qubits[0].detuning * (seconds["measure"] + seconds["sx"])
    assert ones(circuit, noise)[0] == near(0 if echo else np.cos(angle / 2) ** 2)


def test_a_measured_qubit_relaxes_half_before_its_projection_and_half_after():
    noise = small_noise(Strengths.only(relaxation=10))
    qubit = noise.qubits[0]
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.measure([0, 0], [0, 1])
    for share, found in zip((0.5, 1.5), ones(circuit, noise), strict=True):
        waited = qubit.seconds["x"] / 2 + share * qubit.seconds["measure"]
        assert found == near(np.exp(-waited / qubit.t1))


@pytest.mark.parametrize("chained", [1, 0.25])
def test_an_if_right_after_another_can_take_a_share_of_the_latency(chained):
    circuit = QuantumCircuit(2, 1)
    for _ in range(2):
        circuit.measure(0, 0)
        for _ in range(3):
            with circuit.if_test((0, 1)):
                circuit.rz(1, 1)
            circuit.x(0)
    noise = small_noise(chained_latency=chained)
    seconds = noise.qubits[0].seconds
    one_round = seconds["measure"] + LATENCY * (1 + 2 * chained) + 3 * seconds["x"]
    assert schedule(circuit, noise).seconds == pytest.approx(2 * one_round)


def test_the_target_reports_four_fifths_of_the_errors():
    noise = small_noise()
    target = noise.target()
    for name, operation in (("measure", None), ("measure_2", MidCircuitMeasure())):
        circuit = QuantumCircuit(2, 2)
        circuit.append(operation or target.operation_from_name(name), [1], [0])
        flipped = circuit.compose(XGate(), [1], front=True)
        up, down = ones(circuit, noise, 10**6)[0], 1 - ones(flipped, noise, 10**6)[0]
        assert down > 1.5 * up
        # The pulse that prepares 1 adds its own error to one of the two.
        reported = target[name][1,].error + target["x"][1,].error / 2
        assert (up + down) / 2 == near(reported / 0.8, 2 * 10**6)
    assert target.qubit_properties[1].t1 == pytest.approx(noise.qubits[1].t1 / 0.8)


A, B = ClassicalRegister(2, "a"), ClassicalRegister(2, "b")
CONDITIONS = [
    ((A, 2), lambda a, b: a == 2),
    ((B[1], 0), lambda a, b: b < 2),
    (expr.bit_xor(A[0], B[1]), lambda a, b: a % 2 != b // 2),
    (expr.equal(expr.bit_xor(A, B), 1), lambda a, b: a ^ b == 1),
    (expr.not_equal(expr.bit_not(A), B), lambda a, b: 3 - a != b),
    (expr.logic_and(expr.logic_not(A), B), lambda a, b: a == 0 and b > 0),
    (expr.logic_or(A[1], expr.index(expr.bit_or(A, B), 0)), lambda a, b: a > 0 or b % 2),
    (expr.cast(expr.bit_and(A, B), types.Bool()), lambda a, b: a & b > 0),
    (expr.equal(expr.cast(A, types.Uint(1)), 1), lambda a, b: a % 2),
    (expr.less(A, B), lambda a, b: a < b),
    (expr.less_equal(A, B), lambda a, b: a <= b),
    (expr.greater(A, B), lambda a, b: a > b),
    (expr.greater_equal(expr.shift_right(A, 1), B), lambda a, b: a // 2 >= b),
]


@pytest.mark.parametrize(("condition", "meaning"), CONDITIONS)
def test_conditions_mean_the_same_on_the_device_and_in_exact_values(condition, meaning):
    circuit = QuantumCircuit(QuantumRegister(5), A, B, meas := ClassicalRegister(1, "meas"))
    circuit.sx(range(4))
    circuit.measure(range(4), range(4))
    with circuit.if_test(condition):
        circuit.x(4)
    share = np.mean([bool(meaning(a, b)) for a, b in product(range(4), repeat=2)])
    assert exact_values(circuit, ["ZIIII"]) == pytest.approx([1 - 2 * share])
    circuit.measure(4, meas)
    data = DynamicSampler(NOISELESS, 1).run([circuit], shots=300).result()[0].data
    for a, b, taken in zip(*(data[name].array[:, 0].tolist() for name in data), strict=True):
        bits = dict(zip([*A, *B], [a % 2, a // 2, b % 2, b // 2], strict=True))
        assert taken == evaluate(condition, bits.get) == bool(meaning(a, b))


def test_pubs_of_one_circuit_get_their_own_rows():
    circuit = QuantumCircuit(1, 1)
    circuit.sx(0)
    circuit.rz(Parameter("a"), 0)
    circuit.sx(0)
    circuit.measure(0, 0)
    pubs = [(circuit, [[0], [np.pi]]), (circuit, [0], 3), (circuit, [[[np.pi]], [[0]]])]
    results = DynamicSampler(NOISELESS).run(pubs, shots=2).result()
    found = [result.data.c.array[..., 0].tolist() for result in results]
    assert found == [[[1, 1], [0, 0]], [1, 1, 1], [[[0, 0]], [[1, 1]]]]


def test_the_device_refuses_what_it_does_not_have():
    foreign, distant, inside, stretched = (QuantumCircuit(3, 1) for _ in range(4))
    foreign.h(0)
    distant.cz(0, 2)
    with inside.if_test((0, 1)):
        inside.reset(0)
    stretched.delay(stretched.add_stretch("s"), 0)
    refused = [(foreign, "no 'h'"), (distant, "no 'cz'"), (inside, "'reset' .* inside an if")]
    refused += [(stretched, "fixed duration"), (QuantumCircuit(7), "6 qubits")]
    for circuit, message in refused:
        with pytest.raises(ValueError, match=message):
            DynamicSampler(NOISELESS).run([circuit], shots=1)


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
