"""Is it more than sampling noise? Sampling, the tests of planes and of points, and power."""
