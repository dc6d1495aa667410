"""From Estimator PUBs to sampler PUBs: checks, observables, circuits, shots and their order."""
