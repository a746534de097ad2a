"""Where each variable of a result is least Gaussian, and whether that is more than chance."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ngdiag._conventions.coordinate_text import labelling, own_text, value_texts
from ngdiag._conventions.dimensions import LEAD_TIME, LEVEL, find_level_dim
from ngdiag._profiles.strata import WHOLE_DOMAIN
from ngdiag._results.fields import pooled_mean, whole_domain
from ngdiag._results.reader import Result
from ngdiag._significance.resampling import is_evidence

# The mean over a handful of points is mostly noise, and would often come out on top.
MIN_POINTS = 30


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
    discovered: float  # the share of those points under false-discovery control, or NaN
    position: dict[Hashable, int]  # of the peak, for `isel`
    p_value: float = np.nan  # the variable's smallest adjusted one in the field test
    is_significant: bool | None = None  # None if it was not tested
    test: dict[str, float] | None = None  # the field test at the peak, if that is significant
    may_be_missed: bool = False  # no evidence in the sample, though a whole plane's mean would be

    @property
    def place(self) -> str:
        """Such as `850 hPa, +6 h, cloudy points`."""
        stratum = f"{self.stratum} points" if self.stratum not in ("", WHOLE_DOMAIN) else ""
        return ", ".join(filter(None, (self.level, self.lead_time, stratum)))

    @property
    def has_peak(self) -> bool:
        """A peak that the field test puts down to chance would only mislead."""
        return self.is_significant is not False


def ranking_of(result: Result) -> list[Finding]:
    """The significant variables first, and each part by its peak. One without values is absent."""
    found = filter(None, (_finding(result, variable) for variable in result.measured))
    return sorted(found, key=lambda finding: (not finding.is_significant, -finding.peak))


def smallest_p_value(test: xr.Dataset) -> float:
    """Adjusted, of a variable's planes and of its whole; NaN if no point could be tested."""
    each = np.append(test["p_value_adjusted"].values, test["overall_p_value_adjusted"].values)
    return float(np.fmin.reduce(each))


def _finding(result: Result, variable: str) -> Finding | None:
    summaries, test = result.measured[variable], (result.field_test or {}).get(variable)
    # A test that spans all times cannot single one of them out.
    kept = summaries.dims if test is None else test["points"].dims
    pooled = [str(dim) for dim in summaries.dims if dim not in (*kept, "summary")]
    mean = pooled_mean(summaries, kept)
    count = summaries.sel(summary="count", drop=True).sum(pooled)
    significant = np.False_ if test is None else is_evidence(test["p_value_adjusted"].variable)
    is_located = bool(significant.any())
    candidates = count.variable.where(significant, 0) if is_located else count.variable
    eligible = mean.where(candidates >= min(MIN_POINTS, float(candidates.values.max(initial=0))))
    if eligible.isnull().all():
        return None
    indices = np.unravel_index(np.nanargmax(eligible.values), eligible.shape)
    position = dict(zip(mean.dims, map(int, indices), strict=True))
    texts = {dim: value_texts(labelling(mean, dim))[index] for dim, index in position.items()}
    level, stratum = texts.pop(find_level_dim(mean), ""), texts.pop("stratum", "")
    spans = f"pooled over {' and '.join(pooled)}" if pooled else own_text(mean, LEAD_TIME)
    discovered, p_values = np.nan, result.stored_profiles.get(variable, {}).get("p_value")
    if p_values is not None and "significant" in p_values["summary"].values:
        discovered = float(pooled_mean(p_values, kept, "significant").isel(position))
    finding = Finding(
        variable,
        float(pooled_mean(whole_domain(summaries))),
        float(mean.isel(position)),
        level or own_text(mean, LEVEL),
        # The lead time, after the start time if there are several.
        " ".join(filter(None, (*texts.values(), spans))),
        stratum,
        int(count.isel(position)),
        discovered,
        position,
    )
    if test is None or np.isnan(p_value := smallest_p_value(test)):
        return finding
    there = test.isel(position, missing_dims="ignore")
    is_sample = count.variable > test["points"].variable
    is_higher = eligible.variable > test["null_limit"].variable
    return finding._replace(
        p_value=p_value,
        is_significant=is_evidence(p_value),
        test={str(name): float(value) for name, value in there.items()} if is_located else None,
        may_be_missed=not is_evidence(p_value) and bool((is_sample & is_higher).any()),
    )
