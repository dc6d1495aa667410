"""The file that a run is saved in. docs/saved-runs.md describes it."""
