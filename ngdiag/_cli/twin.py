"""`ngdiag twin`: a twin experiment and its scores."""

import os
from pathlib import Path

import click

from ngdiag._base.text import printable
from ngdiag._cli.options import json_option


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
def twin_command(
    config: Path, output: Path | None, overwrite: bool, seeds: int | None, as_json: bool
) -> None:
    """Compare assimilation methods on a synthetic truth.

    CONFIG is a TOML file; configs/twin_*.toml are commented examples.
    """
    if output is not None:
        _check_output(output, overwrite)
    from ngdiag._report.twin import echo_twin, save_twin
    from ngdiag.assimilation import twin

    result = twin(config, seeds=seeds, progress=lambda line: click.echo(printable(line), err=True))
    echo_twin(result, as_json=as_json)
    if output is not None:
        save_twin(result, output)


def _check_output(output: Path, overwrite: bool) -> None:
    if output.suffix.lower() not in (".nc", ".nc4"):
        raise click.ClickException(f"The output is NetCDF, so end its name with .nc: {output}")
    if output.exists() and not overwrite:
        raise click.ClickException(f"{output} exists. Choose another name, or pass --overwrite.")
    if not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise click.ClickException(f"The folder {output.parent} is missing or not writable.")
