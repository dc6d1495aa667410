"""The benchmark of devices.py: devices whose noise comes from time and physics, and their cases.

noise.py turns a device's calibration into a model, and timeline.py turns a circuit into the
rotations and decays that it suffers under that model. exact.py follows those exactly on a few
qubits, and clifford.py follows their Pauli twirl on any number.
"""
