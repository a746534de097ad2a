"""Group real departures, test them, and estimate their errors."""
