"""Put what the table of models knows of a file into CF's terms, before the file is sorted."""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import cftime
import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions import times
from ngdiag._conventions.dimensions import MEMBER, role_attrs
from ngdiag._conventions.models import is_in
from ngdiag._io.ensemble.contents import views
from ngdiag._io.ensemble.contents.coordinates import has_date_units
from ngdiag._io.ensemble.contents.file_contents import ContentsBuilder, FileContents, RawVariable

Variables = dict[str, RawVariable]
_UNITS = "seconds since 1970-01-01"


def build_contents(
    builder: ContentsBuilder,
    path: str,
    variables: Variables,
    attrs: Mapping[str, Any],
    groups: Callable[[], list[str]],
) -> FileContents:
    """Like `PartBuilder.build`, with the models' conventions applied."""
    variables, attrs, notes = dict(variables), dict(attrs), {}
    calendar = times.calendar_named(_attribute(attrs, "calendar"))
    copies = None
    for name, raw in list(variables.items()):
        if is_in("repeated", name):
            variables[name] = _without_repeats(raw)
        elif raw.dtype.kind in "iuf" or not raw.dims:
            continue
        elif is_in("stamps", name) and name not in raw.dims:
            own = variables.get(raw.dims[0])
            if not (own and has_date_units(own.attrs)) and _add_times(variables, name, calendar):
                notes[raw.dims[0]] = f"the dates in {name}"
        elif is_in("copies", name):
            copies = name, raw.dims[0], _texts(raw)
    for name in str(_attribute(attrs, "descriptive") or "").split(","):
        if (listed := variables.get(name)) and len(set(listed.dims)) < len(listed.dims):
            del variables[name]
        elif listed:
            attrs["coordinates"] = f"{attrs.get('coordinates', '')} {name}"
    file = builder.build(path, variables, attrs, groups)._replace(notes=notes)
    return _only_members(file, *copies) if copies else file


def _attribute(attrs: Mapping[str, Any], column: str) -> Any:
    return next((attrs[key] for key in _keys_in(column, tuple(attrs))), None)


@lru_cache(maxsize=64)
def _keys_in(column: str, keys: tuple[str, ...]) -> list[str]:
    return [key for key in keys if is_in(column, key)]


def _texts(raw: RawVariable) -> list[str]:
    """Each entry of a variable of characters or strings."""
    rows = np.asarray(raw.values[...])
    texts = [row.tobytes() if rows.dtype.kind == "S" else row for row in rows]
    return [(t.decode("latin1") if isinstance(t, bytes) else str(t)).strip("\0 ") for t in texts]


@lru_cache(maxsize=1024)
def _seconds(texts: tuple[str, ...], calendar: str) -> np.ndarray | None:
    found = times.parse_all(texts, calendar)
    if found is None or not found.size:
        return None
    if found.dtype.kind == "M":
        return found.astype("M8[s]").astype(np.int64)
    return np.asarray(cftime.date2num(found, _UNITS, calendar), np.int64)


def _add_times(variables: Variables, name: str, calendar: str) -> bool:
    """A time coordinate from dates in text, with bounds if their windows' ends are given."""
    text = variables[name]
    dim, seconds = text.dims[0], _seconds(tuple(_texts(text)), calendar)
    if seconds is None:
        return False
    attrs = {"standard_name": "time", "units": _UNITS, "calendar": calendar}
    for other in [other for other in variables if is_in("stamp_ends", other)][:1]:
        if (ends := _seconds(tuple(_texts(variables[other])), calendar)) is not None:
            attrs["bounds"] = f"{dim}_bnds"
            bounds = _in_memory(text, (dim, "bnds"), np.stack([seconds, ends], axis=1))
            variables[attrs["bounds"]] = bounds._replace(attrs={})
    variables[dim] = _in_memory(text, (dim,), seconds)._replace(attrs=attrs)
    if is_in("replaced", name):
        del variables[name]
    return True


def _without_repeats(grid: RawVariable) -> RawVariable:
    """Positions without their time dimension, unless the nest moves."""
    if len(grid.dims) != 3 or not grid.shape[0]:
        return grid
    first = np.asarray(grid.values[0])
    later = {grid.shape[0] // 2, grid.shape[0] - 1} - {0}
    moves = any(not np.array_equal(first, grid.values[index]) for index in later)
    return grid if moves else _in_memory(grid, grid.dims[1:], first)


def _in_memory(variable: RawVariable, dims: tuple[str, ...], values: np.ndarray) -> RawVariable:
    return variable._replace(dims=dims, shape=values.shape, dtype=values.dtype, values=values)


def _only_members(file: FileContents, name: str, dim: str, texts: list[str]) -> FileContents:
    """Leave out the mean, the spread and the inflation that lie among the members."""
    found = [re.fullmatch(r".*ensemble member +([0-9]{1,9})", text) for text in texts]
    places = [place for place, match in enumerate(found) if match]
    if not places or dim not in file.sizes:
        return file
    if places[-1] - places[0] >= len(places):
        raise NgdiagError(
            f"{name} in {file.path} lists other things between the members. Select the members "
            f"with ncks -d {dim},FIRST,LAST."
        )
    file = views.cut(file, dim, places[0], places[-1] + 1)
    others = ", ".join(text for text, match in zip(texts, found, strict=True) if not match)
    note = f"the members that {name} lists" + (f", without: {others}" if others else "")
    numbers = [int(match[1]) for match in found if match]
    return views.with_coordinate(
        file, dim, xr.Variable(dim, numbers, role_attrs(MEMBER, note)), note
    )
