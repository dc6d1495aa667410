"""Running an experiment: modes, simulators, the job, and saved runs."""
