import pytest
from helpers import bell, chain
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager

from qiskit_iczne import FoldGates, ICZNEWarning


@pytest.mark.parametrize(
    ("gates", "factor", "count", "realised"),
    [(1, 7, 7, 7), (10, 2, 20, 2), (3, 1.5, 5, 5 / 3), (4, 1, 4, 1), (5, 4.2, 21, 4.2)],
)
def test_counts_and_realised_factor(gates, factor, count, realised):
    circuit = chain(gates)
    circuit.h(0)
    manager = PassManager(FoldGates(factor))
    counts = manager.run(circuit).count_ops()
    assert (counts["h"], counts["cx"]) == (1, count)
    assert manager.property_set["noise_factor"] == pytest.approx(realised)


def copies_by_pair(circuit):
    pairs = [circuit.find_bit(i.qubits[0]).index for i in circuit.data if i.name == "cx"]
    return [pairs.count(q) for q in range(circuit.num_qubits - 1)]


def test_order_picks_the_gates():
    circuit = chain(4, 5)
    assert copies_by_pair(FoldGates(2, order="Front")(circuit)) == [3, 3, 1, 1]
    assert copies_by_pair(FoldGates(2, order="back")(circuit)) == [1, 1, 3, 3]
    drawn = {tuple(copies_by_pair(FoldGates(2, seed=seed)(circuit))) for seed in range(30)}
    assert len(drawn) > 2


def test_random_folds_give_each_pair_its_share():
    assert copies_by_pair(FoldGates(2, seed=0)(chain(40, 5))) == [20] * 4


def test_barriers_and_delays_are_kept_and_not_counted():
    circuit = chain(1)
    circuit.barrier(label="mine")
    circuit.delay(160, 0)
    circuit.cx(0, 1)
    manager = PassManager(FoldGates(2))
    folded = manager.run(circuit)
    assert (folded.count_ops()["cx"], folded.count_ops()["delay"]) == (4, 1)
    assert [item.label for item in folded.data].count("mine") == 1
    assert manager.property_set["noise_factor"] == 2


def test_gate_names():
    circuit = QuantumCircuit(2)
    circuit.ecr(0, 1)
    circuit.cz(0, 1)
    counts = FoldGates(3, gates=["cz"])(circuit).count_ops()
    assert (counts["ecr"], counts["cz"]) == (1, 3)
    for name in ("cnott", "h"):
        with pytest.raises(ValueError, match=f"'{name}'"):
            FoldGates(3, gates=[name])(circuit)
    with pytest.warns(ICZNEWarning, match="Nothing was folded.*ecr"):
        assert FoldGates(3, gates=["cx"])(circuit) == circuit


@pytest.mark.parametrize("factor", [0.5, -1, float("nan"), float("inf"), 1e9, "3", True])
def test_bad_factors(factor):
    with pytest.raises((ValueError, TypeError), match="noise_factor"):
        FoldGates(factor)


def test_size_limit_and_bad_order():
    with pytest.raises(ValueError, match="max_gates"):
        FoldGates(5, max_gates=20)(chain(5))
    with pytest.raises(ValueError, match="front"):
        FoldGates(3, order="middle")(bell())
