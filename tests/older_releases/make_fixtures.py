"""Write the fixtures of a release, with that release first on the path.

    PYTHONPATH=<checkout of the release> python tests/older_releases/make_fixtures.py v2

It uses only what every release has. The files in data/ that it does not write are older: they were
saved by hand with the release in their name.
"""

import hashlib
import json
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_iczne as iczne

DATA = Path(__file__).with_name("data")
BACKEND = FakeManilaV2()
#: The exact value of the observable of `ghz` and of `feedback`.
EXACT = np.cos(0.4)


class Flaky(BaseSamplerV2):
    """A noiseless sampler for `BACKEND` that keeps its circuits, and fails after `jobs` jobs."""

    def __init__(self, jobs=np.inf):
        self.backend, self.jobs, self.circuits = BACKEND, jobs, []

    def run(self, pubs, *, shots=None):
        self.jobs -= 1
        if self.jobs < 0:
            raise RuntimeError("The sampler is down.")
        self.circuits += [pub.circuit for pub in pubs]
        options = {"backend_options": {"method": "density_matrix"}}
        job = SamplerV2(seed=len(self.circuits), options=options).run(pubs)
        job.result()
        return job


def fingerprint(circuit):
    """A hash of each qubit's instructions, with their fixed angles and without parameter names."""
    wires = [[] for _ in circuit.qubits]
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        angles = [round(p, 9) if isinstance(p, int | float) else None for p in item.params]
        for qubit in qubits:
            wires[qubit].append((item.name, qubits, angles))
    return hashlib.sha256(repr(wires).encode()).hexdigest()[:16]


def ghz(scheduling=None):
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx([0, 1, 0, 0], [1, 2, 1, 1])
    circuit.rz(Parameter("a"), 2)
    manager = generate_preset_pass_manager(
        0, BACKEND, initial_layout=[0, 1, 2], scheduling_method=scheduling
    )
    return manager.run(circuit), SparsePauliOp("IIXXX"), [0.4]


def feedback():
    circuit = QuantumCircuit(5, 1)
    circuit.sx([0, 2])
    circuit.rz(np.pi - 0.4, 2)
    circuit.sx(2)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.cx(1, 2)
    return circuit, SparsePauliOp("IIZII")


#: For each unfinished run: its options, its PUBs, and the first format that can hold it.
UNFINISHED = {
    "default": ({}, [ghz(), ghz()], 1),
    "fractional": ({"noise_factors": (1, 1.5, 3)}, [ghz()], 1),
    "scheduled": ({}, [ghz("alap")], 1),
    "fidelity": ({"method": "fidelity", "noise_factors": (1, 2, 3)}, [ghz("alap")], 1),
    "untwirled": ({"method": "standard", "twirl": False, "readout": "none"}, [ghz("alap")], 1),
    "dynamic": ({}, [feedback()], 2),
}


def write_unfinished_runs(version):
    """Save runs of which one job has been sampled, and note the circuits that they began with."""
    circuits = {}
    for name, (options, pubs, since) in UNFINISHED.items():
        if version < since:
            continue
        options = options | {"seed": 3, "default_shots": 400, "limits": {"job_executions": 700}}
        experiment = iczne.ICZNEEstimator(Flaky(), options).prepare(pubs)
        circuits[name] = sorted({fingerprint(pub.circuit) for pub in experiment.sampler_pubs})
        job = iczne.ICZNEEstimator(Flaky(jobs=1), options).run(pubs)
        with suppress(iczne.ICZNEJobError):
            job.result()
        job.save(DATA / f"half-{name}-v{version}.iczne")
    (DATA / f"half-circuits-v{version}.json").write_text(json.dumps(circuits, indent=1) + "\n")


def write_pickles(version):
    options = iczne.ICZNEOptions(seed=5, default_shots=400, limits={"shots": 10**6})
    estimator = iczne.ICZNEEstimator(BACKEND, options)
    objects = {
        "options": options,
        "experiment": iczne.ICZNEEstimator(Flaky(), options).prepare([ghz(), ghz()]),
        "passes": [iczne.FoldGates(3), iczne.AppendInverse(), iczne.TwirlGates(seed=1)],
    }
    job = estimator.run([ghz()])
    objects["result"] = job.result()
    if version > 1:  # The first release could not pickle a job.
        objects |= {"job": job, "estimator": iczne.ICZNEEstimator(SamplerV2(), options)}
    (DATA / f"objects-v{version}.pickle").write_bytes(pickle.dumps(objects))


if __name__ == "__main__":
    warnings.simplefilter("ignore", iczne.ICZNEWarning)
    write_unfinished_runs(int(sys.argv[1].removeprefix("v")))
    write_pickles(int(sys.argv[1].removeprefix("v")))
