"""The small suite's circuits, each routed on a line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, QFTGate, efficient_su2
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector, random_unitary
from qiskit.transpiler import CouplingMap

#: H2 at 0.735 Å in STO-3G, Jordan-Wigner, without nuclear repulsion. Ground state: -1.8573 Ha.
H2 = SparsePauliOp.from_list(
    [("IIII", -0.810548), ("IZIZ", 0.168928), ("ZIZI", 0.174643)]
    + [(p, 0.172184) for p in ("IIIZ", "IZII")]
    + [(p, -0.225753) for p in ("IIZI", "ZIII")]
    + [(p, 0.120913) for p in ("IIZZ", "ZZII")]
    + [(p, 0.166145) for p in ("ZIIZ", "IZZI")]
    + [(p, 0.045233) for p in ("XXXX", "XXYY", "YYXX", "YYYY")]
)


@dataclass(frozen=True)
class Problem:
    """A circuit on a line, an observable, and values of shape (sets, parameters)."""

    circuit: QuantumCircuit
    observable: SparsePauliOp
    values: np.ndarray

    @property
    def exact(self) -> np.ndarray:
        """The noiseless expectation values, shape (sets,)."""
        states = [Statevector(self.circuit.assign_parameters(row)) for row in self.values]
        return np.array([state.expectation_value(self.observable).real for state in states])

    @property
    def bases(self) -> list[SparsePauliOp]:
        """The groups of terms that one measurement serves."""
        return self.observable.group_commuting(qubit_wise=True)


def routed(
    circuit: QuantumCircuit, observable: SparsePauliOp, values: np.ndarray | None = None
) -> Problem:
    """Return a problem whose circuit is routed on a line."""
    native = transpile(
        circuit,
        basis_gates=["rz", "sx", "x", "cx"],
        coupling_map=CouplingMap.from_line(circuit.num_qubits),
        initial_layout=list(range(circuit.num_qubits)),
        optimization_level=1,
        seed_transpiler=0,
    )
    bare = QuantumCircuit(circuit.num_qubits).compose(native)
    values = np.zeros((1, 0)) if values is None else values
    return Problem(bare, observable.apply_layout(native.layout), values)


def _projectors(*labels: str) -> SparsePauliOp:
    total = SparseObservable.from_list([(label, 1) for label in labels])
    return SparsePauliOp.from_sparse_observable(total).simplify()


def mean_of(label: str, sites: list[tuple[int, ...]], width: int) -> SparsePauliOp:
    """Return the mean of a Pauli over some sites."""
    return SparsePauliOp.from_sparse_list([(label, s, 1 / len(sites)) for s in sites], width)


def bricks(width: int) -> list[tuple[int, ...]]:
    """Return a line's bonds: the even ones, and then the odd ones."""
    bonds = list(pairwise(range(width)))
    return [*bonds[::2], *bonds[1::2]]


def grover() -> Problem:
    """The paper's search for 101 and 011: two CZ and an 8-CX CCZ. The ideal value is 1."""
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.cz(1, 0)  # The middle qubit stands for the paper's rightmost bit.
    circuit.cz(1, 2)
    circuit.h(range(3))
    circuit.x(range(3))
    circuit.t(range(3))
    # The CX ladder visits each parity of two or three bits once; they get T† and T.
    for first, second in [(-1, 1), (0, -1), (0, -1), (0, 0)]:
        circuit.cx(0, 1)
        circuit.p(first * np.pi / 4, 1)
        circuit.cx(1, 2)
        circuit.p(second * np.pi / 4, 2)
    circuit.x(range(3))
    circuit.h(range(3))
    return routed(circuit, _projectors("110", "011"))


def hhl() -> Problem:
    """The paper's 2x2 linear system, with t = 3π/4. The ideal value is 5/8."""
    system, low, high, flag = 2, 0, 1, 3
    time = 3 * np.pi / 4
    circuit = QuantumCircuit(4)
    circuit.h([system, low, high])
    # B = 1 - X/3 has the eigenphases 1/4 and 1/2. The system qubit is in X's eigenbasis here.
    circuit.p(time, low)
    circuit.crz(2 * time / 3, low, system)
    circuit.p(2 * time, high)
    circuit.crz(4 * time / 3, high, system)
    circuit.h(high)
    circuit.cp(-np.pi / 2, high, low)
    circuit.h(low)
    # The clock now reads 1 (high set) or 2 (low set). Rotate the flag to the amplitude 1/clock.
    circuit.cry(np.pi, high, flag)
    circuit.cry(np.pi / 3, low, flag)
    return routed(circuit, _projectors("1III"))


def _ising(width: int, steps: int, field: float | Parameter, coupling: float) -> QuantumCircuit:
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(field, range(width))
        for bond in bricks(width):
            circuit.rzz(coupling, *bond)
    return circuit


