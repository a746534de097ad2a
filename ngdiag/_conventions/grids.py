"""Read the geometry of a horizontal grid from its coordinates."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._base.text import listed
from ngdiag._conventions.dimensions import Labelled, horizontal_dims, named_by_attribute
from ngdiag._conventions.latitudes import LATITUDE, LONGITUDE, ROTATED, says, y_and_x
from ngdiag._conventions.positions import grid_mapping, in_degrees, position_names, projection
from ngdiag._conventions.units import metres
from ngdiag._kernels.grid.differences import Metric
from ngdiag._kernels.grid.geometry import Projection, has_extent, is_separable

EARTH_RADIUS = 6_371_229.0
_MAP_FACTORS = (("MAPFAC_MX", "MAPFAC_MY"), ("MAPFAC_M", "MAPFAC_M"))  # WRF's, along x and y

PlaneDims = tuple[Hashable, Hashable]  # y, x


class Survey(NamedTuple):
    """What the rest of a grid's geometry is to be measured from."""

    positions: list[xr.Variable]  # latitude and longitude; none if the projection gives them
    radius: float | None = None  # of the Earth; None if the scale factors are known already
    projection: Projection | None = None
    map_factors: tuple[xr.Variable, ...] = ()
    is_indexed: bool = False  # x and y only count the points
    steps: tuple[float, float] | None = None  # metres per unit of x and y, if the grid is a plane
    may_be_skewed: bool = False


class Grid(NamedTuple):
    dims: PlaneDims
    metric: Metric  # of Variables, each along those of `dims` that it varies with
    periodic: bool
    latitude: xr.Variable | None  # the true one, in degrees
    turn_from_east: xr.Variable | None  # None if the axes turn but the angle is unknown
    survey: Survey | None = None  # None once it has been made
    # A moving nest's dimension of time, and its grid at each. The rest is that of the first.
    moves: "tuple[Hashable, list[Grid]] | None" = None


def _plane_dims(field: xr.DataArray) -> PlaneDims:
    dims = horizontal_dims(field)
    if len(dims) != 2:
        raise NgdiagError(
            f"This needs a grid with two horizontal dimensions, but {field.name or 'the field'} "
            f"has {listed(dims) or 'none'}. Regrid unstructured or cubed-sphere data "
            "first; for area weights, pass the cell areas as a DataArray."
        )
    dims = y_and_x(field, *dims)
    if min(field.sizes[dim] for dim in dims) < 3:
        raise NgdiagError(
            f"The grid needs at least 3 points along each of {dims[0]!r} and {dims[1]!r}. Select "
            "the points you want afterwards."
        )
    return dims


def _axis(field: xr.DataArray, dim: Hashable, angle: str) -> tuple[Any, str]:
    """The coordinate that measures `dim`, and whether in degrees, rotated degrees or a length."""
    along = [c for c in field.coords.values() if c.dims == (dim,) and c.chunks is None]
    for coordinate in sorted(along, key=lambda coordinate: coordinate.name != dim):
        units = str(coordinate.attrs.get("units", "degrees")).lower()
        if metres(coordinate) is not None:
            return coordinate, "length"
        if units.startswith("rad"):
            coordinate = coordinate.copy(data=np.degrees(coordinate.values))
        if units.startswith(("deg", "rad")) and says(ROTATED, coordinate):
            return coordinate, "rotated"
        if units.startswith(("deg", "rad")) and says(angle, coordinate):
            return coordinate, "degrees"
    return None, "index"


def _first_plane(
    variable: xr.Variable, dims: PlaneDims, keep: tuple[Hashable, ...] = ()
) -> xr.Variable:
    first = {dim: 0 for dim in variable.dims if dim not in (*dims, *keep)}
    return variable.isel(first).transpose(..., *dims)


