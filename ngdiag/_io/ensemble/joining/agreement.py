"""Checks that files which are to be joined describe the same thing."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions import times
from ngdiag._conventions.alignment import RELATIVE_TOLERANCE, same_coordinate
from ngdiag._conventions.dimensions import TIME, describes
from ngdiag._conventions.models import is_in
from ngdiag._io.ensemble.contents.file_contents import FileContents

_REGRID = "Regrid or cut it so that all files have the same points, or leave it out."


def agree(one: xr.Variable, other: xr.Variable, name: str = "") -> bool:
    """Whether two versions of a coordinate are the same but for rounding."""
    if one is other:
        return True
    if set(one.dims) != set(other.dims) or _kind(one) != _kind(other):
        return False
    ours, theirs = (times.comparable(c.to_numpy()) for c in (one.transpose(*other.dims), other))
    if ours.dtype.kind == "f" and describes(TIME, name, other.attrs):
        # 2024050118 is not 2024050119, though they agree to a millionth.
        return ours.shape == theirs.shape and np.array_equal(ours, theirs, equal_nan=True)
    return same_coordinate(ours, theirs)


def other_grid(path: str, reference: str, coordinate: str) -> NgdiagError:
    return NgdiagError(
        f"{path} differs from {reference} in coordinate {coordinate!r} by more than rounding "
        f"({RELATIVE_TOLERANCE:g} of its largest value). {_REGRID}"
    )


def check_meaning(file: FileContents, reference: FileContents, member: str) -> None:
    """Raise unless both have the same variables and coordinates, in the same units."""
    for name, field in reference.fields.items():
        ours, theirs = field.array.dims, file.fields[name].array.dims
        if set(ours) - {member} != set(theirs) - {member}:
            raise _mismatch(file, reference, f"the dimensions of {name!r}", theirs, ours)
        _check_attributes(file, reference, name, file.fields[name].attrs, field.attrs)
    for name in (file.coords.keys() | reference.coords.keys()) - {member}:
        if name not in file.coords or name not in reference.coords:
            _check_dispensable(
                name, *((file, reference) if name in file.coords else (reference, file))
            )
        elif (coordinate := file.coords[name]) is not (usual := reference.coords[name]):
            if _kind(coordinate) != _kind(usual):
                what = f"the type of coordinate {name!r}"
                raise _mismatch(file, reference, what, _kind(coordinate), _kind(usual))
            _check_attributes(file, reference, name, coordinate.attrs, usual.attrs)


def check_grid_identity(files: Sequence[FileContents]) -> None:
    """Raise if global attributes show that the files lie on different grids."""
    keys = {key for names in {tuple(p.attrs) for p in files} for key in names}
    for key in sorted(key for key in keys if is_in("grid_identity", str(key))):
        first, *others = (file for file in files if key in file.attrs)
        for file in others:
            theirs, ours = file.attrs[key], first.attrs[key]
            if str(theirs) != str(ours) and not same_coordinate(*map(np.asarray, (theirs, ours))):
                raise NgdiagError(
                    f"{file.path} lies on another grid than {first.path}: its {key} is {theirs} "
                    f"against {ours}. {_REGRID}"
                )


def check_sizes(file: FileContents, reference: FileContents, free: Collection[str]) -> None:
    """Raise unless both have the same length along every dimension that is not `free`."""
    sizes = file.sizes
    for dim, size in reference.sizes.items():
        if dim not in free and sizes[dim] != size:
            raise NgdiagError(
                f"{file.path} has {sizes[dim]} points along {dim!r}, but {reference.path} has "
                f"{size}. {_REGRID}"
            )


def _kind(coordinate: xr.Variable) -> str:
    first = coordinate.to_numpy().flat[0] if coordinate.size else None
    if hasattr(first, "calendar"):
        return f"dates in the {first.calendar} calendar"  # type: ignore[union-attr]
    kinds = {"M": "dates in the standard calendar", "m": "durations"}
    return kinds.get(
        coordinate.dtype.kind, "numbers" if coordinate.dtype.kind in "biuf" else "text"
    )


def _check_dispensable(name: str, having: FileContents, lacking: FileContents) -> None:
    if name in having.coords[name].dims:
        raise NgdiagError(
            f"{lacking.path} lacks coordinate {name!r}, which {having.path} has, so they cannot "
            "be shown to share a grid. Add the coordinate, or leave the file out."
        )


def _check_attributes(
    file: FileContents,
    reference: FileContents,
    name: str,
    theirs: Mapping[Any, Any],
    ours: Mapping[Any, Any],
) -> None:
    keys = {"units"}
    if "grid_mapping_name" in ours:
        keys |= {key for key, value in ours.items() if not isinstance(value, str)}
    for key in keys & theirs.keys() & ours.keys():
        if isinstance(ours[key], str) and str(theirs[key]) == ours[key]:
            continue
        if not same_coordinate(np.asarray(theirs[key]), np.asarray(ours[key])):
            raise _mismatch(file, reference, f"the {key} of {name!r}", theirs[key], ours[key])


def _mismatch(
    file: FileContents, reference: FileContents, what: str, theirs: object, ours: object
) -> NgdiagError:
    return NgdiagError(
        f"{file.path} differs from {reference.path} in {what}: {theirs} against {ours}. Convert "
        "the files so that they agree, or leave the odd ones out."
    )
