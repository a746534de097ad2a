"""Make a group's metadata conform to CF 1.10, whatever the input's were."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._conventions.dimensions import holds_dates, named_by_attribute
from ngdiag._conventions.latitudes import position_by_units
from ngdiag._conventions.units import metres, pascals

_OF_OWN_TYPE = ("flag_values", "flag_masks")  # zarr's JSON forgets their type
_REFERENCES = ("bounds", "climatology", "ancillary_variables", "grid_mapping")
_NAMED_REFERENCES = ("formula_terms", "cell_measures")  # as "term: variable"
_OUTDATED = ("actual_range", "valid_range", "valid_min", "valid_max", "missing_value")
# What models and GRIB's tables write, and UDUNITS does not know.
_UNITS = {
    r"|-|~|none|n/?a|unitless|dimensionless|non-?dimensional|numeric|proportion|fraction"
    r"|\(0 ?- ?1\)|(time |sigma_)?level|layer|\(?code table.*|index(ical)?|category|flag": "1",
    r"gpm|m of water equivalent": "m",
    r"degrees? true|deg": "degree",
    r"psu": "1e-3",
}
_PARAMETRIC = r"(atmosphere|ocean)_\w+_coordinate(_g\d)?"


def conforming(fields: xr.Dataset) -> xr.Dataset:
    """The same values, with attributes and encoding for a NetCDF file."""
    fields = fields.drop_encoding().copy()
    for name, variable in fields.variables.items():
        variable.attrs = _without_loose_ends(variable, fields)
        attrs = variable.attrs
        for key in attrs.keys() & _OF_OWN_TYPE:
            attrs[key] = np.asarray(
                attrs[key], np.int8 if variable.dtype == bool else variable.dtype
            )
        for pattern, units in _UNITS.items() if "units" in attrs else ():
            if re.fullmatch(pattern, str(attrs["units"]).strip(), re.IGNORECASE):
                attrs |= {"units": units, "original_units": attrs["units"]}
        if name in fields.coords:
            _describe_coordinate(name, variable, fields)
        if not attrs.get("long_name") and "standard_name" not in attrs:
            attrs["long_name"] = str(name)
    return fields


def _without_loose_ends(variable: xr.Variable, fields: xr.Dataset) -> dict[Hashable, Any]:
    """The attributes, less those that name what the result does not hold."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in _OUTDATED}
    for key in attrs.keys() & (*_REFERENCES, *_NAMED_REFERENCES):
        names = named_by_attribute(variable, str(key))
        if not set(names[1::2] if key in _NAMED_REFERENCES else names) <= set(fields.variables):
            del attrs[key]
    if (axis := str(attrs.pop("axis", "")).upper()) in ("T", "Z", "Y", "X"):
        attrs["axis"] = axis
    standard_name = str(attrs.get("standard_name", "none_given"))
    # Such a name promises the terms of a formula.
    is_bare = re.fullmatch(_PARAMETRIC, standard_name) and "formula_terms" not in attrs
    if is_bare or not re.fullmatch(r"(?!unknown)[a-z]\w*", standard_name):
        attrs.setdefault("long_name", attrs.pop("standard_name"))
        attrs.pop("computed_standard_name", None)
    if is_bare and variable.ndim == 1:
        attrs["axis"] = "Z"
        attrs.setdefault(
            "positive", "up" if re.search("ocean|height|sleve", standard_name) else "down"
        )
    return attrs


def _describe_coordinate(name: Hashable, variable: xr.Variable, fields: xr.Dataset) -> None:
    attrs = variable.attrs
    if name in fields.dims:
        variable.encoding["_FillValue"] = None
        if variable.size and isinstance(variable.values[0], str):
            variable.encoding["dtype"] = "S1"  # as strings, labels would be taken for an axis
    if attrs.get("original_units") in ("level", "layer", "sigma_level") and variable.ndim == 1:
        attrs.setdefault("axis", "Z")
    if position := position_by_units(attrs):
        attrs.setdefault("standard_name", position)
    if name == "time" and holds_dates(variable.values):
        attrs.setdefault("standard_name", "time")
    elif name == "pressure" and pascals(fields[name]):
        attrs.setdefault("standard_name", "air_pressure")
    elif name in ("height", "depth", "altitude") and metres(fields[name]):
        attrs.setdefault("standard_name", name)
        attrs.setdefault("positive", "down" if name == "depth" else "up")
