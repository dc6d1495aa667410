"""Values that noise has erased in part are covered or flagged, and good values are not flagged."""

import numpy as np
import pytest
import search
from helpers import assert_close, bell, codes, estimate
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparseObservable, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

pytestmark = pytest.mark.filterwarnings("ignore:Some values should not be trusted")
BASIS = ["rz", "sx", "x", "cz"]


def simulator(error, broken=None, unreadable=None):
    """Depolarizing CZ gates. One pair may be broken, and one qubit may read at random."""
    model = NoiseModel(BASIS)
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cz")
    if broken:
        model.add_quantum_error(depolarizing_error(1.0, 2), "cz", broken, warnings=False)
    if unreadable is not None:
        model.add_readout_error(ReadoutError(np.full((2, 2), 0.5)), [unreadable])
    return AerSimulator(noise_model=model)


def native(circuit):
    return transpile(circuit, basis_gates=BASIS, optimization_level=0)


def kicked_ising(width, kick):
    circuit = QuantumCircuit(width)
    for _ in range(3):
        circuit.rx(kick, range(width))
        for low in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            circuit.cz(low, low + 1)
    return native(circuit)


def each_z(circuit):
    """Each qubit's Z, and its exact value."""
    width, state = circuit.num_qubits, Statevector(circuit)
    labels = ["I" * (width - 1 - q) + "Z" + "I" * q for q in range(width)]
    return labels, np.array([state.probabilities([q]) @ [1, -1] for q in range(width)])


def test_a_toffoli_whose_controls_have_decayed():
    """The target goes from -0.62 through 0.16, 0.34 and 0.39 at the factors 1, 3 and 5."""
    circuit = QuantumCircuit(3)
    circuit.x([0, 1])
    circuit.cz([0] * 60, [1] * 60)
    circuit.ry(0.9, 0)
    circuit.ccx(0, 1, 2)
    result = estimate(simulator(0.02), native(circuit), "ZII", num_twirls=8)
    assert codes(result) == ["signal_lost"]
    assert_close(result.data, -np.cos(0.9), sigmas=2, max_std=0.7)


@pytest.mark.parametrize("kick", [0.1, np.pi])
def test_a_broken_gate_that_is_not_reported_flags_only_the_values_behind_it(kick):
    circuit = kicked_ising(4, kick)
    labels, exact = each_z(circuit)
    for seed in range(2):
        options = {"seed": seed, "num_twirls": 8, "light_cones": False}
        data = estimate(simulator(0.005, broken=[2, 3]), circuit, labels, **options).data
        assert data.reliable.tolist() == [True, True, False, False]
        assert np.all(np.abs(data.evs - exact) < 4 * data.stds)
        assert np.all(data.stds[:2] < 0.05)


def test_a_broken_gate_in_a_dynamic_circuit():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    circuit.cz([0] * 4, [1] * 4)
    options = {"default_shots": 1000, "light_cones": False}
    result = estimate(simulator(0.005, broken=[0, 1]), circuit, "ZI", **options)
    assert codes(result) == ["signal_lost"]


def test_a_clifford_pauli_behind_a_broken_gate_is_not_called_zero():
    """Its rate is only known to be large, so a small bar would rest on the prior alone."""
    circuit = QuantumCircuit(2)
    circuit.cz([0] * 4, [1] * 4)
    for seed in range(6):
        options = {"seed": seed, "num_twirls": 2, "default_shots": 1000, "light_cones": False}
        result = estimate(simulator(0.005, broken=[0, 1]), circuit, "ZI", **options)
        assert "signal_lost" in codes(result)


@pytest.mark.parametrize(
    "seed", [199, 844, 872], ids=["changes sign", "meets a noisy pair", "is a projector"]
)
def test_a_value_from_the_search_that_a_single_decay_misses_by_over_4_bars(seed):
    for value in search.values_of(seed):
        assert "signal_lost" in value.flags or (value.bars < search.FAR and value.std < 0.25), value


def test_the_search_counts_its_finds_and_its_good_values():
    def value(miss, *flags):
        return search.Value(0, "ising", 0, 0.5, 0.5 + miss, 0.01, abs(miss) / 2, flags)

    values = [value(0.01), value(-0.05), value(0.01, "burst"), value(0.3, "burst")]
    assert "| ising | 4 | 50% | 50.0% | 1 | 5.0 |" in search.coverage_table(values)
    assert "| `burst` | 2 | 50% |" in search.flag_table(values)


@pytest.mark.parametrize("method", ["auto", "standard", "none"])
def test_faulty_readout_flags_only_the_observables_that_rest_on_it(method):
    circuit = kicked_ising(3, 0.2)
    labels, exact = each_z(circuit)
    slightly, mostly = ({"IIZ": 1, "IZI": weight} for weight in (1e-4, 0.5))
    backend = simulator(0.002, unreadable=1)
    result = estimate(backend, circuit, [*labels, slightly, mostly], method=method)
    (reason,) = (each for each in result.metadata["reasons"] if each["code"] == "faulty_readout")
    assert reason["entries"] == [1, 4]
    good = [0, 2, 3]
    assert result.data.reliable[good].all()
    assert result.data.evs[good] == pytest.approx(exact[[0, 2, 0]], abs=0.05)


@pytest.mark.parametrize("method", ["auto", "fidelity", "standard"])
def test_projectors_that_sum_to_the_identity(method):
    everything = SparseObservable.from_list([(bits, 1) for bits in ("00", "01", "10", "11")])
    data = estimate(simulator(0.05), native(bell()), everything, method=method).data
    assert data.reliable
    assert data.evs == pytest.approx(1, abs=1e-6)


def test_projectors_that_nearly_sum_to_the_identity():
    nearly = SparseObservable.from_list([("00", 1.002), ("01", 1), ("10", 1), ("11", 1)])
    for seed in range(3):
        data = estimate(simulator(0.05), native(bell()), nearly, seed=seed).data
        assert data.reliable
        assert_close(data, 1.001, sigmas=2, max_std=0.0021)
