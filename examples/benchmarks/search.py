"""Search random small circuits with uneven noise for reliable values that are far off.

    python examples/benchmarks/search.py [--first SEED] [--cases NUMBER]

Each seed gives one circuit, one synthetic device and one budget of shots. The device is simulated
exactly, and the default method's values are compared with the noiseless state. The command lists
the reliable values that are over 4 bars off, and counts how often each flag fell on a good value.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from cases.gate_devices import line_target, translate
from harness import commands
from qiskit import QuantumCircuit
from qiskit.primitives import PubResult
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties
from qiskit_aer.noise import depolarizing_error, pauli_error, thermal_relaxation_error
from simulator.gate_noise import GateNoiseDevice
from simulator.pauli_vectors import transfer_matrix
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

#: A reliable value that is off by more than this number of bars is a find.
FAR = 4.0
#: A value is good if it is within two bars, and within this share of its observable's range.
GOOD = 0.025
#: The first seed of the published run. The fit was tuned on lower ones.
FIRST_SEED = 100_000
CASES, QUICK_CASES = 700, 3
SHOTS = (12_288, 12_288, 60_000, 200_000)
_PAIRS = ["".join(pair) for pair in product("IXYZ", repeat=2)]
Random = np.random.Generator


def _turn(circuit: QuantumCircuit, qubits: Sequence[int], rng: Random, size: float = np.pi) -> None:
    for qubit in qubits:
        circuit.r(rng.uniform(-size, size), rng.uniform(0, 2 * np.pi), qubit)


def _pair(circuit: QuantumCircuit, rng: Random) -> list[int]:
    low = int(rng.integers(circuit.num_qubits - 1))
    return rng.permutation([low, low + 1]).tolist()


def _idle_gates(circuit: QuantumCircuit, rng: Random) -> None:
    """Add an even number of CZ on one pair, which do nothing but add noise there."""
    pair = _pair(circuit, rng)
    for _ in range(2 * rng.integers(3, 31)):
        circuit.cz(*pair)


def scrambled(circuit: QuantumCircuit, rng: Random) -> None:
    """CX on random pairs, between random rotations."""
    size = rng.choice([0.4, 1.0, np.pi])
    for _ in range(rng.integers(4, 50)):
        pair = _pair(circuit, rng)
        _turn(circuit, pair, rng, size)
        circuit.cx(*pair)


def clifford(circuit: QuantumCircuit, rng: Random) -> None:
    """Random Clifford gates, and in half of the cases their inverse after them."""
    for _ in range(rng.integers(4, 30)):
        pair = _pair(circuit, rng)
        getattr(circuit, rng.choice(["h", "s", "sx", "x"]))(pair[0])
        circuit.cx(*pair)
    if rng.random() < 0.5:
        circuit.compose(circuit.inverse(), inplace=True)


def ising(circuit: QuantumCircuit, rng: Random) -> None:
    """Kicked Ising steps."""
    kick, coupling = rng.uniform(0.05, 1.5, 2)
    bonds = list(pairwise(range(circuit.num_qubits)))
    for _ in range(rng.integers(1, 9)):
        circuit.rx(kick, circuit.qubits)
        for bond in bonds[::2] + bonds[1::2]:
            circuit.rzz(coupling, *bond)


def toffoli(circuit: QuantumCircuit, rng: Random) -> None:
    """Toffolis on bits that are nearly classical, after noise on one pair."""
    for qubit in np.flatnonzero(rng.random(circuit.num_qubits) < 0.65).tolist():
        circuit.x(qubit)
    _idle_gates(circuit, rng)
    for _ in range(rng.integers(1, 3)):
        low = int(rng.integers(circuit.num_qubits - 2))
        circuit.ry(rng.uniform(0, 1.2), low + int(rng.integers(3)))
        circuit.ccx(*(low + rng.permutation(3)).tolist())


def partial(circuit: QuantumCircuit, rng: Random) -> None:
    """A few random gates, before and after noise on one pair."""
    for stretch in range(2):
        for _ in range(rng.integers(5)):
            pair = _pair(circuit, rng)
            _turn(circuit, pair, rng)
            circuit.cx(*pair)
        if stretch == 0:
            _idle_gates(circuit, rng)
    _turn(circuit, range(circuit.num_qubits), rng, 1.0)


def frozen(circuit: QuantumCircuit, rng: Random) -> None:
    """Many small rotations, which the noise of the gates between them can freeze."""
    steps = int(rng.integers(4, 16))
    angles = rng.uniform(0.5, 5, circuit.num_qubits) / steps
    for _ in range(steps):
        for qubit, angle in enumerate(angles):
            circuit.ry(angle, qubit)
        for pair in pairwise(range(circuit.num_qubits)):
            circuit.cz(*pair)
            circuit.cz(*pair)


def broken(circuit: QuantumCircuit, rng: Random) -> None:
    """One of the first three families. The device has one broken gate, and does not report it."""
    FAMILIES[rng.integers(3)](circuit, rng)


FAMILIES: tuple[Callable[[QuantumCircuit, Random], None], ...] = (
    scrambled,
    clifford,
    ising,
    toffoli,
    partial,
    frozen,
    broken,
)


def _gate_noise(error: float, rng: Random) -> np.ndarray:
    """Return a depolarizing, a thermal or an uneven Pauli channel with about this error."""
    kind = rng.integers(4)
    if kind == 0:
        return transfer_matrix(depolarizing_error(error, 2))
    if kind == 1:
        first, second = (
            thermal_relaxation_error(1, t2, 2 * error * t2 / (2 + t2))
            for t2 in rng.uniform(0.2, 2, 2)
        )
        return transfer_matrix(first.tensor(second))
    weights = np.ones(15) if kind == 2 else [0.05 + 3 * (set(p) <= {*"IZ"}) for p in _PAIRS[1:]]
    chances = [1 - error, *error * rng.dirichlet(weights)]
    return transfer_matrix(pauli_error(list(zip(_PAIRS, chances, strict=True))))


def random_device(width: int, rng: Random, *, has_broken_gate: bool) -> GateNoiseDevice:
    """Return a line of qubits whose gates differ widely. Half of them report their errors."""
    target = line_target(width, "cz")
    typical, reports = 10 ** rng.uniform(-2.7, -1.7), rng.random() < 0.5
    bad = rng.integers(width - 1) if has_broken_gate else None
    errors = {}
    for low, high in pairwise(range(width)):
        error = min(typical * rng.lognormal(0, 0.8), 0.08)
        reported = InstructionProperties(error=error * rng.lognormal(0, 0.2))
        channel = _gate_noise(error, rng)
        if low == bad:
            channel = transfer_matrix(depolarizing_error(rng.choice([0.3, 0.6, 1.0]), 2))
        for pair in (low, high), (high, low):
            errors["cz", pair] = channel
            if reports:
                target.update_instruction_properties("cz", pair, reported)
    for qubit in range(width):
        channel = transfer_matrix(depolarizing_error(typical / 20 * rng.lognormal(0, 0.5), 1))
        errors["sx", (qubit,)] = errors["x", (qubit,)] = channel
    return GateNoiseDevice(target, rng.uniform(0.003, 0.03, (width, 2)), errors)


def _observables(state: Statevector, rng: Random) -> list[SparseObservable]:
    """Return each qubit's Z, and one of: a large Pauli, two projectors, or a sum."""
    width = state.num_qubits
    labels = ["I" * (width - 1 - qubit) + "Z" + "I" * qubit for qubit in range(width)]
    found = [SparseObservable(label) for label in labels]
    kind = rng.integers(4)
    if kind == 0:
        drawn = ["".join(rng.choice([*"IXYZ"], width - 1)) + rng.choice([*"XYZ"]) for _ in range(9)]
        sizes = [abs(state.expectation_value(SparsePauliOp(label))) for label in drawn]
        return [*found, SparseObservable(drawn[np.argmax(sizes)])]
    if kind == 1:
        outcomes = state.probabilities().argmax(), rng.integers(2**width)
        return found + [SparseObservable(f"{outcome:0{width}b}") for outcome in outcomes]
    if kind == 2:
        labels += ["I" * (width - 2 - qubit) + "ZZ" + "I" * qubit for qubit in range(width - 1)]
        terms = zip(labels, rng.normal(size=len(labels)), strict=True)
        return [*found, SparseObservable.from_list(list(terms))]
    return [found[rng.integers(width)]]  # No other term helps its fit.


