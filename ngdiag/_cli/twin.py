"""`ngdiag twin`: a twin experiment and its scores."""

import os
import tempfile
from pathlib import Path
from typing import Any

import click

from ngdiag._base.text import printable
from ngdiag._report.terminal import echo_table, json_option, to_json

_COLUMNS = {
    "analysis_rmse": "analysis RMSE",
    "analysis_rmse_difference": "minus first",
    "background_rmse": "background RMSE",
    "analysis_bias": "bias",
    "analysis_spread": "spread",
}
_COUNTS = ("unconverged", "failed", "diverged")


@click.command("twin")
@click.argument("config", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save states, departures and scores to this NetCDF file.",
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@click.option("--seeds", type=click.IntRange(min=1), help="Replace the config's number of seeds.")
@json_option
def command(
    config: Path, output: Path | None, overwrite: bool, seeds: int | None, as_json: bool
) -> None:
    """Compare assimilation methods on a synthetic truth.

    CONFIG is a TOML file; configs/twin_*.toml are commented examples.
    """
    if output is not None:
        _check_output(output, overwrite)
    from ngdiag.assimilation import twin

    result = twin(config, seeds=seeds, progress=lambda line: click.echo(printable(line), err=True))
    waves = result.wave.values.tolist() if "wave" in result.dims else []
    rows = [{"wave": w} | row for w in waves for row in _rows(result.sel(wave=w))] or _rows(result)
    if as_json:
        click.echo(to_json({"title": result.title, "seeds": result.sizes["seed"], "scores": rows}))
    else:
        click.echo(f"{result.title}. Seeds: {result.sizes['seed']}; ± is their standard error.")
        _echo_scores(rows)
    if output is not None:
        _save(result, output)


def _check_output(output: Path, overwrite: bool) -> None:
    if output.suffix.lower() not in (".nc", ".nc4"):
        raise click.ClickException(f"The output is NetCDF, so end its name with .nc: {output}")
    if output.exists() and not overwrite:
        raise click.ClickException(f"{output} exists. Choose another name, or pass --overwrite.")
    if not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise click.ClickException(f"The folder {output.parent} is missing or not writable.")


def _save(result: Any, output: Path) -> None:
    """Write beside the output and rename, so that a failure leaves an older file whole."""
    labels = {"type": {"dtype": "S1"}}  # a string for each observation is slow and large
    with tempfile.TemporaryDirectory(prefix=".ngdiag-", dir=output.parent) as folder:
        draft = Path(folder) / output.name
        result.to_netcdf(draft, encoding=labels)
        draft.replace(output)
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
    echo_table(
        [*labels, *_COLUMNS.values(), *counts],
        [
            [row[name] for name in labels]
            + [_with_error(**row[name]) for name in _COLUMNS]
            + [row[name] for name in counts]
            for row in rows
        ],
    )


def _with_error(mean: float, error: float) -> str | float | None:
    if mean == error == 0:
        return None
    if not error > 0:
        return mean
    # Two digits of the error, and the mean to the same place.
    decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"
