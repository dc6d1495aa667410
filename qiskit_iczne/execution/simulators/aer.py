"""Sampling on Aer. No shortcut here may change what is simulated; tests/test_any_gate.py checks."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerError, AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ...circuits.euler_bases import has_stand_ins, in_native_gates
from ...circuits.gate_set import OpenTarget
from ...circuits.operations import INLINE_NOISE
from ...circuits.template_circuit import is_dynamic, result_outcomes, result_width
from ...exceptions import SimulatorTooSmall
from ...planning.drawing import UNKNOWN, TwirlVariance
from ..backends import pack_outcomes
from .merging import merge_runs
from .mid_circuit import for_aer
from .noise import LocalNoise, device_noise

#: Aer starts each row's random stream this many shots after the previous row's.
_ROW_STRIDE = 2113
#: Roughly the most instructions that one call to Aer binds. This bounds its memory.
_INSTRUCTIONS = 2_000_000
#: By default Aer fuses gates only from this width, though with noise fusion pays far sooner.
_FUSES_FROM = 15
#: A device's usual instructions, all of which Aer's density matrix method supports.
_DEVICE_GATES = {"rz", "sx", "x", "rx", "id", "cx", "cz", "ecr", "rzz", "barrier", "measure"}
#: The gates that Aer's ``parameter_binds`` is known to reach. It leaves controlled rotations at 0.
_AER_BINDS = {"rz", "rx", "ry", "p", "r", "u", "u1", "u2", "u3", "rzz", "rxx", "ryy", "rzx"}
#: If a circuit has only these instructions, Aer adds nothing to the noise model that it is given.
_PLAIN = {*get_standard_gate_name_mapping(), "barrier", "unitary"} - {"delay"}
#: From this width Aer simulates shot by shot, so merging runs of one-qubit gates pays.
_MERGES_FROM = 11
#: The options of a backend that we set ourselves.
_OURS = {"shots", "memory", "seed_simulator", "noise_model"}


def is_stock_aer(backend: BackendV2) -> bool:
    """Tell whether we may call Aer in a backend's place. A custom ``run`` rules that out."""
    kinds = (AerSimulator, FakeBackendV2, GenericBackendV2)
    return any(getattr(backend.run, "__func__", None) is kind.run for kind in kinds) and (
        type(backend) is AerSimulator or not isinstance(backend, AerSimulator)
    )


def simulator_target(backend: AerSimulator, noise: NoiseModel | None) -> Target:
    """Return a simulator's own target if it models a device, and otherwise an `OpenTarget`."""
    listed = backend.target
    if listed.build_coupling_map() is not None or listed.qubit_properties:
        return _with_inline_noise(listed)
    target = OpenTarget(num_qubits=None, dt=listed.dt)
    for name in sorted(listed.operation_names):
        target.add_instruction(listed.operation_from_name(name), name=name)
    target.others = _instructions(backend.options.get("method") or "automatic")
    noise = noise or backend.options.get("noise_model")
    target.noisy = frozenset(noise.noise_instructions if noise else ())
    return target


def _with_inline_noise(device: Target) -> Target:
    """Return a device's target with the noise instructions, which Aer runs for any device."""
    missing = sorted(INLINE_NOISE.difference(device.operation_names))
    target = copy.deepcopy(device) if missing else device
    for name in missing:
        target.add_instruction(Instruction, name=name)  # A class stands for any width.
    return target


@cache
def _instructions(method: str) -> frozenset[str]:
    return frozenset(AerSimulator(method=method).configuration().basis_gates)


@cache
def _default_options() -> dict[str, Any]:
    return dict(AerSimulator().options)


def _tuning(circuit: QuantumCircuit, shots: int, noise: LocalNoise | None) -> dict[str, Any]:
    """Return settings that suit many rows of few shots."""
    tuning: dict[str, Any] = {"max_parallel_experiments": 0}
    if noise is not None and _DEVICE_GATES.issuperset(circuit.count_ops()):
        if circuit.num_clbits < _FUSES_FROM:
            tuning |= {"fusion_threshold": 1, "fusion_max_qubit": 2}
        if 2**circuit.num_clbits <= min(4 * shots, 2**10) and not is_dynamic(circuit):
            tuning["method"] = "density_matrix"
    return tuning


def _aer_can_bind(circuit: QuantumCircuit) -> bool:
    names = set(circuit.count_ops())
    if has_stand_ins(circuit) or not names <= _PLAIN | {"delay"}:
        return False
    others = names - _AER_BINDS - _DEVICE_GATES
    return not others or not any(i.name in others and i.is_parameterized() for i in circuit.data)


def _calls(
    circuit: QuantumCircuit, table: np.ndarray, step: int
) -> Iterator[tuple[list[QuantumCircuit], list[dict[Any, np.ndarray]] | None]]:
    """Yield the circuits and ``parameter_binds`` of each call to Aer, `step` rows at a time."""
    binds = _aer_can_bind(circuit)
    for start in range(0, len(table), step):
        rows = table[start : start + step]
        if binds:
            yield [circuit], [dict(zip(circuit.parameters, rows.T, strict=True))]
        else:
            yield [in_native_gates(circuit.assign_parameters(row)) for row in rows], None


def _failure(status: str, width: int) -> Exception:
    if "insufficient memory" in status.lower():
        return SimulatorTooSmall(
            f"The simulator cannot hold {width} entangled qubits. Run on a QPU, use fewer qubits, "
            "or simulate with AerSimulator(method='matrix_product_state') if the circuit is "
            "shallow, or method='stabilizer' if it is Clifford and has Pauli noise. "
            "AerSimulator.from_backend(backend, method=...) keeps a device's noise."
        )
    return AerError(f"Simulation failed: {status}")


