"""Broadcasting, names and statuses for all calls."""
