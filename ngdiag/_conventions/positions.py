"""Where a field's points are on the Earth: from its coordinates, or from its projection."""

from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._conventions.dimensions import named_by_attribute
from ngdiag._conventions.latitudes import LATITUDE, LONGITUDE, ROTATED, is_in_radians, says
from ngdiag._kernels.grid.geometry import Projection

# By WRF's MAP_PROJ. Only the shape matters: spacing and origin are fitted to the positions.
_WRF_PROJECTIONS = {
    1: "+proj=lcc +lat_0={TRUELAT1} +lat_1={TRUELAT1} +lat_2={TRUELAT2}",
    2: "+proj=stere +lat_0={pole} +lat_ts={TRUELAT1}",
    3: "+proj=merc +lat_ts={TRUELAT1}",
}


def position_names(field: xr.DataArray, dims: Iterable[Hashable]) -> list[Hashable] | None:
    """The coordinates that give the true latitude and longitude of every point along `dims`."""
    spanning = [
        coordinate
        for coordinate in field.coords.values()
        if set(dims) <= set(coordinate.dims) and coordinate.dtype.kind in "iuf"
        if not says(ROTATED, coordinate)
    ]
    names = [next((c.name for c in spanning if says(p, c)), None) for p in (LATITUDE, LONGITUDE)]
    return None if None in names else names


def in_degrees(angle: xr.DataArray) -> xr.Variable:
    """A latitude or longitude in float64."""
    values = angle.variable.to_base_variable().astype(np.float64)
    return values * (180 / np.pi) if is_in_radians(angle) else values


def grid_mapping(field: xr.DataArray, source: xr.DataArray | xr.Dataset) -> dict[str, Any]:
    """The attributes of the field's CF grid mapping, if `source` holds it."""
    variables = source.variables if isinstance(source, xr.Dataset) else source.coords
    names = [name for name in named_by_attribute(field, "grid_mapping") if name in variables]
    return dict(variables[names[0]].attrs) if names else {}


def projection(mapping: Mapping[str, Any], attrs: Mapping[Any, Any], unit: float) -> Any:
    """The projection of a CF grid mapping or of WRF's attributes; None unless fully described.

    `unit` is that of the grid's x and y, in metres.
    """
    try:
        if mapping:
            offsets = {
                k: unit * float(mapping.get(k, 0)) for k in ("false_easting", "false_northing")
            }
            items = ({**mapping} | offsets).items()
            return _from_cf(tuple((k, _hashable(value)) for k, value in items))
        shape = _WRF_PROJECTIONS[attrs["MAP_PROJ"]] + " +lon_0={STAND_LON} +R=6370000"
        numbers = {key: float(attrs[key]) for key in ("TRUELAT1", "TRUELAT2", "STAND_LON")}
        import pyproj

        return pyproj.Proj(shape.format(pole=np.copysign(90, numbers["TRUELAT1"]), **numbers))
    except (KeyError, TypeError, ValueError, RuntimeError):  # pyproj's own are RuntimeErrors
        return None


def _hashable(value: Any) -> Any:
    plain = np.squeeze(value).tolist()
    return tuple(plain) if isinstance(plain, list) else plain


@lru_cache(maxsize=16)
def _from_cf(items: tuple[tuple[str, Any], ...]) -> Projection | None:
    import pyproj

    # Left to itself, pyproj spends half a second looking for Greenwich in its database.
    crs = pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0} | dict(items))
    return pyproj.Proj(crs, preserve_units=False) if crs.is_projected else None
