"""The registry of the statistics over each point's members, and a file for each family."""
