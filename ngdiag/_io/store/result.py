"""Recognise and open finished results."""

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from ngdiag._base.errors import NgdiagError, warn
from ngdiag._io.files.paths import HDF5_SIGNATURE

FORMAT_VERSION = 1
FORMAT_KEY = "ngdiag_format_version"
UNFINISHED_SUFFIX = ".unfinished"
RECORD = "run.json"  # in the work folder, for as long as there is something to resume


def unfinished_folder(output: Path) -> Path:
    """Where a run works until its result is complete."""
    return output.with_name(output.name + UNFINISHED_SUFFIX)


def result_attributes(path: Path) -> dict[str, Any] | None:
    """The root attributes of a finished result, or None if `path` is anything else."""
    try:
        attributes = _zarr_attributes(path) if path.is_dir() else _netcdf_attributes(path)
    except PermissionError:
        raise
    except (OSError, ValueError):
        return None
    return attributes if isinstance(attributes, dict) and FORMAT_KEY in attributes else None


def _zarr_attributes(path: Path) -> Any:
    return json.loads((path / ".zattrs").read_bytes()) if (path / ".zgroup").exists() else None


def _netcdf_attributes(path: Path) -> Any:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
            return None
    with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
        return dataset.attrs


def open_result(path: str | os.PathLike[str]) -> xr.DataTree:
    """Open, lazily, what `ngdiag run` or `ngdiag diagnose` wrote: a zarr store or a NetCDF file.

    The root holds the pointwise fields, named `<variable>_<statistic>`, and the groups hold
    profiles and comparisons. An unfinished result, or one of a later format, is an error.
    """
    location = Path(path).expanduser().resolve()
    attributes = result_attributes(location)
    if attributes is None:
        raise NgdiagError(_why_no_result(location))
    if attributes[FORMAT_KEY] != FORMAT_VERSION:
        raise NgdiagError(
            f"{location} has result format {attributes[FORMAT_KEY]}, but this ngdiag reads format "
            f"{FORMAT_VERSION}. Upgrade ngdiag."
        )
    if (unfinished_folder(location) / RECORD).exists():
        warn(f"{location} is an earlier result: the run that replaces it has not finished.")
    engine = "zarr" if location.is_dir() else "netcdf4"
    return xr.open_datatree(location, engine=engine, chunks={})


def _why_no_result(path: Path) -> str:
    is_inside_work = any(p.name.endswith(UNFINISHED_SUFFIX) for p in (path, path.parent))
    if is_inside_work or (unfinished_folder(path).exists() and not path.exists()):
        return (
            f"The result {path} is unfinished. If its run has stopped, repeat the same command "
            "to resume it."
        )
    if not path.exists():
        return f"There is no result at {path}. Write one with `ngdiag run` or `ngdiag diagnose`."
    return (
        f"{path} is not an ngdiag result. To diagnose an ensemble, give it to `ngdiag diagnose` "
        "or `ngdiag.open_ensemble`."
    )
