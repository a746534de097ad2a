"""Fit what the readers found into one ensemble."""