def ising() -> Problem:
    """Four Trotter steps of a transverse-field Ising chain; the magnetisation."""
    return routed(_ising(6, 4, 0.25, 0.6), mean_of("Z", [(q,) for q in range(6)], 6))


def heisenberg() -> Problem:
    """Two Trotter steps of a Heisenberg chain from the Néel state; an edge correlation."""
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    for bond in bricks(4) * 2:
        circuit.rxx(0.25, *bond)
        circuit.ryy(0.25, *bond)
        circuit.rzz(0.25, *bond)
    return routed(circuit, SparsePauliOp("IIZZ"))


def qaoa() -> Problem:
    """Two QAOA layers for MaxCut on a ring; the mean edge correlation."""
    edges: list[tuple[int, ...]] = [(0, 1), (2, 3), (1, 2), (0, 3)]
    circuit = QuantumCircuit(4)
    circuit.h(range(4))
    for gamma, beta in ((0.65, -1.2), (1.2, -0.65)):
        for edge in edges:
            circuit.rzz(gamma, *edge)
        circuit.rx(beta, range(4))
    return routed(circuit, mean_of("ZZ", edges, 4))


def ansatz() -> Problem:
    """A hardware-efficient ansatz with small random angles; an Ising energy in two bases."""
    circuit = efficient_su2(5, reps=5, entanglement="pairwise")
    values = np.random.default_rng(1).normal(0, 0.2, (1, circuit.num_parameters))
    energy = mean_of("ZZ", bricks(5), 5) + 0.5 * mean_of("X", [(q,) for q in range(5)], 5)
    return routed(circuit, energy, values)


def molecule() -> Problem:
    """H2 near its ground state, with single and double excitations; five bases."""
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    for label, angle in (("IIXY", 0.02), ("XYII", 0.02), ("XXXY", 0.055), ("XYXX", 0.055)):
        circuit.append(PauliEvolutionGate(SparsePauliOp(label), angle), range(4))
    return routed(circuit, H2)


def ghz() -> Problem:
    """A GHZ state; its parity."""
    circuit = QuantumCircuit(6)
    circuit.h(0)
    for bond in pairwise(range(6)):
        circuit.cx(*bond)
    return routed(circuit, SparsePauliOp("X" * 6))


def sweep() -> Problem:
    """An Ising chain whose field is swept, so that ⟨Z⟩ crosses zero."""
    circuit = _ising(4, 3, Parameter("field"), 0.4)
    return routed(circuit, SparsePauliOp("IIZI"), np.linspace(0.2, 1.0, 5)[:, None])


def xy_chain() -> Problem:
    """A domain wall melting in an XY chain; the magnetisation of one site."""
    circuit = QuantumCircuit(5)
    circuit.x([0, 1])
    for bond in bricks(5) * 2:
        circuit.rxx(0.5, *bond)
        circuit.ryy(0.5, *bond)
    return routed(circuit, SparsePauliOp("IZIII"))


def phase_estimation() -> Problem:
    """An inverse Fourier transform that reads a phase near 5/16; the probability of 5."""
    circuit = QuantumCircuit(4)
    for q in range(4):
        circuit.h(q)
        circuit.p(2 * np.pi * 2**q * 5.2 / 16, q)
    circuit.append(QFTGate(4).inverse(), range(4))
    return routed(circuit, _projectors("0101"))


def w_state() -> Problem:
    """A W state; its hopping energy, in two bases."""
    circuit = QuantumCircuit(5)
    circuit.x(0)
    for a, b in pairwise(range(5)):
        circuit.cry(2 * np.arccos(np.sqrt(1 / (5 - a))), a, b)
        circuit.cx(b, a)
    return routed(circuit, mean_of("XX", bricks(5), 5) + mean_of("YY", bricks(5), 5))


def random_bricks() -> Problem:
    """Random two-qubit unitaries; the probability of the likeliest outcome."""
    circuit = QuantumCircuit(4)
    for seed, bond in enumerate(bricks(4) * 3):
        circuit.unitary(random_unitary(4, seed=seed), bond)
    likeliest = np.argmax(Statevector(circuit).probabilities())
    return routed(circuit, _projectors(f"{likeliest:04b}"))


_TUNING = (grover, hhl, ising, heisenberg, qaoa, ansatz, molecule, ghz, sweep)
_TUNING += (phase_estimation, random_bricks)
_HELD_OUT = (xy_chain, w_state)
_FAMILIES: dict[str, Callable[[], Problem]] = {f.__name__: f for f in _TUNING + _HELD_OUT}
#: The default method's constants were chosen on these.
TUNING = tuple(f.__name__ for f in _TUNING)
#: These played no part in that.
HELD_OUT = tuple(f.__name__ for f in _HELD_OUT)


@cache
def problem(name: str) -> Problem:
    """Return a family of `TUNING` or `HELD_OUT`."""
    return _FAMILIES[name]()
