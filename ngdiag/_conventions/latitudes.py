"""What makes a variable a latitude or a longitude, and which way an axis of a grid points.

Patterns are regular expressions, matched whole and in any letter case.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from ngdiag._conventions.models import is_in

UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
UNIT_FORMS = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?"}  # all of CF's
ROTATED = r"(rlat|rlon|grid_latitude|grid_longitude)(_?\d+)?"

# Any variable with such a name is a position, so these are few: `long_wave` is none.
_SURE_NAMES = r"(x|c|nav_)?(lat|lon|long|latitude|longitude)(_([uvmc]|rho|psi)|cell)?"
# Of what is known to be a coordinate, far less is asked.
_FAMILY = r"(x|nav_|c|e|v|t|geo|grid_)?{}(s|t|Cell|Edge|Vertex|_\w+)?|{}"
LATITUDE = _FAMILY.format("lat(itude)?", UNIT_FORMS["latitude"])
LONGITUDE = _FAMILY.format("lon(g|gitude)?", UNIT_FORMS["longitude"])
EASTWARD = rf"(.*_)?(x|r?lon|longitude|west_east)(_.*|\d*|Cell)|i(_?\d+)?|{LONGITUDE}"
NORTHWARD = rf"(.*_)?(y|r?lat|latitude|south_north)(_.*|\d*|Cell)|j(_?\d+)?|{LATITUDE}"


def _fits(pattern: str, text: object) -> bool:
    return re.fullmatch(pattern, str(text), re.IGNORECASE) is not None


def says(pattern: str, coordinate: xr.DataArray) -> bool:
    """Whether a coordinate's name, or an attribute that says what it is, fits the pattern."""
    attributes = (coordinate.attrs.get(key, "") for key in ("standard_name", "units", "axis"))
    return any(_fits(pattern, text) for text in (coordinate.name, *attributes))


def position_attrs(position: str) -> dict[str, str]:
    return {"standard_name": position, "units": UNITS[position]}


def position_by_units(attrs: Mapping[Any, Any]) -> str | None:
    return next((key for key, form in UNIT_FORMS.items() if _fits(form, attrs.get("units"))), None)


def position_of(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """Which of `UNITS` a variable of a file holds, if it is surely a position."""
    if (standard_name := str(attrs.get("standard_name")).lower()) in UNITS:
        return standard_name
    is_named = _fits(_SURE_NAMES, name) or is_in("positions", name)
    by_name = "latitude" if "lat" in name.lower() else "longitude"
    return position_by_units(attrs) or (by_name if is_named else None)


def is_in_radians(angle: xr.DataArray) -> bool:
    """By its units or, without any, by the custom of the model that uses this name.

    That yields if the angle, or its partner among its coordinates, is too large for radians.
    """
    if units := str(angle.attrs.get("units", "")):
        return units.lower().startswith("rad")
    pair = (each for each in (angle, *angle.coords.values()) if is_in("in_radians", str(each.name)))
    return is_in("in_radians", str(angle.name)) and not any(map(_shows_degrees, pair))


def _shows_degrees(angle: xr.DataArray) -> bool:
    if angle.chunks is not None or "units" in angle.attrs:
        return False
    size, most = abs(angle.values), 1.6 if "lat" in str(angle.name).lower() else 6.3
    return bool(((size > most) & (size <= 360)).any())  # beyond lie fill values


def y_and_x(field: xr.DataArray, first: Hashable, second: Hashable) -> tuple[Hashable, Hashable]:
    """A plane's two dimensions, the northward first. Unless they say otherwise, it is."""
    is_swapped = says(EASTWARD, field[first]) or says(NORTHWARD, field[second])
    return (second, first) if is_swapped else (first, second)
