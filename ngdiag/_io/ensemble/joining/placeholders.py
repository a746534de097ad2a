"""Give files the labels that a path template states, or check the labels that they have."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions.dimensions import HORIZONTAL, LEAD_TIME, LEVEL, TIME, describes
from ngdiag._io.ensemble.contents import views
from ngdiag._io.ensemble.contents.file_contents import FileContents
from ngdiag._io.ensemble.joining import axes
from ngdiag._io.ensemble.joining.arrangement import labels_text
from ngdiag._io.files import templates
from ngdiag._io.files.paths import Inputs


def with_stated_labels(
    files: Sequence[FileContents], labels: Inputs, member_dim: str | None
) -> tuple[Sequence[FileContents], str | None, list[str]]:
    """The files, the member dimension if a placeholder gave it, and the other stated axes."""
    for_members = templates.member_placeholder(labels, member_dim)
    names = [n for n in dict.fromkeys(n for p in files for n in labels[p.path]) if n != for_members]
    member = None
    if for_members is not None:
        files, member = _with_members(files, labels, for_members, member_dim)
    for name in names:
        if lacking := [file.path for file in files if name not in labels[file.path]]:
            raise _unnamed(lacking[0], name)
    stated = []
    for name in sorted(names, key=lambda name: not describes(LEAD_TIME, name, {})):
        files, is_axis = _with_axis(files, labels, name, names)
        stated += [name] if is_axis else []
    return files, member, sorted(stated, key=names.index)


def _unnamed(path: str, name: str) -> NgdiagError:
    return NgdiagError(
        f"The path of {path} gives no {{{name}}}, as others do. Put the placeholder in every path."
    )


def _with_members(
    files: Sequence[FileContents], labels: Inputs, placeholder: str, member_dim: str | None
) -> tuple[Sequence[FileContents], str | None]:
    own = axes.own_member(files, member_dim) or member_dim or placeholder
    if any(file.sizes.get(own, 1) > 1 for file in files):
        return files, None  # each file holds several members, which it labels itself
    values = [labels[file.path].get(placeholder) for file in files]
    held = [_held(file.coords[own]) if own in file.coords else None for file in files]
    # A model that knows nothing of the ensemble gives every member the same label.
    if None not in held and len(set(held)) > 1:
        rows = zip((file.path for file in files), values, held, strict=True)
        templates.check_label(placeholder, [row for row in rows if row[1] is not None])
        values = held
    elif None in values:
        # A control beside the numbered members, as in ["control.nc", "mem{member}.nc"].
        numbers = [value for value in values if value is not None]
        if not numbers or not all(isinstance(n, int) and n > 0 for n in numbers):
            raise _unnamed(files[values.index(None)].path, placeholder)
        values = [0 if value is None else value for value in values]
    member = member_dim or placeholder
    return _labelled([views.renamed(p, own, member) for p in files], member, values), member


def _with_axis(
    files: Sequence[FileContents], labels: Inputs, name: str, names: list[str]
) -> tuple[Sequence[FileContents], bool]:
    """Apply one placeholder, and say whether it is an axis or only checked the files' own."""
    values = [labels[file.path][name] for file in files]

    def check(coordinate: str) -> None:
        held = [_held(file.coords[coordinate]) for file in files]
        templates.check_label(name, list(zip((p.path for p in files), values, held, strict=True)))

    if all(name in file.coords for file in files):
        check(name)
        return files, files[0].coords[name].dims in ((), (name,))
    if longer := [file for file in files if file.sizes.get(name, 1) > 1]:
        raise NgdiagError(
            f"The path gives {longer[0].path} one {name!r}, but it holds {longer[0].sizes[name]}. "
            "Give the placeholder another name."
        )
    coords, sizes = files[0].coords, files[0].sizes
    varying = [
        key
        for key in axes.varying_coordinates(files)
        if coords[key].ndim <= 1 and set(coords[key].dims) <= set(sizes)
    ]
    for role in (LEAD_TIME, LEVEL):
        alike = [key for key in varying if describes(role, key, coords[key].attrs)]
        if len(alike) == 1 and describes(role, name, {}):
            check(alike[0])

    def determine(keys: list[str], coordinate: str) -> bool:
        places = [tuple(labels[file.path][key] for key in keys) for file in files]
        held = [_held(file.coords[coordinate]) for file in files]
        return len(set(zip(places, held, strict=True))) == len(set(places))

    others = [key for key in names if key != name]
    for key in varying:
        if (
            coords[key].dims == (key,)
            and key not in names
            and _may_stand_for(name, key, coords[key])
            and determine(names, key)
            and not determine(others, key)
        ):
            if any(file.coords[key].size > 1 for file in files):
                return files, False
            files = [views.renamed(file, key, name) for file in files]
            break
    return _labelled(files, name, values), True


def _may_stand_for(name: str, key: str, coordinate: xr.Variable) -> bool:
    """Whether a placeholder may be another name for one of the files' dimensions."""
    is_time, is_level = axes.is_time(key, coordinate), describes(LEVEL, key, coordinate.attrs)
    if describes(LEAD_TIME, name, {}) or describes(TIME, name, {}):
        return is_time
    if describes(LEVEL, name, {}):
        return is_level
    return (is_time or is_level) and not describes(HORIZONTAL, name, {})


def _held(coordinate: xr.Variable) -> Any:
    """A file's one label, or a text for its several."""
    values = axes.labels_of(coordinate)
    return (
        values[0] if len(values) == 1 else f"labels from {labels_text(values[:1] or ('none',))} on"
    )


def _labelled(files: Sequence[FileContents], name: str, values: list[Any]) -> list[FileContents]:
    made: dict[tuple[Any, bool], xr.Variable] = {}  # shared, so that they compare at once
    result = []
    for file, value in zip(files, values, strict=True):
        if (key := (value, name in file.sizes)) not in made:
            scalar = xr.Variable((), value, file.coords[name].attrs if name in file.coords else {})
            made[key] = scalar.set_dims(name) if name in file.sizes else scalar
        result.append(views.with_coordinate(file, name, made[key], "stated in the path template"))
    return result
