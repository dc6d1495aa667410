"""The simulator of accuracy.py and others: a line of qubits that sees circuits, never factors.

The benchmarks need thousands of runs, and noise that depends on a gate's history. Aer gives
neither. A `Device` has its noise given gate by gate or layer by layer, and evolves the Pauli
vectors of pauli_vectors.py either way. tests/test_benchmarks.py checks both against Aer.
"""
