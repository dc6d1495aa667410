"""The ``iczne`` command. docs/command-line.md describes it."""
