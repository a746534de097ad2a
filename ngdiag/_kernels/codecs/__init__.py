"""Undo the packings of GRIB and HDF5."""
