"""Circuits and devices that several test modules share."""

import json
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from cases import gate_devices, small_circuits
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPubResult,
    StatevectorSampler,
)
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from simulator.primitives import DeviceSampler, finished

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEJobError
from qiskit_iczne.planning.drawing import draw_rows
from qiskit_iczne.planning.kinds import KINDS

KIND_NAMES = (
    "expectation",
    "inverted",
    "calibration",
    "skeleton",
    "echo",
    "preparation",
    "angles",
    "flipped",
)
GATE_SETS = {
    "cx": ("rz", "sx", "x", "cx"),
    "ecr": ("rz", "sx", "x", "ecr"),
    "cz": ("rz", "sx", "x", "cz"),
    "rzz": ("rz", "sx", "x", "rx", "cz", "rzz"),
    "u": ("u", "cx"),
    "ion": ("rz", "rx", "rxx"),
    "ry": ("rz", "ry", "cz"),
    "r": ("r", "cz"),
    "p": ("p", "sx", "cx"),
}


@cache
def one_way_line(gate_set, width=4):
    """A line whose edges point one way, with IBM's range on rzz."""
    target = Target(num_qubits=width)
    for name in GATE_SETS[gate_set]:
        gate = get_standard_gate_name_mapping()[name]
        places = pairwise(range(width)) if gate.num_qubits == 2 else ((q,) for q in range(width))
        bounds = {"angle_bounds": [(0, np.pi / 2)]} if name == "rzz" else {}
        target.add_instruction(gate, dict.fromkeys(places), **bounds)
    target.add_instruction(Measure(), {(q,): None for q in range(width)})
    return target


def random_native(gate_set, seed, width=4, free=False):
    """A random circuit for `one_way_line`, with unbound angles if `free`."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(width, global_phase=rng.random())
    gates = [get_standard_gate_name_mapping()[name] for name in GATE_SETS[gate_set]]
    symbols = [Parameter("a"), Parameter("b") / 2 + 0.1] if free else []
    for gate in [*gates, *(gates[i] for i in rng.integers(len(gates), size=30))]:
        low = int(rng.integers(width - gate.num_qubits + 1))
        choices = [rng.uniform(0.1, 1.5), np.pi / 2, *symbols]
        angles = [choices[rng.integers(len(choices))] for _ in gate.params]
        circuit.append(gate.base_class(*angles), range(low, low + gate.num_qubits))
    return circuit


def bind(circuit, value=0.83):
    return circuit.assign_parameters({p: value + 0.1 * (p.name == "b") for p in circuit.parameters})


def assert_native(circuit, target):
    index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    for name, qubits, *angles in {(i.name, i.qubits, *i.params) for i in circuit.data}:
        if name != "barrier":
            places = tuple(map(index.get, qubits))
            assert target.instruction_supported(name, places, parameters=angles), (name, places)


def unitary(circuit):
    """The `Operator` of a circuit without its measurements, several times as fast."""
    width, index = circuit.num_qubits, {qubit: i for i, qubit in enumerate(circuit.qubits)}
    product = np.eye(2**width) * np.exp(1j * float(circuit.global_phase))
    for item in (item for item in circuit.data if item.name not in ("barrier", "measure")):
        low, *others = qubits = [index[qubit] for qubit in item.qubits]
        if item.matrix is not None and others in ([], [low + 1]):
            product = item.matrix @ product.reshape(-1, 2 ** len(qubits), 2 ** (low + width))
        else:
            product = Operator(product.reshape(2**width, -1)).compose(item.operation, qubits).data
    return Operator(product.reshape(2**width, -1))


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


def turned(angle, gates=8):
    """⟨Z⟩ of qubit 0 is -cos(angle)."""
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.rz(angle, 0)
    circuit.sx(0)
    circuit.cz([0] * gates, [1] * gates)
    return circuit


def chain(gates, width=2):
    """So many CX gates along a line, on all zeros."""
    circuit = QuantumCircuit(width)
    for i in range(gates):
        circuit.cx(i % (width - 1), i % (width - 1) + 1)
    return circuit


def isa_bell(width=5):
    circuit = QuantumCircuit(width)
    circuit.rz(np.pi / 2, 0)
    circuit.sx(0)
    circuit.rz(np.pi / 2, 0)
    circuit.cx(0, 1)
    return circuit


#: A PUB for the stand-in service, small options for it, and options that make three jobs of it.
BELL_PUB = (isa_bell(), ["IIIZZ", "IIIZI"])
SMALL = {"default_shots": 256, "num_twirls": 8, "seed": 0}
SPLIT = SMALL | {"limits": {"job_executions": 600}}
#: For a circuit whose gates are only there to be noisy, so that the observables do not need them.
WHOLE = {"light_cones": False}
ADAPTIVE = {"adaptive": True, "seed": 0, "default_precision": 0.015}


def finish(job, server, max_std=0.1):
    """Let a job of `BELL_PUB` run, and check its values. `SMALL` gives bars of up to 0.07."""
    server.hold = False
    server.release()
    assert_close(job.result(60)[0].data, [1, 0], max_std=max_std)


def estimate(mode, circuit, observables, values=None, *, precision=None, target=None, **options):
    """One PUB's result, seeded."""
    estimator = ICZNEEstimator(mode, {"seed": 1, **options}, target=target)
    return estimator.run([(circuit, observables, values)], precision=precision).result()[0]


