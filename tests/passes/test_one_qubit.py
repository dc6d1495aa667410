"""The vectorised Euler angles against Qiskit's own matrices."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import UGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, random_clifford, random_unitary

from qiskit_iczne.circuits.euler_bases import EULER_BASES, native_basis, stand_in_basis
from qiskit_iczne.circuits.one_qubit import PAULIS, euler_angles, gate_matrices, twirled_angles

STANDARD = get_standard_gate_name_mapping()
UNITARIES = [
    *(random_unitary(2, seed=seed).data for seed in range(3)),
    *(random_clifford(1, seed=seed).to_matrix() for seed in range(12)),
    np.diag([1, np.exp(0.3j)]),
]


@pytest.mark.parametrize(
    "name",
    [n for n, gate in STANDARD.items() if gate.num_qubits == 1 and gate.params and n != "delay"],
)
def test_gate_matrices(name):
    angles = [0.3, -1.1, 2.5][: len(STANDARD[name].params)]
    assert Operator(gate_matrices(name, *angles)).equiv(STANDARD[name].base_class(*angles))


def test_twirled_angles():
    for unitary in UNITARIES:
        twirls = twirled_angles(euler_angles(unitary), np.arange(16))
        for index, angles in zip(range(16), twirls, strict=True):
            assert Operator(UGate(*angles)).equiv(PAULIS[index // 4] @ unitary @ PAULIS[index % 4])


@pytest.mark.parametrize("form", EULER_BASES, ids=lambda form: "-".join(sorted(form.names)))
def test_forms(form):
    for sequence, angles in [
        (form.general, (0.4, 1.3, -2.2)),
        (form.flat, (0, 1.3, 0)),
        (form.flat, (np.pi, 1.3, 0)),
        (form.half, (np.pi / 2, 1.3, -2.2)),
    ]:
        circuit = QuantumCircuit(1)
        for name, params in sequence:
            circuit.append(
                STANDARD[name].base_class(*(np.dot(p, [*angles, 1]) for p in params)), [0]
            )
        assert Operator(circuit).equiv(UGate(*angles))


def test_gates_without_an_angle_have_only_a_stand_in():
    assert native_basis({"h", "s", "cx"}) is None
    assert stand_in_basis({"h", "s", "cx"}).fixed_gates == ("h", "s")
    assert stand_in_basis({"h", "x", "cx"}) is None
