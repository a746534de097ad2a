"""`ngdiag inspect`."""

from typing import Any

import click

from ngdiag._cli.options import json_option, reading_options, variables_option


@click.command("inspect")
@click.argument("files", nargs=-1, required=True)
@variables_option
@reading_options
@json_option
def command(
    files: tuple[str, ...], variables: list[str] | None, as_json: bool, **stated: Any
) -> None:
    """Show an ensemble's contents, the role of each dimension, planned chunks and memory.

    FILES are paths, globs or templates of NetCDF, zarr or GRIB. Every file is checked against the
    others, but no field is decoded and nothing is written.
    """
    from ngdiag._io.ensemble.options import ReadingOptions
    from ngdiag._report.inspection import echo_inspection

    echo_inspection(files, variables, ReadingOptions(**stated), as_json=as_json)
