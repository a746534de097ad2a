"""Where the points of a plane lie on the screen, and which of them a click means."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions import dimensions
from ngdiag._conventions.coordinate_text import units_of
from ngdiag._conventions.latitudes import LATITUDE, LONGITUDE, ROTATED, says
from ngdiag._conventions.positions import in_degrees, position_names
from ngdiag._conventions.units import metres
from ngdiag.plot import _cells
from ngdiag.plot._coast import coastline, grid_places

Limits = tuple[float, float]

_PIXELS = 1500  # along a side; a finer grid shows all its cells once it is zoomed
_EVERYTHING = (-np.inf, np.inf)


class Raster(NamedTuple):
    """Equal pixels, each with the flat index of the point that it shows, or -1."""

    x: Limits
    y: Limits
    points: np.ndarray
    is_exact: bool = False  # zooming would show nothing more

    def point_at(self, x: float, y: float) -> int | None:
        (west, east), (south, north), (rows, columns) = self.x, self.y, self.points.shape
        if not (west <= x < east and south <= y < north):
            return None
        row = min(int(rows * (y - south) / (north - south)), rows - 1)
        column = min(int(columns * (x - west) / (east - west)), columns - 1)
        return None if (point := int(self.points[row, column])) < 0 else point


class ScreenAxis(NamedTuple):
    label: str
    values: np.ndarray
    is_angle: bool = False
    unit: float = 1  # in those of the coordinate


class Surface:
    """A plane's points. They lie on a grid of two axes, or each has a place of its own."""

    def __init__(self, field: xr.DataArray) -> None:
        """`field` has horizontal dimensions only. The last two serve if it makes no map."""
        field = field.assign_coords(field.coords.to_dataset().compute().coords)
        self.field, self.remark = field, ""
        try:
            east, north = (field[name] for name in _cells.map_coordinates(field))
        except NgdiagError as error:
            self.remark = (
                f"The points are drawn in their stored order. {error}"
                if field.ndim
                else "There is no map: the variable has no horizontal dimension."
            )
            north, east = (_in_order(field, axis) for axis in (-2, -1))
        self.dims = tuple(dim for dim in dict.fromkeys(north.dims + east.dims) if dim in field.dims)
        self.shape = tuple(field.sizes[dim] for dim in self.dims)
        self.is_grid = set(east.dims).isdisjoint(north.dims)
        if not self.is_grid:
            sizes = dict(zip(self.dims, self.shape, strict=True))
            east, north = (
                xr.DataArray(c.variable.to_base_variable().set_dims(sizes), name=c.name)
                for c in (east, north)
            )
        self.coordinates = east, north
        self.x, self.y = _axis(east, self.is_grid), _axis(north, self.is_grid)
        self.whole = self.raster(_EVERYTHING, _EVERYTHING)

    @property
    def aspect(self) -> float | None:
        """The length of a unit of x over that of y, if they can be compared."""
        if self.x.is_angle and self.y.is_angle:
            middle = (np.nanmin(self.y.values) + np.nanmax(self.y.values)) / 2
            return max(float(np.cos(np.radians(middle))), 0.2)
        east, north = self.coordinates
        return 1.0 if units_of(east) == units_of(north) and self.y.values.size > 1 else None

    def raster(self, x: Limits, y: Limits) -> Raster | None:
        """A picture of the points within these limits; None for scattered ones, or too few."""
        if self.is_grid:
            across, up = _pixels(self.x.values, x), _pixels(self.y.values, y)
            if across is None or up is None:
                return None
            points = up[1][:, None] * self.x.values.size + across[1]
            return Raster(across[0], up[0], points, across[2] and up[2])
        if not (self.x.is_angle and self.y.is_angle):
            return None
        east = self.x.values if x == _EVERYTHING else x[0] + (self.x.values - x[0]) % 360
        inside = np.flatnonzero((east <= x[1]) & (y[0] <= self.y.values) & (self.y.values <= y[1]))
        if (picture := _cells.picture(east[inside], self.y.values[inside])) is None:
            return None
        (west, east_edge), rows = (_edges(c)[[0, -1]] for c in (picture.east, picture.north))
        turn = 0 if x == _EVERYTHING else 360 * np.round((sum(x) - west - east_edge) / 720)
        return Raster((west + turn, east_edge + turn), tuple(rows), picture.of(inside, -1))

    def coast(self) -> dict[str, np.ndarray]:
        """The coastline within the map, with NaN where the pen lifts."""
        names = [coordinate.name for coordinate in self.coordinates]
        if self.remark or (line := coastline(self.field, *names)) is None:
            return {"x": np.empty(0), "y": np.empty(0)}
        x, y = line[0] / self.x.unit, line[1] / self.y.unit
        (west, east), (south, north) = self.whole[:2] if self.whole else (_EVERYTHING,) * 2
        is_inside = (west <= x) & (x <= east) & (south <= y) & (y <= north)
        return {"x": np.where(is_inside, x, np.nan), "y": y}

    def nearest(self, x: float, y: float) -> int:
        """Of scattered points."""
        across = (self.x.values - x) * (self.aspect or 1)
        return int(np.nanargmin(np.hypot(across, self.y.values - y)))

    def place(self, point: int) -> tuple[float, float]:
        if self.is_grid:
            row, column = divmod(point, self.x.values.size)
            return self.x.values[column], self.y.values[row]
        x, y = self.x.values[point], self.y.values[point]
        return (x if self.whole is None else self.whole.x[0] + (x - self.whole.x[0]) % 360), y

    def on_earth(self, position: dict[Hashable, int]) -> list[float] | None:
        """A point's latitude and longitude, if the coordinates or the grid mapping give them."""
        point = self.field.isel(position)
        names = position_names(point, ()) or ()
        place = [float(in_degrees(point[name])) for name in names if not point[name].ndim]
        if not names and self.is_grid and not self.remark:
            cell = self.field.isel({dim: [index] for dim, index in position.items()})
            east, north = self.coordinates
            is_numeric = {east.dtype.kind, north.dtype.kind} <= set("iuf")
            if is_numeric and (found := grid_places(cell, east.name, north.name)) is not None:
                place = found.ravel().tolist()
        return place if len(place) == 2 and abs(place[0]) <= 90.001 else None

    def position(self, point: int) -> dict[Hashable, int]:
        return dict(zip(self.dims, map(int, np.unravel_index(point, self.shape)), strict=True))


