"""Which figures a stored result allows, for the report."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ngdiag._conventions.dimensions import find_lead_dim, find_level_dim, horizontal_dims
from ngdiag._conventions.model_variables import UNBALANCED_SUFFIX
from ngdiag._report.html.page import Panel
from ngdiag._results.findings import (
    Findings,
    ensemble_name,
    fields_of,
    pooled_mean,
    profiles_of,
    whole_domain,
)
from ngdiag._significance.comparison import EXPERIMENT
from ngdiag._significance.point_tests import significant
from ngdiag._statistics.definition import OutputRole
from ngdiag._statistics.registry import STATISTICS
from ngdiag.plot import _colours, _inputs, _style
from ngdiag.plot._maps import field_map, level_lead_time
from ngdiag.plot._profiles import profile
from ngdiag.plot._shapes import skew_kurt_plane

_CONTROL_VARIABLES = ("vorticity", "divergence")
# Parameters and bookkeeping, which say little as a picture. The table of contents lists them.
_NOT_DRAWN = (
    "significant",
    *(
        output.name
        for row in STATISTICS.values()
        for output in row.outputs
        if output.role is OutputRole.PARAMETER
    ),
)
_ORDER = ("z_skewness", "z_kurtosis", "skewness", "excess_kurtosis", "p_value", "mean", "std")
_IN_OWN_UNITS = ("mean", "std")
_MOST_CELLS = 700
_LOG_AXIS_FROM = 40


def is_control(variable: str) -> bool:
    return variable in _CONTROL_VARIABLES or variable.endswith(UNBALANCED_SUFFIX)


def _is_informative(field: xr.DataArray) -> bool:
    """An unbalanced variable is a perturbation, whose mean is rounding noise."""
    return _style.statistic_of(field) != "mean" or not _style.variable_of(field).endswith(
        UNBALANCED_SUFFIX
    )


def _averaged(summaries: xr.DataArray, *keep: Hashable | None) -> xr.DataArray:
    """The mean, pooled over all dimensions but the one it is drawn along and `keep`."""
    along = find_level_dim(summaries) or find_lead_dim(summaries)
    summaries = summaries if "stratum" in keep else whole_domain(summaries)
    return pooled_mean(summaries, (along, *keep)).assign_coords(summary="mean")


def _has_axis(summaries: xr.DataArray) -> bool:
    return bool(find_level_dim(summaries) or find_lead_dim(summaries))


def _draw_profile(lines: xr.DataArray | xr.Dataset, alpha: float, ax: Axes) -> Axes:
    profile(lines, ax=ax, alpha=alpha)
    arrays = list(lines.values()) if isinstance(lines, xr.Dataset) else [lines]
    arrays = [array for array in arrays if _style.statistic_of(array) in ("k2", "mean_k2")]
    if any((array > _LOG_AXIS_FROM).any() for array in arrays):
        upright = any(map(find_level_dim, arrays))
        (ax.set_xscale if upright else ax.set_yscale)("log")
        _colours.label_plainly(ax.xaxis if upright else ax.yaxis)
    return ax


def _thinned(field: xr.DataArray) -> xr.DataArray:
    """No more cells than the picture has pixels."""
    dims = horizontal_dims(field)
    steps = {dim: -(-field.sizes[dim] // _MOST_CELLS) for dim in dims if len(dims) > 1}
    field = field.assign_coords({dim: field[dim] for dim in steps})  # cells keep their numbers
    return field.isel({dim: slice(None, None, step) for dim, step in steps.items()})


class Panels:
    """The panels of each part of the report. A part that the result lacks has none."""

    def __init__(self, result: xr.DataTree, findings: Findings, alpha: float) -> None:
        self.result, self.findings, self.alpha = result, findings, alpha
        self.fields = list(filter(_is_informative, result.dataset.data_vars.values()))
        held = set(map(_style.statistic_of, self.fields)) - {""}
        self.statistics = [
            s
            for s in dict.fromkeys([findings.statistic, *_ORDER, *sorted(held)])
            if s and s in held
        ]
        quantities = {_style.statistic_of(f) for f in self.fields if f.dtype.kind == "f"}
        drawn = [s for s in self.statistics if s in quantities and s not in _NOT_DRAWN]
        self.profiles = {statistic: profiles_of(result, statistic) for statistic in drawn}
        self.positions = {finding.variable: finding.position for finding in findings.ranking}
        described = (f.attrs.get("source_variable") for f in self.fields if "mask" not in f.attrs)
        self.variables = list(dict.fromkeys([*self.positions, *filter(None, described)]))

    def profile(self, lines: xr.DataArray | xr.Dataset | dict[str, xr.DataArray]) -> Panel:
        return partial(
            _draw_profile, xr.Dataset(lines) if isinstance(lines, dict) else lines, self.alpha
        )

    def _slice(self, field: xr.DataArray, variable: str | None) -> xr.DataArray:
        """The level and time of the variable's peak; failing that the middle and the last."""
        peak = self.positions.get(variable or next(iter(self.positions), ""), {})
        if len(self.variables) > 1:  # these may belong to another variable
            field = field.drop_vars(
                [name for name, c in field.coords.items() if not c.ndim and name != EXPERIMENT]
            )
        level, horizontal = find_level_dim(field), horizontal_dims(field)
        if level is not None:  # so that the title can name a level that has only its index
            field = field.assign_coords({level: field[level]})
        usual = {dim: size // 2 if dim == level else -1 for dim, size in field.sizes.items()}
        return field.isel({d: peak.get(d, usual[d]) for d in field.dims if d not in horizontal})

    def _map(self, field: xr.DataArray, variable: str | None, **options: Any) -> Iterator[Panel]:
        if horizontal_dims(field):  # if it cannot be drawn, the page says why
            yield partial(
                field_map, _thinned(self._slice(field, variable)), alpha=self.alpha, **options
            )

    def also_averaged(self) -> str:
        """A sentence on the dimensions that no line of a profile shows, if there are any."""
        dims = {
            str(dim)
            for summaries in self.findings.profiles.values()
            for dim, size in summaries.sizes.items()
            if size > 1
            and dim
            not in ("summary", "stratum", find_level_dim(summaries), find_lead_dim(summaries))
        }
        return f" Means are also taken over {', '.join(sorted(dims))}." if dims else ""

    def overview(self, control: bool) -> Iterator[Panel]:
        """Model or control variables side by side, one panel for each unitless statistic."""
        for statistic, profiles in self.profiles.items():
            chosen = {name: p for name, p in profiles.items() if is_control(name) == control}
            if statistic in _IN_OWN_UNITS or not any(map(_has_axis, chosen.values())):
                continue
            summaries = ["mean"]
            if "p_value" in statistic:  # the mean of p-values means little
                held = next(iter(chosen.values()))["summary"].values
                summaries = [name for name in ("rejected", "significant") if name in held]
            # Beside variables with levels, a surface field is one value, over all its lead times.
            find = find_level_dim if any(map(find_level_dim, chosen.values())) else find_lead_dim
            for summary in summaries:
                lines = {
                    n: pooled_mean(whole_domain(p), (find(p),), summary) for n, p in chosen.items()
                }
                yield self.profile(
                    {n: line.assign_coords(summary=summary) for n, line in lines.items()}
                )

    def evolution(self, variable: str) -> Iterator[Panel]:
        """One variable by level, lead time and stratum, with its mean and spread."""
        summaries = self.findings.profiles.get(variable)
        if summaries is not None and _has_axis(summaries):
            level, lead = find_level_dim(summaries), find_lead_dim(summaries)
            strata = (
                summaries.isel(stratum=slice(1, None))
                if summaries.sizes.get("stratum", 0) > 1
                else summaries
            )
            for first in range(0, strata.sizes.get("stratum", 1), 4):
                some = strata.isel(stratum=slice(first, first + 4), missing_dims="ignore")
                yield self.profile(_averaged(some, lead, "stratum"))
            if level and lead and min(summaries.sizes[level], summaries.sizes[lead]) > 1:
                yield partial(level_lead_time, _averaged(summaries, lead), alpha=self.alpha)
        for statistic in ("mean", "std"):
            own = self.profiles.get(statistic, {}).get(variable)
            if own is not None and _has_axis(own) and _is_informative(own):
                yield self.profile(_averaged(own, find_lead_dim(own)))

    def shares(self, variable: str) -> Iterator[Panel]:
        """The stored profiles of a variable's flags, such as `kind`, over all its lead times."""
        stored = self.result.children.get("profiles")
        for field in () if stored is None else stored.dataset.data_vars.values():
            category = _inputs.category_dim(field)
            if category and _style.variable_of(field) == variable and _has_axis(field):
                kept = (find_level_dim(field) or find_lead_dim(field), category)
                shares = whole_domain(field)
                over = [dim for dim in shares.dims if dim not in kept]
                yield self.profile(shares.mean(over, keep_attrs=True))

    def maps(self, variable: str) -> Iterator[Panel]:
        """Each of a variable's fields at its peak, and its shapes there."""
        mine = (f for f in self.fields if f.attrs.get("source_variable") == variable)
        fields = {_style.statistic_of(field): field for field in mine}
        own = {statistic: fields[statistic] for statistic in self.statistics if statistic in fields}
        # K² with its dots says what the p-value would.
        hidden = (*_NOT_DRAWN, "p_value") if "k2" in own else _NOT_DRAWN
        for statistic, field in own.items():
            is_status = statistic.endswith("status")  # zero throughout means that all is well
            if statistic in hidden or (is_status and not self._slice(field, variable).any()):
                continue
            tested = statistic == self.findings.statistic and horizontal_dims(field)
            yield from self._map(
                field, variable, significant=self._significant(own, variable) if tested else None
            )
        if {"skewness", "excess_kurtosis"} <= own.keys():
            shape = xr.Dataset({name: own[name] for name in ("skewness", "excess_kurtosis")})
            if horizontal_dims(own["skewness"]):
                shape = shape.map(self._slice, args=(variable,), keep_attrs=True)
            yield partial(skew_kurt_plane, shape, alpha=self.alpha)

    def _significant(self, own: dict[str, xr.DataArray], variable: str) -> xr.DataArray | None:
        """The stored decision, or else false-discovery control over the slice that is shown."""
        if "significant" in own:
            return _thinned(self._slice(own["significant"], variable))
        if "p_value" in own:
            p_values = self._slice(own["p_value"], variable).compute()
            return _thinned(significant(p_values, self.alpha, None))
        return None

    def masks(self) -> Iterator[Panel]:
        for field in self.fields:
            if "mask" in field.attrs:
                named = field.assign_attrs(
                    source_variable=f"{field.attrs['mask']} mask", statistic=""
                )
                yield from self._map(named, None)

    def unbalanced(self) -> Iterator[Panel]:
        """Each variable against its unbalanced part."""
        profiles = self.findings.profiles
        for variable, total in profiles.items():
            part = profiles.get(variable + UNBALANCED_SUFFIX)
            if part is not None and _has_axis(total):
                yield self.profile(_side_by_side({"total": total, "unbalanced": part}))

    def _ensembles(self) -> dict[str, xr.DataTree]:
        others = self.result.children.get("ensembles")
        own = ensemble_name(self.result)
        return {} if others is None else {own: self.result, **others.children}

    def compared_profiles(self) -> Iterator[Panel]:
        statistic = self.findings.statistic or ""
        profiles = {name: profiles_of(tree, statistic) for name, tree in self._ensembles().items()}
        for variable in self.variables:
            found = {name: own[variable] for name, own in profiles.items() if variable in own}
            if len(found) > 1 and all(map(_has_axis, found.values())):
                yield self.profile(_side_by_side(found, by_time=len(found) < 5))

    def compared_maps(self, name: str) -> Iterator[Panel]:
        """Another ensemble's measure on the reference's scale, and the differences from it."""
        statistic, other = self.findings.statistic or "", self._ensembles().get(name)
        for variable in self.variables:
            ours = fields_of(self.result, statistic).get(variable)
            theirs = None if other is None else fields_of(other, statistic).get(variable)
            if ours is not None and theirs is not None and horizontal_dims(ours):
                values = _thinned(self._slice(ours, variable)).values
                scale = {"norm": _colours.continuous(values, statistic, {})["norm"]}
                yield from self._map(theirs.assign_coords({EXPERIMENT: name}), variable, **scale)
            differences = self.result[f"differences/{name}"].dataset.data_vars.values()
            for field in filter(_is_informative, differences):
                kind = _style.statistic_of(field).removesuffix("_difference")
                if field.attrs.get("source_variable") == variable and kind in (statistic, "mean"):
                    yield from self._map(
                        field.assign_attrs(statistic=f"{kind}_difference"), variable
                    )


def _side_by_side(profiles: dict[str, xr.DataArray], by_time: bool = False) -> xr.DataArray:
    lines = [_averaged(p, find_lead_dim(p) if by_time else None) for p in profiles.values()]
    stacked = xr.concat(lines, EXPERIMENT, coords="minimal", compat="override", join="override")
    return stacked.assign_coords({EXPERIMENT: np.array(list(profiles), object)})
