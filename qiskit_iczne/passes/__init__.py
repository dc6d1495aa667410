"""Transpiler passes, and the gate rules that they share with the estimator."""
