"""`ngdiag diagnose`: a batch run whose settings are flags."""

from typing import Any

import click

from ngdiag._cli import options


def _selections(_context: object, _option: object, values: tuple[str, ...]) -> dict[str, Any]:
    selections: dict[str, Any] = {}
    for text in values:
        dim, _, labels = (part.strip() for part in text.partition("="))
        if not dim or not labels:
            raise click.BadParameter(f"{text!r} is not DIM=LABEL, DIM=A,B or DIM=FROM..TO.")
        if dim in selections:
            raise click.BadParameter(f"{dim!r} is given twice. List its labels, as in {dim}=A,B.")
        if ".." in labels:
            ends = zip(("from", "to"), labels.split("..", 1), strict=True)
            selections[dim] = {key: end.strip() for key, end in ends if end.strip()}
        else:
            selections[dim] = options.split_commas([labels]) if "," in labels else labels
    return selections


@click.command("diagnose")
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", required=True, type=click.Path(), help="A .zarr or .nc result.")
@options.names_option("-v", "--variables", help="The variables to diagnose.  [default: all]")
@options.names_option(
    "-s",
    "--statistics",
    help="What to compute.  [default: k2,p_value,skewness,excess_kurtosis,status]",
)
@click.option(
    "--select",
    multiple=True,
    callback=_selections,
    metavar="DIM=LABELS",
    help="Such as level=500,850 or step=0h..12h. Repeatable.",
)
@options.reading_options
@click.option("--cloud-mask", metavar="VARIABLE", help="Split profiles by this cloud water.")
@click.option("--cloud-units", metavar="UNITS", help="Its units, such as kg/kg, if not the file's.")
@options.checking_options
@click.option("--report", is_flag=True, help="Also write an HTML report beside the output.")
@options.run_options
def command(
    files: tuple[str, ...], cloud_mask: str | None, cloud_units: str | None, **settings: Any
) -> None:
    """Diagnose an ensemble at every grid point, store the result and print a summary.

    FILES are NetCDF, zarr or GRIB paths, quoted globs or templates. If a run stops for any reason,
    the same command resumes it. `ngdiag run` has further settings.
    """
    from ngdiag._base.toml import validate
    from ngdiag._run.calls import execute
    from ngdiag._run.config import RunConfig

    flags = options.take(settings, "overwrite", "dry_run", "as_json")
    table = options.take_settings(settings) | {"inputs": list(files)}
    table |= options.take(settings, *settings)
    if cloud_mask is not None:
        table["masks"] = {"cloud": {"variable": cloud_mask, "units": cloud_units}}
    elif cloud_units is not None:
        raise click.UsageError("--cloud-units needs --cloud-mask.")
    execute(validate(table, RunConfig, source="Invalid options"), **flags)
