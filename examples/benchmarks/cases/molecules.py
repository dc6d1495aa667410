"""Molecular Hamiltonians in the STO-3G basis, mapped by Jordan-Wigner, and a state to try."""

from __future__ import annotations

from itertools import product

import numpy as np
from pyscf import ao2mo, gto, scf
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from cases.deep_circuits import exchange
from cases.small_circuits import bricks

#: Positions are in ångström.
H4 = "; ".join(f"H 0 0 {0.9 * i}" for i in range(4))
LIH = "Li 0 0 0; H 0 0 1.6"


def _excitations(orbitals: int) -> dict[tuple[int, int], SparsePauliOp]:
    """Return a†(p) a(q), summed over spin. Qubit 2p + s is orbital p with the spin s."""
    lower = [
        SparsePauliOp.from_sparse_list(
            [("Z" * q + "X", range(q + 1), 0.5), ("Z" * q + "Y", range(q + 1), 0.5j)], 2 * orbitals
        )
        for q in range(2 * orbitals)
    ]
    return {
        (p, q): SparsePauliOp.sum(
            [lower[2 * p + s].adjoint() @ lower[2 * q + s] for s in (0, 1)]
        ).simplify()
        for p, q in product(range(orbitals), repeat=2)
    }


def hamiltonian(atoms: str) -> SparsePauliOp:
    """Return the energy in hartree, in the Hartree-Fock orbitals."""
    molecule = gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0)
    field = scf.RHF(molecule).run()
    basis = field.mo_coeff * np.sign(field.mo_coeff.sum(axis=0) + 1e-3 * field.mo_coeff[0])
    two = ao2mo.restore(1, ao2mo.kernel(molecule, basis), len(basis))
    one = basis.T @ field.get_hcore() @ basis - np.einsum("prrq->pq", two) / 2
    moves = _excitations(len(basis))
    parts = [SparsePauliOp("I" * 2 * len(basis), molecule.energy_nuc())]
    parts += [move * one[pair] for pair, move in moves.items()]
    parts += [moves[a] @ moves[b] * (two[a + b] / 2) for a, b in product(moves, repeat=2)]
    total = SparsePauliOp.sum(parts).simplify(1e-8)
    return SparsePauliOp(total.paulis, total.coeffs.real)


def trial_state(width: int, electrons: int, layers: int) -> QuantumCircuit:
    """Return the Hartree-Fock state, under layers of small exchanges between neighbours."""
    circuit = QuantumCircuit(width)
    rng = np.random.default_rng(0)
    circuit.x(range(electrons))
    for a, b in bricks(width) * layers:
        exchange(circuit, rng.normal(0, 0.2), a, b)
    return circuit
