"""A plan's sampler PUBs, and the way back from their results."""
