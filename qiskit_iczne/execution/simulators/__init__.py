"""Sampling on local simulators."""
