"""Mitigate a Trotter circuit on a simulated copy of a 5-qubit IBM device. It needs no account."""

from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_iczne import ICZNEEstimator

circuit = QuantumCircuit(4)
for _ in range(4):
    circuit.rx(0.25, range(4))
    circuit.rzz(0.6, [0, 2, 1], [1, 3, 2])
magnetisation = SparsePauliOp(["IIIZ", "IIZI", "IZII", "ZIII"]) / 4

backend = FakeManilaV2()
isa_circuit = generate_preset_pass_manager(1, backend, seed_transpiler=1).run(circuit)
pubs = [(isa_circuit, magnetisation.apply_layout(isa_circuit.layout))]

exact = StatevectorEstimator().run([(circuit, magnetisation)]).result()[0].data
mitigated = ICZNEEstimator(backend, {"seed": 1}).run(pubs, precision=0.01).result()[0].data
plain = BackendEstimatorV2(backend=backend, options={"seed_simulator": 1})
unmitigated = plain.run(pubs, precision=0.01 / 3**0.5).result()[0].data  # The same shots.

print(f"exact        {exact.evs:.3f}")
print(f"unmitigated  {unmitigated.evs:.3f}")
print(f"mitigated    {mitigated.evs:.3f} +/- {mitigated.stds:.3f}")
