"""Maximum-entropy densities, and the Bayesian analyses that use them."""
