"""The one pass over the members, and the `Sample` that every statistic starts from."""
