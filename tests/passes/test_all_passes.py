"""What every pass promises: the unitary, native gates, wires and the layout."""

import numpy as np
import pytest
from helpers import GATE_SETS, assert_native, bell, bind, one_way_line, random_native, unitary
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import CSXGate, DCXGate, UnitaryGate, iSwapGate
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2

from qiskit_iczne import (
    AppendInverse,
    FoldGates,
    LayoutPassManager,
    TwirlGates,
    generate_iczne_pass_manager,
)


def each_pass(target=None, seed=0):
    return [
        FoldGates(3.6, target=target, seed=seed),
        TwirlGates(target=target, seed=seed),
        AppendInverse(target=target),
    ]


@pytest.mark.parametrize("gate_set", GATE_SETS)
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("with_target", [False, True])
def test_unitary_and_global_phase_are_kept(gate_set, free, with_target):
    target = one_way_line(gate_set) if with_target else None
    for seed in range(3):
        circuit = random_native(gate_set, seed, free=free)
        fold, twirl, inverse = each_pass(target, seed)
        whole, identity = Operator(bind(circuit)), Operator(np.eye(16))
        for passes, expected in [
            ([fold], whole),
            ([twirl], whole),
            ([fold, twirl], whole),
            ([twirl, fold], whole),
            ([inverse], identity),
            ([fold, inverse, twirl], identity),
        ]:
            result = bind(PassManager(passes).run(circuit))
            assert unitary(result) == expected
            if with_target:
                assert_native(result, target)


def custom_gate(angle):
    definition = QuantumCircuit(2, name="mine")
    definition.cry(angle, 0, 1)
    definition.t(0)
    return definition.to_gate()


@pytest.mark.parametrize(
    "gate",
    [
        iSwapGate(),
        DCXGate(),
        CSXGate(),
        UnitaryGate(random_unitary(4, seed=1)),
        custom_gate(0.4),
        custom_gate(Parameter("a")),
    ],
    ids=lambda gate: gate.name,
)
def test_other_two_qubit_gates(gate):
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.append(gate, [2, 0])
    folded = FoldGates(3)(circuit)
    assert sum(len(i.qubits) == 2 and i.name != "barrier" for i in folded.data) == 3
    assert Operator(bind(TwirlGates(seed=1)(folded))) == Operator(bind(circuit))
    assert Operator(bind(AppendInverse()(folded))) == Operator(np.eye(8))


def test_an_inverse_that_the_target_lacks_is_translated():
    target = AerSimulator().target
    circuit = QuantumCircuit(3)
    circuit.csx(0, 2)
    circuit.ccx(0, 1, 2)
    folded = FoldGates(3, target=target)(circuit)
    assert folded.count_ops()["ccx"] == 3
    assert set(folded.count_ops()) <= {"barrier", *target.operation_names}
    assert Operator(folded) == Operator(circuit)


def test_two_custom_gates_of_one_name_are_not_confused():
    circuit = QuantumCircuit(2)
    circuit.append(custom_gate(0.4), [0, 1])
    circuit.append(custom_gate(1.9), [0, 1])
    assert Operator(FoldGates(3)(circuit)) == Operator(circuit)


def test_a_gate_without_a_definition_cannot_be_inverted():
    circuit = QuantumCircuit(2)
    circuit.append(Gate("opaque", 2, []), [0, 1])
    with pytest.raises(ValueError, match="opaque"):
        AppendInverse()(circuit)


@pytest.mark.parametrize("angle", [0.3, Parameter("a")])
def test_rzz_stays_in_range_on_a_fractional_device(angle):
    target = FakeFractionalBackend().target
    circuit = QuantumCircuit(5)
    circuit.sx(0)
    circuit.rzz(angle, 0, 1)
    result = generate_iczne_pass_manager(3, target=target, seed=2).run(circuit)
    assert [i.params for i in result.data if i.name == "rzz"] == [[angle]] * 6
    assert_native(bind(result), target)
    assert Operator(bind(result)) == Operator(np.eye(32))


@pytest.mark.parametrize("index", range(3))
def test_wires_and_registers_are_kept(index):
    circuit = QuantumCircuit(QuantumRegister(3, "data"), ClassicalRegister(2, "c"), name="mine")
    circuit.metadata = {"tag": 1}
    circuit.h(0)
    circuit.cx(0, 2)
    before = circuit.copy()
    result = each_pass()[index](circuit)
    assert (result.qregs, result.cregs) == (circuit.qregs, circuit.cregs)
    assert (result.name, result.metadata) == ("mine", {"tag": 1})
    assert "cx" in result.count_ops()
    assert all(circuit.qubits[1] not in item.qubits for item in result.data)
    assert circuit == before


def test_layout_is_kept():
    backend = FakeManilaV2()
    circuit = QuantumCircuit(3)
    circuit.h(0)
    for pair in [(0, 1), (1, 2), (2, 0)]:
        circuit.cx(*pair)
    preset = generate_preset_pass_manager(1, backend, initial_layout=[4, 3, 2], seed_transpiler=1)
    isa = preset.run(circuit)
    passes = each_pass(backend.target)[:2]
    preset.post_scheduling = PassManager(passes)
    first, second = LayoutPassManager(passes).run([isa, isa])
    for result in (preset.run(circuit), first, second):
        assert result.layout.final_index_layout() == isa.layout.final_index_layout()
        assert result.layout.initial_index_layout() == isa.layout.initial_index_layout()
        assert result.count_ops()["cx"] > 3 * isa.count_ops()["cx"]
        assert Operator(result) == Operator(isa)
    inverted = generate_iczne_pass_manager(3, target=backend.target).run(isa)
    assert inverted.layout.final_index_layout() == isa.layout.final_index_layout()


@pytest.mark.parametrize("gate_set", ["cx", "ecr", "cz"])
def test_folds_and_inverse_survive_level_3(gate_set):
    target = one_way_line(gate_set)
    circuit = random_native(gate_set, 5)
    for twirl in (False, True):
        result = generate_iczne_pass_manager(3, target=target, twirl=twirl, seed=0).run(circuit)
        again = transpile(result, target=target, optimization_level=3, initial_layout=range(4))
        assert again.count_ops()[gate_set] == 6 * circuit.count_ops()[gate_set]


@pytest.mark.parametrize("index", range(3))
def test_bad_circuits_are_refused(index):
    with pytest.raises(ValueError, match=r"'h' on qubits \(0,\) is not native.*Transpile"):
        each_pass(one_way_line("cx"))[index](bell())
    dynamic = QuantumCircuit(2, 1)
    dynamic.measure(0, 0)
    with dynamic.while_loop((0, 1)):
        dynamic.cx(0, 1)
    with pytest.raises(ValueError, match="'while_loop'"):
        each_pass()[index](dynamic)


def test_a_seed_fixes_the_pipeline():
    circuit = random_native("cx", 0)
    first, again, other = (generate_iczne_pass_manager(2, seed=s).run(circuit) for s in (1, 1, 2))
    assert first == again != other
    with pytest.raises(ValueError, match="inverse=True"):
        generate_iczne_pass_manager(1, inverse=False, measure=True)
