"""Maximum-entropy densities: fit them to given moments, and evaluate them."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._conventions.alignment import snap_to_grid
from ngdiag._dask.chunks import chunk_if_unread
from ngdiag._dask.mapping import apply_along
from ngdiag._kernels.maxent.solver import DEFAULT_SUPPORT, GAUSSIAN_ENTROPY, solve
from ngdiag._statistics.maxent import ORDER, checked_support, fit_outputs

_DENSITY_PARTS = ("mean", "std", "multipliers", "log_partition")


def _fit_moments(skewness: Any, excess_kurtosis: Any, support: float) -> tuple[np.ndarray, ...]:
    s, k = np.broadcast_arrays(skewness, excess_kurtosis)
    *density, entropy, status = solve(s.ravel(), k.ravel(), support)
    parts = (
        np.zeros(s.size),
        np.ones(s.size),
        *density,
        entropy,
        GAUSSIAN_ENTROPY - entropy,
        status,
    )
    return tuple(part.reshape(s.shape + part.shape[1:]) for part in parts)


def _labelled_pair(skewness: Any, excess_kurtosis: Any) -> tuple[xr.DataArray, xr.DataArray]:
    pair = (skewness, excess_kurtosis)
    if all(isinstance(item, xr.DataArray) for item in pair):
        excess_kurtosis = snap_to_grid(excess_kurtosis, skewness, "excess_kurtosis")
        return chunk_if_unread(skewness), chunk_if_unread(excess_kurtosis)
    like = next((item for item in pair if isinstance(item, xr.DataArray)), None)
    try:
        shape = np.broadcast_shapes(*map(np.shape, pair)) if like is None else like.shape
        first, second = (
            chunk_if_unread(item)
            if isinstance(item, xr.DataArray)
            else xr.DataArray(
                np.broadcast_to(np.asarray(item, np.float64), shape),
                dims=None if like is None else like.dims,
            )
            for item in pair
        )
    except ValueError as error:
        raise NgdiagError(
            f"skewness and excess_kurtosis must be numbers of matching shapes: {error}"
        ) from None
    return first, second


def fit_maxent(
    skewness: ArrayLike | xr.DataArray,
    excess_kurtosis: ArrayLike | xr.DataArray,
    *,
    support: float = DEFAULT_SUPPORT,
) -> xr.Dataset:
    """The maximum-entropy density with mean 0, variance 1 and the given shape.

    Parameters
    ----------
    skewness, excess_kurtosis
        Numbers, arrays or DataArrays, broadcast against each other. A density exists only where
        `excess_kurtosis > skewness**2 - 2`; elsewhere the status says why there is none.
    support
        The density lives on [-support, support].

    Returns
    -------
    The variables of `.ng.maxent()`, lazy if an input is.
    """
    outputs = fit_outputs(checked_support(support))
    inputs = [(moment, ()) for moment in _labelled_pair(skewness, excess_kurtosis)]
    axes, dtypes = [output.dims for output in outputs], [output.dtype for output in outputs]
    solver = partial(_fit_moments, support=float(support))
    parts = apply_along(solver, inputs, axes, dtypes, keep_attrs=True, output_sizes={"order": 4})
    for output, part in zip(outputs, parts, strict=True):
        part.attrs = {"long_name": output.long_name, "units": "1", **output.attrs}
    fit = xr.Dataset({output.name: part for output, part in zip(outputs, parts, strict=True)})
    return fit.assign_coords(order=list(ORDER[1]))


def select_fit(fit: xr.Dataset, variable: Hashable | None) -> xr.Dataset:
    """One variable's fit, under the unprefixed names."""
    names = [str(name) for name in fit.data_vars] if isinstance(fit, xr.Dataset) else []
    fitted = [name.removesuffix("_multipliers") for name in names if name.endswith("_multipliers")]
    if variable is None and "multipliers" not in names and fitted:
        if len(fitted) > 1:
            raise NgdiagError(f"This holds fits of {', '.join(fitted)}. Pick one with variable=.")
        variable = fitted[0]
    if variable is not None and fitted:
        if str(variable) not in fitted:
            raise unknown_name("variable", variable, fitted)
        parts = [part for part in (*_DENSITY_PARTS, "status") if f"{variable}_{part}" in names]
        fit, names = xr.Dataset({part: fit[f"{variable}_{part}"] for part in parts}), parts
    if not set(_DENSITY_PARTS) <= set(names) or "support" not in fit["multipliers"].attrs:
        raise NgdiagError(
            "Expected the Dataset that .ng.maxent() or fit_maxent() returns, with its attributes."
        )
    return fit


def _density(
    multipliers: Any, log_partition: Any, mean: Any, std: Any, x: Any, support: float
) -> np.ndarray:
    l1, l2, l3, l4 = np.moveaxis(multipliers, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):  # constant points are NaN
        standardised = (x - mean) / std
        u = np.clip(standardised, -support, support)
        exponent = u * (l1 + u * (l2 + u * (l3 + u * l4))) - log_partition
        return np.exp(exponent - np.where(np.abs(standardised) > support, math.inf, 0.0)) / std


def maxent_pdf(
    fit: xr.Dataset, x: ArrayLike | xr.DataArray, *, variable: Hashable | None = None
) -> xr.DataArray:
    """The fitted densities at the values `x`, in the data's own units. Lazy if the fit is.

    Parameters
    ----------
    fit
        The result of `.ng.maxent()` or `fit_maxent`.
    x
        A number; a 1-D array, which becomes the dimension `value`; or a DataArray, which is
        broadcast against the fit.
    variable
        Which variable's fit to take, if `fit` came from a Dataset with several.
    """
    fit = select_fit(fit, variable)
    if not isinstance(x, xr.DataArray):
        values = np.asarray(x, np.float64)
        if values.ndim > 1:
            raise NgdiagError("x has several dimensions: pass a DataArray that names them.")
        x = xr.DataArray(values, coords={"value": values}, dims=["value"] * values.ndim)
    multipliers, *others = (
        chunk_if_unread(fit[name]) for name in ("multipliers", "log_partition", "mean", "std")
    )
    if multipliers.chunks is not None:
        multipliers = multipliers.chunk(order=-1)
        # A fit's chunk is already large, so each takes only a few values.
        per_chunk = max(1, 2**22 // max(1, math.prod(multipliers.data.chunksize) // 4))
        x = x.chunk({dim: per_chunk for dim in x.dims if dim not in fit.dims})
    inputs = [(multipliers, ["order"]), *((a, []) for a in (*others, snap_to_grid(x, fit, "x")))]
    evaluate = partial(_density, support=float(multipliers.attrs["support"]))
    density = apply_along(evaluate, inputs, [[]], keep_attrs=True)
    units = fit["mean"].attrs.get("units", "1")
    density.attrs = {
        "long_name": "maximum-entropy density",
        "units": "1" if units == "1" else f"1/({units})",
    }
    return density.rename("density")
