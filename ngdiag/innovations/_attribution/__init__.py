"""Which of the two errors can have made the innovations non-Gaussian."""
