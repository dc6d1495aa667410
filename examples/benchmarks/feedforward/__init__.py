"""The benchmark of dynamic circuits: devices that measure, reset and branch, and runs on them.

noise.py says what is true of a device, and program.py schedules a circuit on it. trajectories.py
samples any small program, and frames.py a wide Clifford one. sampler.py makes either a sampler.
suite.py, runs.py and report.py are the cases, methods and tables of dynamic.py.
"""
