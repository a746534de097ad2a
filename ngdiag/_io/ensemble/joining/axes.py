"""Along what a set of NetCDF files or zarr stores is to be joined: members, times, levels."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._base.text import listed, sizes_text
from ngdiag._conventions import times
from ngdiag._conventions.dimensions import (
    HORIZONTAL,
    LAST_RESORT_MEMBER,
    LEAD_TIME,
    LEVEL,
    MEMBER,
    TIME,
    candidates,
    describes,
    holds_dates,
)
from ngdiag._io.ensemble.contents.file_contents import FileContents
from ngdiag._io.ensemble.joining.agreement import agree
from ngdiag._io.ensemble.joining.arrangement import Arrangement, Record, Stretch, arrange

_NEW_MEMBER_DIM = "member"
_VALID_TIME = re.compile("(valid_|ocean_)?time(_counter)?", re.IGNORECASE)


def own_member(files: Sequence[FileContents], named: str | None) -> str | None:
    """The files' member dimension or scalar member label, if they have one."""
    unlike = {tuple(file.sizes): file for file in reversed(files)}.values()
    if named is not None:
        return named
    for file in unlike:
        found = candidates(_skeleton(file), MEMBER)
        if len(found) > 1:
            raise NgdiagError(
                f"Several dimensions of {file.path} could hold the members: "
                f"{listed(found)}. The dimensions are: {sizes_text(file.sizes)}. Name one "
                "with member_dim= (--member-dim)."
            )
        if found:
            return str(found[0])
    coords = files[0].coords
    return next(
        (n for n, c in coords.items() if not c.dims and describes(MEMBER, n, c.attrs)), None
    )


def find_member(files: Sequence[FileContents], named: str | None) -> str:
    """The member dimension: the files' own, else their scalar member label, else a new one."""
    first = files[0]
    if named is not None and len(files) == 1 and named not in first.sizes:
        raise unknown_name("dimension", named, first.sizes)
    if own := own_member(files, named):
        return own
    for name in (*first.sizes, *first.coords):
        attrs = first.coords[name].attrs if name in first.coords else {}
        if describes(LAST_RESORT_MEMBER, name, attrs):
            varying = varying_coordinates(files)
            places = {tuple(labels_of(p.coords[key]) for key in varying) for p in files}
            if len(places) == len(files):  # so the files themselves are not members
                return name
    return _NEW_MEMBER_DIM


def varying_coordinates(files: Sequence[FileContents]) -> list[str]:
    """The coordinates that every file has, but not with the same values."""

    def varies(name: str) -> bool:
        versions = {id(file.coords[name]): file.coords[name] for file in files}.values()
        return not all(agree(each, files[0].coords[name], name) for each in versions)

    return [n for n in files[0].coords if all(n in file.coords for file in files) and varies(n)]


def find_arrangement(
    files: Sequence[FileContents], member: str, varying: list[str], stated: list[str]
) -> tuple[list[str], Arrangement]:
    """The fewest coordinates that tell one member's files apart, and the grid that they span."""
    _check_unjoined(files, [name for name in varying if name not in (member, *stated)])
    members = [_members(file, member) for file in files]
    errors = []
    for axes in _axis_choices(files, member, varying, stated):
        records = [
            Record(file.path, held, tuple(labels_of(file.coords[axis]) for axis in axes))
            for file, held in zip(files, members, strict=True)
        ]
        try:
            return axes, arrange(records, axes)
        except NgdiagError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    raise NgdiagError(
        f"The files differ in {', '.join(varying)}, which form no table of times and levels. "
        "Open one time or level at a time."
    )


