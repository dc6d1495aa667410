"""The devices of the dynamic benchmark against density matrices and closed forms."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from densities import exact_chances, started_together
from exact import evaluate, exact_values
from feedforward.frames import sample_frames
from feedforward.noise import DT, LATENCY, Coupler, Noise, Qubit, Strengths, small_noise
from feedforward.program import schedule
from feedforward.sampler import DynamicSampler
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import XGate
from qiskit_ibm_runtime.circuit import MidCircuitMeasure, MidCircuitReset
from scipy.stats import chi2, chi2_contingency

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


def random_clifford_circuit(rng):
    """Return a circuit of three qubits with six bits, whose parameters are quarter turns."""
    circuit = QuantumCircuit(3, 6)
    angles = iter(ParameterVector("a", 100))

    def turn(qubits):
        for qubit in qubits:
            circuit.rz(next(angles), qubit)
            circuit.sx(qubit)
            circuit.rz(next(angles), qubit)
            if rng.random() < 0.5:
                circuit.sx(qubit)

    for bit in range(3):
        turn(range(3))
        circuit.cz(1, rng.choice([0, 2]))
        turn([qubit := int(rng.integers(3))])
        circuit.append(MidCircuitMeasure(), [qubit], [bit])
        if rng.random() < 0.5:
            circuit.reset(qubit)
        with circuit.if_test(expr.bit_xor(circuit.clbits[bit], circuit.clbits[bit // 2])) as other:
            circuit.x(rng.integers(3))
        with other:
            circuit.rz(np.pi, rng.integers(3))
        with circuit.if_test((bit, 1)):
            circuit.x(rng.integers(3))
    turn(range(3))
    circuit.measure(range(3), range(3, 6))
    return circuit


@pytest.mark.parametrize("seed", range(4))
def test_frames_agree_with_trajectories_where_the_noise_is_pauli(seed):
    noise, rng = loud(), np.random.default_rng(seed)
    qubits = [replace(qubit, t1=np.inf, detuning=0) for qubit in noise.qubits]
    noise = Noise(qubits, [replace(coupler, phase=0) for coupler in noise.couplers])
    circuit = random_clifford_circuit(rng)
    pub = circuit, np.pi / 2 * rng.integers(4, size=(3, circuit.num_parameters)), 50_000
    samplers = DynamicSampler(noise, 1), DynamicSampler(noise, 2, sample_frames)
    for both in zip(*(counts(s.run([pub]).result()[0].data.c) for s in samplers), strict=True):
        assert chi2_contingency(np.array(both)[:, sum(both) > 0]).pvalue > 1e-4


@pytest.mark.parametrize(
    "factors", [{"relaxation": 5, "dephasing": 5, "detuning": 5}, {"coherent": 15}]
)
def test_frames_twirl_a_wait_and_the_phase_of_cz(factors):
    """Trajectories that are averaged over the 16 twirls of a wait and a cz are the reference."""
    noise = small_noise(Strengths.only(**factors))
    instant = dict.fromkeys(noise.qubits[0].seconds, 0)
    qubits = [replace(qubit, seconds=instant) for qubit in noise.qubits]
    noise = Noise(qubits, [replace(coupler, seconds=0) for coupler in noise.couplers])
    pubs = []
    for x0, z0, x1, z1 in product((0, 1), repeat=4):
        circuit = QuantumCircuit(2, 2)
        circuit.sx([0, 1])
        for qubit, x, z in ((0, x0, z0), (1, x1, z1)):
            circuit.rz(np.pi * z, qubit)
            if x:
                circuit.x(qubit)
        circuit.delay(1000)
        circuit.cz(0, 1)
        for qubit, x, z in ((0, x0, z0 ^ x1), (1, x1, z1 ^ x0)):
            circuit.rz(np.pi * z, qubit)
            if x:
                circuit.x(qubit)
        circuit.sx(0)
        circuit.measure([0, 1], [0, 1])
        pubs.append(circuit)
    twirled = sum(
        counts(r.data.c) for r in DynamicSampler(noise, 1).run(pubs, shots=10**4).result()
    )
    job = DynamicSampler(noise, 2, sample_frames).run(pubs[:1], shots=10**5)
    assert chi2_contingency([twirled[0], counts(job.result()[0].data.c)[0]]).pvalue > 1e-4


def test_a_wide_device_refuses_what_frames_cannot_follow():
    turned, branching = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    turned.rz(0.3, 0)
    turned.measure(0, 0)
    with branching.if_test((0, 0)):
        branching.sx(0)
    for circuit, message in ((turned, "only Clifford"), (branching, "must be Paulis")):
        with pytest.raises(ValueError, match=message):
            DynamicSampler(NOISELESS, 1, sample_frames).run([circuit], shots=1)