def horizontal_field(array: xr.DataArray, member: str, position: dict) -> xr.DataArray:
    """One member's plane at `position`, or at the start of the dimensions that it leaves out."""
    field = array.isel({member: 0}, drop=True)
    horizontal = dimensions.horizontal_dims(field)
    return field.isel({dim: position.get(dim, 0) for dim in field.dims if dim not in horizontal})


def _in_order(field: xr.DataArray, axis: int) -> xr.DataArray:
    if field.ndim < -axis:
        return xr.DataArray(0, name="")
    dim = field.dims[axis]
    return xr.DataArray(np.arange(field.shape[axis]), dims=[dim], name=dim)


def _axis(coordinate: xr.DataArray, is_grid: bool) -> ScreenAxis:
    name = str(coordinate.name).removeprefix("projection_").removesuffix("_coordinate")
    if coordinate.dtype.kind not in "iuf":
        return ScreenAxis(f"position along {name}", np.arange(coordinate.size, dtype=float))
    # A bare dimension that is called `lat` counts rows, not degrees.
    is_counter = not coordinate.attrs and np.array_equal(coordinate, np.arange(coordinate.size))
    if not is_counter and any(says(angle, coordinate) for angle in (LATITUDE, LONGITUDE, ROTATED)):
        values = _cells.without_fill(in_degrees(coordinate).values).ravel()
        return ScreenAxis(f"{name} (°)", np.unwrap(values, period=360) if is_grid else values, True)
    values = _cells.without_fill(coordinate.values.astype(float)).ravel()
    if metres(coordinate) == 1 and np.nanmax(values) - np.nanmin(values) > 5000:
        return ScreenAxis(f"{name} (km)", values / 1000, unit=1000)
    return ScreenAxis(f"{name} ({units})" if (units := units_of(coordinate)) else name, values)


def _edges(centres: np.ndarray) -> np.ndarray:
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5])
    between = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - between[0], between, 2 * centres[-1] - between[-1]]


def _pixels(centres: np.ndarray, limits: Limits) -> tuple[Limits, np.ndarray, bool] | None:
    """Along one axis of a grid: the pixels' extent, their cells, and whether each cell is one."""
    order = np.argsort(centres)
    edges = _edges(centres[order])
    first, last = np.clip(np.searchsorted(edges, limits) - [1, 0], 0, centres.size)
    if last <= first:
        return None
    edges, order = edges[first : last + 1], order[first:last]
    low, high = edges[0], edges[-1]
    drift = np.abs(edges - np.linspace(low, high, edges.size)).max()
    if order.size <= _PIXELS and drift <= 0.02 * (high - low) / order.size:
        return (low, high), order, True
    middles = low + (high - low) * (np.arange(_PIXELS) + 0.5) / _PIXELS
    return (low, high), order[np.searchsorted(edges, middles) - 1], False
