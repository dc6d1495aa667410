"""The case of large.py: a deep circuit on FakeKingston, and a Hamiltonian of many bases."""

from __future__ import annotations

import warnings
from itertools import cycle, islice
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.executor_sampler.prepare import prepare as prepare_sampler
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_ibm_runtime.options_models import SamplerOptions

from cases.small_circuits import bricks
from cases.speed_cases import Figures, encoded_bytes, made_up_result, timed
from qiskit_iczne import ICZNEEstimator


def _problem(width: int, gates: int, terms: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """Return bricks of CZ with random rotations, and a sum of random Paulis of every weight.

    Random angles are the hardest to compress, and random Paulis seldom share a basis.
    """
    rng = np.random.default_rng(0)
    circuit = QuantumCircuit(width)
    for bond in islice(cycle(bricks(width)), gates):
        for qubit in bond:
            circuit.u(*rng.uniform(0, np.pi, 3), qubit)
        circuit.cz(*bond)
    paulis = [
        ("".join(rng.choice(list("XYZ"), weight)), rng.permutation(width)[:weight], rng.normal())
        for weight in rng.integers(2, width + 1, terms)
    ]
    return circuit, SparsePauliOp.from_sparse_list(paulis, width)


def run(width: int, gates: int, terms: int, decoupled: bool) -> dict[str, Figures]:
    """Prepare the PUB, encode each job, and analyse made-up samples. Return each step's figures."""
    backend = FakeKingston()
    circuit, hamiltonian = _problem(width, gates, terms)
    isa = generate_preset_pass_manager(1, backend, seed_transpiler=0).run(circuit)
    pubs = [(isa, hamiltonian.apply_layout(isa.layout))]
    options: dict[str, Any] = {"dynamical_decoupling": {"enable": True}} if decoupled else {}
    estimator = ICZNEEstimator(backend, options)
    rng, sizes, results = np.random.default_rng(0), [], []

    def send(batch: list[int]) -> None:
        job = [experiment.sampler_pubs[i] for i in batch]
        program = prepare_sampler(job, SamplerOptions(**options), backend=backend)
        sizes.append(encoded_bytes(*program))
        results.extend(made_up_result(pub, rng) for pub in job)

    with warnings.catch_warnings(action="ignore"):
        experiment, preparing = timed(lambda: estimator.prepare(pubs))
        print(experiment)
        _, sending = timed(lambda: list(map(send, experiment.batches)))
        (result,), analysing = timed(lambda: experiment.analyze(results))
    if not np.isfinite(result.data.evs):
        raise RuntimeError(f"The analysis failed: {result.metadata['reasons']}")
    sending |= {"jobs": len(sizes), "megabytes": sum(sizes) / 1e6, "largest": max(sizes) / 1e6}
    return {"prepare": preparing, "send": sending, "analyze": analysing}
