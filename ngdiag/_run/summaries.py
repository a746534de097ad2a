"""The fields made from stored statistics: significance, differences and profiles."""

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from ngdiag._conventions.dimensions import find_lead_dim, horizontal_dims
from ngdiag._conventions.model_variables import UNBALANCED_SUFFIX
from ngdiag._profiles.profiles import CATEGORY
from ngdiag._results.fields import DIFFERENCE, role_of, statistic_of
from ngdiag._results.reader import PROFILES, difference_group, ensemble_group
from ngdiag._run.config import RunConfig, Significance
from ngdiag._run.scheduling import LazyFields, merged
from ngdiag._significance.comparison import EXPERIMENT, compare
from ngdiag._statistics.definition import OutputRole
from ngdiag._statistics.registry import OUTPUTS, PLAIN

_AXES = {dim for output in OUTPUTS.values() for dim in output.dims}


def significance(ensemble: str, fields: xr.Dataset, settings: Significance) -> list[LazyFields]:
    """`<variable>_significant`, from each variable's calibrated p-value."""
    p_values = _where(fields, lambda field: statistic_of(field) == "p_value")
    found = p_values.ng.significant(alpha=settings.alpha, over=settings.over)
    names = {name: f"{field.attrs['source_variable']}_significant" for name, field in found.items()}
    return _by_variable(ensemble_group(ensemble), found.rename(names))


def differences(
    name: str, other: xr.Dataset, fields: xr.Dataset, reference: str
) -> list[LazyFields]:
    """The statistics of `other` minus those of `fields`, under the latter's names."""
    pair = {reference: _where(fields, _can_subtract), name: _where(other, _can_subtract)}
    statistics = {field.attrs["statistic"] for field in pair[name].values()}
    if not statistics:
        return []
    both = compare(pair, sorted(statistics)).sel({EXPERIMENT: name}, drop=True)
    shared = [key for key in map(str, pair[reference]) if key + DIFFERENCE in both]
    differences = both[[key + DIFFERENCE for key in shared]]
    differences = differences.rename({key + DIFFERENCE: key for key in shared})
    for key in shared:
        differences[key].attrs["statistic"] = fields[key].attrs["statistic"]
    return _by_variable(difference_group(name), differences)


def total_and_unbalanced(fields: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The fields of the variables that are diagnosed both whole and as their unbalanced part."""
    variables = {field.attrs.get("source_variable") for field in fields.values()}
    total = {name for name in variables if f"{name}{UNBALANCED_SUFFIX}" in variables}
    unbalanced = {f"{name}{UNBALANCED_SUFFIX}" for name in total}
    # An unbalanced variable is a perturbation, so its mean cannot be set against the total's.
    fields = _where(fields, lambda field: statistic_of(field) != "mean")
    return (
        _where(fields, lambda field: field.attrs.get("source_variable") in total),
        _where(fields, lambda field: field.attrs.get("source_variable") in unbalanced),
    )


def profiles(
    ensemble: str,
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
        has_tests = any(_role(field) is OutputRole.P_VALUE for field in numeric.values())
        profiles = numeric.ng.profile(**options, alpha=config.alpha if has_tests else None)
    for name, field in _where(fields, lambda f: _role(f) is OutputRole.CATEGORY).items():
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
    return _by_variable(ensemble_group(ensemble, PROFILES), profiles.assign(whole))


def _role(field: xr.DataArray) -> OutputRole:
    return role_of(statistic_of(field))


def _can_subtract(field: xr.DataArray) -> bool:
    is_value = _role(field) is OutputRole.VALUE and field.dtype.kind == "f"
    return is_value and statistic_of(field) in PLAIN


def _where(fields: xr.Dataset, test: Callable[[xr.DataArray], bool]) -> xr.Dataset:
    return fields[[name for name, field in fields.items() if test(field)]]


def _by_variable(group: str, fields: xr.Dataset) -> list[LazyFields]:
    names: dict[str, list] = {}
    for name, field in fields.items():
        names.setdefault(field.attrs["source_variable"], []).append(name)
    return [LazyFields(group, fields[each]) for each in names.values()]
