"""The benchmark's simulator and circuits against independent answers."""

from dataclasses import replace

import numpy as np
import pytest
from cases import deep_circuits, gate_devices, layer_devices, small_circuits, suites
from cases.wide_circuits import kicked_ising
from harness import methods
from helpers import chain
from pages import ROOT
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import PTM, Kraus, Operator, PauliLindbladMap, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError, QuantumError
from scipy.linalg import expm
from simulator.primitives import DeviceBackend

from qiskit_iczne import ICZNEEstimator

HARDWARE = ROOT.parent / "shared" / "hardware"
PAIRS = [a + b for a in "IXYZ" for b in "IXYZ"]


def misreadings(device):
    return [[[1 - up, down], [up, 1 - down]] for up, down in device.readout]


def on_aer(circuit, noise):
    circuit = circuit.copy()
    circuit.save_probabilities()
    simulator = AerSimulator(method="density_matrix", noise_model=noise)
    return simulator.run(circuit).result().data()["probabilities"]


@pytest.mark.parametrize("name", ["biased", "thermal", "coherent", "FakeTorino"])
def test_gate_noise_matches_aer(name):
    device = gate_devices.device(name, 4)
    circuit = gate_devices.translate(small_circuits.problem("hhl").circuit, device.target)
    circuit.rz(Parameter("a"), 1)
    circuit.sx(1)
    noise = NoiseModel()
    for (gate, qubits), matrix in device.errors.items():
        noise.add_quantum_error(QuantumError(Kraus(PTM(matrix))), gate, qubits)
    expected = on_aer(circuit.assign_parameters([0.7]), noise).reshape([2] * 4)
    for qubit, matrix in enumerate(misreadings(device)):
        expected = np.moveaxis(np.tensordot(matrix, expected, (1, 3 - qubit)), 0, 3 - qubit)
    circuit.measure_all()
    assert device.probabilities(circuit, np.array([[0.7]]))[0] == pytest.approx(
        expected.ravel(), abs=1e-7
    )


def test_a_repeated_gate_has_the_stated_errors():
    device, circuit = gate_devices.device("growing", 2), chain(3)
    circuit.measure_all()
    loss = 1 - device.errors["cx", (0, 1)][15, 15]
    clean = np.linalg.solve(
        np.kron(*misreadings(device)[::-1]), device.probabilities(circuit, np.zeros((1, 0)))[0]
    )
    assert clean @ [1, -1, -1, 1] == pytest.approx((1 - 0.9 * loss) * (1 - 2.2 * loss) ** 2)


def rough_device(width):
    """Strong noise of every kind that a `LayerNoiseDevice` has, and no readout error."""
    rng = np.random.default_rng(0)
    idle, crosstalk = rng.uniform(0, 0.02, (width, 4)), rng.uniform(0, 0.003, (width - 1, 16))
    device = layer_devices.uneven(width, 0.1)
    return replace(device, idle=idle, crosstalk=crosstalk, readout=np.zeros((width, 2)))


def spelled_out(circuit, device):
    """The first three qubits of a circuit with one gate a layer, with noise as instructions."""
    noisy = QuantumCircuit(3)
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name == "cz":
            low, idle = min(qubits), 2 * (1 - min(qubits))
            noisy.append(PauliLindbladError(list("IXYZ"), device.idle[idle]), [idle])
            noisy.append(PauliLindbladError(PAIRS, device.crosstalk[1 - low]), [1 - low, 2 - low])
            noisy.append(PauliLindbladError(PAIRS, device.gate[low]), [low, low + 1])
        noisy.append(item.operation, qubits)
        if item.name in ("sx", "x"):
            noisy.append(PauliLindbladError(list("XYZ"), [device.pulse[qubits[0]]] * 3), qubits)
    return noisy


@pytest.mark.parametrize(("width", "angle"), [(3, 0.7), (12, np.pi / 2)], ids=["exact", "stim"])
def test_layer_noise_matches_aer(width, angle):
    device = rough_device(width)
    device.crosstalk[2:] = 0
    circuit = QuantumCircuit(width)
    for low in (0, 1, 0, 1, 1, 0):  # Each gate's qubits turn just before it, as the device has it.
        for qubit in (low, low + 1):
            circuit.rz(angle * (1 + qubit), qubit)
            circuit.sx(qubit)
        circuit.cz(low, low + 1)
    expected = on_aer(spelled_out(circuit, device), None)
    circuit.measure_all()
    bits = device.sample(circuit, np.zeros((1, 0)), 10**5, np.random.default_rng(0))[0, :, :3]
    found = np.bincount(bits @ [1, 2, 4], minlength=8) / 1e5
    assert found == pytest.approx(expected, abs=4.5 * 0.5 / 10**2.5)