_synthetic = cache(gate_devices.synthetic)


def noisy(width, error=0.01, kind="depolarizing", seed=0, burst=None):
    """A fast sampler on one of the benchmark's synthetic devices."""
    return DeviceSampler(_synthetic(kind, width, error), seed, burst)


@cache
def _native_problem(family):
    problem = small_circuits.problem(family)
    target = gate_devices.line_target(problem.circuit.num_qubits)
    return problem, gate_devices.translate(problem.circuit, target), problem.exact


def on_device(family, kind="depolarizing", error=0.01, seed=0, burst=None, **options):
    """An estimator, a PUB and its exact values, for one of the benchmark's circuits."""
    problem, circuit, exact = _native_problem(family)
    sampler = noisy(problem.circuit.num_qubits, error, kind, seed, burst)
    target = sampler.device.target
    pub = (circuit.copy(), problem.observable, problem.values)
    return ICZNEEstimator(sampler, {"seed": seed, **options}, target=target), pub, exact


def by_template(experiment):
    """One sampler PUB for each kind of circuit and noise factor of an experiment's first PUB."""
    plan, found = experiment._run_data.plans[0], {}
    for job in experiment._undrawn:
        pubs = draw_rows(job.blocks, job.templates, job.pubs, job.plans)
        for block, pub in zip(job.blocks, pubs, strict=True):
            _, kind, factor, _ = block.template
            found[KIND_NAMES[kind], KINDS[kind].factors(plan.noise_factors)[factor]] = pub
    return found


def codes(result):
    return [reason["code"] for reason in result.metadata["reasons"]]


#: The widest bar of an ordinary call. The default shots give a Pauli one of about 0.02.
MAX_STD = 0.05


def assert_narrow(stds, max_std=MAX_STD):
    """Bound the standard errors that a comparison is measured in, since wide ones pass anything."""
    stds = np.asarray(stds)
    assert stds.size, "There are no standard errors."
    assert np.all((stds >= 0) & (stds <= max_std)), f"{stds} is not within 0 and {max_std}."


def assert_close(data, exact, sigmas=4.5, *, max_std=MAX_STD):
    """Within so many of its own standard errors, with a margin for M3's float32.

    No standard error may pass `max_std`. Where few shots, strong noise or large coefficients give
    a wider bar, pass about 1.5 times that bar. NaN fails, and so does an empty result.
    """
    assert_narrow(data.stds, max_std)
    misses = np.abs(data.evs - exact)
    assert misses.size, "There is nothing to compare."
    assert np.all(misses <= sigmas * data.stds + 1e-6), (data.evs, data.stds, exact)


class Spy(BaseSamplerV2):
    """Records each job's PUBs."""

    def __init__(self, inner=None):
        self.inner, self.jobs = inner or StatevectorSampler(seed=np.random.default_rng(0)), []

    def run(self, pubs, *, shots=None):
        self.jobs.append(list(pubs))
        return self.inner.run(pubs)


class Scripted(BaseSamplerV2):
    """Reads 1 on every qubit with a probability that `script` gives for a circuit's CX count."""

    def __init__(self, script, seed=0):
        self.script, self.rng = script, np.random.default_rng(seed)

    def run(self, pubs, *, shots=None):
        results = []
        for pub in pubs:
            chance = self.script(pub.circuit.count_ops().get("cx", 0))
            bits = self.rng.random((pub.size, pub.shots, pub.circuit.num_clbits)) < chance
            data = DataBin(meas=BitArray.from_bool_array(bits, order="little"), shape=pub.shape)
            results.append(SamplerPubResult(data))
        return finished(PrimitiveResult(results))


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        assert len(first) > 0
        assert a.metadata == b.metadata
        assert list(a.data) == list(b.data)
        for name in a.data:
            np.testing.assert_array_equal(a.data[name], b.data[name], strict=True)


def assert_fixtures_open(folder, version):
    """A finished run keeps its values and is refitted, and an unfinished one resumes."""
    expected = json.loads((folder / f"finished-v{version}.json").read_text())
    job = ICZNEJob.load(folder / f"finished-v{version}.iczne")
    assert [result.data.evs.tolist() for result in job.result()] == expected["evs"]
    for method in ("auto", "fidelity"):
        for result, exact in zip(job.reanalyze(method), expected["exact"], strict=True):
            assert_close(result.data, exact, max_std=0.1)
    unfinished = ICZNEJob.load(folder / f"unfinished-v{version}.iczne")
    with pytest.raises(ICZNEJobError, match="resume"):
        unfinished.result()
    for result, exact in zip(
        unfinished.resume(AerSimulator()).result(), expected["exact"], strict=True
    ):
        assert_close(result.data, exact, max_std=0.055)
