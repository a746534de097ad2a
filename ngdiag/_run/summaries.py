"""The fields made from stored statistics: significance, differences and profiles."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._conventions.dimensions import find_lead_dim, horizontal_dims
from ngdiag._conventions.model_variables import UNBALANCED_SUFFIX
from ngdiag._profiles.profiles import CATEGORY
from ngdiag._run.config import RunConfig, Significance
from ngdiag._run.scheduling import LazyFields, merged
from ngdiag._significance.comparison import EXPERIMENT, compare
from ngdiag._statistics.registry import PLAIN, STATISTICS

_AXES = {
    output.axis[0]
    for statistic in STATISTICS.values()
    for output in statistic.outputs
    if output.axis
}


def significance(group: str, fields: xr.Dataset, settings: Significance) -> list[LazyFields]:
    """`<variable>_significant`, from each variable's calibrated p-value."""
    p_values = _where(fields, lambda field: field.attrs.get("statistic") == "p_value")
    found = p_values.ng.significant(alpha=settings.alpha, over=settings.over)
    names = {name: f"{field.attrs['source_variable']}_significant" for name, field in found.items()}
    return _by_variable(group, found.rename(names))


def differences(
    name: str, other: xr.Dataset, fields: xr.Dataset, reference: str
) -> list[LazyFields]:
    """The statistics of `other` minus those of `fields`, under the latter's names."""
    pair = {reference: _where(fields, _can_subtract), name: _where(other, _can_subtract)}
    statistics = {field.attrs["statistic"] for field in pair[name].values()}
    if not statistics:
        return []
    both = compare(pair, sorted(statistics)).sel({EXPERIMENT: name}, drop=True)
    shared = [str(key) for key in pair[reference] if f"{key}_difference" in both]
    differences = both[[f"{key}_difference" for key in shared]]
    differences = differences.rename({f"{key}_difference": key for key in shared})
    for key in shared:
        differences[key].attrs["statistic"] = fields[key].attrs["statistic"]
    return _by_variable(f"differences/{name}", differences)


def total_and_unbalanced(fields: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The fields of the variables that are diagnosed both whole and as their unbalanced part."""
    variables = {field.attrs.get("source_variable") for field in fields.values()}
    total = {name for name in variables if f"{name}{UNBALANCED_SUFFIX}" in variables}
    unbalanced = {f"{name}{UNBALANCED_SUFFIX}" for name in total}
    # An unbalanced variable is a perturbation, so its mean cannot be set against the total's.
    fields = _where(fields, lambda field: field.attrs.get("statistic") != "mean")
    return (
        _where(fields, lambda field: field.attrs.get("source_variable") in total),
        _where(fields, lambda field: field.attrs.get("source_variable") in unbalanced),
    )


def profiles(
    group: str,
    fields: xr.Dataset,
    strata: Mapping[str, xr.DataArray],
    weights: xr.DataArray | str | None,
    config: RunConfig,
) -> list[LazyFields]:
    """The profiles of a group's numeric fields, and of flags such as `kind`."""
    assert config.profiles is not None
    numeric = _where(fields, lambda field: field.dtype.kind == "f" and _AXES.isdisjoint(field.dims))
    over, profiles = config.profiles.over, xr.Dataset()
    options: dict[str, Any] = {"over": over, "by": strata or None, "weights": weights}
    if numeric.data_vars and (over or any(map(horizontal_dims, numeric.values()))):
        has_tests = any("p_value" in field.attrs["statistic"] for field in numeric.values())
        profiles = numeric.ng.profile(**options, alpha=config.alpha if has_tests else None)
    for name, field in _where(fields, _is_classification).items():
        if set(over or horizontal_dims(field)) & set(field.dims):
            own = [dim for dim in over if dim in field.dims] if over else None
            shares = field.ng.profile(**options | {"over": own})
            statistic = field.attrs["statistic"]
            # Each statistic has categories of its own.
            renamed = {} if statistic == "kind" else {CATEGORY: f"{statistic}_{CATEGORY}"}
            profiles = merged([profiles, shares.rename(renamed).to_dataset(name=name)])
    # A chunk for each level would mean a file for every few numbers.
    whole = {
        name: field.variable.chunk({dim: -1 for dim in field.dims if dim != find_lead_dim(field)})
        for name, field in profiles.items()
    }
    return _by_variable(f"{group}/profiles".removeprefix("/"), profiles.assign(whole))


def _is_classification(field: xr.DataArray) -> bool:
    is_status = str(field.attrs.get("statistic", "status")).endswith("status")
    return not is_status and np.size(field.attrs.get("flag_values", ())) > 2


def _can_subtract(field: xr.DataArray) -> bool:
    statistic = field.attrs.get("statistic")
    return statistic in PLAIN and field.dtype.kind == "f" and "p_value" not in statistic


def _where(fields: xr.Dataset, test: Callable[[xr.DataArray], bool]) -> xr.Dataset:
    return fields[[name for name, field in fields.items() if test(field)]]


def _by_variable(group: str, fields: xr.Dataset) -> list[LazyFields]:
    names: dict[str, list] = {}
    for name, field in fields.items():
        names.setdefault(field.attrs["source_variable"], []).append(name)
    return [LazyFields(group, fields[each]) for each in names.values()]
