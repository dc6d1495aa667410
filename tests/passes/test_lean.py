"""Segments and lean twirls: they add few pulses, and still twirl every gate fully."""

from collections import Counter

import numpy as np
import pytest
from error_budget import error_budget
from helpers import GATE_SETS, assert_native, bind, one_way_line, random_native, unitary
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CZGate, RZGate, SXGate, XGate
from qiskit.providers import QubitProperties
from qiskit.quantum_info import Clifford, Operator
from qiskit.transpiler import InstructionProperties, PassManager, Target

from qiskit_iczne import AppendInverse, FoldGates, TwirlGates


def template(circuit, factor, segment=4, target=None, variant=0):
    """A lean template without its measurements, and the function that draws its twirls."""
    fold = FoldGates(factor, layers=True, segment=segment, target=target, variant=variant)
    lean = {"lean": True, "neighbors": False, "uniform": True, "target": target, "seed": 0}
    manager = PassManager([fold, TwirlGates(parametric=True, **lean)])
    return manager.run(circuit), manager.property_set["draw_twirls"]


def pulses(circuit):
    return sum(circuit.count_ops().get(name, 0) for name in ("sx", "x", "rx"))


def ladder(width=4, repeats=3):
    circuit = QuantumCircuit(width)
    circuit.sx(range(width))
    for _ in range(repeats):
        circuit.cz(range(width - 1), range(1, width))
    return circuit


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_segments_keep_the_unitary_and_its_phase(gate_set):
    circuit, target = random_native(gate_set, 2, free=True), one_way_line(gate_set)
    fold = FoldGates(4, layers=True, segment=3, target=target)
    twirl = TwirlGates(lean=True, neighbors=False, target=target, seed=0)
    whole = Operator(bind(circuit))
    for passes, expected in [
        ([fold], whole),
        ([twirl], whole),
        ([fold, twirl], whole),
        ([fold, AppendInverse(target=target), twirl], Operator(np.eye(16))),
    ]:
        result = bind(PassManager(passes).run(circuit))
        assert unitary(result) == expected
        assert_native(result, target)


def test_the_variants_of_a_factor_reach_it_together():
    gates = [template(ladder(), 1.5, 2, variant=v)[0].count_ops()["cz"] for v in range(4)]
    assert np.mean(gates) == 1.5 * 9
    assert len(set(gates)) > 1


def test_gates_without_pulses_between_them_get_none():
    circuit = QuantumCircuit(2)
    circuit.cz([0] * 20, [1] * 20)
    for seed in range(5):
        lean, plain = (TwirlGates(lean=it, seed=seed)(circuit) for it in (True, False))
        assert pulses(lean) <= 4 < pulses(plain)


@pytest.mark.parametrize(("gate_set", "kick"), [("cz", "sx"), ("rzz", "rx")])
def test_a_slot_has_as_many_pulses_as_the_users_gate(gate_set, kick):
    def count(kicks):
        circuit = QuantumCircuit(4)
        for _ in range(kicks):
            circuit.sx([0, 1]) if kick == "sx" else circuit.rx(0.3, [0, 1])
            circuit.cz(0, 1)
        return pulses(template(circuit, 1, 20, one_way_line(gate_set))[0])

    assert count(9) - count(8) == 2


def test_each_gate_meets_all_sixteen_paulis_equally_often():
    circuit, draw = template(ladder(3, 2), 1)
    ideal = ladder(3, 2)
    ideal.data = ideal.data[:-1]
    last = max(i for i, item in enumerate(circuit.data) if item.name == "cz")
    circuit.data = circuit.data[:last]
    rows = draw(800)
    ((names, values),) = rows.data.items()
    found = Counter()
    for row in values:
        bound = circuit.assign_parameters(dict(zip(names, row, strict=True)), strict=False)
        frame = Clifford(ideal).adjoint().compose(Clifford(bound))
        # A Pauli frame shows in the signs that it gives X and Z of the gate's two qubits.
        assert np.array_equal(frame.symplectic_matrix, np.eye(6))
        found[tuple(frame.phase[[1, 2, 4, 5]])] += 1
    assert len(found) == 16
    assert sum((count - 50) ** 2 / 50 for count in found.values()) < 37.7  # χ² at 0.1%.


def test_fast_gates_do_not_wait_for_a_slow_one():
    """Three pairs have six fast gates each, while a fourth has one gate that is as long as four."""
    target = Target(num_qubits=8, qubit_properties=[QubitProperties(1e-4, 1e-4)] * 8)
    for gate in (SXGate(), XGate(), RZGate(Parameter("a"))):
        target.add_instruction(gate, {(q,): InstructionProperties(0, 0) for q in range(8)})
    seconds = {(0, 1): 1e-7, (2, 3): 1e-7, (4, 5): 1e-7, (6, 7): 4e-7}
    target.add_instruction(CZGate(), {q: InstructionProperties(t, 0) for q, t in seconds.items()})
    circuit = QuantumCircuit(8)
    circuit.cz([0, 2, 4] * 6 + [6], [1, 3, 5] * 6 + [7])
    # With gates that are free of errors, the budget is only that of waiting.
    one_wait = 1e-7 * (1 / 4e-4 + 1 / 2e-4)
    by_layer, by_segment = (template(circuit, 1, n, target)[0] for n in (None, 12))
    assert error_budget(by_layer, target)[0] == pytest.approx(6 * 3 * one_wait)
    assert error_budget(by_segment, target)[0] < error_budget(by_layer, target)[0] / 2


def test_a_dynamic_circuit_has_no_segments():
    circuit = ladder()
    circuit.reset(0)
    circuit.cz(0, 1)
    with pytest.raises(ValueError, match="reset"):
        FoldGates(3, layers=True, segment=2)(circuit)


@pytest.mark.parametrize("settings", [{"segment": 2}, {"layers": True, "segment": 0}])
def test_bad_segments(settings):
    with pytest.raises(ValueError, match="segment must be"):
        FoldGates(3, **settings)