def _positions(field: xr.DataArray, dims: PlaneDims) -> list[xr.Variable]:
    """The latitude and longitude of each point, with the dimension along which a nest moves."""
    found = [in_degrees(field[name]) for name in position_names(field, dims) or ()]
    moving = {dim for angle in found for dim, size in angle.sizes.items() if size > 1} - set(dims)
    if len(moving) > 1:
        raise NgdiagError(
            f"The grid's positions vary along {' and '.join(sorted(map(str, moving)))}. Select "
            "from all but one of these."
        )
    return [_first_plane(angle, dims, tuple(moving)) for angle in found]


def _in_memory(positions: list[xr.Variable], dims: PlaneDims) -> list[np.ndarray]:
    """The first plane of each, or nothing if that would mean reading them."""
    if any(angle.chunks is not None for angle in positions):
        return []
    return [_first_plane(angle, dims).values for angle in positions]


def _values(coordinate: xr.DataArray, period: float | None = None) -> np.ndarray:
    """Checked, and evenly spaced if only rounding made them uneven."""
    stored = coordinate.values
    values = stored.astype(np.float64)
    values = values if period is None else np.unwrap(values, period=period)
    if not ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()):
        raise NgdiagError(
            f"The coordinate {coordinate.name!r} neither rises nor falls throughout. Sort it, as "
            f"in .sortby({coordinate.name!r}), and drop repeated points."
        )
    even = np.linspace(values[0], values[-1], values.size)
    rounding = 2 * np.spacing(np.abs(stored).max()) if stored.dtype.kind == "f" else 0
    return even if np.abs(values - even).max() <= rounding else values


def describe_grid(field: xr.DataArray, source: Labelled) -> Grid:
    """The grid of `field`, which is `source` or one of its variables, as far as labels say."""
    dims = y_dim, x_dim = _plane_dims(field)
    (y, y_kind), (x, x_kind) = _axis(field, y_dim, LATITUDE), _axis(field, x_dim, LONGITUDE)
    mapping, positions = grid_mapping(field, source), _positions(field, dims)
    radius = float(mapping.get("earth_radius", EARTH_RADIUS))
    known = _in_memory(positions, dims)
    if {y_kind, x_kind} <= {"degrees", "rotated"}:
        if y_kind == "rotated" or "grid_north_pole_latitude" in mapping:
            return _rotated(_spherical(dims, y, x, radius), mapping, positions)
        # The axes of a cube's face carry degrees too, but only for show.
        is_nominal = "cubed_sphere" in named_by_attribute(field, "grid_mapping")
        if not (positions and (is_nominal or (known and not is_separable(*known)))):
            return _spherical(dims, y, x, radius)
    if y_kind == x_kind == "length":
        grid = _flat(dims, *(_values(axis) * (metres(axis) or 1) for axis in (y, x)))
        projected = projection(mapping, source.attrs, metres(x) or 1)
        if positions or (mapping and projected):
            survey = Survey(positions, radius, projected, steps=(1.0, 1.0))
            return _surveyed(grid, survey, source)
        is_projected = named_by_attribute(field, "grid_mapping")
        return grid._replace(turn_from_east=None) if is_projected else grid
    if known and positions[0].ndim == 2 and has_extent(*known) and is_separable(*known):
        y, x = (xr.DataArray(a, name=n) for a, n in ((known[0][:, 0], y_dim), (known[1][0], x_dim)))
        return _spherical(dims, y, x, radius)
    grid = _flat(dims, *(np.arange(float(field.sizes[dim])) for dim in dims))
    steps = None
    if {"DX", "DY"} <= source.attrs.keys() and (positions or source.attrs.get("MAP_PROJ", 0) == 0):
        steps = float(source.attrs["DX"]), float(source.attrs["DY"])
    survey = Survey(positions, radius, projection(mapping, source.attrs, 1), (), True, steps)
    return _surveyed(grid, survey, source)


