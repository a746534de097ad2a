"""What a stored result says: which variable, level, stratum and lead time is least Gaussian."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ngdiag._base.text import number
from ngdiag._conventions.coordinate_text import labelling, own_text, value_texts
from ngdiag._conventions.dimensions import (
    LEAD_TIME,
    LEVEL,
    find_lead_dim,
    find_level_dim,
    horizontal_dims,
)
from ngdiag._profiles.profiles import profile
from ngdiag._profiles.strata import WHOLE_DOMAIN
from ngdiag._results import evidence
from ngdiag._statistics.registry import STATISTICS

# Statistics that grow with non-Gaussianity. The first that a result holds ranks its variables.
MEASURES = {
    measure.statistic: measure.label
    for measure in sorted(
        (row.measure for row in STATISTICS.values() if row.measure), key=lambda m: m.preference
    )
}
# The mean over a handful of points is mostly noise, and would often come out on top.
MIN_POINTS = 30
UNNAMED = "the main ensemble"


class Finding(NamedTuple):
    """Where one variable is least Gaussian, among its significant planes if it has any.

    Texts are empty where there is no such dimension.
    """

    variable: str
    overall: float  # the measure's mean over all points, levels and lead times
    peak: float  # its largest mean over one level, stratum and lead time
    level: str
    lead_time: str
    stratum: str
    points: int
    significant: float  # the share of those points under false-discovery control, or NaN
    position: dict[Hashable, int]  # of the peak, for `isel`
    p_value: float  # the variable's smallest adjusted one in the field test, or NaN
    test: xr.Dataset | None  # the field test at the peak, if that is significant
    may_be_missed: bool  # no evidence in the sample, though a whole plane's mean would be

    @property
    def place(self) -> str:
        """Such as `850 hPa, +6 h, cloudy points`."""
        stratum = f"{self.stratum} points" if self.stratum not in ("", WHOLE_DOMAIN) else ""
        return ", ".join(filter(None, (self.level, self.lead_time, stratum)))


class LevelTable(NamedTuple):
    """One variable's mean, with a row for each level and a column for each lead time."""

    variable: str
    levels: list[str]
    lead_times: list[str]
    values: np.ndarray


def ensemble_name(result: xr.DataTree) -> str:
    """The name that the config gave, whose default would suggest a truth to compare with."""
    name = str(result.attrs.get("ensemble_name", "reference"))
    return UNNAMED if name == "reference" else name


def fields_of(group: xr.DataTree, statistic: str) -> dict[str, xr.DataArray]:
    """A group's fields of one statistic, by the variable they describe."""
    return {
        str(field.attrs.get("source_variable", name)): field
        for name, field in group.dataset.data_vars.items()
        if field.attrs.get("statistic") == statistic
    }


def _summarised(field: xr.DataArray) -> xr.DataArray:
    if horizontal_dims(field):
        return profile(field, None, None, None, None)
    summaries = xr.concat([field, field.notnull()], "summary", combine_attrs="override")
    return summaries.assign_coords(summary=["mean", "count"])


def profiles_of(result: xr.DataTree, statistic: str) -> dict[str, xr.DataArray]:
    """The profiles of one statistic, in memory: the stored ones, or else made from the fields."""
    stored = (
        fields_of(result.children["profiles"], statistic) if "profiles" in result.children else {}
    )
    return {
        variable: (stored[variable] if variable in stored else _summarised(field)).compute()
        for variable, field in fields_of(result, statistic).items()
    }


def whole_domain(summaries: xr.DataArray) -> xr.DataArray:
    """A profile without its strata."""
    return summaries.isel(stratum=0, drop=True) if "stratum" in summaries.dims else summaries


def pooled_mean(
    summaries: xr.DataArray, keep: tuple[Hashable | None, ...] = (), summary: str = "mean"
) -> xr.DataArray:
    """A mean or a share over all dimensions but `keep`, each part counting by its points."""
    mean, count = (summaries.sel(summary=name, drop=True) for name in (summary, "count"))
    over = [dim for dim in mean.dims if dim not in keep]
    total = count.sum(over)
    pooled = (mean * count).sum(over) / total.where(total > 0)
    return pooled.assign_attrs(summaries.attrs).rename(summaries.name)


