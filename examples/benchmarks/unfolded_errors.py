"""Measure what the preparation and angle calibrations gain, and what they cost at 100 qubits.

    python examples/benchmarks/unfolded_errors.py

Each case has one synthetic error that folding does not repeat, and depolarizing noise on its
two-qubit gates. A full run rewrites the tables of docs/unfolded-errors.md.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from cases import wide_circuits
from harness import commands
from physical.circuits import LATTICE
from physical.clifford import CliffordDevice
from physical.exact import ExactDevice, PhysicalDevice
from physical.noise import PULSES, Gate, Noise, Qubit
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties, Target
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

SHOTS = 60_000
RUNS = 20
#: The error of each two-qubit gate, and of each readout.
GATE_ERROR, READOUT_ERROR = 0.002, 0.01
Case = tuple[PhysicalDevice, QuantumCircuit, list[SparsePauliOp], np.ndarray]


def _device(
    kind: type[PhysicalDevice], pairs: Sequence[tuple[int, int]], start: float, excess: float = 0.0
) -> PhysicalDevice:
    """Return a device whose qubits start in |1⟩ with the chance `start`. An `excess` adds rzz."""
    width, standard = 1 + max(map(max, pairs)), get_standard_gate_name_mapping()
    names = ["cz", *["rzz"] * bool(excess)]
    target = Target(num_qubits=width, dt=4e-9)
    for name in ("rz", "sx", "x", "measure", *names):
        places = pairs if name in names else [(qubit,) for qubit in range(width)]
        reported = InstructionProperties(0.0, GATE_ERROR * (name in names))
        target.add_instruction(standard[name], dict.fromkeys(places, reported))
    qubit = Qubit(np.inf, np.inf, 0.0, start, (READOUT_ERROR,) * 2, 0.0, dict.fromkeys(PULSES, 0.0))
    rates = np.r_[0, np.full(15, GATE_ERROR / 16)]
    gates = {
        (n, *pair): Gate(excess * (n == "rzz"), (0, 0), rates) for n in names for pair in pairs
    }
    return kind(target, np.full((width, 2), READOUT_ERROR), Noise([qubit] * width, gates, {}))


def _long_ghz() -> Case:
    circuit = QuantumCircuit(40)
    circuit.h(20)
    circuit.cx(range(20, 0, -1), range(19, -1, -1))
    circuit.cx(range(20, 39), range(21, 40))
    device = _device(CliffordDevice, [*pairwise(range(40))], 0.002)
    return device, circuit, [SparsePauliOp("Z" + "I" * 38 + "Z")], np.ones(1)


def _short_ghz() -> Case:
    circuit = QuantumCircuit(6)
    circuit.ry(np.pi / 6, 0)
    circuit.cx(range(5), range(1, 6))
    device = _device(ExactDevice, [*pairwise(range(6))], 0.01)
    return device, circuit, [SparsePauliOp("X" * 6)], np.array([0.5])


def _lattice() -> Case:
    circuit = QuantumCircuit(6)
    for _ in range(16):
        circuit.rx(0.5, range(6))
        for pair in LATTICE:
            circuit.rzz(0.5, *pair)
    observables = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], 6) for q in range(6)]
    exact = np.array([Statevector(circuit).expectation_value(each).real for each in observables])
    return _device(ExactDevice, LATTICE, 0.0, excess=0.02), circuit, observables, exact


CASES = {
    "GHZ of 40 qubits, ZZ of its ends; p = 0.2%": _long_ghz,
    "GHZ of 6 qubits, X…X = 0.5; p = 1%": _short_ghz,
    "16 Ising steps on 2 × 3 qubits, each Z; rzz turns 2% too far": _lattice,
}


def _native(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    layout = list(range(circuit.num_qubits))
    return transpile(circuit, target=target, initial_layout=layout, optimization_level=1)


def _accuracy(runs: int, work: tuple[str, bool]) -> list[str]:
    """Return a case's row, with the calibrations on or off."""
    name, extra = work
    device, circuit, observables, exact = CASES[name]()
    pub = _native(circuit, device.target), observables
    options = {"total_shots": SHOTS, "reuse_seconds": 0, "extra_calibrations": extra}
    estimator = ICZNEEstimator(DeviceSampler(device, 0), options, target=device.target)
    results = []
    for estimator.options.seed in range(runs):
        with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
            results += estimator.run([pub]).result()
    errors = np.array([result.data.evs for result in results]) - exact
    stds = np.array([result.data.stds for result in results])
    bias = errors.mean(axis=0)
    return [
        "" if extra else name,
        "on" if extra else "off",
        f"{results[0].metadata['total_shots'] + results[0].metadata['calibration_shots']:,}",
        f"{bias[np.abs(bias).argmax()]:+.3f}",
        f"{commands.rms(errors):.3f}",
        f"{stds.mean():.3f}",
        f"{np.mean(np.abs(errors) <= 1.96 * stds):.0%}",
    ]


def _costs(width: int) -> Iterator[list[str]]:
    """Yield the shots, the QPU time and the time to prepare of each wide circuit, off and on."""
    target = _device(CliffordDevice, [*pairwise(range(width))], 0.0, excess=0.02).target
    for name, family in wide_circuits.FAMILIES.items():
        circuit, observables, _ = family(width)
        pub, figures = (_native(circuit, target), observables), []
        for extra in (False, True):
            sampler = DeviceSampler(None)  # Nothing is sampled.
            estimator = ICZNEEstimator(sampler, {"extra_calibrations": extra}, target=target)
            start = time.perf_counter()
            experiment = estimator.prepare([pub])
            seconds = time.perf_counter() - start
            figures.append((experiment.total_shots, experiment.estimated_seconds, seconds))
        forms = ("{:,} → {:,}", "{:.1f} → {:.1f}", "{:.2f} → {:.2f}")
        yield [f"`{name}`", *map(str.format, forms, *figures)]


def main() -> None:
    """Run the cases, and report."""
    args = commands.parser(__doc__).parse_args()
    work = [
        (name, extra) for name in [*CASES][args.quick : 3 - args.quick] for extra in (False, True)
    ]
    accuracy = partial(_accuracy, 1 if args.quick else RUNS)
    header = [
        "case",
        "calibrations",
        "shots in all",
        "largest bias",
        "RMSE",
        "mean bar",
        "coverage",
    ]
    rows = commands.spread(accuracy, work, args.processes, "unfolded errors")
    commands.publish("unfolded errors", commands.table(header, rows), args.quick)
    header = ["circuit", "shots, off → on", "QPU seconds", "seconds to prepare"]
    costs = _costs(20 if args.quick else 100)
    commands.publish("unfolded cost", commands.table(header, costs), args.quick)


if __name__ == "__main__":
    main()
