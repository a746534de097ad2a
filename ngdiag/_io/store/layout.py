"""Create a store's groups, coordinates and empty arrays, and turn a full store into NetCDF."""

import errno
import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from ngdiag._dask.arrays import on_one_thread, placeholder
from ngdiag._io.store import pieces
from ngdiag._io.store.cf import conforming
from ngdiag._io.store.pieces import Blocks

_ROOT_MARK = ".zgroup"


def create_layout(folder: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Write everything but the lazy variables' values. No reader can open the store yet."""
    for group in sorted(groups):
        fields = groups[group]
        encoding = {
            name: {"chunks": _chunk_shape(array), "compressors": (pieces.CODEC,)}
            for name, array in fields.data_vars.items()
        }
        where: dict[str, Any] = {"group": group or None, "zarr_format": 2, "consolidated": False}
        bare = _without_values(fields)
        with zarr.config.set({"array.order": "C"}):  # as the pieces are written
            bare.to_zarr(
                folder, mode="a", compute=False, encoding=encoding, safe_chunks=False, **where
            )
        lazy = {name: c.variable for name, c in bare.coords.items() if c.chunks is not None}
        if lazy:
            xr.Dataset(lazy).to_zarr(folder, mode="r+", **where)
    (folder / _ROOT_MARK).unlink()
    for path in folder.rglob("*"):
        if path.is_file():
            pieces.flush(path)


def add_groups(folder: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Write small groups of numbers whole. One without variables updates its attributes."""
    for group, fields in groups.items():
        path = folder / group
        if not fields.data_vars:
            attrs = json.loads((path / ".zattrs").read_bytes()) | fields.attrs
            pieces.write_atomically(path / ".zattrs", json.dumps(attrs).encode())
            continue
        shutil.rmtree(path, ignore_errors=True)  # from a run that stopped here
        coords = _without_values(fields.drop_vars(list(fields.data_vars))).compute()
        coords.to_zarr(path, zarr_format=2, consolidated=False)
        for name, field in fields.items():
            _write_whole(path / str(name), field)
        for file in filter(Path.is_file, path.rglob("*")):
            pieces.flush(file)


def _write_whole(folder: Path, field: xr.DataArray) -> None:
    """As one chunk. zarr would take ten times as long over each of these many small arrays."""
    metadata = {
        "zarr_format": 2,
        "shape": field.shape,
        "chunks": field.shape,
        "dtype": field.dtype.str,
        "compressor": pieces.CODEC.get_config(),
        "fill_value": "NaN" if field.dtype.kind == "f" else None,
        "order": "C",
        "filters": None,
    }
    folder.mkdir()
    (folder / ".zarray").write_text(json.dumps(metadata))
    (folder / ".zattrs").write_text(json.dumps(field.attrs | {"_ARRAY_DIMENSIONS": field.dims}))
    (folder / ".".join("0" * max(field.ndim, 1))).write_bytes(
        pieces.CODEC.encode(field.values.ravel())
    )


def _chunk_shape(array: xr.DataArray) -> tuple[int, ...]:
    return Blocks.of(array.chunks or ()).chunk_shape


def _without_values(fields: xr.Dataset) -> xr.Dataset:
    """The same metadata without the task graph, which `to_zarr` would otherwise walk."""
    empty = {name: placeholder(array) for name, array in fields.data_vars.items()}
    bare = fields.copy(data=empty)
    for variable in bare.variables.values():
        variable.encoding = {}  # blocks are written as they are, without xarray's packing
        variable.attrs = {key: _storable(value) for key, value in variable.attrs.items()}
    return bare


def _storable(value: Any) -> Any:
    """An attribute that both zarr and NetCDF can hold."""
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value) if value is None or isinstance(value, dict) else value


def seal(folder: Path) -> None:
    """Make a fully written store readable."""
    for leftover in folder.rglob(f"*{pieces.DRAFT_SUFFIX}"):  # from a killed writer
        leftover.unlink()
    pieces.write_atomically(folder / _ROOT_MARK, b'{"zarr_format": 2}')
    zarr.consolidate_metadata(folder, zarr_format=2)
    pieces.flush(folder / ".zmetadata")
    for inner, _, _ in os.walk(folder):
        pieces.flush_folder(Path(inner))


def export_netcdf(folder: Path, path: Path) -> None:
    """Copy a sealed store to a NetCDF-4 file, one chunk at a time."""
    mode: Any = "w"
    try:
        with xr.open_datatree(folder, engine="zarr", chunks={}) as tree:
            for node in tree.subtree:
                _write_group(conforming(node.to_dataset()), path, mode, node.path)
                mode = "a"
    except RuntimeError as error:  # HDF5 does not pass on the system's reason
        raise OSError(errno.EIO, f"{error}, as when the disk is full", str(path)) from error
    pieces.flush(path)


def _write_group(fields: xr.Dataset, path: Path, mode: Any, group: str) -> None:
    encoding = {name: _netcdf_encoding(array) for name, array in fields.data_vars.items()}
    with on_one_thread():  # HDF5 takes one writer anyway
        fields.to_netcdf(path, mode, engine="netcdf4", group=group, encoding=encoding)


def _netcdf_encoding(array: xr.DataArray) -> dict[str, Any]:
    if not array.ndim:
        return {}
    # Compressing floating-point noise would cost far more time than it saves space.
    return {"chunksizes": _chunk_shape(array), "zlib": array.dtype.kind != "f"}
