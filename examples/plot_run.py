"""Draw one run on a synthetic device whose noise does not scale.

    python examples/plot_run.py [FILE]

A noise model that ignores a gate's history cannot show this, so it borrows the benchmark's device.
"""

import sys
from pathlib import Path

from matplotlib import pyplot

from qiskit_iczne import ICZNEEstimator
from qiskit_iczne.visualization import plot_comparison, plot_noise_scaling

sys.path.insert(0, str(Path(__file__).with_name("benchmarks")))
from cases import gate_devices, small_circuits
from simulator.primitives import DeviceSampler

grover = small_circuits.problem("grover")
device = gate_devices.device("unamplified", 3)
estimator = ICZNEEstimator(DeviceSampler(device, 1), {"seed": 1, "total_shots": 60_000})
job = estimator.run([(grover.circuit, {"110": 1, "011": 1})])

figure, axes = pyplot.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
axes[1].sharey(axes[0])
plot_comparison(job, axes[:2], exact=1.0)
plot_noise_scaling(job, axes[2])
figure.suptitle("Grover search, simulated with synthetic noise that folding only partly amplifies")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "run.png", dpi=100)
