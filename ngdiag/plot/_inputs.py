"""Pick what to draw from a DataArray, a Dataset or a group of a result, and what it is held to."""

from collections.abc import Hashable
from statistics import NormalDist

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._base.text import listed
from ngdiag._kernels.moments.sample import MIN_FOR_TESTS
from ngdiag._kernels.normality import null
from ngdiag._profiles.profiles import profile
from ngdiag._results.fields import category_dim, statistic_of
from ngdiag._significance.resampling import is_evidence
from ngdiag.plot._style import quantity

Drawable = xr.DataArray | xr.Dataset | xr.DataTree

SHARES = {
    "rejected": "share of points rejected",
    "significant": "share of points significant",
    "share": "share of points",
    "count": "number of points",
}
_PREFIXES = {"p05": "5th percentile of", "p95": "95th percentile of", "range": "range of"}
_BAND = ("null_low", "null_high", "p_value_adjusted")
LOCATIONS = ("mean", "median", "p05", "p95")


def fields(data: Drawable, statistic: str | None) -> list[xr.DataArray]:
    """The fields of one statistic: the one named, else the only one, else K²."""
    if not isinstance(data, Drawable):
        raise NgdiagError(f"Pass an xarray DataArray or Dataset, not a {type(data).__name__}.")
    data = data.dataset if isinstance(data, xr.DataTree) else data
    arrays = [data] if isinstance(data, xr.DataArray) else list(data.data_vars.values())
    held = list(dict.fromkeys(map(statistic_of, arrays)))
    if not held:
        raise NgdiagError("There is no variable to draw. Pass a diagnosed field.")
    named = list(filter(None, held))
    if statistic is None and len(held) > 1 and "k2" not in held:
        raise NgdiagError(f"Choose what to draw with statistic=, from: {listed(named)}.")
    chosen = statistic or (held[0] if len(held) == 1 else "k2")
    if chosen not in held:
        raise unknown_name("statistic", chosen, named)
    return [array for array in arrays if statistic_of(array) == chosen]


def is_field_test(data: Drawable, statistic: str | None) -> bool:
    """Whether the means of a field test are to be drawn."""
    is_group = isinstance(data, xr.Dataset | xr.DataTree) and statistic in (None, "k2", "mean_k2")
    return is_group and "mean_k2" in map(statistic_of, data.data_vars.values())


def with_bands(data: Drawable) -> list[xr.DataArray]:
    """A field test's means, each with the coordinates `null_low`, `null_high` and `significant`."""
    arrays = []
    for mean in fields(data, "mean_k2"):
        prefix = str(mean.name).removesuffix("mean_k2")
        own = {name: data[prefix + name] for name in _BAND if prefix + name in data.data_vars}
        if len(own) == len(_BAND):
            own["significant"] = is_evidence(own.pop("p_value_adjusted"))
            mean = mean.assign_coords({name: array.variable for name, array in own.items()})
        arrays.append(mean.assign_coords(summary="mean").assign_attrs(statistic="k2"))
    return arrays


def one_field(data: Drawable, statistic: str | None = None) -> xr.DataArray:
    first, *others = found = fields(data, statistic)
    if others:
        raise NgdiagError(
            f"This figure shows one variable. Select one of {', '.join(str(f.name) for f in found)}"
            f", as in data[{first.name!r}]."
        )
    return first


def as_profile(field: xr.DataArray) -> xr.DataArray:
    """A profile as it is; of a pointwise field, its profile."""
    if "summary" not in field.coords and not category_dim(field):
        field = profile(field, None, None, None, None)
    return field.assign_coords(summary="share") if category_dim(field) else field


def pick_summary(profiled: xr.DataArray, summary: str | None) -> xr.DataArray:
    """One summary, by default the mean or the one that is already selected."""
    held = np.ravel(profiled["summary"].values).tolist()
    chosen = summary or (held[0] if len(held) == 1 else "mean")
    if chosen not in held:
        raise unknown_name("summary", chosen, held)
    return profiled.sel(summary=chosen) if "summary" in profiled.dims else profiled


def summary_label(array: xr.DataArray) -> str:
    summary = str(array["summary"].item())
    if summary == "mean" and statistic_of(array) == "mean":
        return quantity(array)
    return SHARES.get(summary) or f"{_PREFIXES.get(summary, summary)} {quantity(array)}"


def only_dims(array: xr.DataArray, wanted: tuple[Hashable, ...], figure: str) -> xr.DataArray:
    """The array on exactly these dimensions, in memory."""
    single = [dim for dim, size in array.sizes.items() if size == 1 and dim not in wanted]
    array = array.squeeze(single)
    if others := [dim for dim in array.dims if dim not in wanted]:
        example = ", ".join(f"{dim}=0" for dim in others)
        raise NgdiagError(
            f"{figure} cannot show {listed(others)}. Select first, as in .isel({example})."
        )
    if array.size == 0:
        raise NgdiagError("The selection is empty, so there is nothing to draw.")
    return array.transpose(*wanted).compute()


def member_count(array: xr.DataArray) -> int | None:
    count = array.attrs.get("members")
    return int(count) if count is not None and count >= MIN_FOR_TESTS else None


def gaussian_mean(array: xr.DataArray) -> float | None:
    """The statistic's expectation for Gaussian members (for K², within 0.07 at any count)."""
    statistic, count = statistic_of(array), member_count(array)
    if statistic == "excess_kurtosis" and count:
        return -6 / (count + 1)
    return {"k2": 2.0, "z_skewness": 0.0, "z_kurtosis": 0.0, "skewness": 0.0}.get(statistic)


def critical_values(array: xr.DataArray, alpha: float) -> list[float]:
    """Where the test at one point begins to reject."""
    statistic, count = statistic_of(array), member_count(array)
    if statistic in ("k2", "anderson") and count:
        return [null.critical_value(statistic, count, alpha)]
    if statistic in ("z_skewness", "z_kurtosis"):
        return [sign * NormalDist().inv_cdf(alpha / 2) for sign in (1, -1)]
    return []


def critical_label(alpha: float) -> str:
    return f"critical value ({100 * alpha:g}%)"
