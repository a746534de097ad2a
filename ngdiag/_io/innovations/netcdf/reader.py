"""NetCDF files: tell IODA and GSI from plain ones, and read the plain ones."""

import contextlib
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._io.files import netcdf3
from ngdiag._io.innovations import foreign
from ngdiag._io.innovations.columns import Request, Table, with_other_columns
from ngdiag._io.innovations.netcdf import as_dates
from ngdiag._io.innovations.netcdf.gsi import read_gsi
from ngdiag._io.innovations.netcdf.ioda import read_ioda

_ROW_DIMENSIONS = ("Location", "nlocs", "nobs")


def _decoded(variable: xr.Variable) -> xr.Variable:
    """With dates where the units allow, and with NaN for a fill value that is spelled oddly."""
    if "since" in str(variable.attrs.get("units")):
        with contextlib.suppress(ValueError, OverflowError):
            return as_dates(variable)
    fill = variable.attrs.get("_Fillvalue")  # as NEMO writes it
    if fill and variable.dtype.kind == "f":
        return variable.copy(data=np.where(variable.values == fill, np.nan, variable.values))
    return variable


def _read_plain(path: Path, request: Request) -> Table:
    with xr.open_dataset(
        path, engine="netcdf4", decode_times=False, decode_timedelta=False
    ) as file:
        # An index called `obs` counts rows, and is not the observed value.
        names = [str(name) for name in file.variables if name != "obs" or name not in file.dims]
        chosen = foreign.choose_if_known(names, request)
        measured = [file[chosen[role]] for role in ("departure", "background") if role in chosen]
        sizes = dict(measured[0].sizes)
        if "departure" not in chosen:
            sizes |= file[chosen["observation"]].sizes
        fitting = [name for name in names if set(file[name].dims) <= sizes.keys()]
        for role, name in chosen.items():
            if name not in fitting and (role in request.columns or role in ("qc", "used")):
                raise NgdiagError(
                    f"{name!r} has dimensions {file[name].dims}, which the departures, on "
                    f"{tuple(sizes)}, do not. Select from it with xarray and save the result."
                )
        sources = with_other_columns({r: n for r, n in chosen.items() if n in fitting}, fitting)
        variables = {role: _decoded(file[name].variable) for role, name in sources.items()}
        values = {role: v.set_dims(sizes).values.ravel() for role, v in variables.items()}
        units = {role: str(v.attrs.get("units", "")) for role, v in variables.items()}
    return Table("NetCDF", names, sources, values, units)


def read_netcdf(path: Path, request: Request) -> list[Table]:
    """Read whichever of the three layouts the file has."""
    try:
        netcdf3.locate_all(path)
        with netCDF4.Dataset(path) as file:
            rows = [file.dimensions[name] for name in _ROW_DIMENSIONS if name in file.dimensions]
            if not all(map(len, rows)) or not (file.variables or file.groups):
                return []  # as systems write for an instrument that sent nothing
            tables = read_ioda(file, request) or read_gsi(file, request)
        return tables or [_read_plain(path, request)]
    except (OSError, RuntimeError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise NgdiagError(
            f"The NetCDF file is cut short or damaged ({cause}). Copy the file again."
        ) from error