def test_rows_that_share_a_simulation_get_their_own_outcomes():
    device, rng = rough_device(3), np.random.default_rng(0)
    estimator = ICZNEEstimator(AerSimulator(), {"seed": 0}, target=device.target)
    pubs = [(kicked_ising(3, 2, Parameter("a")), [["ZZZ", "XYZ"]], [[[0.4]], [[1.1]]], 0.1)]
    pub = max(estimator.prepare(pubs).sampler_pubs, key=lambda pub: pub.size)
    values = pub.parameter_values.as_array(pub.circuit.parameters)
    together = device.sample(pub.circuit, values, 20_000, rng)
    assert len(device.program(pub.circuit).simulated) <= 4 < len(values)
    for row, bits in zip(values, together, strict=True):
        (alone,) = device.sample(pub.circuit.assign_parameters(row), np.zeros((1, 0)), 20_000, rng)
        counts = [np.bincount(b @ [1, 2, 4], minlength=8) / 20_000 for b in (bits, alone)]
        assert counts[0] == pytest.approx(counts[1], abs=4.5 * 0.5 / 10_000**0.5)


@pytest.mark.parametrize("native", [1, 2, 3])
def test_factor_3_acts_as_3_5_however_often_a_pair_repeats(native):
    device = layer_devices.device("mis-scaling", 2)

    def exponent(gates):
        circuit = QuantumCircuit(2)
        circuit.cz([0] * gates, [1] * gates)
        return np.log(device.exact_values(circuit)[15])

    assert exponent(3 * native) / exponent(native) == pytest.approx(3.5, rel=1e-4)


def test_pea_with_averaged_noise_matches_pea_with_drawn_noise():
    device = layer_devices.uniform(2, 0.08, 0.0)
    device.pulse[:] = 0
    task = suites.Task(
        kicked_ising(2, 4, 0.1), [SparsePauliOp("IZ")], np.zeros((1, 0)), device, None
    )
    model = PauliLindbladMap.from_list(list(zip(PAIRS, device.gate[0], strict=True)))
    found = []
    for scales, noise in (((1, 3), model.scale_rates(0.0)), (None, model)):
        estimator, layers = methods.pea_estimator(DeviceBackend(device, scales), task, 4000, (1, 3))
        estimator.options.resilience.layer_noise_model = [(layer, noise) for layer in layers]
        estimator.options.twirling.num_randomizations = 200
        estimator.options.simulator.seed_simulator = 0
        found.append(estimator.run([(task.circuit, "IZ")]).result()[0].data.evs_noise_factors)
    exact = [device.exact_values(task.circuit, scale)[3] for scale in (1, 3)]
    assert exact[0] - exact[1] > 0.28
    # 200 draws leave a standard error of 0.045, and shots one of 0.022.
    assert found[0] == pytest.approx(exact, abs=5 * 0.022)
    assert found[1] == pytest.approx(exact, abs=5 * 0.05)


@pytest.mark.skipif(not HARDWARE.exists(), reason="The hardware data are not here.")
def test_a_learned_chain_has_the_rates_of_its_file():
    device = layer_devices.device("ibm_strasbourg", 8, HARDWARE)
    assert device.gate.sum(axis=1).max() < 0.012  # The device's median, which a good chain beats.
    assert np.median(device.idle.sum(axis=1)) == pytest.approx(0.026, abs=0.003)


def test_the_deep_circuits_are_what_they_say():
    circuit = deep_circuits.domain_wall(1, 2)[0]
    hamiltonian = SparsePauliOp(["XX", "YY", "ZZ"], [0.2, 0.2, 0.25]).to_matrix()
    assert Operator(circuit).equiv(expm(-1j * hamiltonian) @ Operator.from_label("IX").data)
    deep_circuits.exchange(circuit := QuantumCircuit(2), 0.3, 0, 1)
    assert Operator(circuit).equiv(expm(-0.15j * SparsePauliOp(["XX", "YY"]).to_matrix()))
    task = suites.load(suites.Case("deep", "kicked", "uneven", 85))
    kept = suites.noisy_values(task) @ task.exact / (task.exact @ task.exact)
    assert kept == pytest.approx(0.85, abs=0.02)


def test_the_papers_circuits():
    for name, gates, ideal in [("grover", 10, 1), ("hhl", 19, 5 / 8)]:
        problem = small_circuits.problem(name)
        assert (problem.circuit.count_ops()["cx"], problem.exact) == (gates, pytest.approx(ideal))
    assert np.linalg.eigvalsh(small_circuits.H2.to_matrix())[0] == pytest.approx(-1.8573, abs=1e-4)
