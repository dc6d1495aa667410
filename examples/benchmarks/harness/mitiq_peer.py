"""Mitiq's ZNE with its Pauli twirling and readout correction.

It runs in an environment of its own: ``python -m harness.mitiq_peer CASES RUNS``.
Every fit is reported, and the tables take the best one for each case, with hindsight.
"""

from __future__ import annotations

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
from cases.gate_devices import measured, translate
from cases.small_circuits import Problem
from mitiq import pt, rem, zne
from qiskit import QuantumCircuit
from simulator.gate_noise import GateNoiseDevice

FACTORS = [1, 3, 5]
#: As many as Runtime draws. Mitiq builds them slowly, so the runs of a circuit share them.
TWIRLS = 32


def _pool(problem: Problem) -> list[list[list[QuantumCircuit]]]:
    """Return twirled circuits, indexed by parameter set, factor and twirl."""
    return [
        [
            pt.generate_pauli_twirl_variants(zne.scaling.fold_all(bound, f, {"single"}), TWIRLS)
            for f in FACTORS
        ]
        for bound in map(problem.circuit.assign_parameters, problem.values)
    ]


def _fits(values: np.ndarray, asymptote: float) -> dict[str, float]:
    fits = {
        "linear": lambda: zne.LinearFactory.extrapolate(FACTORS, values),
        "richardson": lambda: zne.RichardsonFactory.extrapolate(FACTORS, values),
        "exponential": lambda: zne.ExpFactory.extrapolate(FACTORS, values, asymptote=asymptote),
    }
    return {name: float(fit()) for name, fit in fits.items()}


def _runs(
    problem: Problem, device: GateNoiseDevice, pool: list, shots: int, count: int
) -> dict[str, list]:
    rng = np.random.default_rng(0)
    width, bases = problem.circuit.num_qubits, problem.bases
    each = shots // (len(FACTORS) * len(bases))
    inverses = []
    for _ in range(count):
        # All zeros and all ones share as many calibration shots as the other methods get.
        up, down = rng.binomial(each // 2, device.readout).T / (each // 2)
        matrices = [np.array([[1 - u, d], [u, 1 - d]]) for u, d in zip(up, down, strict=True)]
        inverses.append(rem.generate_tensored_inverse_confusion_matrix(width, matrices[::-1]))
    values = np.zeros((count, len(pool), len(FACTORS)))
    bits = np.arange(2**width)[:, None] >> np.arange(width) & 1
    for i, f in np.ndindex(values.shape[1:]):
        for group in bases:
            exact, paulis = [], group.paulis
            outcomes = (-1.0) ** (bits @ (paulis.x | paulis.z).T) @ group.coeffs.real
            for twirl in pool[i][f]:
                native = translate(measured(twirl, paulis), device.target)
                exact.append(device.probabilities(native, np.zeros((1, 0)))[0])
            for run, inverse in enumerate(inverses):
                counts = rng.multinomial(each // TWIRLS, exact).sum(axis=0)
                values[run, i, f] += outcomes @ inverse @ counts / counts.sum()
    asymptote = np.trace(problem.observable.to_matrix()).real / 2**width
    fitted = [[_fits(row, asymptote) for row in run] for run in values]
    return {name: [[row[name] for row in run] for run in fitted] for name in fitted[0][0]}


def main() -> None:
    """Run the cases that accuracy.py wrote."""
    warnings.simplefilter("ignore")
    cases, shots, count = pickle.loads(Path(sys.argv[1]).read_bytes())
    pools, results = {}, {}
    for name, (problem, device) in cases.items():
        family = name.split("/")[0]
        if family not in pools:
            pools = {family: _pool(problem)}
        results[name] = _runs(problem, device, pools[family], shots, count)
        print("mitiq", name, flush=True)
    Path(sys.argv[2]).write_text(json.dumps(results))


if __name__ == "__main__":
    main()