def _surveyed(grid: Grid, survey: Survey, source: Labelled) -> Grid:
    """The grid with its survey, or a plane if the positions are only placeholders."""
    known = _in_memory(survey.positions, grid.dims)
    if known:
        is_plane = not has_extent(*known)
    elif survey.positions:
        is_plane = source.attrs.get("MAP_PROJ") == 0  # an idealised run of WRF
    else:
        is_plane = survey.is_indexed
    if not is_plane:
        variables = source.variables if isinstance(source, xr.Dataset) else source.coords.variables
        for names in _MAP_FACTORS if survey.positions else ():
            if all(n in variables and set(grid.dims) <= set(variables[n].dims) for n in names):
                keep = survey.positions[0].dims
                factors = tuple(_first_plane(variables[n], grid.dims, keep) for n in names)
                return grid._replace(survey=survey._replace(map_factors=factors))
        return grid._replace(survey=survey)
    if survey.steps is None:
        raise unknown_spacing(grid.dims)
    scale_x, scale_y = (xr.Variable((), step) for step in survey.steps)
    latitude = xr.Variable(grid.dims, known[0]) if known and known[0].any() else None
    metric = grid.metric._replace(scale_x=scale_x, scale_y=scale_y)
    return grid._replace(metric=metric, latitude=latitude)


def unknown_spacing(dims: PlaneDims) -> NgdiagError:
    return NgdiagError(
        f"The spacing along {dims[0]!r} and {dims[1]!r} is unknown. Give their coordinates the "
        "attribute `units` ('m', 'km', 'degrees_north', 'degrees_east'), or add 2-D latitude "
        "and longitude coordinates that differ from point to point."
    )


def _flat(dims: tuple[Hashable, Hashable], y: np.ndarray, x: np.ndarray) -> Grid:
    zero, one = xr.Variable((), 0.0), xr.Variable((), 1.0)
    metric = Metric(xr.Variable(dims[1:], x), xr.Variable(dims[:1], y), one, one, zero)
    return Grid(dims, metric, False, None, zero)


def _spherical(
    dims: tuple[Hashable, Hashable], y: xr.DataArray, x: xr.DataArray, radius: float
) -> Grid:
    latitude, longitude = _latitudes(y), _values(x, period=360)
    grid = _flat(dims, np.radians(latitude), np.radians(longitude))
    cosine = np.where(np.abs(latitude) > 90 - 1e-5, 0.0, np.cos(np.radians(latitude)))
    metric = grid.metric._replace(
        scale_x=xr.Variable(dims[:1], radius * cosine), scale_y=xr.Variable((), radius)
    )
    gap, step = 360 - np.ptp(longitude), np.abs(np.diff(longitude)).max()
    periodic = bool(0.01 * step < gap < 1.01 * step)
    return grid._replace(metric=metric, periodic=periodic, latitude=xr.Variable(dims[:1], latitude))


def _latitudes(coordinate: xr.DataArray) -> np.ndarray:
    values = _values(coordinate)
    if np.abs(values).max() > 90 + 1e-4:
        raise NgdiagError(f"The latitudes {coordinate.name!r} pass ±90. Check their units.")
    return values


def _rotated(grid: Grid, mapping: dict[str, Any], positions: list[xr.Variable]) -> Grid:
    """With the true latitude and east, from the mapping's pole or else from the positions."""
    if "grid_north_pole_latitude" in mapping:
        pole, y = np.radians(float(mapping["grid_north_pole_latitude"])), grid.metric.y
        to_pole = np.radians(float(mapping.get("north_pole_grid_longitude", 0))) - grid.metric.x
        sine = np.sin(y) * np.sin(pole) + np.cos(y) * np.cos(pole) * np.cos(to_pole)
        latitude = np.degrees(np.arcsin(sine.clip(-1, 1)))
        known = _in_memory(positions, grid.dims)
        if not known or np.allclose(known[0], latitude, rtol=0, atol=0.01):
            ahead = np.cos(y) * np.sin(pole) - np.sin(y) * np.cos(pole) * np.cos(to_pole)
            bearing = np.arctan2((np.cos(pole) * np.sin(to_pole)).values, ahead)
            return grid._replace(latitude=latitude, turn_from_east=bearing)
    survey = Survey(positions) if positions else None
    return grid._replace(latitude=None, turn_from_east=None, survey=survey)
