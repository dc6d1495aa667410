"""The file that a run is saved in. docs/file-format.md describes it."""
