"""Measure what sweeps, loops and large Hamiltonians gain by sharing.

    python examples/benchmarks/sweeps.py [--hardware FOLDER] [--parts sweep ...] [--peers]

Runtime's figures are kept in results/, and it runs only where they are missing or with --peers.
Without the folder, the learned devices keep their stored figures.
"""

from __future__ import annotations

import warnings
import zlib
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from cases import layer_devices, molecules, sweep_circuits
from cases.gate_devices import translate
from cases.small_circuits import Problem
from cases.suites import Task, small_task
from harness import commands, methods, scores
from harness.scores import Score
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEWarning

SWEEPS = sweep_circuits.TUNING | sweep_circuits.HELD_OUT
#: Runtime's shots for a point, and ours. The last are 40% of its most.
SHOTS = {"runtime": (12_288, 60_000), "auto": (12_288, 60_000, 24_000)}
FACTORS = [(1, 3, 5), (1, 3)]
#: A case's name, and the method to run.
Work = tuple[str, str]


def _score(case: str, method: str, task: Task, shots: int, runs: int) -> list[Score]:
    if method == "auto":
        found = methods.iczne(task, shots, runs, zlib.crc32(case.encode()))
        return [Score.of(case, method, "", task, found)]
    return [
        Score.of(case, method, " ".join(map(str, f)), task, methods.runtime(task, shots, runs, f))
        for f in FACTORS
    ]


def _score_sweep(hardware: Path | None, points: int, work: Work) -> list[Score]:
    name, device_name, shots = work[0].split("/")
    circuit, observable, ends = SWEEPS[name]()
    device = layer_devices.device(device_name, circuit.num_qubits, hardware)
    task = small_task(Problem(circuit, observable, np.linspace(*ends, points)[:, None]), device)
    return _score(*work, task, int(shots), 1)


def _score_molecule(hardware: Path | None, runs: int, work: Work) -> list[Score]:
    _, device_name, shots = work[0].split("/")
    device = layer_devices.device(device_name, 8, hardware)
    circuit = molecules.trial_state(8, 4, 3)
    energy = molecules.hamiltonian(molecules.H4)
    task = small_task(Problem(circuit, energy, np.zeros((1, 0))), device)
    return _score(*work, task, int(shots), runs)


def _best_of_runtime(found: list[Score]) -> float:
    """Return Runtime's error over some cases, with the set of factors that suits them best."""
    variants = {score.variant for score in found if score.method == "runtime"}
    return min(
        commands.geometric_mean(
            s.rmse_clipped for s in found if (s.method, s.variant) == ("runtime", v)
        )
        for v in variants
    )


def _comparison(label: str, ours: list[Score], theirs: list[Score]) -> list[str]:
    ours = [score for score in ours if score.method == "auto"]
    error = commands.geometric_mean(s.rmse for s in ours)
    peer = _best_of_runtime(theirs)
    reliable = np.mean([score.reliable for score in ours])
    coverage = np.mean([score.covered for score in ours]) / reliable
    bar = commands.geometric_mean(score.bar for score in ours)
    return [
        label,
        f"{peer:.4f}",
        f"{error:.4f}",
        f"{peer / error:.2f}",
        f"{bar:.4f}",
        f"{reliable:.0%}",
        f"{coverage:.0%}",
    ]


_HEADER = ["", "Runtime's ZNE", "ours", "Runtime's ZNE / ours", "our bar", "reliable", "coverage"]


def _sweep_table(found: list[Score]) -> str:
    def having(*parts: object) -> list[Score]:
        wanted = [
            {str(p) for p in part} if isinstance(part, dict) else {str(part)} for part in parts
        ]
        return [s for s in found if all(each & {*s.case.split("/")} for each in wanted)]

    rows = []
    for shots in filter(having, SHOTS["runtime"]):
        groups = {
            f"**{shots:,} shots a point**": shots,
            "held-out circuits": sweep_circuits.HELD_OUT,
        }
        for label, part in (groups | {name: name for name in layer_devices.LEARNED}).items():
            if chosen := having(shots, part):
                rows.append(_comparison(label, chosen, chosen))
    if having(SHOTS["auto"][-1]):
        label = f"**ours at {SHOTS['auto'][-1]:,}, Runtime at {SHOTS['runtime'][-1]:,}**"
        rows.append(_comparison(label, having(SHOTS["auto"][-1]), having(SHOTS["runtime"][-1])))
    return commands.table(_HEADER, rows)


def _default_cost(atoms: str, electrons: int) -> tuple[int, list[str]]:
    """Return the default shots for a molecule, and its row of costs."""
    energy = molecules.hamiltonian(atoms)
    target = layer_devices.uneven(energy.num_qubits).target
    circuit = translate(molecules.trial_state(energy.num_qubits, electrons, 3), target)
    experiment = ICZNEEstimator(DeviceSampler(None), target=target).prepare([(circuit, energy)])
    shots = experiment.total_shots - experiment.calibration_shots
    theirs = 3 * 4096 * len(energy.group_commuting(qubit_wise=True))
    sizes = energy.num_qubits, len(energy), theirs, shots, round(experiment.estimated_seconds)
    return shots, [f"{size:,}" for size in sizes]


