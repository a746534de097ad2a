"""What a Bayesian analysis gains on the linear one."""
