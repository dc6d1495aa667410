"""The transpiler passes."""
