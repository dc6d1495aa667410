"""Factors and shots, for the first round and later ones, and their cut into jobs."""
