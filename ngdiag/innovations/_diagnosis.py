"""Each tested group's own sample, from which the command scores and draws it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ngdiag.innovations._attribution.scenarios import SCENARIOS
from ngdiag.innovations._gain.scores import scan
from ngdiag.innovations._shared.status import Status
from ngdiag.innovations._testing.groups import Group, used_rows

_EVEN_SPLIT = 0.5


class GroupSample(NamedTuple):
    position: int
    name: str
    verdict: str
    moments: dict[str, Any]  # skewness, excess_kurtosis, h3 and h4
    departure: xr.DataArray
    sigma_b: np.ndarray | None
    specified_beta_o: float


def as_columns(groups: Sequence[Group], table: xr.Dataset) -> dict[str, list]:
    """The table as plain lists, with labels first and the status in words."""
    labels = {name: [group.labels[name] for group in groups] for name in groups[0].labels}
    columns = {str(name): array.values.tolist() for name, array in table.data_vars.items()}
    columns["effective_count"] = [n if np.isnan(n) else int(n) for n in columns["effective_count"]]
    columns["status"] = [Status(code).name.lower() for code in columns["status"]]
    return (labels or {"group": [groups[0].name]}) | columns


def tested_groups(
    innovations: xr.Dataset, groups: Sequence[Group], table: xr.Dataset
) -> Iterator[GroupSample]:
    used = used_rows(innovations)
    for position in np.flatnonzero(table.status == Status.OK).tolist():
        row, group = table.isel(group=position), groups[position]
        rows = group.rows[used[group.rows]]
        moments = {name: float(row[name]) for name in ("skewness", "excess_kurtosis", "h3", "h4")}
        sigma_b = None
        if np.isnan(moments["h3"]):
            moments |= {"h3": 1.0, "h4": 1.0}
        else:
            sigma_b = innovations.sigma_b.values[rows]
        split = row.sigma_o**2 / (row.sigma_o**2 + row.sigma_b_mean**2 + row.sigma_b_std**2)
        yield GroupSample(
            position,
            group.name,
            row.verdict.item(),
            moments,
            innovations.departure.reset_coords(drop=True)[rows],
            sigma_b,
            float(split) if 0 < split < 1 else _EVEN_SPLIT,
        )


def scenario_scores(
    samples: Iterator[GroupSample], beta_o: Sequence[float], support: float
) -> dict[str, list]:
    """Columns with each source's MSESS at each group's split, and its status in words."""
    size = len(beta_o)
    columns: dict[str, list] = {
        f"{name}_{source}": [None] * size for source in SCENARIOS for name in ("msess", "status")
    }
    for sample in samples:
        if np.isnan(beta_o[sample.position]):
            continue
        scores = scan(
            sample.moments["skewness"],
            sample.moments["excess_kurtosis"],
            beta_o=beta_o[sample.position],
            departure=sample.departure,
            sigma_b=sample.sigma_b,
            support=support,
        )
        for source in SCENARIOS:
            score = scores.sel(source=source)
            columns[f"msess_{source}"][sample.position] = score.msess.item()
            columns[f"status_{source}"][sample.position] = Status(score.status.item()).name.lower()
    return columns