def _loop_row(steps: int, work: tuple[str, float]) -> list[str]:
    """Step through an ansatz's parameters as an optimiser would, with one estimator."""
    scenario, seconds = work
    device = layer_devices.uneven(4)
    rng = np.random.default_rng(0)
    ansatz = real_amplitudes(4, "linear", 4)
    energy = SparsePauliOp(["IIZZ", "IZZI", "ZZII"])
    start = rng.normal(0, 0.3, ansatz.num_parameters)
    values = start + rng.normal(0, 0.03, (steps, ansatz.num_parameters)).cumsum(axis=0)
    task = small_task(Problem(ansatz, energy, values), device)
    estimator = ICZNEEstimator(
        DeviceSampler(device, 0), {"reuse_seconds": seconds, "seed": 0}, target=device.target
    )
    shots, shared, errors, stds, again = 0, 0, [], [], []
    for step, (row, exact) in enumerate(zip(values, task.exact, strict=True)):
        if step == steps // 2 and scenario != "steady":
            device.readout *= 2
        with warnings.catch_warnings(action="ignore", category=ICZNEWarning):
            job = estimator.run([(task.circuit, energy, row)])
            result = job.result()[0]
        data, metadata = result.data, result.metadata
        shots += metadata["calibration_shots"] + metadata["total_shots"]
        shared += metadata["calibration_shots"] + metadata["skeleton_shots"]
        errors.append(data.evs - exact)
        stds.append(data.stds)
        again += [str(step + 1)] * (len(job.sampler_job_ids) > 1)
    coverage = np.mean(np.abs(errors) < 1.96 * np.array(stds))
    figures = (
        f"{shots:,}",
        f"{shared / shots:.1%}",
        f"{commands.rms(errors):.4f}",
        f"{coverage:.0%}",
    )
    return [scenario, "on" if seconds else "off", *figures, ", ".join(again) or "-"]


def _run(args: Namespace, part: str, score: partial, work: list[Work]) -> list[Score]:
    path = commands.results_folder(args.quick) / f"{part}.csv"
    stored = set() if args.quick or args.peers else scores.stored(path)
    due = [
        (case, method) for case, method in work if method == "auto" or (case, method) not in stored
    ]
    return scores.run_and_keep(score, due, path, args.processes)


def _devices(args: Namespace) -> Sequence[str]:
    return ["uneven"] if args.quick else layer_devices.LEARNED * (args.hardware is not None)


def _sweeps(args: Namespace) -> None:
    names, points = (["kick"], 4) if args.quick else (SWEEPS, 40)
    work = [
        (f"{name}/{device}/{shots}", method)
        for name, device, method in product(names, _devices(args), SHOTS)
        for shots in SHOTS[method][: 1 if args.quick else None]
    ]
    found = _run(args, "sweep", partial(_score_sweep, args.hardware, points), work)
    commands.publish("sweep", _sweep_table(found), args.quick)


def _loops(args: Namespace) -> None:
    cases = list(product(("steady", "readout errors double half way"), (0, 1800)))
    rows = commands.spread(
        partial(_loop_row, 3 if args.quick else 50), cases, args.processes, "loop"
    )
    header = ["device", "reuse", "shots", "calibration and skeleton", "RMSE", "coverage"]
    commands.publish("loop", commands.table([*header, "measured again at step"], rows), args.quick)


def _molecules(args: Namespace) -> None:
    shots, small = _default_cost(molecules.H4, 4)
    _, large = _default_cost(molecules.LIH, 4)
    header = ["", "qubits", "terms", "Runtime's shots", "our shots", "our QPU seconds"]
    costs = commands.table(header, [["H4", *small], ["LiH", *large]])
    commands.publish("molecule cost", costs, args.quick)
    work = [(f"H4/{device}/{shots}", method) for device in _devices(args) for method in SHOTS]
    score = partial(_score_molecule, args.hardware, 4)
    found = _run(args, "molecule", score, [] if args.quick else work)
    rows = []
    for device in layer_devices.LEARNED:
        if own := [score for score in found if score.case == f"H4/{device}/{shots}"]:
            rows.append(_comparison(device, own, own))
    commands.publish("molecule", commands.table(_HEADER, rows), args.quick)


def main() -> None:
    """Run what is asked for or missing, and report."""
    parser = commands.parser(__doc__)
    parts = {"sweep": _sweeps, "loop": _loops, "molecule": _molecules}
    parser.add_argument("--hardware", type=Path, help="a folder with the learned noise of devices")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--peers", action="store_true", help="run Runtime again")
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
