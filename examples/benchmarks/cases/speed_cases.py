"""The timed cases of speed.py. Each runs in a process of its own, and returns its figures."""

from __future__ import annotations

import json
import resource
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, pauli_twirl_2q_gates
from qiskit.primitives import BitArray, DataBin, SamplerPub, SamplerPubResult, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit_ibm_runtime.executor_estimator import Estimator
from qiskit_ibm_runtime.executor_estimator.prepare import prepare as prepare_estimator
from qiskit_ibm_runtime.executor_sampler.prepare import prepare as prepare_sampler
from qiskit_ibm_runtime.options_models import EstimatorOptions, SamplerOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from simulator.primitives import DeviceBackend

from cases.gate_devices import line_target
from cases.layer_devices import uniform
from cases.wide_circuits import kicked_ising
from qiskit_iczne import AppendInverse, FoldGates, ICZNEEstimator, TwirlGates
from qiskit_iczne.circuits.template import Template
from qiskit_iczne.planning.building import TemplateCache
from qiskit_iczne.planning.user_circuit import read_circuit

Figures = dict[str, float]
#: Where the time of our `submit` goes: first our stages, and then Runtime's code.
RUNTIME_PARTS = ("Sampler's checks", "encoder")
PARTS = ("check and plan", "build", "cut and draw", *RUNTIME_PARTS)