@dataclass(frozen=True)
class Case:
    """What one seed stands for. `spectra` has each observable's eigenvalues, in rising order."""

    seed: int
    family: str
    circuit: QuantumCircuit
    observables: list[SparseObservable]
    device: GateNoiseDevice
    shots: int
    exact: np.ndarray
    spectra: np.ndarray

    @classmethod
    def of(cls, seed: int) -> Case:
        """Draw the case. The families take turns."""
        rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
        circuit = QuantumCircuit(int(rng.integers(3 if family is toffoli else 2, 5)))
        family(circuit, rng)
        device = random_device(circuit.num_qubits, rng, has_broken_gate=family is broken)
        native = _on_line(circuit, device)
        state = Statevector(native)
        observables = _observables(state, rng)
        matrices = [SparsePauliOp.from_sparse_observable(o).to_matrix() for o in observables]
        exact = np.array([np.vdot(state.data, matrix @ state.data).real for matrix in matrices])
        shots = int(rng.choice(SHOTS))
        spectra = np.linalg.eigvalsh(matrices)
        return cls(seed, family.__name__, native, observables, device, shots, exact, spectra)

    def run(self) -> PubResult:
        """Return the default method's result."""
        sampler = DeviceSampler(self.device, self.seed)
        options = {"seed": self.seed, "total_shots": self.shots, "readout": "tensored"}
        estimator = ICZNEEstimator(sampler, options, target=self.device.target)
        with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
            return estimator.run([(self.circuit, self.observables)]).result()[0]


