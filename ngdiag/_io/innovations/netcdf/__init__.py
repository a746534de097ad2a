"""Innovations in NetCDF: IODA, GSI and plain files."""
