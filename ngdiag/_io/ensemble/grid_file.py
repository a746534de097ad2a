"""Latitudes and longitudes from a file of their own, as MPAS, ICON and FV3 keep them."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._base.text import listed, sizes_text
from ngdiag._conventions.dimensions import TILE, candidates, horizontal_dims
from ngdiag._conventions.latitudes import UNITS, is_in_radians, position_attrs, position_of
from ngdiag._conventions.models import is_in
from ngdiag._io.files import templates
from ngdiag._io.files.paths import Paths, file_format, find_inputs, naming_file

Angles = dict[str, list[xr.Variable]]  # all latitudes, and all longitudes
Sizes = dict[Hashable, int]


def with_positions(ensemble: xr.Dataset, paths: Paths) -> xr.Dataset:
    """Attach `latitude` and `longitude`, in degrees, to every set of points that the file fits."""
    inputs = templates.typed(find_inputs(paths))
    tile, ordered = _tiles(ensemble, inputs)
    grids = [_read(path, ensemble.attrs) for path in ordered]
    planes: list[Sizes] = []
    for field in ensemble.values():
        plane = {dim: field.sizes[dim] for dim in horizontal_dims(field) if dim != tile}
        planes += [plane] if plane and plane not in planes else []
    fitted = [(plane, found) for plane in planes if (found := _fit(grids, plane, tile))]
    if not fitted:
        own = [sizes_text(plane, " × ") for plane in planes]
        held = dict.fromkeys(sizes_text(variable.sizes, " × ") for variable in grids[0]["latitude"])
        raise NgdiagError(
            f"The grid file {ordered[0]} has positions on {'; '.join(held)}, but the data lie on "
            f"{'; '.join(own) or 'no grid'}. Give this run's grid file (one "
            "for each tile, as in 'grid.tile{tile}.nc'), or name the data's dimensions with "
            "horizontal_dims= (--horizontal-dims)."
        )
    coords = {}
    for index, (plane, found) in enumerate(sorted(fitted, key=lambda f: f[1]["rank"])):
        suffix = "".join(f"_{dim}" for dim in plane)
        for kind in UNITS:
            coords[kind + suffix if index or kind in ensemble.dims else kind] = found[kind]
    return ensemble.assign_coords(coords)


def _tiles(
    ensemble: xr.Dataset, inputs: Mapping[str, templates.Labels]
) -> tuple[Hashable | None, list[str]]:
    """The dimension along which several grid files lie, and the files in its order."""
    paths = list(inputs)
    if len(paths) == 1:
        return None, paths
    named = [name for name in inputs[paths[0]] if name in ensemble.dims]
    tile = next(iter(named or candidates(ensemble, TILE)), None)
    if tile is None:
        raise NgdiagError(f"Found {len(paths)} grid files, but the data have no tiles. Give one.")
    labels = ensemble[tile].to_numpy().tolist()
    by_label = {inputs[path].get(str(tile)): path for path in paths}
    if named and set(labels) <= set(by_label):
        return tile, [by_label[label] for label in labels]
    if named or len(paths) != len(labels):
        raise NgdiagError(
            f"The grid files, from {paths[0]} to {paths[-1]}, are not one for each {tile!r} of the "
            f"data: {listed(labels)}."
        )
    return tile, paths


def _read(path: str, data_attrs: Mapping[Any, Any]) -> Angles:
    if (kind := file_format(path)) == "grib":
        raise NgdiagError(f"The grid file {path} is GRIB. Give the model's NetCDF grid file.")
    options: Any = {"engine": "zarr", "consolidated": False} if kind == "zarr" else {}
    positions: Angles = {"latitude": [], "longitude": []}
    with naming_file(path), warnings.catch_warnings():
        # GEOS has such a variable, which holds no positions.
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        grid = xr.open_dataset(path, decode_times=False, **options)
    with naming_file(path), grid:
        _check_identity(path, grid.attrs, data_attrs)
        # In a grid file, plurals such as `lats` can be nothing else.
        found = {
            name: quantity
            for name, variable in grid.variables.items()
            if (quantity := position_of(str(name).removesuffix("s"), variable.attrs))
        }
        angles = xr.Dataset(coords={name: grid.variables[name] for name in found})
        for name, quantity in found.items():
            positions[quantity].append(_in_degrees(angles[name]))
        names = listed(grid.variables)
    if not all(positions.values()):
        raise NgdiagError(
            f"Found no latitudes and longitudes in the grid file {path}, among: {names}. Give "
            "them the standard_name latitude and longitude."
        )
    return positions


def _check_identity(path: str, grid: Mapping[Any, Any], data: Mapping[Any, Any]) -> None:
    for key in grid.keys() & data.keys():
        theirs, ours = (str(attrs[key]).lower().replace("-", "") for attrs in (grid, data))
        if is_in("grid_identity", key) and theirs != ours:
            raise NgdiagError(
                f"The grid file {path} has {key} {grid[key]}, but the data have {data[key]}. Give "
                "the grid file of this run."
            )


def _in_degrees(angle: xr.DataArray) -> xr.Variable:
    values = angle.variable.to_base_variable().squeeze()
    data = values.to_numpy()
    return xr.Variable(values.dims, np.degrees(data) if is_in_radians(angle) else data)


def _fit(grids: list[Angles], plane: Sizes, tile: Hashable | None) -> dict[str, Any] | None:
    """The positions of a plane's points, and how early the grid file lists them."""
    found: dict[str, Any] = {}
    for kind in UNITS:
        choices = [_choose(grid[kind], plane) for grid in grids]
        variables = [choice[1] for choice in choices if choice]
        if len(variables) < len(grids):
            return None
        found[kind] = variables[0] if tile is None else xr.Variable.concat(variables, tile)
        found[kind].attrs = position_attrs(kind)
        found["rank"] = choices[0] and choices[0][0]
    return found if {*found["latitude"].dims, *found["longitude"].dims} >= set(plane) else None


def _choose(variables: list[xr.Variable], plane: Sizes) -> tuple[int, xr.Variable] | None:
    """Positions on the plane's own dimensions, else on others of the same shape."""
    for rank, variable in enumerate(variables):
        if dict(variable.sizes) == plane:
            return rank, variable
    for rank, variable in enumerate(variables):
        if variable.shape == tuple(plane.values()):
            return rank, xr.Variable(tuple(plane), variable.data, variable.attrs)
    for rank, variable in enumerate(variables):
        if variable.ndim == 1 and variable.sizes.items() <= plane.items():
            return rank, variable
    return None
