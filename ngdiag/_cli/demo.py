"""`ngdiag demo`."""

from pathlib import Path
from typing import Any

import click

from ngdiag._cli.options import CHECKS, checking_options, json_option, take


@click.command("demo")
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="ngdiag-demo",
    show_default=True,
    help="The folder for the store, the figure and the report.",
)
@click.option(
    "--members",
    type=click.IntRange(8, 100_000),
    default=90,
    show_default=True,
    help="Ensemble size.",
)
@click.option(
    "--size",
    type=click.IntRange(8, 5_000),
    default=96,
    show_default=True,
    help="Grid points along each side.",
)
@checking_options
@json_option
def command(folder: Path, members: int, size: int, as_json: bool, **flags: Any) -> None:
    """Diagnose a synthetic convective-scale ensemble.

    Prints K² by level and lead time, and writes a zarr store, a figure and an HTML report, which
    replace those of an earlier demo.
    """
    click.echo("Diagnosing a synthetic ensemble. A first run also compiles the kernels.", err=True)
    from ngdiag._run.demo import run_demo

    run_demo(folder.expanduser(), members, size, take(flags, *CHECKS), as_json=as_json)
