"""What all solvers use: operators, covariances, and the change of variable."""
