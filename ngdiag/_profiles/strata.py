"""Turn what a profile is stratified by into named boolean masks on the field's grid."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._base.text import listed
from ngdiag._conventions.alignment import snap_to_grid
from ngdiag._conventions.dimensions import HORIZONTAL, LEAD_TIME, LEVEL, MEMBER, TIME, candidates
from ngdiag._conventions.labels import flags_of
from ngdiag._conventions.staggering import onto_faces

Strata = xr.DataArray | Mapping[Any, xr.DataArray]

WHOLE_DOMAIN = "all"
_MOST_STRATA = 10_000


def named_masks(by: Strata) -> dict[str, xr.DataArray]:
    """One boolean mask for each stratum. Masks may overlap."""
    if isinstance(by, xr.DataArray):
        masks = _both_sides(by) if by.dtype == bool else _one_per_label(by)
    elif isinstance(by, Mapping):
        masks = {str(name): mask for name, mask in by.items()}
    else:
        raise NgdiagError(
            f"`by` cannot be a {type(by).__name__}. Give a DataArray, the name of a coordinate, "
            "or a dict of boolean DataArrays."
        )
    for name, mask in masks.items():
        if not isinstance(mask, xr.DataArray) or mask.dtype != bool:
            raise NgdiagError(
                f"The mask {name!r} is not a boolean DataArray. Make it with a comparison, such "
                "as land_fraction > 0.5."
            )
    if WHOLE_DOMAIN in masks:
        raise NgdiagError(f"The stratum {WHOLE_DOMAIN!r} is always included. Use another name.")
    return masks


def _both_sides(mask: xr.DataArray) -> dict[str, xr.DataArray]:
    flags = flags_of(mask)
    if set(flags) == {0, 1}:
        inside, outside = flags[1], flags[0]
    elif mask.name is None or "cloud" in str(mask.name).lower():
        inside, outside = "cloudy", "clear"
    else:
        inside, outside = str(mask.name), f"not {mask.name}"
    return {inside: mask, outside: ~mask}


def _one_per_label(field: xr.DataArray) -> dict[str, xr.DataArray]:
    flags = flags_of(field)
    if set(flags) == {0, 1}:  # a mask stored as numbers keeps the order of a boolean one
        flags = {1: flags[1], 0: flags[0]}
    labels = flags or _labels_present(field)
    if len(labels) > _MOST_STRATA:
        raise NgdiagError(
            f"`by` has {len(labels):,} different labels, and at most {_MOST_STRATA:,} can be "
            "strata. Group them first, or make a mask with a comparison."
        )
    return {name: field == value for value, name in labels.items()}


def _labels_present(field: xr.DataArray) -> dict[Any, str]:
    if field.chunks is not None:
        raise NgdiagError(
            "The labels of a lazy field are unknown until it is computed. Pass by=field.compute(), "
            "give it CF flag_values and flag_meanings, or pass a dict of boolean masks."
        )
    labels = np.unique(field.values[field.notnull().values])
    if labels.dtype.kind != "f":
        return {x: str(x.astype(str) if isinstance(x, np.bytes_) else x) for x in labels}
    if not (np.isfinite(labels) & (labels == np.round(labels))).all():
        raise NgdiagError(
            "`by` holds fractions, which are not labels. Make a mask with a comparison, such as "
            "land_fraction > 0.5."
        )
    return {label: str(int(label)) for label in labels}


def onto_field(
    other: xr.DataArray, field: xr.DataArray, what: str, own_dims: Collection[Hashable] = ()
) -> xr.DataArray:
    """Put a mask, weights or the like on the grid of `field`, or raise. Never joins."""
    if field.name is not None:
        what = f"{what}, applied to {field.name!r},"
    for dim in set(other.dims) - set(field.dims):
        if dim in field.coords and field[dim].ndim == 0 and dim in other.indexes:
            other = _select_like(other, field[dim], what)
        elif dim not in own_dims:
            other = onto_faces(other, dim, field)
    extra = [dim for dim in other.dims if dim not in field.dims and dim not in own_dims]
    for dim in extra:
        if not _may_broadcast(dim, other, field):
            raise NgdiagError(
                f"{what} has the dimension {dim!r}, but the data have only "
                f"{listed(field.dims)}. Reduce, rename or interpolate it to the "
                "data's grid; on a staggered grid, profile each grid's variables separately."
            )
    return snap_to_grid(other, field, what)


def _select_like(other: xr.DataArray, label: xr.DataArray, what: str) -> xr.DataArray:
    """The data were selected at one level or lead time, so select the same one."""
    try:
        return other.sel({label.name: label.values}, drop=True)
    except KeyError:
        raise NgdiagError(
            f"{what} lacks the data's {label.name} = {label.values}. Select the one you mean."
        ) from None


def _may_broadcast(dim: Hashable, other: xr.DataArray, field: xr.DataArray) -> bool:
    """A static or surface field may gain a mask's lead times or levels, but not a second set."""
    if dim in candidates(other, MEMBER) or dim in candidates(other, HORIZONTAL):
        return False
    for role in (LEVEL, LEAD_TIME, TIME):
        if dim in candidates(other, role):
            return not candidates(field, role)
    return False
