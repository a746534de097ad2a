"""Decode a coordinate, so that times and durations compare as such however a file spells them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._conventions import times
from ngdiag._conventions.dimensions import named_by_attribute
from ngdiag._conventions.units import seconds_per_unit


def has_date_units(attrs: Mapping[str, Any]) -> bool:
    units = str(attrs.get("units"))
    return " since " in units or " as %Y" in units


def has_time_units(attrs: Mapping[str, Any]) -> bool:
    return has_date_units(attrs) or seconds_per_unit(attrs.get("units")) is not None


def decode(name: str, raw: xr.Variable) -> xr.Variable:
    """Unpack it, and turn its times into dates and its durations into timedeltas."""
    raw.attrs.pop("coordinates", None)
    seconds = seconds_per_unit(raw.attrs.get("units")) if raw.dtype.kind in "iuf" else None
    if seconds:
        raw.attrs.pop("dtype", None)

    def decoded(decode_times: bool) -> xr.Variable:
        options: Any = {"decode_coords": False, "decode_timedelta": False}
        with warnings.catch_warnings():  # that dates beyond numpy's range become cftime's
            warnings.filterwarnings("ignore", "Unable to decode time axis|Ambiguous reference")
            dataset = xr.decode_cf(
                xr.Dataset({f"{name} ": raw}), decode_times=decode_times, **options
            )
            return dataset.variables[f"{name} "].load()

    try:
        variable = decoded(decode_times=True)
    except (ValueError, OverflowError):  # such as "months since" or "since simulation start"
        variable = decoded(decode_times=False)
    values, attrs = variable.to_numpy(), variable.attrs
    if seconds:
        microseconds = np.round(values.astype(np.float64) * (seconds * 1e6))
        values = np.asarray(microseconds).astype("m8[us]").astype("m8[ns]")
        del attrs["units"]
    elif values.dtype.kind in "iuf" and has_date_units(attrs):
        values = _other_dates(values, attrs)
    # Without common units, xarray would write a time and its bounds in different ones.
    kept = ("units", "calendar") if named_by_attribute(variable, "bounds") else ()
    encoding = {key: variable.encoding[key] for key in kept if key in variable.encoding}
    return xr.Variable(variable.dims, values, attrs, encoding)


def _other_dates(values: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    """Dates that xarray cannot decode. `attrs` is changed to suit the result."""
    units = str(attrs.pop("units"))
    found = times.decode_beyond_cf(values, units, times.calendar_named(attrs.get("calendar")))
    if found is None:
        # To UDUNITS the two words are one, but xarray would fail on opening a result with "since".
        attrs["units"] = units.replace(" since ", " after ")
        return values
    attrs.pop("calendar", None)
    return found
