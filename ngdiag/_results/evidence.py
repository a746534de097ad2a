"""The field test as a run stores it, and what it says of one variable."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ngdiag._significance import resampling
from ngdiag._significance.field_test import MEANINGS, judge_fields, score_draws, simultaneous_limits
from ngdiag._significance.resampling import DRAW

FIELD_TEST = "field_test"
ALPHA = 0.05  # of the adjusted p-value, at which a result counts as evidence

_OF_A_RUN = {
    "null_limit": "mean K² above which the adjusted p-value is 0.05 or less",
    "overall_p_value_adjusted": "adjusted p-value of the mean K² over all planes",
}


def judge_run(draws: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Each plane's test, and one of each variable as a whole, which finds weak, wide departures."""
    every: dict[Any, xr.DataArray] = {**draws, **{(n,): _pooled(d) for n, d in draws.items()}}
    scored = score_draws(every)
    outcomes, limits = judge_fields(scored), simultaneous_limits(scored, ALPHA)
    stored = {}
    for name, own in draws.items():
        more = limits[name], outcomes[name,]["p_value_adjusted"].variable
        added = resampling.described(dict(zip(_OF_A_RUN, more, strict=True)), _OF_A_RUN, own)
        stored[name] = outcomes[name].assign(added)
    return resampling.prefixed(stored)


def _pooled(draws: xr.DataArray) -> xr.DataArray:
    whole = draws.isel(stratum=0, missing_dims="ignore").transpose(..., DRAW)
    planes = whole.values.reshape(-1, whole.sizes[DRAW])
    total = planes[:, -1].sum()
    means = np.nansum(planes[:, :-1] * planes[:, -1:], axis=0) / (total or np.nan)
    return xr.DataArray(np.append(means, total), dims=DRAW)


class Evidence(NamedTuple):
    """One variable's part of a stored field test, in memory."""

    planes: xr.Dataset

    @property
    def p_value(self) -> float:
        """The smallest adjusted p-value; NaN if no point could be tested."""
        overall = float(self.planes["overall_p_value_adjusted"])
        return float(np.fmin.reduce(np.append(self.planes["p_value_adjusted"].values, overall)))

    @property
    def significant(self) -> xr.Variable:
        return self.planes["p_value_adjusted"].variable <= ALPHA

    @property
    def tests(self) -> int:
        return int((self.planes["points"] > 0).sum())


def evidence_of(result: xr.DataTree) -> dict[str, Evidence] | None:
    """By variable, or None if the result has no field test."""
    if FIELD_TEST not in result.children:
        return None
    stored = result.children[FIELD_TEST].to_dataset().compute()
    variables = dict.fromkeys(field.attrs["source_variable"] for field in stored.values())
    names = (*MEANINGS, *_OF_A_RUN)
    return {v: Evidence(xr.Dataset({n: stored[f"{v}_{n}"] for n in names})) for v in variables}
