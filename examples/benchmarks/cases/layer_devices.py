"""The devices of the deep and wide suites: synthetic ones, and chains of real IBM devices."""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import rustworkx
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import InstructionProperties, Target
from simulator.layer_noise import LayerNoiseDevice

SYNTHETIC = ("uneven", "mis-scaling")
#: The names of files in the folder of hardware data.
LEARNED = ("ibm_strasbourg", "ibm_cusco")


def _target(gate: str, rates: np.ndarray, pulse: np.ndarray) -> Target:
    """Return a line that reports its gates' average errors, and nothing of idling or crosstalk."""
    width = len(pulse)
    known = get_standard_gate_name_mapping()
    target = Target(num_qubits=width)
    for name, errors in {"rz": 0 * pulse, "sx": 2 * pulse, "x": 2 * pulse}.items():
        properties = {(q,): InstructionProperties(error=e) for q, e in enumerate(errors)}
        target.add_instruction(known[name], properties)
    bonds = zip(pairwise(range(width)), 0.8 * rates.sum(axis=1), strict=True)
    properties = {bond: InstructionProperties(error=error) for bond, error in bonds}
    if gate == "cz":
        properties |= {bond[::-1]: value for bond, value in properties.items()}
    target.add_instruction(known[gate], properties)
    target.add_instruction(known["measure"], {(q,): None for q in range(width)})
    return target


def uniform(width: int, error: float, readout: float) -> LayerNoiseDevice:
    """Return a cz line with depolarizing noise, and a tenth of it on each pulse."""
    rates = np.full((width - 1, 16), error / 15) * (np.arange(16) > 0)
    pulse = np.full(width, error / 30)
    return LayerNoiseDevice(_target("cz", rates, pulse), np.full((width, 2), readout), rates, pulse)


def _readout(width: int) -> np.ndarray:
    return np.random.default_rng(width).uniform(0.7, 1.3, (width, 2)) * (0.01, 0.025)


def uneven(width: int, error: float = 0.01) -> LayerNoiseDevice:
    """Return a cz line whose gates differ by about 40%, each with its own mix of Paulis."""
    rng = np.random.default_rng(width)
    mix = np.pad(rng.dirichlet(np.ones(15), width - 1), ((0, 0), (1, 0)))
    rates = error * rng.lognormal(-0.08, 0.4, (width - 1, 1)) * mix
    pulse = error / 100 * rng.lognormal(0, 0.4, width)
    return LayerNoiseDevice(_target("cz", rates, pulse), _readout(width), rates, pulse)


def _best_chain(errors: dict[tuple[int, ...], float], width: int) -> list[int]:
    """Return the path whose gates have the least error, as a transpiler would choose it."""
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(list(errors))
    paths = rustworkx.all_pairs_all_simple_paths(graph, min_depth=width, cutoff=width)
    chains = sorted(list(p) for ends in paths.values() for found in ends.values() for p in found)
    return min(chains, key=lambda c: sum(errors[min(bond), max(bond)] for bond in pairwise(c)))


def learned(path: Path, width: int) -> LayerNoiseDevice:
    """Return the best chain of a device whose layers' noise was learned. Its readout is synthetic.

    A gate has the rates on its own qubits in the layer that holds it. Idle noise and crosstalk are
    means over the other layers; a qubit that is never idle there gets the device's median.
    """
    gate: dict[tuple[int, ...], np.ndarray] = {}
    other: dict[tuple[int, ...], list[np.ndarray]] = defaultdict(list)
    for layer in json.loads(path.read_text(encoding="utf-8"))["layers"]:
        rates: dict[tuple[int, ...], np.ndarray] = {}
        for letters, qubits, rate in layer["terms"]:
            order = np.argsort(qubits)
            table = rates.setdefault(tuple(sorted(qubits)), np.zeros((4,) * len(qubits)))
            table[tuple("IXYZ".index(letters[i]) for i in order)] += rate
        for a, b in (sorted(qubits) for name, qubits in layer["gates"] if name == "ecr"):
            gate[a, b] = rates.pop((a, b))
            gate[a, b][:, 0] += rates.pop((a,))
            gate[a, b][0] += rates.pop((b,))
        for qubits, table in rates.items():
            other[qubits].append(table)
    mean = {qubits: np.mean(tables, axis=0) for qubits, tables in other.items()}
    chain = _best_chain({bond: table.sum() for bond, table in gate.items()}, width)
    median = np.median([table for table in mean.values() if table.ndim == 1], axis=0)

    def along_chain(tables: dict[tuple[int, ...], np.ndarray]) -> np.ndarray:
        return np.array([(tables[a, b].T if a < b else tables[b, a]).ravel() for a, b in bonds])

    bonds = list(pairwise(chain))
    pulse = np.zeros(width)  # The learned rates include a layer's one-qubit gates.
    return LayerNoiseDevice(
        _target("ecr", along_chain(gate), pulse),
        _readout(width),
        along_chain(gate),
        pulse,
        idle=np.array([mean.get((qubit,), median) for qubit in chain]),
        crosstalk=along_chain(mean),
    )


def device(name: str, width: int, hardware: Path | None = None) -> LayerNoiseDevice:
    """Return a device of `SYNTHETIC`, or of `LEARNED` from the folder `hardware`."""
    if name == "uneven":
        return uneven(width)
    if name == "mis-scaling":  # Three times the gates have 3.5 times the noise.
        return replace(uneven(width), growth=np.log(3.5) / np.log(3))
    return learned(hardware / f"{name}.json", width)
