"""Check that two fields share a grid, so that xarray never joins them silently."""

from typing import TypeVar

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

# Of a coordinate's largest magnitude: wide enough for float32 rounding.
RELATIVE_TOLERANCE = 1e-6
# Of its smallest step, so that a fine grid far from the origin cannot slip by a cell.
_STEP_TOLERANCE = 0.1


def same_coordinate(values: np.ndarray, reference: np.ndarray) -> bool:
    """Whether two coordinates agree, floating-point ones within rounding."""
    if values.shape != reference.shape:
        return False
    kinds = {values.dtype.kind, reference.dtype.kind}
    if "f" not in kinds or not kinds <= set("iuf") or not reference.size:
        return bool(np.array_equal(values, reference))
    reference = reference.astype(np.float64)
    tolerance = RELATIVE_TOLERANCE * np.abs(reference[np.isfinite(reference)]).max(initial=0.0)
    if reference.ndim == 1:
        steps = np.diff(reference)
        if steps.size and ((steps > 0).all() or (steps < 0).all()):
            tolerance = min(tolerance, _STEP_TOLERANCE * np.abs(steps).min())
    return bool(np.allclose(values, reference, rtol=0, atol=tolerance, equal_nan=True))


def snap_to_grid(other: Data, reference: xr.DataArray | xr.Dataset, what: str) -> Data:
    """Give `other` the labels of `reference`, or raise if it lies on another grid.

    Auxiliary coordinates such as 2-D latitudes are compared unless they are lazy.
    """
    remedy = "Select or regrid it so that both have the same points in the same order."
    for dim in set(other.dims) & set(reference.dims):
        if other.sizes[dim] != reference.sizes[dim]:
            raise NgdiagError(
                f"{what} has {other.sizes[dim]} points along {dim!r}, but the data have "
                f"{reference.sizes[dim]}. {remedy}"
            )
    snapped = {}
    for name in set(other.coords) & set(reference.coords):
        theirs, ours = other[name].variable, reference[name].variable
        is_auxiliary = name not in ours.dims
        if not ours.dims or set(theirs.dims) != set(ours.dims):
            continue
        if is_auxiliary and ours.dtype.kind != "f":
            continue  # valid times differ between ensembles that share a grid
        lazy = theirs.chunks is not None or ours.chunks is not None
        if not lazy and not same_coordinate(theirs.transpose(*ours.dims).values, ours.values):
            raise NgdiagError(f"{what} differs from the data in coordinate {name!r}. {remedy}")
        snapped[name] = ours
    return other.assign_coords(snapped)
