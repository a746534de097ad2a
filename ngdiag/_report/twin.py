"""The scores of a twin experiment, as a table, as JSON and in a file."""

from pathlib import Path
from typing import Any

import click

from ngdiag._io.files.paths import replacing
from ngdiag._report.terminal import echo_json, echo_table

_COLUMNS = {
    "analysis_rmse": "analysis RMSE",
    "analysis_rmse_difference": "minus first",
    "background_rmse": "background RMSE",
    "analysis_bias": "bias",
    "analysis_spread": "spread",
}
_COUNTS = ("unconverged", "failed", "diverged")


def echo_twin(result: Any, *, as_json: bool) -> None:
    waves = result.wave.values.tolist() if "wave" in result.dims else []
    rows = [{"wave": w} | row for w in waves for row in _rows(result.sel(wave=w))] or _rows(result)
    if as_json:
        echo_json({"title": result.title, "seeds": result.sizes["seed"], "scores": rows})
    else:
        click.echo(f"{result.title}. Seeds: {result.sizes['seed']}; ± is their standard error.")
        _echo_scores(rows)


def save_twin(result: Any, output: Path) -> None:
    labels = {"type": {"dtype": "S1"}}  # a string for each observation is slow and large
    with replacing(output) as draft:
        result.to_netcdf(draft, encoding=labels)
    click.echo(f"Wrote {output}", err=True)


def _rows(result: Any) -> list[dict[str, Any]]:
    rows = []
    for field in result.field.values.tolist():
        for experiment in result.experiment.values.tolist():
            one = result.sel(field=field, experiment=experiment)
            row = {"experiment": experiment, "field": field}
            for metric in one.metric.values.tolist():
                scores = one.sel(metric=metric)
                row[metric] = _estimate(scores, "score")
                if metric == "analysis_rmse":
                    row[f"{metric}_difference"] = _estimate(scores, "difference")
            rows.append(row | {name: int(one[name].sum()) for name in _COUNTS})
    return rows


def _estimate(scores: Any, name: str) -> dict[str, float]:
    return {part: float(scores[f"{name}_{part}"]) for part in ("mean", "error")}


def _echo_scores(rows: list[dict[str, Any]]) -> None:
    counts = [name for name in _COUNTS if any(row[name] for row in rows)]
    labels = [name for name in ("wave", "experiment", "field") if name in rows[0]]
    lines = []
    for row in rows:
        scores = [_with_error(**row[name]) for name in _COLUMNS]
        lines.append([*(row[name] for name in labels), *scores, *(row[name] for name in counts)])
    echo_table([*labels, *_COLUMNS.values(), *counts], lines)


def _with_error(mean: float, error: float) -> str | float | None:
    if mean == error == 0:
        return None
    if not error > 0:
        return mean
    # Two digits of the error, and the mean to the same place.
    decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"
