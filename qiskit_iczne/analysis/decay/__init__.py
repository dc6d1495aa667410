"""The default method's model, and its fit. docs/method.md has the formulas."""
