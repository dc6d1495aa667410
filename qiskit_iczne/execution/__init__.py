"""Where circuits run, the sampler jobs that run them, and the job that the user holds."""