def _check_unjoined(files: Sequence[FileContents], varying: list[str]) -> None:
    """Raise if files differ along a dimension of unknown role, which might be levels or times."""
    for name in varying:
        first = files[0].coords[name]
        is_known = is_placing(name, first) or describes(HORIZONTAL, name, first.attrs)
        if first.dims == (name,) and name in files[0].sizes and not is_known:
            odd = next(file for file in files if not agree(file.coords[name], first, name))
            raise NgdiagError(
                f"{odd.path} differs from {files[0].path} in coordinate {name!r}, whose role is "
                f"unknown. To join the files along it, give level_dim={name!r} (--level-dim) or "
                f"lead_time_dim={name!r} (--lead-time-dim). Otherwise cut them to the same points."
            )


def is_time(name: str, coordinate: xr.Variable) -> bool:
    has_role = describes(TIME, name, coordinate.attrs) or is_lead(name, coordinate)
    return has_role or holds_dates(coordinate.values)


def is_placing(name: str, coordinate: xr.Variable) -> bool:
    """Whether a coordinate is a time or a level, in which members must agree."""
    return coordinate.ndim <= 1 and (
        is_time(name, coordinate) or describes(LEVEL, name, coordinate.attrs)
    )


def is_lead(name: str, coordinate: xr.Variable) -> bool:
    return coordinate.dtype.kind == "m" or describes(LEAD_TIME, name, coordinate.attrs)


def is_start(name: str, coordinate: xr.Variable) -> bool:
    return "forecast_reference_time" in (name, coordinate.attrs.get("standard_name"))


def is_valid_time(name: str, coordinate: xr.Variable) -> bool:
    is_named = bool(_VALID_TIME.fullmatch(name)) or coordinate.attrs.get("standard_name") == "time"
    return is_named and not is_start(name, coordinate) and not is_lead(name, coordinate)


def _skeleton(file: FileContents) -> xr.Dataset:
    sizes = file.sizes
    coords = {name: c for name, c in file.coords.items() if c.ndim == 1 and c.dims[0] in sizes}
    empty = {f"{dim} ": (dim, np.broadcast_to(0, size)) for dim, size in sizes.items()}
    return xr.Dataset(empty, coords)


def labels_of(coordinate: xr.Variable) -> Stretch:
    return tuple(times.comparable(coordinate.values).ravel())


def _members(file: FileContents, member: str) -> Stretch | int:
    count = file.sizes.get(member, 1)
    if member in file.coords and file.coords[member].size == count:
        return labels_of(file.coords[member])
    return count


def _axis_choices(
    files: Sequence[FileContents], member: str, varying: list[str], stated: list[str]
) -> Iterator[list[str]]:
    """Sets of coordinates, smallest first, at whose every point all files are of the same time
    and level."""
    coords = files[0].coords
    placing = [
        name
        for name in varying
        if name not in (member, *stated)
        and coords[name].dims != (member,)
        and set(coords[name].dims) <= set(files[0].sizes)
        and is_placing(name, coords[name])
    ]
    indexes = [name for name in placing if name in coords[name].dims]
    # The members of a lagged ensemble start at different times, but verify at the same ones.
    if any(is_start(name, coords[name]) for name in placing) and any(
        is_valid_time(*item) for item in coords.items()
    ):
        binding = [n for n in placing if not (is_start(n, coords[n]) or is_lead(n, coords[n]))]
    else:
        binding = placing
    optional = [name for name in placing if name not in indexes]
    optional.sort(key=lambda name: not is_lead(name, coords[name]))
    for count in range(len(optional) + 1):
        for extra in itertools.combinations(optional, count):
            axes = [*stated, *extra, *indexes]
            dims = {(*coords[name].dims, name)[0] for name in axes}
            if len(dims) == len(axes) and _determine(files, axes, binding):
                yield axes


def _determine(files: Sequence[FileContents], axes: list[str], names: list[str]) -> bool:
    firsts: dict[tuple[Stretch, ...], FileContents] = {}
    for file in files:
        first = firsts.setdefault(tuple(labels_of(file.coords[axis]) for axis in axes), file)
        if not all(agree(file.coords[name], first.coords[name], name) for name in names):
            return False
    return True
