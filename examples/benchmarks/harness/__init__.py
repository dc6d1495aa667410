"""What the benchmark commands share: processes, methods, scores and reports."""
