"""Broadcast scalars, arrays and DataArrays together, and label what comes back."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ngdiag._base.errors import NgdiagError
from ngdiag._dask.mapping import apply_along
from ngdiag.innovations._shared.names import result_attrs

Values = ArrayLike | xr.DataArray


def as_reals(name: str, values: Values) -> np.ndarray:
    """A float64 array in which masked values are NaN."""
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise NgdiagError(f"{name} must be a number or an array of numbers ({error}).") from error


def _label(name: str, values: np.ndarray, dims: tuple, shape: tuple) -> xr.DataArray:
    if not values.ndim:
        return xr.DataArray(values)
    try:
        return xr.DataArray(np.broadcast_to(values, shape), dims=dims)
    except ValueError as error:
        raise NgdiagError(
            f"{name} has shape {values.shape}, which does not fit the other inputs' "
            f"{dict(zip(dims, shape, strict=True))}. Make it a DataArray with named dimensions."
        ) from error


def aligned(**inputs: Values) -> dict[str, xr.DataArray]:
    """DataArrays on one grid. Plain arrays broadcast by position, as they do in numpy."""
    named = {name: value for name, value in inputs.items() if isinstance(value, xr.DataArray)}
    plain = {name: as_reals(name, value) for name, value in inputs.items() if name not in named}
    try:
        xr.align(*named.values(), join="exact", copy=False)
        sizes = {dim: size for array in named.values() for dim, size in array.sizes.items()}
        if not sizes:
            shape = np.broadcast_shapes(*(array.shape for array in plain.values()))
            sizes = {f"dim_{axis}": size for axis, size in enumerate(shape)}
    except ValueError as error:
        raise NgdiagError(
            f"The inputs must share their shapes and coordinates, or broadcast: {error}"
        ) from error
    for name, array in plain.items():
        named[name] = _label(name, array, tuple(sizes), tuple(sizes.values()))
    return {name: named[name] for name in inputs}


def _on_flat_arrays(function: Callable, inputs: tuple, outputs: tuple, *arrays: Any) -> Any:
    shaped = np.broadcast_arrays(*map(as_reals, inputs, arrays))
    with np.errstate(all="ignore"):
        results = function(**{name: a.flatten() for name, a in zip(inputs, shaped, strict=True)})
    values = tuple(results[name].reshape(shaped[0].shape) for name in outputs)
    return values if len(values) > 1 else values[0]


def pointwise(
    function: Callable[..., Mapping[str, np.ndarray]],
    inputs: Mapping[str, xr.DataArray],
    outputs: Sequence[str],
) -> xr.Dataset:
    """Call a function with each input by name, as 1-D float64. Lazy inputs give lazy results."""
    flat = partial(_on_flat_arrays, function, tuple(inputs), tuple(outputs))
    dtypes = [np.int8 if name == "status" else np.float64 for name in outputs]
    results = apply_along(flat, [(a, ()) for a in inputs.values()], [()] * len(outputs), dtypes)
    arrays = results if len(outputs) > 1 else (results,)
    taken = {*arrays[0].coords, *arrays[0].dims}
    dataset = xr.Dataset(coords=arrays[0].coords)
    for name, array in zip(outputs, arrays, strict=True):
        if name not in taken:
            dataset[name] = array.assign_attrs(result_attrs(name))
        elif name in inputs and name not in inputs[name].coords and inputs[name].dims == (name,):
            dataset.coords[name] = inputs[name].variable
        elif name not in inputs or not inputs[name].variable.equals(dataset[name].variable):
            raise NgdiagError(f"A coordinate named {name!r} would hide that result. Rename it.")
    return dataset


def is_single(result: xr.Dataset) -> bool:
    """Whether this answers one request, which raises if it fails, and not an array of them."""
    return all(not array.ndim and array.chunks is None for array in result.data_vars.values())


def numbers(inputs: Mapping[str, xr.DataArray]) -> dict[str, float]:
    """The inputs of a single request."""
    return {name: float(value) for name, value in inputs.items()}
