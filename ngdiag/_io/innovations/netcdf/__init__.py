"""Innovations in NetCDF: IODA, GSI and plain files. Here is how they read a variable."""

import netCDF4
import numpy as np
import xarray as xr


def dimensions(variable: netCDF4.Variable) -> tuple[str, ...]:
    """The dimensions, without the one that spells out a string."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def read_values(variable: netCDF4.Variable) -> np.ndarray:
    """The values with NaN for declared fill values, and with characters joined into strings."""
    variable.set_auto_chartostring(False)
    values = variable[...]
    if variable.dtype == "S1":
        characters = np.ascontiguousarray(np.ma.filled(values, b" "))
        return characters.view(f"S{characters.shape[-1]}")[..., 0]
    if np.ma.is_masked(values):
        return values.astype(np.promote_types(values.dtype, np.float32)).filled(np.nan)
    return np.asarray(values)


def as_dates(variable: xr.Variable) -> xr.Variable:
    """Times in CF units, decoded."""
    decoded = xr.decode_cf(xr.Dataset({"time": variable}), decode_timedelta=False)
    return decoded["time"].variable.load()
