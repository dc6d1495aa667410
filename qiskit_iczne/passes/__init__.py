"""The transpiler passes, which users run in a ``PassManager`` and the estimator runs too.

Each pass has two entry points. ``run`` takes and returns a DAG, as Qiskit expects. It checks the
circuit and calls ``rewrite``, which does the work on a `FlatCircuit`. The estimator has checked its
circuits already, and calls the passes' ``rewrite`` one after another.
"""
