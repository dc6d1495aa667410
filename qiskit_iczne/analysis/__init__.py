"""From samples to mitigated values, in NumPy. Nothing here knows a circuit or a backend."""
