"""The flags with which a user states how an ensemble is laid out."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def listed_names(_context: object, _option: object, values: tuple[str, ...]) -> list[str] | None:
    """The names in a flag that may be repeated, or hold several with commas between."""
    return [name.strip() for text in values for name in text.split(",") if name.strip()] or None


variables_option = click.option(
    "-v",
    "--variables",
    multiple=True,
    callback=listed_names,
    metavar="A,B",
    help="The variables to open.  [default: all]",
)


def layout_options(command: Command) -> Command:
    """Add a flag for each field of `Statement`."""
    several: dict[str, Any] = {"multiple": True, "callback": listed_names}
    options = [
        click.option(
            "--member-dim", metavar="DIM", help="The member dimension, if it is not recognised."
        ),
        click.option("--level-dim", metavar="DIM", help="Likewise the levels.", **several),
        click.option("--lead-time-dim", metavar="DIM", help="Likewise the lead times."),
        click.option("--horizontal-dims", metavar="Y,X", help="Likewise the points.", **several),
        click.option("--grid-file", metavar="FILE", help="Holds the latitudes and longitudes."),
        click.option("--group", metavar="PATH", help="The NetCDF or zarr group with the data."),
    ]
    for option in reversed(options):
        command = option(command)
    return command
