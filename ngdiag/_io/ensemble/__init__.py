"""Ensembles: a folder for each format, and one for joining files."""
