"""The circuits and devices that the benchmarks run."""