def timed(work: Callable[[], Any]) -> tuple[Any, Figures]:
    """Return the result, the CPU seconds, the process's peak memory, and its growth, in MB."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    start = time.process_time()
    result = work()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return result, {"seconds": seconds, "peak": peak, "growth": peak - before}


def _counted(work: Callable[..., Any], seconds: Figures, part: str) -> Callable[..., Any]:
    """Return a function that does the `work`, and adds its CPU seconds to one of the parts."""

    def counted(*args: Any, **kwargs: Any) -> Any:
        result, figures = timed(lambda: work(*args, **kwargs))
        seconds[part] += figures["seconds"]
        return result

    return counted


def _local_terms(width: int, count: int, letters: str = "Z") -> list[SparsePauliOp]:
    """Return distinct Pauli strings: all single qubits, then pairs at growing distance."""
    places = [(q, q + d) if d else (q,) for d in range(width) for q in range(width - d)]
    terms = [(letter * len(place), place, 1) for place in places for letter in letters]
    return [SparsePauliOp.from_sparse_list([term], width) for term in terms[:count]]


def _ours(width: int, **options: Any) -> ICZNEEstimator:
    return ICZNEEstimator(StatevectorSampler(), options, target=line_target(width, "cz"))


def encoded_bytes(program: Any, options: Any) -> int:
    """Encode a job as Runtime does before it uploads it, and return the size."""
    encoder = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"].encoder
    return len(json.dumps(encoder(program, options).model_dump(mode="json")))


def submit(who: str, width: int, steps: int, count: int = 1, error: float = 0.002) -> Figures:
    """Go from PUBs of Trotter steps, with an observable a qubit, to the encoded jobs."""
    angles = 0.3 + 0.2 * np.arange(count) / count
    pubs = [(kicked_ising(width, steps, angle), _local_terms(width, width)) for angle in angles]
    target = uniform(width, error, 0.01).target
    shots = {"default_shots": 8192}
    estimator = ICZNEEstimator(StatevectorSampler(), shots, target=target)  # It plans as for IBM.

    def theirs() -> list[int]:
        return [
            encoded_bytes(*prepare_estimator(pubs, EstimatorOptions(resilience_level=2, **shots)))
        ]

    def ours() -> list[int]:
        experiment = estimator.prepare(pubs)
        jobs = ([experiment.sampler_pubs[i] for i in batch] for batch in experiment.batches)
        checked = _counted(prepare_sampler, parts, "Sampler's checks")
        encode = _counted(encoded_bytes, parts, "encoder")
        return [encode(*checked(job, SamplerOptions())) for job in jobs]

    parts = dict.fromkeys(PARTS, 0.0)
    with (
        patch.object(
            ICZNEEstimator, "_plan", _counted(ICZNEEstimator._plan, parts, "check and plan")
        ),
        patch.object(TemplateCache, "build", _counted(TemplateCache.build, parts, "build")),
    ):
        sizes, figures = timed(theirs if who == "runtime" else ours)
    parts["cut and draw"] = figures["seconds"] - sum(parts.values())
    figures |= {"megabytes": sum(sizes) / 1e6, "jobs": len(sizes)}
    return figures if who == "runtime" else figures | parts


def _flipped_qubits(pub: SamplerPub) -> np.ndarray:
    """Return which bits a circuit of one slot a qubit reads as 1, shape (rows, bits)."""
    circuit = pub.circuit
    angles = defaultdict(list)
    for item in circuit.data:
        angles[item.qubits[0]] += [angle.name for angle in item.params]
    measured = [item.qubits[0] for item in circuit.data if item.name == "measure"]
    ((names, values),) = pub.parameter_values.data.items()
    # The middle angle of rz sx rz sx rz is an even multiple of π where it flips the qubit.
    return np.cos(values[:, [names.index(angles[qubit][1]) for qubit in measured]]) > 0


def made_up_result(pub: SamplerPub, rng: np.random.Generator) -> SamplerPubResult:
    """Return the samples of a state near all zeros, which calibration reads correctly."""
    width, gates = pub.circuit.num_clbits, pub.circuit.count_ops().get("cz", 0)
    bits = rng.random((pub.size, pub.shots, width)) < 0.01 + 1e-3 * gates / width
    if not gates:
        bits ^= _flipped_qubits(pub)[:, None]
    array = BitArray.from_bool_array(bits, order="little")
    return SamplerPubResult(DataBin(meas=array, shape=pub.shape))


def _random_results(experiment: Any) -> list[SamplerPubResult]:
    rng = np.random.default_rng(0)
    return [made_up_result(pub, rng) for pub in experiment.sampler_pubs]


def scaling(steps: int = 2, twirls: int = 16, sets: int = 2, observables: int = 100) -> Figures:
    """Prepare and analyse one size of a 50-qubit sweep."""
    circuit = kicked_ising(50, steps, Parameter("field"))
    values = np.linspace(0.1, 1, sets)[:, None, None]
    pubs = [(circuit, _local_terms(50, observables), values)]
    estimator = _ours(50, num_twirls=twirls, default_shots=128 * twirls, noise_factors=(1, 3, 5))

    def work() -> None:
        experiment = estimator.prepare(pubs)
        start = time.process_time()
        results = _random_results(experiment)
        sampling.append(time.process_time() - start)
        with warnings.catch_warnings(action="ignore"):
            experiment.analyze(results)

    sampling: list[float] = []
    figures = timed(work)[1]
    return figures | {"seconds": figures["seconds"] - sampling[0]}


class _RandomDevice:
    def __init__(self, width: int) -> None:
        self.target = line_target(width, "cz")

    def sample(self, circuit: QuantumCircuit, values: np.ndarray, shots: int, *_: Any) -> Any:
        """Return outcomes near all zeros. Their values do not matter to the time."""
        return np.random.default_rng(0).random((len(values), shots, circuit.num_clbits)) < 0.02


def analyze(who: str, width: int, terms: int, shots: int, separate: bool) -> Figures:
    """Turn samples into values: of one sum of terms in two bases, or of each term on its own."""
    parts = _local_terms(width, terms, "ZX")
    pubs = [(kicked_ising(width, 1, 0.3), parts if separate else SparsePauliOp.sum(parts))]
    warnings.simplefilter("ignore")
    if who == "runtime":
        options = {"resilience_level": 2, "default_shots": shots // 6}
        job = Estimator(DeviceBackend(_RandomDevice(width)), options).run(pubs)
        job.wait_for_final_state()
        return timed(job.result)[1]  # In local mode, this is where it post-processes.
    experiment = _ours(width, total_shots=shots).prepare(pubs)
    results = _random_results(experiment)
    return timed(lambda: experiment.analyze(results))[1]


def template_routes(width: int, steps: int) -> Figures:
    """Build one template through DAGs and as the estimator does: the best of three, in seconds."""
    circuit, target = kicked_ising(width, steps, 0.3), line_target(width, "cz")
    fold = FoldGates(3, layers=True, target=target)
    twirl = TwirlGates(parametric=True, uniform=True, measure=range(width), target=target)

    def without_dags() -> None:
        flat = read_circuit(circuit, target, keep_padding=False, init_qubits=True)
        Template(twirl.rewrite(fold.rewrite(flat)), known={})

    routes = {"dags": lambda: PassManager([fold, twirl]).run(circuit), "flat": without_dags}
    return {name: min(timed(work)[1]["seconds"] for _ in range(3)) for name, work in routes.items()}


def one_pass(name: str, width: int, steps: int) -> Figures:
    """Run a pass, or its peer, on the Trotter circuit: the best of three."""
    from qiskit_mitigation.zne.gate_folding import GateFoldingPass

    circuit = kicked_ising(width, steps, 0.3)
    target = line_target(width, "cz")
    work = {
        "FoldGates": PassManager(FoldGates(3, target=target)).run,
        "GateFoldingPass": PassManager(GateFoldingPass(3)).run,
        "TwirlGates": PassManager(TwirlGates(target=target)).run,
        "pauli_twirl_2q_gates": lambda c: pauli_twirl_2q_gates(c, target=target),
        "AppendInverse": PassManager(AppendInverse(target=target)).run,
    }[name]
    runs = [timed(lambda: work(circuit)) for _ in range(3)]
    counts = runs[0][0].count_ops()
    pulses = (counts.get("sx", 0) + counts.get("x", 0)) / counts["cz"]
    return {"seconds": min(figures["seconds"] for _, figures in runs), "pulses": pulses}
