"""From the user's PUBs to sampler jobs, in ways that are the same for every method."""
