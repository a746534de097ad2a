"""Summaries of a diagnostic field over the horizontal, by stratum; of a flag field, shares."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.checks import check_alpha
from ngdiag._base.errors import NgdiagError, warn
from ngdiag._base.text import listed
from ngdiag._dask.planes import Dims, map_slabs, numeric_fields, reduced_dims
from ngdiag._kernels.grid.summaries import SUMMARIES, discovery_threshold, summaries_of
from ngdiag._profiles.strata import WHOLE_DOMAIN, Strata, named_masks, onto_field
from ngdiag._profiles.weights import Weights, check_weights, lookup, weights_for
from ngdiag._statistics.p_values import check_range, p_value_fields

CATEGORY = "category"
_SHARES = ("rejected", "significant")
_KEPT_ATTRS = (
    "long_name",
    "units",
    "statistic",
    "source_variable",
    "source_long_name",
    "source_units",
    "members",
)


def profile(
    data: Any, over: Dims, by: Strata | str | None, weights: Weights, alpha: float | None
) -> Any:
    """The profile of a DataArray, or of each field of a Dataset."""
    fields = _profiled_fields(data)
    masks = {} if by is None else named_masks(lookup(data, by) if isinstance(by, str) else by)
    tested: Any = ()
    if alpha is not None:
        check_alpha(alpha)
        tested = p_value_fields(data)
    profiles = {}
    for name, dims in reduced_dims(fields, over).items():
        field = fields[name]
        companions = [onto_field(m, field, f"The mask {label!r}") for label, m in masks.items()]
        if weights is not None:
            companions.append(weights_for(field, weights, data))
        options = {"weighted": weights is not None, "alpha": alpha, "tested": name in tested}
        result = _profile_field(field, dims, companions, [WHOLE_DOMAIN, *masks], options)
        profiles[name] = result.isel(stratum=0, drop=True) if by is None else result
    if isinstance(data, xr.DataArray):
        return profiles[data.name]
    return xr.Dataset(profiles, attrs=data.attrs)


def _has_categories(field: xr.DataArray) -> bool:
    """Whether it holds flags. Those of 0 and 1 count as numbers, since their mean is a share."""
    values = np.ravel(field.attrs.get("flag_values", [])).tolist()
    is_described = len(str(field.attrs.get("flag_meanings", "")).split()) == len(values)
    return is_described and field.dtype != bool and not set(values) <= {0, 1}


def _profiled_fields(data: xr.DataArray | xr.Dataset) -> dict[Any, xr.DataArray]:
    if isinstance(data, xr.DataArray):
        fields = {data.name: data} if data.dtype.kind in "biuf" else {}
    else:
        # Other flags than `kind` would each need a dimension of their own.
        fields = {
            name: field
            for name, field in numeric_fields(data).items()
            if "flag_values" not in field.attrs or field.attrs.get("statistic") == "kind"
        }
    if not fields:
        raise NgdiagError("There is no numeric field to profile. Diagnose the ensemble first.")
    added = {"summary", "stratum"} | {CATEGORY for f in fields.values() if _has_categories(f)}
    if taken := added & {*data.dims, *data.coords}:
        raise NgdiagError(
            f"These data already have a {max(taken)!r}. Profile the pointwise field, "
            "naming every dimension to summarise in `over`."
        )
    for field in fields.values():
        if field.dtype == bool and field.attrs.get("statistic") == "significant":
            warn(
                "A profile of `significant` counts untested points as not significant. For the "
                "share of tested points, profile the p-values with alpha=..."
            )
            break
    return fields


def _profile_field(
    field: xr.DataArray,
    dims: tuple[Hashable, ...],
    companions: list[xr.DataArray],
    strata: list[str],
    options: dict[str, Any],
) -> xr.DataArray:
    attrs = {key: field.attrs[key] for key in _KEPT_ATTRS if key in field.attrs}
    over = listed(dims)
    labels = {"stratum": strata}
    if _has_categories(field):
        flags = np.ravel(field.attrs["flag_values"])
        function = partial(_flag_shares, flags=flags, weighted=options["weighted"])
        labels[CATEGORY] = field.attrs["flag_meanings"].split()
        attrs |= {"units": "1", "comment": f"Each category's share of the points over {over}."}
    else:
        function = partial(_profile_slab, **options)
        labels["summary"] = [*SUMMARIES, *(() if options["alpha"] is None else _SHARES)]
        attrs["comment"] = f"Summaries over {over}."
    if options["tested"]:
        attrs["alpha"] = options["alpha"]
    sizes = {dim: len(each) for dim, each in labels.items()}
    result = map_slabs(function, field, dims, *companions, new_sizes=sizes)
    result.attrs = attrs
    # Object strings have a stable zarr format, unlike numpy's fixed-width ones.
    return result.assign_coords({dim: np.array(each, dtype=object) for dim, each in labels.items()})


def _by_stratum(
    values: np.ndarray, masks: Sequence[np.ndarray], weighted: bool
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """The finite values and their weights, first of the whole slab and then within each mask."""
    valid, weights = np.isfinite(values), None
    if weighted:
        masks, weights = masks[:-1], masks[-1].astype(np.float64, copy=False).ravel()
        check_weights(weights[valid])
        valid &= weights > 0
    for inside in (valid, *(valid & mask.ravel() for mask in masks)):
        points = slice(None) if inside.all() else np.flatnonzero(inside)
        yield values[points], None if weights is None else weights[points]


def _profile_slab(
    slab: np.ndarray, *masks: np.ndarray, weighted: bool, alpha: float | None, tested: bool
) -> np.ndarray:
    values = slab.astype(np.float64, copy=False).ravel()
    limits = [np.nan] * len(_SHARES) if alpha is not None else []
    if tested and alpha is not None:
        check_range(values)
        limits = [alpha, discovery_threshold(values, alpha)]
    rows = []
    for chosen, weights in _by_stratum(values, masks, weighted):
        shares = [_share_below(limit, chosen, weights) for limit in limits]
        rows.append(summaries_of(chosen, weights) + shares)
    return np.array(rows)


def _flag_shares(
    slab: np.ndarray, *masks: np.ndarray, flags: np.ndarray, weighted: bool
) -> np.ndarray:
    rows = []
    for chosen, weights in _by_stratum(slab.ravel(), masks, weighted):
        found = chosen == flags[:, None]
        if np.count_nonzero(found) < chosen.size:
            raise NgdiagError(
                f"This flag field holds {chosen[~found.any(axis=0)][0]}, which is not among its "
                "flag_values. Set such points to NaN or, if it is no flag field, drop_attrs()."
            )
        totals = np.count_nonzero(found, axis=1) if weights is None else found @ weights
        rows.append(totals / (totals.sum() or np.nan))
    return np.array(rows)


def _share_below(limit: float, values: np.ndarray, weights: np.ndarray | None) -> float:
    if np.isnan(limit) or not values.size:
        return np.nan
    return float(np.average(values <= limit, weights=weights))