def _on_line(circuit: QuantumCircuit, device: GateNoiseDevice) -> QuantumCircuit:
    """Return the circuit in native gates. A CX over one qubit becomes four between neighbours."""
    routed = circuit.copy_empty_like()
    for item in circuit.decompose("ccx").data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if max(qubits) - min(qubits) == 2:
            middle = min(qubits) + 1
            routed.cx([qubits[0], middle] * 2, [middle, qubits[1]] * 2)
        else:
            routed.append(item.operation, qubits)
    return translate(routed, device.target)


class Value(NamedTuple):
    """One observable's result. `share` is its miss as a share of the observable's range."""

    seed: int
    family: str
    observable: int
    exact: float
    value: float
    std: float
    share: float
    flags: tuple[str, ...]

    @property
    def bars(self) -> float:
        """The miss, in bars."""
        return abs(self.value - self.exact) / max(self.std, 1e-9)


def values_of(seed: int) -> list[Value]:
    """Run one case."""
    case = Case.of(seed)
    result = case.run()
    evs, stds, reasons = result.data.evs, result.data.stds, result.metadata["reasons"]
    shares = np.abs(evs - case.exact) / np.ptp(case.spectra, axis=1)
    return [
        Value(seed, case.family, i, *row, tuple(r["code"] for r in reasons if i in r["entries"]))
        for i, row in enumerate(zip(case.exact, evs, stds, shares, strict=True))
    ]


def coverage_table(values: Sequence[Value]) -> str:
    """Return how well the bars of the reliable values hold, in each family and in all."""
    rows = []
    for name in [*(family.__name__ for family in FAMILIES), "all"]:
        own = [value for value in values if name in (value.family, "all")]
        bars = np.array([value.bars for value in own if not value.flags])
        if len(bars):
            shares = f"{len(bars) / len(own):.0%}", f"{np.mean(bars < 1.96):.1%}"
            rows.append([name, len(own), *shares, np.sum(bars > FAR), f"{bars.max():.1f}"])
    header = ["circuits", "values", "reliable", "within 1.96 bars", "over 4 bars", "worst, in bars"]
    return commands.table(header, rows)


def flag_table(values: Sequence[Value]) -> str:
    """Return how often each flag was raised, and how often the value was good all the same."""
    rows = []
    for code in sorted({code for value in values for code in value.flags}):
        good = [value.bars < 2 and value.share < GOOD for value in values if code in value.flags]
        rows.append([f"`{code}`", len(good), f"{np.mean(good):.0%}"])
    return commands.table(["flag", "values", "good all the same"], rows)


def main() -> None:
    """Search, and report."""
    parser = commands.parser(__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--cases", type=int, help="how many seeds to try")
    args = parser.parse_args()
    cases = args.cases or (QUICK_CASES if args.quick else CASES)
    seeds = range(args.first, args.first + cases)
    found = commands.spread(values_of, seeds, 1 if args.quick else args.processes, "Searching")
    values = [value for of_case in found for value in of_case]
    for v in (value for value in values if not value.flags and value.bars > FAR):
        print(
            f"Seed {v.seed} ({v.family}), observable {v.observable}: "
            f"{v.value:.3f} ± {v.std:.3f} for an exact {v.exact:.3f}."
        )
    print_only = args.quick or args.cases is not None or args.first != FIRST_SEED
    commands.publish("search", coverage_table(values), print_only)
    commands.publish("search flags", flag_table(values), print_only)


if __name__ == "__main__":
    main()