class Findings:
    """The ranking of a result's variables, and the tables behind it.

    `statistic` is None, and the lists are empty, if the result holds none of `MEASURES`.
    `evidence` is None if it has no field test, and `evident` ranks the variables that fail it.
    """

    def __init__(self, result: xr.DataTree) -> None:
        self.statistic = next((name for name in MEASURES if fields_of(result, name)), None)
        self.measure = MEASURES.get(self.statistic or "", "")
        self.profiles = profiles_of(result, self.statistic) if self.statistic else {}
        stored = result.children.get("profiles")
        p_values = {} if stored is None else fields_of(stored, "p_value")
        self.evidence = evidence.evidence_of(result)
        found = {
            name: _finding(name, summaries, p_values.get(name), (self.evidence or {}).get(name))
            for name, summaries in self.profiles.items()
        }
        ranking = sorted(filter(None, found.values()), key=lambda finding: -finding.peak)
        self.evident = [finding for finding in ranking if finding.p_value <= evidence.ALPHA]
        self.ranking = self.evident + [f for f in ranking if not f.p_value <= evidence.ALPHA]
        self.undefined = [name for name, finding in found.items() if finding is None]
        self.tables = [_table(name, summaries) for name, summaries in self.profiles.items()]

    def headline(self) -> str:
        """The first of the ranking, in one sentence."""
        if self.statistic is None:
            return "No variable is ranked: add k2 to the statistics for that."
        if not self.ranking:
            return f"No point has a {self.measure}: all are constant or have too few members."
        worst = self.ranking[0]
        place = f" at {worst.place}" if worst.place else ""
        value = f"mean {self.measure} {number(worst.peak)}"
        return f"Least Gaussian: {worst.variable}{place}, with {value}."


def _finding(
    variable: str,
    summaries: xr.DataArray,
    p_values: xr.DataArray | None,
    tested: evidence.Evidence | None,
) -> Finding | None:
    # A test that spans all times cannot single one of them out.
    kept = summaries.dims if tested is None else tested.planes["points"].dims
    pooled = [str(dim) for dim in summaries.dims if dim not in (*kept, "summary")]
    mean = pooled_mean(summaries, kept)
    count = summaries.sel(summary="count", drop=True).sum(pooled)
    candidates = count.variable
    is_located = tested is not None and bool(tested.significant.any())
    if tested is not None and is_located:
        candidates = candidates.where(tested.significant, 0)
    eligible = mean.where(candidates >= min(MIN_POINTS, float(candidates.values.max(initial=0))))
    if eligible.isnull().all():
        return None
    indices = np.unravel_index(np.nanargmax(eligible.values), eligible.shape)
    position = dict(zip(mean.dims, map(int, indices), strict=True))
    texts = {dim: value_texts(labelling(mean, dim))[index] for dim, index in position.items()}
    level, stratum = texts.pop(find_level_dim(mean), ""), texts.pop("stratum", "")
    spans = f"pooled over {' and '.join(pooled)}" if pooled else own_text(mean, LEAD_TIME)
    significant = np.nan
    if p_values is not None and "significant" in p_values["summary"].values:
        significant = float(pooled_mean(p_values, kept, "significant").isel(position))
    p_value, test, may_be_missed = np.nan, None, False
    if tested is not None:
        p_value, planes = tested.p_value, tested.planes
        test = planes.isel(position, missing_dims="ignore") if is_located else None
        is_sample = count.variable > planes["points"].variable
        is_higher = eligible.variable > planes["null_limit"].variable
        may_be_missed = p_value > evidence.ALPHA and bool((is_sample & is_higher).any())
    return Finding(
        variable,
        float(pooled_mean(whole_domain(summaries))),
        float(mean.isel(position)),
        level or own_text(mean, LEVEL),
        # The lead time, after the start time if there are several.
        " ".join(filter(None, (*texts.values(), spans))),
        stratum,
        int(count.isel(position)),
        significant,
        position,
        p_value,
        test,
        may_be_missed,
    )


def _table(variable: str, summaries: xr.DataArray) -> LevelTable:
    dims = (find_level_dim(summaries), find_lead_dim(summaries))
    mean = pooled_mean(whole_domain(summaries), dims).transpose(*filter(None, dims))
    levels, lead_times = (value_texts(labelling(mean, dim)) if dim else ["all"] for dim in dims)
    return LevelTable(
        variable, levels, lead_times, mean.values.reshape(len(levels), len(lead_times))
    )