def _shots_of(
    result: Result, circuit: QuantumCircuit, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield each row's shots. Shots are independent, so shuffled counts can stand in for them."""
    width = result_width(circuit)
    if not result.results:
        raise _failure(result.status, width)
    for row in result.results:
        if not (counts := getattr(row.data, "counts", None)):
            raise _failure(row.status, width)
        texts = sorted(counts)
        order = rng.permutation(np.repeat(np.arange(len(texts)), [counts[text] for text in texts]))
        yield pack_outcomes(result_outcomes(circuit, [int(t, 16) for t in texts]), width)[order]


@dataclass(frozen=True)
class AerRunner:
    """Samples on Aer. It reads the noise model once, so each run takes its own copy.

    Attributes:
        backend: An ``AerSimulator``, or a fake backend whose noise is simulated.
        run_options: Further options for Aer.
    """

    backend: BackendV2
    run_options: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def _known(self) -> dict[frozenset[int], LocalNoise]:
        return {}

    @cached_property
    def _whole_noise(self) -> LocalNoise | None:
        return None if self.given_noise is None else LocalNoise.of(self.given_noise)

    @property
    def given_noise(self) -> NoiseModel | None:
        """The user's noise model, if any. Without one, a fake backend's target gives the noise."""
        return self.run_options.get("noise_model", self.backend.options.get("noise_model"))

    def __call__(
        self,
        circuit: QuantumCircuit,
        values: dict[str, np.ndarray],
        shots: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Sample each row of `values`, and return bits of shape (rows, shots, bytes)."""
        noise = self._noise(circuit)
        width = result_width(circuit)
        if is_dynamic(circuit):
            noisy = noise.model.noise_instructions if noise else ()
            circuit = for_aer(circuit, self.backend.target, noisy)
        options = _tuning(circuit, shots, noise) | self._chosen_options()
        table = np.column_stack([values[parameter.name] for parameter in circuit.parameters])
        plain = noise is not None and self._is_plain(circuit, noise)
        mergeable = plain and width >= _MERGES_FROM and not is_dynamic(circuit)
        if noise and mergeable and self.twirl_variance(circuit).single == 0:  # Pauli noise only.
            bound = map(circuit.assign_parameters, table)
            return np.array([self._merged(row, noise, shots, rng) for row in bound])
        # Split rows of more shots than the stride, whose trajectories would share random numbers.
        parts = 1 if options.get("method") == "density_matrix" else -(-shots // _ROW_STRIDE)
        options["noise_model"] = noise and (noise.for_aer(circuit) if plain else noise.model)
        step = max(1, _INSTRUCTIONS // len(circuit.data))
        packed: list[np.ndarray] = []
        for circuits, binds in _calls(circuit, np.repeat(table, parts, axis=0), step):
            result = self._run(circuits, -(-shots // parts), rng, options, binds)
            packed += _shots_of(result, circuit, rng)
        return np.array(packed).reshape(len(table), -1, packed[0].shape[-1])[:, :shots]

    def _run(
        self,
        circuits: list[QuantumCircuit],
        shots: int,
        rng: np.random.Generator,
        options: dict[str, Any],
        binds: Any = None,
    ) -> Result:
        simulator = self.backend if isinstance(self.backend, AerSimulator) else AerSimulator()
        own = {"shots": shots, "memory": False, "seed_simulator": int(rng.integers(2**62))}
        return simulator.run(circuits, parameter_binds=binds, **options | own).result()

    def _merged(
        self, bound: QuantumCircuit, noise: LocalNoise, shots: int, rng: np.random.Generator
    ) -> np.ndarray:
        merged, errors = merge_runs(bound, noise.gate_errors)
        options = self._chosen_options() | {"noise_model": noise.for_aer(merged, errors)}
        return next(_shots_of(self._run([merged], shots, rng, options), bound, rng))

    def _chosen_options(self) -> dict[str, Any]:
        """Return the options that the user set, on the backend or for its runs."""
        defaults = _default_options()
        options = self.backend.options.items()
        own = {k: value for k, value in options if k not in _OURS and value != defaults.get(k)}
        return own | self.run_options

    def _noise(self, circuit: QuantumCircuit) -> LocalNoise | None:
        """Return the noise of the circuit's own qubits, since a whole device's model is slow."""
        measured = circuit.data[-result_width(circuit) :]
        qubits = frozenset(circuit.find_bit(item.qubits[0]).index for item in measured)
        if qubits not in self._known:
            if self._whole_noise is not None:
                self._known[qubits] = self._whole_noise.on(qubits)
            elif not isinstance(self.backend, AerSimulator):
                self._known[qubits] = device_noise(self.backend.target, qubits)
        return self._known.get(qubits)

    @staticmethod
    def _is_plain(circuit: QuantumCircuit, noise: LocalNoise) -> bool:
        """Tell whether `noise.errors` lists every error that Aer would apply to the circuit."""
        known_gates = _PLAIN.issuperset(circuit.count_ops()) and not has_stand_ins(circuit)
        return type(noise.model) is NoiseModel and known_gates

    def twirl_variance(self, circuit: QuantumCircuit) -> TwirlVariance:
        """Return how much a circuit's twirls differ, as far as the noise model tells."""
        if (noise := self._noise(circuit)) is None:
            return TwirlVariance(0.0, 0.0)
        plain = self._is_plain(circuit, noise)
        return noise.gate_errors.twirl_variance(circuit.count_ops()) if plain else UNKNOWN
