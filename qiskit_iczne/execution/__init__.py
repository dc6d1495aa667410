"""Running an experiment: modes, sampler jobs, and the job that joins them."""
