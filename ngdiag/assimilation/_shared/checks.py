"""Turn arguments into flat float64 vectors, or say which argument and index is wrong."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ngdiag._base.errors import NgdiagError
from ngdiag._base.text import listed
from ngdiag._conventions.alignment import snap_to_grid

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


class OutsideDomain(NgdiagError):
    """A value at which the cost is not defined. A line search steps back from it."""


def first_index(bad: Mask) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))


def describe_first(name: str, values: Array, bad: Mask) -> str:
    """For example "xb[3] is -1 (the first of 2)"."""
    index, count = first_index(bad), np.count_nonzero(bad)
    place = f"{name}[{listed(index)}]" if index else name
    return f"{place} is {values[index]:g}" + (f" (the first of {count})" if count > 1 else "")


def require_finite(name: str, values: Array) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        raise OutsideDomain(f"{describe_first(name, values, ~finite)}; values must be finite.")


def require_positive(name: str, values: Array, lognormal: Mask) -> None:
    bad = lognormal & (values <= 0)
    if bad.any():
        raise OutsideDomain(
            f"{describe_first(name, values, bad)}, but a lognormal component must be positive. "
            "Correct the value, or treat that component as Gaussian."
        )


def as_floats(name: str, values: Any) -> Array:
    """A float64 copy, with NaN for masked values."""
    problem = f"{name} must be an array of real numbers, not this {type(values).__name__}."
    if values is None or isinstance(values, xr.Dataset):
        raise NgdiagError(problem)
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise NgdiagError(f"{problem} Its rows differ in length.") from error
    if array.dtype.kind not in "biuf":
        raise NgdiagError(problem)
    return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))


def as_finite(name: str, values: Any) -> Array:
    array = as_floats(name, values)
    require_finite(name, array)
    return array


def require_positive_number(name: str, value: float) -> None:
    if not (isinstance(value, int | float | np.number) and 0 < value < math.inf):
        raise NgdiagError(f"{name} must be a positive number, not {value!r}.")


class Flattened:
    """A state or a set of observations, of any shape, and what must be laid out like it."""

    def __init__(self, name: str, values: Any) -> None:
        self.name = name
        self._labelled = values if isinstance(values, xr.DataArray) else None
        self._array = np.atleast_1d(as_finite(name, values))
        self.shape, self.size = self._array.shape, self._array.size
        self.values = self._array.ravel()

    def aligned(self, name: str, other: Any) -> Any:
        """`other` with this field's dimensions last and in order, if both carry labels."""
        like = self._labelled
        if like is None or not isinstance(other, xr.DataArray):
            return other
        if not set(like.dims) <= set(other.dims):
            return other
        return snap_to_grid(other, like, name).transpose(..., *like.dims)

    def spread_over(self, name: str, other: Any) -> Any:
        """Like `aligned`, but a labelled `other` is repeated along the dimensions it lacks."""
        like = self._labelled
        if (
            like is not None
            and isinstance(other, xr.DataArray)
            and set(other.dims) < set(like.dims)
        ):
            other = snap_to_grid(other, like, name).broadcast_like(like)
        return self.aligned(name, other)

    def flattened(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        """One value for each of this field's."""
        if array.shape not in ((), self.shape, (self.size,)):
            raise NgdiagError(
                f"{name} has shape {array.shape}, but {self.name} has shape {self.shape}."
            )
        return np.broadcast_to(array.ravel(), self.size)

    def lognormal_mask(self, name: str, mask: Any) -> Mask:
        """The flat mask of lognormal components, which must be positive in this field."""
        flat = self.mask(name, mask)
        require_positive(self.name, self._array, flat.reshape(self.shape))
        return flat

    def mask(self, name: str, mask: Any) -> Mask:
        if mask is None:
            return np.zeros(self.size, dtype=bool)
        array = np.asarray(None if isinstance(mask, xr.Dataset) else self.aligned(name, mask))
        if array.dtype != bool and array.size:
            family = name.rpartition("_")[0]
            raise NgdiagError(
                f"{name} must be boolean, true at each such component of {self.name}, but "
                f"its type is {array.dtype}. From best_fit, pass the `{family}` variable."
            )
        return self.flattened(name, array).astype(bool)

    def restore(self, flat: Array, leading: str | None = None) -> Any:
        """Flat values, or rows of them along `leading`, in this field's shape and labels."""
        array = flat.reshape(flat.shape[:-1] + self.shape)
        like = self._labelled
        if like is None:
            return array
        dims = like.dims if leading is None else (leading, *like.dims)
        coords = {key: value for key, value in like.coords.items() if key != leading}
        array = array.reshape(flat.shape[:-1] + like.shape)
        return xr.DataArray(array, dims=dims, coords=coords, name=like.name, attrs=like.attrs)
