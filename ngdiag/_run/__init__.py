"""A run: its config, plan, tasks and resuming."""
