"""Find the ground-state energy of H2 on a simulated noisy device, with and without IC-ZNE.

It needs qiskit-algorithms. The optimiser is NFT, which fits a sine to a few noisy energies.
"""

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Parameter
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import NFT
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_iczne import ICZNEEstimator

# The electronic energy at 0.735 Å in the STO-3G basis, in hartree, mapped by Jordan-Wigner.
hamiltonian = SparsePauliOp.from_list(
    [("IIII", -0.810548), ("IZIZ", 0.168928), ("ZIZI", 0.174643)]
    + [(label, 0.172184) for label in ("IIIZ", "IZII")]
    + [(label, -0.225753) for label in ("IIZI", "ZIII")]
    + [(label, 0.120913) for label in ("IIZZ", "ZZII")]
    + [(label, 0.166145) for label in ("ZIIZ", "IZZI")]
    + [(label, 0.045233) for label in ("XXXX", "XXYY", "YYXX", "YYYY")]
)

# A mix of the Hartree-Fock state 0101 and its double excitation 1010.
ansatz = QuantumCircuit(4)
ansatz.ry(Parameter("theta"), 1)
ansatz.cx([1, 1, 2], [0, 2, 3])
ansatz.x([0, 2])

backend = FakeManilaV2()
isa_ansatz = generate_preset_pass_manager(1, backend, seed_transpiler=1).run(ansatz)
isa_hamiltonian = hamiltonian.apply_layout(isa_ansatz.layout)

print(f"exact        {np.linalg.eigvalsh(hamiltonian.to_matrix())[0]:.4f} Ha")
same_shots = {"default_precision": 1 / np.sqrt(3 * 4096), "seed_simulator": 1}
for name, estimator in [
    ("unmitigated", BackendEstimatorV2(backend=backend, options=same_shots)),
    ("mitigated", ICZNEEstimator(backend, {"seed": 1})),
]:
    vqe = VQE(estimator, isa_ansatz, NFT(maxiter=1), initial_point=np.zeros(1))
    best = vqe.compute_minimum_eigenvalue(hamiltonian).optimal_point
    # The lowest of several noisy energies is biased, so measure the best point afresh.
    data = estimator.run([(isa_ansatz, isa_hamiltonian, best)]).result()[0].data
    print(f"{name:<13}{data.evs:.4f} +/- {data.stds:.4f} Ha")
