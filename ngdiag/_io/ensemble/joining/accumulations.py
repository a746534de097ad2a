"""Checks that the members are sums or means over the same stretch of time."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions import times
from ngdiag._conventions.dimensions import named_by_attribute
from ngdiag._conventions.models import is_in
from ngdiag._io.ensemble.contents.file_contents import FileContents, time_method
from ngdiag._io.ensemble.joining import axes

_REMEDY = (
    "Bring them to one window, leave the odd members out, or choose other variables with "
    "variables= (--variables)."
)


def check_attributes(members: Sequence[FileContents]) -> None:
    """Raise if files of one time and level give a variable different meanings."""
    first = members[0]
    for name, field in first.fields.items():
        keys = [key for key in field.attrs if key == "cell_methods" or is_in("meaning", key)]
        for key in keys:
            ours = _meaning(key, field.attrs)
            for file in members[1:]:
                theirs = _meaning(key, file.fields[name].attrs)
                if ours and theirs and ours != theirs:
                    raise NgdiagError(
                        f"{name!r} has {key} {file.fields[name].attrs[key]!r} in {file.path}, but "
                        f"{field.attrs[key]!r} in {first.path}, so they are not members of one "
                        "ensemble. Open them separately, or choose other variables."
                    )


def _meaning(key: str, attrs: Mapping[str, Any]) -> str:
    if key != "cell_methods":
        return str(attrs.get(key, ""))
    # For a mean the interval is only the model's time step; for a sum, many give the window.
    method = time_method(attrs)
    interval = re.search(r"interval: *([0-9.]+ *\w)", str(attrs.get(key)))
    return f"{method} {interval[1]}" if method == "sum" and interval else method


def check_windows(
    coords: Mapping[str, xr.Variable], member: str, owners: Sequence[FileContents]
) -> None:
    """Raise if the joined coordinates show different windows. `owners` has each member's file."""
    first = owners[0]
    if not first.is_windowed:
        return
    bounds = {
        bound
        for name, coordinate in coords.items()
        if axes.is_time(name, coordinate) and not axes.is_start(name, coordinate)
        for bound in (*named_by_attribute(coordinate, "bounds"), f"{name}_bnds", f"{name}_bounds")
        if bound in coords
    }
    for name in sorted(bounds):
        if member not in coords[name].dims or coords[name].shape[-1] != 2:
            continue
        ends = times.comparable(coords[name].transpose(member, ...).values)
        ends = ends.reshape(len(owners), -1, 2)
        # Lagged members reach one window at different lead times.
        compared = np.diff(ends) if ends.dtype.kind == "m" else ends
        for index, place, _ in np.argwhere((compared != compared[0]) & (compared == compared))[:1]:
            theirs, ours = (" to ".join(map(times.label_text, ends[n, place])) for n in (index, 0))
            raise NgdiagError(
                f"The members cover different windows ({name}): {theirs} in "
                f"{owners[index].path}, but {ours} in {first.path}. {_REMEDY}"
            )
    if not bounds:
        _check_sums_since_the_start(coords, member, owners)


def _check_sums_since_the_start(
    coords: Mapping[str, xr.Variable], member: str, owners: Sequence[FileContents]
) -> None:
    sums = [
        name
        for name, field in owners[0].fields.items()
        if is_in("accumulated", name)
        or _meaning("cell_methods", field.attrs) == "sum"
        or field.attrs.get("GRIB_stepType") == "accum"
    ]
    for name, coordinate in coords.items() if sums else ():
        is_origin = axes.is_start(name, coordinate) or axes.is_lead(name, coordinate)
        if is_origin and name != member and member in coordinate.dims:
            values = coordinate.transpose(member, ...).values.reshape(len(owners), -1)
            for index, place in np.argwhere(values != values[0])[:1]:
                theirs, ours = (times.label_text(values[n, place]) for n in (index, 0))
                raise NgdiagError(
                    f"Nothing shows that the members of {', '.join(sums)} are summed over one "
                    f"window: {name} is {theirs} in {owners[index].path}, but {ours} in "
                    f"{owners[0].path}. {_REMEDY}"
                )
